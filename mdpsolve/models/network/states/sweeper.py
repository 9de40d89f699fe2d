"""The `Sweeper` of a network: the tables that its kernels read, in units that suit single precision."""

from collections.abc import Callable

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints, expand, offsets
from mdpsolve._core.compiled.simd import WIDE, aligned_zeros
from mdpsolve._core.compiled.threads import Pacer
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states import sweep_kernels as kernels
from mdpsolve.models.network.states.stencil import BLOCK, EXIT, PROJECTION, Residuals, Stencil
from mdpsolve.models.network.states.sweep_kernels import HEAD, LINK, SERVICE
from mdpsolve.models.network.states.sweep_plan import SweepPlan
from mdpsolve.solvers.bellman.operator import Bounds

#: An exact pass that keeps the residuals. It returns the bounds, and the state to which an exit leads.
ExactPass = Callable[[Floats, Residuals], tuple[Bounds, int]]


def sweeper_bytes(model: Dynamics, packs: int) -> int:
    """The memory of a `NetworkSweeper` for a region whose rows have so many packs in all."""
    places, queues = places_of(model), len(model.queues)
    lines = len(places) + len(places.aims) + queues
    services = queues if model.interrupt_jobs else 2 * queues
    record = HEAD + SERVICE * services + LINK * queues
    return packs * (WIDE * (4 * len(places) + 2 * lines) + 4 * (record + queues + len(places)))


