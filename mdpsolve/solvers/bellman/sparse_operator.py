"""The Bellman operator of a sparse `MDP`.

A discounted problem is an average-cost one in which each step restarts at state 0 with the chance
``restart = 1 - discount``. Its values are ``h - h[0] + gain * time_step / restart``, and the bounds
on the gain become MacQueen's bounds on the values. So the same solvers serve both.
"""

import math

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.compiled.simd import WIDE, aligned_zeros
from mdpsolve._core.compiled.threads import Pacer, thread_count
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.choices import period, summary
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.bellman import packed
from mdpsolve.solvers.bellman import sparse_kernels as kernels
from mdpsolve.solvers.bellman.operator import Bounds, Sweeper
from mdpsolve.solvers.bellman.sparse_kernels import Pass, Rows

#: Below this many nonzeros, a policy step is too short to share among threads.
THREADED_NONZEROS = 300_000
#: A Gauss-Seidel sweep sums out a stay in one state, up to this many times the shortest mean stay.
#: The cap keeps the step finite for a choice that never moves.
LONGEST_STAY = 100
#: A grid is judged on about this many states. Most must move at this share of the greatest rate.
GRID_SAMPLE, GRID_RATE = 200, 0.1


class SparseOperator:
    """An `Operator` that minimises: rewards become negative costs.

    ``rows.chosen`` holds the greedy policy of the latest `bellman` pass.
    """

    def __init__(self, mdp: MDP, restart: float = 0.0, errors: Floats | None = None) -> None:
        self.mdp = mdp
        self.restart = restart
        #: A bound on the errors in the costs, beyond a relative one that the rounding allows for.
        self._error = 0.0
        if errors is not None:
            self._error = float(np.max(errors - 2 * EPSILON * np.abs(mdp.payoffs), initial=0))
        self.states = mdp.state_count
        matrix = mdp.transitions
        speed, decay = (1 - restart) / period(mdp), restart / period(mdp)
        self.rate = speed * summary(mdp).most_leaving + decay or speed
        starts = mdp.starts.astype(np.uint32)
        self.rows = Rows(
            starts=starts[:-1],
            stops=starts[1:],
            entries=matrix.indptr.view(np.uint32),
            columns=matrix.indices.view(np.uint32),
            chances=matrix.data,
            payoffs=mdp.payoffs,
            sign=-1.0 if mdp.maximize else 1.0,
            leaving=summary(mdp).leaving,
            speed=speed,
            decay=decay,
            chosen=starts[:-1].copy(),
        )
        lanes = thread_count() if matrix.nnz >= THREADED_NONZEROS else 1
        shares = np.linspace(0, matrix.nnz, lanes + 1).astype(matrix.indptr.dtype)
        cuts = np.searchsorted(mdp.starts, np.searchsorted(matrix.indptr, shares))
        cuts[:-1] -= cuts[:-1] % WIDE
        self.packed = packed.Packed.empty(cuts, summary(mdp).room)
        self._pacer = Pacer(lanes > 1)

    @property
    def costs(self) -> Floats:
        """By choice, in the sign that is minimised."""
        return self.rows.sign * self.rows.payoffs

    def exact_pass(self, job: Pass, rows: Rows | None = None) -> Bounds:
        """Bound the gain: the optimal one, or the best with the choices of other ``rows``."""
        arguments = rows or self.rows, self.packed, job
        ends = np.empty((len(self.packed.free), 3))

        def serial() -> None:
            for part, extremes in enumerate(ends):
                kernels.bellman(*arguments, part, extremes)

        self._pacer.run(serial, lambda: kernels.bellman_threaded(*arguments, ends))
        lows, highs, sizes = ends.T.tolist()
        low, high, size = min(lows), max(highs), max(sizes)
        # A choice near the minimum has a cost of at most its residual plus its drift.
        operations = summary(self.mdp).longest + 8
        rounding = operations * EPSILON * (max(-low, high) + 4 * self.rate * size)
        return Bounds.widened(low, high, rounding + self._error)

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        return self.exact_pass(
            Pass(values, float(step), np.empty(0) if out is None else out, False)
        )

    def follow(self, choices: Ints, values: Floats, step: float, out: Floats) -> Bounds:
        """`bellman` for one policy, which becomes the chosen one. The bounds are on its gain."""
        starts = choices.astype(np.uint32)
        rows = self.rows._replace(starts=starts, stops=starts + np.uint32(1))
        return self.exact_pass(Pass(values, float(step), out, False), rows)

    def greedy(self, values: Floats) -> Ints:
        """See `Operator`. Ties go to the first action."""
        self.bellman(values)
        return np.asarray(self.rows.chosen - self.mdp.starts[:-1])

    def grid_side(self) -> float:
        """About the side of a square grid that the packed policy resembles; 1 for a line of states.

        It is 0 where steps of the policy lose to Gauss-Seidel sweeps: if most blocks have no
        diagonals, or most states move far more seldom than the quickest.
        """
        rows = self.rows
        choices = rows.chosen[:: self.states // GRID_SAMPLE | 1]
        slow = rows.speed * rows.leaving[choices] + rows.decay < GRID_RATE * self.rate
        if self.packed.listed.mean() > 0.5 or slow.mean() > 0.5:
            return 0.0
        first, last = (
            rows.columns[rows.entries[choices]],
            rows.columns[rows.entries[choices + 1] - 1],
        )
        return min(float(np.median(last - first)) / 2, math.sqrt(self.states))

    def sweeper(self) -> Sweeper:
        """See `Operator`."""
        return _SparseSweeper(self)

    def residuals(self, values: Floats) -> Floats:
        """The cost plus drift of every choice."""
        out = np.empty(self.mdp.choice_count)
        kernels.all_residuals(self.rows, values, out)
        return out

    def chain(self, actions: Ints) -> MarkovChain:
        """The chain of these actions, by position in their states. Restarts are left out."""
        choices, mdp = self.mdp.starts[:-1] + actions, self.mdp
        costs = self.rows.sign * mdp.payoffs[choices]
        return MarkovChain(mdp.transitions[choices] / period(mdp), costs)


class PolicySteps:
    """Steps of value iteration for the greedy policy alone, on a correction in single precision."""

    def __init__(self, operator: SparseOperator, step: float) -> None:
        self._operator, self._time, self._unit = operator, float(step), 1.0
        rows, size = operator.rows, -(-operator.states // WIDE) * WIDE
        self._step = packed.Step(
            residuals=aligned_zeros((size,), np.float32),
            speed=np.float32(step * rows.speed),
            decay=np.float32(step * rows.decay),
            corrections=aligned_zeros((2, size + 2 * WIDE), np.float32),
        )
        self._following = np.empty(operator.states)
        self._ends = np.empty((len(operator.packed.free), 2))
        self._pacer = Pacer(len(self._ends) > 1)
        #: By state, in units of what the step of the latest exact pass spanned.
        self.correction = self._step.corrections[0, WIDE : WIDE + operator.states]

    def begin(self, values: Floats) -> Bounds:
        """Make an exact pass, whose step is the first correction. The first value must be 0."""
        bounds = self._operator.exact_pass(Pass(values, self._time, self._following, True))
        self._unit, centre = self._time * bounds.width or 1.0, self._time * bounds.middle
        packed.begin_steps(self._step, values, self._following, centre, self._unit)
        return bounds

    def advance(self, pairs: int) -> float:
        """Take pairs of steps. Return the width of the policy's residuals, as a share of the first."""
        job = self._operator.packed, self._step, pairs, self._ends
        self._pacer.run(lambda: packed.follow_serial(*job), lambda: packed.follow_threaded(*job))
        lows, highs = self._ends.T.tolist()
        return float(max(highs) - min(lows))

    def finish(self, values: Floats) -> None:
        """Add the correction to the values."""
        packed.correct(values, self.correction, self._unit)


class _SparseSweeper:
    """A `Sweeper` of the chosen policy, which guesses nothing.

    Each state waits for the one before it, so single precision would save no time. The sweeps move
    the values themselves, from which a choice can be improved on the way.
    """

    def __init__(self, operator: SparseOperator) -> None:
        self._operator, self.unit = operator, 1.0
        self._held, self._moved = operator.rows.chosen.copy(), np.empty(operator.states)

    def begin(self, values: Floats, gain: float) -> Bounds:
        bounds = self._operator.bellman(values)
        self._values, self.unit = values, bounds.width / self._operator.rate or 1.0
        self.restart()
        return bounds

    def restart(self) -> None:
        self._moved[:] = self._values

    def relax(self, gain: float, lookahead: float) -> float:
        before, least = float(self._moved[0]), self._operator.rate / LONGEST_STAY
        kernels.relax(self._operator.rows, self._held, self._moved, float(gain), least)
        return float(self._moved[0]) - before

    def read(self, out: Floats) -> None:
        change = self._moved - self._values
        change -= change[0]
        np.divide(change, self.unit, out=out, casting="same_kind")
