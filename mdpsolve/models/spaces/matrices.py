"""Sparse transition matrices of a network. They share no arithmetic with the stencil."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.model import MDP
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.boundary import Block, Boundary, Exit, Shed
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.state_space import StateSpace, box_region, box_size, describe_box

#: Peak bytes for each possible transition while `box_mdp` runs.
BYTES_PER_ENTRY = 40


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
    network: Network, region: Region, boundary: Boundary, numbers: Ints, levels: Ints
) -> tuple[Ints, Floats]:
    """The vector after each kind of arrival (-1: a restart), and the cost rate by node."""
    points, inner = network.demand_points, region.axes[-1]
    targets = np.empty(levels.shape, np.int64)
    costs = np.zeros((len(network.nodes), len(levels)))
    for queue, point in enumerate(points):
        costs += point.holding_cost * point._service.jobs(levels[:, queue])
        after = levels.copy()
        after[:, queue] += len(point.service_phases)
        targets[:, queue] = region.index(after)
        outside = np.flatnonzero(targets[:, queue] < 0)
        after = after[outside]
        if isinstance(boundary, Exit):
            costs[:, outside] += point.arrival_rate * boundary.lumps(after)
        elif isinstance(boundary, Shed):
            row = region.nearest_rows(after[:, region.axes[:-1]])
            if boundary.price != 0:
                own = region.find_rows(levels[outside][:, region.axes[:-1]])
                row = np.where(region.lengths[row] > region.lengths[own], own, row)
            kept = np.minimum(after[:, inner], region.lengths[row] - 1)
            hidden = points[inner]._service.work(after[:, inner]) - points[inner]._service.work(
                kept
            )
            targets[outside, queue] = region.starts[row] + kept
            costs[:, outside] += point.arrival_rate * boundary.price * hidden
        else:
            targets[outside, queue] = numbers[outside]
    return targets, costs


def choices(
    network: Network, region: Region, boundary: Boundary, numbers: Ints
) -> Iterator[Choices]:
    """Every action at every node, in the states with the given vector numbers.

    State ``node * region.size + vector`` has the action 0, to stay, and then one for each
    neighbour. With a price, the extra ways to stay come as further items with the action -1.
    """
    levels, size, graph = region.vectors(numbers), region.size, network._graph
    arrivals, costs = _arrivals(network, region, boundary, numbers, levels)
    for node in range(len(network.nodes)):
        targets = np.empty((len(numbers), arrivals.shape[1] + 1), np.int64)
        targets[:, :-1] = np.where(arrivals < 0, 0, node * size + arrivals)
        rates = np.tile(np.append(network.arrival_rates, 0.0), (len(numbers), 1))
        targets[:, -1] = node * size + numbers
        if node < len(network.demand_points):
            served = levels.copy()
            served[:, node] = np.maximum(levels[:, node] - 1, 0)
            targets[:, -1] = node * size + region.index(served)
            rates[:, -1] = network.demand_points[node]._service.phase_rate(levels[:, node])
        stay = Choices(node, 0, numbers, costs[node], targets, rates)
        yield stay
        if isinstance(boundary, Shed) and boundary.price != 0 and node < len(network.demand_points):
            yield _hidden_service(network, region, boundary.price, stay)
        for action, neighbour in enumerate(graph.neighbours(node), 1):
            targets, rates = targets.copy(), rates.copy()
            targets[:, -1], rates[:, -1] = neighbour * size + numbers, graph.rates[node, neighbour]
            yield Choices(node, action, numbers, costs[node], targets, rates)


def _hidden_service(network: Network, region: Region, price: float, stay: Choices) -> Choices:
    """The other outcomes of staying in a row's last vector, by how much inner work is hidden."""
    row = np.searchsorted(region.starts, stay.vectors, side="right") - 1
    last = np.flatnonzero(stay.vectors == region.starts[row + 1] - 1)
    if stay.node == region.axes[-1]:
        rates = stay.rates[last]
        rates[:, -1] = 0
        costs = stay.costs[last] - price
        return Choices(stay.node, -1, stay.vectors[last], costs, stay.targets[last], rates)
    after = stay.targets[last, -1] - stay.node * region.size
    room = region.starts[np.searchsorted(region.starts, after, side="right")] - after - 1
    which, extra = expand(room)
    line, inner = last[which], network.demand_points[region.axes[-1]]
    level, targets = region.lengths[row[line]] - 1, stay.targets[line]
    targets[:, -1] += extra + 1
    refund = price * (inner._service.work(level + extra + 1) - inner._service.work(level))
    costs = stay.costs[line] - stay.rates[line, -1] * refund
    return Choices(stay.node, -1, stay.vectors[line], costs, targets, stay.rates[line])


