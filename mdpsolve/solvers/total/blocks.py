"""Solving the blocks of a `Graph` in order, each by the method that suits it. No bound rests on this."""

import math

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.chain import MarkovChain, limited, reachable
from mdpsolve.mdp.inputs import without_loops
from mdpsolve.mdp.linear import OutOfTimeError, System
from mdpsolve.solvers.total import kernels
from mdpsolve.solvers.total.graph import Graph
from mdpsolve.solvers.total.kernels import Solving

#: A band is eliminated if that takes at most so many operations, which is about a second.
BAND_WORK = 2e9
#: A sweep takes about as long as this many operations of elimination, for each group.
SWEEP_WORK = 100
#: Sweeps may take as long as so many eliminations; or without a band, they may be so many.
ELIMINATIONS, MOST_SWEEPS = 4, 3000
#: Their rate of progress is measured over so many.
SWEEP_SPAN = 16


class EndlessError(Exception):
    """A policy came up that circles at a gain for ever. Its argument is a group on that cycle."""


class Blocks:
    """Sweeps end at a change of ``tolerance`` times the values. ``slack`` is by group what they left."""

    def __init__(self, graph: Graph, tolerance: float, budget: Budget) -> None:
        self.graph, self.budget, self.iterations = graph, budget, 0
        self.tolerance, self.slack = max(tolerance, 16 * EPSILON), np.zeros(len(graph.firsts) - 1)
        #: The blocks, by their first group, on which sweeps have proved too slow.
        self._slow: set[int] = set()

    def _check_time(self) -> None:
        self.iterations += 1
        if self.budget.exhausted():
            raise OutOfTimeError

    def _chain(self, picks: Ints, begin: int) -> sparse.csr_array:
        """The chances within a block, and last of leaving it. The last row stays put."""
        graph, size = self.graph, len(picks)
        lengths = graph.entries[picks + 1] - graph.entries[picks]
        starts = np.append(0, np.cumsum(lengths))
        entries = np.repeat(graph.entries[picks] - starts[:-1], lengths) + np.arange(starts[-1])
        columns = np.where(graph.columns[entries] < begin, size, graph.columns[entries] - begin)
        parts = graph.chances[entries], columns, np.append(starts, starts[-1])
        return sparse.csr_array(parts, (size + 1, size + 1))

    def _stuck(self, picks: Ints, begin: int) -> np.ndarray:
        """By group of a block, whether these choices can never leave it."""
        way_out = np.arange(len(picks) + 1) == len(picks)
        return ~reachable(sparse.csr_array(self._chain(picks, begin).T), way_out)[:-1]

    def _sweeps(self, at: Solving, begin: int, end: int, most: float) -> bool:
        """Whether they settled. They end early once their rate shows that they will not."""
        earlier = math.inf
        for count in range(int(most)):
            self._check_time()
            change, size = kernels.sweep(self.graph, at, begin, end)
            if change <= self.tolerance * size:
                self.slack[begin:end] = self.tolerance * size
                return True
            if count % SWEEP_SPAN == 0:
                spans = (most - count) / SWEEP_SPAN
                if (
                    count > most / 8
                    and not change * min(change / earlier, 1) ** spans < self.tolerance * size
                ):
                    break
                earlier = change
        return False

    def _evaluate(self, at: Solving, begin: int, end: int, band: tuple[int, int] | None) -> bool:
        """False if the present choices circle for ever, at no gain."""
        self._check_time()
        if band and kernels.evaluate(self.graph, at, begin, end, *band):
            return True
        picks = at.picks[begin:end]
        if self._stuck(picks, begin).any():
            chain = MarkovChain(self._chain(picks, begin), np.append(at.costs[picks], 0))
            gains = limited(chain, self.budget).gain + chain.gain_error
            for place in np.flatnonzero((chain.classes >= 0) & (gains < 0)):
                raise EndlessError(begin + place)
            return False
        moves, leaving = without_loops(self._chain(picks, begin)[:-1], np.arange(end - begin))
        system = System(sparse.csr_array(sparse.diags_array(leaving) - moves[:, :-1]), self.budget)
        at.values[begin:end], right = 0, np.empty(end - begin)
        for rtol in (0, 1e-3):
            kernels.policy_residuals(self.graph, at, begin, right)
            at.values[begin:end] += system.solve(right, rtol=rtol)
        return True

    def _solve_block(self, at: Solving, begin: int, end: int) -> None:
        size, (below, above) = end - begin, kernels.bands(self.graph, begin, end)
        work = (below + 1) * (above + 1)
        banded = (
            size * work <= BAND_WORK and 8 * size * (below + above) < self.budget.max_memory / 2
        )
        picks, proper = at.picks[begin:end], at.picks[begin:end].copy()
        if begin not in self._slow and work > kernels.CHEAP_WORK:
            most = min(ELIMINATIONS * work / SWEEP_WORK, MOST_SWEEPS) if banded else MOST_SWEEPS
            settled = self._sweeps(at, begin, end, max(most, 2 * SWEEP_SPAN))
            if not np.array_equal(picks, proper) and (stuck := self._stuck(picks, begin)).any():
                picks[stuck], settled = proper[stuck], False
            if settled:
                return
            self._slow.add(begin)
        band = (below, above) if banded else None
        for _ in range(kernels.MOST_STEPS + size):
            if not self._evaluate(at, begin, end, band):  # rounding made a tie look like a gain
                stuck = self._stuck(picks, begin)
                picks[stuck] = proper[stuck]
                self._evaluate(at, begin, end, band)
                return
            proper = picks.copy()
            if not kernels.improve(self.graph, at, begin, end):
                return
        picks[:] = proper

    def solve(self, costs: Floats, values: Floats, picks: Ints) -> Solving:
        """Start from ``values``, and from ``picks`` that are sure to reach the goal."""
        at, block, starts = Solving(costs, values.copy(), picks.copy()), 1, self.graph.blocks
        with np.errstate(all="ignore"):
            while block < len(starts) - 1:
                self._check_time()
                block, hard = kernels.cheap_blocks(self.graph, at, block)
                if hard:
                    self._solve_block(at, starts[block], starts[block + 1])
                    block += 1
        return at
