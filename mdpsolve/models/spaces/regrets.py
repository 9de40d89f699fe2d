"""How much worse each action is than the best, judged by a table of values."""

from __future__ import annotations

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.region import Region


def action_regrets(
    network: Network, region: Region, values: Floats, node: int, levels: Ints
) -> Floats:
    """By action and state, what it adds to the cost rate. Staying comes first."""
    others, at = list(network._graph.neighbours(node)), region.index(levels)
    own, staying = values[node, at], np.zeros(len(at))
    if node < len(network.demand_points):
        served = region.index(np.maximum(levels - (np.arange(levels.shape[1]) == node), 0))
        rates = network.demand_points[node]._service.phase_rate(levels[:, node])
        staying = rates * (values[node, served] - own)
    moving = (network._graph.rates[node, other] * (values[other, at] - own) for other in others)
    drifts = np.array([staying, *moving])
    return drifts - drifts.min(axis=0)
