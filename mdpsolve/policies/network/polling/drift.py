"""What a polling system's Lyapunov function proves, and weights for which it proves enough.

Its coefficients are checked here, and not trusted.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.solvers.bellman.operator import Bounds

#: Weights are raised by this many times their rounding error, so that a second solve clears it.
#: That error varies from solve to solve, most of all beside a very fast edge.
WEIGHT_MARGIN, WEIGHT_TRIES = 16, 6


class Drift(NamedTuple):
    """Proven, in every mode: ``bottom - most_weights @ u <= drift <= top - weights @ u``.

    This is the drift where no queue is full, and it includes the cost of switching.
    """

    top: float
    weights: Floats
    bottom: float
    most_weights: Floats


def value_rounding(lyapunov: PollingLyapunov, tops: Ints) -> float:
    """A bound on the rounding error in L at any vector up to ``tops``."""
    work, spread = (feature[:, 0] for feature in lyapunov.features(tops[None]))
    visits = range(len(lyapunov.tour))
    matrix = functools.reduce(np.maximum, (abs(lyapunov.quadratic(visit)) for visit in visits))
    size = work @ matrix @ work + np.diag(matrix) @ spread + np.abs(lyapunov.constant).max()
    size += np.max([abs(lyapunov.linear(visit)).max(axis=0) for visit in visits], axis=0) @ work
    return float(roundings(lyapunov.model) * EPSILON * size)


def roundings(model: Dynamics) -> int:
    """At least the number of roundings on the way to any one term of L or its drift."""
    return 2 * (len(model.queues) + int(model.phase_counts.max())) + 12


class _Visit(NamedTuple):
    """L's coefficients on the way to one visit."""

    target: int
    quadratic: Floats
    linear: Floats
    constant: Floats


def _visits(lyapunov: PollingLyapunov) -> Iterator[_Visit]:
    """Once round the tour, and then its first visit again."""
    for visit in (*range(len(lyapunov.tour)), 0):
        parts = lyapunov.quadratic(visit), lyapunov.linear(visit), lyapunov.constant[visit]
        yield _Visit(lyapunov.tour[visit], *parts)


@functools.lru_cache(maxsize=2)  # asked for again and again, and slow with many queues
def drift_bounds(lyapunov: PollingLyapunov) -> Drift:
    """Bound the drift from the coefficients alone, however they were found, with rounding."""
    graph, loads, noise = lyapunov.model.graph, lyapunov.model.loads, lyapunov.model.work_noise
    nodes, slack = np.arange(len(graph.rates)), roundings(lyapunov.model) * EPSILON
    priced, followed = graph.costs.any(), lyapunov.model.allows_quickest_paths
    lows, highs = [], []
    for visit, later in itertools.pairwise(_visits(lyapunov)):
        if not (followed and _is_continuous(visit, later, len(lyapunov.tour) == 1)):
            return Drift(np.inf, 0 * lyapunov.weights, -np.inf, np.inf + lyapunov.weights)
        target, matrix, linear, constant = visit
        # A line for each node: the drift's slope in each queue, and last its constant.
        hops = graph.next_hops[:, target]
        lines = np.column_stack([linear, constant])
        change = graph.rates[nodes, hops][:, None] * (lines[hops] - lines)
        terms = change + np.append(2 * matrix @ loads, np.diag(matrix) @ noise)
        sizes = abs(change) + np.append(2 * abs(matrix) @ loads, abs(np.diag(matrix)) @ noise)
        if priced:
            paid = np.outer(graph.cost_rates[nodes, hops], [*lyapunov.tolls, lyapunov.flat_toll])
            terms, sizes = terms + paid, sizes + paid
        terms[:, -1] += linear @ loads
        sizes[:, -1] += abs(linear) @ loads
        if len(lyapunov.tour) == 1:  # idling at the only queue has a constant, and no slope there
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


