"""Head for the queue of least cost to come: by fitted values where they hold, and else by plans.

Choosing a queue, and not a step, keeps the server from circling between nodes whose fitted values
are slightly wrong.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.network.learned.plans import (
    PlanRule,
    Plans,
    best_plan,
    plan_rule,
    planning_model,
    with_scratch,
)
from mdpsolve.policies.network.learned.values import (
    ValueRule,
    Values,
    best_queue,
    is_trusted,
    value_rule,
)
from mdpsolve.policies.network.policy import Decision, Policy

#: A decision shows this many queues of a plan.
SHOWN_STOPS = 5


class LearnedRule(NamedTuple):
    """`Learned`, for compiled code."""

    plans: PlanRule
    values: ValueRule
    next_hops: Ints
    resting: Ints  # by node: the action while every queue is empty
    waits_at_stages: bool


def resting_actions(model: Dynamics, waiting: Floats) -> Ints:
    """Where to wait in an empty system, given by node the cost to come of waiting there."""
    rates, arriving = model.graph.rates, model.arrival_rates.sum()
    if not model.interrupt_switches:  # the first job to come would have to wait for the whole trip
        return np.arange(len(rates))
    values, actions, left = waiting.copy(), np.arange(len(rates)), np.ones(len(rates), bool)
    for _ in rates:  # Dijkstra's order: a move pays only toward a lower value
        left[node := np.where(left, values, np.inf).argmin()] = False
        via = arriving * waiting + rates[:, node] * (values[node] + model.graph.costs[:, node])
        via /= arriving + rates[:, node]
        better = left & (rates[:, node] > 0) & (via < values)
        values[better], actions[better] = via[better], node
    return actions


def usual_resting(model: Dynamics) -> Ints:
    """Wait near the work that is likely to come: a delay holds up a whole busy period."""
    size, plain = len(model.queues), planning_model(model)
    times, _, costs, _ = model.graph.journeys(size)
    delays = times * model.holding_costs / (1 - plain.traffic_intensity) + costs
    return resting_actions(model, delays @ model.arrival_rates / model.arrival_rates.sum())


@lean_kernel
def choose_aim(rule: LearnedRule, node: int, levels: Ints) -> tuple[int, int]:
    """The action, and the queue that it is for, if there is one."""
    jobs = 0
    for level in levels:
        jobs |= level
    if not jobs:
        return rule.resting[node], NO_TARGET
    if is_trusted(rule.values, levels):
        aim, waits = best_queue(rule.values, node, levels)
    else:
        plan, waits = best_plan(rule.plans, node, levels)
        aim = rule.plans.aims[plan] if plan >= 0 else NO_TARGET
    may_wait = levels[node] == 0 if node < len(levels) else rule.waits_at_stages
    if aim < 0 or (waits and may_wait):
        return node, NO_TARGET
    return rule.next_hops[node, aim], aim


@chooser(LearnedRule)
@lean_kernel
def choose_learned(rule: LearnedRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The action. It remembers nothing."""
    return choose_aim(rule, node, levels)[0], NO_TARGET


class Learned(Policy):
    """``resting`` is by node the action while every queue is empty."""

    def __init__(
        self, network: Network, plans: Plans, resting: Ints, values: Values | None = None
    ) -> None:
        super().__init__(network, "plans" if values is None else "fitted values")
        model, nodes = self._model, np.arange(len(network.nodes))
        plans.check(model)
        if values is not None:
            values.check(model)
        if resting.shape != nodes.shape or not (
            np.isin(resting, nodes).all()
            and np.all((resting == nodes) | (model.graph.rates[nodes, resting] > 0))
        ):
            raise InputError("the actions for an empty system do not fit their network")
        self.plans, self.resting, self.values = plans, np.array(resting, np.int64), values

    @cached_property
    def _parts(self) -> tuple[PlanRule, ValueRule]:
        return plan_rule(self._model, self.plans), value_rule(self._model, self.values)

    @property
    def _rule(self) -> LearnedRule:
        plans, values = self._parts
        values = values._replace(bases=0 * values.bases, features=0 * values.features)
        hops, waits = self._model.graph.next_hops, self._model.interrupt_switches
        return LearnedRule(with_scratch(plans), values, hops, self.resting, waits)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        rule, names = self._rule, self.network.nodes
        action, aim = choose_aim(rule, node, levels)
        if not levels.any():
            reason = "wait here" if action == node else "move to a better place to wait"
            return Decision(names[action], reason=f"every queue is empty, so {reason}")
        if aim == NO_TARGET:
            return Decision(names[action], reason="too little is waiting to be worth a switch")
        if is_trusted(rule.values, levels):
            return self._plain_decision(action, aim, "that queue has the least fitted cost to come")
        route = [best_plan(rule.plans, node, levels)[0]]
        while len(route) < SHOWN_STOPS and route[-1]:
            route.append(self.plans.parents[route[-1]])
        reason = "of the plans for emptying queues in turn, this has the least cost to come"
        stops = tuple(names[queue] for queue in self.plans.aims[route])
        return Decision(names[action], stops, reason=reason)