def table_chain(network: Network, region: Region, boundary: Boundary, actions: Ints) -> MarkovChain:
    """The chain of ``actions``, which are by node and vector."""
    states, events = actions.size, len(network.demand_points) + 1
    costs, rates = np.full(states, np.nan), np.zeros((states, events))
    targets = np.zeros((states, events), np.int64)
    for item in choices(network, region, boundary, np.arange(region.size)):
        taken = actions[item.node, item.vectors] == item.action
        state = item.node * region.size + item.vectors[taken]
        costs[state], targets[state] = item.costs[taken], item.targets[taken]
        rates[state] = item.rates[taken]
    for state in np.flatnonzero(np.isnan(costs)):
        raise InputError(f"policy: state {state} has no action {actions.flat[state]}")
    return MarkovChain(
        Choices(0, 0, np.arange(states), costs, targets, rates).matrix(states), costs
    )


def box_mdp(network: Network, truncate: int, augmented: bool) -> MDP:
    """See `Network.to_mdp`."""
    queues, graph, step = (
        len(network.demand_points),
        network._graph,
        1 / network.uniformization_rate,
    )
    copies, width = queues if augmented else 1, queues + 2
    vectors = box_size(network, truncate)
    rows = (len(network.nodes) + len(graph.targets)) * vectors
    what = describe_box(network, truncate, copies)
    Budget().require_memory(BYTES_PER_ENTRY * copies * rows * width, f"{what}, and the matrix")
    if copies * rows * width >= 2**31:
        raise InputError(f"{what}, beyond the limit of 2**31 nonzeros")

    region, counts = box_region(network, truncate), np.diff(graph.starts) + 1
    columns, chances = np.empty((rows, width), np.int32), np.empty((rows, width))
    costs, labels = np.empty(rows), np.empty(rows, np.array(network.nodes).dtype)
    for item in choices(network, region, Block(), np.arange(vectors)):
        first, count = (graph.starts[item.node] + item.node) * vectors, counts[item.node]
        lines = slice(first + item.action, first + count * vectors, count)
        columns[lines, :-1], columns[lines, -1] = item.targets, item.node * vectors + item.vectors
        chances[lines, :-1] = item.rates * step
        chances[lines, -1] = (network._fastest_rate - item.rates[:, -1]) * step
        costs[lines] = item.costs
        labels[lines] = network.nodes[[item.node, *graph.neighbours(item.node)][item.action]]
    counts = np.repeat(counts, vectors)
    if augmented:
        columns = _with_last_emptied(network, region, columns, counts)
        chances, costs = np.tile(chances, (copies, 1)), np.tile(costs, copies)
        labels, counts = np.tile(labels, copies), np.tile(counts, copies)
    starts = np.arange(len(costs) + 1, dtype=np.int32) * width
    return MDP(
        sparse.csr_array((chances.ravel(), columns.ravel(), starts), (len(costs), len(counts))),
        states=np.repeat(np.arange(len(counts)), counts),
        costs=costs,
        actions=labels,
        state_labels=StateSpace(network, region, augmented),
        time_step=step,
    )


def _with_last_emptied(network: Network, region: Region, columns: Ints, counts: Ints) -> Ints:
    """The columns once for each w: the last demand point where the server saw no jobs."""
    queues, states = len(network.demand_points), len(counts)
    empty = np.full((len(network.nodes), region.size), -1, np.int32)
    empty[:queues] = np.where(region.vectors() == 0, np.arange(queues), -1).T
    now, then = np.repeat(empty.ravel(), counts)[:, None], empty.ravel()[columns]
    seen = np.where(then >= 0, then, now)
    return np.concatenate([np.where(seen >= 0, seen, w) * states + columns for w in range(queues)])
