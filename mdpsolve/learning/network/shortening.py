"""An estimate of what it would save to halve one changeover, with the policy as it is.

One changeover's effect is lost in the noise of a simulation, but that of all together is not. So
all are halved in one run, and the saving is shared out by the time that is spent on each. In a fixed
cycle that is about right, since waits depend mainly on the total time of a round's changeovers.
"""

import math
from dataclasses import dataclass

from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.simulation.performance import ChangeoverRate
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


def _time_and_cost(model: Dynamics, pair: ChangeoverRate) -> tuple[float, float]:
    node, target = model.node_index(pair.source), model.node_index(pair.target)
    time = cost = 0.0
    while node != target:
        edge = node, model.changeovers[node, target]
        time += 1 / float(model.graph.rates[edge])
        cost += float(model.graph.costs[edge])
        node = edge[1]
    return time, cost


def worth_shortening(
    network: Network, run: Simulation, quicker: Simulation
) -> tuple[Shortening, ...]:
    """From runs of one policy, as things are and with every changeover halved. The best is first."""
    pairs = {pair: _time_and_cost(dynamics(network), pair) for pair in run.changeovers}
    spent = sum(pair.rate * time for pair, (time, _) in pairs.items())
    saving = run.run_average - quicker.run_average
    is_clear = saving > math.hypot(run.half_width or 0, quicker.half_width or 0)
    found = [
        Shortening(
            pair.source,
            pair.target,
            pair.rate,
            time,
            cost,
            time_saving=saving * pair.rate * time / spent if is_clear else None,
            cost_saving=pair.rate * cost * (1 - 1 / SPEED),
        )
        for pair, (time, cost) in pairs.items()
    ]
    found.sort(key=lambda each: -(each.time_saving or 0) - each.cost_saving)
    return tuple(each for each in found[:LISTED] if each.time_saving or each.cost_saving)
