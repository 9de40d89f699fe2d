"""An estimate of what it would save to halve one changeover, with the policy as it is.

One changeover's effect is lost in the noise of a simulation, but that of all together is not. So
all are halved in one run, and the saving is shared out. A changeover delays the jobs that wait
during it, so its share goes by how often it happens, how long it takes, and their holding cost.
"""

import math
from dataclasses import dataclass

import numpy as np

from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.simulation.runs import Simulation

#: How much quicker the changeovers are made, and how many of them are listed.
SPEED, LISTED = 2, 5


@dataclass(frozen=True)
class Shortening:
    """A changeover, and rough estimates of what less of it would save per unit of time."""

    source: str
    target: str
    #: How often it happens per unit of time, and its mean time and its cost.
    rate: float
    time: float
    cost: float
    #: From half the time. None if quicker changeovers saved nothing beyond the noise.
    time_saving: float | None
    #: From half the cost.
    cost_saving: float


def _time_and_cost(model: Dynamics, node: int, target: int) -> tuple[float, float]:
    time = cost = 0.0
    while node != target:
        edge = node, model.changeovers[node, target]
        time += 1 / model.graph.rates[edge]
        cost += model.graph.costs[edge]
        node = edge[1]
    return time, cost


def worth_shortening(
    network: Network, run: Simulation, quicker: Simulation
) -> tuple[Shortening, ...]:
    """From runs of one policy, as things are and with every changeover halved. The best is first."""
    model, pairs = dynamics(network), run.changeovers
    ends = [(model.node_index(pair.source), model.node_index(pair.target)) for pair in pairs]
    times, costs = np.array([_time_and_cost(model, *end) for end in ends]).T
    (sources, targets), rates = np.array(ends).T, np.array([pair.rate for pair in pairs])

    # The product left behind has no jobs, the next has a whole batch, and the others their means.
    held, lost = np.array([(queue.mean_jobs, queue.lost_share) for queue in run.queues]).T
    admitted = model.arrival_rates * (1 - lost)
    gathering = admitted * (1 - admitted / model.service_rates)
    batches = gathering[targets] / np.bincount(targets, rates)[targets]
    held *= model.holding_costs
    waiting = held.sum() - held[sources] - held[targets] + model.holding_costs[targets] * batches
    weights = rates * times * waiting

    total = run.run_average - quicker.run_average
    is_clear = total > math.hypot(run.half_width or 0, quicker.half_width or 0)
    found = [
        Shortening(
            pair.source,
            pair.target,
            pair.rate,
            float(time),
            float(cost),
            time_saving=float(total * weight / weights.sum()) if is_clear else None,
            cost_saving=float(pair.rate * cost * (1 - 1 / SPEED)),
        )
        for pair, time, cost, weight in zip(pairs, times, costs, weights, strict=True)
    ]
    found.sort(key=lambda each: -(each.time_saving or 0) - each.cost_saving)
    return tuple(each for each in found[:LISTED] if each.time_saving or each.cost_saving)
