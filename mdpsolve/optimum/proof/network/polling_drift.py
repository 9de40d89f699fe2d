"""What polling's potential proves. Its coefficients are checked here, and not trusted."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.polling.potential import PollingPotential
from mdpsolve.solvers.bellman.operator import Bounds


class Drift(NamedTuple):
    """Proven, in every mode: ``bottom - most_weights @ u <= drift <= top - weights @ u``.

    This is the drift where no queue is full, and it includes the cost of switching.
    """

    top: float
    weights: Floats
    bottom: float
    most_weights: Floats


def value_rounding(potential: PollingPotential, tops: Ints) -> float:
    """A bound on the rounding error in L at any vector up to ``tops``."""
    work, spread = (feature[:, 0] for feature in potential.features(tops[None]))
    visits = range(len(potential.tour))
    matrix = functools.reduce(np.maximum, (abs(potential.quadratic(visit)) for visit in visits))
    size = work @ matrix @ work + np.diag(matrix) @ spread + np.abs(potential.constant).max()
    size += np.max([abs(potential.linear(visit)).max(axis=0) for visit in visits], axis=0) @ work
    return float(roundings(potential.model) * EPSILON * size)


def roundings(model: Dynamics) -> int:
    """At least the number of roundings on the way to any one term of L or its drift."""
    return 2 * (len(model.queues) + int(model.phase_counts.max())) + 12


class _Visit(NamedTuple):
    """L's coefficients on the way to one visit."""

    target: int
    quadratic: Floats
    linear: Floats
    constant: Floats


def _visits(potential: PollingPotential) -> Iterator[_Visit]:
    """Once round the tour, and then its first visit again."""
    for visit in (*range(len(potential.tour)), 0):
        parts = potential.quadratic(visit), potential.linear(visit), potential.constant[visit]
        yield _Visit(potential.tour[visit], *parts)


@functools.lru_cache(maxsize=2)  # asked for again and again, and slow with many queues
def drift_bounds(potential: PollingPotential) -> Drift:
    """Bound the drift from the coefficients alone, however they were found, with rounding."""
    graph, loads, noise = potential.model.graph, potential.model.loads, potential.model.work_noise
    nodes, slack = np.arange(len(graph.rates)), roundings(potential.model) * EPSILON
    priced = graph.costs.any()
    lows, highs = [], []
    for visit, later in itertools.pairwise(_visits(potential)):
        if not _is_continuous(visit, later, len(potential.tour) == 1):
            return Drift(np.inf, 0 * potential.weights, -np.inf, np.inf + potential.weights)
        target, matrix, linear, constant = visit
        # A line for each node: the drift's slope in each queue, and last its constant.
        hops = graph.next_hops[:, target]
        lines = np.column_stack([linear, constant])
        change = graph.rates[nodes, hops][:, None] * (lines[hops] - lines)
        terms = change + np.append(2 * matrix @ loads, np.diag(matrix) @ noise)
        sizes = abs(change) + np.append(2 * abs(matrix) @ loads, abs(np.diag(matrix)) @ noise)
        if priced:
            paid = np.outer(graph.cost_rates[nodes, hops], [*potential.tolls, potential.flat_toll])
            terms, sizes = terms + paid, sizes + paid
        terms[:, -1] += linear @ loads
        sizes[:, -1] += abs(linear) @ loads
        if len(potential.tour) == 1:  # idling at the only queue has a constant, and no slope there
            terms, sizes = (np.vstack([part, part[target]]) for part in (terms, sizes))
            terms[-1, target] -= 2 * matrix[target, target]
            sizes[-1, target] += 2 * abs(matrix[target, target])
        service = np.append(2 * matrix[target], linear[target, target])
        terms[target] -= service
        sizes[target] += abs(service)
        sizes *= slack
        lows.append((terms - sizes).min(axis=0))
        highs.append((terms + sizes).max(axis=0))
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    return Drift(float(high[-1]), -high[:-1], float(low[-1]), -low[:-1])


