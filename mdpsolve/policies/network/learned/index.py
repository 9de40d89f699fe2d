"""An index rule with a few constants to tune, for networks of many queues.

A trip's index is a reward rate: the queue's reward, times the share of the trip that is spent
serving. A far trip also counts the work that lies around its end.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.network.learned.policy import usual_resting
from mdpsolve.policies.network.policy import Decision, Policy

#: A trip to a queue is far if it takes this many times as long as from that queue's nearest.
FAR = 1.5
#: Among the queues of one far region, this much of their own indices breaks the tie.
TIE_BREAK = 0.01
#: A constant lies between this and its reciprocal, and a power within the second figure of 0.
WIDEST, MOST_POWER = 1e6, 3


class Constants(NamedTuple):
    """The defaults are where tuning starts. Powers are given as their exponentials."""

    reward_power: float = 1.4  # of cμ, in a queue's reward
    arrival_power: float = 0.6  # of λ and of μ, in the size of its jobs
    service_power: float = 1.6
    delay: float = 3.0  # the weight of travel time
    far_delay: float = 8.0
    toll: float = 1.0  # the weight of switching costs, as time
    around: float = 0.2  # the weight of the work around a far trip's end
    far_reward: float = 0.6
    staying: float = 1.4  # the index of serving on, over the queue's reward
    waiting: float = 0.01  # the index of waiting


class IndexRule(NamedTuple):
    """`Indexed`, for compiled code."""

    rewards: Floats
    sizes: Floats  # by queue, of a level
    trips: Floats  # by node and queue: the size of the arrivals on the way; the two delays
    around: Floats  # by queue and queue: how much the first counts toward a far trip to the second
    far_reward: float
    staying: float
    waiting: float
    next_hops: Ints
    resting: Ints
    sums: Floats  # scratch space, by queue: the size of the work around it, and its reward


@lean_kernel
def best_trip(rule: IndexRule, node: int, levels: Ints) -> tuple[int, float]:
    """The queue of greatest index, or -1 to stay; and that index."""
    size, around, earned = len(levels), rule.sums[0], rule.sums[1]
    busy = node < size and levels[node] > 0
    aim, most = NO_TARGET, rule.staying * rule.rewards[node] if busy else rule.waiting
    for queue in range(size):
        around[queue] = earned[queue] = 0.0
    for queue in range(size):
        work = levels[queue] * rule.sizes[queue]
        reward = rule.rewards[queue]
        counts = rule.around[queue]
        for other in range(size if work else 0):
            around[other] += work * counts[other]
            earned[other] += work * reward * counts[other]
    for queue in range(size):
        if levels[queue] and queue != node:
            work = levels[queue] * rule.sizes[queue] + rule.trips[0, node, queue]
            reward = rule.rewards[queue]
            index = reward * work / (work + rule.trips[1, node, queue])
            span = work + around[queue] + rule.trips[2, node, queue]
            far = (reward * work + earned[queue]) / span
            index = max(index, rule.far_reward * far * (1 + TIE_BREAK * index))
            if index > most:
                aim, most = queue, index
    return aim, most


@chooser(IndexRule)
@lean_kernel
def choose_by_index(rule: IndexRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The action. It remembers nothing."""
    jobs = 0
    for level in levels:
        jobs |= level
    if not jobs:
        return rule.resting[node], NO_TARGET
    aim = best_trip(rule, node, levels)[0]
    return (node if aim < 0 else rule.next_hops[node, aim]), NO_TARGET


class Indexed(Policy):
    """Step toward the queue of greatest index."""

    _name = "tuned index"

    def __init__(self, network: Network, constants: Floats) -> None:
        super().__init__(network)
        fits = constants.shape == (len(Constants._fields),)
        if not (fits and np.all((constants >= 1 / WIDEST) & (constants <= WIDEST))):
            raise InputError("the index rule's constants do not fit it")
        self.constants = constants

    @cached_property
    def _shared(self) -> IndexRule:
        model, given, size = self._model, Constants(*self.constants), len(self._model.queues)
        figures = model.work_costs, model.arrival_rates, model.service_rates
        rewards, by_arrivals, by_service = (
            (figure / figure.mean()) ** np.clip(np.log(power), -MOST_POWER, MOST_POWER)
            for figure, power in zip(figures, given, strict=False)
        )
        jobs = by_arrivals * by_service / model.service_rates
        times, _, costs, _ = model.graph.journeys(size)
        far = times > FAR * (times[:size] + np.diag(np.full(size, np.inf))).min(axis=0)
        delays = times + given.toll * costs / model.holding_costs.sum()
        far_delays = np.where(far, given.far_delay * delays, np.inf)
        return IndexRule(
            rewards,
            jobs / model.phase_counts,
            np.array([times * model.arrival_rates * jobs, given.delay * delays, far_delays]),
            np.ascontiguousarray(given.around * ~far[:size] * (1 - np.eye(size))),
            float(given.far_reward),
            float(given.staying),
            float(given.waiting),
            model.graph.next_hops,
            usual_resting(model),
            np.zeros((2, size)),
        )

    @property
    def _rule(self) -> IndexRule:
        return self._shared._replace(sums=0 * self._shared.sums)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        rule, names = self._rule, self.network.nodes
        action = choose_by_index(rule, node, levels, target)[0]
        (aim, index) = best_trip(rule, node, levels)
        if aim == NO_TARGET:
            return Decision(names[action], reason="no queue is worth the trip")
        reason = "that queue has the greatest index"
        return Decision(names[action], (names[aim],), None, index, reason)
