"""The loop that solves a problem on ever larger regions, and how large the next should be."""

import math
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.models.spaces.region import RegionTooWideError

#: A `Region`, or whatever else names a finite set of states before it is built.
Space = TypeVar("Space")
#: Factors of growth. Small steps repeat work, and large ones lose the warm start and the shape.
LEAST, USUAL, LARGE, MOST = 1.5, 3.0, 4.0, 7.0
#: The gap aims at this share of the tolerance, so that a slightly slower fall needs no further region.
AIM = 0.6
#: If there is no time for a second try, a region is this many times the size that should suffice.
SAFETY = 2.0
#: The share of the time left to plan for, since larger regions also take more sweeps.
TIME_SHARE = 0.7


class Attempt(NamedTuple):
    """A region's size, the relative gap after it, and the time that it took."""

    size: int
    gap: float
    seconds: float


class Growth(Generic[Space]):
    """Hands out regions for as long as the budget allows.

    The caller solves each, and then leaves the loop with its answer or proposes a larger one.
    If the loop ends by itself, `stop` says why. As a context, it also ends the work on a region
    that runs out of time or memory halfway.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self._began = budget, budget.seconds
        self.attempts: list[Attempt] = []
        #: The region to solve next. None stands for no larger one that fits.
        self.proposed: Space | None = None

    def regions(self, first: Space | None, memory: Callable[[Space], float]) -> Iterator[Space]:
        """``first``, however late it is, and then each one `proposed`, while their bytes fit."""
        region, self._began = first, self.budget.seconds
        while region is not None and memory(region) <= self.budget.max_memory:
            self.proposed = None
            yield region
            region = None if self.budget.exhausted() else self.proposed

    def record(self, size: int, gap: float, go_on: Callable[[list[Attempt]], bool]) -> bool:
        """Note an attempt, and ask whether to go on. The time that ``go_on`` takes is no region's."""
        self.attempts.append(Attempt(size, gap, self.budget.seconds - self._began))
        wanted = go_on(self.attempts)
        self._began = self.budget.seconds
        return wanted

    @property
    def stop(self) -> Stop:
        """Why there are no more regions."""
        return self.budget.exhausted() or "memory-limit"

    def __enter__(self) -> "Growth[Space]":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        return isinstance(error, OutOfTimeError | MemoryError | RegionTooWideError)


def _closing_factor(attempts: list[Attempt], queues: int, rtol: float) -> float:
    """The growth that should close the gap, which falls about exponentially with the diameter."""
    if len(attempts) < 2 or not attempts[-1].gap < attempts[-2].gap < math.inf:
        return math.inf
    before, last = attempts[-2:]
    diameter = (before.size / last.size) ** (1 / queues)
    decay = math.log(before.gap / last.gap) / (1 - diameter)
    stretch = 1 + math.log(last.gap / (AIM * rtol)) / decay
    return float(min(stretch, MOST**3) ** queues)


def next_size(
    attempts: list[Attempt],
    queues: int,
    rtol: float,
    seconds_left: float,
    room: float = math.inf,
    time_share: float = TIME_SHARE,
) -> float:
    """Aim at the size that will close the gap, or else at the largest that time and memory allow.

    The last region fits in memory ``room`` times. Most of the work goes into the final one, so the
    steps are planned backward from it.
    """
    last, closing = attempts[-1], _closing_factor(attempts, queues, rtol)
    timely = time_share * seconds_left / max(last.seconds, 1e-3)
    if timely < closing * (1 + LEAST):
        closing *= SAFETY
    factor = min(closing, timely, room)
    if factor > MOST:
        first_of_two = min(factor / LARGE, timely / (1 + LARGE))
        first_of_three = first_of_two / LARGE
        factor = first_of_two if first_of_two <= MOST else min(first_of_three, USUAL)
    return last.size * max(factor, LEAST)
