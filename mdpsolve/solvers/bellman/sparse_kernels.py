"""Compiled kernels of the sparse operator. Unsigned indices spare a check on each use."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import WIDE
from mdpsolve.solvers.bellman.packed import Packed, pack, release


class Rows(NamedTuple):
    """Choices by state, and transitions by choice."""

    starts: Ints  # by state: its first choice
    stops: Ints  # by state: one past its last
    entries: Ints
    columns: Ints
    chances: Floats
    payoffs: Floats
    sign: float  # turns a payoff into a cost
    leaving: Floats  # by choice: the chance of a change of state
    speed: float  # discounted steps per unit of time
    decay: float  # restarts per unit of time
    chosen: Ints  # by state: the best choice in the latest full pass


class Pass(NamedTuple):
    """An exact pass over ``values``."""

    values: Floats
    step: float
    out: Floats  # unless it is empty, it receives a step of value iteration
    packs: bool  # whether the chosen rows are packed, while they are in the cache


@inline_kernel
def _residual(m: Rows, h: Floats, own: float, choice: int) -> float:
    """A choice's cost plus drift, apart from restarts. Differences keep rare moves accurate."""
    drift, entry, end = 0.0, np.uint64(m.entries[choice]), np.uint64(m.entries[choice + 1])
    while entry < end:
        drift += m.chances[entry] * (h[m.columns[entry]] - own)
        entry += np.uint64(1)
    return float(m.sign * m.payoffs[choice] + m.speed * drift)


@inline_kernel
def _improve(m: Rows, h: Floats, state: Any) -> float:
    own, best, chosen = h[state], np.inf, m.starts[state]
    for choice in range(m.starts[state], m.stops[state]):
        residual = _residual(m, h, own, choice)
        chosen = np.uint32(choice) if residual < best else chosen
        best = residual if residual < best else best
    m.chosen[state] = chosen
    return best


@lean_kernel
def bellman(m: Rows, p: Packed, job: Pass, part: Any, ends: Floats) -> None:
    """Write the extreme residuals and the greatest ``|h|`` of a part of the states to ``ends``."""
    h, begin = job.values, p.cuts[part]
    low, high, size, total, origin = np.inf, -np.inf, 0.0, 0.0, h[0]
    while begin < p.cuts[part + 1]:
        end = min(begin + WIDE, p.cuts[part + 1])
        for state in range(np.uint32(begin), np.uint32(end)):
            own = h[state]
            best = _improve(m, h, state) - m.decay * (own - origin)
            low, high = best if best < low else low, best if best > high else high
            size, total = abs(own) if abs(own) > size else size, total + own
            if job.out.size:
                job.out[state] = own - origin + job.step * best
        if job.packs and not pack(m, p, part, begin, end):
            release(p, part)  # and begin again, which leaves no gaps between the blocks
            end = p.cuts[part]
        begin = end
    ends[0], ends[1], ends[2] = low, high, size if np.isfinite(total) else np.inf


@kernel(parallel=True)
def bellman_threaded(m: Rows, p: Packed, job: Pass, ends: Floats) -> None:
    """`bellman` on every part, a thread each."""
    for part in prange(len(ends)):
        bellman(m, p, job, np.int64(part), ends[part])


@lean_kernel
def relax(m: Rows, held: Ints, h: Floats, gain: float, least_outflow: float) -> None:
    """A Gauss-Seidel sweep of the chosen policy, down the states and back up.

    The state after one whose choice is no longer the one ``held`` is improved too. So a threshold
    can move any distance in one sweep, where policy iteration moves it by one state.
    """
    extra, changed, size = m.decay * h[0] - gain, False, len(h)
    for position in range(2 * size):
        state = np.uint32(size - 1 - position if position < size else position - size)
        if changed:
            _improve(m, h, state)
        choice, own = m.chosen[state], h[state]
        changed = held[state] != choice
        if position >= size:
            held[state] = choice
        stay = 1 / max(m.speed * m.leaving[choice] + m.decay, least_outflow)
        value = own + stay * (m.sign * m.payoffs[choice] + extra - m.decay * own)
        # Unlike in `_residual`, little waits for a successor's value, which may be just written.
        for entry in range(m.entries[choice], m.entries[choice + 1]):
            value += stay * m.speed * m.chances[entry] * (h[m.columns[entry]] - own)
        h[state] = value


@lean_kernel
def all_residuals(m: Rows, h: Floats, out: Floats) -> None:
    """The cost plus drift of every choice."""
    for state in range(len(h)):
        for choice in range(m.starts[state], m.stops[state]):
            out[choice] = _residual(m, h, h[state], choice) - m.decay * (h[state] - h[0])
