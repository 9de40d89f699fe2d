"""The matrix-free Bellman operator of a network on a region."""

from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints, expand, offsets
from mdpsolve._core.compiled.simd import WIDE, WIDTH
from mdpsolve._core.compiled.threads import Pacer, thread_count
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.states import stencil
from mdpsolve.models.network.states.boundary import (
    Block,
    Boundary,
    Exit,
    Projection,
    Reentry,
    rows_above,
)
from mdpsolve.models.network.states.stencil import Residuals
from mdpsolve.models.network.states.sweep_plan import SweepPlan, node_passes
from mdpsolve.models.network.states.sweeper import NetworkSweeper
from mdpsolve.models.spaces.region import Region
from mdpsolve.solvers.bellman.operator import Bounds, Sweeper

#: Below this many states, waking threads costs more than they save.
THREADED_STATES = 100_000
#: Vectors whose exit costs are computed at once, which bounds the temporary arrays.
EXIT_BATCH = 20_000
#: A row costs about as much to set up as this many of its vectors do to evaluate.
ROW_SETUP = 12
#: What an exact pass is given for the outputs that nobody wants.
NO_VALUES, NO_ACTIONS = np.empty((0, 0)), np.empty((0, 0), np.uint16)
UNKEPT = Residuals(
    NO_ACTIONS,
    np.empty(0, int),
    np.empty(0, bool),
    np.empty(0, int),
    np.empty((0, 0), np.int32),
    0.0,
    0.0,
)
#: In a sweep, what takes no time is so many times faster than all else together.
INSTANT = 1e15
#: What a state takes in addition, if something cannot be interrupted.
COMMITMENT_BYTES = 12


