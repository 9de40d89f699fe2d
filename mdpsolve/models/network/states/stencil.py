"""Compiled kernels of the matrix-free network operator.

Values are ``h[node, vector]``, where a node is any of `Places`. The kernels work along a row, on a
pack of eight vectors at a time: the pack at inner level t of a row of n vectors, whose first lies at
the flat position ``at`` of h. Lanes beyond the row hold numbers without meaning, and are never stored.
No kernel uses fast math, since their output is a bound.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import (
    WIDTH,
    Pack,
    first,
    if_less,
    lane,
    load,
    repeat,
    shift,
    store,
)

# What becomes of an arrival that would leave the region; see `boundary`.
BLOCK, PROJECTION, EXIT = 0, 1, 2
LAST = WIDTH - 1


class Stencil(NamedTuple):
    """A network on a region. An axis is a position in ``Region.axes``; the last is inner.

    Arrays of indices are unsigned, which spares every look-up a check for a negative index.
    """

    boundary: int
    starts: Ints  # by row: its first vector
    above: Ints  # by row and outer axis: the start and length of the row after an arrival
    below: Ints  # the same after a service phase; a missing row has length 0
    # A row whose queue is full stands above itself.
    row_costs: Floats
    row_rates: Floats  # by row and outer axis: the rate of the current service phase
    inner_costs: Floats  # by inner level
    inner_rates: Floats  # by inner level
    inner_step: int  # the levels that an inner arrival adds
    inner_full: int  # the least inner level at which an arrival is lost
    arrival_rates: Floats  # by axis
    boosts: Floats  # by axis: the part of its arrival rate that `relax_tasks` extrapolates
    floor: float  # the least divisor in `relax_tasks`, for states that nothing leaves
    node_axes: Ints  # by node: the axis served there; at a stage, the number of axes
    stay_costs: Floats  # by node: infinite in a changeover that cannot be abandoned, and else 0
    # If jobs cannot be interrupted, a demand point has a *free* node and a *busy* one. The first has
    # the edges. The second serves, and each phase leads to the first. At level 0 the two are one.
    busy: Ints  # by node: a free one's busy node; any other's is itself
    free: Ints  # the reverse
    row_begun: Floats  # by row and outer axis: infinite in the middle of a job, and else 0
    inner_begun: Floats  # the same by inner level
    instant: float  # the rate of an edge that takes no time: all other rates vanish beside it
    edge_starts: Ints
    edge_targets: Ints
    edge_shifts: Ints  # by edge: how far its target's values lie from its source's in h
    edge_rates: Floats
    edge_costs: Floats  # per unit of time
    price: float  # PROJECTION: the charge per unit of inner work beyond a row's end
    inner_charges: Floats  # PROJECTION, by inner level: price times work
    outer_prices: Floats  # PROJECTION, by outer axis; their charges are part of row_costs
    restart: Floats  # EXIT: one number, the value after the lump
    exit_starts: Ints  # EXIT, by row: where its last few vectors stand in exit_costs
    exit_costs: Floats  # EXIT, by node and such vector: the rate of lump costs


class Sweep(NamedTuple):
    """A Gauss-Seidel sweep as tasks: one node on one slab of rows with equal outermost level.

    The tasks ``lanes[step, lane]`` to ``lanes[step, lane + 1]`` run in order, and the lanes of
    one step are independent of each other.
    """

    nodes: Ints  # by task
    begins: Ints  # by task: its first position in the node's order of rows
    ends: Ints
    lanes: Ints
    orders: Ints  # by axis served, with the inner axis standing for stages too: row numbers


@inline_kernel
def _length(s: Stencil, row: int) -> int:
    return int(np.int64(s.starts[row + 1]) - s.starts[row])


@inline_kernel
def _arrivals(
    s: Stencil, h: Floats, node: int, row: int, t: int, own: Pack, ahead: Pack
) -> tuple[Pack, Pack]:
    """The cost plus the drift from arrivals, and the rate of arrivals that change the state.

    ``ahead`` holds the values after an inner arrival, in the lanes where it stays in the row.
    """
    origin, n = node * h.shape[1], _length(s, row)
    outer, step = s.above.shape[1], s.inner_step
    base = load(s.inner_costs, t, WIDTH, 0.0) + s.row_costs[row]
    rate, inside = s.arrival_rates[outer], n - step - t
    if s.boundary == EXIT:
        ahead, outflow = first(inside, ahead, s.restart[0]), repeat(rate)
        plain = n - t - (s.exit_starts[row + 1] - s.exit_starts[row])
        if plain < WIDTH:
            at = node * s.exit_costs.shape[1] + s.exit_starts[row] - plain
            base = base + first(plain, 0.0, load(s.exit_costs, at, n - t, 0.0))
    elif s.boundary == PROJECTION:
        if inside < WIDTH:
            last = h[node, s.starts[row + 1] - 1] - s.inner_charges[n - 1]
            ahead = first(inside, ahead, load(s.inner_charges, t + step, WIDTH, 0.0) + last)
        outflow = first(n - 1 - t, rate, 0.0)
    else:
        ahead, outflow = first(inside, ahead, own), first(inside, rate, 0.0)
    if s.inner_full - t < WIDTH:
        ahead, outflow = first(s.inner_full - t, ahead, own), first(s.inner_full - t, outflow, 0.0)
    base = base + (ahead - own) * rate
    for axis in range(outer):
        rate, begin, length = s.arrival_rates[axis], s.above[row, axis, 0], s.above[row, axis, 1]
        if length >= n:
            beyond, outflow = own, outflow + rate * (begin != s.starts[row])
        elif s.boundary == EXIT:
            beyond, outflow = repeat(s.restart[0]), outflow + rate
        elif s.boundary == PROJECTION and length:
            last = h[node, begin + length - 1] - s.inner_charges[length - 1]
            beyond, outflow = load(s.inner_charges, t, WIDTH, 0.0) + last, outflow + rate
        else:
            beyond, outflow = own, outflow + first(length - t, rate, 0.0)
        base = base + (load(h, origin + begin + t, length - t, beyond) - own) * rate
    return base, outflow


@inline_kernel
def _stay(s: Stencil, h: Floats, node: int, row: int, t: int, own: Pack) -> Pack:
    """The drift from remaining at the node. It is infinite where that is not allowed."""
    after, n = s.free[node], _length(s, row)
    axis, origin = s.node_axes[node], after * h.shape[1]
    at, idle = origin + s.starts[row] + t, WIDTH
    # With a price, a row's last vector also stands for all those beyond it, where service may
    # earn a refund.
    hidden, best = s.price != 0 and n - t <= WIDTH, np.inf
    if axis == s.above.shape[1]:
        behind = shift(own, load(h, at, n, 0.0), LAST) if t == 0 else load(h, at - 1, n - t, 0.0)
        stay, idle = (behind - own) * load(s.inner_rates, t, WIDTH, 0.0), 1 - t
        if hidden:
            end = s.starts[row + 1] - 1
            best = s.inner_rates[n] * (h[after, end] - h[node, end]) - s.price
    elif axis < s.above.shape[1] and s.below[row, axis, 1]:
        begin, rate = s.below[row, axis, 0], s.row_rates[row, axis]
        stay, idle = (load(h, origin + begin + t, n - t, 0.0) - own) * rate, 0
        if hidden:
            last = h[node, s.starts[row + 1] - 1] - s.inner_charges[n - 1]
            for level in range(n, s.below[row, axis, 1]):
                value = h[after, begin + level] - s.inner_charges[level]
                best = min(best, rate * (value - last))
    else:
        stay = repeat(s.stay_costs[node])
    if axis < s.above.shape[1] and s.outer_prices[axis] != 0 and not s.above[row, axis, 1]:
        refund = (load(h, at, n - t, 0.0) - own) * s.row_rates[row, axis] - s.outer_prices[axis]
        stay = if_less(refund, stay, refund, stay)
    if hidden:
        stay = first(n - 1 - t, stay, if_less(best, stay, best, stay))
    return stay if s.busy[node] == node else first(idle, stay, np.inf)


@inline_kernel
def _move(s: Stencil, h: Floats, node: int, at: int, count: int, own: Pack) -> tuple[Pack, Pack]:
    """The least drift from switching, and the rate of that edge."""
    best, best_rate = repeat(np.inf), repeat(0.0)
    for edge in range(s.edge_starts[node], s.edge_starts[node + 1]):
        rate, there = s.edge_rates[edge], at + s.edge_shifts[edge]
        drift = (load(h, there, count, 0.0) - own) * rate + s.edge_costs[edge]
        best, best_rate = if_less(drift, best, drift, best), if_less(drift, best, rate, best_rate)
    return best, best_rate


@lean_kernel
def bellman_rows(
    s: Stencil,
    h: Floats,
    step: float,
    out: Floats,
    actions: Ints,
    begin: int,
    end: int,
    extremes: Floats,
) -> None:
    """Write the least and greatest residual and the greatest ``|h|`` to ``extremes``.

    Unless they are empty, ``out`` receives ``h - h[0, 0] + step * residual``, and ``actions``
    the best action: 0 to stay, or else the edge's position at the node, counted from 1.
    """
    low = repeat(np.inf)
    high = repeat(-np.inf)
    size = repeat(0.0)
    total = repeat(0.0)
    for place in range(h.shape[0]):
        for position in range(begin, end):
            node: Any = np.uint32(place)  # as in a sweep, so that the steps are compiled only once
            row: Any = np.uint32(position)
            n = _length(s, row)
            for t in range(0, n, WIDTH):
                at, count = node * h.shape[1] + s.starts[row] + t, n - t
                own = load(h, at, count, 0.0)
                ahead = load(h, at + s.inner_step, count - s.inner_step, 0.0)
                base, _ = _arrivals(s, h, node, row, t, own, ahead)
                best, choice = _stay(s, h, node, row, t, own), repeat(0.0)
                for edge in range(s.edge_starts[node], s.edge_starts[node + 1]):
                    there = at + s.edge_shifts[edge]
                    drift = (load(h, there, count, 0.0) - own) * s.edge_rates[edge] + s.edge_costs[
                        edge
                    ]
                    choice = if_less(drift, best, np.int64(edge) - s.edge_starts[node] + 1, choice)
                    best = if_less(drift, best, drift, best)
                residual = base + best
                low = first(count, if_less(residual, low, residual, low), low)
                high = first(count, if_less(high, residual, residual, high), high)
                magnitude = if_less(own, 0.0, 0.0 - own, own)
                size, total = if_less(size, magnitude, magnitude, size), total + own
                if out.size:
                    store(out, at, count, own - h[0, 0] + residual * step)
                if actions.size:
                    for index in range(min(count, WIDTH)):
                        actions[node, s.starts[row] + t + index] = lane(choice, index)
    extremes[0], extremes[1], extremes[2] = np.inf, -np.inf, 0.0
    for index in range(WIDTH):
        extremes[0] = min(extremes[0], lane(low, index))
        extremes[1] = max(extremes[1], lane(high, index))
        # Comparisons skip a NaN, and a sum does not.
        finite = np.isfinite(lane(total, index))
        extremes[2] = max(extremes[2], lane(size, index) if finite else np.inf)


@kernel(parallel=True)
def bellman_threaded(
    s: Stencil, h: Floats, step: float, out: Floats, actions: Ints, cuts: Ints, extremes: Floats
) -> None:
    """`bellman_rows` on each run of rows between ``cuts``, a thread each."""
    for part in prange(len(cuts) - 1):
        bellman_rows(s, h, step, out, actions, cuts[part], cuts[part + 1], extremes[part])


@inline_kernel
def _relax_down(s: Stencil, h: Floats, gain: float, node: int, row: int) -> None:
    """Update a row from its end, at a node that does not serve the inner queue."""
    n, axis, step = _length(s, row), s.node_axes[node], s.inner_step
    service = 0.0
    boost = 0.0
    boosted = 0
    rate = s.arrival_rates[s.above.shape[1]]
    if axis < s.above.shape[1] and s.below[row, axis, 1]:
        service, boost, boosted = s.row_rates[row, axis], s.boosts[axis], s.above[row, axis, 1]
        boost *= s.above[row, axis, 0] != s.starts[row]
    following, carry, t = repeat(0.0), 0.0, (n - 1) // WIDTH * WIDTH
    while t >= 0:
        at, count = node * h.shape[1] + s.starts[row] + t, n - t
        own = load(h, at, count, 0.0)
        ahead = shift(own, following, 1) if step == 1 else load(h, at + step, count - step, 0.0)
        base, outflow = _arrivals(s, h, node, row, t, own, ahead)
        stay = base - gain + _stay(s, h, node, row, t, own)
        move, move_rate = _move(s, h, node, at, count, own)
        move, move_out = base - gain + move, outflow + move_rate
        stay_out = outflow + service - first(boosted - t, boost, 0.0)
        stay_out = if_less(stay_out, s.floor, s.floor, stay_out)
        if service and s.busy[node] != node:  # to stay is to begin a job
            begun = load(h, s.busy[node] * h.shape[1] + s.starts[row] + t, count, 0.0)
            stay, stay_out = (begun - own) * s.instant, repeat(s.instant)
            move = move + s.row_begun[row, axis]
        left, right = stay * move_out, move * stay_out
        scale = 1.0 / if_less(right, left, move_out, stay_out)
        # A lane changes by `change + factor * (the change one arrival further on)`. Three
        # doubling steps solve that recurrence within the pack.
        change = first(count, if_less(right, left, move, stay) * scale, 0.0)
        factor = first(count - step, scale * rate, 0.0)
        if step == 1:
            change, factor = change + factor * shift(change, 0.0, 1), factor * shift(factor, 1.0, 1)
        if step <= 2:
            change, factor = change + factor * shift(change, 0.0, 2), factor * shift(factor, 1.0, 2)
        if step in (1, 2, 4):
            change, factor = change + factor * shift(change, 0.0, 4), factor * shift(factor, 1.0, 4)
        if step == 1:
            change = change + factor * carry
        store(h, at, count, own + change)
        following, carry, t = own, lane(change, 0), t - WIDTH


@inline_kernel
def _relax_up(s: Stencil, h: Floats, gain: float, node: int, row: int) -> None:
    """Update a row from its start, at the node that serves the inner queue."""
    n, step, boost = _length(s, row), s.inner_step, s.boosts[s.above.shape[1]]
    for t in range(0, n, WIDTH):
        at, count = node * h.shape[1] + s.starts[row] + t, n - t
        own = load(h, at, count, 0.0)
        base, outflow = _arrivals(s, h, node, row, t, own, load(h, at + step, count - step, 0.0))
        move, move_rate = _move(s, h, node, at, count, own)
        move = (base - gain + move) / (outflow + move_rate)
        service = load(s.inner_rates, t, WIDTH, 0.0)
        stay_out = outflow + service - first(1 - t, 0.0, first(count - step, boost, 0.0))
        scale = 1.0 / if_less(stay_out, s.floor, s.floor, stay_out)
        stay, factor = (base - gain + _stay(s, h, node, row, t, own)) * scale, service * scale
        change, changes = 0.0, own
        for index in range(WIDTH):
            change = lane(stay, index) + lane(factor, index) * change
            change = change if change < lane(move, index) else lane(move, index)
            changes = shift(changes, change, 1)
        store(h, at, count, own + changes)


@inline_kernel
def _relax_up_both(s: Stencil, h: Floats, gain: float, node: int, row: int) -> None:
    """`_relax_up` for a free node and its busy one, each of which waits for the other's last level."""
    n, step, boost, busy = _length(s, row), s.inner_step, s.boosts[s.above.shape[1]], s.busy[node]
    for t in range(0, n, WIDTH):
        at, count, empty = node * h.shape[1] + s.starts[row] + t, n - t, 1 - t
        there = busy * h.shape[1] + s.starts[row] + t
        own, begun = load(h, at, count, 0.0), load(h, there, count, 0.0)
        base, outflow = _arrivals(s, h, node, row, t, own, load(h, at + step, count - step, 0.0))
        move, move_rate = _move(s, h, node, at, count, own)
        move = (base - gain + move) / (outflow + move_rate) + load(s.inner_begun, t, WIDTH, 0.0)
        ahead = load(h, there + step, count - step, 0.0)
        base = first(empty, base, _arrivals(s, h, busy, row, t, begun, ahead)[0])
        service = load(s.inner_rates, t, WIDTH, 0.0)
        stay_out = outflow + service - first(empty, 0.0, first(count - step, boost, 0.0))
        scale = 1.0 / if_less(stay_out, s.floor, s.floor, stay_out)
        stay = (base - gain + _stay(s, h, busy, row, t, begun)) * scale + first(
            empty, 0.0, begun - own
        )
        change, changes, stays, factor = 0.0, own, own, service * scale
        for index in range(WIDTH):
            change = lane(stay, index) + lane(factor, index) * change
            stays = shift(stays, change, 1)
            change = change if change < lane(move, index) else lane(move, index)
            changes = shift(changes, change, 1)
        store(h, at, count, own + changes)
        store(h, there, count, own + first(empty, changes, stays))


