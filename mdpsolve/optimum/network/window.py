"""Optimal values in a window of states, however rare those states are.

A certified policy need only be right where the system spends its time. Here the problem is solved
again with more and more room around the window, until the answer stops changing: an estimate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.boundary import Projection
from mdpsolve.models.network.states.growing import extended, first_values
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.growth import Growth
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.policies.network.tabular import actions_of
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel

#: The room around the window is the certified policy's region, scaled by each of these in turn.
SCALES = 0.5 * 1.3 ** np.arange(14)
#: Without such a region, it is a simplex of this many jobs a queue.
PLAIN_ROOM = 20
#: A region that is cheaper than this share of the optimum is too small, or has abandoned a queue.
FAITHFUL = 0.999
#: With the copies that a warm start makes.
BYTES_PER_STATE = 100


class Window(NamedTuple):
    """Values on ``Region.box(tops)``, by place and vector, from the last two regions."""

    before: Floats
    values: Floats
    region: Region


def _around(model: Dynamics, room: Region, tops: Ints, most: float) -> Region | None:
    """Every sum of a vector in ``room`` and one up to ``tops``, if there are at ``most`` so many."""
    rows, lengths = room.rows, room.lengths + tops[room.axes[-1]]
    for axis, top in enumerate(tops[room.axes[:-1]]):
        copies = np.where(rows[:, axis] == 0, top + 1, 1)
        if copies @ lengths.astype(float) > most:
            return None
        parent, offset = expand(copies)
        rows, lengths = rows[parent], lengths[parent]
        rows[:, axis] = np.where(rows[:, axis] == 0, offset, rows[:, axis] + top)
    lengths = np.minimum(lengths, model.tops[room.axes[-1]] + 1)
    lengths[(rows > model.tops[room.axes[:-1]]).any(axis=1)] = 0
    return Region.from_rows(room.axes, rows, lengths) if lengths.sum() <= most else None


def widening(
    optimum: Optimum, tops: Ints, rtol: float, max_states: int, budget: Budget
) -> Iterator[Window]:
    """The window up to ``tops`` in ever larger regions, while they fit. Stop once it has settled."""
    model = dynamics(optimum.network)
    room = actions_of(optimum.policy).region or shapes.fitted_simplex(
        model.tops, PLAIN_ROOM * model.phase_counts, max_states / 100
    )
    vector_bytes = BYTES_PER_STATE * len(places_of(model))
    most = min(max_states / len(places_of(model)), budget.max_memory / vector_bytes)
    wider = (_around(model, shapes.dilated(model.tops, room, s), tops, most) for s in SCALES)
    growth = Growth[Region](budget)
    previous: tuple[Floats, Region] | None = None
    before: Floats | None = None
    for region in growth.regions(next(wider), lambda region: vector_bytes * region.size):
        operator = NetworkOperator(model, region, Projection())
        start = extended(model, *previous, region) if previous else first_values(model, region)
        found = gauss_seidel(
            operator, lambda b: b.within(rtol), budget, start.ravel(), gain=optimum.average_cost
        )
        if found.stop not in (None, "rounding"):
            return
        previous = found.values.reshape(operator.shape), region
        values = previous[0][:, region.index(Region.box(tops).vectors())] - found.values[0]
        if before is not None and found.bounds.upper >= FAITHFUL * optimum.lower:
            yield Window(before, values, region)
        before, growth.proposed = values, next(wider, None)
