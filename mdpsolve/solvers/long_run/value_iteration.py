"""Relative value iteration, on any `Operator`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget, Stop
from mdpsolve.solvers.bellman.operator import Bounds, Operator

#: Each step keeps some chance of staying put, which makes a periodic chain aperiodic.
DAMPING = 0.95
#: Plain iteration gives up once this many sweeps leave this share of the bounds' width.
PATIENCE, PROGRESS = 200_000, 0.999
#: The width includes the allowance for rounding twice. Within the first number of allowances, the
#: second number of sweeps without progress shows that rounding is the limit.
ROUNDING_WIDTH, ROUNDING_PATIENCE = 8, 50

#: Called with the bounds after each exact pass; returns whether they are good enough.
Done = Callable[[Bounds], bool]


class Iterate(NamedTuple):
    """Values, and the bounds that they prove. ``stop`` is None if those are good enough."""

    values: Floats
    bounds: Bounds
    sweeps: int
    stop: Stop | None


class StallDetector:
    """Notices when bounds have stopped closing: ``patience`` sweeps left ``progress`` of the width."""

    def __init__(self, patience: int = PATIENCE, progress: float = PROGRESS) -> None:
        self._progress = progress
        self._patience, self._best, self._best_sweep = patience, np.inf, 0

    def stop_reason(self, bounds: Bounds, sweeps: int) -> Stop | None:
        """The reason to give up after ``sweeps`` sweeps, if there is one."""
        if bounds.width < self._progress * self._best:
            self._best, self._best_sweep = bounds.width, sweeps
        idle = sweeps - self._best_sweep
        if bounds.width <= ROUNDING_WIDTH * bounds.rounding and idle > ROUNDING_PATIENCE:
            return "rounding"
        return "stalled" if idle > self._patience or not np.isfinite(bounds.width) else None


def relative_value_iteration(
    operator: Operator, done: Done, budget: Budget, values: Floats | None = None
) -> Iterate:
    """Apply the Bellman operator until ``done``, starting from ``values``, which it overwrites.

    The bounds never widen, and they meet whenever the optimal gain is the same in every state.
    It needs two floats a state.
    """
    values = np.zeros(operator.states) if values is None else values
    following, stall, sweeps = np.empty_like(values), StallDetector(), 0
    while True:
        bounds = operator.bellman(values, DAMPING / operator.rate, following)
        sweeps += 1
        if done(bounds):
            return Iterate(values, bounds, sweeps, None)
        if stop := budget.exhausted() or stall.stop_reason(bounds, sweeps):
            return Iterate(values, bounds, sweeps, stop)
        values, following = following, values
