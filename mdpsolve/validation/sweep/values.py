"""The values that a quantity takes: a range or a list, as text or as numbers."""

import math
import numbers
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import rounded
from mdpsolve.models.system import Parameter

#: The most points of a sweep. At a second each, more would take hours and crowd any picture.
MAX_POINTS = 10_000
#: A range's values are rounded to this many figures, so that 0.3 is not 0.30000000000000004.
FIGURES = 12
_FORMS = "write FIRST:LAST:COUNT as in 0.1:0.9:9, or a list as in 0.5,1,2, with decimal points"
_TOO_MANY = f"a sweep has at most {MAX_POINTS:,} points"


def _number(value: Any) -> float:
    """A number, a fraction as text, or infinity for no limit."""
    if value is None or (isinstance(value, str) and value.strip().lower() == "unlimited"):
        return math.inf
    try:
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            number = float(Fraction(value) if isinstance(value, str) and "/" in value else value)
            if not math.isnan(number):
                return number
    except (ArithmeticError, ValueError):
        pass
    raise InputError(f"{value!r} is not a number; {_FORMS}")


def _range(text: str, counts: bool) -> list[float]:
    parts = [part.strip() for part in text.split(":")]
    geometric = parts[-1].lower() == "log"
    if len(parts) - geometric != 3 and not (counts and len(parts) == 2 and not geometric):
        raise InputError(f"cannot read the range {text!r}; {_FORMS}")
    first, last, *rest = map(_number, parts[: len(parts) - geometric])
    if not math.isfinite(last - first) or first == last:
        raise InputError("a range needs two different, finite ends")
    count = rest[0] if rest else abs(last - first) // 1 + 1
    if count > MAX_POINTS:
        raise InputError(_TOO_MANY)
    if count < 2 or not count.is_integer():
        raise InputError(
            f"a range is FIRST:LAST:COUNT, and COUNT is the number of values, at least 2, not {count:g}"
        )
    if geometric and min(first, last) <= 0:
        raise InputError("a log range needs positive ends")
    spaced = (np.geomspace if geometric else np.linspace)(first, last, int(count))
    return [rounded(value, FIGURES) for value in spaced]


def read_values(given: Any, quantity: Parameter) -> tuple[float, ...]:
    """Distinct numbers. For a capacity they are whole, or infinite for no limit."""
    counts = quantity.is_capacity
    if isinstance(given, str):
        given = _range(given, counts) if ":" in given else given.split(",")
    elif isinstance(given, dict | bytes) or not np.iterable(given):
        raise InputError(f'give a list of values, or text such as "0.1:0.9:9", not {given!r}')
    values = [_number(value) for value in islice(given, MAX_POINTS + 1)]
    if not 0 < len(values) <= MAX_POINTS:
        raise InputError(_TOO_MANY if values else "there are no values")
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(f"{value:g} is repeated; {_FORMS}")
        if value < 0 and not quantity.is_signed:
            raise InputError(f"{value:g} is negative")
        if math.isinf(value) and not counts:
            raise InputError("only a capacity can be unlimited")
        if counts and math.isfinite(value) and not value.is_integer():
            raise InputError(f"{value:g} is not a whole number; write a range as 1:10, or a list")
        seen.add(value)
    return tuple(int(value) if counts and math.isfinite(value) else value for value in values)
