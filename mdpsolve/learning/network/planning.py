"""Growing a set of plans from a visit sequence, by backups at the states that the policy visits."""

import collections

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import STEPS_PER_PAUSE, Allowance
from mdpsolve.learning.network.walks import ACTION, LEVELS, NODE, OWN_SAMPLES, Walks
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.network.learned.plans import (
    MOST_COEFFICIENTS,
    PlanRule,
    Plans,
    best_plan,
    planning_model,
)
from mdpsolve.policies.network.learned.policy import Learned, usual_resting
from mdpsolve.policies.network.policy import behaviour, own_behaviour
from mdpsolve.policies.network.polling.tour_search import search_tours, short_tour

#: Each round makes plans one visit longer, from about so many states.
ROUNDS, STATES = 12, 2000
#: Longer plans are not always better, since none counts on changing its mind. These compete too.
EARLY_ROUND = 2
#: The plans that are kept besides the visit sequence's own: so many, and so many more for each queue.
PLANS, PLANS_PER_QUEUE = 150, 10
#: At each state, plans are proposed that begin with each of so many likeliest queues.
FIRST_VISITS = 3
#: The best plan for any of those counts once toward keeping it, and the best of all so many times.
WINNER_VOTES = 4
#: Working on a state takes about as long as so many steps.
STEPS_PER_STATE = 50


def best_tour(model: Dynamics, allowance: Allowance) -> Ints:
    """The best visit sequence of every queue that the allowance finds."""
    model = planning_model(model)
    best = short_tour(model, np.arange(len(model.queues)))
    for found in search_tours(model, best):
        best = best if found is None else found
        allowance.count(STEPS_PER_PAUSE)
        if allowance.used >= 1:
            break
    return best


def _leaders(rule: PlanRule, node: int, levels: Ints) -> Ints:
    """The best plan for each of the best few aims that have jobs, the best of all first."""
    best_plan(rule, node, levels)
    order = np.argsort(rule.scores)
    firsts = order[np.sort(np.unique(rule.aims[order], return_index=True)[1])]
    return firsts[levels[rule.aims[firsts]] > 0][:FIRST_VISITS]


def _after(model: Dynamics, node: int, aim: int, levels: Floats) -> Ints:
    """The mean levels once the server has gone to a queue and emptied it."""
    travel, load = model.graph.travel_times[node, aim], model.loads[aim]
    work = levels[aim] / (model.phase_counts[aim] * model.service_rates[aim])
    after = levels + model.arrival_rates * model.phase_counts * (travel + work) / (1 - load)
    after[aim] = 0
    return np.ceil(after).astype(np.int64)


def _extended(policy: Learned, states: Ints, most: int, allowance: Allowance) -> Plans:
    """The plans, and up to ``most`` more: a likely first visit, and the best plan after it."""
    model, plans = planning_model(dynamics(policy.network)), policy.plans
    rule, wanted = own_behaviour(policy).rule.plans, collections.Counter[tuple[int, int]]()
    for state in states:
        for aim in rule.aims[_leaders(rule, state[NODE], state[LEVELS:])].tolist():
            parent = best_plan(rule, aim, _after(model, state[NODE], aim, state[LEVELS:]))[0]
            if parent >= 0:
                wanted[aim, parent] += 1
        allowance.count(STEPS_PER_STATE)
        if allowance.used >= 1:
            break
    known = set(zip(plans.aims[1:].tolist(), plans.parents[1:].tolist(), strict=True))
    new = [pair for pair, _ in wanted.most_common() if pair not in known][:most]
    aims, parents = np.array(new, np.int64).reshape(-1, 2).T
    return Plans(plans.tour, np.append(plans.aims, aims), np.append(plans.parents, parents))


def _pruned(policy: Learned, states: Ints, most: int) -> Plans:
    """The visit sequence's own plans, and about ``most`` of those that are best most often."""
    plans, rule = policy.plans, own_behaviour(policy).rule.plans
    votes, kept = np.zeros(len(plans.aims)), np.arange(len(plans.aims)) < len(plans.tour)
    for state in states:
        leaders = _leaders(rule, state[NODE], state[LEVELS:])
        votes[leaders] += 1
        votes[leaders[:1]] += WINNER_VOTES - 1
    for plan in np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]:
        while not kept[plan] and kept.sum() < len(plans.tour) + 2 * most:
            kept[plan], plan = True, plans.parents[plan]
        if not kept[plan] or kept.sum() >= len(plans.tour) + most:
            break
    for plan in np.flatnonzero(kept)[::-1]:
        kept[plans.parents[plan]] = True
    return Plans(plans.tour, plans.aims[kept], (np.cumsum(kept) - 1)[plans.parents[kept]])


def grow_plans(network: Network, tour: Ints, walks: Walks, allowance: Allowance) -> list[Learned]:
    """Policies that go by plans alone: short plans, and then the longest."""
    model, size = dynamics(network), len(network.demand_points)
    policy = Learned(network, Plans.of_tour(tour), resting := usual_resting(model))
    most = min(PLANS + PLANS_PER_QUEUE * size, (MOST_COEFFICIENTS // size**2 - len(tour)) // 4)
    walker = walks.walker()
    early: list[Learned] = []
    for done in range(ROUNDS):
        if done == EARLY_ROUND:
            early.append(policy)
        if allowance.used >= 1:
            break
        part = allowance.part(1 / (ROUNDS - done))
        found: list[Ints] = []
        search = part.part(0.4)
        while not found or (search.used < 1 and sum(map(len, found)) < STATES):
            samples = walks.sample(behaviour(policy).rule, walker, 500 // OWN_SAMPLES, 4)
            search.count(walks.events)
            # The choices that matter are made at a queue, as the server leaves it.
            leaving = (samples[:, NODE] < size) & (samples[:, NODE] != samples[:, ACTION])
            found.append(samples[leaving])
        states = np.concatenate(found)
        policy = Learned(network, _extended(policy, states, most, part.part(0.7)), resting)
        policy = Learned(network, _pruned(policy, states, most), resting)
    return [*early, policy]