class NetworkOperator:
    """A `Operator` whose state ``place * region.size + vector`` is never stored.

    `Places` numbers the places and their actions.
    """

    def __init__(self, model: Dynamics, region: Region, boundary: Boundary | None = None) -> None:
        self.model, self.region, self.boundary = model, region, boundary or Block()
        self.places = places_of(model)
        self.shape = (len(self.places), region.size)
        self.states = len(self.places) * region.size
        self.rate = model.uniformization_rate
        threaded = self.states >= THREADED_STATES and len(region.axes) > 1
        self.lanes = thread_count() if threaded else 1
        self._pacer = Pacer(self.lanes > 1)
        work = offsets(region.lengths + ROW_SETUP)
        self._cuts = np.searchsorted(work, np.linspace(0, work[-1], self.lanes + 1))
        self.stencil = _build_stencil(model, region, self.boundary)
        self.passes = np.array(node_passes(model, int(region.axes[0])), np.uint32)
        #: A constant added to every lump of an `Exit` boundary.
        self.exit_offset = 0.0
        #: The state to which an exit leads, for the last values that were given.
        self.restart = 0
        s = self.stencil
        most = model.at(Queue.work, (region.tops + 1 + model.phase_counts)[None])[0]
        self._outer_charges = 2 * float(np.abs(s.outer_prices) @ most[region.axes[:-1]])
        self.max_cost = float(s.row_costs.max() + s.inner_costs[-1] + s.exit_costs.max(initial=0))
        self.max_cost += float(s.edge_costs.max(initial=0))

    def _shaped(self, values: Floats) -> Floats:
        if isinstance(edge := self.boundary, Reentry):
            self.restart = int(edge.entries[values.flat[edge.entries].argmin()])
        # The kernels read the restart's value from a copy, which no thread writes during a pass.
        self.stencil.restart[0] = values.flat[self.restart] + self.exit_offset
        return values.reshape(self.shape)

    @cached_property
    def _jobs(self) -> list[tuple[int, int, Bools, Bools]]:
        """Each demand point that has a busy place, that place, and its empty and mid-job vectors."""
        if self.model.interrupt_jobs:
            return []
        levels = self.region.vectors()
        empty, begun = (levels == 0).T.copy(), (levels % self.model.phase_counts > 0).T.copy()
        return [(i, busy, empty[i], begun[i]) for i, busy in enumerate(self.places.busy)]

    def _bellman(
        self, values: Floats, step: float, out: Floats, actions: Ints, kept: Residuals = UNKEPT
    ) -> Bounds:
        h = self._shaped(values)
        if self.model.interruptible:
            return Bounds.widened(*self._pass(h, step, out, actions, kept))
        # One step of value iteration, in which to begin something is to take its own step at once.
        for point, busy, empty, _ in self._jobs:
            np.copyto(h[busy], h[point], where=empty)
        after = np.empty(self.shape)
        *_, rounding = self._pass(h, 1 / self.rate, after, actions, kept)
        self._begin_best(after, actions)
        after -= h
        after += h[0, 0]
        after *= self.rate
        bounds = Bounds.widened(after.min(), after.max(), 2 * rounding)
        if out.size:
            after *= step
            after -= h[0, 0]
            np.add(h, after, out=out)
        return bounds

    def _begin_best(self, after: Floats, actions: Ints) -> None:
        """Let each demand point take the value of the best changeover or job that it can begin."""

        def begin(point: int, place: int, action: int, where: Bools) -> None:
            np.copyto(after[point], after[place], where=where)
            if actions.size:
                actions[point, where] = action

        for point in range(len(self.model.queues)):
            for action, move in enumerate(self.places.moves[point], 1):
                if move.is_instant:
                    begin(point, move.target, action, after[move.target] < after[point])
        for point, busy, empty, begun in self._jobs:
            begin(point, busy, 0, begun | (~empty & (after[busy] <= after[point])))
            np.copyto(after[busy], after[point], where=empty)

    def _pass(
        self, h: Floats, step: float, out: Floats, actions: Ints, kept: Residuals
    ) -> tuple[float, float, float]:
        """The least and the greatest residual, and the allowance for their rounding."""
        job = self.stencil, h, step, out, actions, kept
        extremes = np.tile([np.inf, -np.inf, 0.0], (self.lanes, 1))
        self._pacer.run(
            lambda: stencil.bellman_rows(*job, 0, len(self.region.lengths), extremes[0]),
            lambda: stencil.bellman_threaded(*job, self._cuts, extremes),
        )
        size = 2 * extremes[:, 2].max() + 2 * abs(self.stencil.inner_charges[-1])
        size += abs(self.exit_offset) + self._outer_charges
        terms = len(self.region.axes) + self.model.phase_counts.max() + 6
        rounding = terms * EPSILON * (self.max_cost + self.rate * size)
        return extremes[:, 0].min(), extremes[:, 1].max(), rounding

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        target = NO_VALUES if out is None else out.reshape(self.shape)
        return self._bellman(values, step, target, NO_ACTIONS)

    def greedy(self, values: Floats) -> Ints:
        """See `Operator`. Ties go to staying, then to node order."""
        actions = np.zeros(self.shape, np.uint16)
        self._bellman(values, 0.0, NO_VALUES, actions)
        return actions.ravel()

    def sweeper(self) -> Sweeper:
        """See `Operator`."""

        def exact(values: Floats, kept: Residuals) -> tuple[Bounds, int]:
            return self._bellman(values, 0.0, NO_VALUES, NO_ACTIONS, kept), self.restart

        depth = int(self.model.phase_counts[self.region.axes[0]])
        plan = SweepPlan(self.passes.tolist(), self.region, depth, self.lanes)
        return NetworkSweeper(self.stencil, plan, exact, self.rate, self.max_cost)


