"""A rough stationary distribution of a policy on a region, good to a factor far into its tails.

It only steers the growth of the region, so no bound depends on it. Mass is pushed through the
nodes in the opposite order to a sweep of values. At each node, a whole line of states along the
queue in service is solved at once. Mass that leaves the region restarts where an exit does.
"""

from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.network.states.stencil import Stencil


@inline_kernel
def _admits(s: Stencil, row: int, axis: int) -> bool:
    """Whether an outer queue has room for a job."""
    return bool(s.above[row, axis, 0] != s.starts[row] or not s.above[row, axis, 1])


@inline_kernel
def _push_line(
    s: Stencil,
    actions: Ints,
    pending: Floats,
    times: Floats,
    node: int,
    axis: Any,
    step: Any,
    line: Ints,
    count: int,
    scratch: Floats,
) -> None:
    """Empty ``pending`` on a line of ``count`` (row, inner level) pairs along ``axis``."""
    outer, serving = s.above.shape[1], s.node_axes[node] == axis
    own = s.arrival_rates[axis]
    # By level: the chance of reaching the level below, the time spent before that, and the mass
    # whose lowest level so far is this one, which then becomes the time spent there in all.
    descent, stay, mass = scratch[0], scratch[1], scratch[2]
    falling = 0.0
    for level in range(count - 1, -1, -1):
        row, t = line[level, 0], line[level, 1]
        at = s.starts[row] + t
        service, leaving, back = 0.0, 0.0, 0.0
        total = s.arrival_rates[outer] * (t < s.inner_full)
        for other in range(outer):
            total += s.arrival_rates[other] * _admits(s, row, other)
        total = max(total, s.floor)
        if actions[node, at]:
            leaving = s.edge_rates[s.edge_starts[node] + actions[node, at] - 1]
        elif serving:
            service = s.inner_rates[t] if axis == outer else s.row_rates[row, axis]
        if serving and level + step < count:
            back = own
            for higher in range(level + 1, level + step + 1):
                back *= descent[higher]
        stay[level] = 1 / max(total + service + leaving - back, 1e-9 * total)
        descent[level], mass[level] = service * stay[level], pending[node, at] + falling
        falling, pending[node, at] = mass[level] * descent[level], 0.0
    for level in range(count):
        row, t = line[level, 0], line[level, 1]
        at, time = s.starts[row] + t, mass[level] * stay[level]
        times[at] += time
        if level + step < count:
            flow = own * time
            for higher in range(level + step, level, -1):
                mass[higher] += flow
                flow *= descent[higher]
        if actions[node, at]:
            edge = s.edge_starts[node] + actions[node, at] - 1
            pending[s.edge_targets[edge], at] += s.edge_rates[edge] * time
        for other in range(outer):
            if other != axis and t < s.above[row, other, 1] and _admits(s, row, other):
                pending[node, s.above[row, other, 0] + t] += s.arrival_rates[other] * time
        if axis != outer and at + s.inner_step < s.starts[row + 1]:
            pending[node, at + s.inner_step] += s.arrival_rates[outer] * time


@lean_kernel
def _push(
    s: Stencil,
    passes: Ints,
    steps: Ints,
    next_rows: Ints,
    actions: Ints,
    pending: Floats,
    times: Floats,
    line: Ints,
    scratch: Floats,
) -> None:
    outer = s.above.shape[1]
    for node in passes:
        axis = np.int64(s.node_axes[node]) if s.node_axes[node] < outer else outer
        for row in range(len(s.row_costs)):
            length = np.int64(s.starts[row + 1]) - s.starts[row]
            for start in range(1 if axis == outer else 0 if s.below[row, axis, 1] else length):
                count, at, t = 0, np.int64(row), start
                while at >= 0 and s.starts[at] + t < s.starts[at + 1]:
                    line[count, 0], line[count, 1], count = at, t, count + 1
                    if axis == outer:
                        t += 1
                    else:
                        at = next_rows[axis, at]
                _push_line(
                    s, actions, pending, times, node, axis, steps[axis], line, count, scratch
                )


def occupancy(
    operator: NetworkOperator, actions: Ints, pending: Floats, sweeps: int, budget: Budget
) -> Floats:
    """The share of time at each vector, over the second half of ``sweeps``.

    ``pending`` is the mass to start from, by node and vector, and is updated in place.
    """
    region, passes = operator.region, operator.passes[::-1].copy()
    steps, times = operator.model.phase_counts[region.axes], np.zeros(region.size)
    policy, longest = actions.reshape(operator.shape).view(), int(region.tops.max()) + 1
    policy.flags.writeable = False  # one compiled variant, whoever owns the actions
    room = np.empty((longest, 2), np.uint32), np.empty((3, longest))
    for sweep in range(sweeps):
        if sweep == sweeps // 2:
            times[:] = 0
        pending.flat[operator.restart] += max(1 - pending.sum(dtype=float), 0)
        _push(operator.stencil, passes, steps, region.rows_ahead, policy, pending, times, *room)
        if budget.exhausted():
            break
    return times / times.sum()
