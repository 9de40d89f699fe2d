"""Packs of eight floats for Numba kernels.

Rows of a queueing model are often too short for the compiler's own vectoriser, which wants 32
items and handles the rest one by one. Masked reads make a row of any length a few vector steps.
LLVM maps these operations to the registers that the processor has, with IEEE rounding.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
Pack = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, WIDTH)


class _PackType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Pack")


_PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack: Any) -> None:
        super().__init__(manager, pack, _DOUBLES)


def _padded(items: Any, fill: Any) -> Any:
    return np.append(items, np.broadcast_to(fill, WIDTH)[len(items) :])


def _lanes(start: int, count: int) -> Any:
    return np.arange(int(start), int(start) + min(max(int(count), 0), WIDTH))


def intrinsic(plain: Callable[..., Any], prefer_literal: bool = False) -> Callable[[Any], Any]:
    """Define an operation. ``plain`` does the same on NumPy arrays, for when Numba is switched off."""
    compiled = extending.intrinsic(prefer_literal=True) if prefer_literal else extending.intrinsic
    return (lambda _: plain) if config.DISABLE_JIT else compiled


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTS, lanes))


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INT(0)), empty, [0] * WIDTH)


def _packs(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    """The arguments as packs: a number stands for eight of itself."""
    return [
        value
        if kind == _PACK
        else _repeat(builder, context.cast(builder, value, kind, types.float64))
        for value, kind in zip(values, kinds, strict=True)
    ]


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, _repeat(builder, count))


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, count: Any) -> Any:
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            full = builder.icmp_signed(">", count, count.type(WIDTH))
            end = builder.add(start, builder.select(full, count.type(WIDTH), count))
            for index in (start, builder.sub(end, count.type(1))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [start])


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _store_in_parts(builder: Any, address: Any, count: Any, pack: Any, width: int) -> None:
    """Write by halves. Before AVX-512, a masked write takes many times as long as plain ones."""

    def part(begin: int, end: int) -> Any:
        lanes = ir.Constant(ir.VectorType(_INT, end - begin), list(range(begin, end)))
        return builder.shuffle_vector(pack, pack, lanes)

    def write(vector: Any) -> None:
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=8)

    half = width // 2
    with builder.if_else(builder.icmp_signed(">=", count, count.type(width))) as (full, short):
        with full:
            write(pack)
        with short:
            if half:
                head, tail = part(0, half), part(half, width)
                with builder.if_else(builder.icmp_signed(">", count, count.type(half))) as (a, b):
                    with a:
                        write(head)
                        later = builder.gep(address, [_INT(half)])
                        _store_in_parts(
                            builder, later, builder.sub(count, count.type(half)), tail, half
                        )
                    with b:
                        _store_in_parts(builder, address, count, head, half)


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic(
    lambda array, start, count, fill: _padded(array.take(_lanes(start, count), mode="clip"), fill)
)
def load(typing: Any, array: Any, start: Any, count: Any, fill: Any) -> Any:
    """Read ``count`` items, at most eight, from a flat position. Other lanes come from ``fill``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:3])
        rest = _packs(context, builder, values[3:], [fill])
        full = builder.icmp_signed(">=", values[2], values[2].type(WIDTH))
        result = cgutils.alloca_once(builder, _DOUBLES)
        with builder.if_else(full) as (plain, masked):
            with plain:
                whole = builder.bitcast(address, _DOUBLES.as_pointer())
                builder.store(builder.load(whole, align=8), result)
            with masked:
                arguments = [address, _INT(8), _first_lanes(builder, values[2]), *rest]
                name = f"llvm.masked.load.v{WIDTH}f64.p0"
                builder.store(_call(builder, name, _DOUBLES, arguments), result)
        return builder.load(result)

    return (_PACK(array, types.int64, types.int64, fill), emit) if _is_flat(array) else None


@intrinsic(lambda array, start, count, pack: array.put(at := _lanes(start, count), pack[: len(at)]))
def store(typing: Any, array: Any, start: Any, count: Any, pack: Any) -> Any:
    """Write the first ``count`` lanes to a flat position."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:3])
        features = context.codegen().magic_tuple()[2]
        if "+avx512f" not in features:
            _store_in_parts(builder, address, values[2], values[3], WIDTH)
            return
        arguments = [values[3], address, _INT(8), _first_lanes(builder, values[2])]
        _call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), arguments)

    return (types.void(array, types.int64, types.int64, _PACK), emit) if _is_flat(array) else None


@intrinsic(lambda array, indices, start: array[indices[_lanes(start, WIDTH)]])
def gather(typing: Any, array: Any, indices: Any, start: Any) -> Any:
    """``array[indices[start : start + 8]]``, for 32-bit indices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one, pack = values[2].type(1), ir.Constant(_DOUBLES, None)
        source = _address(context, builder, indices, values[1], values[2], one.type(WIDTH))
        for index in range(WIDTH):
            at = builder.zext(builder.load(builder.gep(source, [_INT(index)])), one.type)
            item = builder.load(_address(context, builder, array, values[0], at, one))
            pack = builder.insert_element(pack, item, _INT(index))
        return pack

    fits = _is_flat(array) and indices.dtype == types.uint32 and indices.layout == "C"
    return (_PACK(array, indices, types.int64), emit) if fits else None


@intrinsic(lambda count, head, tail: np.where(np.arange(WIDTH) < count, head, tail))
def first(typing: Any, count: Any, head: Any, tail: Any) -> Any:
    """The first ``count`` lanes of ``head``, and the other lanes of ``tail``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = _packs(context, builder, values[1:], [head, tail])
        return builder.select(_first_lanes(builder, values[0]), *packs)

    return _PACK(types.int64, head, tail), emit


@intrinsic(lambda left, right, then, otherwise: np.where(left < right, then, otherwise))
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then if left < right else otherwise``, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packs = _packs(context, builder, values, signature.args)
        return builder.select(builder.fcmp_ordered("<", *packs[:2]), *packs[2:])

    return _PACK(left, right, then, otherwise), emit


@intrinsic(lambda left, right: int((left < right) @ 2 ** np.arange(WIDTH)))
def lanes_less(typing: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i is set if ``left < right`` in lane i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        less = builder.fcmp_ordered("<", *_packs(context, builder, values, signature.args))
        return builder.zext(builder.bitcast(less, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic(lambda number: np.full(WIDTH, number, float))
def repeat(typing: Any, number: Any) -> Any:
    """Eight of ``number``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(builder, values[0])

    return _PACK(types.float64), emit


@intrinsic(lambda pack, index: pack[index])
def lane(typing: Any, pack: Any, index: Any) -> Any:
    """One lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_PACK, types.int64), emit


@intrinsic(
    lambda pack, following, count: np.append(pack, np.broadcast_to(following, WIDTH))[count:][
        :WIDTH
    ],
    prefer_literal=True,
)
def shift(typing: Any, pack: Any, following: Any, count: Any) -> Any:
    """Drop the first ``count`` lanes, a constant, and fill up from the start of ``following``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        head, tail = _packs(context, builder, values[:2], [pack, following])
        return _shuffle(
            builder, head, tail, [index + count.literal_value for index in range(WIDTH)]
        )

    constant = isinstance(count, types.IntegerLiteral)
    return (_PACK(pack, following, count), emit) if constant else None


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def choose(context: Any) -> Any:
        return lambda left, right: _PACK if _PACK in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_packs(context, builder, values, signature.args))

    for kinds in ((_PACK, _PACK), (_PACK, types.Number), (types.Number, _PACK)):
        lower_builtin(operation, *kinds)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
