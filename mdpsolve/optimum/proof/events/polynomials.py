"""Polynomials in exact fractions, and what their coefficients say about them on a whole cell."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

from mdpsolve._core.arrays import Floats, Ints

Power = tuple[int, ...]
#: By the powers of the coordinates, a coefficient that is not 0.
Polynomial = dict[Power, Fraction]
#: On a finite piece, whatever is not affine is written in the Bernstein basis of at least this degree.
BERNSTEIN_DEGREE = 4


def summed(terms: Iterable[tuple[Power, Fraction]]) -> Polynomial:
    """The sum of terms whose powers may repeat."""
    total: dict[Power, Fraction] = {}
    for power, coefficient in terms:
        total[power] = total[power] + coefficient if power in total else coefficient
    return {power: coefficient for power, coefficient in total.items() if coefficient}


def exact(powers: Ints, coefficients: Floats) -> Polynomial:
    """The polynomial with exactly these floating-point coefficients."""
    pairs = zip(powers.tolist(), coefficients.tolist(), strict=True)
    return summed((tuple(power), Fraction(x)) for power, x in pairs if x)


def combined(parts: Iterable[tuple[Fraction | int, Polynomial]]) -> Polynomial:
    """A weighted sum."""
    return summed((power, weight * x) for weight, part in parts for power, x in part.items())


def product(left: Polynomial, right: Polynomial) -> Polynomial:
    """``left`` times ``right``."""
    return summed(
        (tuple(map(sum, zip(power, other, strict=True))), x * y)
        for power, x in left.items()
        for other, y in right.items()
    )


def _with(power: Power, axis: int, count: int) -> Power:
    return (*power[:axis], count, *power[axis + 1 :])


def substituted(polynomial: Polynomial, origin: Sequence[int], slopes: Sequence[int]) -> Polynomial:
    """With ``origin[i] + slopes[i] * t[i]`` for each coordinate."""
    for axis, (base, slope) in enumerate(zip(origin, slopes, strict=True)):
        if (base, slope) == (0, 1):
            continue
        polynomial = summed(
            (_with(power, axis, k), x * factor)
            for power, x in polynomial.items()
            for k in range(power[axis] + 1)
            if (factor := math.comb(power[axis], k) * base ** (power[axis] - k) * slope**k)
        )
    return polynomial


def derivative(polynomial: Polynomial, axis: int) -> Polynomial:
    """Along one coordinate."""
    terms = polynomial.items()
    return {_with(p, axis, p[axis] - 1): p[axis] * x for p, x in terms if p[axis]}


def spans(polynomial: Polynomial, widths: Floats) -> dict[Power, tuple[Fraction, Fraction]]:
    """By the powers of a cell's tails, numbers between which that term's coefficient lies.

    The coefficient is a polynomial in the finite coordinates, and so a mean of its Bernstein
    coefficients. The constant term is always listed.
    """
    count = 1
    for axis, width in enumerate(widths.tolist()):
        if math.isfinite(width) and (degree := max((p[axis] for p in polynomial), default=0)):
            degree = 1 if degree == 1 else max(degree, BERNSTEIN_DEGREE)
            count *= degree + 1
            polynomial = summed(
                (
                    _with(power, axis, j),
                    x * int(width) ** k * math.comb(j, k) / math.comb(degree, k),
                )
                for power, x in polynomial.items()
                for k in [power[axis]]
                for j in range(k, degree + 1)
            )
    tails = [math.isinf(width) for width in widths]
    found: dict[Power, list[Fraction]] = defaultdict(list, {(0,) * len(tails): []})
    for power, x in polynomial.items():
        found[tuple(k if tail else 0 for k, tail in zip(power, tails, strict=True))].append(x)
    for coefficients in found.values():
        if len(coefficients) < count:
            coefficients.append(Fraction(0))
    return {power: (min(xs), max(xs)) for power, xs in found.items()}


def is_bounded_below(polynomial: Polynomial, tails: Sequence[bool]) -> bool:
    """Where the coordinates are at least 0, and only the ``tails`` are unbounded.

    Each tail has a greatest positive power d of its own. It is if those outweigh every negative term,
    whose powers k must have a sum of k / d of at most 1. With a sum of 1, it uses up part of each.
    """
    degrees, spare = [0] * len(tails), [Fraction(0)] * len(tails)
    for power, x in polynomial.items():
        if x > 0 and sum(power) == max(power) > degrees[axis := power.index(max(power))]:
            degrees[axis], spare[axis] = max(power), x
    for power, x in polynomial.items():
        axes = [axis for axis, k in enumerate(power) if k and tails[axis]]
        if x > 0:
            continue
        if not all(degrees[axis] for axis in axes):
            return False
        shares = {axis: Fraction(power[axis], degrees[axis]) for axis in axes}
        if sum(shares.values()) < 1:
            continue
        if sum(shares.values()) > 1 or sum(power[axis] for axis in axes) < sum(power):
            return False
        for axis, share in shares.items():
            spare[axis] += share * x
    return all(left > 0 for left, degree in zip(spare, degrees, strict=True) if degree)


def rounded_up(number: Fraction) -> float:
    """The least float that is no smaller."""
    try:
        near = float(number)
    except OverflowError:
        return math.inf
    return near if near >= number else math.nextafter(near, math.inf)
