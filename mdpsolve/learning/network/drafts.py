"""First drafts of a rule sheet, and the small revisions that tuning tries."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.learning.network.lots import Lots
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.learned.policy import usual_resting
from mdpsolve.policies.network.learned.sheet import Choices, Sheet, direct_hops, ranked

#: A round has at most so many visits for each queue, and a cell of the table so many choices.
VISITS_PER_QUEUE, MOST_CHOICES = 2.5, 4
#: First drafts take these multiples of the fluid model's batches.
SCALES = (1.0, 0.8, 0.5)
#: In a threshold cycle, a queue is visited out of turn at this many times its threshold.
OUT_OF_TURN = 1.5
#: A fresh threshold is up to this many times the economic batch.
FARTHEST = 2
#: A threshold moves by about this share, or by the second where batches are large and regular.
SPREAD, FINE_SPREAD = 0.5, 0.15


class Drafts:
    """Each of the ``revisions`` returns a sheet that fits the network, and may be the same one."""

    def __init__(self, model: Dynamics, lots: Lots, rng: np.random.Generator) -> None:
        self.model, self.lots, self.rng = model, lots, rng
        size = len(model.queues)
        self.points = model.nodes[:size]
        self.capacities = dict(zip(self.points, model.capacities.tolist(), strict=True))
        self.spread = FINE_SPREAD if lots.idles else SPREAD
        forks = np.flatnonzero(np.diff(model.graph.starts)[size:] > 2) + size
        #: The nodes that may have a row: demand points, and stages where there is a choice of ways.
        self.places = [*range(size), *(forks.tolist() if model.interrupt_switches else [])]
        self.revisions: list[Callable[[Sheet], Sheet]] = [
            self._reorder,
            self._skip,
            self._scale,
            self._go_first,
            self._all_go_first,
            self._break_off,
            self._all_break_off,
            self._urgent,
            self._wait,
        ]

    def _jobs(self, name: str, jobs: float) -> int:
        return int(min(max(round(jobs), 1), self.capacities[name]))

    def _names(self, queues: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.points[queue] for queue in queues)

    def _least(self, jobs: Iterable[tuple[str, float]]) -> dict[str, int]:
        whole = {name: self._jobs(name, count) for name, count in jobs}
        return {name: whole[name] for name in self.points if whole.get(name, 1) > 1}

    def firsts(self, tour: Ints) -> Iterator[Sheet]:
        """Wheels, rounds with economic batches and threshold cycles. ``tour`` is a visit sequence."""
        model, lots = self.model, self.lots
        order = self._names(lots.order)
        wheel = Sheet(order, {}, {}, self._ranking(), serves_on=True, direct=True)
        for scale in SCALES if model.graph.costs.any() else ():
            own, common = (
                dict(zip(self.points, scale * jobs, strict=True))
                for jobs in (lots.own, lots.common)
            )
            yield replace(wheel, skip_below=self._least(own.items()))
            following = zip(order, [*order[1:], order[0]], strict=True)
            yield replace(
                wheel,
                skip_below=self._least((name, OUT_OF_TURN * common[name]) for name in order),
                go_first={a: ((b, self._jobs(b, common[b])),) for a, b in following if a != b},
            )
        yield wheel
        quickest = model.graph.next_hops[:, : len(order)]
        if not np.array_equal(direct_hops(model), quickest):
            yield (wheel := replace(wheel, direct=False))
        if len(tour) <= VISITS_PER_QUEUE * len(order):
            yield replace(wheel, order=self._names(tour))
        if model.traffic_intensity >= 1:
            yield from self._rationed(wheel)

    def _ranking(self) -> tuple[str, ...]:
        """By cμ. In overload, by what it costs to turn away the jobs of a unit of work."""
        model = self.model
        if model.traffic_intensity < 1:
            return ranked(model)
        losses = model.loss_costs + model.holding_costs * model.capacities / model.arrival_rates
        worth = np.where(model.buffered, losses * model.service_rates, np.inf)
        return self._names(np.lexsort((-model.work_costs, -worth)))

    def _rationed(self, wheel: Sheet) -> Iterator[Sheet]:
        """Wheels of only the highest ranks, with about as much work as the server can do."""
        loads = np.cumsum([self.model.loads[self.points.index(name)] for name in wheel.ranking])
        fitting = max(int(np.searchsorted(loads, 1)), 1)
        for count in range(fitting, fitting + 3):
            kept = wheel.ranking[:count]
            yield replace(wheel, order=tuple(name for name in wheel.order if name in kept))

    def plainer(self, sheet: Sheet) -> Iterator[Callable[[Sheet], Sheet]]:
        """For each figure or choice of a sheet, a revision that strikes it out."""

        def without(part: str, key: str) -> Callable[[Sheet], Sheet]:
            def revised(now: Sheet) -> Sheet:
                left: Any = {name: x for name, x in getattr(now, part).items() if name != key}
                return replace(now, **{part: left})

            return revised

        for part in ("urgent_at", "break_off", "go_first", "skip_below"):
            yield from (without(part, key) for key in getattr(sheet, part))

    def _pick(self, items: Any) -> Any:
        return items[self.rng.integers(len(items))]

    def _nudged(self, name: str, jobs: int) -> int:
        change = self.rng.normal(0, self.spread)
        return self._jobs(name, jobs * np.exp(change) + np.sign(change) / 2)

    def _fresh(self, node: int, name: str) -> int:
        batch = self.lots.batches[node, self.model.node_index(name)]
        if self.lots.idles:
            return self._jobs(name, batch * self.rng.lognormal(-self.spread, 2 * self.spread))
        return self._jobs(name, (1 + FARTHEST * batch) ** self.rng.uniform(-0.2, 1))

    def _reorder(self, sheet: Sheet) -> Sheet:
        """With one visit moved, added or dropped."""
        order, kind = list(sheet.order), self.rng.integers(3)
        name = self._pick(self.points) if kind == 0 else order.pop(self.rng.integers(len(order)))
        if kind < 2 and order:
            prices, queue = self.lots.prices, self.model.node_index(name)
            after = np.array([self.model.node_index(point) for point in order])
            before = np.roll(after, 1)
            detours = prices[before, queue] + prices[queue, after] - prices[before, after]
            order.insert(int(self._noisy(detours + prices[after, queue].mean()).argmin()), name)
        order = [name for place, name in enumerate(order) if name != order[place - 1]] or order[:1]
        unvisited = ~np.isin(self.points, order) & ~self.model.buffered
        if not order or unvisited.any() or len(order) > VISITS_PER_QUEUE * len(self.points):
            return sheet
        return replace(sheet, order=tuple(order))

    def _noisy(self, figures: Floats) -> Floats:
        return figures * self.rng.lognormal(0, 0.3, len(figures))

    def _skip(self, sheet: Sheet) -> Sheet:
        name = self._pick(sheet.order)
        jobs = self._nudged(name, sheet.skip_below.get(name, 1))
        if name not in sheet.skip_below:
            jobs = self._fresh(
                self.model.node_index(sheet.order[sheet.order.index(name) - 1]), name
            )
        return replace(sheet, skip_below=self._least((sheet.skip_below | {name: jobs}).items()))

    def _scale(self, sheet: Sheet) -> Sheet:
        """All of one queue's thresholds for a visit, or those of every queue in one or both columns."""
        factor, kind = self.rng.lognormal(0, self.spread), self.rng.integers(6)
        chosen = self.points if kind < 3 else [self._pick(self.points)]

        def scaled(row: Iterable[tuple[str, int]]) -> Choices:
            return tuple(
                (name, self._jobs(name, factor * jobs) if name in chosen else jobs)
                for name, jobs in row
            )

        if kind != 0:
            least = ((name, sheet.skip_below.get(name, 1)) for name in sheet.order)
            sheet = replace(sheet, skip_below=self._least(scaled(least)))
        if kind != 1:
            sheet = replace(sheet, go_first={at: scaled(row) for at, row in sheet.go_first.items()})
        return sheet

    def _revised_row(self, node: int, row: Choices, names: list[str]) -> Choices:
        """With one choice changed or dropped, or with one of ``names`` added: a near one, mostly."""
        choices, kind = list(row), self.rng.random()
        if choices and kind < 0.5:
            name, jobs = choices.pop(place := int(self.rng.integers(len(choices))))
            if kind < 0.4:
                choices.insert(place, (name, self._nudged(name, jobs)))
        elif names:
            queues = [self.model.node_index(name) for name in names]
            name = names[self._noisy(self.lots.prices[node, queues]).argmin()]
            choices = [choice for choice in choices if choice[0] != name]
            choices.insert(self.rng.integers(len(choices) + 1), (name, self._fresh(node, name)))
        return tuple(choices[:MOST_CHOICES])

    def _go_first(self, sheet: Sheet) -> Sheet:
        at = self.model.nodes[node := self._pick(range(len(self.points)))]
        others = [name for name in self.points if name != at]
        row = self._revised_row(node, sheet.go_first.get(at, ()), others)
        return replace(sheet, go_first=_filled(sheet.go_first | {at: row}))

    def _all_go_first(self, sheet: Sheet) -> Sheet:
        """Every row anew: the queues of the greatest cμ for the price of getting there."""
        model, lots, rng = self.model, self.lots, self.rng
        scale = rng.uniform(0.6, 1.1) if lots.idles else rng.random() ** 2
        power, count, reach = rng.uniform(0, 2), rng.integers(MOST_CHOICES) + 1, rng.uniform(1, 3)
        rows = {}
        for node in self.places:
            prices = np.where(np.arange(len(self.points)) == node, np.inf, lots.prices[node])
            near = np.flatnonzero(np.isfinite(prices) & (prices <= reach * prices.min()))
            best = near[np.argsort(prices[near] / model.work_costs[near] ** power)][:count]
            batches = zip(self._names(best), scale * lots.batches[node, best], strict=True)
            row = tuple((name, self._jobs(name, jobs)) for name, jobs in batches)
            if node < len(self.points) or model.nodes[node] in sheet.wait_at:
                rows[model.nodes[node]] = row
        return replace(sheet, go_first=_filled(rows))

    def _above(self, sheet: Sheet, node: int) -> list[str]:
        """The queues for which a server at a node could break off."""
        at = self.model.nodes[node]
        return list(sheet.ranking[: sheet.ranking.index(at) if at in self.points else -1])

    def _break_off(self, sheet: Sheet) -> Sheet:
        at = self.model.nodes[node := self._pick(self.places)]
        row = self._revised_row(node, sheet.break_off.get(at, ()), self._above(sheet, node))
        row = tuple(sorted(row, key=lambda choice: sheet.ranking.index(choice[0])))
        return replace(sheet, break_off=_filled(sheet.break_off | {at: row}))

    def _all_break_off(self, sheet: Sheet) -> Sheet:
        """Every row anew: leave once the trip has a higher reward rate than staying.

        A fork has the queues next to it, since a server that passes is almost there.
        """
        model, times, rng = self.model, self.lots.times, self.rng
        delay, passing = rng.lognormal(0.7, 1), rng.random()
        rows = {}
        for node in self.places:
            row = []
            for name in self._above(sheet, node):
                queue, jobs = model.node_index(name), np.inf
                if node >= len(self.points):
                    if model.graph.rates[node, queue]:
                        jobs = passing * self.lots.own[queue]
                elif (gain := model.work_costs[queue] / model.work_costs[node] - 1) > 0:
                    trip = times[node, queue] + times[queue, node]
                    jobs = delay * model.service_rates[queue] * trip / gain
                if jobs < 1 + 2 * FARTHEST * self.lots.common[queue]:
                    row.append((name, self._jobs(name, jobs)))
            rows[model.nodes[node]] = tuple(row[:MOST_CHOICES])
        return replace(sheet, break_off=_filled(rows))

    def _urgent(self, sheet: Sheet) -> Sheet:
        name = sheet.ranking[int(self.rng.random() ** 2 * (len(self.points) - 1))]
        if name in sheet.urgent_at:
            jobs = self._nudged(name, sheet.urgent_at[name])
        else:
            jobs = self._fresh(self._pick(self.places), name)
        urgent = sheet.urgent_at | {name: jobs}
        return replace(sheet, urgent_at={at: urgent[at] for at in sheet.ranking if at in urgent})

    def _wait(self, sheet: Sheet) -> Sheet:
        """Where the server would rest in an empty system, or one place more or fewer, or just one."""
        nodes, kind = self.model.nodes, self.rng.random()
        places = {nodes[node] for node in self.places}
        chosen = {nodes[self._pick(self.places)]}
        if kind < 0.2:
            resting = usual_resting(self.model)
            chosen = places & {at for node, at in enumerate(nodes) if resting[node] == node}
        elif kind < 0.6:
            chosen ^= set(sheet.wait_at or self.points)
        return replace(sheet, wait_at=tuple(at for at in nodes if at in chosen))


def _filled(rows: dict[str, Choices]) -> dict[str, Choices]:
    return {place: row for place, row in rows.items() if row}
