"""What a user's rule remembers. The rest of the package sees a number, in the place of a target."""

import json
import math
import reprlib
from typing import Any

import numpy as np

from mdpsolve._core.errors import InputError
from mdpsolve.policies.dispatch import NO_TARGET

#: Each value is kept until the job ends, at about 200 bytes.
MAX_MEMORIES = 2_000_000


def _checked(value: Any) -> Any:
    """The value with Python's numbers in place of NumPy's. What can change in place is refused."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_checked, value))
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise InputError(
        f"memory must be None, a finite number, text, or a tuple of those, not {reprlib.repr(value)}"
    )


class Memories:
    """Numbers the values as they appear. The first, for which None also stands, is `NO_TARGET`."""

    def __init__(self, first: Any = None) -> None:
        self.values = [_checked(first)]
        self._numbers = {None: NO_TARGET, self.values[0]: NO_TARGET}

    def __getitem__(self, number: int) -> Any:
        return self.values[number - NO_TARGET]

    def number(self, value: Any) -> int:
        """The number of a value, which may be new."""
        value = _checked(value)
        if value not in self._numbers:
            if len(self.values) >= MAX_MEMORIES:
                raise InputError(
                    f"its memory has taken {MAX_MEMORIES:,} values, which is the limit; "
                    "cap what it counts"
                )
            self._numbers[value] = len(self.values) + NO_TARGET
            self.values.append(value)
        return self._numbers[value]


def memory_from_text(text: str) -> Any:
    """Read JSON, with tuples for its lists. Anything else is text."""

    def frozen(item: Any) -> Any:
        return tuple(map(frozen, item)) if isinstance(item, list) else item

    # Spreadsheets write TRUE, and Python writes True.
    word = text.lower() if text.lower() in ("true", "false") else text
    try:
        return _checked(frozen(json.loads(word)))
    except (ValueError, RecursionError):
        return text


def memory_text(value: Any) -> str:
    """What `memory_from_text` reads as this value."""
    bare = isinstance(value, str) and value and value == value.strip() == memory_from_text(value)
    return value if bare else json.dumps(value, ensure_ascii=False)
