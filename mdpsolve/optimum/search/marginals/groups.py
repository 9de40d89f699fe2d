"""Which groups of queues get tables, when there is no room for all of them."""

import itertools

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.dynamics.dynamics import Dynamics

#: A pair that some group already holds is worth this share of its value to the next group.
REPEAT = 0.4
#: So that the groups spread over the queues, each lowers the worth of its members by this factor.
CROWDING = 0.95


def choose_groups(model: Dynamics, means: Floats, order: int, count: int) -> Ints:
    """Up to ``count`` groups of ``order`` queues, favouring those that cost much and lie close."""
    size = len(model.queues)
    groups = np.array(list(itertools.combinations(range(size), order)), np.int64).reshape(-1, order)
    if count >= len(groups):
        return groups
    times, costs = model.graph.travel_times[:size, :size], model.holding_costs * means
    worth = np.sqrt(np.outer(costs, costs)) / (times + times.T + np.eye(size)) ** 0.5
    pairs = groups[:, list(itertools.combinations(range(order), 2))]
    free = np.ones(len(groups))
    for _ in range(count):
        best = np.argmax(free * worth[pairs[:, :, 0], pairs[:, :, 1]].sum(axis=1))
        free[best] = -1
        worth[tuple(pairs[best].T)] *= REPEAT
        worth[groups[best]] *= CROWDING
        worth[:, groups[best]] *= CROWDING
    return groups[free < 0]
