"""A rule that fits on a sheet of paper. The next queue is found by a round of visits, or by scores.

A threshold cycle is a sheet whose ``go_first`` names the next demand point from each, and whose round
asks for so many jobs that it hardly ever has a say.
"""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.graph import TIE
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET, choose_each, chooser
from mdpsolve.policies.memory import Place
from mdpsolve.policies.network.polling.sequence import Placed

#: No figure of a sheet is as high as the first. No weight is as high as the second.
TOO_MANY, TOO_HEAVY = 10**15, 1000
#: Demand points by name, each with the jobs that it must hold. The first that does is taken.
Choices = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Sheet:
    """By name, and in plain values, so that a file's header holds it as it is.

    The server empties the queue that it aims at, unless one of a higher rank is urgent. Once there
    are enough jobs in all, it takes the first choice of ``go_first``; or else the best score if
    there are ``weights``, or the round's next visit if there are none; or else it waits. The
    defaults are those of a sheet that was stored without these fields.
    """

    #: The demand points to empty in turn, or to score. Only one with a capacity may be left out.
    order: tuple[str, ...]
    #: By name, the fewest jobs that are worth a visit of the round, where that is more than one.
    skip_below: dict[str, int]
    #: By name, from the highest rank down, the jobs at which a point is urgent.
    urgent_at: dict[str, int]
    #: Every demand point, from the highest rank down.
    ranking: tuple[str, ...]
    _: KW_ONLY
    #: By the demand point where the server is, the jobs in all below which it chooses no other.
    stay_below: dict[str, int] = field(default_factory=dict)
    #: By the demand point where the server is. The round then goes on from the one that was chosen.
    go_first: dict[str, Choices] = field(default_factory=dict)
    #: By zone and demand point, the score of a job. A tie goes to the earlier in ``order``.
    weights: dict[str, dict[str, int]] = field(default_factory=dict)
    #: The zone of each demand point, and of the stages at which a server on its way scores again.
    zones: dict[str, str] = field(default_factory=dict)
    #: The least score that is worth a changeover.
    least_score: int = 1
    #: The server waits at the nearest of these nodes, or where it is if there are none.
    wait_at: tuple[str, ...] = ()
    #: Whether a waiting server takes any job that arrives where it is.
    serves_on: bool = False
    #: Whether a server at a demand point gives up its changeover for a job there, or a better score.
    turns_back: bool = False
    #: Whether a changeover avoids other demand points, even if the way through them is quicker.
    direct: bool = False

    def check(self, model: Dynamics) -> None:
        """Refuse a sheet that does not fit the network."""
        points = model.nodes[: len(model.queues)]
        needed = {name for name, finite in zip(points, model.buffered, strict=True) if not finite}
        rows = [*self.go_first.values(), self.skip_below.items(), self.urgent_at.items()]
        rows.append(self.stay_below.items())
        places = set(model.nodes if model.interrupt_switches else points)
        weights = [weight for row in self.weights.values() for weight in row.values()]
        if not (
            self.order
            and needed <= set(self.order) <= set(points)
            and sorted(self.ranking) == sorted(points)
            and set(self.go_first) <= set(points)
            and {*self.zones, *self.wait_at} <= places
            and all(name in points and 0 < jobs < TOO_MANY for row in rows for name, jobs in row)
            and all(set(row) == set(points) for row in self.weights.values())
            and all(0 < weight < TOO_HEAVY for weight in weights)
            and set(self.zones.values()) <= set(self.weights)
            and (set(points) <= set(self.zones) or not self.weights)
            and 0 < self.least_score < TOO_MANY
        ):
            raise InputError("the rule sheet does not fit its network")


def direct_hops(model: Dynamics) -> Ints:
    """By node and queue, the next node of the changeover, or of the quickest path if it has none."""
    quickest = model.graph.next_hops[:, : len(model.queues)]
    return np.where(model.changeovers >= 0, model.changeovers, quickest)


def _nearest(model: Dynamics, names: Iterable[str]) -> Ints:
    """By node, the one of some nodes that is quickest to reach."""
    places = np.array([model.node_index(name) for name in names])
    return places[model.graph.travel_times[:, places].argmin(axis=1)]


