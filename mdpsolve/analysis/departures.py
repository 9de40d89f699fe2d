"""Where a policy acts worse than the optimum, and how often it is there."""

from __future__ import annotations

import numpy as np

from mdpsolve.analysis.policy_chain import memory_needed, policy_chain
from mdpsolve.analysis.result import Optimum
from mdpsolve.arrays import Floats, Ints
from mdpsolve.budget import Budget
from mdpsolve.errors import InputError
from mdpsolve.policies.policy import Policy

#: An action departs from the optimum if it adds more than this share to the cost rate.
TIE = 1e-3


def departure_shares(optimum: Optimum, policy: Policy) -> tuple[Ints, Floats]:
    """For each state that the policy reaches: its jobs, and its share of the time if it departs."""
    network, region, budget = optimum.network, optimum.policy._region, Budget()
    table = optimum._certificate.upper or optimum._certificate.lower
    if region is None or table is None:
        raise InputError("the optimum is out of reach, so there is nothing to compare with")
    budget.require_memory(memory_needed(network, policy, region.size), "the policy's chain")
    found = policy_chain(network, policy, region, budget)
    nodes, vectors, actions = found.nodes, found.vectors, found.actions
    values, levels, rates = table.values, region.vectors(), network._graph.rates
    drifts = np.zeros(values.shape)
    for queue, point in enumerate(network.demand_points):
        served = region.index(levels - np.eye(len(network.demand_points), dtype=int)[queue])
        change = values[queue, served] - values[queue]
        drifts[queue] = point._service.phase_rate(levels[:, queue]) * change
    moving = rates[nodes, actions] * (values[actions, vectors] - values[nodes, vectors])
    taken = np.where(actions == nodes, drifts[nodes, vectors], moving)
    for node, other in zip(*np.nonzero(rates), strict=True):
        drifts[node] = np.minimum(drifts[node], rates[node, other] * (values[other] - values[node]))
    worse = taken - drifts[nodes, vectors] > TIE * optimum.average_cost
    return found.jobs[vectors], found.chain.stationary_distribution(found.start) * worse
