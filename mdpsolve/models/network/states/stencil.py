"""Compiled kernels of the matrix-free network operator.

Values are ``h[node, vector]``, where a node is any of `Places`. The kernels work along a row, on a
pack of eight vectors at a time: the pack at inner level t of a row of n vectors, whose first lies at
the flat position ``at`` of h. Lanes beyond the row hold numbers without meaning, and are never stored.
No kernel uses fast math, since their output is a bound.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import (
    WIDE,
    WIDTH,
    Pack,
    first,
    if_less,
    lane,
    load,
    repeat,
    shift,
    store,
    store_rough,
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
    rows_above: Ints  # the numbers of those rows, or -1
    rows_below: Ints
    row_costs: Floats
    row_rates: Floats  # by row and outer axis: the rate of the current service phase
    inner_costs: Floats  # by inner level
    inner_rates: Floats  # by inner level
    inner_step: int  # the levels that an inner arrival adds
    inner_full: int  # the least inner level at which an arrival is lost
    arrival_rates: Floats  # by axis
    boosts: Floats  # by axis: the part of its arrival rate that a sweep extrapolates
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


class Residuals(NamedTuple):
    """Where an exact pass leaves ``(residual - gain) * scale`` of every action, for the sweeps."""

    values: Ints  # rough, by line and lane
    lines: Ints  # by node: the line of staying, which those of its edges follow
    refunds: Bools  # by node: whether one more line follows, for serving hidden work
    starts: Ints  # by row: its first lane
    shown: Ints  # with a price, by node and pack: the lane of the row below that its last vector leads to
    gain: float
    scale: float


@inline_kernel
def _length(s: Stencil, row: int) -> int:
    return int(np.int64(s.starts[row + 1]) - s.starts[row])


@inline_kernel
def _arrivals(s: Stencil, h: Floats, node: int, row: int, t: int, own: Pack) -> Pack:
    """The cost plus the drift from arrivals."""
    origin, n = node * h.shape[1], _length(s, row)
    outer, step = s.above.shape[1], s.inner_step
    base, inside = load(s.inner_costs, t, WIDTH, 0.0) + s.row_costs[row], n - step - t
    beyond = own
    if s.boundary == EXIT:
        beyond = repeat(s.restart[0])
        plain = n - t - (s.exit_starts[row + 1] - s.exit_starts[row])
        if plain < WIDTH:
            at = node * s.exit_costs.shape[1] + s.exit_starts[row] - plain
            base = base + first(plain, 0.0, load(s.exit_costs, at, n - t, 0.0))
    elif s.boundary == PROJECTION and inside < WIDTH:
        last = h[node, s.starts[row + 1] - 1] - s.inner_charges[n - 1]
        beyond = load(s.inner_charges, t + step, WIDTH, 0.0) + last
    ahead = load(h, origin + s.starts[row] + t + step, inside, beyond)
    if s.inner_full - t < WIDTH:
        ahead = first(s.inner_full - t, ahead, own)
    base = base + (ahead - own) * s.arrival_rates[outer]
    for axis in range(outer):
        begin, length, beyond = s.above[row, axis, 0], s.above[row, axis, 1], own
        if s.boundary == EXIT:
            beyond = repeat(s.restart[0])
        elif s.boundary == PROJECTION and 0 < length < n:
            last = h[node, begin + length - 1] - s.inner_charges[length - 1]
            beyond = load(s.inner_charges, t, WIDTH, 0.0) + last
        base = (
            base + (load(h, origin + begin + t, length - t, beyond) - own) * s.arrival_rates[axis]
        )
    return base


@inline_kernel
def _stay(s: Stencil, h: Floats, node: int, row: int, t: int, own: Pack) -> Any:
    """The drift from remaining at the node; and from serving the hidden work of its queue, for a refund.

    Each is infinite where that cannot be done. Last comes the inner level that shows if the row's last
    vector is served at an outer queue.
    """
    after, n = s.free[node], _length(s, row)
    axis, origin = s.node_axes[node], after * h.shape[1]
    at, idle, refund = origin + s.starts[row] + t, WIDTH, repeat(np.inf)
    # With a price, a row's last vector also stands for all those beyond it.
    hidden, end = s.price != 0 and n - t <= WIDTH, s.starts[row + 1] - 1
    shown = n - 1
    if axis == s.above.shape[1]:
        behind = shift(own, load(h, at, n, 0.0), LAST) if t == 0 else load(h, at - 1, n - t, 0.0)
        stay, idle = (behind - own) * load(s.inner_rates, t, WIDTH, 0.0), 1 - t
        if hidden:
            best = s.inner_rates[n] * (h[after, end] - h[node, end]) - s.price
            refund = first(n - 1 - t, refund, best)
    elif axis < s.above.shape[1] and s.below[row, axis, 1]:
        begin, rate = s.below[row, axis, 0], s.row_rates[row, axis]
        stay, idle = (load(h, origin + begin + t, n - t, 0.0) - own) * rate, 0
        if hidden:
            best, last = np.inf, h[node, end] - s.inner_charges[n - 1]
            for level in range(n - 1, s.below[row, axis, 1]):
                drift = rate * (h[after, begin + level] - s.inner_charges[level] - last)
                if drift < best:
                    best, shown = drift, level
            stay = first(n - 1 - t, stay, if_less(best, stay, best, stay))
    else:
        stay = repeat(s.stay_costs[node])
    if axis < s.above.shape[1] and s.outer_prices[axis] != 0 and not s.above[row, axis, 1]:
        refund = (load(h, at, n - t, 0.0) - own) * s.row_rates[row, axis] - s.outer_prices[axis]
    if s.busy[node] != node:
        return first(idle, stay, np.inf), first(idle, refund, np.inf), shown
    return stay, refund, shown


@inline_kernel
def _with_job(s: Stencil, h: Floats, node: int, row: int, t: int, own: Pack, stay: Pack) -> Any:
    """For the sweeps: the residual of staying, and infinity where the server may not move.

    To stay at a free node with jobs is to jump to its busy one.
    """
    busy, axis = s.busy[node], s.node_axes[node]
    if busy == node:
        return stay, repeat(0.0)
    begun = load(h, busy * h.shape[1] + s.starts[row] + t, _length(s, row) - t, 0.0)
    stay = if_less(stay, np.inf, stay, (begun - own) * s.instant)
    if axis == s.above.shape[1]:
        return stay, load(s.inner_begun, t, WIDTH, 0.0)
    return stay, repeat(s.row_begun[row, axis])


@inline_kernel
def _keep(kept: Residuals, line: int, at: int, residual: Pack) -> None:
    store_rough(kept.values, line * kept.values.shape[1] + at, (residual - kept.gain) * kept.scale)


@lean_kernel
def bellman_rows(
    s: Stencil,
    h: Floats,
    step: float,
    out: Floats,
    actions: Ints,
    kept: Residuals,
    begin: int,
    end: int,
    extremes: Floats,
) -> None:
    """Write the least and greatest residual and the greatest ``|h|`` to ``extremes``.

    Unless they are empty, ``out`` receives ``h - h[0, 0] + step * residual``, and ``actions``
    the best action: 0 to stay, or else the edge's position at the node, counted from 1.
    Actions that take no time are only ``kept``, and play no part in the rest.
    """
    low = repeat(np.inf)
    high = repeat(-np.inf)
    size = repeat(0.0)
    total = repeat(0.0)
    for place in range(h.shape[0]):
        for position in range(begin, end):
            node: Any = np.uint32(place)
            row: Any = np.uint32(position)
            n = _length(s, row)
            for t in range(0, n, WIDTH):
                at, count = node * h.shape[1] + s.starts[row] + t, n - t
                own = load(h, at, count, 0.0)
                base = _arrivals(s, h, node, row, t, own)
                stay, refund, shown = _stay(s, h, node, row, t, own)
                best, choice = if_less(refund, stay, refund, stay), repeat(0.0)
                line, padded, others = 0, 0, base
                if kept.values.size:
                    line, padded = kept.lines[node], kept.starts[row] + t
                    if kept.shown.size:
                        kept.shown[node, padded // WIDE] = shown - t // WIDE * WIDE
                    if kept.refunds[node]:
                        _keep(kept, kept.lines[node + 1] - 1, padded, base + refund)
                    else:
                        stay = best
                    stay, barred = _with_job(s, h, node, row, t, own, base + stay)
                    _keep(kept, line, padded, stay)
                    others = base + barred
                for edge in range(s.edge_starts[node], s.edge_starts[node + 1]):
                    there = load(h, at + s.edge_shifts[edge], count, 0.0)
                    drift = (there - own) * s.edge_rates[edge] + s.edge_costs[edge]
                    action = np.int64(edge) - s.edge_starts[node] + 1
                    if kept.values.size:
                        _keep(kept, line + action, padded, others + drift)
                    if s.edge_rates[edge] != s.instant:
                        choice = if_less(drift, best, action, choice)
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
    s: Stencil,
    h: Floats,
    step: float,
    out: Floats,
    actions: Ints,
    kept: Residuals,
    cuts: Ints,
    extremes: Floats,
) -> None:
    """`bellman_rows` on each run of rows between ``cuts``, a thread each."""
    for part in prange(len(cuts) - 1):
        bellman_rows(s, h, step, out, actions, kept, cuts[part], cuts[part + 1], extremes[part])
