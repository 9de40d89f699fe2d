"""Sweeps over a controller's modes, and the best mode for what is known about the queues.

With y = (u, 1), a mode's *values* are its piece of the Lyapunov function: a symmetric matrix A that
stands for y'Ay + diag(A) s. Its *moments* are E[yy' + diag(s); the mode], so that a mean value is a
sum of products of entries.
Time is counted only while the server is not serving, and ``gain`` is the cost per unit of that.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.compiled.jit import kernel

#: Sums may be reordered, so that they are vectorised. Infinities keep their meaning.
FAST = {"reassoc", "contract", "arcp", "nsz"}
fast_kernel = kernel(fastmath=FAST, _nrt=False)
#: The goal of a mode that is committed to no changeover.
FREE = -1


class Rates(NamedTuple):
    """A network. Queues that are not polled have no load, noise or weight."""

    arrivals: Floats
    loads: Floats
    noise: Floats
    weights: Floats
    unseen: Bools  # by queue: whether an arrival may be lost, and so must not change the mode
    switches: Floats  # by node and node
    cost_rates: Floats
    changeovers: Ints
    committed: bool  # whether switches cannot be interrupted


class Modes(NamedTuple):
    """A `Controller`, with the queue that each mode serves, or -1."""

    nodes: Ints
    served: Ints
    actions: Ints
    following: Ints


@fast_kernel
def _add(total: Floats, part: Floats, factor: float) -> None:
    for entry in range(len(total)):
        total[entry] += factor * part[entry]


@fast_kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for entry in range(len(left)):
        total += left[entry] * right[entry]
    return total


@fast_kernel
def _serve_row(rates: Rates, matrix: Floats, queue: int, row: int, raised: float) -> None:
    """Set the entry (row, queue) so that the drift in service has the right term in y[row]."""
    size, total = len(rates.loads), 0.0
    matrix[row * (size + 1) + queue] = 0
    for other in range(size):
        total += matrix[row * (size + 1) + other] * rates.loads[other]
        if row == size:
            total += matrix[other * (size + 2)] * rates.noise[other] / 2
    total += rates.weights[row] / 2 if row < size else 0.0
    total *= raised / (1 - rates.loads[queue])
    matrix[row * (size + 1) + queue] = matrix[queue * (size + 1) + row] = total


@fast_kernel
def sweep_back(
    rates: Rates, modes: Modes, values: Floats, gain: float, raised: float, first: int
) -> None:
    """Update the values from ``first`` on. ``raised`` > 1 leaves room for rounding."""
    size = len(rates.loads)
    width, edge = size + 1, size * (size + 1)
    for mode in range(len(values) - 1, first - 1, -1):
        own, node, queue = values[mode], modes.nodes[mode], modes.served[mode]
        crossing, leaving = rates.switches[node, modes.actions[mode]], 0.0
        own[:] = 0
        for event in range(width):
            after = modes.following[mode, event]
            if after != mode:
                rate = rates.arrivals[event] if event < size else crossing
                _add(own, values[after], rate)
                leaving += rate
        for entry in range(edge):
            own[entry] *= raised / leaving
        if queue >= 0:
            for row in range(size):
                if row != queue:
                    _serve_row(rates, own, queue, row, raised)
            _serve_row(rates, own, queue, queue, raised)
        line = own[edge : edge + size]
        _add(line, rates.weights, 0.5)
        for event in range(size):
            _add(line, values[modes.following[mode, event], event * width :], rates.loads[event])
        for row in range(size):
            own[row * width + size] = line[row] = line[row] * raised / leaving
        if queue >= 0:
            _serve_row(rates, own, queue, size, 1.0)
        total = own[-1] + rates.cost_rates[node, modes.actions[mode]] - gain
        for event in range(size):
            later = values[modes.following[mode, event]]
            total += 2 * rates.loads[event] * later[edge + event]
            total += rates.noise[event] * later[event * (width + 1)]
        own[-1] = total / leaving


@fast_kernel
def _add_arrival(rates: Rates, total: Floats, moments: Floats, queue: int, factor: float) -> None:
    """Add what the arrivals at a queue change in some moments, per unit of time."""
    size = len(rates.loads)
    for row in range(size + 1):  # the means change last, so the two may be one array
        change = factor * rates.loads[queue] * moments[size * (size + 1) + row]
        total[queue * (size + 1) + row] += change
        total[row * (size + 1) + queue] += change
    total[queue * (size + 2)] += factor * rates.noise[queue] * moments[-1]


@fast_kernel
def _empty(rates: Rates, moments: Floats, queue: int, areas: Floats) -> None:
    """Change moments to those after a queue is emptied. Add the integrals of u to ``areas``."""
    size, spare = len(rates.loads), 1 - rates.loads[queue]
    width, own = size + 1, moments[queue * (size + 1) : (queue + 1) * (size + 1)]
    time = own[size] / spare
    square = (own[queue] + rates.noise[queue] * time) / spare
    areas[queue] += square / 2
    for row in range(width):
        if row != queue:
            load = rates.loads[row] / spare if row < size else 0.0
            line = moments[row * width : (row + 1) * width]
            _add(line, own, load)
            _add(line[:size], rates.loads, own[row] / spare + load * square)
            line[queue] = 0
            if row < size:
                line[row] += rates.noise[row] * time
                areas[row] += own[row] / spare + load * square / 2
    own[:] = 0


@fast_kernel
def sweep_forward(
    rates: Rates, modes: Modes, flows: Floats, moments: Floats, areas: Floats
) -> None:
    """Pass on the flow of moments into each mode, and note the moments of the time spent in it.

    ``areas`` gains the integrals of u over the services.
    """
    size = len(rates.loads)
    width, edge = size + 1, size * (size + 1)
    for mode in range(len(flows)):
        own, queue, following = moments[mode], modes.served[mode], modes.following[mode]
        crossing = rates.switches[modes.nodes[mode], modes.actions[mode]]
        leaving, flow = crossing, flows[mode]
        for event in range(size):
            leaving += rates.arrivals[event] * (following[event] != mode)
        # Arrivals that keep the mode feed its mass into its means, and those into its squares.
        for stage in range(3):
            if queue >= 0:
                _empty(rates, flow, queue, areas)
            if stage < 2:
                for entry in range(edge, edge + width):
                    # The last entry is the mass, and the others are the means.
                    feeds = entry == len(own) - 1 if stage == 0 else entry < len(own) - 1
                    own[entry] = flow[entry] / leaving if feeds else 0.0
                for event in range(size):
                    if following[event] == mode:
                        _add_arrival(rates, flow, own, event, 1.0)
        for entry in range(len(own)):
            own[entry], flow[entry] = flow[entry] / leaving, 0.0
        for event in range(width):
            after = following[event]
            if after != mode:
                rate = rates.arrivals[event] if event < size else crossing
                _add(flows[after], own, rate)
                if event < size:
                    _add_arrival(rates, flows[after], own, event, 1.0)


@kernel(fastmath=FAST)
def step(rates: Rates, modes: Modes, beliefs: Floats, places: Ints, draws: Floats) -> None:
    """Take each of some moments, and the mode that it is in, past a random event."""
    size = len(rates.loads)
    areas = np.zeros(size)
    for item in range(len(places)):
        mode, own, event = places[item], beliefs[item], 0
        if modes.served[mode] >= 0:
            _empty(rates, own, modes.served[mode], areas)
        total = rates.switches[modes.nodes[mode], modes.actions[mode]]
        for queue in range(size):
            total += rates.arrivals[queue]
        total *= draws[item]
        while event < size and total >= rates.arrivals[event]:
            total -= rates.arrivals[event]
            event += 1
        if event < size:
            _add_arrival(rates, own, own, event, 1 / rates.arrivals[event])
        places[item] = modes.following[mode, event]


@fast_kernel
def _hop(rates: Rates, node: int, goal: int) -> int:
    """The next node toward a changeover's end or, if switches can be interrupted, a neighbour."""
    if rates.committed:
        return int(rates.changeovers[node, goal])
    return goal if rates.switches[node, goal] > 0 else -1


