"""A network's Gauss-Seidel sweep, in single precision. No bound rests on it.

It works on a correction ``d[node, lane]`` to the values. Costs, lumps and prices are all in the
residuals that the exact pass left, so only rates appear here. Rows are padded to whole packs, and
each pack has a *record* of where its neighbours are, so nothing branches on the boundary.

States come in the order that values flow, except that an arrival at the queue in service leads to a
state that is updated later. That state is assumed to change as much as this one, so the arrival drops
out of the divisor, and a whole busy period takes one pass.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import (
    WIDE,
    Pack,
    first,
    if_less,
    lane,
    load,
    load_rough,
    prefetch,
    repeat,
    shift,
    store,
)

Single = np.float32
#: A *link* to a pack: its first lane; the lanes that its row has from there on; the lane that stands for
#: all beyond that row; and the rate of going there.
AT, COUNT, BEYOND, RATE, LINK = range(5)
#: A record begins as a link to its own pack, with the rate of the outer arrivals that change the state.
#: Then come the lanes in which an inner arrival does, and the first inner level.
OPEN, LEVEL, HEAD = range(LINK, LINK + 3)
#: Then comes a *service* for each way to stay: the first lane that it leads to; its rate; and the lanes
#: in which an arrival at that queue leads to a later state. Last is a link for each outer arrival.
BELOW, SERVICE_RATE, BOOSTED, SERVICE = range(4)
#: Memory is asked for so many packs ahead. The processor does not foresee so many streams by itself.
LEAD = 8
#: The residual of an action that there is not. Infinity would make a NaN when multiplied by 0.
NEVER = np.float32(1e30)


class Packs(NamedTuple):
    """A network on a region, pack by pack. A node is any of `Places`, and the last axis is inner.

    Lists of links and of edges end with a rate of 0. With a count, the compiler would unroll their
    loops, which costs more than it saves on so few items.
    """

    records: Ints  # flat
    rates: Floats  # the same memory, for the fields that are rates
    size: int  # of a record
    first_link: int  # its place in a record
    orders: Ints  # by axis served, and then for stages: the packs in order, and `LEAD` more
    inner_services: Floats  # rates, by inner level
    step: int  # the levels that an inner arrival adds
    inner_rate: Single
    outer_rate: Single  # of all outer arrivals
    floor: Single  # the least divisor, for states that nothing leaves
    instant: Single  # the rate of what takes no time
    node_axes: Ints  # by node: the axis served there; at a stage, the number of axes
    boosts: Floats  # by node: the part of that axis's arrival rate that drops out of the divisor
    services: Ints  # by node: the place of its service in a record
    partners: Ints  # by node: a free node's busy one, and the reverse; any other's is itself
    first_edges: Ints  # by node
    edge_rates: Floats
    edge_targets: Ints  # where the target's lanes begin in the correction
    shown: Ints  # as in `Residuals`
    residuals: Ints  # rough, by action and lane: for each node, its staying and then its edges


@inline_kernel
def _pack(array: Floats, start: Any) -> Pack:
    return load(array, start, WIDE, 0.0)


@inline_kernel
def _item(table: Any, index: Any) -> Any:
    return table[np.uintp(index)]  # Numba would test a signed index for being negative


@inline_kernel
def _locate(p: Packs, line: Floats, stays: int, packs: Ints, position: int) -> Any:
    """A pack's record and first lane, and how much further on the lanes are that will soon be needed."""
    pack, later = np.int64(_item(packs, position)), np.int64(_item(packs, position + LEAD))
    prefetch(line, later * WIDE)
    prefetch(p.residuals, stays + later * WIDE)
    for cache_line in range(3):
        prefetch(p.records, later * p.size + cache_line * WIDE)
    return pack * p.size, pack * WIDE, (later - pack) * WIDE


@inline_kernel
def _arrivals(p: Packs, line: Floats, record: int, soon: int, own: Pack, ahead: Pack) -> Any:
    """The drift from arrivals, their rate where they change the state, and its inner part."""
    inside = _item(p.records, record + COUNT) - p.step
    beyond = _item(line, np.int64(_item(p.records, record + BEYOND)))
    inner = first(_item(p.records, record + OPEN), p.inner_rate, 0.0)
    drift = (first(inside, ahead, beyond) - own) * inner - own * p.outer_rate
    link = record + p.first_link
    while _item(p.rates, link + RATE) > 0:
        at, count = _item(p.records, link + AT), _item(p.records, link + COUNT)
        beyond = _item(line, np.int64(_item(p.records, link + BEYOND)))
        drift = drift + first(count, _pack(line, at), beyond) * _item(p.rates, link + RATE)
        prefetch(line, at + soon)
        link += LINK
    return drift, inner + _item(p.rates, record + RATE), inner


