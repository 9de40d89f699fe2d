"""The `Sweeper` of a network: the tables that its kernels read, in units that suit single precision."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand, offsets
from mdpsolve._core.compiled.simd import WIDE, aligned_zeros
from mdpsolve._core.compiled.threads import Pacer
from mdpsolve.models.network.states import sweep_kernels as kernels
from mdpsolve.models.network.states.stencil import BLOCK, EXIT, PROJECTION, Residuals
from mdpsolve.models.network.states.sweep_kernels import AT, BELOW, BEYOND, BOOSTED, COUNT, HEAD, LEVEL, LINK, OPEN, OUTFLOW, RATE, SERVICE, SERVICE_RATE
from mdpsolve.models.network.states.sweep_plan import SweepPlan, pack_orders
from mdpsolve.solvers.bellman.operator import Bounds

if TYPE_CHECKING:
    from mdpsolve.models.network.states.operator import NetworkOperator


class NetworkSweeper:
    """Rates are in units of the greatest total rate, and costs in units of the greatest cost."""

    def __init__(self, operator: NetworkOperator) -> None:
        self._operator, self._pacer = operator, Pacer(operator.lanes > 1)
        model, region, s = operator.model, operator.region, operator.stencil
        sizes = -(-region.lengths // WIDE)
        rows, places = expand(sizes)
        # After the rows comes a pack for the restart's correction, and room to read ahead.
        self._restart = WIDE * len(rows)
        lanes = self._restart + WIDE * (1 + -(-s.inner_step // WIDE))
        rates = (s.arrival_rates / operator.rate).astype(np.float32)
        records = _records(operator, rates, rows, WIDE * places)
        # Extrapolating a queue's own arrivals converges only if service outpaces them.
        slowest = model.each(lambda queue: queue.phase_rates.min())
        outpaced = (model.arrival_rates * model.phase_counts < slowest)[region.axes]
        self._boosts = np.where(outpaced, rates, 0)
        lines = s.edge_starts[:-1] + np.arange(len(model.nodes))
        edge_rates = np.insert(s.edge_rates / operator.rate, model.graph.starts[1:], 0)
        self._packs = kernels.Packs(
            records=records.ravel(),
            rates=records.ravel().view(np.float32),
            size=records.shape[1],
            first_link=HEAD + SERVICE * len(rates),
            inner_services=(s.inner_rates / operator.rate).astype(np.float32),
            step=s.inner_step,
            inner_rate=rates[-1],
            outer_rate=rates[:-1].sum(),
            boosts=self._boosts.copy(),
            floor=rates.min(),
            node_axes=s.node_axes,
            first_edges=lines,
            edge_rates=edge_rates.astype(np.float32),
            edge_targets=np.insert(s.edge_targets * np.int64(lanes), model.graph.starts[1:], 0),
            residuals=aligned_zeros((len(edge_rates), lanes), np.uint16),
        )
        depth = model.phase_counts[region.axes[0]]
        self._orders = np.pad(pack_orders(region, sizes), ((0, 0), (0, kernels.LEAD)))
        plan = SweepPlan(operator.passes.tolist(), region, sizes, depth)
        self._serial = plan.serial()
        self._threaded = plan.threaded(operator.lanes) if operator.lanes > 1 else None
        self._starts = region.starts[rows] + WIDE * places
        firsts = (WIDE * offsets(sizes)).astype(np.uint32)
        self._kept = Residuals(self._packs.residuals, firsts, 0.0, 1 / operator.max_cost)
        self._correction = aligned_zeros((len(model.nodes), lanes), np.float32)
        self.unit = operator.max_cost / operator.rate

    def begin(self, values: Floats, gain: float) -> Bounds:
        """See `Sweeper`."""
        self._kept = self._kept._replace(gain=float(gain))
        self.restart()
        return self._operator.keep_residuals(values, self._kept)

    def restart(self) -> None:
        """See `Sweeper`."""
        self._correction[:] = 0

    def relax(self, gain: float, lookahead: float) -> float:
        """See `Sweeper`."""
        self._packs.boosts[:] = lookahead * self._boosts
        before = self._correction[:, self._restart] = self._correction[0, 0]
        rest = np.float32((gain - self._kept.gain) * self._kept.scale)
        job = self._packs, self._orders, self._correction, rest
        self._pacer.run(
            lambda: kernels.relax_tasks(*job, self._serial),
            lambda: kernels.relax_threaded(*job, *self._threaded),
        )
        return (float(self._correction[0, 0]) - float(before)) * self.unit

    def read(self, out: Floats) -> None:
        """See `Sweeper`."""
        kernels.unpad(self._correction, self._starts, out)


def _records(operator: NetworkOperator, rates: Floats, rows: Ints, levels: Ints) -> Ints:
    """The records of the packs that begin at these inner ``levels`` of these ``rows``."""
    s, lengths, outer = operator.stencil, operator.region.lengths, len(rates) - 1
    own = np.arange(len(rows)) * WIDE
    firsts, links = own[levels == 0], HEAD + SERVICE * len(rates)
    fields = np.zeros((links + LINK * (outer + 1), len(rows)), np.int32)
    real = fields.view(np.float32)

    def link(place: int, there: Ints, counts: Ints) -> None:
        at = firsts[there] + levels
        fields[place + AT], fields[place + COUNT] = np.where(counts > 0, at, own), counts
        fields[place + BEYOND] = WIDE * len(rows) if s.boundary == EXIT else at + counts - 1

    link(0, rows, lengths[rows] - levels)
    lost = {BLOCK: s.inner_step, PROJECTION: 1, EXIT: 0}[s.boundary]
    fields[OPEN] = np.minimum(lengths[rows] - lost, s.inner_full) - levels
    fields[LEVEL], fields[HEAD + SERVICE * outer + BELOW] = levels, own
    for axis in range(outer):
        above, below = operator.above[rows, axis], operator.below[rows, axis]
        there = np.where(above < 0, rows, above)
        exits = (above < 0) & (s.boundary == EXIT)
        counts = np.where(exits, 0, lengths[there] - levels)
        link(links + LINK * axis, there, counts)
        real[links + LINK * axis + RATE] = rates[axis]
        real[OUTFLOW] += np.where(exits | (there != rows), rates[axis], 0)
        service = HEAD + SERVICE * axis
        fields[service + BELOW] = np.where(below < 0, own, firsts[below] + levels)
        real[service + SERVICE_RATE] = s.row_rates[rows, axis] / operator.rate
        fields[service + BOOSTED] = np.where((below < 0) | (there == rows), 0, counts)
    return np.ascontiguousarray(fields.T)
