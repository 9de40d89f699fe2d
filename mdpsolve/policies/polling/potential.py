"""The quadratic potential of exhaustive cyclic polling. docs/certificates.md derives it.

In *mode* (j, v) the server is at node v and aims at demand point j: it travels there, serves
until the queue is empty, and then aims at the next point of its tour. With u the expected work
in each queue and s the variance of that work, the potential is

    L = u' P[j] u + diag(P[j]) s + p[j, v] u + k[j, v].

Its drift is ``gain - weights @ u`` in every mode, so ``gain`` is polling's long-run average of
``weights @ u``. L does not jump when the target changes: the two modes share their coefficients.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.models.dynamics.queue import Queue


class PollingPotential:
    """L for a cost of ``weights`` per unit of work, and a ``tour`` of the demand points."""

    def __init__(self, model: Dynamics, weights: Floats, tour: Ints | None = None) -> None:
        model.require_stable()
        self.model, self.weights = model, weights
        size = len(model.queues)
        self.tour = np.arange(size) if tour is None else tour
        self.successors = np.empty(size, np.int64)
        self.successors[self.tour] = np.roll(self.tour, -1)
        self.loads = model.loads

        self.quadratic = self._solve_quadratic()
        self.gain, self.linear, self.constant = self._solve_rest()

    def _emptying(self, queue: Any) -> Floats:
        """The mean change in u, per unit of work in ``queue``, while that queue is emptied."""
        change = self.loads / (1 - self.loads[queue])
        change[queue] = -1
        return change

    def _round(self) -> Floats:
        """The linear map from u at the start of a round to its mean at the start of the next."""
        matrix = np.eye(len(self.tour))
        for queue in self.tour:
            matrix += np.outer(self._emptying(queue), matrix[queue])
        return matrix

    def _solve_quadratic(self) -> Floats:
        size, loads = len(self.tour), self.loads
        result = np.empty((size, size, size))

        def go_round(matrix: Floats) -> Floats:
            for queue in self.tour[::-1]:
                matrix = matrix.copy()
                matrix[queue] = matrix[:, queue] = 0
                row = (self.weights / 2 + matrix @ loads) / (1 - loads[queue])
                row[queue] = 0
                row[queue] = (self.weights[queue] / 2 + row @ loads) / (1 - loads[queue])
                matrix[queue] = matrix[:, queue] = row
                result[queue] = matrix
            return matrix

        go_round(_sum_over_rounds(go_round(np.zeros((size, size))), self._round()))
        # Close the tour exactly: an entry is set where one of its two queues is next served.
        order = np.argsort(self.tour)
        for queue in range(size):
            wait = (order - order[queue]) % size
            owner = np.where(wait[:, None] <= wait, np.arange(size)[:, None], np.arange(size))
            result[queue] = result[owner, np.arange(size)[:, None], np.arange(size)]
        return result

    def _solve_rest(self) -> tuple[float, Floats, Floats]:
        size, loads, graph = len(self.tour), self.loads, self.model.graph
        times = graph.travel_times[:, :size].T
        slopes = 2 * self.quadratic[np.arange(size), np.arange(size)]
        levels = np.einsum("jii,i->j", self.quadratic, self.model.work_noise)
        squares = _half_mean_squares(self.model)
        legs = times[self.successors, np.arange(size)]

        def go_round(line: Floats, gain: float) -> Floats:
            lines = np.empty((size, size))
            for queue in self.tour[::-1]:
                line = line + legs[queue] * slopes[self.successors[queue]]
                line[queue] = 0
                line[queue] = (levels[queue] - gain + line @ loads) / (1 - loads[queue])
                lines[queue] = line
            return lines

        def solve(gain: float) -> tuple[Floats, Floats]:
            """Linear terms in service, and the change in the constant over each journey."""
            start = go_round(np.zeros(size), gain)[self.tour[0]]
            lines = go_round(np.linalg.solve(np.eye(size) - self._round().T, start), gain)
            surplus = levels - gain + lines @ loads
            return lines, surplus[:, None] * times + (slopes @ loads)[:, None] * squares

        def mismatch(gain: float) -> float:
            return float(solve(gain)[1][self.successors, np.arange(size)].sum())

        # The mismatch around the tour is affine in the gain, with the cycle time as its slope.
        gain = float(levels[0])
        if size > 1:
            for _ in range(2):
                gain += mismatch(gain) * (1 - loads.sum()) / legs.sum()
        lines, journeys = solve(gain)
        linear = lines[:, None, :] + times[:, :, None] * slopes[:, None, :]
        constant, start = np.empty(times.shape), 0.0
        for queue in self.tour[::-1]:
            start += journeys[self.successors[queue], queue] if queue != self.tour[-1] else 0.0
            constant[queue] = start + journeys[queue]
        # Share the coefficients of the two modes that meet where a queue empties.
        for queue, following in enumerate(self.successors):
            own = linear[queue, queue, queue]
            linear[queue, queue] = linear[following, queue]
            linear[queue, queue, queue] = own
            constant[queue, queue] = constant[following, queue]
        return gain, linear, constant

    @cached_property
    def mean_work(self) -> Floats:
        """The long-run mean of u, by the moments of u at the start of each service period."""
        size, loads, noise = len(self.tour), self.loads, self.model.work_noise
        if size == 1:
            return noise / 2 / (1 - loads)
        legs = self.model.graph.travel_times[self.tour, self.successors[self.tour]]
        squares = 2 * _half_mean_squares(self.model)[self.successors[self.tour], self.tour]
        cycle = legs.sum() / (1 - loads.sum())
        visits = loads[self.tour] * cycle
        ends = np.cumsum(visits + legs) - legs
        start = np.zeros(size)
        start[self.tour] = loads[self.tour] * (cycle - ends)
        firsts = np.empty(size)

        def go_round(second: Floats) -> Floats:
            mean = start
            for queue, leg, square in zip(self.tour, legs, squares, strict=True):
                firsts[queue], change = second[queue, queue], self._emptying(queue)
                # A busy period's length varies, and so does the work that arrives during it.
                busy, others = mean[queue] / (1 - loads[queue]), np.arange(size) != queue
                second = second + np.outer(change, second[queue])
                second = (
                    second + np.outer(second[:, queue], change) + np.diag(noise * others * busy)
                )
                second += np.outer(change * others, change * others) * busy * noise[queue]
                mean = mean + change * mean[queue]
                cross = np.outer(mean, loads) * leg
                second += cross + cross.T + np.outer(loads, loads) * square + np.diag(noise * leg)
                mean = mean + loads * leg
            return second

        go_round(_sum_over_rounds(go_round(np.zeros((size, size))), self._round().T))
        away = cycle * (1 - loads)
        # Work decomposition: that of an M/G/1 queue, plus the mean work while the server is away.
        return np.asarray(noise / 2 / (1 - loads) + (firsts - noise * away) / (2 * loads * away))

    def values(self, levels: Ints, target: int) -> Floats:
        """L in the modes that aim at ``target``, by node and level vector."""
        return self._values(*self.features(levels), target)

    def least(self, levels: Ints) -> Floats:
        """The least L over all targets, by node and level vector."""
        features = self.features(levels)
        result = self._values(*features, 0)
        for target in range(1, len(self.tour)):
            np.minimum(result, self._values(*features, target), out=result)
        return result

    def features(self, levels: Ints) -> tuple[Floats, Floats]:
        """u and s, by queue and level vector."""
        work, spread = (self.model.at(part, levels).T for part in (Queue.work, Queue.work_variance))
        return np.ascontiguousarray(work), np.ascontiguousarray(spread)

    def _values(self, work: Floats, spread: Floats, target: int) -> Floats:
        matrix = self.quadratic[target]
        result: Floats = self.linear[target] @ work
        result += np.einsum("in,in->n", matrix @ work, work) + np.diag(matrix) @ spread
        result += self.constant[target][:, None]
        return result


def _sum_over_rounds(total: Floats, power: Floats) -> Floats:
    """Solve ``X = total + power' X power``, with exact symmetry."""
    total = solve_discrete_lyapunov(power.T, total, method="bilinear")
    return (total + total.T) / 2


def _half_mean_squares(model: Dynamics) -> Floats:
    """E[T²] / 2 for the time T of the journey to each demand point, by target and node."""
    graph, size = model.graph, len(model.queues)
    result = np.zeros((size, len(graph.rates)))
    targets = np.arange(size)
    for nodes in np.argsort(graph.travel_times[:, :size], axis=0, kind="stable")[1:]:
        hops = graph.next_hops[nodes, targets]
        step = graph.travel_times[nodes, targets] / graph.rates[nodes, hops]
        result[targets, nodes] = result[targets, hops] + step
    return result