def polling_losses(lyapunov: PollingLyapunov) -> Floats:
    """`loss_excess` along a tour."""
    model = lyapunov.model
    if not model.buffered.any():
        return np.zeros(len(model.queues))
    # The excess falls as the coefficient of u rises, so each visit's least is the one that counts.
    least = [lyapunov.linear(visit).min(axis=0) for visit in range(len(lyapunov.tour))]
    return loss_excess(model, lyapunov.diagonals, np.array(least))


def greatest_excess(model: Dynamics) -> float:
    """The most by which the holding cost can exceed ``work_costs @ work``."""
    return math.fsum(point.holding_cost * point.progress[-1] for point in model.queues)


def drift_top(lyapunov: PollingLyapunov, slopes: Floats) -> float:
    """A proven t with ``cost + drift <= t - slopes @ u``, or infinity if there is none.

    The jobs of a polled queue are charged here by their work, at ``work_costs @ u``.
    """
    drift, model = drift_bounds(lyapunov), lyapunov.model
    if not np.all(lyapunov.polled | model.buffered):
        return math.inf
    needed = (model.work_costs * lyapunov.polled + slopes) * (1 + 8 * EPSILON)
    if not np.all((spare := drift.weights - needed) >= 0):
        return math.inf
    return drift.top + buffer_excess(model, lyapunov.polled, polling_losses(lyapunov), spare)


def cost_top(lyapunov: PollingLyapunov, slopes: Floats) -> float:
    """`drift_top` for the true holding cost, of a policy that may have interrupted jobs."""
    return drift_top(lyapunov, slopes) + greatest_excess(lyapunov.model)


def polling_bound(lyapunov: PollingLyapunov) -> float:
    """A proven upper bound on the cost of polling along the Lyapunov function's tour."""
    top = drift_top(lyapunov, 0 * lyapunov.weights)
    return top + lyapunov.model.mean_excess * (1 + 1e-12)


def polling_cost(lyapunov: PollingLyapunov) -> Bounds:
    """Bounds on polling's cost that allow for rounding, from a Lyapunov function for the true costs.

    No queue may have a capacity.
    """
    drift = drift_bounds(lyapunov)
    costs = lyapunov.model.work_costs
    excess = lyapunov.model.mean_excess
    if not np.all(drift.weights > 0):
        return Bounds(0.0, math.inf)
    # The weights are the costs up to rounding, so scaling the cost of switching with them is safe.
    lower = drift.bottom * min((costs / drift.most_weights).min(), 1) + excess * (1 - 1e-12)
    upper = drift.top * max((costs / drift.weights).max(), 1) + excess * (1 + 1e-12)
    return Bounds.widened(lower, upper, 128 * EPSILON * upper)


def safe_lyapunov(
    model: Dynamics, weights: Floats, tour: Ints, tolls: Floats | None = None
) -> PollingLyapunov:
    """A Lyapunov function whose drift provably falls by ``weights`` per unit of work, rounding and all."""
    lyapunov, margin = PollingLyapunov(model, weights, tour, tolls), 4 * EPSILON * weights
    wanted = lyapunov.weights * (1 + 16 * EPSILON)
    for _ in range(WEIGHT_TRIES):
        if np.all((shortfall := wanted - drift_bounds(lyapunov).weights) <= 0):
            break
        margin = WEIGHT_MARGIN * np.maximum(shortfall, margin)
        lyapunov = PollingLyapunov(model, weights + margin, tour, tolls)
    return lyapunov


def safe_with_losses(model: Dynamics, tour: Ints) -> PollingLyapunov:
    """A tour's Lyapunov function, with weights raised to cover the losses where that lowers its bound."""
    plain, finite = safe_lyapunov(model, model.work_costs, tour), model.buffered
    if not finite.any():
        return plain
    surcharge, works = np.zeros(len(finite)), full_work(model)
    seldom_full = plain.mean_work[finite] < works
    surcharge[finite] = np.where(seldom_full, polling_losses(plain)[finite] / works, 0)
    if not surcharge.any():
        return plain
    return min(plain, safe_lyapunov(model, model.work_costs + surcharge, tour), key=polling_bound)
