"""Packs of floats for Numba kernels: eight in double precision, or sixteen in single.

Rows of a queueing model are often too short for the compiler's own vectoriser, which wants 32
items and handles the rest one by one. Masked reads make a row of any length a few vector steps.
LLVM maps these operations to the registers that the processor has, with IEEE rounding.

An operation has the precision of its packs, or with none, of its numbers. Only in single precision
may a product and a sum be fused.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH, WIDE = 8, 16
Pack = Any

_INT = ir.IntType(32)


class _PackType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, item: Any, width: int) -> None:
        super().__init__(name=f"Pack({dtype})")
        self.item_type, self.width, self.vector = dtype, width, ir.VectorType(item, width)


_DOUBLES = _PackType(types.float64, ir.DoubleType(), WIDTH)
_SINGLES = _PackType(types.float32, ir.FloatType(), WIDE)
_PACK_OF = {types.float64: _DOUBLES, types.float32: _SINGLES}


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack: Any) -> None:
        super().__init__(manager, pack, pack.vector)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """An array none of whose packs straddles two lines of the cache."""
    room = np.zeros(math.prod(shape) + WIDE, dtype)
    skipped = -room.ctypes.data // room.itemsize % WIDE
    return room[skipped : skipped + math.prod(shape)].reshape(shape)


def _common(*kinds: Any) -> _PackType:
    single = _DOUBLES not in kinds and (_SINGLES in kinds or types.float32 in kinds)
    return _SINGLES if single else _DOUBLES


def _width(*items: Any) -> int:
    """The lanes of an operation on NumPy's arrays and numbers."""
    packs = [len(item) for item in items if isinstance(item, np.ndarray)]
    return packs[0] if packs else WIDE if np.float32 in map(type, items) else WIDTH


def _plain_load(array: Any, start: int, count: int, fill: Any) -> Any:
    pack = np.full(_width(array.dtype.type()), fill, array.dtype)
    lanes = np.arange(len(pack))[: max(int(count), 0)]
    pack[lanes] = array.take(int(start) + lanes, mode="clip")
    return pack


def _plain_store(array: Any, start: int, count: int, pack: Any) -> None:
    items = pack[: max(int(count), 0)]
    array.put(int(start) + np.arange(len(items)), items)


def _plain_shift(pack: Any, following: Any, count: int) -> Any:
    width = _width(pack, following)
    both = np.append(np.broadcast_to(pack, width), np.broadcast_to(following, width))
    return both[count : count + width]


def intrinsic(plain: Callable[..., Any], prefer_literal: bool = False) -> Callable[[Any], Any]:
    """Define an operation. ``plain`` does the same on NumPy arrays, for when Numba is switched off."""
    compiled = extending.intrinsic(prefer_literal=True) if prefer_literal else extending.intrinsic
    return (lambda _: plain) if config.DISABLE_JIT else compiled


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    order = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, order)


def _repeat(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INT(0)), empty, [0] * width)


def _packs(context: Any, builder: Any, values: Any, kinds: Any, to: Any = None) -> list[Any]:
    """The arguments as packs: a number stands for a pack of itself."""
    to = to or _common(*kinds)
    return [
        value
        if kind == to
        else _repeat(builder, context.cast(builder, value, kind, to.item_type), to.width)
        for value, kind in zip(values, kinds, strict=True)
    ]


def _first_lanes(builder: Any, count: Any, pack: _PackType) -> Any:
    if pack == _SINGLES:
        count = builder.trunc(count, _INT)
    lanes = ir.Constant(ir.VectorType(count.type, pack.width), list(range(pack.width)))
    return builder.icmp_signed("<", lanes, _repeat(builder, count, pack.width))


def _address(context: Any, builder: Any, kind: Any, values: Any, width: int) -> Any:
    """The ``values`` are an array, a flat position in it, and a count of items."""
    array = context.make_array(kind)(context, builder, values[0])
    start, count = values[1:3]
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            full = builder.icmp_signed(">", count, count.type(width))
            end = builder.add(start, builder.select(full, count.type(width), count))
            for index in (start, builder.sub(end, count.type(1))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [start])


