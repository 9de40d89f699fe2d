"""First drafts of a rule sheet, and the small revisions that tuning tries."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from string import ascii_uppercase
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.learning.network.lots import Lots
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.learned.policy import usual_resting
from mdpsolve.policies.network.learned.sheet import Choices, Sheet, direct_hops

#: A round has at most so many visits for each queue, and a row so many first choices.
VISITS_PER_QUEUE, MOST_CHOICES = 2.5, 3
#: A revision takes the cheapest detour or changeover, give or take this share of each price.
PRICE_SPREAD = 0.3
#: The table has room for so many columns of weights. They go up to one of these figures.
MOST_ZONES, HEAVIEST, PLAINER_WEIGHTS = 12, 99, (40, 20, 10)
#: Prices that differ by less than this share do not call for a zone of their own.
ALIKE = 0.1
#: First drafts take these multiples of the fluid model's batches.
SCALES = (1.0, 0.9, 0.75, 0.5)
#: In first drafts, a weight falls as these powers of the price of going there and back.
POWERS = (1.0, 0.5, 1.5)
#: In a threshold cycle, a queue is visited out of turn at this many times its threshold.
OUT_OF_TURN = 2.5
#: A fresh threshold is up to this many times the economic batch.
FARTHEST = 2
#: A figure moves by about this share, or by the second where batches are large and regular.
SPREAD, FINE_SPREAD = 0.4, 0.1
Revision = Callable[[Sheet], Sheet]


def _weighed(sheet: Sheet, factors: Floats | float, heaviest: int = HEAVIEST) -> Sheet:
    """With the weights, by zone and queue, times ``factors``; and all rescaled to whole numbers."""
    weights = factors * np.array([list(row.values()) for row in sheet.weights.values()])
    scale = heaviest / weights.max()
    whole = np.maximum(np.round(scale * weights), 1).astype(int).tolist()
    rows = zip(sheet.weights.items(), whole, strict=True)
    least = round(scale * sheet.least_score) if sheet.least_score > 1 else 1
    return replace(
        sheet,
        weights={zone: dict(zip(names, row, strict=True)) for (zone, names), row in rows},
        least_score=max(least, 1),
    )


def plainer(sheet: Sheet) -> Iterator[Revision]:
    """Revisions that each strike out a figure of the sheet, or make its weights smaller."""

    def without(part: str, key: str, now: Sheet) -> Sheet:
        left: Any = {name: x for name, x in getattr(now, part).items() if name != key}
        return replace(now, **{part: left})

    if sheet.least_score > 1:
        yield partial(replace, least_score=1)
    if sheet.turns_back:
        yield partial(replace, turns_back=False)
    if sheet.wait_at:
        yield partial(replace, wait_at=())
    for heaviest in PLAINER_WEIGHTS if sheet.weights else ():
        yield partial(_weighed, factors=1, heaviest=heaviest)
    for part in ("urgent_at", "go_first", "skip_below", "stay_below"):
        yield from (partial(without, part, key) for key in getattr(sheet, part))


class Drafts:
    """The sheets that tuning tries on one network."""

    def __init__(self, model: Dynamics, lots: Lots, rng: np.random.Generator) -> None:
        self.model, self.lots, self.rng = model, lots, rng
        size = len(model.queues)
        self.points = model.nodes[:size]
        self.capacities = self._by_name(model.capacities)
        self.spread = FINE_SPREAD if lots.idles else SPREAD
        forks = np.flatnonzero(np.diff(model.graph.starts)[size:] > 2) + size
        #: Where the server may choose or wait: demand points, and stages where there is a choice of ways.
        self.places = [*range(size), *(forks.tolist() if model.interrupt_switches else [])]
        prices = lots.prices[:size]
        trips = prices + prices.T + np.diag(np.full(size, np.inf))
        own = np.diag(trips.min(axis=0) / 2 if size > 1 else [1.0])
        #: By demand point and queue, the price of the changeover, and of the one back. A point is as
        #: far from itself as from its nearest, so that the points of a family look alike.
        self.there, self.back = prices + own, prices.T + own
        self.centres, self.zones = self._zoned()

    def _zoned(self) -> tuple[list[int], dict[str, str]]:
        """A demand point for each zone, and each place's zone. Within one, the prices are alike."""
        logs, centres = np.log(np.hstack([self.there, self.back])), [int(self.lots.order[0])]
        gaps = [np.abs(logs - logs[centres[0]]).max(axis=1)]
        while len(centres) < MOST_ZONES and (nearest := np.min(gaps, axis=0)).max() > ALIKE:
            centres.append(int(nearest.argmax()))
            gaps.append(np.abs(logs - logs[centres[-1]]).max(axis=1))
        numbers = np.argmin(gaps, axis=0)
        used = list(dict.fromkeys(numbers[self.lots.order].tolist()))  # lettered down the table
        points = self.lots.times[self.places].argmin(axis=1)
        zones = {
            self.model.nodes[place]: ascii_uppercase[used.index(numbers[point])]
            for place, point in zip(self.places, points, strict=True)
        }
        return [centres[number] for number in used], zones

    def revisions(self, sheet: Sheet) -> list[Revision]:
        """Each returns a sheet that fits the network, which may be the same one."""
        if sheet.weights:
            own = [self._tilt, self._reweigh, self._least_score]
            own += [self._reorder] if self.model.buffered.any() else []
        else:
            own = [self._reorder, self._skip, self._scale, self._go_first]
            own += [self._stay] if sheet.stay_below else []
        return [*own, self._urgent, self._wait]

    def _jobs(self, name: str, jobs: float) -> int:
        return int(min(max(round(jobs), 1), self.capacities[name]))

    def _names(self, queues: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.points[queue] for queue in queues)

    def _by_name(self, figures: Floats) -> dict[str, float]:
        return dict(zip(self.points, figures.tolist(), strict=True))

    def _least(self, jobs: Iterable[tuple[str, float]]) -> dict[str, int]:
        whole = {name: self._jobs(name, count) for name, count in jobs}
        return {name: whole[name] for name in self.points if whole.get(name, 1) > 1}

    def rounds(self, tour: Ints) -> Iterator[Sheet]:
        """Wheels, rounds with economic batches or totals, and threshold cycles.

        ``tour`` is a visit sequence.
        """
        model, lots = self.model, self.lots
        order = self._names(lots.order)
        wheel = Sheet(order, {}, {}, self._ranking(), serves_on=True, direct=True)
        wheel = replace(wheel, turns_back=model.interrupt_switches)
        for scale in SCALES if model.graph.costs.any() else ():
            yield replace(wheel, skip_below=self._least(self._by_name(scale * lots.own).items()))
            totals = self._by_name(np.ceil(scale * lots.totals))
            yield replace(wheel, stay_below={at: int(jobs) for at, jobs in totals.items() if jobs})
            common = self._by_name(scale * lots.common)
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
            return self._names(np.argsort(-model.work_costs, kind="stable"))
        losses = model.loss_costs + model.holding_costs * model.capacities / model.arrival_rates
        worth = np.where(model.buffered, losses * model.service_rates, np.inf)
        return self._names(np.lexsort((-model.work_costs, -worth)))

    def _rationed(self, wheel: Sheet) -> Iterator[Sheet]:
        """Wheels of only the highest ranks, with about as much work as the server can do."""
        loads = np.cumsum([self.model.loads[self.points.index(name)] for name in wheel.ranking])
        fitting = max(int(np.searchsorted(loads, 1)), 1)
        for count in range(fitting, fitting + 3):
            kept = wheel.ranking[:count]
            sheet = replace(wheel, order=tuple(name for name in wheel.order if name in kept))
            yield sheet
            # The last queue never runs out of work, so it only fills the time between the others.
            batches = ((name, self.lots.common[self.points.index(name)]) for name in kept[:-1])
            yield replace(sheet, urgent_at={name: self._jobs(name, jobs) for name, jobs in batches})

    def scored(self, like: Sheet) -> Iterator[Sheet]:
        """Sheets with scores, for the queues of a round. A job weighs more if batches are small."""
        model, lots = self.model, self.lots
        order = tuple(name for name in self._names(lots.order) if name in like.order)
        even = {zone: dict.fromkeys(self.points, 1) for zone in sorted(set(self.zones.values()))}
        plain = replace(like, skip_below={}, stay_below={}, urgent_at={}, go_first={})
        plain = replace(plain, order=order, weights=even, zones=self.zones)
        urgency = np.sqrt(model.holding_costs / model.arrival_rates)
        there, back = self.there[self.centres], self.back[self.centres]
        for power in POWERS:
            sheet = _weighed(plain, urgency / (there + back) ** power)
            yield sheet
            for scale in SCALES if model.graph.costs.any() else ():
                yield replace(sheet, least_score=math.ceil(scale * self._batch_score(sheet)))
        yield _weighed(plain, urgency / there / np.sqrt(back))

    def _batch_score(self, sheet: Sheet) -> float:
        """The usual score of an economic batch, on the fluid model's round."""
        order = self._names(self.lots.order)
        steps = zip([order[-1], *order[:-1]], order, self.lots.own[self.lots.order], strict=True)
        scores = [sheet.weights[sheet.zones[a]][b] * max(jobs, 1) for a, b, jobs in steps]
        return float(np.mean(scores))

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
            noise = self.rng.lognormal(0, PRICE_SPREAD, len(order))
            order.insert(int(((detours + prices[after, queue].mean()) * noise).argmin()), name)
        order = [name for place, name in enumerate(order) if name != order[place - 1]] or order[:1]
        unvisited = ~np.isin(self.points, order) & ~self.model.buffered
        most = len(set(order)) if sheet.weights else VISITS_PER_QUEUE * len(self.points)
        if not order or unvisited.any() or len(order) > most:
            return sheet
        return replace(sheet, order=tuple(order))

    def _skip(self, sheet: Sheet) -> Sheet:
        name = self._pick(sheet.order)
        jobs = self._nudged(name, sheet.skip_below.get(name, 1))
        if name not in sheet.skip_below:
            before = sheet.order[sheet.order.index(name) - 1]
            jobs = self._fresh(self.model.node_index(before), name)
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

    def _stay(self, sheet: Sheet) -> Sheet:
        """With one total moved, or all of them."""
        chosen = sheet.stay_below if self.rng.random() < 0.2 else [self._pick([*sheet.stay_below])]
        factor = self.rng.lognormal(0, self.spread / 2)
        moved = {name: max(round(factor * sheet.stay_below[name]), 1) for name in chosen}
        return replace(sheet, stay_below=sheet.stay_below | moved)

    def _go_first(self, sheet: Sheet) -> Sheet:
        """With one choice changed or dropped, or with one added: a near one, mostly."""
        at = self.points[node := self._pick(range(len(self.points)))]
        row, kind = list(sheet.go_first.get(at, ())), self.rng.random()
        if row and kind < 0.5:
            name, jobs = row.pop(place := int(self.rng.integers(len(row))))
            if kind < 0.4:
                row.insert(place, (name, self._nudged(name, jobs)))
        else:
            prices = self.there[node] * self.rng.lognormal(0, PRICE_SPREAD, len(self.points))
            prices[node] = np.inf
            name = self.points[prices.argmin()]
            row = [choice for choice in row if choice[0] != name]
            row.insert(self.rng.integers(len(row) + 1), (name, self._fresh(node, name)))
        rows = sheet.go_first | {at: tuple(row[:MOST_CHOICES])}
        return replace(sheet, go_first={at: rows[at] for at in self.points if rows.get(at)})

    def _tilt(self, sheet: Sheet) -> Sheet:
        """Every weight times a power of one of the model's figures."""
        model = self.model
        prices = self.there[self.centres], self.back[self.centres]
        figures = *prices, model.holding_costs, model.service_rates, model.arrival_rates
        logs = np.log(self._pick(figures))
        logs -= logs.mean()
        power = self.rng.normal(0, self.spread) / max(logs.std(), self.spread)
        return _weighed(sheet, np.exp(power * logs))

    def _reweigh(self, sheet: Sheet) -> Sheet:
        """The weights of one queue, or one weight, or those from one zone to the queues of one."""
        factors, kind = np.ones((len(self.centres), len(self.points))), self.rng.random()
        queue, zone = self._pick(range(len(self.points))), self._pick(range(len(self.centres)))
        alike = [self.zones[name] == self.zones[self.points[queue]] for name in self.points]
        cells = np.s_[:, queue] if kind < 0.6 else (zone, queue if kind < 0.75 else alike)
        factors[cells] = self.rng.lognormal(0, self.spread)
        return _weighed(sheet, factors)

    def _least_score(self, sheet: Sheet) -> Sheet:
        least = sheet.least_score * self.rng.lognormal(0, self.spread)
        if sheet.least_score == 1:
            least = self._batch_score(sheet) * self.rng.random() ** 2
        return replace(sheet, least_score=max(round(least), 1))

    def _urgent(self, sheet: Sheet) -> Sheet:
        """With a new threshold for one queue, or for all down to it. The last ranks above nothing."""
        last = int(self.rng.random() ** 2 * (len(self.points) - 1))
        name, urgent = sheet.ranking[last], dict(sheet.urgent_at)
        if name in urgent:
            urgent[name] = self._nudged(name, urgent[name])
        else:
            jobs = self._fresh(self._pick(self.places), name)
            for each in sheet.ranking[: last + 1] if self.rng.random() < 0.4 else [name]:
                urgent[each] = self._jobs(each, jobs)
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