def waiting_places(model: Dynamics, sheet: Sheet) -> Ints:
    """By node, where the server waits."""
    return _nearest(model, sheet.wait_at) if sheet.wait_at else np.arange(len(model.nodes))


class SheetRule(NamedTuple):
    """A `Sheet`, for compiled code. The thresholds are levels."""

    order: Ints
    least: Ints  # by queue
    stay_below: Ints  # by queue, in jobs
    urgent: Ints  # by line, from the highest rank down: a queue and its threshold
    ranks: Ints  # by queue, from 0 for the highest
    first: Ints  # by queue and choice: a queue and its threshold, or 0 past the last choice
    visits: Ints  # by visit and queue: that queue's next visit, or the same one if it has none
    weights: Ints  # by node and queue; or empty
    least_score: int
    phase_counts: Ints
    forks: Bools  # by node: whether a server that passes scores again
    times: Floats  # by node and queue
    hops: Ints  # the same
    resting: Ints  # by node: the action while nothing is worth a visit
    serves_on: bool
    turns_back: bool
    deciding: int  # a server at a node from this number on is bound to its changeover


@inline_kernel
def _place(visit: int, aim: int, size: int) -> int:
    """The memory: a visit, and the queue that it aims at or `NO_TARGET`, among so many."""
    return visit * (size + 1) + aim - NO_TARGET


@inline_kernel
def _visit_and_aim(place: int, size: int) -> tuple[int, int]:
    return place // (size + 1), place % (size + 1) + NO_TARGET


@inline_kernel
def _first_met(choices: Ints, levels: Ints) -> int:
    """The first queue that has reached its threshold, or `NO_TARGET`."""
    for choice in range(len(choices)):
        if 0 < choices[choice, 1] <= levels[choices[choice, 0]]:
            return int(choices[choice, 0])
    return NO_TARGET