@inline_kernel
def _move(p: Packs, d: Floats, edge: int, at: int, soon: int, own: Pack) -> tuple[Pack, Pack]:
    """The least residual among a node's edges, but for the arrivals' drift; and that edge's rate."""
    best = repeat(NEVER)
    best_rate = repeat(np.float32(1))
    kept = edge * p.residuals.shape[1] + at
    while _item(p.edge_rates, edge) > 0:
        kept += p.residuals.shape[1]
        rate, there = _item(p.edge_rates, edge), _item(p.edge_targets, edge) + at
        prefetch(p.residuals, kept + soon)
        prefetch(d, there + soon)
        residual = (_pack(d, there) - own) * rate + load_rough(p.residuals, kept)
        best_rate = if_less(residual, best, rate, best_rate)
        best = if_less(residual, best, residual, best)
        edge += 1
    return best, best_rate


@inline_kernel
def _chained(change: Pack, factor: Pack, step: int, carry: Single) -> Pack:
    """Solve ``x[k] = change[k] + factor[k] * x[k + step]`` by doubling, for a step of 1, 2 or 4."""
    if step == 1:
        change, factor = change + factor * shift(change, 0.0, 1), factor * shift(factor, 1.0, 1)
    if step <= 2:
        change, factor = change + factor * shift(change, 0.0, 2), factor * shift(factor, 1.0, 2)
    if step <= 2 or step == 4:
        change, factor = change + factor * shift(change, 0.0, 4), factor * shift(factor, 1.0, 4)
        change, factor = change + factor * shift(change, 0.0, 8), factor * shift(factor, 1.0, 8)
    return change + factor * carry if step == 1 else change