def _masked(builder: Any, verb: str, items: Any, result: Any, arguments: list[Any]) -> Any:
    name = f"llvm.masked.{verb}.v{items.count}{items.element.intrinsic_name}.p0"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _store_in_parts(builder: Any, address: Any, count: Any, pack: Any) -> None:
    """Write by halves. Before AVX-512, a masked write takes many times as long as plain ones."""

    def write(vector: Any) -> None:
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)

    width, half = pack.type.count, pack.type.count // 2
    with builder.if_else(builder.icmp_signed(">=", count, count.type(width))) as (full, short):
        with full:
            write(pack)
        with short:
            if half:
                head = _shuffle(builder, pack, pack, range(half))
                tail = _shuffle(builder, pack, pack, range(half, width))
                with builder.if_else(builder.icmp_signed(">", count, count.type(half))) as (a, b):
                    with a:
                        write(head)
                        later = builder.gep(address, [_INT(half)])
                        _store_in_parts(builder, later, builder.sub(count, count.type(half)), tail)
                    with b:
                        _store_in_parts(builder, address, count, head)


def _is_flat(array: Any) -> bool:
    return bool(array.dtype in _PACK_OF and array.layout == "C")


@intrinsic(_plain_load)
def load(typing: Any, array: Any, start: Any, count: Any, fill: Any) -> Any:
    """Read ``count`` items, at most a pack, from a flat position. Other lanes come from ``fill``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        address = _address(context, builder, array, values, kind.width)
        rest = _packs(context, builder, values[3:], [fill], kind)
        full = builder.icmp_signed(">=", values[2], values[2].type(kind.width))
        result = cgutils.alloca_once(builder, kind.vector)
        with builder.if_else(full) as (plain, masked):
            with plain:
                whole = builder.bitcast(address, kind.vector.as_pointer())
                builder.store(builder.load(whole, align=4), result)
            with masked:
                arguments = [address, _INT(4), _first_lanes(builder, values[2], kind), *rest]
                builder.store(_masked(builder, "load", kind.vector, kind.vector, arguments), result)
        return builder.load(result)

    if not _is_flat(array):
        return None
    return _PACK_OF[array.dtype](array, types.int64, types.int64, fill), emit


@intrinsic(_plain_store)
def store(typing: Any, array: Any, start: Any, count: Any, pack: Any) -> Any:
    """Write the first ``count`` lanes to a flat position, rounded to the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values, pack.width)
        items = builder.fptrunc(values[3], ir.VectorType(address.type.pointee, pack.width))
        if "+avx512f" not in context.codegen().magic_tuple()[2]:
            _store_in_parts(builder, address, values[2], items)
            return
        arguments = [items, address, _INT(4), _first_lanes(builder, values[2], pack)]
        _masked(builder, "store", items.type, ir.VoidType(), arguments)

    return (types.void(array, types.int64, types.int64, pack), emit) if _is_flat(array) else None


@intrinsic(lambda array, start: (array.flat[start : start + WIDE].astype("u4") << 16).view("f4"))
def load_rough(typing: Any, array: Any, start: Any) -> Any:
    """Read a pack in single precision from *rough* numbers: the upper 16 bits, which give 3 digits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, (*values, values[1].type(WIDE)), WIDE)
        halves = ir.VectorType(address.type.pointee, WIDE)
        bits = builder.load(builder.bitcast(address, halves.as_pointer()), align=2)
        bits = builder.zext(bits, ir.VectorType(_INT, WIDE))
        return builder.bitcast(builder.shl(bits, _repeat(builder, _INT(16), WIDE)), _SINGLES.vector)

    return (_SINGLES(array, types.int64), emit) if array.dtype == types.uint16 else None


@intrinsic(
    lambda array, at, pack: _plain_store(
        array, at, WIDE, pack.astype("f4").view("u4") + 2**15 >> 16
    )
)
def store_rough(typing: Any, array: Any, start: Any, pack: Any) -> Any:
    """Write a whole pack, rounded to the nearest rough numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        width = pack.width
        address = _address(context, builder, array, (*values[:2], values[1].type(width)), width)
        bits = builder.fptrunc(values[2], ir.VectorType(ir.FloatType(), width))
        bits = builder.bitcast(bits, ir.VectorType(_INT, width))
        bits = builder.add(bits, _repeat(builder, _INT(2**15), width))
        bits = builder.lshr(bits, _repeat(builder, _INT(16), width))
        halves = builder.trunc(bits, ir.VectorType(address.type.pointee, width))
        builder.store(halves, builder.bitcast(address, halves.type.as_pointer()), align=2)

    return (types.void(array, types.int64, pack), emit) if array.dtype == types.uint16 else None