@inline_kernel
def _jobs(rule: SheetRule, levels: Ints, queue: int) -> int:
    phases = rule.phase_counts[queue]  # dividing is slow, and one phase needs none
    return int(levels[queue] if phases == 1 else (levels[queue] + phases - 1) // phases)


@inline_kernel
def _best_score(rule: SheetRule, node: int, levels: Ints) -> int:
    """The queue with the highest score, if that is enough, or `NO_TARGET`."""
    best, most = NO_TARGET, rule.least_score - 1
    for queue in rule.order:
        score = _jobs(rule, levels, queue) * rule.weights[node, queue]
        if score > most:
            best, most = queue, score
    return best


@inline_kernel
def _next_aim(rule: SheetRule, node: int, levels: Ints, visit: int) -> tuple[int, int]:
    """The visit and the aim of a server that has nothing to finish."""
    if node < len(levels):
        if rule.serves_on and levels[node]:
            return visit, node
        missing = rule.stay_below[node]
        for queue in range(len(levels) if missing else 0):
            missing -= _jobs(rule, levels, queue)
        if missing > 0:
            return visit, NO_TARGET
        aim = _first_met(rule.first[node], levels)
        if aim >= 0:
            return rule.visits[visit, aim], aim
    if len(rule.weights):
        return 0, _best_score(rule, node, levels)
    for _ in range(len(rule.order)):
        if levels[rule.order[visit]] >= rule.least[rule.order[visit]]:
            return visit, rule.order[visit]
        visit = visit + 1 if visit + 1 < len(rule.order) else 0
    return visit, NO_TARGET


@chooser(SheetRule)
@lean_kernel
def choose_by_sheet(rule: SheetRule, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """The action, and the next `_place`."""
    visit, aim = _visit_and_aim(max(memory, 0), len(levels))
    if aim >= 0 and levels[aim] == 0:
        if aim == rule.order[visit]:
            visit = (visit + 1) % len(rule.order)
        aim = NO_TARGET
    if aim < 0:
        visit, aim = _next_aim(rule, node, levels, visit)
    elif rule.turns_back and node < len(levels) and levels[node]:
        aim = node
    elif rule.forks[node]:
        best = _best_score(rule, node, levels)
        # Never turning to a queue that is further off keeps the server from going to and fro.
        if best >= 0 and rule.times[node, best] <= rule.times[node, aim] * (1 + TIE):
            aim = best
    urgent = _first_met(rule.urgent, levels) if node < rule.deciding else NO_TARGET
    if urgent >= 0 and (aim < 0 or rule.ranks[urgent] < rule.ranks[aim]):
        aim = urgent
    action = rule.resting[node] if aim < 0 else rule.hops[node, aim]
    return action, _place(visit, aim, len(levels))


class SheetPolicy(Placed):
    """Follow a `Sheet`."""

    _name = "rule sheet"

    def __init__(self, network: Network, sheet: Sheet) -> None:
        super().__init__(network)
        sheet.check(self._model)
        self.sheet = sheet
        self._memory = Place(_place(len(sheet.order), NO_TARGET, len(self._model.queues)))

    def _thresholds(self, choices: Iterable[tuple[str, int]], length: int) -> Ints:
        """So many lines, each with a queue and the level at which it holds its jobs."""
        lines = np.zeros((length, 2), np.int64)
        for line, (name, jobs) in zip(lines, choices, strict=False):
            queue = self._model.node_index(name)
            line[:] = queue, (jobs - 1) * self._model.phase_counts[queue] + 1
        return lines

    def _weights(self) -> Ints:
        """By node and queue. A node with no zone has that of the nearest with one."""
        model, sheet, size = self._model, self.sheet, len(self._model.queues)
        if not sheet.weights:
            return np.zeros((0, size), np.int64)
        rows = {
            zone: [row[name] for name in model.nodes[:size]] for zone, row in sheet.weights.items()
        }
        return np.array([rows[sheet.zones[model.nodes[at]]] for at in _nearest(model, sheet.zones)])

    @cached_property
    def _rule(self) -> SheetRule:
        model, sheet, size = self._model, self.sheet, len(self._model.queues)
        points, hops = model.nodes[:size], model.graph.next_hops
        turns = sheet.turns_back and model.interrupt_switches
        order = np.array([model.node_index(name) for name in sheet.order])
        least = np.array([sheet.skip_below.get(name, 1) for name in points])
        urgent = [
            (name, sheet.urgent_at[name]) for name in sheet.ranking if name in sheet.urgent_at
        ]
        longest = max(map(len, sheet.go_first.values()), default=0)
        visits = np.repeat(np.arange(len(order))[:, None], size, axis=1)
        for ahead in reversed(range(0 if sheet.weights else len(order))):
            later = np.roll(np.arange(len(order)), -ahead)
            visits[np.arange(len(order)), order[later]] = later
        return SheetRule(
            order,
            (least - 1) * model.phase_counts + 1,
            np.array([sheet.stay_below.get(name, 0) for name in points]),
            self._thresholds(urgent, len(urgent)),
            np.array([sheet.ranking.index(name) for name in points]),
            np.array([self._thresholds(sheet.go_first.get(name, ()), longest) for name in points]),
            visits,
            self._weights(),
            sheet.least_score,
            model.phase_counts,
            np.array(
                [name in sheet.zones and (turns or name not in points) for name in model.nodes]
            ),
            model.graph.travel_times,
            direct_hops(model) if sheet.direct else hops[:, :size].copy(),
            hops[np.arange(len(hops)), waiting_places(model, sheet)],
            sheet.serves_on,
            turns,
            len(model.nodes) if model.interrupt_switches else size,
        )

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        (action,), (place,) = choose_each(self._rule, [node], [levels], [place])
        visit, aim = _visit_and_aim(place, len(levels))
        if aim < 0 and action != node:
            reason = "no queue is worth a visit yet, so go to the place to wait"
        elif aim < 0:
            reason = "too little is waiting to be worth a changeover"
        elif aim == _first_met(self._rule.urgent, levels):
            reason = "that queue is urgent"
        elif aim == node:
            reason = "empty this queue before moving on"
        elif node < len(levels) and aim == _first_met(self._rule.first[node], levels):
            reason = "that queue is the first of this row to have enough jobs"
        elif self.sheet.weights:
            reason = "that queue was chosen for the highest score"
        else:
            reason = f"empty the point of visit {visit + 1} of {len(self.sheet.order)}"
        return action, place, aim, reason
