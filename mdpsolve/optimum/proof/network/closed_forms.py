"""Bounds on the optimal cost that need no region, for any number of queues."""

import math
from collections.abc import Sequence

import numpy as np

from mdpsolve._core.arrays import EPSILON, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics


def lower_bound(model: Dynamics) -> float:
    """The cμ rule's cost with free switching, plus the least that travelling to the jobs adds.

    docs/certificates.md has the proof. It is exact for one queue, and in light traffic. Switching
    costs are left out, and a queue with a capacity counts for what it would cost at least alone.
    """
    order = np.argsort(-model.work_costs, kind="stable")
    order = order[~model.buffered[order]]
    alone = model.holding_costs * model.loads / (1 + model.loads)
    finite = math.fsum(alone[model.buffered]) * (1 - 8 * EPSILON)
    if not len(order):
        return finite
    loads = model.loads[order]
    weights = model.work_costs[order]
    spare = 1 - np.cumsum(loads)
    # For each queue: the price of work there, summed over the priority sets that contain it.
    prices = np.cumsum(((weights - np.append(weights[1:], 0)) / spare)[::-1])[::-1]
    delays = model.graph.travel_times[:, order] @ (prices * loads)
    travel = loads @ delays[order] + spare[-1] * delays.min()
    total = prices @ model.work_noise[order] / 2 + travel
    excess = model.holding_costs[order] @ model.mean_progress[order]
    total += excess if finite else model.mean_excess
    roundings = len(model.nodes) + len(order) + model.phase_counts.max() + 10
    return finite + float(total * max(1 - 4 * roundings * EPSILON / spare[-1], 0))


def greatest_cost(model: Dynamics, jobs: Sequence[int] | Ints, switches: bool = True) -> float:
    """The greatest cost rate with at most these ``jobs``, of a server that ``switches`` or stays."""
    costs = (
        queue.cost(np.array(n * queue.step)) for queue, n in zip(model.queues, jobs, strict=True)
    )
    switching = float(model.graph.cost_rates.max()) if switches else 0.0
    return (math.fsum(costs) + switching) * (1 + 4 * EPSILON)
