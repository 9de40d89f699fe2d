"""A rule short enough for a sheet of paper: an order of visits, with thresholds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET, chooser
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


@chooser(SheetRule)
@lean_kernel
def choose_by_sheet(rule: SheetRule, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """The action, and the memory: the visit times (queues + 1), plus 1 + the aim, if there is one."""
    size, count = len(levels), len(rule.order)
    visit, aim = max(memory, 0) // (size + 1), max(memory, 0) % (size + 1) - 1
    if aim >= 0 and levels[aim] == 0:
        visit, aim = (visit + (aim == rule.order[visit])) % count, NO_TARGET
    for ahead in range(count if aim < 0 else 0):
        queue = rule.order[(visit + ahead) % count]
        if levels[queue] >= rule.least[queue]:
            visit, aim = (visit + ahead) % count, queue
            break
    for queue in range(size):
        if 0 < rule.urgent[queue] <= levels[queue] and (
            aim < 0 or rule.ranks[queue] < rule.ranks[aim]
        ):
            aim = queue
    return (node if aim < 0 else rule.next_hops[node, aim]), visit * (size + 1) + aim + 1


class SheetPolicy(Placed):
    """Follow a `Sheet`."""

    _name = "rule sheet"

    def __init__(self, network: Network, sheet: Sheet) -> None:
        super().__init__(network)
        sheet.check(self._model)
        self.sheet = sheet

    @property
    def _places(self) -> int:
        return len(self.sheet.order) * (len(self._model.queues) + 1)

    @cached_property
    def _rule(self) -> SheetRule:
        model, sheet = self._model, self.sheet
        least, urgent = (
            (jobs - 1) * model.phase_counts + 1 for jobs in (sheet.least, sheet.urgent)
        )
        order = np.array(sheet.order, np.int64)
        return SheetRule(order, least, urgent, ranks(model), model.graph.next_hops)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, place = choose_by_sheet(self._rule, node, levels, place)
        visit, aim = place // (len(levels) + 1), place % (len(levels) + 1) - 1
        reason = f"empty the point of visit {visit + 1} of {len(self.sheet.order)}"
        if aim != self.sheet.order[visit]:
            reason = "no queue has enough to go to" if aim < 0 else "break off for an urgent queue"
        return action, place, aim, reason
