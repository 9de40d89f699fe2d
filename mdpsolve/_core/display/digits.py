"""Bounded figures as text, with only the digits that their bounds support."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

#: Bounds further apart than this, relatively, may not settle two digits, so no figure is shown.
WIDE = 0.01
#: The most digits of a figure that anyone reads, and the fewest and most of a bound.
FIGURE_DIGITS, LEAST_BOUND_DIGITS, MOST_BOUND_DIGITS = 7, 3, 13


def _exponent(number: float) -> int:
    """The power of ten of the first digit."""
    return Decimal(number).adjusted()


def is_wide(lower: float, upper: float) -> bool:
    """Whether the bounds are too far apart for one figure to stand for them."""
    return not upper - lower <= WIDE * min(abs(lower), abs(upper))


def figure(value: float, error: float, most: int = FIGURE_DIGITS) -> str:
    """A value known to within ``error``, which is right to one unit in its last digit."""
    if not (value and error > 0 and math.isfinite(value + error)):
        return f"{value:.{most}g}"
    digits = max(_exponent(value) - math.ceil(math.log10(2 * error)) + 1, 1)
    if digits > most:
        return f"{value:.{most}g}"
    short = Context(digits).create_decimal(value)
    if short.adjusted() > _exponent(value):  # 9.996 becomes 10.00
        digits += 1
    return f"{float(short):#.{digits}g}".replace(".e", "e").rstrip(".")


def rough(value: float, digits: int) -> str:
    """A value to so many digits, with no exponent unless it is very large or small."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def estimate(value: float, half_width: float) -> str:
    """A value and its error, to the error's second digit."""
    if not 0 < half_width < math.inf:
        return f"{value:.{LEAST_BOUND_DIGITS}g}"
    places = 1 - _exponent(half_width)
    if abs(places) > FIGURE_DIGITS:
        return f"{figure(value, half_width / 10)} ± {half_width:.2g}"
    return " ± ".join(f"{round(x, places):,.{max(places, 0)}f}" for x in (value, half_width))


def ends(lower: float | None, upper: float | None, digits: int | None = None) -> tuple[str, str]:
    """Bounds, rounded outward so that the printed ones are still proven.

    By default they have the digits that show two of their difference.
    """
    if digits is None:
        digits = FIGURE_DIGITS
        if lower is not None and upper is not None and 0 < upper - lower < math.inf:
            digits = _exponent(max(abs(lower), abs(upper))) - _exponent(upper - lower) + 2
            digits = min(max(digits, LEAST_BOUND_DIGITS), MOST_BOUND_DIGITS)

    def rounded(number: float | None, way: str) -> str:
        if number is None or not math.isfinite(number):
            return "none"
        short = float(Context(digits, way).create_decimal(number))
        return f"{short:.{max(digits, FIGURE_DIGITS)}g}"

    return rounded(lower, ROUND_FLOOR), rounded(upper, ROUND_CEILING)


def interval(lower: float | None, upper: float | None, digits: int | None = None) -> str:
    """The `ends`, in brackets."""
    return "[{}, {}]".format(*ends(lower, upper, digits))


def bounded(value: float, lower: float, upper: float, most: int = FIGURE_DIGITS) -> str:
    """The digits of a value that its bounds support, or the bounds alone if they are wide."""
    if is_wide(lower, upper):
        return "between {} and {}".format(*ends(lower, upper))
    return figure(value, max(value - lower, upper - value), most)
