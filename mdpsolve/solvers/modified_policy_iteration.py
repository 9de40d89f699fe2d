"""Modified policy iteration: between full passes, cheap steps of the greedy policy alone."""

from __future__ import annotations

import numpy as np

from mdpsolve.arrays import Floats
from mdpsolve.budget import Budget
from mdpsolve.solvers.sparse_operator import SparseOperator
from mdpsolve.solvers.value_iteration import DAMPING, PATIENCE, Done, Iterate, Watch

#: A policy is followed until its residuals have narrowed by this factor, or for this many steps.
NARROWING, MOST_STEPS = 0.03, 50
#: A chain mixes slowly if this many steps narrow its residuals by less than this factor.
TRIAL_STEPS, SLOW = 6, 0.4


def modified_policy_iteration(
    operator: SparseOperator,
    done: Done,
    budget: Budget,
    values: Floats | None = None,
    *,
    only_if_quick: bool = False,
) -> Iterate:
    """Iterate until ``done``. With ``only_if_quick``, stall at once on a slowly mixing chain."""
    values = np.zeros(operator.states) if values is None else values
    step = (DAMPING if operator.discount == 1 else 1) / operator.rate
    following, watch, sweeps = np.empty_like(values), Watch(100 if only_if_quick else PATIENCE), 0
    narrowing, before, slow = 0.2, np.inf, False
    while True:
        bounds = operator.bellman(values, step, following)
        sweeps += 1
        if done(bounds):
            return Iterate(values, bounds, sweeps, None)
        if stop := budget.exhausted() or ("stalled" if slow else watch.verdict(bounds, sweeps)):
            return Iterate(values, bounds, sweeps, stop)
        # Once improving the policy undoes little, evaluating it further is the cheaper progress.
        narrowing = max(narrowing**2, 1e-3) if bounds.width < 2 * before else NARROWING
        widths = [bounds.width]
        while (
            widths[-1] > max(narrowing * bounds.width, 4 * bounds.rounding)
            and len(widths) <= MOST_STEPS
        ):
            values, following = following, values
            widths.append(operator.follow(values, step, following).width)
            if (
                slow := only_if_quick
                and len(widths) > TRIAL_STEPS
                and widths[-1] > SLOW * widths[-1 - TRIAL_STEPS]
            ):
                break
        values, following, before, sweeps = following, values, widths[-1], sweeps + len(widths) - 1
