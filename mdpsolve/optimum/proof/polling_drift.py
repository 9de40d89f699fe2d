"""What polling's potential proves. Its coefficients are checked here, and not trusted."""

import math
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.policies.polling.potential import PollingPotential
from mdpsolve.solvers.bellman.operator import Bounds


class Drift(NamedTuple):
    """Proven, in every mode: ``bottom - most_weights @ u <= drift <= top - weights @ u``."""

    top: float
    weights: Floats
    bottom: float
    most_weights: Floats


def value_rounding(potential: PollingPotential, tops: Ints) -> float:
    """A bound on the rounding error in L at any vector up to ``tops``."""
    work, spread = (feature[:, 0] for feature in potential.features(tops[None]))
    matrix = np.abs(potential.quadratic).max(axis=0)
    size = work @ matrix @ work + np.diag(matrix) @ spread + np.abs(potential.constant).max()
    size += np.abs(potential.linear).max(axis=(0, 1)) @ work
    return float(_terms(potential) * EPSILON * size)


def _terms(potential: PollingPotential) -> int:
    """At least the number of roundings on the way to any one term of L or its drift."""
    return 2 * (len(potential.tour) + int(potential.model.phase_counts.max())) + 12


def drift_bounds(potential: PollingPotential) -> Drift:
    """Bound the drift from the coefficients alone, however they were found, with rounding."""
    if not _is_continuous(potential):
        return Drift(np.inf, 0 * potential.weights, -np.inf, np.inf * potential.weights)
    graph, loads, noise = potential.model.graph, potential.model.loads, potential.model.work_noise
    nodes, slack = np.arange(len(graph.rates)), _terms(potential) * EPSILON
    lows, highs = [], []
    for target, (matrix, linear) in enumerate(
        zip(potential.quadratic, potential.linear, strict=True)
    ):
        # A line for each node: the drift's slope in each queue, and last its constant.
        hops = graph.next_hops[:, target]
        lines = np.column_stack([linear, potential.constant[target]])
        change = graph.rates[nodes, hops][:, None] * (lines[hops] - lines)
        terms = change + np.append(2 * matrix @ loads, np.diag(matrix) @ noise)
        sizes = abs(change) + np.append(2 * abs(matrix) @ loads, abs(np.diag(matrix)) @ noise)
        terms[:, -1] += linear @ loads
        sizes[:, -1] += abs(linear) @ loads
        if len(potential.tour) == 1:  # idling at the only queue has a constant, and no slope
            terms, sizes = (np.vstack([part, part[:1]]) for part in (terms, sizes))
            terms[-1, 0] -= 2 * matrix[0, 0]
            sizes[-1, 0] += 2 * abs(matrix[0, 0])
        service = np.append(2 * matrix[target], linear[target, target])
        terms[target] -= service
        sizes[target] += abs(service)
        lows.append((terms - slack * sizes).min(axis=0))
        highs.append((terms + slack * sizes).max(axis=0))
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    return Drift(float(high[-1]), -high[:-1], float(low[-1]), -low[:-1])


def _is_continuous(potential: PollingPotential) -> bool:
    """Whether L is the same, exactly, on both sides of each change of target."""
    for queue, following in enumerate(potential.successors):
        rest = np.arange(len(potential.tour)) != queue
        before, after = potential.quadratic[queue], potential.quadratic[following]
        if not (
            np.array_equal(before, before.T)
            and np.array_equal(before[rest][:, rest], after[rest][:, rest])
            and np.array_equal(
                potential.linear[queue, queue, rest], potential.linear[following, queue, rest]
            )
            and potential.constant[queue, queue] == potential.constant[following, queue]
        ):
            return False
    return True


def greatest_excess(model: Dynamics) -> float:
    """The most by which the holding cost can exceed ``work_costs @ work``."""
    return math.fsum(point.holding_cost * point.progress[-1] for point in model.queues)


def drift_top(potential: PollingPotential, slopes: Floats) -> float:
    """A proven t with ``work_costs @ u + drift <= t - slopes @ u``, or infinity if there is none."""
    drift, model = drift_bounds(potential), potential.model
    needed = (model.work_costs + slopes) * (1 + 8 * EPSILON)
    return drift.top if np.all(drift.weights >= needed) else math.inf


def polling_bound(potential: PollingPotential) -> float:
    """A proven upper bound on the cost of polling along the potential's tour."""
    top = drift_top(potential, np.zeros(len(potential.tour)))
    return top + potential.model.mean_excess * (1 + 1e-12)


def polling_cost(potential: PollingPotential) -> Bounds:
    """Bounds on polling's cost that allow for rounding, from a potential for the true costs."""
    drift = drift_bounds(potential)
    costs = potential.model.work_costs
    excess = potential.model.mean_excess
    if not np.all(drift.weights > 0):
        return Bounds(0.0, math.inf)
    lower = drift.bottom * (costs / drift.most_weights).min() + excess * (1 - 1e-12)
    upper = drift.top * (costs / drift.weights).max() + excess * (1 + 1e-12)
    return Bounds.widened(lower, upper, 128 * EPSILON * upper)
