"""A rule short enough for a sheet of paper: an order of visits, with thresholds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.memory import Place
from mdpsolve.policies.network.polling.sequence import Placed

#: In place of a threshold: this queue is never worth breaking off for.
NEVER = 0


@dataclass(frozen=True, eq=False)
class Sheet:
    """Empty the queues of ``order`` in turn, skipping any with fewer jobs than its ``least``.

    Break off for a queue that has its ``urgent`` jobs, if that has a higher cμ than the present aim.
    Once it is empty, the round goes on with the visit that was broken off.
    """

    order: Ints
    least: Ints
    urgent: Ints

    def check(self, model: Dynamics) -> None:
        """Refuse a sheet that does not fit the network."""
        size, numbers = len(model.queues), np.append(self.least - 1, self.urgent)
        if not (
            set(self.order.tolist()) == set(range(size))
            and self.least.shape == self.urgent.shape == (size,)
            and np.all((numbers >= 0) & (numbers < 10**15))
        ):
            raise InputError("the rule sheet does not fit its network")


def ranks(model: Dynamics) -> Ints:
    """By queue, its place by cμ, from 1 for the greatest. Ties go to node order."""
    return np.argsort(np.argsort(-model.work_costs, kind="stable")) + 1


class SheetRule(NamedTuple):
    """A `Sheet`, for compiled code. The thresholds are levels."""

    order: Ints
    least: Ints
    urgent: Ints
    ranks: Ints
    next_hops: Ints


@inline_kernel
def _place(visit: int, aim: int, size: int) -> int:
    """The memory: a visit, and the queue that it aims at or `NO_TARGET`, among so many."""
    return visit * (size + 1) + aim - NO_TARGET


@inline_kernel
def _visit_and_aim(place: int, size: int) -> tuple[int, int]:
    return place // (size + 1), place % (size + 1) + NO_TARGET


@chooser(SheetRule)
@lean_kernel
def choose_by_sheet(rule: SheetRule, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """The action, and the next `_place`."""
    size, count = len(levels), len(rule.order)
    visit, aim = _visit_and_aim(max(memory, 0), size)
    if aim >= 0 and levels[aim] == 0:
        visit, aim = ((visit + 1) % count if aim == rule.order[visit] else visit), NO_TARGET
    for ahead in range(count if aim < 0 else 0):
        queue = rule.order[(visit + ahead) % count]
        if levels[queue] >= rule.least[queue]:
            visit, aim = (visit + ahead) % count, queue
            break
    for queue in range(size):
        urgent = 0 < rule.urgent[queue] <= levels[queue]
        if urgent and (aim < 0 or rule.ranks[queue] < rule.ranks[aim]):
            aim = queue
    return (node if aim < 0 else rule.next_hops[node, aim]), _place(visit, aim, size)


class SheetPolicy(Placed):
    """Follow a `Sheet`."""

    _name = "rule sheet"

    def __init__(self, network: Network, sheet: Sheet) -> None:
        super().__init__(network)
        sheet.check(self._model)
        self.sheet = sheet
        self._memory = Place(_place(len(sheet.order), NO_TARGET, len(self._model.queues)))

    @cached_property
    def _rule(self) -> SheetRule:
        model, sheet = self._model, self.sheet
        least, urgent = (np.array([sheet.least, sheet.urgent]) - 1) * model.phase_counts + 1
        order = np.array(sheet.order, np.int64)
        return SheetRule(order, least, urgent, ranks(model), model.graph.next_hops)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, place = choose_by_sheet(self._rule, node, levels, place)
        visit, aim = _visit_and_aim(place, len(levels))
        reason = f"empty the point of visit {visit + 1} of {len(self.sheet.order)}"
        if aim != self.sheet.order[visit]:
            reason = "no queue has enough to go to" if aim < 0 else "break off for an urgent queue"
        return action, place, aim, reason
