"""A network's Gauss-Seidel sweep, in single precision. No bound rests on it.

It works on a correction ``d[node, lane]`` to the values. Costs, lumps and prices are all in the
residuals that the exact pass left, so only rates appear here. Rows are padded to whole packs, and
tables say where each pack's neighbours are. So no read is masked, and nothing branches on the boundary.

States come in the order that values flow, except that an arrival at the queue in service leads to a
state that is updated later. That state is assumed to change as much as this one, so the arrival drops
out of the divisor, and a whole busy period takes one pass.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import WIDE, Pack, first, if_less, lane, load, load_rough, prefetch, repeat, shift, store

#: A pack's *record* begins with its own link; the lanes in which an inner arrival changes the state;
#: its first inner level; and the rate of outer arrivals that change the state.
OPEN, LEVEL, OUTFLOW, HEAD = range(3, 7)
#: Then comes a *service* for each outer axis, and one for nodes that serve none of them: the first lane
#: after a phase, or the pack's own; its rate; and the lanes whose arrival there leads to a later state.
BELOW, SERVICE_RATE, BOOSTED, SERVICE = range(4)
#: Last comes a *link* for an arrival on each outer axis: the first lane of the pack that it leads to;
#: the lanes that its row has from there on; the lane that stands for all beyond the row; and the rate.
AT, COUNT, BEYOND, RATE, LINK = range(5)
#: The residual of an action that there is not. Infinity would make a NaN when multiplied by 0.
LEAD = 8
NEVER = np.float32(1e30)


class Packs(NamedTuple):
    """A network on a region, pack by pack. An axis is a position in ``Region.axes``.

    Lists of links and of edges end with a rate of 0. With a count, the compiler would unroll their
    loops, which costs more than it saves on so few items.
    """

    records: Ints  # flat
    rates: Floats  # the same memory, for the fields that are rates
    size: int
    first_link: int  # its place in a record
    inner_services: Floats  # rates, by inner level
    step: int  # the levels that an inner arrival adds
    inner_rate: float
    outer_rate: float  # of all outer arrivals
    boosts: Floats  # by axis: the part of its arrival rate that drops out of the divisor
    floor: float  # the least divisor, for states that nothing leaves
    node_axes: Ints  # by node: the axis served there; at a stage, the number of axes
    first_edges: Ints  # by node
    edge_rates: Floats
    edge_targets: Ints  # where the target's lanes begin in the correction
    residuals: Ints  # rough, by action and lane: for each node, its staying and then its edges


@inline_kernel
def _pack(array: Floats, start: Any) -> Pack:
    return load(array, start, WIDE, 0.0)


@inline_kernel
def _beyond(p: Packs, own: Floats, link: Any) -> Any:
    return own[np.uintp(np.uint32(p.records[np.uintp(link + BEYOND)]))]


@inline_kernel
def _field(table: Any, record: Any, place: Any) -> Any:
    return table[np.uintp(record + place)]  # Numba would test a signed index for being negative


@inline_kernel
def _arrivals(p: Packs, line: Floats, record: int, soon: int, own: Pack, ahead: Pack, gain: float) -> Any:
    """The drift from arrivals less the gain, their rate where they change the state, and its inner part."""
    inside = _field(p.records, record, COUNT) - p.step
    inner = first(_field(p.records, record, OPEN), p.inner_rate, 0.0)
    drift = (first(inside, ahead, _beyond(p, line, record)) - own) * inner
    drift = drift - (own * p.outer_rate + gain)
    link = record + p.first_link
    while _field(p.rates, link, RATE) > 0:
        rate, there = _field(p.rates, link, RATE), _pack(line, _field(p.records, link, AT))
        drift = drift + first(_field(p.records, link, COUNT), there, _beyond(p, line, link)) * rate
        prefetch(line, _field(p.records, link, AT) + soon)
        link += LINK
    return drift, inner + _field(p.rates, record, OUTFLOW), inner


@inline_kernel
def _move(p: Packs, d: Floats, edge: int, at: int, kept: int, soon: int, own: Pack) -> tuple[Pack, Pack]:
    """The least residual among a node's edges, but for the arrivals' drift; and that edge's rate."""
    best = repeat(NEVER)
    best_rate = repeat(np.float32(1))
    while _field(p.edge_rates, edge, 0) > 0:
        kept += p.residuals.shape[1]
        prefetch(p.residuals, kept + soon)
        prefetch(d, _field(p.edge_targets, edge, 0) + at + soon)
        rate, there = _field(p.edge_rates, edge, 0), _pack(d, _field(p.edge_targets, edge, 0) + at)
        residual = (there - own) * rate + load_rough(p.residuals, kept)
        best_rate = if_less(residual, best, rate, best_rate)
        best = if_less(residual, best, residual, best)
        edge += 1
    return best, best_rate


