"""Checks on single fields and arguments, shared by the Python and the file interface."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from mdpsolve._core.errors import InputError

#: Squares and quotients of numbers in this range stay far inside floating point.
SMALLEST, LARGEST = 1e-30, 1e30

COMMA_CURE = "write decimals with a point and thousands with no comma, as in 1200.5"

_DECIMAL = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*"
_NUMBER = re.compile(f"{_DECIMAL}(?:/{_DECIMAL})?")


def positive(value: object, field: str, *, zero: bool = False) -> float:
    """Read a number, or text such as ``"0.5"`` or ``"1/3"``. With ``zero`` it may be 0."""
    if value is None:
        raise InputError(f"{field} is missing")
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        divisor = float(match[2] or 1)
        value = float(match[1]) / divisor if divisor else float("inf")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        cure = f"; {COMMA_CURE}" if isinstance(value, str) and "," in value else ""
        raise InputError(f"{field} must be a number, not {value!r}{cure}")
    if zero and value == 0:
        return 0.0
    if not 0 < value < float("inf"):  # type: ignore[operator]
        raise InputError(
            f"{field} must be {'0 or more' if zero else 'positive'} and finite, not {value}"
        )
    if value < SMALLEST or not value <= LARGEST:
        raise InputError(
            f"{field} must lie between {SMALLEST:g} and {LARGEST:g}; choose other units"
        )
    return float(value)


def whole(value: object, field: str, minimum: int = 0) -> int:
    """Read a count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{field} must be a whole number, at least {minimum}, not {value!r}")
    return int(value)


def flag(value: object, field: str) -> bool:
    """Read true or false, also in quotes."""
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field} must be true or false, not {value!r}")
    return bool(value)


def label(value: object, field: str) -> str:
    """Read a name. Outer spaces and the way that an accent is encoded make no difference."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{field} must be text or an integer, not {value!r}")
    text = unicodedata.normalize("NFC", str(value)).strip()
    if not text:
        raise InputError(f"{field} is empty")
    return text


def listed(values: Any, field: str) -> list[Any]:
    """Read a list."""
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{field} must be a list, not {values!r}")
    return list(values)


def instance(value: object, kind: type, field: str) -> None:
    """Check an argument's type."""
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise InputError(f"{field} must be {article} {kind.__name__}, not {type(value).__name__}")


def rounded(number: float, figures: int = 2) -> float:
    """The number to a few significant figures."""
    return float(f"{number:.{figures}g}")