class NetworkSweeper:
    """Rates are in units of ``rate``, the greatest total, and costs in units of the greatest ``cost``."""

    def __init__(
        self, s: Stencil, plan: SweepPlan, exact: ExactPass, rate: float, cost: float
    ) -> None:
        self._plan, self._exact, self._pacer = plan, exact, Pacer(plan.lanes > 1)
        self.unit, self._size = cost / rate, int(s.starts[-1])
        rows, places = expand(plan.sizes)
        self._starts = s.starts[rows] + WIDE * places
        # After the rows comes a pack for the correction after an exit, and room to read ahead.
        self._exit = WIDE * len(rows)
        self._correction = aligned_zeros(
            (len(s.busy), self._exit + WIDE * (2 + s.inner_step // WIDE)), np.float32
        )
        # To serve hidden work is like taking one more edge: to the same vector, at the free node.
        refunds = np.append(s.outer_prices, [s.price if np.all(s.busy == s.free) else 0, 0]) != 0
        refunds = refunds[s.node_axes] & (s.busy == np.arange(len(s.busy)))
        lines = offsets(1 + np.diff(s.edge_starts) + refunds)
        self._packs = _packs(s, plan, rate, self._correction.shape[1], lines, refunds)
        self._boosts = self._packs.boosts.copy()
        firsts = WIDE * offsets(plan.sizes)
        self._kept = Residuals(
            self._packs.residuals, lines, refunds, firsts, self._packs.shown, 0.0, 1 / cost
        )

    def begin(self, values: Floats, gain: float) -> Bounds:
        """See `Sweeper`."""
        self._kept = self._kept._replace(gain=float(gain))
        self.restart()
        bounds, state = self._exact(values, self._kept)
        node, vector = divmod(state, self._size)
        pack = np.searchsorted(self._starts, vector, "right") - 1
        self._after_exit = node, WIDE * pack + vector - self._starts[pack]
        return bounds

    def restart(self) -> None:
        """See `Sweeper`."""
        self._correction[:] = 0

    def relax(self, gain: float, lookahead: float) -> float:
        """See `Sweeper`."""
        correction, plan, before = self._correction, self._plan, float(self._correction[0, 0])
        np.multiply(self._boosts, lookahead, out=self._packs.boosts)
        correction[:, self._exit] = correction[self._after_exit]
        job = self._packs, correction, np.float32((gain - self._kept.gain) * self._kept.scale)
        self._pacer.run(
            lambda: kernels.relax_tasks(*job, plan.serial),
            lambda: kernels.relax_threaded(*job, *plan.threaded),
        )
        return (float(correction[0, 0]) - before) * self.unit

    def read(self, out: Floats) -> None:
        """See `Sweeper`."""
        kernels.unpad(self._correction, self._starts, out)


def _packs(
    s: Stencil, plan: SweepPlan, rate: float, lanes: int, lines: Ints, refunds: Bools
) -> kernels.Packs:
    def single(rates: Floats) -> Floats:
        return (rates / rate).astype(np.float32)

    nodes, outer = np.arange(len(s.busy)), s.above.shape[1]
    edge_rates, edge_targets = np.zeros(lines[-1]), np.zeros(lines[-1], int)
    sources, places = expand(np.diff(s.edge_starts).astype(int))
    edge_rates[lines[sources] + places], edge_targets[lines[sources] + places] = (
        s.edge_rates,
        s.edge_targets,
    )
    service_rates = np.append(s.row_rates.max(axis=0), s.inner_rates.max())
    last = lines[1:][refunds] - 2
    edge_rates[last], edge_targets[last] = service_rates[s.node_axes[refunds]], s.free[refunds]
    records, arrivals, is_free = (
        _records(s, plan.sizes, rate),
        single(s.arrival_rates),
        s.busy != nodes,
    )
    services = np.minimum(s.node_axes, outer) + np.where(is_free, outer + 1, 0)
    return kernels.Packs(
        records=records.ravel(),
        rates=records.ravel().view(np.float32),
        size=records.shape[1],
        first_link=records.shape[1] - LINK * (outer + 1),
        orders=np.pad(plan.orders(), ((0, 0), (0, kernels.LEAD))),
        inner_services=single(s.inner_rates),
        step=s.inner_step,
        inner_rate=arrivals[-1],
        outer_rate=arrivals[:-1].sum(),
        floor=arrivals.min(),
        instant=np.float32(s.instant / rate),
        node_axes=s.node_axes,
        boosts=single(np.append(s.boosts, 0))[s.node_axes],
        services=HEAD + SERVICE * services,
        partners=np.where(is_free, s.busy, s.free).astype(np.int64),
        first_edges=lines,
        edge_rates=single(edge_rates),
        edge_targets=edge_targets * lanes,
        shown=np.zeros((len(nodes), len(records) if s.price else 0), np.int32),
        residuals=aligned_zeros((lines[-1], lanes), np.uint16),
    )


def _records(s: Stencil, sizes: Ints, rate: float) -> Ints:
    """By pack, its record. The rows have these ``sizes`` in packs."""
    rows, places = expand(sizes)
    levels, own, firsts = WIDE * places, WIDE * np.arange(len(rows)), WIDE * offsets(sizes)
    lengths, nothing = np.diff(s.starts).astype(int), np.zeros(len(rows), np.int32)

    def bits(rates: Floats) -> Ints:
        return (rates / rate + nothing).astype(np.float32).view(np.int32)

    def link(there: Ints, counts: Ints, rates: Floats) -> list[Ints]:
        at = firsts[there] + levels
        beyond = nothing + firsts[-1] if s.boundary == EXIT else at + counts - 1
        return [np.where(counts > 0, at, own), counts, beyond, bits(rates)]

    links, services, jumps, outflow = [], [], [], np.zeros(len(rows))
    has_busy_nodes = (s.busy != s.free).any()
    for axis, arrival_rate in enumerate(s.arrival_rates[:-1]):
        above, below = s.rows_above[rows, axis], s.rows_below[rows, axis]
        there, exits = np.where(above < 0, rows, above), (above < 0) & (s.boundary == EXIT)
        counts, empty = np.where(exits, 0, lengths[there] - levels), below < 0
        links += link(there, counts, arrival_rate)
        outflow += np.where(exits | (there != rows), arrival_rate, 0)
        # An empty busy node jumps to its free one, and a free one with jobs to its busy one.
        rates = np.where(empty & has_busy_nodes, s.instant, s.row_rates[rows, axis])
        boosted = np.where(empty | (there == rows), 0, counts)
        services += [np.where(empty, own, firsts[below] + levels), bits(rates), boosted]
        if has_busy_nodes:
            jumps += [own, bits(np.where(empty, 0, s.instant)), nothing]
    lost = {BLOCK: s.inner_step, PROJECTION: 1, EXIT: 0}[s.boundary]
    head = [
        *link(rows, lengths[rows] - levels, outflow),
        np.minimum(lengths[rows] - lost, s.inner_full) - levels,
        levels,
    ]
    waiting, end = [own, nothing, nothing], [nothing] * LINK
    fields = [*head, *services, *waiting, *jumps, *links, *end]
    return np.ascontiguousarray(np.array(fields, np.int32).T)
