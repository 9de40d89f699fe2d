"""Compiled kernels of the sparse operator. Unsigned indices spare a check on each use."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import WIDTH, first, gather, if_less, lane, load, repeat, store

#: The jobs of `bellman`: take the best choices, or the chosen ones, which may first need packing.
IMPROVE, REPACK, FOLLOW = range(3)


class Rows(NamedTuple):
    """Choices by state, and transitions by choice."""

    starts: Ints
    entries: Ints
    columns: Ints
    chances: Floats
    payoffs: Floats
    sign: float  # turns a payoff into a cost
    leaving: Floats  # by choice: the chance of a change of state
    speed: float  # discounted steps per unit of time
    decay: float  # restarts per unit of time
    chosen: Ints  # by state: the best choice in the latest full pass


class Packed(NamedTuple):
    """The chosen rows side by side, each solved for its own state's value.

    That value is ``costs + times * (restarts - gain) + weights @ h[columns]``. The rows of eight
    states are interleaved, for vector instructions. They have room for their longest row, so a
    change of choice is made in place.
    """

    held: Ints  # by state: the choice that is packed
    fresh: Bools  # by state: whether `relax` has just changed it
    starts: Ints  # by block of eight states
    columns: Ints
    weights: Floats
    costs: Floats
    times: Floats  # the mean time until the state changes, but at most `longest`
    longest: float


@inline_kernel
def _residual(m: Rows, h: Floats, own: float, choice: int) -> float:
    """A choice's cost plus drift, apart from restarts. Differences keep rare moves accurate."""
    drift, entry, end = 0.0, np.uint64(m.entries[choice]), np.uint64(m.entries[choice + 1])
    while entry < end:
        drift += m.chances[entry] * (h[m.columns[entry]] - own)
        entry += np.uint64(1)
    return float(m.sign * m.payoffs[choice] + m.speed * drift)


