"""Optimal values and actions that no truncation has touched, as a conjecture gets them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

#: How far beyond the checked states a conjecture may look.
REACH = 3
TOO_FAR = f"the conjecture looks more than {REACH} jobs beyond max_jobs"
UNSETTLED = "the values did not settle in any region that fits; lower max_jobs, or the load"
#: Regions stop growing once the values move by less than this share of their range.
SETTLED = 1e-7
#: Their error is taken to be this many times the last move, plus what solving to `RTOL` leaves.
SAFETY, RTOL = 4, 1e-9


class NoSuchStateError(Exception):
    """A conjecture looked at a state that does not exist, and so says nothing where it stood."""


class UnsettledError(Exception):
    """The values that are wanted are not known."""


class UnstableError(Exception):
    """There are no optimal values. The message is the hypothesis that is unmet."""


class Window(NamedTuple):
    """Some states, and the optimum around them."""

    #: A conjecture's first argument, which has ``value``, ``actions`` and ``tolerance``.
    optimal: Any
    #: For each state, the conjecture's other arguments. States near the start come first.
    states: Sequence[tuple[Any, ...]]
    #: From those arguments to the state in words, and as the fields of a witness.
    describe: Callable[..., tuple[str, dict[str, Any]]]
    #: Which states these are, and how much room they were solved with.
    scope: str


def settling_error(moved: float, scale: float) -> float:
    """About the error in values with the range ``scale``, which last ``moved`` so far."""
    return SAFETY * moved + 10 * RTOL * scale


def box_text(ranges: Mapping[str, tuple[int, int]]) -> str:
    """A box of states, in words."""
    return ", ".join(f"{low} <= {name} <= {top}" for name, (low, top) in ranges.items())
