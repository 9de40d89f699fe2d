"""A lower bound on the optimal cost that needs no table, for any number of queues."""

import numpy as np

from mdpsolve._core.arrays import EPSILON
from mdpsolve.models.dynamics.dynamics import Dynamics


def lower_bound(model: Dynamics) -> float:
    """The cμ rule's cost with free switching, plus the least that travelling to the jobs adds.

    docs/certificates.md has the proof. It is exact for one queue, and in light traffic.
    """
    order = np.argsort(-model.work_costs, kind="stable")
    loads = model.loads[order]
    weights = model.work_costs[order]
    spare = 1 - np.cumsum(loads)
    # For each queue: the price of work there, summed over the priority sets that contain it.
    prices = np.cumsum(((weights - np.append(weights[1:], 0)) / spare)[::-1])[::-1]
    delays = model.graph.travel_times[:, order] @ (prices * loads)
    travel = loads @ delays[order] + spare[-1] * delays.min()
    total = prices @ model.work_noise[order] / 2 + travel + model.mean_excess
    roundings = len(model.nodes) + len(order) + model.phase_counts.max() + 10
    return float(total * max(1 - 4 * roundings * EPSILON / spare[-1], 0))
