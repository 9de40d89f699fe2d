"""Joining a table to its polling fallback, so that together they prove an upper bound."""

from __future__ import annotations

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints, expand
from mdpsolve.models.dynamics.queue import work_by_queue
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.closed_forms import drift_top, greatest_excess, safe_potential
from mdpsolve.policies.polling.potential import PollingPotential
from mdpsolve.policies.table import Fallback

#: The hand-back set is taken this much larger and smaller, since the policy tests it in floats.
SLACK = 1e-9
#: The region must hold a simplex this many times as large as one through polling's mean work.
LEAST_REACH = 1.2
#: Where the hand-back set ends, between polling's mean work and the edge of the region.
DEPTH = 0.6


def _row_loads(network: Network, region: Region, slopes: Floats, rows: Ints) -> Floats:
    loads = np.zeros(len(rows))
    for axis, queue in enumerate(region.axes[:-1]):
        loads += slopes[queue] * network.demand_points[queue]._service.work(rows[:, axis])
    return loads


def least_load_outside(network: Network, region: Region, slopes: Floats) -> float:
    """The least ``slopes @ work`` of a vector that is not in the region."""
    inner = region.axes[-1]
    ends = slopes[inner] * network.demand_points[inner]._service.work(region.lengths)
    least = (_row_loads(network, region, slopes, region.rows) + ends).min()
    for axis in range(len(region.axes) - 1):
        rows = region.rows[region.rows_ahead[axis] < 0]
        rows[:, axis] += 1
        least = min(least, _row_loads(network, region, slopes, rows).min())
    return float(least)


def reach(network: Network, region: Region, mean_work: Floats) -> tuple[float, Floats]:
    """The size of the best simplex in the region, and its slopes, scaled to 1 at ``mean_work``."""
    extents = work_by_queue(network, region.tops[None] + 1)[0]
    shapes = [1 / mean_work, 1 / extents, 1 / np.sqrt(mean_work * extents), network.service_rates]
    shapes = [shape / (shape @ mean_work) for shape in shapes]
    sizes = [least_load_outside(network, region, shape) for shape in shapes]
    return max(sizes), shapes[int(np.argmax(sizes))]


def design_fallback(
    network: Network, region: Region, polling: PollingPotential, lower: float
) -> tuple[Fallback, PollingPotential] | None:
    """A fallback whose drift is below ``lower`` until it hands back, if the region admits one.

    Raising polling's weights by ``slopes`` adds ``slopes @ (mean work - work)`` to its drift.
    """
    size, shape = reach(network, region, polling.mean_work)
    if size < LEAST_REACH:
        return None
    surplus = max(polling.gain + greatest_excess(network) - lower, 1e-3 * lower)
    slopes = shape * surplus / (DEPTH * (size - 1))
    potential = safe_potential(network, network.work_costs + slopes, polling.tour)
    threshold = float(slopes @ polling.mean_work + surplus)
    return Fallback(polling.tour, potential.weights, slopes, threshold), potential


def fallback_bound(potential: PollingPotential, fallback: Fallback) -> float:
    """A proven bound on cost plus drift for as long as the fallback is in charge."""
    top = drift_top(potential, fallback.slopes) + greatest_excess(potential.network)
    return top + abs(top) * 1e-12 - fallback.threshold * (1 - SLACK)


def exit_rounding(potential: PollingPotential, region: Region, offset: float) -> float:
    """What rounding in the lumps, and in the policy's choice of a first target, adds to a drift."""
    network = potential.network
    error = 3 * potential.rounding(region.tops + network.phase_counts) + EPSILON * abs(offset)
    return float(network.arrival_rates.sum() * error)


class Entrances:
    """The states where polling can hand back: a service phase has just ended at its target."""

    def __init__(self, region: Region, potential: PollingPotential, fallback: Fallback) -> None:
        network, slopes, inner = potential.network, fallback.slopes, region.axes[-1]
        levels = np.arange(region.lengths[0])
        line = slopes[inner] * network.demand_points[inner]._service.work(levels)
        room = fallback.threshold * (1 + SLACK) - _row_loads(network, region, slopes, region.rows)
        ends = np.minimum(np.searchsorted(line, room), region.lengths)
        self._rounding = potential.rounding(region.tops)
        self._threshold, self._states, self._potentials = fallback.threshold, [], []
        for queue, point in enumerate(network.demand_points):
            stride = slopes[queue] / min(point.service_phases) + 2 * SLACK * fallback.threshold
            begins = np.minimum(np.searchsorted(line, room - stride), ends)
            row, offset = expand(ends - begins)
            vectors = region.join(row, begins[row] + offset)
            self._states.append(queue * region.size + region.starts[row] + begins[row] + offset)
            self._potentials.append(potential.values(vectors, queue)[queue])
        #: The size of the potential there.
        self.scale = max(float(np.abs(part).max(initial=0)) for part in self._potentials)

    def least_offset(self, values: Floats) -> float:
        """The least K for which ``values - values[0] <= potential + K`` at every entrance."""
        flat = values.ravel()
        gaps = (
            flat[states] - levels
            for states, levels in zip(self._states, self._potentials, strict=True)
        )
        worst = np.max([gap.max(initial=-np.inf) for gap in gaps]) - flat[0]
        if self._threshold > 0 and not np.isfinite(worst):
            return np.inf  # some state must lead into a hand-back set that is not empty
        return float(worst + self._rounding + 4 * EPSILON * np.abs(flat).max())