@inline_kernel
def _relax_down(p: Packs, d: Floats, gain: float, node: Any, records: Ints) -> None:
    """Update each row from its end, at a node that does not serve the inner queue."""
    axis, step, line = min(p.node_axes[node], len(p.boosts) - 1), p.step, d[node]
    served, boost, edge = HEAD + SERVICE * axis, p.boosts[axis], p.first_edges[node]
    stays = edge * p.residuals.shape[1]
    following = repeat(np.float32(0))
    carry = np.float32(0)
    for position in range(len(records) - LEAD):
        pack, later = np.int64(records[position]), np.int64(_field(records, position, LEAD))
        record, at, soon = pack * p.size, pack * WIDE, (later - pack) * WIDE
        count = _field(p.records, record, COUNT)
        prefetch(line, at + soon)
        prefetch(p.residuals, stays + at + soon)
        prefetch(p.records, later * p.size)
        prefetch(p.records, later * p.size + 16)
        prefetch(p.records, later * p.size + 32)
        own = _pack(line, at)
        ahead = shift(own, following, 1) if step == 1 else _pack(line, at + step)
        move, move_rate = _move(p, d, edge, at, stays + at, soon, own)
        drift, outflow, inner = _arrivals(p, line, record, soon, own, ahead, gain)
        service = _field(p.rates, record, served + SERVICE_RATE)
        below = _pack(line, _field(p.records, record, served + BELOW))
        stay = (below - own) * service + load_rough(p.residuals, stays + at)
        leaving = outflow + service - first(_field(p.records, record, served + BOOSTED), boost, 0.0)
        stay_time = 1.0 / if_less(leaving, p.floor, p.floor, leaving)
        move_time = 1.0 / (outflow + move_rate)
        stay, move = (stay + drift) * stay_time, (move + drift) * move_time
        # A lane changes by `change + factor * (the change one arrival further on)`. Doubling
        # steps solve that recurrence within the pack.
        change = first(count, if_less(move, stay, move, stay), 0.0)
        factor = first(count - step, if_less(move, stay, move_time, stay_time) * inner, 0.0)
        if step == 1:
            change, factor = change + factor * shift(change, 0.0, 1), factor * shift(factor, 1.0, 1)
        if step <= 2:
            change, factor = change + factor * shift(change, 0.0, 2), factor * shift(factor, 1.0, 2)
        if step <= 2 or step == 4:
            change, factor = change + factor * shift(change, 0.0, 4), factor * shift(factor, 1.0, 4)
            change, factor = change + factor * shift(change, 0.0, 8), factor * shift(factor, 1.0, 8)
        if step == 1:
            change = change + factor * carry
        store(line, at, WIDE, own + change)
        following, carry = own, lane(change, 0)


@inline_kernel
def _after(own: Any, before: Any) -> Any:
    """Compose two maps ``y -> min(constant + factor * y, cap)``, whose factors are not negative."""
    constant, factor, cap = own
    capped = constant + factor * before[2]
    return constant + factor * before[0], factor * before[1], if_less(capped, cap, capped, cap)


