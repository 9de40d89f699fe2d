"""A rule that fits on a sheet of paper: a round of visits, and a row of exceptions for each place.

A threshold cycle is a sheet whose rows each name the next demand point, and whose round asks for
so many jobs that it hardly ever has a say.
"""

from dataclasses import KW_ONLY, dataclass, field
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

#: No threshold is as high as this, and no queue as long.
NEVER = 10**15
#: Demand points by name, each with the jobs that it must hold. The first that does is taken.
Choices = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Sheet:
    """By name, and in plain values, so that a file's header holds it as it is.

    The server empties the queue that it aims at, unless it breaks off for one of a higher rank. It
    then takes the first choice of its row, or else the next visit of the round that has enough jobs,
    or else waits. The defaults are those of a sheet that was stored without these fields.
    """

    #: The demand points to empty in turn. Only one with a capacity may be left out.
    order: tuple[str, ...]
    #: By name, the fewest jobs that are worth a visit of the round, where that is more than one.
    skip_below: dict[str, int]
    #: By name, from the highest rank down, the jobs at which a point is urgent wherever the server is.
    urgent_at: dict[str, int]
    #: Every demand point, from the highest rank down.
    ranking: tuple[str, ...]
    _: KW_ONLY
    #: By node, what goes before the round. The round then goes on from the point that was chosen.
    go_first: dict[str, Choices] = field(default_factory=dict)
    #: By node, what is urgent while the server is there, from the highest rank down.
    break_off: dict[str, Choices] = field(default_factory=dict)
    #: The server waits at the nearest of these nodes, or where it is if there are none.
    wait_at: tuple[str, ...] = ()
    #: Whether a waiting server takes any job that arrives where it is.
    serves_on: bool = False
    #: Whether a changeover avoids other demand points, even if the way through them is quicker.
    direct: bool = False

    def check(self, model: Dynamics) -> None:
        """Refuse a sheet that does not fit the network."""
        points = model.nodes[: len(model.queues)]
        needed = {name for name, finite in zip(points, model.buffered, strict=True) if not finite}
        rows = [*self.go_first.values(), *self.break_off.values()]
        rows += [tuple(self.skip_below.items()), tuple(self.urgent_at.items())]
        if not (
            self.order
            and needed <= set(self.order) <= set(points)
            and sorted(self.ranking) == sorted(points)
            and {*self.go_first, *self.break_off, *self.wait_at}
            <= set(model.nodes if model.interrupt_switches else points)
            and all(name in points and 0 < jobs < NEVER for row in rows for name, jobs in row)
        ):
            raise InputError("the rule sheet does not fit its network")


def ranked(model: Dynamics) -> tuple[str, ...]:
    """The demand points by cμ, from the greatest down. Ties go to node order."""
    return tuple(model.nodes[queue] for queue in np.argsort(-model.work_costs, kind="stable"))


def numbered_sheet(model: Dynamics, order: Ints, least: Ints, urgent: Ints) -> Sheet:
    """A sheet that was stored as arrays: by queue its thresholds, with 0 for never urgent."""
    points, ranking = model.nodes[: len(model.queues)], ranked(model)
    if set(order.tolist()) != set(range(len(points))) or not len(least) == len(urgent) == len(
        points
    ):
        raise InputError("the rule sheet does not fit its network")
    urgent_at = dict(zip(points, urgent.tolist(), strict=True))
    return Sheet(
        tuple(points[queue] for queue in order),
        {name: jobs for name, jobs in zip(points, least.tolist(), strict=True) if jobs != 1},
        {name: urgent_at[name] for name in ranking if urgent_at[name]},
        ranking,
    )


def direct_hops(model: Dynamics) -> Ints:
    """By node and queue, the next node of the changeover, or of the quickest path if it has none."""
    quickest = model.graph.next_hops[:, : len(model.queues)]
    return np.where(model.changeovers >= 0, model.changeovers, quickest)


def waiting_places(model: Dynamics, sheet: Sheet) -> Ints:
    """By node, where the server waits."""
    if not sheet.wait_at:
        return np.arange(len(model.nodes))
    places = np.array([model.node_index(name) for name in sheet.wait_at])
    return places[model.graph.travel_times[:, places].argmin(axis=1)]


