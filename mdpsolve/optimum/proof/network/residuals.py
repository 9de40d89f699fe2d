"""The residuals of values on a region, through sparse matrices.

Costs, rates and boundaries are worked out afresh from each queue's parameters. Nothing is shared
with the operator that found the values, since being independent of it is this file's job.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.states.boundary import Boundary, Exit, Projection
from mdpsolve.models.spaces.region import Region

#: Vectors whose matrices are built at once, which bounds the memory.
BATCH = 50_000


class Choices(NamedTuple):
    """One action at one node, in several states: a line each, with a column per event."""

    node: int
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


def _arrivals(
    model: Dynamics, region: Region, boundary: Boundary, numbers: Ints, levels: Ints
) -> tuple[Ints, Floats]:
    """The vector after each kind of arrival (-1: a restart), and the cost rate by node."""
    points, inner = model.queues, region.axes[-1]
    targets = np.empty(levels.shape, np.int64)
    costs = np.zeros((len(model.nodes), len(levels)))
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


def choices(
    model: Dynamics, region: Region, boundary: Boundary, numbers: Ints
) -> Iterator[Choices]:
    """Every action at every node, in the states with the given vector numbers.

    State ``node * region.size + vector`` has the action 0, to stay, and then one for each
    neighbour. With a price, the extra ways to stay come as further items with the action -1.
    """
    levels, size, graph = region.vectors(numbers), region.size, model.graph
    arrivals, costs = _arrivals(model, region, boundary, numbers, levels)
    for node in range(len(model.nodes)):
        targets = np.empty((len(numbers), arrivals.shape[1] + 1), np.int64)
        targets[:, :-1] = np.where(arrivals < 0, 0, node * size + arrivals)
        rates = np.tile(np.append(model.arrival_rates, 0.0), (len(numbers), 1))
        targets[:, -1] = node * size + numbers
        if node < len(model.queues):
            served = levels.copy()
            served[:, node] = np.maximum(levels[:, node] - 1, 0)
            targets[:, -1] = node * size + region.index(served)
            last_first = model.queues[node].phase_rates[::-1]
            rates[:, -1] = last_first[served[:, node] % len(last_first)] * (levels[:, node] > 0)
        stay = Choices(node, 0, numbers, costs[node], targets, rates)
        yield stay
        if isinstance(boundary, Projection) and boundary.price != 0 and node < len(model.queues):
            yield _hidden_service(model, region, boundary.price, stay)
        if isinstance(boundary, Projection) and node in region.axes[:-1]:
            price = boundary.by_queue(region)[node]
            if price != 0:
                yield _refunded(stay, levels[:, node] == region.tops[node], price)
        for action, neighbour in enumerate(graph.neighbours(node), 1):
            targets, rates = targets.copy(), rates.copy()
            targets[:, -1], rates[:, -1] = neighbour * size + numbers, graph.rates[node, neighbour]
            paid = graph.rates[node, neighbour] * graph.costs[node, neighbour]
            yield Choices(node, action, numbers, costs[node] + paid, targets, rates)


def _refunded(stay: Choices, lines: Ints, price: float) -> Choices:
    """Serving hidden work, which earns its price and leaves the vector as it is."""
    rates = stay.rates[lines]
    rates[:, -1] = 0
    costs = stay.costs[lines] - price
    return Choices(stay.node, -1, stay.vectors[lines], costs, stay.targets[lines], rates)


def _hidden_service(model: Dynamics, region: Region, price: float, stay: Choices) -> Choices:
    """The other outcomes of staying in a row's last vector, by how much inner work is hidden."""
    row = np.searchsorted(region.starts, stay.vectors, side="right") - 1
    last = np.flatnonzero(stay.vectors == region.starts[row + 1] - 1)
    if stay.node == region.axes[-1]:
        return _refunded(stay, last, price)
    after = stay.targets[last, -1] - stay.node * region.size
    room = region.starts[np.searchsorted(region.starts, after, side="right")] - after - 1
    which, extra = expand(room)
    line, inner = last[which], model.queues[region.axes[-1]]
    level, targets = region.lengths[row[line]] - 1, stay.targets[line]
    targets[:, -1] += extra + 1
    refund = price * (inner.work(level + extra + 1) - inner.work(level))
    costs = stay.costs[line] - stay.rates[line, -1] * refund
    return Choices(stay.node, -1, stay.vectors[line], costs, targets, stay.rates[line])


def residual_range(
    model: Dynamics,
    region: Region,
    boundary: Boundary,
    values: Floats,
    actions: Ints | None = None,
) -> tuple[float, float]:
    """Bounds on ``f + Q h`` over all choices, or over those in ``actions``, with rounding."""
    h, low, high = values.ravel(), math.inf, -math.inf
    if not np.isfinite(h).all():
        return -math.inf, math.inf
    slack = (len(region.axes) + model.phase_counts.max() + 6) * EPSILON
    magnitudes = np.abs(h)
    charges = 0.0
    if isinstance(boundary, Projection):
        most = model.at(Queue.work, (region.tops + 1 + model.phase_counts)[None])[0]
        charges = 2 * np.abs(boundary.by_queue(region)) @ most * model.uniformization_rate
    for begin in range(0, region.size, BATCH):
        numbers = np.arange(begin, min(begin + BATCH, region.size))
        for item in choices(model, region, boundary, numbers):
            node, vectors = item.node, item.vectors
            taken = slice(None) if actions is None else actions[node, vectors] == item.action
            rates = item.matrix(len(h))[taken]
            states = node * region.size + vectors[taken]
            outflow, costs = item.rates[taken].sum(axis=1), item.costs[taken]
            residuals = costs + rates @ h - outflow * h[states]
            sizes = abs(costs) + charges + rates @ magnitudes + outflow * magnitudes[states]
            low = np.minimum(low, (residuals - slack * sizes).min(initial=math.inf))
            high = np.maximum(high, (residuals + slack * sizes).max(initial=-math.inf))
    return float(low), float(high)
