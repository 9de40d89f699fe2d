"""The quadratic Lyapunov function of an exhaustive polling system. docs/certificates.md derives it.

A *tour* lists the demand points in the order of their visits. It may visit one several times, or
never. In *mode* (t, v) the server is at node v on its way to visit t: it travels there, serves
until the queue is empty, and then goes on to the next visit. With u the expected work in each
queue and s the variance of that work, the Lyapunov function is

    L = u' P[t] u + diag(P[t]) s + p[t, v] u + k[t, v].

With unlimited queues, its drift plus the cost of switching is ``gain - weights @ u`` in every mode.
L does not jump when a visit ends: the two modes share their coefficients.

All of P and p together grow with the cube of the queues, so only what they follow from is kept.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING, Dynamics
from mdpsolve.models.network.dynamics.queue import Queue

#: With more queues, a few products of matrices are far quicker than a Schur form. So many doublings
#: are enough at any load that can be told from 1.
SCHUR_QUEUES, MOST_DOUBLINGS = 40, 64


class Coefficients(NamedTuple):
    """What P, p and k follow from, for compiled code. See `PollingLyapunov`."""

    tour: Ints
    nexts: Ints
    waits: Ints
    rows: Floats
    lines: Floats
    constant: Floats
    journeys: Floats
    tolls: Floats

    @classmethod
    def none(cls) -> "Coefficients":
        """Those of a tour with no visits."""
        whole, real = np.zeros((0, 0), np.int64), np.zeros((0, 0))
        return cls(whole.ravel(), whole, whole, real, real, real, real[None], real.ravel())


@lean_kernel
def quadratic_entry(parts: Coefficients, visit: int, i: int, j: int) -> float:
    """One entry of `PollingLyapunov.quadratic`."""
    first, second = (i, j) if parts.waits[visit, i] <= parts.waits[visit, j] else (j, i)
    if parts.waits[visit, first] == len(parts.tour):
        return 0.0
    return float(parts.rows[parts.nexts[visit, first], second])


@lean_kernel
def linear_entry(parts: Coefficients, visit: int, node: int, i: int) -> float:
    """One entry of `PollingLyapunov.linear`."""
    if node == parts.tour[visit] and i != node:
        visit = (visit + 1) % len(parts.tour)
    time, cost = parts.journeys[0, visit, node], parts.journeys[2, visit, node]
    return float(time * (2 * parts.rows[visit, i]) + parts.lines[visit, i] + cost * parts.tolls[i])


class PollingLyapunov:
    """L for a cost of ``weights`` per unit of work. Queues that the tour leaves out count for nothing.

    With ``tolls``, each cost of switching is multiplied by ``tolls @ u``.
    """

    def __init__(
        self,
        model: Dynamics,
        weights: Floats,
        tour: Ints | None = None,
        tolls: Floats | None = None,
    ) -> None:
        size, graph = len(model.queues), model.graph
        self.model, self.tour = model, np.arange(size) if tour is None else tour
        self.polled = np.isin(np.arange(size), self.tour)
        self.weights, self._loads = weights * self.polled, model.loads * self.polled
        if math.fsum(self._loads) >= 1 - LOAD_ROUNDING:
            model.require_stable()
            raise InputError(
                "polling has no Lyapunov function: the queues on its tour have a load of 1 or more"
            )
        self.tolls = np.zeros(size) if tolls is None else tolls * self.polled
        #: The part of that multiplier which does not depend on u.
        self.flat_toll = 1.0 if tolls is None else 0.0
        self._noise = model.work_noise * self.polled
        #: By visit and node, for the journey to that visit: see `Graph.journeys`.
        self._journeys = graph.journeys(size).transpose(0, 2, 1)[:, self.tour]
        #: The same for the journey that follows each visit.
        self._legs = np.roll(self._journeys, -1, axis=1)[:, np.arange(len(self.tour)), self.tour]
        #: By visit and queue: the next visit to that queue, which may be this one, and the wait for it.
        self._nexts, self._waits = _next_visits(self.tour, size)
        #: By visit: the row of P for its own queue.
        self.rows = self._solve_quadratic()
        #: By visit: the diagonal of P.
        self.diagonals = self.rows[self._nexts, np.arange(size)] * self.polled
        #: By visit: p in service, before two modes share their coefficients; and k, by node.
        self.gain, self.lines, self.constant = self._solve_rest()

    def coefficients(self) -> Coefficients:
        """The same Lyapunov function, for compiled code."""
        whole = (np.array(a, np.int64, order="C") for a in (self.tour, self._nexts, self._waits))
        real = self.rows, self.lines, self.constant, self._journeys, self.tolls
        return Coefficients(*whole, *map(np.ascontiguousarray, real))

    def quadratic(self, visit: int) -> Floats:
        """P. An entry is set where one of its two queues is next served."""
        rows, waits = self.rows[self._nexts[visit]] * self.polled[:, None], self._waits[visit]
        return np.where(waits[:, None] <= waits, rows, rows.T)

    def linear(self, visit: int) -> Floats:
        """p, by node and queue."""
        queue, later = self.tour[visit], (visit + 1) % len(self.tour)
        linear = self._on_the_way(visit, slice(None))
        # Share the coefficients of the two modes that meet where a queue empties.
        own = linear[queue, queue]
        linear[queue] = self._on_the_way(later, slice(queue, queue + 1))[0]
        linear[queue, queue] = own
        return linear

    def _on_the_way(self, visit: int, nodes: slice) -> Floats:
        times, _, costs, _ = self._journeys[:, visit, nodes, None]
        linear: Floats = times * (2 * self.rows[visit])
        linear += self.lines[visit]
        if self.tolls.any():
            linear += costs * self.tolls
        return linear

    @property
    def switching_cost(self) -> float:
        """What is paid for switching, per unit of time."""
        time, _, cost, _ = self._legs.sum(axis=1)
        return float(cost * (1 - self._loads.sum()) / time) if time else 0.0

    @cached_property
    def _round(self) -> Floats:
        """The linear map from u at the start of a round to its mean at the start of the next."""
        matrix = np.diag(1.0 * self.polled)
        for queue in self.tour:
            change = self._loads / (1 - self._loads[queue])
            change[queue] = -1
            matrix += np.outer(change, matrix[queue])
        return matrix

    def _solve_quadratic(self) -> Floats:
        size, count, loads = len(self._loads), len(self.tour), self._loads
        rows = np.empty((count, size))

        def go_round(matrix: Floats) -> Floats:
            for visit, queue in reversed(list(enumerate(self.tour))):
                matrix[queue] = matrix[:, queue] = 0
                row = (self.weights / 2 + matrix @ loads) / (1 - loads[queue])
                row[queue] = 0
                row[queue] = (self.weights[queue] / 2 + row @ loads) / (1 - loads[queue])
                matrix[queue] = matrix[:, queue] = rows[visit] = row
            return matrix

        start = _sum_over_rounds(go_round(np.zeros((size, size))), self._round)
        go_round(np.maximum(start, 0) * np.outer(self.polled, self.polled))
        return rows

    def _solve_rest(self) -> tuple[float, Floats, Floats]:
        tour, loads, (times, squares, costs, owed) = self.tour, self._loads, self._journeys
        visits, size, legs = np.arange(len(tour)), len(loads), self._legs[0]
        following = np.roll(visits, -1)
        slopes = 2 * self.rows
        paid = self.flat_toll * costs + self.tolls @ loads * owed
        levels = self.diagonals @ self._noise

        def go_round(line: Floats, gain: float) -> Floats:
            lines = np.empty((len(tour), size))
            for visit, queue in zip(visits[::-1], tour[::-1], strict=True):
                line = line + legs[visit] * slopes[following[visit]]
                line += self._legs[2, visit] * self.tolls
                line[queue] = 0
                line[queue] = (levels[visit] - gain + line @ loads) / (1 - loads[queue])
                lines[visit] = line
            return lines

        def solve(gain: float) -> tuple[Floats, Floats]:
            """Linear terms in service, and the change in the constant over each journey."""
            start = np.linalg.solve(np.eye(size) - self._round.T, go_round(np.zeros(size), gain)[0])
            lines = go_round(start * self.polled, gain)
            surplus = levels - gain + lines @ loads
            return lines, surplus[:, None] * times + (slopes @ loads)[:, None] * squares + paid

        # The mismatch around the tour is affine in the gain, with the cycle time as its slope.
        gain = float(levels[0])
        if len(tour) > 1:
            for _ in range(2):
                gain += solve(gain)[1][following, tour].sum() * (1 - loads.sum()) / legs.sum()
        lines, journeys = solve(gain)
        rises = np.append(journeys[following, tour][:-1], 0.0)
        constant = np.cumsum(rises[::-1])[::-1, None] + journeys
        constant[visits, tour] = constant[following, tour]
        return float(gain), lines, constant

    @cached_property
    def mean_work(self) -> Floats:
        """The long-run mean of u, by the moments of the time since each queue was last emptied."""
        size, loads, noise, ones = len(self._loads), self._loads, self._noise, 1.0 * self.polled
        alone = noise / 2 / (1 - loads)
        if len(self.tour) == 1:
            return alone
        firsts, seconds, steps = np.zeros(size), np.zeros(size), np.diag(ones)

        def go_round(mean: Floats, second: Floats) -> tuple[Floats, Floats]:
            firsts[:] = seconds[:] = 0
            second = second.copy()
            for queue, (leg, square, *_) in zip(self.tour, self._legs.T, strict=True):
                firsts[queue] += mean[queue]
                seconds[queue] += second[queue, queue]
                # The others age by a busy period, whose mean and variance are linear in this age.
                others, spare = ones * (np.arange(size) != queue), 1 - loads[queue]
                growth, spread = loads[queue] / spare, mean[queue] * noise[queue] / spare**3
                variance = second[queue, queue] * growth**2 + spread
                by_service = (growth * second[queue] + variance / 2) * others
                mean = (mean + growth * mean[queue]) * others
                by_travel = mean * leg + ones * square
                second[queue] = second[:, queue] = 0
                factors = np.array([others, ones, by_travel, by_service])
                second += factors.T @ factors[::-1]
                mean = mean + ones * leg
            return mean, second

        for queue in self.tour:
            others = ones * (np.arange(size) != queue)
            steps = others[:, None] * (steps + steps[queue] * loads[queue] / (1 - loads[queue]))
        empty = np.zeros((size, size))
        mean = np.linalg.solve(np.eye(size) - steps, go_round(np.zeros(size), empty)[0])
        go_round(mean, _sum_over_rounds(go_round(mean, empty)[1], steps.T))
        # Work decomposition: that of an M/G/1 queue, plus the mean work while the server is away.
        return np.asarray(alone + loads * seconds / (2 * np.where(self.polled, firsts, 1)))

    def values(self, levels: Ints, visit: int) -> Floats:
        """L on the way to a visit, by node and level vector."""
        return self._values(*self.features(levels), visit)

    def least(self, levels: Ints) -> Floats:
        """The least L over all visits, by node and level vector."""
        features = self.features(levels)
        result = self._values(*features, 0)
        for visit in range(1, len(self.tour)):
            np.minimum(result, self._values(*features, visit), out=result)
        return result

    def features(self, levels: Ints) -> tuple[Floats, Floats]:
        """u and s, by queue and level vector."""
        work, spread = (self.model.at(part, levels).T for part in (Queue.work, Queue.work_variance))
        return np.ascontiguousarray(work), np.ascontiguousarray(spread)

    def _values(self, work: Floats, spread: Floats, visit: int) -> Floats:
        matrix = self.quadratic(visit)
        result: Floats = self.linear(visit) @ work
        result += np.einsum("in,in->n", matrix @ work, work) + np.diag(matrix) @ spread
        result += self.constant[visit][:, None]
        return result


def _next_visits(tour: Ints, size: int) -> tuple[Ints, Ints]:
    """By visit and queue, the next visit to it and how far off that is: a whole round if never."""
    count = len(tour)
    marks = np.full((2 * count, size), 3 * count)
    marks[np.arange(2 * count), np.tile(tour, 2)] = np.arange(2 * count)
    nexts = np.minimum.accumulate(marks[::-1])[::-1][:count]
    return nexts % count, np.minimum(nexts - np.arange(count)[:, None], count)


def _sum_over_rounds(total: Floats, power: Floats) -> Floats:
    """Solve ``X = total + power' X power``, with exact symmetry."""
    if len(total) <= SCHUR_QUEUES:
        total = solve_discrete_lyapunov(power.T, total, method="bilinear")
    else:
        for _ in range(MOST_DOUBLINGS):  # each doubles the rounds that are summed
            total, power = total + power.T @ total @ power, power @ power
            if abs(power).sum() < EPSILON:
                break
    return (total + total.T) / 2
