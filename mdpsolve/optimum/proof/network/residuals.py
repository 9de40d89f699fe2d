"""The residuals of values on a region, through sparse matrices.

Costs, rates and boundaries are worked out afresh from each queue's parameters. Nothing is shared
with the operator that found the values, since being independent of it is this file's job.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import Move, places_of
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.states.boundary import Boundary, Exit, Projection
from mdpsolve.models.spaces.region import Region

#: Vectors whose matrices are built at once, which bounds the memory.
BATCH = 50_000
#: In place of an action's number: an extra way to stay, which a price brings; and one that the
#: server is committed to, whatever a table of actions says.
EXTRA, FORCED = -1, -2


class Choices(NamedTuple):
    """One action at one place, in several states: a line each, with a column per event."""

    place: int
    action: int
    vectors: Ints
    costs: Floats
    targets: Ints
    rates: Floats

    def matrix(self, states: int) -> sparse.csr_array:
        """The rates as a sparse matrix, with a row for each of ``vectors``."""
        starts = np.arange(len(self.vectors) + 1) * self.targets.shape[1]
        parts = self.rates.ravel(), self.targets.ravel(), starts
        return sparse.csr_array(parts, shape=(len(self.vectors), states))

    def only(self, lines: Ints | Bools) -> "Choices":
        """The same, in some of those states."""
        return Choices(self.place, self.action, *(part[lines] for part in self[2:]))


def _arrivals(
    model: Dynamics, region: Region, boundary: Boundary, numbers: Ints, levels: Ints
) -> tuple[Ints, Floats]:
    """The vector after each kind of arrival (-1: a restart), and the cost rate by place."""
    points, inner = model.queues, region.axes[-1]
    targets = np.empty(levels.shape, np.int64)
    costs = np.zeros((len(places_of(model)), len(levels)))
    for queue, point in enumerate(points):
        jobs = np.ceil(levels[:, queue] / point.step)
        full = jobs >= point.capacity
        costs += point.holding_cost * jobs + point.arrival_rate * point.loss_cost * full
        after = levels.copy()
        after[~full, queue] += point.step
        targets[:, queue] = region.index(after)
        outside = np.flatnonzero(targets[:, queue] < 0)
        after = after[outside]
        if isinstance(boundary, Exit):
            costs[:, outside] += point.arrival_rate * boundary.lumps(after)
        elif isinstance(boundary, Projection):
            row = region.nearest_rows(after[:, region.axes[:-1]])
            if boundary.price != 0:
                own = region.find_rows(levels[outside][:, region.axes[:-1]])
                row = np.where(region.lengths[row] > region.lengths[own], own, row)
            kept = np.minimum(after[:, inner], region.lengths[row] - 1)
            hidden = points[inner].work(after[:, inner]) - points[inner].work(kept)
            targets[outside, queue] = region.starts[row] + kept
            costs[:, outside] += point.arrival_rate * boundary.price * hidden
            if queue != inner:
                beyond = point.work(after[:, queue]) - point.work(region.tops[[queue]])
                price = boundary.by_queue(region)[queue]
                costs[:, outside] += point.arrival_rate * price * np.maximum(beyond, 0)
        else:
            targets[outside, queue] = numbers[outside]
    return targets, costs


class Batch:
    """The choices in the states that have some vector numbers."""

    def __init__(self, model: Dynamics, region: Region, boundary: Boundary, numbers: Ints) -> None:
        self.model, self.region, self.boundary, self.numbers = model, region, boundary, numbers
        self.levels, self.places = region.vectors(numbers), places_of(model)
        self.arrivals, self.costs = _arrivals(model, region, boundary, numbers, self.levels)

    def _acting(self, place: int, action: int, after: Ints, rate: Floats | float) -> Choices:
        """The arrivals at a place, and last the server's own event, with the states ``after`` it."""
        origin, count = place * self.region.size, len(self.numbers)
        targets = np.column_stack([np.where(self.arrivals < 0, 0, origin + self.arrivals), after])
        rates = np.tile(np.append(self.model.arrival_rates, 0.0), (count, 1))
        rates[:, -1] = rate
        return Choices(place, action, self.numbers, self.costs[place], targets, rates)

    def _crossing(self, place: int, action: int, move: Move) -> Choices:
        item = self._acting(place, action, move.target * self.region.size + self.numbers, move.rate)
        return item._replace(costs=item.costs + move.rate * move.cost)

    def _stays(self, place: int, point: int, action: int) -> Iterator[Choices]:
        """Staying at a demand point's own place or its busy one. Service leads to the first."""
        region, boundary, served = self.region, self.boundary, self.levels.copy()
        served[:, point] = np.maximum(served[:, point] - 1, 0)
        last_first = self.model.queues[point].phase_rates[::-1]
        rates = last_first[served[:, point] % len(last_first)] * (self.levels[:, point] > 0)
        stay = self._acting(place, action, point * region.size + region.index(served), rates)
        yield stay
        if isinstance(boundary, Projection):
            if boundary.price != 0:
                yield _hidden_service(self.model, region, boundary.price, stay, point)
            if point != region.axes[-1] and (price := boundary.by_queue(region)[point]) != 0:
                top = self.levels[:, point] == region.tops[point]
                yield _refunded(stay.only(top), point * region.size, price)

    def _begun(self, point: int, action: int, item: Choices) -> Choices:
        """Beginning, at a demand point, what a committed place does. Any tick of the clock leads there."""
        rest = np.maximum(self.model.uniformization_rate - item.rates.sum(axis=1), 0)
        targets = np.column_stack([item.targets, item.place * self.region.size + item.vectors])
        rates = np.column_stack([item.rates, rest])
        return Choices(point, action, item.vectors, item.costs, targets, rates)

    def _free(self, place: int) -> Iterator[Choices]:
        """The choices at a node, as if any job there could be interrupted."""
        if place < len(self.model.queues):
            yield from self._stays(place, place, 0)
        else:
            yield self._acting(place, 0, place * self.region.size + self.numbers, 0.0)
        for action, move in enumerate(self.places.moves[place], 1):
            if move.is_instant:
                first = self._crossing(move.target, FORCED, *self.places.moves[move.target])
                yield self._begun(place, action, first)
            else:
                yield self._crossing(place, action, move)

    def _whole_jobs(self, point: int) -> Iterator[Choices]:
        """The choices at a demand point and its busy place, if no job can be interrupted."""
        levels = self.levels[:, point]
        between = levels % self.model.phase_counts[point] == 0
        for item in self._free(point):
            open_ = between if item.action > 0 else levels == 0
            yield item.only(open_[item.vectors - self.numbers[0]])
        for item in self._stays(self.places.busy[point], point, FORCED):
            job = item.only(levels[item.vectors - self.numbers[0]] > 0)
            fresh = between[job.vectors - self.numbers[0]]
            yield job
            yield self._begun(point, 0 if item.action == FORCED else EXTRA, job.only(fresh))
            yield self._begun(point, item.action, job.only(~fresh))

    def choices(self) -> Iterator[Choices]:
        """Every action at every place. The vector numbers must be consecutive."""
        for place in self.places.ends:
            yield self._crossing(place, FORCED, *self.places.moves[place])
        for node in range(len(self.model.nodes)):
            if node < len(self.model.queues) and not self.model.interrupt_jobs:
                yield from self._whole_jobs(node)
            elif node not in self.places.ends:
                yield from self._free(node)


