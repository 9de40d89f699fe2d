"""How much work a part of the learning may do: by the clock, or by steps so that it is repeatable."""

import math

from mdpsolve._core.budget import Budget

#: Steps and seconds stand for each other at this rate.
STEPS_PER_SECOND = 1e6


class Allowance:
    """So many ``steps`` if they are finite, and else so many ``seconds`` from now."""

    def __init__(self, budget: Budget, seconds: float, steps: float = math.inf) -> None:
        self.budget, self._seconds, self._steps = budget, seconds, steps
        self._began, self._counted = budget.seconds, 0.0
        self._whole: Allowance | None = None
        #: It is not used up until this one is too.
        self.floor: Allowance | None = None

    def count(self, steps: float) -> None:
        """Note some simulated steps, or work that takes about as long."""
        self._counted += steps
        for other in filter(None, (self._whole, self.floor)):
            other.count(steps)

    @property
    def used(self) -> float:
        """The share that is spent. It is 1 or more once the whole budget is."""
        return min(self._own_share(), math.inf if self.floor is None else self.floor.used)

    def _own_share(self) -> float:
        if self.budget.exhausted():
            return 1.0
        if math.isfinite(self._steps):
            return self._counted / max(self._steps, 1)
        return (self.budget.seconds - self._began) / max(self._seconds, 1e-9)

    @property
    def steps_left(self) -> float:
        """At the nominal rate, if it goes by the clock."""
        total = self._steps if math.isfinite(self._steps) else STEPS_PER_SECOND * self._seconds
        return total * max(1 - self.used, 0)

    def part(self, share: float) -> "Allowance":
        """This share of what is left."""
        share *= max(1 - self.used, 0)
        sizes = (
            share * size if math.isfinite(size) else size for size in (self._seconds, self._steps)
        )
        part = Allowance(self.budget, *sizes)
        part._whole = self
        return part
