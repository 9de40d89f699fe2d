"""The optimal actions in a window of states, however rare those states are.

A certified policy need only be right where the system spends its time. Here the problem is solved
again with more and more room around the window, until its actions stop changing: an estimate.
"""

from __future__ import annotations

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve._core.budget import Budget
from mdpsolve.models.spaces import growth
from mdpsolve.models.spaces.boundary import Shed
from mdpsolve.models.spaces.operator import NetworkOperator
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.regrets import action_regrets
from mdpsolve.optimum.result import Optimum
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel

UNSETTLED = -1
#: The room around the window is the certified policy's region, scaled by each of these in turn.
SCALES = 0.5 * 1.3 ** np.arange(14)
#: Small regions can agree by chance, and cost next to nothing to outgrow.
MIN_STATES, MAX_STATES, SECONDS = 300_000, 20_000_000, 60
#: As shares of the optimal cost: actions this close are equal, and this close count as unchanged.
TIE, UNCHANGED = 1e-6, 1e-4
#: A region that is cheaper than this share of the optimum is too small, or has abandoned a queue.
FAITHFUL = 0.999


def _around(room: Region, tops: Ints, most: float) -> Region | None:
    """Every sum of a vector in ``room`` and one up to ``tops``, if there are at ``most`` so many."""
    rows, lengths = room.rows, room.lengths + tops[room.axes[-1]]
    for axis, top in enumerate(tops[room.axes[:-1]]):
        copies = np.where(rows[:, axis] == 0, top + 1, 1)
        if copies @ lengths.astype(float) > most:
            return None
        parent, offset = expand(copies)
        rows, lengths = rows[parent], lengths[parent]
        rows[:, axis] = np.where(rows[:, axis] == 0, offset, rows[:, axis] + top)
    return Region.from_rows(room.axes, rows, lengths) if lengths.sum() <= most else None


def optimal_actions(optimum: Optimum, node: int, levels: Ints) -> Ints:
    """For each vector, 0 to stay, a neighbour's position from 1, or `UNSETTLED` for want of room."""
    network, likely, cost = optimum.network, optimum.policy._region, optimum.average_cost
    budget, settled = Budget(SECONDS), np.full(len(levels), UNSETTLED)
    if likely is None:
        return settled
    most = min(MAX_STATES, budget.max_memory / 100) / len(network.nodes)
    actions: Ints | None = None
    values: tuple[Floats, Region] | None = None
    for scale in SCALES:
        region = _around(growth.dilated(likely, scale), levels.max(axis=0), most)
        if region is None or budget.exhausted():
            break
        operator = NetworkOperator(network, region, Shed())
        start = (
            growth.first_values(network, region)
            if values is None
            else growth.extended(network, *values, region)
        )
        found = gauss_seidel(
            operator, lambda bounds: bounds.within(TIE / 10), budget, start.ravel(), gain=cost
        )
        if found.stop not in (None, "rounding"):
            break
        values = found.values.reshape(operator.shape), region
        regrets = action_regrets(network, region, values[0], node, levels) / cost
        before, actions = actions, (regrets <= TIE).argmax(axis=0)
        if before is not None and found.bounds.upper >= FAITHFUL * optimum.lower:
            kept = regrets[before, np.arange(len(levels))] <= UNCHANGED
            settled = np.where(kept, actions, UNSETTLED)
            if kept.all() and operator.states >= MIN_STATES:
                break
    return settled
