"""The Bellman operator of a sparse `MDP`.

A discounted problem is an average-cost one in which each step restarts at state 0 with the chance
``restart = 1 - discount``. Its values are ``h - h[0] + gain * time_step / restart``, and the bounds
on the gain become MacQueen's bounds on the values. So the same solvers serve both.
"""

from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.compiled.simd import WIDTH
from mdpsolve._core.compiled.threads import Pacer, thread_count
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.choices import LONGEST_STAY, period, summary
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.bellman import sparse_kernels as kernels
from mdpsolve.solvers.bellman.operator import Bounds, CopySweeper, Sweeper
from mdpsolve.solvers.bellman.sparse_kernels import FOLLOW, IMPROVE, REPACK, Packed, Rows

#: Below this many nonzeros, waking threads costs more than they save.
THREADED_NONZEROS = 30_000


class SparseOperator:
    """An `Operator` that minimises: rewards become negative costs.

    ``rows.chosen`` holds the greedy policy of the latest `bellman` pass. `follow` keeps to
    that policy, and `relax` nearly does, which costs one row a state.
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
            starts=starts,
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
        self._cuts = np.searchsorted(mdp.starts, np.searchsorted(matrix.indptr, shares))
        self._cuts[:-1] -= self._cuts[:-1] % WIDTH
        self._is_packed = False
        self._pacers = {kind: Pacer(lanes > 1) for kind in (IMPROVE, REPACK, FOLLOW)}

    @property
    def costs(self) -> Floats:
        """By choice, in the sign that is minimised."""
        return self.rows.sign * self.rows.payoffs

    @cached_property
    def _packed(self) -> Packed:
        size, room = self.states, summary(self.mdp).room
        return Packed(
            held=np.full(size, 2**32 - 1, np.uint32),
            fresh=np.zeros(size, bool),
            starts=room,
            columns=np.zeros(room[-1], np.uint32),
            weights=np.zeros(room[-1]),
            costs=np.empty(size),
            times=np.empty(size),
            longest=LONGEST_STAY / self.rate,
        )

    def _pass(self, kind: int, values: Floats, step: float, out: Floats) -> Bounds:
        job = kind, self.rows, self._packed, values, step, out
        ends = np.array([[np.inf, -np.inf, 0.0]] * (len(self._cuts) - 1))
        self._pacers[kind].run(
            lambda: kernels.bellman(*job, 0, self.states, ends[0]),
            lambda: kernels.bellman_threaded(*job, self._cuts, ends),
        )
        self._is_packed = kind != IMPROVE
        lows, highs, sizes = ends.T.tolist()
        low, high, size = min(lows), max(highs), max(sizes)
        # A choice near the minimum has a cost of at most its residual plus its drift.
        operations = summary(self.mdp).longest + 8
        rounding = operations * EPSILON * (max(-low, high) + 4 * self.rate * size)
        return Bounds.widened(low, high, rounding + self._error)

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        return self._pass(IMPROVE, values, step, np.empty(0) if out is None else out)

    def follow(self, values: Floats, step: float, out: Floats) -> Bounds:
        """`bellman` for the chosen policy alone. The bounds are on that policy's gain."""
        return self._pass(FOLLOW if self._is_packed else REPACK, values, step, out)

    def greedy(self, values: Floats) -> Ints:
        """See `Operator`. Ties go to the first action."""
        self.bellman(values)
        return np.asarray(self.rows.chosen - self.mdp.starts[:-1])

    def impose(self, choices: Ints) -> None:
        """Make these the chosen policy."""
        self.rows.chosen[:], self._is_packed = choices, False

    def sweeper(self) -> Sweeper:
        """See `Operator`."""
        return CopySweeper(self)

    def relax(self, values: Floats, gain: float, lookahead: float) -> None:
        """See `Operator`. The sweep goes down the states and back up, and guesses nothing."""
        kernels.relax(self.rows, self._packed, values, float(gain))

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
