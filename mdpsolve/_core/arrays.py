"""Array types and small array helpers."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mdpsolve._core.errors import InputError

# These names document what an array holds. NumPy's stubs lose that across most operations, so the
# type checker is not asked to follow it.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Array = TypeVar("Array", bound=np.ndarray[Any, Any])

EPSILON = float(np.finfo(np.float64).eps)
#: Near the ends of double precision: a divisor in place of 0, and a value about to overflow.
TINY, HUGE = 1e-300, 1e300


def frozen(array: Array) -> Array:
    """Mark ``array`` read-only, and return it."""
    array.flags.writeable = False
    return array


def first_true(mask: Bools) -> int | None:
    """The first place where ``mask`` holds, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def offsets(lengths: Ints) -> Ints:
    """Where each of several consecutive runs starts, and then where the last one ends."""
    result = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=result[1:])
    return result


def run_of(starts: Ints, item: Any) -> int:
    """The run that holds an item, from the runs' `offsets`."""
    return int(np.searchsorted(starts, item, side="right")) - 1


def expand(lengths: Ints) -> tuple[Ints, Ints]:
    """For each item of several consecutive runs: its run, and its position in that run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - offsets(lengths)[run]


def state_mask(states: Any, size: int, field: str) -> Bools:
    """A mask of states, from one, or from their indices."""
    given = np.array(list(states) if isinstance(states, set | frozenset) else states)
    if given.dtype == bool and given.shape == (size,):
        return given
    if not given.size or given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= size:
        raise InputError(f"{field}: states are numbered from 0 to {size - 1}")
    mask = np.zeros(size, bool)
    mask[given] = True
    return mask
