"""The heuristic of Duenyas and Van Oyen (1996), as the paper's appendix B states it."""

from functools import cached_property
from typing import NamedTuple

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.dynamics.graph import TIE
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET, choose_each, chooser
from mdpsolve.policies.memory import LapsingTarget
from mdpsolve.policies.network.k_stop.fast import Queues, queue_work
from mdpsolve.policies.network.k_stop.fluid import require_drainable
from mdpsolve.policies.network.k_stop.policy import queues_of
from mdpsolve.policies.network.policy import Decision, Policy


class DvoRule(NamedTuple):
    """`DVO`, for compiled code."""

    queues: Queues


@inline_kernel
def _after_job(queues: Queues, node: int, levels: Ints) -> int:
    """Step 1(a): a dearer queue that repays the round trip, or else this one."""
    best, most, own = node, 0.0, queues.reward_rates[node]
    for queue in range(len(levels)):
        rate, load = queues.reward_rates[queue], queues.loads[queue]
        if queue != node and rate >= own * (1 - TIE):
            work, there = queue_work(queues, levels, queue), queues.travel_times[node, queue]
            back = queues.travel_times[queue, node]
            index = rate * (work + load * there) / (work + there + (1 - load) * back)
            needed = rate * queues.load + own * (1 - queues.load)
            if index >= needed * (1 - TIE) and index > most * (1 + TIE):
                best, most = queue, index
    return best


@inline_kernel
def _when_empty(queues: Queues, node: int, levels: Ints) -> int:
    """Step 1(b): the best other queue, if it holds enough to be worth the trip."""
    best, most, best_high = node, 0.0, False
    for queue in range(len(levels)):
        if queue != node:
            work, there = queue_work(queues, levels, queue), queues.travel_times[node, queue]
            share = (work + queues.loads[queue] * there) / (work + there)
            high, index = share > queues.load * (1 + TIE), queues.reward_rates[queue] * share
            if high > best_high or (high == best_high and index > most * (1 + TIE)):
                best, most, best_high = queue, index, high
    if node >= len(levels):
        return best
    enough = queues.loads[best] * queues.travel_times[best, node] * (1 + TIE)
    return best if queue_work(queues, levels, best) > enough else node


@chooser(DvoRule)
@inline_kernel
def choose_dvo(rule: DvoRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The action, and the demand point that the server is committed to."""
    if target in (NO_TARGET, node):
        if node >= len(levels) or levels[node] == 0:
            target = _when_empty(rule.queues, node, levels)
        elif target == NO_TARGET:
            target = _after_job(rule.queues, node, levels)
    return rule.queues.next_hops[node, target], target


class DVO(Policy):
    """Interrupt neither a switch nor a job. Decide after each job, and while idle.

    The target is the commitment, and it lapses when a job is completed. So without a target, the
    server is taken to have just finished a job. A job that arrives where the server idles is
    served. At a stage without a target, which DVO itself never reaches, the server heads for the
    best queue by the rule for an empty one.
    """

    _name, _memory = "dvo", LapsingTarget()

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        require_drainable(network)

    @cached_property
    def _rule(self) -> DvoRule:
        return DvoRule(queues_of(self._model))

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        (action,), (aim,) = choose_each(self._rule, [node], [levels], [target])
        busy = node < len(levels) and levels[node] > 0
        if aim == target and (aim != node or busy):
            reason = "it is committed until it has served a job at its target"
        elif aim == node:
            reason = "no other queue is worth the trip, so it " + ("serves" if busy else "idles")
        else:
            reason = "that queue has the best reward rate among those worth the trip"
        return self._plain_decision(int(action), int(aim), reason)
