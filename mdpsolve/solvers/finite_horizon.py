"""Backward induction over a fixed number of steps."""

from __future__ import annotations

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.outcome import Outcome


def backward_induction(
    mdp: MDP,
    horizon: int,
    restart: float,
    terminal: Floats,
    budget: Budget,
    fixed: Ints | None = None,
) -> Outcome:
    """The values at the first step, and the choices by step: the best, or the ``fixed`` ones.

    If the budget runs out, the outcome is for the last few steps, and its bounds say nothing.
    """
    budget.require_memory(
        (12 + mdp.actions.itemsize) * horizon * mdp.state_count,
        f"horizon: a policy for {horizon:,} steps",
    )
    operator, values, error = SparseOperator(mdp, restart), terminal.copy(), 0.0
    discount = 1 - restart
    choices, following = np.empty((horizon, mdp.state_count), np.uint32), np.empty_like(values)
    for step in range(horizon - 1, -1, -1):
        if stop := budget.exhausted():
            endless = np.full(len(values), np.inf)
            return Outcome(
                values,
                choices[step + 1 :],
                -endless,
                endless,
                stop,
                "backward-induction",
                horizon - step - 1,
            )
        if fixed is None:
            bounds = operator.bellman(values, mdp.time_step, following)
        else:
            operator.impose(fixed[step])
            bounds = operator.follow(values, mdp.time_step, following)
        choices[step] = operator.rows.chosen
        following += discount * values[0]  # the operator's values are relative to the first
        error = (
            discount * error
            + bounds.rounding * mdp.time_step
            + 8 * EPSILON * max(abs(following).max(), abs(values).max())
        )
        values, following = following, values
    return Outcome(
        values, choices, values - error, values + error, None, "backward-induction", horizon
    )