def _is_continuous(visit: _Visit, later: _Visit, alone: bool) -> bool:
    """Whether L is the same, exactly, on both sides of a visit's end; and P is at least 0."""
    queue, matrix = visit.target, visit.quadratic
    jumps, line_jumps = matrix != later.quadratic, visit.linear[queue] != later.linear[queue]
    jumps[queue] = jumps[:, queue] = line_jumps[queue] = False  # that queue is empty
    return bool(
        np.array_equal(matrix, matrix.T)
        and matrix.min() >= 0
        and not (jumps.any() or line_jumps.any())
        and visit.constant[queue] == later.constant[queue]
        and (queue != later.target or alone)
    )


def full_work(model: Dynamics) -> Floats:
    """The least work that each finite queue holds when it is full."""
    finite = itertools.compress(model.queues, model.buffered)
    return np.array([queue.work(np.array(queue.full_level)) for queue in finite], float)


def loss_excess(model: Dynamics, diagonal: Floats, linear: Floats) -> Floats:
    """By queue, the most that its being full adds to the cost plus drift.

    A lost job is paid for, but does not raise L, as a job that joined a full queue would. The
    coefficients of u² and of u in L have the queue as their last axis.
    """
    excess = np.zeros(len(model.queues))
    for i, least in zip(np.flatnonzero(model.buffered), full_work(model), strict=True):
        queue, slope, work = model.queues[i], linear[..., i], 2 * least * diagonal[..., i]
        rise = work + slope - roundings(model) * EPSILON * (work + abs(slope))
        excess[i] = queue.arrival_rate * max(queue.loss_cost - rise.min() / queue.service_rate, 0.0)
    return excess * (1 + 1e-13)


def buffer_excess(model: Dynamics, polled: Bools, losses: Floats, spare: Floats) -> float:
    """What finite queues add to a bound: their `loss_excess`, and all the cost of unpolled ones.

    Cost plus drift falls by at least ``spare`` per unit of work, which offsets the losses.
    """
    finite = model.buffered
    credit = np.maximum(spare[finite], 0) * full_work(model) * (1 - roundings(model) * EPSILON)
    holding = (model.holding_costs * model.capacities * ~polled)[finite]
    return float((np.maximum(losses[finite] - credit, 0) + holding).sum() * (1 + 1e-12))


def polling_losses(potential: PollingPotential) -> Floats:
    """`loss_excess` along a tour."""
    model = potential.model
    if not model.buffered.any():
        return np.zeros(len(model.queues))
    # The excess falls as the coefficient of u rises, so each visit's least is the one that counts.
    least = [potential.linear(visit).min(axis=0) for visit in range(len(potential.tour))]
    return loss_excess(model, potential.diagonals, np.array(least))


def greatest_excess(model: Dynamics) -> float:
    """The most by which the holding cost can exceed ``work_costs @ work``."""
    return math.fsum(point.holding_cost * point.progress[-1] for point in model.queues)


def drift_top(potential: PollingPotential, slopes: Floats) -> float:
    """A proven t with ``cost + drift <= t - slopes @ u``, or infinity if there is none.

    The jobs of a polled queue are charged here by their work, at ``work_costs @ u``.
    """
    drift, model = drift_bounds(potential), potential.model
    if not np.all(potential.polled | model.buffered):
        return math.inf
    needed = (model.work_costs * potential.polled + slopes) * (1 + 8 * EPSILON)
    if not np.all((spare := drift.weights - needed) >= 0):
        return math.inf
    return drift.top + buffer_excess(model, potential.polled, polling_losses(potential), spare)


def polling_bound(potential: PollingPotential) -> float:
    """A proven upper bound on the cost of polling along the potential's tour."""
    top = drift_top(potential, 0 * potential.weights)
    return top + potential.model.mean_excess * (1 + 1e-12)


def polling_cost(potential: PollingPotential) -> Bounds:
    """Bounds on polling's cost that allow for rounding, from a potential for the true costs.

    No queue may have a capacity.
    """
    drift = drift_bounds(potential)
    costs = potential.model.work_costs
    excess = potential.model.mean_excess
    if not np.all(drift.weights > 0):
        return Bounds(0.0, math.inf)
    # The weights are the costs up to rounding, so scaling the cost of switching with them is safe.
    lower = drift.bottom * min((costs / drift.most_weights).min(), 1) + excess * (1 - 1e-12)
    upper = drift.top * max((costs / drift.weights).max(), 1) + excess * (1 + 1e-12)
    return Bounds.widened(lower, upper, 128 * EPSILON * upper)
