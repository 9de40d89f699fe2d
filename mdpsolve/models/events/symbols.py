"""Objects that stand in for a variable's array, and turn a user's function into polynomials.

A `Symbol` holds a polynomial for each of many cells, and takes part in NumPy's arithmetic. Whatever
is the same throughout each cell, such as a comparison, comes back as a plain array by cell. What is
not asks for finer cells, or ends the attempt.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve.models.events.cells import MAX_DEGREE
from mdpsolve.models.events.pieces import Pieces

#: A function that is no polynomial may be tabulated on a piece of up to so many values.
MAX_TABULATED = 20_000
#: No cut is made further out, so that levels and their sums are exact in floating point.
FARTHEST = 10**12
#: A comparison at the far end of a piece must hold by this share, unless it is of whole numbers.
CLEARANCE = 1e-9

#: By the powers of the local coordinates, the coefficient in each cell.
Terms = dict[tuple[int, ...], Floats]


class Undecided(BaseException):
    """Ends a call of the user's function. `Trace` has the reason, even if that function catches this."""


class Trace:
    """One call of a function on some cells, and why it could not be finished."""

    def __init__(self, pieces: Pieces, cells: Ints) -> None:
        self.corners, self.ways = pieces.corners[cells], pieces.ways[cells]
        self.cells, self.widths = cells, pieces.widths[cells]
        self.size, self.variables = self.corners.shape
        self.constant = (0,) * self.variables
        #: By variable, the further cuts that are needed; or why none would do.
        self.cuts: list[Ints] | None = None
        self.fault: str | None = None

    def refuse(self, fault: str) -> NoReturn:
        """Give up. ``fault`` follows the name of the formula."""
        self.fault = self.fault or fault
        raise Undecided

    @contextlib.contextmanager
    def following(self, operation: str) -> Iterator[None]:
        """Give up on any error, which an array might not have met and the function might catch."""
        try:
            yield
        except Exception as error:
            self.refuse(f"uses {operation} in a way that cannot be followed ({error})")

    def cut(self, distances: Floats) -> NoReturn:
        """Ask for new pieces to begin at these local coordinates, by cell and variable; 0 for none."""
        if distances.max() > FARTHEST:
            self.refuse(f"does not settle within {FARTHEST:.0e} of its variables' start")
        cuts = self.corners + self.ways * distances.astype(np.int64) + (self.ways < 0)
        self.cuts = [np.unique(cuts[far > 0, i]) for i, far in enumerate(distances.T)]
        raise Undecided

    def tabulate(self, needed: Bools, fault: str) -> NoReturn:
        """Ask for single values of the variables that are ``needed``, by cell."""
        if self.widths[needed].max() >= MAX_TABULATED:
            self.refuse(fault)
        self.cuts = []
        for i, cells in enumerate(needed.T):
            lows = self.corners[cells, i] - np.where(
                self.ways[cells, i] < 0, self.widths[cells, i], 0
            )
            spans = np.unique(np.column_stack([lows, self.widths[cells, i]]).astype(int), axis=0)
            self.cuts.append(np.array([low + k for low, w in spans for k in range(w + 1)], int))
        raise Undecided

    def variable(self, number: int) -> Any:
        """What the function gets for a variable."""
        slope = self.ways[:, number] * (self.widths[:, number] > 0)
        power = tuple(int(i == number) for i in range(self.variables))
        return self.made({self.constant: self.corners[:, number], power: slope}, whole=True)

    def symbol(self, value: Any) -> "Symbol":
        """A number, an array by cell or a symbol, as a symbol."""
        if isinstance(value, Symbol):
            return value
        array = np.broadcast_to(np.asarray(value), self.size)
        return Symbol(self, {self.constant: array.astype(float)}, array.dtype.kind in "biu")

    def made(self, terms: Terms, whole: bool) -> Any:
        """A symbol with these terms, or a plain array if none of them varies."""
        kept = {power: 1.0 * part for power, part in terms.items() if part.any() or not any(power)}
        if max(map(sum, kept)) > MAX_DEGREE:
            self.refuse(f"has a degree above {MAX_DEGREE}")
        if whole and max(np.abs(part).max() for part in kept.values()) >= 2.0**62:
            self.refuse("overflows its whole numbers")
        symbol = Symbol(self, kept, whole)
        return symbol if len(kept) > 1 else symbol.plain("")