def _build_stencil(model: Dynamics, region: Region, boundary: Boundary) -> stencil.Stencil:
    *outer, inner = (model.queues[queue] for queue in region.axes)
    count, step = len(region.lengths), inner.step
    above, below = np.empty((2, count, len(outer)), np.int32)
    row_rates, row_costs = np.empty(above.shape), np.zeros(count)
    prices = np.zeros(len(region.axes))
    if isinstance(boundary, Projection):
        prices = boundary.by_queue(region)[region.axes]
    for axis, point in enumerate(outer):
        above[:, axis] = rows_above(region, axis, point.step, boundary)
        full = np.flatnonzero(point.is_full(region.rows[:, axis]))
        above[full, axis] = full
        below[:, axis] = region.shifted(axis, -1)
        row_rates[:, axis] = point.phase_rate(region.rows[:, axis])
        row_costs += point.cost(region.rows[:, axis])
        if prices[axis]:
            work = point.work(region.rows[:, axis] + point.step)
            hidden = work - point.work(region.tops[region.axes[[axis]]])
            row_costs += point.arrival_rate * prices[axis] * np.maximum(hidden, 0)
    levels = np.arange(region.lengths[0] + step + WIDE)
    places, points = places_of(model), np.arange(len(region.axes))
    node_axes = np.full(len(places), len(region.axes), np.uint32)
    node_axes[region.axes] = node_axes[np.array(places.busy)[region.axes]] = points
    busy, free = np.tile(np.arange(len(places), dtype=np.uint32), (2, 1))
    busy[points], free[places.busy] = places.busy, points
    begun = (
        region.rows[: 0 if model.interrupt_jobs else None] % model.phase_counts[region.axes[:-1]]
    )
    # Extrapolating a queue's own arrivals converges only if service outpaces them.
    slowest = model.each(lambda queue: queue.phase_rates.min())
    boosts = np.where(model.arrival_rates * model.phase_counts < slowest, model.arrival_rates, 0.0)
    moves = np.array([move for moves in places.moves for move in moves]).reshape(-1, 4)
    targets, instant = moves[:, 0].astype(np.int64), INSTANT * model.uniformization_rate
    rates = np.minimum(moves[:, 1], instant)
    exit_starts, exit_costs = np.zeros(0, np.int64), np.zeros((0, 0))
    if isinstance(boundary, Exit):
        exit_starts, exit_costs = _exit_costs(model, region, boundary, above)
    return stencil.Stencil(
        boundary={Block: stencil.BLOCK, Projection: stencil.PROJECTION}.get(
            type(boundary), stencil.EXIT
        ),
        starts=region.starts.astype(np.uint32),
        above=_spans(region, above),
        below=_spans(region, below),
        rows_above=above,
        rows_below=below,
        row_costs=row_costs,
        row_rates=row_rates,
        inner_costs=inner.cost(levels),
        inner_rates=inner.phase_rate(levels),
        inner_step=step,
        inner_full=inner.full_level,
        arrival_rates=model.arrival_rates[region.axes],
        boosts=boosts[region.axes],
        node_axes=node_axes,
        stay_costs=np.where(np.isin(np.arange(len(places)), list(places.ends)), np.inf, 0.0),
        busy=busy,
        free=free,
        row_begun=np.where(begun > 0, np.inf, 0.0),
        inner_begun=np.where(levels % step > 0, np.inf, 0.0),
        instant=instant,
        edge_starts=places.starts.astype(np.uint32),
        edge_targets=targets.astype(np.uint32),
        edge_shifts=(targets - expand(np.diff(places.starts))[0]) * region.size,
        edge_rates=rates,
        edge_costs=rates * moves[:, 2],
        price=float(prices[-1]),
        inner_charges=prices[-1] * inner.work(levels),
        outer_prices=prices[:-1],
        restart=np.zeros(1),
        exit_starts=exit_starts,
        exit_costs=exit_costs,
    )


def _spans(region: Region, rows: Ints) -> Ints:
    """The start and length of each given row. Row -1 has neither."""
    spans = np.zeros((len(region.lengths) + 1, 2), np.uint32)
    spans[:-1, 0], spans[:-1, 1] = region.starts[:-1], region.lengths
    return spans[rows]


def _exit_costs(
    model: Dynamics, region: Region, boundary: Exit, above: Ints
) -> tuple[Ints, Floats]:
    """The rate of lump costs at the vectors from which some arrival leaves: each row's last few."""
    lengths, steps = region.lengths, model.phase_counts
    inside = np.column_stack(
        [np.where(above >= 0, lengths[above], 0), np.maximum(lengths - steps[region.axes[-1]], 0)]
    )
    safe = inside.min(axis=1)
    starts = WIDTH + offsets(lengths - safe)  # a pack may begin before the first
    costs = np.zeros((len(places_of(model)), starts[-1]))
    for axis, queue in enumerate(region.axes):
        rows, positions = expand(lengths - inside[:, axis])
        for first in range(0, len(rows), EXIT_BATCH):
            row = rows[first : first + EXIT_BATCH]
            level = inside[row, axis] + positions[first : first + EXIT_BATCH]
            vectors = region.join(row, level)
            lumps = boundary.lumps(model.after_arrival(vectors, queue))
            lumps *= ~model.queues[queue].is_full(vectors[:, queue])
            costs[:, starts[row] + level - safe[row]] += model.arrival_rates[queue] * lumps
    return starts, costs