@intrinsic(lambda array, start: None)
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Ask for a flat position to be brought into the cache. It need not lie in the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, (*values, values[1].type(0)), 0)
        arguments = [builder.bitcast(address, cgutils.voidptr_t), _INT(0), _INT(3), _INT(1)]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments
        )

    return types.void(array, types.int64), emit


@intrinsic(lambda array, indices, start: array[indices[start:][: _width(array.dtype.type())]])
def gather(typing: Any, array: Any, indices: Any, start: Any) -> Any:
    """The items at a pack of 32-bit ``indices``, from ``start`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, one = signature.return_type, values[2].type(1)
        pack, wanted = ir.Constant(kind.vector, None), (*values[1:], one.type(kind.width))
        source = _address(context, builder, indices, wanted, kind.width)
        for index in range(kind.width):
            at = builder.zext(builder.load(builder.gep(source, [_INT(index)])), one.type)
            item = builder.load(_address(context, builder, array, (values[0], at, one), 1))
            pack = builder.insert_element(pack, item, _INT(index))
        return pack

    fits = _is_flat(array) and indices.dtype == types.uint32 and indices.layout == "C"
    return (_PACK_OF[array.dtype](array, indices, types.int64), emit) if fits else None


@intrinsic(lambda count, head, tail: np.where(np.arange(_width(head, tail)) < count, head, tail))
def first(typing: Any, count: Any, head: Any, tail: Any) -> Any:
    """The first ``count`` lanes of ``head``, and the other lanes of ``tail``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = _packs(context, builder, values[1:], [head, tail])
        return builder.select(_first_lanes(builder, values[0], signature.return_type), *packs)

    return _common(head, tail)(types.int64, head, tail), emit


@intrinsic(lambda left, right, then, otherwise: np.where(left < right, then, otherwise))
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then if left < right else otherwise``, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = _packs(context, builder, values, signature.args)
        return builder.select(builder.fcmp_ordered("<", *packs[:2]), *packs[2:])

    return _common(left, right, then, otherwise)(left, right, then, otherwise), emit


@intrinsic(lambda left, right: int((left < right) @ 2 ** np.arange(_width(left, right))))
def lanes_less(typing: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i is set if ``left < right`` in lane i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        less = builder.fcmp_ordered("<", *_packs(context, builder, values, signature.args))
        return builder.zext(builder.bitcast(less, ir.IntType(less.type.count)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic(lambda number: np.full(_width(number), number, float))
def repeat(typing: Any, number: Any) -> Any:
    """A pack of ``number``."""
    kind = _common(number)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(builder, values[0], kind.width)

    return kind(kind.item_type), emit


@intrinsic(lambda pack, index: pack[index])
def lane(typing: Any, pack: Any, index: Any) -> Any:
    """One lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return pack.item_type(pack, types.int64), emit


@intrinsic(_plain_shift, prefer_literal=True)
def shift(typing: Any, pack: Any, following: Any, count: Any) -> Any:
    """Drop the first ``count`` lanes, a constant, and fill up from the start of ``following``."""
    kind = _common(pack, following)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        head, tail = _packs(context, builder, values[:2], [pack, following])
        begin = count.literal_value
        return _shuffle(builder, head, tail, range(begin, begin + kind.width))

    return (kind(pack, following, count), emit) if isinstance(count, types.IntegerLiteral) else None


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def choose(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            packed = isinstance(left, _PackType) or isinstance(right, _PackType)
            return _common(left, right) if packed else None

        return result

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = _packs(context, builder, values, signature.args)
        flags = ["contract"] if signature.return_type == _SINGLES else []
        return getattr(builder, instruction)(*packs, flags=flags)

    for kinds in ((_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType)):
        lower_builtin(operation, *kinds)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
