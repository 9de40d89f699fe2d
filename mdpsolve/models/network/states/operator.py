"""The matrix-free Bellman operator of a network on a region."""

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints, expand, offsets
from mdpsolve._core.compiled.simd import WIDE, WIDTH
from mdpsolve._core.compiled.threads import Pacer, thread_count
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.states import stencil
from mdpsolve.models.network.states.boundary import Block, Boundary, Exit, Projection, rows_above
from mdpsolve.models.network.states.sweep_plan import node_passes
from mdpsolve.models.network.states.sweeper import NetworkSweeper
from mdpsolve.models.spaces.region import Region
from mdpsolve.solvers.bellman.operator import Bounds, Sweeper

#: Below this many states, waking threads costs more than they save.
THREADED_STATES = 100_000
#: Vectors whose exit costs are computed at once, which bounds the temporary arrays.
EXIT_BATCH = 20_000
#: A row costs about as much to set up as this many of its vectors do to evaluate.
ROW_SETUP = 12
UNKEPT = stencil.Residuals(np.empty((0, 0), np.uint16), np.empty(0, np.uint32), 0.0, 0.0)


class NetworkOperator:
    """A `Operator` whose state ``node * region.size + vector`` is never stored.

    An action is 0 to stay, or else the position of a neighbour at the node, counted from 1.
    """

    def __init__(self, model: Dynamics, region: Region, boundary: Boundary | None = None) -> None:
        self.model, self.region, self.boundary = model, region, boundary or Block()
        self.shape = (len(model.nodes), region.size)
        self.states = len(model.nodes) * region.size
        self.rate = model.uniformization_rate
        threaded = self.states >= THREADED_STATES and len(region.axes) > 1
        self.lanes = thread_count() if threaded else 1
        self._pacer = Pacer(self.lanes > 1)
        work = offsets(region.lengths + ROW_SETUP)
        self._cuts = np.searchsorted(work, np.linspace(0, work[-1], self.lanes + 1))
        #: By row and outer axis, the row after an arrival, and after a phase of service; or -1.
        self.above, self.below = _neighbours(model, region, self.boundary)
        self.stencil = _build_stencil(model, region, self.boundary, self.above, self.below)
        self.passes = np.array(node_passes(model, int(region.axes[0])), np.uint32)
        #: A constant added to every lump of an `Exit` boundary.
        self.exit_offset = 0.0
        s = self.stencil
        most = model.at(Queue.work, (region.tops + 1 + model.phase_counts)[None])[0]
        self._outer_charges = 2 * float(np.abs(s.outer_prices) @ most[region.axes[:-1]])
        self.max_cost = float(s.row_costs.max() + s.inner_costs[-1] + s.exit_costs.max(initial=0))
        self.max_cost += float(s.edge_costs.max(initial=0))

    def _shaped(self, values: Floats) -> Floats:
        # The kernels read the restart's value from a copy, which no thread writes during a pass.
        self.stencil.restart[0] = values.flat[0] + self.exit_offset
        return values.reshape(self.shape)

    def _bellman(self, values: Floats, step: float, out: Floats, actions: Ints, kept: stencil.Residuals = UNKEPT) -> Bounds:
        job = self.stencil, self._shaped(values), step, out, actions, kept
        extremes = np.tile([np.inf, -np.inf, 0.0], (self.lanes, 1))
        self._pacer.run(
            lambda: stencil.bellman_rows(*job, 0, len(self.region.lengths), extremes[0]),
            lambda: stencil.bellman_threaded(*job, self._cuts, extremes),
        )
        size = 2 * extremes[:, 2].max() + 2 * abs(self.stencil.inner_charges[-1])
        size += abs(self.exit_offset) + self._outer_charges
        terms = len(self.region.axes) + self.model.phase_counts.max() + 6
        rounding = terms * EPSILON * (self.max_cost + self.rate * size)
        return Bounds.widened(extremes[:, 0].min(), extremes[:, 1].max(), rounding)

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """See `Operator`."""
        target = np.empty((0, 0)) if out is None else out.reshape(self.shape)
        return self._bellman(values, step, target, np.empty((0, 0), np.uint16))

    def keep_residuals(self, values: Floats, kept: stencil.Residuals) -> Bounds:
        """`bellman`, which also writes down the residual of every action."""
        return self._bellman(values, 0.0, np.empty((0, 0)), np.empty((0, 0), np.uint16), kept)

    def greedy(self, values: Floats) -> Ints:
        """See `Operator`. Ties go to staying, then to node order."""
        actions = np.zeros(self.shape, np.uint16)
        self._bellman(values, 0.0, np.empty((0, 0)), actions)
        return actions.ravel()

    def sweeper(self) -> Sweeper:
        """See `Operator`."""
        return NetworkSweeper(self)


def _neighbours(model: Dynamics, region: Region, boundary: Boundary) -> tuple[Ints, Ints]:
    above, below = np.empty((2, *region.rows.shape), np.int32)
    for axis, queue in enumerate(model.queues[queue] for queue in region.axes[:-1]):
        above[:, axis] = rows_above(region, axis, queue.step, boundary)
        full = np.flatnonzero(queue.is_full(region.rows[:, axis]))
        above[full, axis] = full
        below[:, axis] = region.shifted(axis, -1)
    return above, below


def _build_stencil(model: Dynamics, region: Region, boundary: Boundary, above: Ints, below: Ints) -> stencil.Stencil:
    *outer, inner = (model.queues[queue] for queue in region.axes)
    count, step = len(region.lengths), inner.step
    row_rates, row_costs = np.empty(above.shape), np.zeros(count)
    prices = np.zeros(len(region.axes))
    if isinstance(boundary, Projection):
        prices = boundary.by_queue(region)[region.axes]
    for axis, point in enumerate(outer):
        row_rates[:, axis] = point.phase_rate(region.rows[:, axis])
        row_costs += point.cost(region.rows[:, axis])
        if prices[axis]:
            work = point.work(region.rows[:, axis] + point.step)
            hidden = work - point.work(region.tops[region.axes[[axis]]])
            row_costs += point.arrival_rate * prices[axis] * np.maximum(hidden, 0)
    levels = np.arange(region.lengths[0] + step + WIDE)
    node_axes = np.full(len(model.nodes), len(region.axes), np.uint32)
    node_axes[region.axes] = np.arange(len(region.axes))
    graph = model.graph
    exit_starts, exit_costs = np.zeros(0, np.int64), np.zeros((0, 0))
    if isinstance(boundary, Exit):
        exit_starts, exit_costs = _exit_costs(model, region, boundary, above)
    return stencil.Stencil(
        boundary={Block: stencil.BLOCK, Projection: stencil.PROJECTION, Exit: stencil.EXIT}[
            type(boundary)
        ],
        starts=region.starts.astype(np.uint32),
        above=_spans(region, above),
        below=_spans(region, below),
        row_costs=row_costs,
        row_rates=row_rates,
        inner_costs=inner.cost(levels),
        inner_rates=inner.phase_rate(levels),
        inner_step=step,
        inner_full=inner.full_level,
        arrival_rates=model.arrival_rates[region.axes],
        node_axes=node_axes,
        edge_starts=graph.starts.astype(np.uint32),
        edge_targets=graph.targets.astype(np.uint32),
        edge_shifts=(graph.targets - expand(np.diff(graph.starts))[0]) * region.size,
        edge_rates=graph.edge_rates,
        edge_costs=graph.cost_rates[graph.rates > 0],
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
    costs = np.zeros((len(model.nodes), starts[-1]))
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
