"""The Bellman operator of a sparse `MDP`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import prange

from mdpsolve.arrays import EPSILON, Floats, Ints
from mdpsolve.jit import Pacer, kernel, lean_kernel, thread_count
from mdpsolve.solvers.chain import MarkovChain
from mdpsolve.solvers.mdp import MDP
from mdpsolve.solvers.operator import Bounds

#: Below this many nonzeros, waking threads costs more than they save.
THREADED_NONZEROS = 100_000


class Rows(NamedTuple):
    """Choices by state, and transitions by choice. Unsigned indices spare a check on each use."""

    starts: Ints
    entries: Ints
    columns: Ints
    chances: Floats
    costs: Floats
    rate: float  # steps per unit of time


@lean_kernel
def _bellman(
    m: Rows, h: Floats, step: float, out: Floats, actions: Ints, begin: int, end: int, ends: Floats
) -> None:
    low, high, size, total = np.inf, -np.inf, 0.0, 0.0
    for state in range(np.uint32(begin), np.uint32(end)):
        own, best, chosen = h[state], np.inf, m.starts[state]
        for choice in range(m.starts[state], m.starts[state + 1]):
            drift = 0.0
            for entry in range(m.entries[choice], m.entries[choice + 1]):
                drift += m.chances[entry] * (h[m.columns[entry]] - own)
            residual = m.costs[choice] + m.rate * drift
            chosen = choice if residual < best else chosen
            best = residual if residual < best else best
        low, high, size, total = min(low, best), max(high, best), max(size, abs(own)), total + own
        if out.size:
            out[state] = own - h[0] + step * best
        if actions.size:
            actions[state] = chosen - m.starts[state]
    ends[0], ends[1], ends[2] = low, high, size if np.isfinite(total) else np.inf


@kernel(parallel=True)
def _bellman_threaded(
    m: Rows, h: Floats, step: float, out: Floats, actions: Ints, cuts: Ints, ends: Floats
) -> None:
    for part in prange(len(cuts) - 1):
        _bellman(m, h, step, out, actions, cuts[part], cuts[part + 1], ends[part])


@lean_kernel
def _relax(m: Rows, h: Floats, gain: float) -> None:
    for position in range(2 * len(h)):
        state = np.uint32(position - len(h) if position >= len(h) else len(h) - 1 - position)
        own, best = h[state], np.inf
        for choice in range(m.starts[state], m.starts[state + 1]):
            drift, leaving = 0.0, 0.0
            for entry in range(m.entries[choice], m.entries[choice + 1]):
                drift += m.chances[entry] * (h[m.columns[entry]] - own)
                leaving += m.chances[entry] if m.columns[entry] != state else 0.0
            best = min(best, ((m.costs[choice] - gain) / m.rate + drift) / max(leaving, 0.01))
        h[state] = own + best


class SparseOperator:
    """An `Operator` that minimises: rewards become negative costs."""

    def __init__(self, mdp: MDP) -> None:
        matrix = self._matrix = mdp.transitions
        self.states, self.rate = mdp.state_count, 1 / mdp.time_step
        self.rows = Rows(
            mdp.starts.astype(np.uint32),
            matrix.indptr.view(np.uint32),
            matrix.indices.view(np.uint32),
            matrix.data,
            mdp.payoffs * (-1.0 if mdp.maximize else 1.0),
            self.rate,
        )
        lanes = thread_count() if matrix.nnz >= THREADED_NONZEROS else 1
        shares = np.linspace(0, matrix.nnz, lanes + 1)
        self._cuts = np.searchsorted(matrix.indptr[mdp.starts], shares)
        self._pacer = Pacer(lanes > 1)
        self._terms = int(np.diff(matrix.indptr).max()) + 4

    def _bellman(self, values: Floats, step: float, out: Floats, actions: Ints) -> Bounds:
        job = self.rows, values, step, out, actions
        ends = np.tile([np.inf, -np.inf, 0.0], (len(self._cuts) - 1, 1))
        self._pacer.run(
            lambda: _bellman(*job, 0, self.states, ends[0]),
            lambda: _bellman_threaded(*job, self._cuts, ends),
        )
        low, high, size = ends[:, 0].min(), ends[:, 1].max(), ends[:, 2].max()
        # A choice that attains the minimum has a cost of at most its residual plus its drift.
        rounding = self._terms * EPSILON * (max(-low, high) + 2 * self.rate * size) if size else 0.0
        return Bounds.widened(low, high, rounding)

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        return self._bellman(
            values, step, np.empty(0) if out is None else out, np.empty(0, np.int64)
        )

    def greedy(self, values: Floats) -> Ints:
        """See `Operator`. Ties go to the first action."""
        actions = np.empty(self.states, np.int64)
        self._bellman(values, 0.0, np.empty(0), actions)
        return actions

    def relax(self, values: Floats, gain: float) -> None:
        """See `Operator`. The sweep goes down the states and back up."""
        _relax(self.rows, values, gain)

    def chain(self, actions: Ints) -> MarkovChain:
        """See `Operator`."""
        choices = self.rows.starts[:-1] + actions
        return MarkovChain(self._matrix[choices] * self.rate, self.rows.costs[choices])