def _refunded(stay: Choices, origin: int, price: float) -> Choices:
    """Serving hidden work, which earns its price and leaves the vector as it is.

    It leads to the demand point's own place, whose first state is ``origin``.
    """
    stay.targets[:, -1] = origin + stay.vectors
    return stay._replace(action=EXTRA, costs=stay.costs - price)


def _hidden_service(
    model: Dynamics, region: Region, price: float, stay: Choices, point: int
) -> Choices:
    """The other outcomes of staying in a row's last vector, by how much inner work is hidden."""
    row = np.searchsorted(region.starts, stay.vectors, side="right") - 1
    last = np.flatnonzero(stay.vectors == region.starts[row + 1] - 1)
    if point == region.axes[-1]:
        return _refunded(stay.only(last), point * region.size, price)
    after = stay.targets[last, -1] - point * region.size
    room = region.starts[np.searchsorted(region.starts, after, side="right")] - after - 1
    which, extra = expand(room)
    item, inner = stay.only(last[which]), model.queues[region.axes[-1]]
    level = region.lengths[row[last[which]]] - 1
    item.targets[:, -1] += extra + 1
    refund = price * (inner.work(level + extra + 1) - inner.work(level))
    return item._replace(action=EXTRA, costs=item.costs - item.rates[:, -1] * refund)


def _empty_is_free(model: Dynamics, region: Region, values: Floats) -> bool:
    """Whether each busy place has its demand point's values where that has no job."""
    if model.interrupt_jobs:
        return True
    same = values[places_of(model).busy] == values[: len(model.queues)]
    return bool(same[region.vectors().T == 0].all())


def residual_range(
    model: Dynamics,
    region: Region,
    boundary: Boundary,
    values: Floats,
    actions: Ints | None = None,
) -> tuple[float, float]:
    """Bounds on ``f + Q h`` over all choices, or over those in ``actions``, with rounding."""
    h, low, high = values.ravel(), math.inf, -math.inf
    if not np.isfinite(h).all() or not _empty_is_free(model, region, values):
        return -math.inf, math.inf
    slack = (len(region.axes) + model.phase_counts.max() + 6) * EPSILON
    magnitudes = np.abs(h)
    charges = 0.0
    if isinstance(boundary, Projection):
        most = model.at(Queue.work, (region.tops + 1 + model.phase_counts)[None])[0]
        charges = 2 * np.abs(boundary.by_queue(region)) @ most * model.uniformization_rate
    for begin in range(0, region.size, BATCH):
        numbers = np.arange(begin, min(begin + BATCH, region.size))
        for item in Batch(model, region, boundary, numbers).choices():
            if actions is not None and item.action != FORCED:
                item = item.only(actions[item.place, item.vectors] == item.action)
            rates, states = item.matrix(len(h)), item.place * region.size + item.vectors
            outflow, costs = item.rates.sum(axis=1), item.costs
            residuals = costs + rates @ h - outflow * h[states]
            sizes = abs(costs) + charges + rates @ magnitudes + outflow * magnitudes[states]
            low = np.minimum(low, (residuals - slack * sizes).min(initial=math.inf))
            high = np.maximum(high, (residuals + slack * sizes).max(initial=-math.inf))
    return float(low), float(high)