class Symbol(NDArrayOperatorsMixin):
    """A polynomial for each cell. ``whole`` says that the array it stands for holds integers."""

    __slots__ = ("terms", "trace", "whole")

    def __init__(self, trace: Trace, terms: Terms, whole: bool) -> None:
        self.trace, self.terms, self.whole = trace, terms, whole

    def varies(self, degree: int = 0) -> Bools:
        """By cell and variable, whether it occurs in a term above this degree."""
        found = np.zeros(self.trace.widths.shape, bool)
        for power, part in self.terms.items():
            if sum(power) > degree:
                found |= np.outer(part != 0, power) > 0
        return found

    def plain(self, fault: str) -> Floats:
        """The array by cell, on cells so fine that there is one."""
        if (needed := self.varies()).any():
            self.trace.tabulate(needed, fault)
        return self.terms[self.trace.constant].astype(self.dtype)

    def span(self) -> tuple[Floats, Floats]:
        """By cell, numbers between which the polynomial lies. They are attained if it is affine."""
        least = most = self.terms[self.trace.constant]
        for power, part in self.terms.items():
            if any(power):
                reach = np.prod(self.trace.widths ** np.array(power), axis=1)
                reach = np.where(part != 0, part * reach, 0)
                least, most = least + np.minimum(reach, 0), most + np.maximum(reach, 0)
        return least, most

    def derivative(self, variable: int) -> "Symbol":
        """In a local coordinate."""
        terms = {self.trace.constant: np.zeros(self.trace.size)}
        for power, part in self.terms.items():
            if count := power[variable]:
                terms[(*power[:variable], count - 1, *power[variable + 1 :])] = count * part
        return Symbol(self.trace, terms, self.whole)

    def is_nonnegative(self) -> Bools:
        """By cell, whether it is at least 0 throughout. Where it is not, it is at most 0 throughout."""
        least, most = self.span()
        self._divide(~((least >= 0) | (most <= 0)), strict=False)
        return least >= 0

    def is_positive(self) -> Bools:
        """By cell, whether it is above 0 throughout. Where it is not, it is at most 0 throughout."""
        (least, most), corner = self.span(), self.terms[self.trace.constant]
        exact = np.all([part == np.round(part) for part in self.terms.values()], axis=0)
        room = np.where(exact & (np.abs(corner) < 2.0**53), 0, CLEARANCE * np.abs(corner))
        above = (least > room) | ((least == corner) & (corner > 0))
        below = (most <= -room) | ((most == corner) & (corner <= 0))
        self._divide(~(above | below), strict=True)
        return above

    def _divide(self, undecided: Bools, strict: bool) -> None:
        """Cut these cells where the sign changes along an edge, or failing that in half."""
        trace = self.trace
        if not undecided.any():
            return
        if not all(np.isfinite(part[undecided]).all() for part in self.terms.values()):
            trace.refuse("compares something that is not a finite number")
        slopes, leading = np.zeros((2, *trace.widths.shape))
        for power, part in sorted(self.terms.items(), key=lambda term: sum(term[0])):
            if 0 < sum(power) == max(power):
                axis = power.index(max(power))
                leading[:, axis] = np.where(part != 0, part, leading[:, axis])
                if sum(power) == 1:
                    slopes[:, axis] = part
        leading *= np.isinf(trace.widths) & undecided[:, None]
        if ((leading.min(axis=1) < 0) & (leading.max(axis=1) > 0)).any():
            trace.refuse("depends on how two unbounded variables compare")
        corner = self.terms[trace.constant][:, None]
        root, rising = -corner / slopes, corner <= 0 if strict else corner < 0
        change = np.maximum(np.where(rising == strict, np.floor(root) + 1, np.ceil(root)), 1)
        found = np.where(rising, slopes > 0, slopes < 0) & (change <= trace.widths + 1)
        found &= ~self.varies(1).any(axis=1, keepdims=True)
        further = np.abs(trace.corners) + 1
        halves = np.where(np.isinf(trace.widths), further, (trace.widths + 1) // 2) * self.varies()
        change = np.where(found, np.minimum(change, trace.widths), 0)
        trace.cut(np.where(found.any(axis=1, keepdims=True), change, halves) * undecided[:, None])

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options.keys() - {"out"}:
            self.trace.refuse(f"uses numpy.{ufunc.__name__} in a way that cannot be followed")
        with self.trace.following(f"numpy.{ufunc.__name__}"):
            if ufunc in _ARITHMETIC:
                result = _ARITHMETIC[ufunc](*map(self.trace.symbol, given))
            else:
                result = ufunc(*_plain(given, f"applies {ufunc.__name__} to an unbounded variable"))
            return _store(result, *options["out"]) if options else result

    def __array_function__(self, function: Any, _: Any, given: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            with self.trace.following(f"numpy.{function.__name__}"):
                return _FUNCTIONS[function](self.trace, *given, **options)
        if function in (np.zeros_like, np.ones_like, np.full_like, np.shape, np.ndim, np.size):
            return function(np.zeros(self.shape, self.dtype), *given[1:], **options)
        fault = f"applies numpy.{function.__name__} to an unbounded variable"
        return function(*_plain(given, fault), **{k: _plain(x, fault) for k, x in options.items()})

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        fault = (
            "indexes by an unbounded variable, or makes an array of it: cap an index with "
            "numpy.minimum, and join a list with Python's sum, or in pairs as numpy.maximum(x, y)"
        )
        return np.asarray(self.plain(fault), dtype)

    def __getitem__(self, key: Any) -> Any:
        return self.plain("picks items of an unbounded variable: use numpy.where")[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        with self.trace.following("an assignment to items"):
            chosen, values = np.zeros(self.shape, bool), np.zeros(self.shape, self.dtype)
            chosen[key], values[key] = True, value
            _store(_where(self.trace, chosen, values, self), self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.plain(f"uses .{name} of an unbounded variable"), name)

    def __bool__(self) -> bool:
        self.trace.refuse("asks whether a whole array is true")

    def __len__(self) -> int:
        return self.trace.size

    @property
    def shape(self) -> tuple[int]:
        """As of an array."""
        return (self.trace.size,)

    @property
    def size(self) -> int:
        """As of an array."""
        return self.trace.size

    @property
    def dtype(self) -> np.dtype[Any]:
        """As of an array."""
        return np.dtype(np.int64 if self.whole else float)

    def astype(self, dtype: Any) -> Any:
        """As of an array."""
        if np.dtype(dtype) in (np.dtype(float), self.dtype):
            return Symbol(self.trace, self.terms, np.dtype(dtype).kind == "i")
        if np.dtype(dtype).kind == "b":
            return self != 0
        return self.plain("rounds an unbounded variable").astype(dtype)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        """As of an array."""
        return _clip(self.trace, self, min, max)

    def copy(self) -> "Symbol":
        """As of an array."""
        return Symbol(self.trace, self.terms, self.whole)


def _store(result: Any, out: Any) -> Any:
    """Finish an operation in place, such as ``out += x``."""
    if isinstance(out, Symbol):
        out.terms = out.trace.symbol(result).terms
    elif not isinstance(result, Symbol):
        out[...] = result
    elif out.base is None and out.dtype in (np.int64, float):
        # An array cannot hold a symbol. With another axis, no result that uses it again is accepted.
        out.resize((1, out.size), refcheck=False)
        return Symbol(result.trace, result.terms, out.dtype == np.int64)
    else:
        return _store(result.plain("writes an unbounded variable into an array"), out)
    return out


def _plain(item: Any, fault: str) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(_plain(part, fault) for part in item)
    return item.plain(fault) if isinstance(item, Symbol) else item


def _joined(join: Callable[[Any, Any], Floats], left: Symbol, right: Symbol) -> Any:
    powers = {**left.terms, **right.terms}
    terms = {power: join(left.terms.get(power, 0), right.terms.get(power, 0)) for power in powers}
    return left.trace.made(terms, left.whole and right.whole)


def _multiply(left: Symbol, right: Symbol) -> Any:
    terms: Terms = {}
    for power, part in left.terms.items():
        for other, factor in right.terms.items():
            product = tuple(map(operator.add, power, other))
            terms[product] = terms.get(product, 0) + part * factor
    return left.trace.made(terms, left.whole and right.whole)


def _divide(left: Symbol, right: Symbol) -> Any:
    divisor = right.plain("divides by an unbounded variable")
    return left.trace.made({power: part / divisor for power, part in left.terms.items()}, False)


def _power(base: Symbol, exponent: Symbol) -> Any:
    powers = exponent.plain("has an unbounded variable in an exponent")
    if np.ptp(powers) or powers[0] not in range(1, MAX_DEGREE + 1):
        return base.plain(f"raises an unbounded variable to the power {powers[0]:g}") ** powers
    base = Symbol(base.trace, base.terms, base.whole and exponent.whole)
    return functools.reduce(operator.mul, [base] * int(powers[0]))


def _where(trace: Trace, condition: Any, then: Any, otherwise: Any) -> Any:
    pick: Any = functools.partial(np.where, np.broadcast_to(condition != 0, trace.size))
    return _joined(pick, trace.symbol(then), trace.symbol(otherwise))


def _select(trace: Trace, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(trace, condition, choice, default)
    return default


def _clip(trace: Trace, a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    raised = a if a_min is None else np.maximum(a, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _interp(trace: Trace, x: Any, xp: Any, fp: Any) -> Any:
    within = _clip(trace, x, np.floor(xp[0]), np.ceil(xp[-1]))
    return np.interp(trace.symbol(within).plain("interpolates between too many values"), xp, fp)


def _isin(trace: Trace, element: Any, test_elements: Any) -> Any:
    return np.any([element == value for value in np.ravel(test_elements)], axis=0)


def _difference(left: Symbol, right: Symbol) -> Symbol:
    """To compare two symbols by. Against an infinite limit, the variables do not matter."""
    trace = left.trace
    difference = trace.symbol(left - right)
    corner = difference.terms[trace.constant]
    for side in (left, right):
        if (infinite := np.isinf(side.terms[trace.constant])).any():
            limits = infinite & ~side.varies().any(axis=1)
            difference = trace.symbol(_where(trace, limits, corner, difference))
    return difference


def _greater(left: Symbol, right: Symbol) -> Bools:
    return _difference(left, right).is_positive()


def _either(left: Symbol, right: Symbol, greater: bool) -> Any:
    leads = _difference(left, right).is_nonnegative()
    return _where(left.trace, leads == greater, left, right)


_ARITHMETIC: dict[Any, Callable[..., Any]] = {
    np.add: functools.partial(_joined, np.add),
    np.subtract: functools.partial(_joined, np.subtract),
    np.multiply: _multiply,
    np.true_divide: _divide,
    np.power: _power,
    np.square: lambda x: x * x,
    np.negative: lambda x: -1 * x,
    np.positive: Symbol.copy,
    np.absolute: lambda x: np.maximum(x, -x),
    np.sign: lambda x: 1 * (x > 0) - (x < 0),
    np.maximum: functools.partial(_either, greater=True),
    np.minimum: functools.partial(_either, greater=False),
    np.greater: _greater,
    np.less: lambda left, right: _greater(right, left),
    np.greater_equal: lambda left, right: ~_greater(right, left),
    np.less_equal: lambda left, right: ~_greater(left, right),
    np.equal: lambda left, right: ~_greater(left, right) & ~_greater(right, left),
    np.not_equal: lambda left, right: _greater(left, right) | _greater(right, left),
    np.logical_and: lambda left, right: (left != 0) & (right != 0),
    np.logical_or: lambda left, right: (left != 0) | (right != 0),
    np.logical_not: lambda x: x == 0,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.isin: _isin,
}
