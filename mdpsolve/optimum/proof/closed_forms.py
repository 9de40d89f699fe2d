"""Bounds on the optimal cost that need no table, for any number of queues."""

from __future__ import annotations

import math

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.dynamics.queue import mean_excess, work_noise
from mdpsolve.models.network.network import Network
from mdpsolve.policies.polling.potential import PollingPotential
from mdpsolve.solvers.bellman.operator import Bounds


def lower_bound(network: Network) -> float:
    """The cμ rule's cost with free switching, plus the least that travelling to the jobs adds.

    docs/certificates.md has the proof. It is exact for one queue, and in light traffic.
    """
    order = np.argsort(-network.work_costs, kind="stable")
    loads = network._loads[order]
    weights = network.work_costs[order]
    spare = 1 - np.cumsum(loads)
    # For each queue: the price of work there, summed over the priority sets that contain it.
    prices = np.cumsum(((weights - np.append(weights[1:], 0)) / spare)[::-1])[::-1]
    delays = network._graph.travel_times[:, order] @ (prices * loads)
    travel = loads @ delays[order] + spare[-1] * delays.min()
    total = prices @ work_noise(network)[order] / 2 + travel + mean_excess(network)
    roundings = len(network.nodes) + len(order) + network.phase_counts.max() + 10
    return float(total * max(1 - 4 * roundings * EPSILON / spare[-1], 0))


def greatest_excess(network: Network) -> float:
    """The most by which the holding cost can exceed ``work_costs @ work``."""
    return math.fsum(
        point.holding_cost * point._service.progress[-1] for point in network.demand_points
    )


def short_tour(network: Network) -> Ints:
    """The quickest of node order and the nearest-neighbour tours."""
    size = len(network.demand_points)
    times, everyone = network._graph.travel_times[:size, :size], np.arange(size)
    tours, visited = everyone[:, None], np.eye(size, dtype=bool)
    for _ in range(size - 1):
        nearest = np.where(visited, np.inf, times[tours[:, -1]]).argmin(axis=1)
        tours, visited[everyone, nearest] = np.column_stack([tours, nearest]), True
    tours = np.vstack([everyone, tours])
    lengths = times[tours, np.roll(tours, -1, axis=1)].sum(axis=1)
    return np.array(tours[np.argmax(lengths <= lengths.min() * (1 + 1e-9))])


def safe_potential(network: Network, weights: Floats, tour: Ints) -> PollingPotential:
    """A potential whose drift provably falls by ``weights`` per unit of work, rounding and all."""
    shortfall = weights - PollingPotential(network, weights, tour).drift().weights
    margin = 16 * np.maximum(shortfall, 4 * EPSILON * weights)
    return PollingPotential(network, weights + margin, tour)


def drift_top(potential: PollingPotential, slopes: Floats) -> float:
    """A proven t with ``work_costs @ u + drift <= t - slopes @ u``, or infinity if there is none."""
    drift, network = potential.drift(), potential.network
    needed = (network.work_costs + slopes) * (1 + 8 * EPSILON)
    return drift.top if np.all(drift.weights >= needed) else math.inf


def polling_bound(potential: PollingPotential) -> float:
    """A proven upper bound on the cost of polling along the potential's tour."""
    top = drift_top(potential, np.zeros(len(potential.tour)))
    return top + mean_excess(potential.network) * (1 + 1e-12)


def polling_cost(potential: PollingPotential) -> Bounds:
    """Bounds on polling's cost that allow for rounding, from a potential for the true costs."""
    drift = potential.drift()
    costs = potential.network.work_costs
    excess = mean_excess(potential.network)
    if not np.all(drift.weights > 0):
        return Bounds(0.0, math.inf)
    lower = drift.bottom * (costs / drift.most_weights).min() + excess * (1 - 1e-12)
    upper = drift.top * (costs / drift.weights).max() + excess * (1 + 1e-12)
    return Bounds.widened(lower, upper, 128 * EPSILON * upper)