@lean_kernel
def _relax_both(s: Stencil, h: Floats, gain: float, node: int, row: int) -> None:
    """Update a row at a free node and at its busy one."""
    axis, busy = s.node_axes[node], s.busy[node]
    if axis == s.above.shape[1]:
        _relax_up_both(s, h, gain, node, row)
        return
    for each in (busy, node):
        _relax_down(s, h, gain, each, row)
    if not s.below[row, axis, 1]:
        for at in range(s.starts[row], s.starts[row + 1]):
            h[busy, at] = h[node, at]


@lean_kernel
def relax_tasks(s: Stencil, sweep: Sweep, h: Floats, gain: float, begin: int, end: int) -> None:
    """Run some of a sweep's tasks: set each state's residual to ``gain``, one after another.

    States come in the order that values flow, except that an arrival at the queue in service
    leads to a state that is updated later. That state is assumed to change as much as this one,
    so the arrival drops out of the divisor, and a whole busy period takes one pass.
    """
    for task in range(begin, end):
        node = sweep.nodes[task]
        order = sweep.orders[min(s.node_axes[node], s.above.shape[1])]
        if s.busy[node] != node:
            for position in range(sweep.begins[task], sweep.ends[task]):
                _relax_both(s, h, gain, node, order[position])
        elif s.node_axes[node] == s.above.shape[1]:
            for position in range(sweep.begins[task], sweep.ends[task]):
                _relax_up(s, h, gain, node, order[position])
        else:
            for position in range(sweep.begins[task], sweep.ends[task]):
                _relax_down(s, h, gain, node, order[position])


@kernel(parallel=True)
def relax_threaded(s: Stencil, sweep: Sweep, h: Floats, gain: float) -> None:
    """Run a whole sweep, with the same result as `relax_tasks`."""
    for step in range(len(sweep.lanes)):
        cuts = sweep.lanes[step]
        for part in prange(len(cuts) - 1):
            relax_tasks(s, sweep, h, gain, cuts[part], cuts[part + 1])
