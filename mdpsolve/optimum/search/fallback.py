"""Choosing the polling rule that takes over beyond a table."""

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.models.dynamics.queue import Queue
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.hand_back import least_workload_outside
from mdpsolve.optimum.proof.polling_drift import drift_bounds, greatest_excess
from mdpsolve.policies.polling.potential import PollingPotential
from mdpsolve.policies.table import Fallback

#: The region must hold a simplex this many times as large as one through polling's mean work.
LEAST_REACH = 1.2
#: Where the hand-back set ends, between polling's mean work and the edge of the region.
DEPTH = 0.6
#: Weights are raised by this many times their rounding error, so that a second solve clears it.
WEIGHT_MARGIN = 16
#: The least share of the lower bound by which polling is taken to exceed it, so that σ > 0.
LEAST_SURPLUS = 1e-3


def short_tour(model: Dynamics) -> Ints:
    """The quickest of node order and the nearest-neighbour tours."""
    size = len(model.queues)
    times, everyone = model.graph.travel_times[:size, :size], np.arange(size)
    tours, visited = everyone[:, None], np.eye(size, dtype=bool)
    for _ in range(size - 1):
        nearest = np.where(visited, np.inf, times[tours[:, -1]]).argmin(axis=1)
        tours, visited[everyone, nearest] = np.column_stack([tours, nearest]), True
    tours = np.vstack([everyone, tours])
    lengths = times[tours, np.roll(tours, -1, axis=1)].sum(axis=1)
    return np.array(tours[np.argmax(lengths <= lengths.min() * (1 + 1e-9))])


def safe_potential(model: Dynamics, weights: Floats, tour: Ints) -> PollingPotential:
    """A potential whose drift provably falls by ``weights`` per unit of work, rounding and all."""
    shortfall = weights - drift_bounds(PollingPotential(model, weights, tour)).weights
    margin = WEIGHT_MARGIN * np.maximum(shortfall, 4 * EPSILON * weights)
    return PollingPotential(model, weights + margin, tour)


def reach(model: Dynamics, region: Region, mean_work: Floats) -> tuple[float, Floats]:
    """The size of the best simplex in the region, and its slopes, scaled to 1 at ``mean_work``."""
    extents = model.at(Queue.work, region.tops[None] + 1)[0]
    shapes = [1 / mean_work, 1 / extents, 1 / np.sqrt(mean_work * extents), model.service_rates]
    shapes = [shape / (shape @ mean_work) for shape in shapes]
    sizes = [least_workload_outside(model, region, shape) for shape in shapes]
    return max(sizes), shapes[int(np.argmax(sizes))]


def design_fallback(
    model: Dynamics, region: Region, polling: PollingPotential, lower: float
) -> tuple[Fallback, PollingPotential] | None:
    """A fallback whose drift is below ``lower`` until it hands back, if the region admits one.

    Raising polling's weights by ``slopes`` adds ``slopes @ (mean work - work)`` to its drift.
    """
    size, shape = reach(model, region, polling.mean_work)
    if size < LEAST_REACH:
        return None
    surplus = max(polling.gain + greatest_excess(model) - lower, LEAST_SURPLUS * lower)
    slopes = shape * surplus / (DEPTH * (size - 1))
    potential = safe_potential(model, model.work_costs + slopes, polling.tour)
    threshold = float(slopes @ polling.mean_work + surplus)
    return Fallback(polling.tour, potential.weights, slopes, threshold), potential