@fast_kernel
def _copy(following: Ints, successors: Ints, door: int) -> None:
    for event in range(len(successors)):  # a slice would take seconds to compile
        following[event] = successors[event]
    following[-1] = door


@fast_kernel
def _after_arrival(
    rates: Rates, moments: Floats, matrix: Floats, value: float, queue: int
) -> float:
    """The rate of a queue's arrivals, times the mean ``value`` of ``matrix`` after one."""
    width = len(rates.loads) + 1
    total = rates.arrivals[queue] * value
    total += 2 * rates.loads[queue] * _dot(moments[-width:], matrix[queue * width :])
    return float(total + rates.noise[queue] * matrix[queue * (width + 1)] * moments[-1])


@kernel(fastmath=FAST)
def best_modes(
    rates: Rates,
    old: Modes,
    goals: Ints,
    values: Floats,
    gain: float,
    beliefs: Floats,
    new: Modes,
    like: Ints,
) -> Floats:
    """For each of some moments, fill in the best action and successors. Return the mean values.

    ``new`` comes with its nodes and served queues. Where a mode must follow itself, it gets -1, and
    is valued as the old mode that it is ``like``. An old mode that is committed has one of ``goals``.
    """
    size, count, results = len(rates.loads), len(rates.switches), np.empty(len(beliefs))
    # The best mode after each arrival, by its goal or last among all; and after each crossing.
    least, successors = np.empty((size + 1, size)), np.empty((size + 1, size), np.int64)
    ahead, doors = np.empty(count), np.empty(count, np.int64)
    for item in range(len(beliefs)):
        moments, node, queue = beliefs[item].copy(), new.nodes[item], new.served[item]
        areas = np.zeros(size)
        if queue >= 0:
            _empty(rates, moments, queue, areas)
        least[:], ahead[:] = np.inf, np.inf
        for mode in range(len(values)):
            there, matrix = old.nodes[mode], values[mode]
            goal = goals[mode] if rates.committed and there >= size else there
            if there == node:
                value = _dot(matrix, moments)
                for event in range(size):
                    total = _after_arrival(rates, moments, matrix, value, event)
                    for row in (goals[mode], np.int64(FREE)):
                        if total < least[row, event]:
                            least[row, event], successors[row, event] = total, mode
            elif _hop(rates, node, goal) == there:
                value = _dot(matrix, moments)
                if value < ahead[goal]:
                    ahead[goal], doors[goal] = value, mode
        matrix = values[like[item]]
        value = _dot(matrix, moments)
        for event in range(size):
            total = _after_arrival(rates, moments, matrix, value, event)
            for row in range(size + 1):
                unseen = rates.unseen[event] and event != queue
                if unseen or (queue < 0 and least[row, event] == np.inf):
                    least[row, event], successors[row, event] = total, -1
        mass, best, following = moments[-1], np.inf, new.following[item]
        base = _dot(rates.weights, moments[-size - 1 :]) - gain * mass
        if (queue >= 0 or (node >= size and not rates.committed)) and successors[FREE].max() >= 0:
            best, new.actions[item] = (base + least[FREE].sum()) / rates.arrivals.sum(), node
            _copy(following, successors[FREE], -1)
        promised = goals[like[item]] if queue < 0 else FREE
        for goal in range(count):
            if ahead[goal] < np.inf and (promised < 0 or promised == goal):
                there, row = _hop(rates, node, goal), goal if rates.committed else FREE
                rate, paid = rates.switches[node, there], rates.cost_rates[node, there] * mass
                value = base + least[row].sum() + rate * ahead[goal] + paid
                value /= rates.arrivals.sum() + rate
                if value < best:
                    best, new.actions[item] = value, there
                    _copy(following, successors[row], doors[goal])
        results[item] = _dot(rates.weights, areas) + best
    return results