@inline_kernel
def _relax_down(p: Packs, d: Floats, gain: Single, node: int, packs: Ints) -> None:
    """Update each row from its end, at a node that does not serve the inner queue."""
    line, served, boost = d[node], d[p.partners[node]], p.boosts[node]
    edge, service, step = p.first_edges[node], p.services[node], p.step
    stays = edge * p.residuals.shape[1]
    following = repeat(np.float32(0))
    carry = np.float32(0)
    for position in range(len(packs) - LEAD):
        record, at, soon = _locate(p, line, stays, packs, position)
        own, count = _pack(line, at), _item(p.records, record + COUNT)
        ahead = shift(own, following, 1) if step == 1 else _pack(line, at + step)
        move, move_rate = _move(p, d, edge, at, soon, own)
        drift, outflow, inner = _arrivals(p, line, record, soon, own, ahead)
        rate = _item(p.rates, record + service + SERVICE_RATE)
        under = _item(p.records, record + service + BELOW)
        below = _pack(served, under)
        if p.shown.size and count <= WIDE and under != at:
            below = first(count - 1, below, served[under + p.shown[node, at // WIDE]])
        stay = (below - own) * rate + load_rough(p.residuals, stays + at)
        leaving = outflow + rate - first(_item(p.records, record + service + BOOSTED), boost, 0.0)
        stay_time = 1.0 / if_less(leaving, p.floor, p.floor, leaving)
        move_time = 1.0 / (outflow + move_rate)
        stay, move = (stay - gain + drift) * stay_time, (move - gain + drift) * move_time
        change = first(count, if_less(move, stay, move, stay), 0.0)
        factor = first(count - step, if_less(move, stay, move_time, stay_time) * inner, 0.0)
        change = _chained(change, factor, step, carry)
        store(line, at, WIDE, own + change)
        following, carry = own, lane(change, 0)


@inline_kernel
def _after(own: Any, before: Any) -> Any:
    """Compose two maps ``y -> min(constant + factor * y, cap)``, whose factors are not negative."""
    constant, factor, cap = own
    capped = constant + factor * before[2]
    return constant + factor * before[0], factor * before[1], if_less(capped, cap, capped, cap)


@inline_kernel
def _capped_chain(c: Pack, f: Pack, m: Pack, carry: Single) -> Pack:
    """Solve ``x[k] = min(c[k] + f[k] * x[k - 1], m[k])`` by doubling."""
    c, f, m = _after((c, f, m), (shift(0.0, c, 15), shift(1.0, f, 15), shift(NEVER, m, 15)))
    c, f, m = _after((c, f, m), (shift(0.0, c, 14), shift(1.0, f, 14), shift(NEVER, m, 14)))
    c, f, m = _after((c, f, m), (shift(0.0, c, 12), shift(1.0, f, 12), shift(NEVER, m, 12)))
    c, f, m = _after((c, f, m), (shift(0.0, c, 8), shift(1.0, f, 8), shift(NEVER, m, 8)))
    return if_less(c + f * carry, m, c + f * carry, m)


@inline_kernel
def _relax_up(p: Packs, d: Floats, gain: Single, node: int, packs: Ints) -> None:
    """Update each row from its start, at the node that serves the inner queue, and at its busy one."""
    line, busy, boost, edge = d[node], p.partners[node], p.boosts[node], p.first_edges[node]
    stays, busy_stays = edge * p.residuals.shape[1], p.first_edges[busy] * p.residuals.shape[1]
    previous = repeat(np.float32(0))
    carry = np.float32(0)
    for position in range(len(packs) - LEAD):
        record, at, soon = _locate(p, line, stays, packs, position)
        own, count = _pack(line, at), _item(p.records, record + COUNT)
        level, stay = _item(p.records, record + LEVEL), load_rough(p.residuals, stays + at)
        move, move_rate = _move(p, d, edge, at, soon, own)
        drift, outflow, _ = _arrivals(p, line, record, soon, own, _pack(line, at + p.step))
        move, rate = (move - gain + drift) / (outflow + move_rate), _pack(p.inner_services, level)
        empty, begun, jump = 1 - level, own, repeat(np.float32(0))
        if busy != node:  # with jobs, to stay is to jump there, and change as it does
            begun = _pack(d[busy], at)
            later = _arrivals(p, d[busy], record, soon, begun, _pack(d[busy], at + p.step))[0]
            drift, jump = (
                first(empty, drift, later),
                first(empty, 0.0, begun - own + stay / p.instant),
            )
            stay = first(empty, stay, load_rough(p.residuals, busy_stays + at))
        leaving = outflow + rate - first(empty, 0.0, first(count - p.step, boost, 0.0))
        time = 1.0 / if_less(leaving, p.floor, p.floor, leaving)
        stay = ((shift(previous, own, 15) - begun) * rate + stay - gain + drift) * time
        change = first(count, _capped_chain(stay + jump, rate * time, move, carry), 0.0)
        store(line, at, WIDE, own + change)
        if busy != node:
            served = first(count, stay + rate * time * shift(carry, change, 15), 0.0)
            store(d[busy], at, WIDE, first(empty, own + change, begun + served))
        previous, carry = own, lane(change, WIDE - 1)


@lean_kernel
def relax_tasks(p: Packs, d: Floats, gain: Single, tasks: Ints) -> None:
    """Set each state's residual to ``gain``. A task is a node, and a range in its order of packs."""
    for task in range(len(tasks)):
        node, begin, end = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        order, busy = p.orders[p.node_axes[node]], p.partners[node]
        if p.node_axes[node] == len(p.orders) - 2:
            _relax_up(p, d, gain, node, order[begin : end + LEAD])
            continue
        while begin < end:
            stop, turns = end, (node, -1)
            if busy != node:  # the two take turns row by row; the busy one leads unless it is empty
                record = np.int64(order[begin]) * p.size
                stop = begin + p.records[record + LEVEL] // WIDE + 1
                has_jobs = p.rates[record + p.services[node] + SERVICE_RATE] > 0
                turns = (busy, node) if has_jobs else (node, busy)
            for turn in range(2 if busy != node else 1):
                _relax_down(p, d, gain, turns[turn], order[begin : stop + LEAD])
            begin = stop


@kernel(parallel=True)
def relax_threaded(p: Packs, d: Floats, gain: Single, tasks: Ints, cuts: Ints) -> None:
    """`relax_tasks` step by step. The ``cuts`` of a step divide its tasks among the threads."""
    for step in range(len(cuts)):
        for part in prange(cuts.shape[1] - 1):
            relax_tasks(p, d, gain, tasks[cuts[step, part] : cuts[step, part + 1]])


@lean_kernel
def unpad(d: Floats, starts: Ints, out: Floats) -> None:
    """Write ``d - d[0, 0]`` by state. The packs have their ``starts`` among a node's states."""
    size, origin = len(out) // len(d), d[0, 0]
    for node in range(len(d)):
        for pack in range(len(starts)):
            at = node * size + starts[pack]
            # Too many lanes do no harm before the end, since later packs overwrite them.
            store(out, at, len(out) - at, _pack(d, node * d.shape[1] + pack * WIDE) - origin)
