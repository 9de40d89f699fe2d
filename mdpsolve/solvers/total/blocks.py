"""Solving the blocks of a `Graph` in order, each by the method that suits it. No bound rests on this."""

import math

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Floats, Ints, first_true
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.chain import MarkovChain, limited
from mdpsolve.mdp.inputs import without_loops
from mdpsolve.mdp.linear import System
from mdpsolve.solvers.long_run.extrapolation import Extrapolator
from mdpsolve.solvers.total import following, kernels
from mdpsolve.solvers.total.graph import Graph
from mdpsolve.solvers.total.kernels import Solving

#: A band is eliminated if that takes at most so many operations, which is about a second.
BAND_WORK = 2e9
#: A sweep takes about as long as this many operations of elimination, for each group.
SWEEP_WORK = 100
#: Sweeps may take as long as so many eliminations; or without a band, they may be so many.
ELIMINATIONS, MOST_SWEEPS = 16, 6000
#: They may always be so many.
LEAST_SWEEPS = 32
#: Between two sweeps of all choices, the present ones are followed until the changes have narrowed by
#: a factor, or so many times. That counts as a share of a sweep, and extrapolation has a stride.
NARROWING, MOST_FOLLOWS, FOLLOW_SHARE, STRIDE = 0.1, 23, 0.5, 2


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
        lengths = graph.entries[picks + 1].astype(np.int64) - graph.entries[picks]
        starts = np.append(0, np.cumsum(lengths))
        entries = np.repeat(graph.entries[picks] - starts[:-1], lengths) + np.arange(starts[-1])
        columns = np.where(
            graph.columns[entries] < begin, size, graph.columns[entries] - np.int64(begin)
        )
        parts = graph.chances[entries], columns, np.append(starts, starts[-1])
        return sparse.csr_array(parts, (size + 1, size + 1))

    def _stuck(self, at: Solving, begin: int, end: int) -> np.ndarray:
        return following.stuck(following.pack(self.graph, at, begin, end))

    def _follow(self, at: Solving, begin: int, end: int, least: float) -> int:
        """Sweep the present choices until the changes have narrowed, and return how often."""
        packed, values = following.pack(self.graph, at, begin, end), at.values[begin:end]
        first, extrapolator = following.follow(packed, values), None
        for count in range(1, MOST_FOLLOWS):
            self._check_time()
            if not following.follow(packed, values) > max(NARROWING * first, least):
                break
            if extrapolator is None:
                extrapolator = Extrapolator(values, first)
            elif count % STRIDE == 1:
                extrapolator.advance(values)
        return count

    def _sweeps(self, at: Solving, begin: int, end: int, most: float) -> bool:
        """Whether they settled. They end early once their rate shows that they will not."""
        work, target, marks = 0.0, 0.0, [(0.0, math.inf)]
        while work < most:
            work += 1 + FOLLOW_SHARE * self._follow(at, begin, end, target / 2)
            change, size = kernels.sweep(self.graph, at, begin, end, len(marks) % 2 == 1)
            if not change > (target := self.tolerance * size):
                self.slack[begin:end] = target
                return bool(change <= target < math.inf)
            marks.append((work, change := min(change, marks[-1][1])))
            then, earlier = marks[len(marks) // 2]
            judged = work > most / 4 and then < work
            if judged and change * (change / earlier) ** ((most - work) / (work - then)) > target:
                break
        return False

    def _evaluate(self, at: Solving, begin: int, end: int, band: tuple[int, int] | None) -> bool:
        """False if the present choices circle for ever, at no gain."""
        self._check_time()
        if band and kernels.evaluate(
            self.graph, at, begin, end, *band, np.empty((end - begin) * (sum(band) + 3))
        ):
            return True
        picks = at.picks[begin:end]
        if self._stuck(at, begin, end).any():
            chain = MarkovChain(self._chain(picks, begin), np.append(at.costs[picks], 0))
            gains = limited(chain, self.budget).gain + chain.gain_error
            if (place := first_true((chain.classes >= 0) & (gains < 0))) is not None:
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
            settled = self._sweeps(at, begin, end, max(most, LEAST_SWEEPS))
            if not np.array_equal(picks, proper) and (stuck := self._stuck(at, begin, end)).any():
                picks[stuck], settled = proper[stuck], False
            if settled:
                return
            self._slow.add(begin)
        band = (below, above) if banded else None
        for _ in range(kernels.MOST_STEPS + size):
            if not self._evaluate(at, begin, end, band):  # rounding made a tie look like a gain
                stuck = self._stuck(at, begin, end)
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
                block, hard = following.quick_blocks(
                    self.graph, at, block, self.tolerance, self.slack
                )
                if hard:
                    self._solve_block(at, starts[block], starts[block + 1])
                    block += 1
        return at
