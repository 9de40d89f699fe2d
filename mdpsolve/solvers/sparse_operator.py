"""The Bellman operator of a sparse `MDP`.

A discounted problem is an average-cost one in which each step restarts at state 0 with the chance
1 - discount. Its values are then ``h - h[0] + gain * time_step / (1 - discount)``, and the bounds
on the gain become MacQueen's bounds on the values. So the same solvers serve both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import prange

from mdpsolve.arrays import EPSILON, Floats, Ints
from mdpsolve.jit import Pacer, inline_kernel, kernel, lean_kernel, thread_count
from mdpsolve.solvers.chain import MarkovChain
from mdpsolve.solvers.mdp import MDP
from mdpsolve.solvers.operator import Bounds

#: Below this many nonzeros, waking threads costs more than they save.
THREADED_NONZEROS = 30_000


class Rows(NamedTuple):
    """Choices by state, and transitions by choice. Unsigned indices spare a check on each use."""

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


@inline_kernel
def _residual(m: Rows, h: Floats, own: float, choice: int) -> float:
    """A choice's cost plus drift, apart from restarts. Differences keep rare moves accurate."""
    drift = 0.0
    for entry in range(m.entries[choice], m.entries[choice + 1]):
        drift += m.chances[entry] * (h[m.columns[entry]] - own)
    return float(m.sign * m.payoffs[choice] + m.speed * drift)


@lean_kernel
def _bellman(
    m: Rows, h: Floats, step: float, out: Floats, improve: bool, begin: int, end: int, ends: Floats
) -> None:
    low, high, size, total, origin = np.inf, -np.inf, 0.0, 0.0, h[0]
    for state in range(np.uint32(begin), np.uint32(end)):
        own = h[state]
        if improve:
            best, chosen = np.inf, np.uint32(0)
            for choice in range(m.starts[state], m.starts[state + 1]):
                residual = _residual(m, h, own, choice)
                chosen = np.uint32(choice) if residual < best else chosen
                best = residual if residual < best else best
            m.chosen[state] = max(chosen, m.starts[state])
        else:
            best = _residual(m, h, own, m.chosen[state])
        best -= m.decay * (own - origin)
        low, high = best if best < low else low, best if best > high else high
        size, total = abs(own) if abs(own) > size else size, total + own
        if out.size:
            out[state] = own - origin + step * best
    ends[0], ends[1], ends[2] = low, high, size if np.isfinite(total) else np.inf


@kernel(parallel=True)
def _bellman_threaded(
    m: Rows, h: Floats, step: float, out: Floats, improve: bool, cuts: Ints, ends: Floats
) -> None:
    for part in prange(len(cuts) - 1):
        _bellman(m, h, step, out, improve, cuts[part], cuts[part + 1], ends[part])


@lean_kernel
def _relax(m: Rows, h: Floats, gain: float, floor: float) -> None:
    origin = h[0]
    for position in range(2 * len(h)):
        state = np.uint32(position - len(h) if position >= len(h) else len(h) - 1 - position)
        own, choice = h[state], m.chosen[state]
        scale = 1 / max(m.speed * m.leaving[choice] + m.decay, floor)
        h[state] = own + (_residual(m, h, own, choice) - m.decay * (own - origin) - gain) * scale


@lean_kernel
def _all_residuals(m: Rows, h: Floats, out: Floats) -> None:
    for state in range(len(h)):
        for choice in range(m.starts[state], m.starts[state + 1]):
            out[choice] = _residual(m, h, h[state], choice) - m.decay * (h[state] - h[0])


class SparseOperator:
    """An `Operator` that minimises: rewards become negative costs.

    ``rows.chosen`` holds the greedy policy of the latest `bellman` pass. `follow` and `relax`
    keep to that policy, which costs one row a state.
    """

    def __init__(self, mdp: MDP, discount: float = 1.0) -> None:
        self.mdp, self.discount, self.states, matrix = (
            mdp,
            discount,
            mdp.state_count,
            mdp.transitions,
        )
        speed, decay = discount / mdp.time_step, (1 - discount) / mdp.time_step
        self.rate = speed * mdp._most_leaving + decay or speed
        starts = mdp.starts.astype(np.uint32)
        self.rows = Rows(
            starts=starts,
            entries=matrix.indptr.view(np.uint32),
            columns=matrix.indices.view(np.uint32),
            chances=matrix.data,
            payoffs=mdp.payoffs,
            sign=-1.0 if mdp.maximize else 1.0,
            leaving=mdp._leaving,
            speed=speed,
            decay=decay,
            chosen=starts[:-1].copy(),
        )
        lanes = thread_count() if matrix.nnz >= THREADED_NONZEROS else 1
        shares = np.linspace(0, matrix.nnz, lanes + 1).astype(matrix.indptr.dtype)
        self._cuts = np.searchsorted(mdp.starts, np.searchsorted(matrix.indptr, shares))
        self._pacers = {improve: Pacer(lanes > 1) for improve in (False, True)}

    @property
    def costs(self) -> Floats:
        """By choice, in the sign that is minimised."""
        return self.rows.sign * self.rows.payoffs

    def _pass(self, values: Floats, step: float, out: Floats, improve: bool) -> Bounds:
        job = self.rows, values, step, out, improve
        ends = np.array([[np.inf, -np.inf, 0.0]] * (len(self._cuts) - 1))
        self._pacers[improve].run(
            lambda: _bellman(*job, 0, self.states, ends[0]),
            lambda: _bellman_threaded(*job, self._cuts, ends),
        )
        lows, highs, sizes = ends.T.tolist()
        low, high, size = min(lows), max(highs), max(sizes)
        # A choice near the minimum has a cost of at most its residual plus its drift.
        rounding = (self.mdp._longest_row + 6) * EPSILON * (max(-low, high) + 4 * self.rate * size)
        return Bounds.widened(low, high, rounding)

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        return self._pass(values, step, np.empty(0) if out is None else out, True)

    def follow(self, values: Floats, step: float, out: Floats) -> Bounds:
        """`bellman` for the chosen policy alone. The bounds are on that policy's gain."""
        return self._pass(values, step, out, False)

    def greedy(self, values: Floats) -> Ints:
        """See `Operator`. Ties go to the first action."""
        self.bellman(values)
        return np.asarray(self.rows.chosen - self.mdp.starts[:-1])

    def relax(self, values: Floats, gain: float) -> None:
        """See `Operator`. The sweep goes down the states and back up."""
        _relax(self.rows, values, float(gain), 0.01 * self.rate)

    def residuals(self, values: Floats) -> Floats:
        """The cost plus drift of every choice."""
        out = np.empty(self.mdp.choice_count)
        _all_residuals(self.rows, values, out)
        return out

    def chain(self, actions: Ints) -> MarkovChain:
        """See `Operator`. Restarts are left out."""
        choices, mdp = self.mdp.starts[:-1] + actions, self.mdp
        return MarkovChain(
            mdp.transitions[choices] / mdp.time_step, self.rows.sign * mdp.payoffs[choices]
        )