@inline_kernel
def _pack(m: Rows, p: Packed, state: Any) -> None:
    choice = p.held[state] = m.chosen[state]
    outflow = m.speed * m.leaving[choice] + m.decay
    time = p.times[state] = 1 / outflow if outflow * p.longest > 1 else p.longest
    p.costs[state] = m.sign * m.payoffs[choice] * time
    place, end = p.starts[state // WIDTH] + state % WIDTH, p.starts[state // WIDTH + 1]
    for entry in range(m.entries[choice], m.entries[choice + 1]):
        if m.columns[entry] != state:
            p.columns[place], p.weights[place] = m.columns[entry], m.speed * m.chances[entry] * time
            place += WIDTH
    rest = 1 - outflow * time if time == p.longest else 0.0
    for spare in range(place, end, WIDTH):
        p.columns[spare], p.weights[spare], rest = state, rest, 0.0


@inline_kernel
def _solved(p: Packed, h: Floats, state: Any, extra: float) -> float:
    value = p.costs[state] + p.times[state] * extra
    entry = np.uint64(p.starts[state // WIDTH] + state % WIDTH)
    end = np.uint64(p.starts[state // WIDTH + 1])
    while entry < end:
        value += p.weights[entry] * h[p.columns[entry]]
        entry += np.uint64(WIDTH)
    return float(value)


@inline_kernel
def _improve(m: Rows, h: Floats, state: Any) -> float:
    own, best, chosen = h[state], np.inf, m.starts[state]
    for choice in range(m.starts[state], m.starts[state + 1]):
        residual = _residual(m, h, own, choice)
        chosen = np.uint32(choice) if residual < best else chosen
        best = residual if residual < best else best
    m.chosen[state] = chosen
    return best


@inline_kernel
def _improve_all(
    m: Rows, h: Floats, step: float, out: Floats, begin: int, end: int, ends: Floats
) -> None:
    low, high, size, total, origin = np.inf, -np.inf, 0.0, 0.0, h[0]
    for state in range(np.uint32(begin), np.uint32(end)):
        own = h[state]
        best = _improve(m, h, state) - m.decay * (own - origin)
        low, high = best if best < low else low, best if best > high else high
        size, total = abs(own) if abs(own) > size else size, total + own
        if out.size:
            out[state] = own - origin + step * best
    ends[0], ends[1], ends[2] = low, high, size if np.isfinite(total) else np.inf


@inline_kernel
def _follow(
    p: Packed, h: Floats, decay: float, step: float, out: Floats, begin: int, end: int, ends: Floats
) -> None:
    low = repeat(np.inf)
    high = repeat(-np.inf)
    size = repeat(0.0)
    origin = h[0]
    for at in range(begin, end, WIDTH):
        count = end - at
        own, times = load(h, at, count, 0.0), load(p.times, at, count, 1.0)
        value = load(p.costs, at, count, 0.0) + times * (decay * origin)
        for entry in range(p.starts[at // WIDTH], p.starts[at // WIDTH + 1], WIDTH):
            value = value + load(p.weights, entry, WIDTH, 0.0) * gather(h, p.columns, entry)
        residual, magnitude = (value - own) / times, if_less(own, 0.0, 0.0 - own, own)
        low = first(count, if_less(residual, low, residual, low), low)
        high = first(count, if_less(high, residual, residual, high), high)
        size = if_less(size, magnitude, magnitude, size)
        store(out, at, count, own - origin + residual * step)
    for index in range(WIDTH):
        ends[0], ends[1] = min(ends[0], lane(low, index)), max(ends[1], lane(high, index))
        ends[2] = max(ends[2], lane(size, index))


@lean_kernel
def bellman(
    job: int,
    m: Rows,
    p: Packed,
    h: Floats,
    step: float,
    out: Floats,
    begin: int,
    end: int,
    ends: Floats,
) -> None:
    """Write the extreme residuals and the greatest ``|h|`` of some states to ``ends``.

    Unless it is empty, ``out`` receives a step of value iteration. ``begin`` starts a block.
    """
    if job == IMPROVE:
        _improve_all(m, h, step, out, begin, end, ends)
        return
    for state in range(np.uint32(begin), np.uint32(end if job == REPACK else begin)):
        if p.held[state] != m.chosen[state]:
            _pack(m, p, state)
    _follow(p, h, m.decay, step, out, begin, end, ends)


@kernel(parallel=True)
def bellman_threaded(
    job: int, m: Rows, p: Packed, h: Floats, step: float, out: Floats, cuts: Ints, ends: Floats
) -> None:
    """`bellman` on each run of states between ``cuts``, a thread each."""
    for part in prange(len(cuts) - 1):
        bellman(job, m, p, h, step, out, cuts[part], cuts[part + 1], ends[part])


@lean_kernel
def relax(m: Rows, p: Packed, h: Floats, gain: float) -> None:
    """A Gauss-Seidel sweep of the chosen policy, down the states and back up.

    The state after one whose choice has changed is improved too. So a threshold can move any
    distance in one sweep, where policy iteration moves it by one state.
    """
    extra, changed = m.decay * h[0] - gain, False
    state: Any
    for position in range(len(h)):
        state = np.uint32(len(h) - 1 - position)
        if changed:
            _improve(m, h, state)
        changed = p.held[state] != m.chosen[state]
        if changed:
            _pack(m, p, state)
            p.fresh[state] = True
        h[state] = _solved(p, h, state, extra)
    for state in range(np.uint32(0), np.uint32(len(h))):
        if changed:
            _improve(m, h, state)
        changed = p.fresh[state] | (p.held[state] != m.chosen[state])
        if changed:
            _pack(m, p, state)
            p.fresh[state] = False
        h[state] = _solved(p, h, state, extra)


@lean_kernel
def all_residuals(m: Rows, h: Floats, out: Floats) -> None:
    """The cost plus drift of every choice."""
    for state in range(len(h)):
        for choice in range(m.starts[state], m.starts[state + 1]):
            out[choice] = _residual(m, h, h[state], choice) - m.decay * (h[state] - h[0])
