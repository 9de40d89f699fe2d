"""Modified policy iteration: between full passes, cheap steps of the greedy policy alone."""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.solvers.bellman.sparse_operator import PolicySteps, SparseOperator
from mdpsolve.solvers.long_run.extrapolation import Extrapolator
from mdpsolve.solvers.long_run.value_iteration import DAMPING, Done, Iterate, StallDetector

#: A policy is followed until its residuals have narrowed by this factor.
NARROWING = 0.2
#: A settled policy is followed further: the factor is squared at each pass, down to this.
LEAST_NARROWING = 1e-3
#: Or for this many runs of steps. The values are extrapolated from those after each run.
RUNS = 9
#: A run is a pair of steps, which hides a period of 2, and one more for every so many steps so far.
#: Slow chains extrapolate better so. But the patience must last for the second number of pairs.
STEPS_PER_PAIR, LEAST_RUNS, MOST_PAIRS = 40, 100, 32
#: A chain mixes slowly if this many steps do not halve the width of the bounds. A grid gets as many
#: for every so many states of its side: its steps are cheap, and its bounds stand still until the
#: far corner has been heard from.
HALVING_STEPS, SIDE_STATES = 250, 25


def modified_policy_iteration(
    operator: SparseOperator,
    done: Done,
    budget: Budget,
    values: Floats | None = None,
    *,
    patience: float | None = None,
) -> Iterate:
    """Iterate until ``done``.

    With a ``patience``, extrapolate, and stall if mixing is so many times slower than what is quick.
    """
    values = np.zeros(operator.states) if values is None else values
    values -= values[0]
    steps = PolicySteps(operator, (1 if operator.restart else DAMPING) / operator.rate)
    bounds, sweeps, narrowing, before = steps.begin(values), 1, NARROWING, np.inf
    stall, most_pairs = StallDetector(), MOST_PAIRS
    if patience is not None:
        halving = int(patience * HALVING_STEPS * max(operator.grid_side() / SIDE_STATES, 1))
        stall, most_pairs = StallDetector(halving, 0.5), min(halving // LEAST_RUNS, MOST_PAIRS)
    while not done(bounds):
        if stop := budget.exhausted() or stall.stop_reason(bounds, sweeps):
            return Iterate(values, bounds, sweeps, stop)
        # Once improving the policy undoes little, evaluating it further is the cheaper progress.
        narrowing = max(narrowing**2, LEAST_NARROWING) if bounds.width < 2 * before else NARROWING
        goal = max(narrowing, 4 * bounds.rounding / bounds.width) if bounds.width else 1.0
        pairs, extrapolator = max(min(1 + sweeps // STEPS_PER_PAIR, most_pairs), 1), None
        for _ in range(RUNS):
            share, sweeps = steps.advance(pairs), sweeps + 2 * pairs
            if share <= goal or budget.exhausted():
                break
            if extrapolator is not None:
                extrapolator.advance(steps.correction)
            elif patience is not None:
                extrapolator = Extrapolator(steps.correction, 1.0)
        before = share * bounds.width
        steps.finish(values)
        bounds, sweeps = steps.begin(values), sweeps + 1
    return Iterate(values, bounds, sweeps, None)