class SheetRule(NamedTuple):
    """A `Sheet`, for compiled code. The thresholds are levels."""

    order: Ints
    least: Ints
    ranks: Ints  # by queue, from 0 for the highest
    first: Ints  # by node and choice: a queue and its threshold. A row ends at `NEVER`
    urgent: Ints  # the same
    visits: Ints  # by visit and queue: that queue's next visit, or the same one if it has none
    hops: Ints  # by node and queue
    resting: Ints  # by node: the action while nothing is worth a visit
    serves_on: bool


@inline_kernel
def _place(visit: int, aim: int, size: int) -> int:
    """The memory: a visit, and the queue that it aims at or `NO_TARGET`, among so many."""
    return visit * (size + 1) + aim - NO_TARGET


@inline_kernel
def _visit_and_aim(place: int, size: int) -> tuple[int, int]:
    return place // (size + 1), place % (size + 1) + NO_TARGET


@inline_kernel
def _first_met(rows: Ints, node: int, levels: Ints) -> int:
    """The first queue of a node's row that has reached its threshold, or `NO_TARGET`."""
    for choice in range(rows.shape[1]):
        if rows[node, choice, 1] == NEVER:
            break
        if levels[rows[node, choice, 0]] >= rows[node, choice, 1]:
            return int(rows[node, choice, 0])
    return NO_TARGET


@inline_kernel
def _next_aim(rule: SheetRule, node: int, levels: Ints, visit: int) -> tuple[int, int]:
    """The visit and the aim of a server that has nothing to finish."""
    if rule.serves_on and node < len(levels) and levels[node]:
        return visit, node
    aim = _first_met(rule.first, node, levels)
    if aim >= 0:
        return rule.visits[visit, aim], aim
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
    urgent = _first_met(rule.urgent, node, levels)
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

    def _rows(self, rows: dict[str, Choices], everywhere: Choices = ()) -> Ints:
        """By node and choice, a queue and the level at which it holds its jobs."""
        model = self._model
        table = np.zeros((len(model.nodes), max(map(len, [everywhere, *rows.values()])), 2), int)
        table[..., 1] = NEVER
        deciding = len(model.nodes if model.interrupt_switches else model.queues)
        places = [(model.node_index(name), row) for name, row in rows.items()]
        for place, row in [(slice(deciding), everywhere), *places]:
            for choice, (name, jobs) in enumerate(row):
                queue = model.node_index(name)
                table[place, choice] = queue, (jobs - 1) * model.phase_counts[queue] + 1
        return table

    @cached_property
    def _rule(self) -> SheetRule:
        model, sheet, size = self._model, self.sheet, len(self._model.queues)
        points, hops = model.nodes[:size], model.graph.next_hops
        order = np.array([model.node_index(name) for name in sheet.order])
        least = np.array([sheet.skip_below.get(name, 1) for name in points])
        visits = np.repeat(np.arange(len(order))[:, None], size, axis=1)
        for ahead in reversed(range(len(order))):
            later = np.roll(np.arange(len(order)), -ahead)
            visits[np.arange(len(order)), order[later]] = later

        def urgent(row: Choices) -> Choices:
            both = (*row, *sheet.urgent_at.items())
            return tuple(sorted(both, key=lambda choice: sheet.ranking.index(choice[0])))

        return SheetRule(
            order,
            (least - 1) * model.phase_counts + 1,
            np.array([sheet.ranking.index(name) for name in points]),
            self._rows(sheet.go_first),
            self._rows({name: urgent(row) for name, row in sheet.break_off.items()}, urgent(())),
            visits,
            direct_hops(model) if sheet.direct else np.array(hops[:, :size]),
            hops[np.arange(len(hops)), waiting_places(model, sheet)],
            sheet.serves_on,
        )

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, place = choose_by_sheet(self._rule, node, levels, place)
        visit, aim = _visit_and_aim(place, len(levels))
        if aim < 0:
            reason = "no queue has enough to go to"
        elif aim == self._rule.order[visit]:
            reason = f"empty the point of visit {visit + 1} of {len(self.sheet.order)}"
        else:
            reason = "empty this queue, and then go on with the round where it was left"
        return action, place, aim, reason
