"""Backward induction over a fixed number of steps."""

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.choices import period
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.outcome import Outcome

METHOD = "backward-induction"
#: For each step and state, a choice is held in 4 bytes, and widened to 8 to look up its label.
BYTES_PER_CHOICE = 12


def backward_induction(
    mdp: MDP,
    horizon: int,
    restart: float,
    terminal: Floats,
    budget: Budget,
    fixed: Ints | None = None,
) -> Outcome:
    """The values at the first step, and the choices by step: the best, or the ``fixed`` ones.

    If the budget runs out, the steps so far are the last ones. So there is no value, and no policy.
    """
    budget.require_memory(
        (BYTES_PER_CHOICE + mdp.actions.itemsize) * horizon * mdp.state_count,
        f"horizon: a policy for {horizon:,} steps",
    )
    operator, values, error = SparseOperator(mdp, restart), terminal.copy(), 0.0
    discount = 1 - restart
    choices, following = np.empty((horizon, mdp.state_count), np.uint32), np.empty_like(values)
    for step in range(horizon - 1, -1, -1):
        if stop := budget.exhausted():
            unknown, steps = np.full(len(values), np.inf), horizon - step - 1
            return Outcome(np.nan * unknown, choices[:0], -unknown, unknown, stop, METHOD, steps)
        if fixed is None:
            bounds = operator.bellman(values, period(mdp), following)
        else:
            bounds = operator.follow(fixed[step], values, period(mdp), following)
        choices[step] = operator.rows.chosen
        following += discount * values[0]  # the operator's values are relative to the first
        size = max(abs(following).max(), abs(values).max())
        error = discount * error + bounds.rounding * period(mdp) + 8 * EPSILON * size
        values, following = following, values
    return Outcome(values, choices, values - error, values + error, None, METHOD, horizon)
