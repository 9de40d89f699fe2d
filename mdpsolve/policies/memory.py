"""What a policy carries from one decision to the next: a type for each kind of memory.

Compiled code and chains hold a memory as a number, which is `NO_TARGET` at the start. The policy's
`Memory` says what the others mean. Those below `NO_TARGET` are kept for a guard.
"""

import json
import math
import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.policies.dispatch import NO_TARGET

#: Each value is kept until the job ends, at about 200 bytes.
MAX_MEMORIES = 2_000_000


class Memory:
    """A kind of memory, and what follows from it for those who run the policy."""

    #: Whether choosing again with the new memory changes nothing. If not, the policy must be asked
    #: just once for each change of state.
    settles = False
    #: Whether it is known to take finitely many values.
    finite = True
    #: Whether it becomes `lapsed` each time that a job is completed.
    lapses = False
    #: Whether it is mostly as at the start, so that caching decisions by state pays.
    mostly_blank = False
    #: Whether the policy is asked during a changeover or a job that it cannot interrupt, too.
    listens = True

    def span(self, queues: int) -> int:
        """With so many queues: how many numbers it takes from `NO_TARGET` on, if it `settles`."""
        return queues + 1

    def after_loss(self, numbers: Ints) -> Ints | None:
        """By number and queue, the memory once a truncation has turned an arrival away.

        None unless the policy waits for arrivals, and so must hear of those too.
        """
        return None


class NoMemory(Memory):
    """The state alone decides."""

    settles = mostly_blank = True
    listens = False

    def span(self, queues: int) -> int:
        return 1


@dataclass
class Target(Memory):
    """The number of the demand point that the server is committed to."""

    settles: bool = True
    listens: bool = True


class LapsingTarget(Target):
    """A commitment that ends when a job is completed."""

    lapses = True


@dataclass
class Place(Memory):
    """One of ``count`` places in a rule, such as the visits of a sequence, numbered from 0."""

    count: int
    settles: bool = False

    def span(self, queues: int) -> int:
        return self.count + 1


class GuardMemory(Memory):
    """The inner policy's memory, or the `guard_number` of the guard's own place while it acts."""

    def __init__(self, inner: Memory) -> None:
        self.inner, self.finite = inner, inner.finite
        self.lapses, self.mostly_blank = inner.lapses, inner.mostly_blank

    def after_loss(self, numbers: Ints) -> Ints | None:
        told = self.inner.after_loss(inner_number(numbers))
        own = numbers[:, None]
        return None if told is None else np.where(guard_place(own) == NO_TARGET, told, own)


@inline_kernel
def guard_number(place: Any) -> Any:
    """The memory while a guard acts from a place of its own. This and the next take arrays too."""
    return NO_TARGET - 1 - place


@inline_kernel
def guard_place(number: Any) -> Any:
    """The guard's place, or `NO_TARGET` while it does not act."""
    return np.maximum(NO_TARGET - 1 - number, NO_TARGET)


@inline_kernel
def inner_number(number: Any) -> Any:
    """The memory of the policy within a guard, which begins afresh once the guard has acted."""
    return np.maximum(number, NO_TARGET)


@inline_kernel
def lapsed(number: Any) -> Any:
    """What is left when a target lapses: a guard does not forget."""
    return np.minimum(number, NO_TARGET)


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


class Memories(Memory):
    """A user's values, numbered as they appear. The first, and None, are `NO_TARGET`."""

    finite = False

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
