"""Modified policy iteration: between full passes, cheap steps of the greedy policy alone."""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.extrapolation import Extrapolator
from mdpsolve.solvers.long_run.value_iteration import DAMPING, Done, Iterate, StallDetector

#: A policy is followed until its residuals have narrowed by this factor, or for this many steps.
NARROWING, MOST_STEPS = 0.2, 36
#: A settled policy is followed further: the factor is squared at each pass, down to this.
LEAST_NARROWING = 1e-3
#: Steps between the values that are extrapolated from. An even number hides a period of 2.
STRIDE = 4
#: A chain mixes slowly if this many steps do not halve the width of the bounds.
HALVING_STEPS = 250


def modified_policy_iteration(
    operator: SparseOperator,
    done: Done,
    budget: Budget,
    values: Floats | None = None,
    *,
    only_if_quick: bool = False,
) -> Iterate:
    """Iterate until ``done``. With ``only_if_quick``, extrapolate, and stall if mixing is slow."""
    values = np.zeros(operator.states) if values is None else values
    step = (1 if operator.restart else DAMPING) / operator.rate
    following = np.empty_like(values)
    sweeps = 0
    narrowing = NARROWING
    before = np.inf
    stall = StallDetector(HALVING_STEPS, 0.5) if only_if_quick else StallDetector()
    while True:
        bounds = operator.bellman(values, step, following)
        sweeps += 1
        if done(bounds):
            return Iterate(values, bounds, sweeps, None)
        if stop := budget.exhausted() or stall.stop_reason(bounds, sweeps):
            return Iterate(values, bounds, sweeps, stop)
        # Once improving the policy undoes little, evaluating it further is the cheaper progress.
        narrowing = max(narrowing**2, LEAST_NARROWING) if bounds.width < 2 * before else NARROWING
        goal, extrapolator = max(narrowing * bounds.width, 4 * bounds.rounding), None
        for count in range(1, MOST_STEPS + 1):
            values, following, sweeps = following, values, sweeps + 1
            before = operator.follow(values, step, following).width
            if before <= goal:
                break
            if only_if_quick and count % STRIDE == 2:
                if extrapolator is None:
                    extrapolator = Extrapolator(following, step * bounds.width)
                else:
                    extrapolator.advance(following)
        values, following = following, values
