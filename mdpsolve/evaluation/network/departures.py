"""Where a policy acts worse than the optimum, and how often it is there."""

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.network.policy_chain import memory_needed, policy_chain
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.transitions import Transitions
from mdpsolve.optimum.network.result import Optimum, certificate_of
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.tabular import actions_of

#: An action departs from the optimum if it adds more than this share to the cost rate.
DEPARTURE = 1e-3


def departure_shares(optimum: Optimum, policy: Policy) -> tuple[Ints, Floats]:
    """For each state that the policy reaches: its jobs, and its share of the time if it departs."""
    network, region, budget = optimum.network, actions_of(optimum.policy).region, Budget()
    values = certificate_of(optimum).region_values
    if not dynamics(network).interruptible:
        raise InputError(
            "departures are shares of time, so they need a server that can change its mind at any "
            "moment. Without interruptions, compare two policies' switching regions"
        )
    if region is None or not values:
        raise InputError("the optimum is out of reach, so there is nothing to compare with")
    budget.require_memory(memory_needed(network, policy, region.size), "the policy's chain")
    found = policy_chain(network, policy, region, budget)
    moves, worse = Transitions(dynamics(network), region), np.zeros(len(found.nodes), bool)
    for node in np.unique(found.nodes).tolist():
        here = np.flatnonzero(found.nodes == node)
        regrets = moves.regrets(values[-1], node, found.vectors[here])
        choices = dynamics(network).graph.actions(node)
        taken = (found.actions[here, None] == choices).argmax(axis=1)
        worse[here] = regrets[taken, np.arange(len(here))] > DEPARTURE * optimum.average_cost
    return found.jobs[found.vectors], found.chain.stationary_distribution(found.start) * worse
