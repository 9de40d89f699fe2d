"""Bounds on the optimal cost that need no region, for any number of queues."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph, csr_array

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics


def lower_bound(model: Dynamics) -> float:
    """The least cost of the unlimited queues, plus that of the others. See docs/certificates.md."""
    unlimited = np.flatnonzero(~model.buffered)
    if not len(unlimited):
        return _finite_queues(model)
    excess = math.fsum((model.holding_costs * model.mean_progress)[unlimited])
    total = max(_priorities(model, unlimited), _lot_sizing(model, unlimited)) + excess
    share = max(1 - _rounding(model) / (1 - model.unlimited_load), 0)
    return _finite_queues(model) + total * share


def _rounding(model: Dynamics) -> float:
    """The relative error of any sum of positive terms below, apart from that in 1 - ρ."""
    roundings = len(model.nodes) + np.sum(~model.buffered) + model.phase_counts.max() + 10
    return float(4 * roundings * EPSILON)


def _priorities(model: Dynamics, queues: Ints) -> float:
    """The cμ rule's cost with free switching, plus the least that travelling to the jobs adds.

    It is exact for one queue, and in light traffic.
    """
    order = queues[np.argsort(-model.work_costs[queues], kind="stable")]
    loads = model.loads[order]
    weights = model.work_costs[order]
    spare = 1 - np.cumsum(loads)
    # For each queue: the price of work there, summed over the priority sets that contain it.
    prices = np.cumsum(((weights - np.append(weights[1:], 0)) / spare)[::-1])[::-1]
    delays = model.graph.travel_times[:, order] @ (prices * loads)
    travel = loads @ delays[order] + spare[-1] * delays.min()
    return float(prices @ model.work_noise[order] / 2 + travel)


def changeover_costs(model: Dynamics) -> Floats:
    """The least cost of getting from each demand point to each; infinite to itself."""
    size, edges = len(model.queues), np.nonzero(model.graph.rates)
    prices = csr_array((model.graph.costs[edges], edges), shape=model.graph.rates.shape)
    costs: Floats = csgraph.dijkstra(prices, indices=np.arange(size))[:, :size]
    np.fill_diagonal(costs, np.inf)
    return costs


def _lot_sizing(model: Dynamics, queues: Ints) -> float:
    """What each queue costs alone, plus the price of the time for which the server is elsewhere."""
    if len(queues) == 1 or not model.graph.costs.any():
        return 0.0
    loads, rates = model.loads[queues], model.arrival_rates[queues]
    slopes = model.holding_costs[queues] / (1 - loads)
    roots = np.sqrt(2 * changeover_costs(model).min(axis=0)[queues] * slopes * rates)
    prices = np.maximum(roots * (1 - _rounding(model) / (1 - loads)) - slopes / 2, 0)
    # At best, the server spends all its spare time at the queue whose price is highest.
    away = np.delete(prices * (1 - loads) + prices.max() * loads, prices.argmax())
    alone = model.work_costs[queues] * model.work_noise[queues] / (2 * (1 - loads))
    return float(alone.sum() + away.sum())


def _finite_queues(model: Dynamics) -> float:
    """What they cost with a server each or, if more, by being full for want of the server's time."""
    finite, rounding = model.buffered, _rounding(model)
    loads, costs = model.loads[finite], model.holding_costs[finite]
    full = costs * model.capacities[finite] + (model.arrival_rates * model.loss_costs)[finite]
    prices, spare = full / loads, 1 - model.unlimited_load + rounding
    totals = np.minimum(full, np.outer(prices, loads)).sum(axis=1) * (1 - rounding) - prices * spare
    return float(totals.max(initial=math.fsum(costs * loads / (1 + loads)) * (1 - 8 * EPSILON)))


def greatest_cost(model: Dynamics, jobs: Sequence[int] | Ints, switches: bool = True) -> float:
    """The greatest cost rate with at most these ``jobs``, of a server that ``switches`` or stays."""
    costs = (
        queue.cost(np.array(n * queue.step)) for queue, n in zip(model.queues, jobs, strict=True)
    )
    switching = float(model.graph.cost_rates.max()) if switches else 0.0
    return (math.fsum(costs) + switching) * (1 + 4 * EPSILON)