@inline_kernel
def _relax_up(p: Packs, d: Floats, gain: float, node: Any, records: Ints) -> None:
    """Update each row from its start, at the node that serves the inner queue."""
    line, boost, edge = d[node], p.boosts[p.node_axes[node]], p.first_edges[node]
    stays = edge * p.residuals.shape[1]
    previous = repeat(np.float32(0))
    carry = np.float32(0)
    for position in range(len(records) - LEAD):
        pack, later = np.int64(records[position]), np.int64(_field(records, position, LEAD))
        record, at, soon = pack * p.size, pack * WIDE, (later - pack) * WIDE
        count = _field(p.records, record, COUNT)
        prefetch(line, at + soon)
        prefetch(p.residuals, stays + at + soon)
        prefetch(p.records, later * p.size)
        prefetch(p.records, later * p.size + 16)
        prefetch(p.records, later * p.size + 32)
        own, level = _pack(line, at), _field(p.records, record, LEVEL)
        move, move_rate = _move(p, d, edge, at, stays + at, soon, own)
        drift, outflow, _ = _arrivals(p, line, record, soon, own, _pack(line, at + p.step), gain)
        service = _pack(p.inner_services, level)
        stay = (shift(previous, own, 15) - own) * service + load_rough(p.residuals, stays + at)
        leaving = outflow + service - first(1 - level, 0.0, first(count - p.step, boost, 0.0))
        time = 1.0 / if_less(leaving, p.floor, p.floor, leaving)
        # A lane's change is such a map of the change in the lane before.
        c, f, m = (stay + drift) * time, service * time, (move + drift) / (outflow + move_rate)
        c, f, m = _after((c, f, m), (shift(0.0, c, 15), shift(1.0, f, 15), shift(NEVER, m, 15)))
        c, f, m = _after((c, f, m), (shift(0.0, c, 14), shift(1.0, f, 14), shift(NEVER, m, 14)))
        c, f, m = _after((c, f, m), (shift(0.0, c, 12), shift(1.0, f, 12), shift(NEVER, m, 12)))
        c, f, m = _after((c, f, m), (shift(0.0, c, 8), shift(1.0, f, 8), shift(NEVER, m, 8)))
        change = c + f * carry
        change = first(count, if_less(change, m, change, m), 0.0)
        store(line, at, WIDE, own + change)
        previous, carry = own, lane(change, WIDE - 1)


@lean_kernel
def relax_tasks(p: Packs, orders: Ints, d: Floats, gain: float, tasks: Ints) -> None:
    """Set each state's residual to ``gain``, one after another.

    A task is a node, and a range of positions in the order of the records for the axis that it serves.
    """
    for task in range(len(tasks)):
        node = tasks[task, 0]
        records = orders[p.node_axes[node]][tasks[task, 1] : tasks[task, 2] + LEAD]
        if p.node_axes[node] == len(p.boosts) - 1:
            _relax_up(p, d, gain, node, records)
        else:
            _relax_down(p, d, gain, node, records)


@kernel(parallel=True)
def relax_threaded(p: Packs, orders: Ints, d: Floats, gain: float, tasks: Ints, cuts: Ints) -> None:
    """`relax_tasks` step by step. The ``cuts`` of a step divide its tasks among the threads."""
    for step in range(len(cuts)):
        for part in prange(cuts.shape[1] - 1):
            relax_tasks(p, orders, d, gain, tasks[cuts[step, part] : cuts[step, part + 1]])


@lean_kernel
def unpad(d: Floats, starts: Ints, out: Floats) -> None:
    """Write ``d - d[0, 0]`` by state. The packs have their ``starts`` among a node's states."""
    size, origin = len(out) // len(d), d[0, 0]
    for node in range(len(d)):
        for pack in range(len(starts)):
            at = node * size + starts[pack]
            # Too many lanes do no harm before the end, since later packs overwrite them.
            store(out, at, len(out) - at, _pack(d, node * d.shape[1] + pack * WIDE) - origin)
