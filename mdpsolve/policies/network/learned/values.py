"""Fitted values: for each node and queue, the cost to come if the server goes to serve that queue.

Each is a weighted sum of *features*, and a feature is the product of two *bases*. A base is 1, or a
function of one queue's level. So the drift of a feature follows from those of its bases.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import kernel, lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics

#: A queue's bases. With u its work over a typical amount: u, u² and its variance, exp(-u/2),
#: exp(-2u), whether it is empty, the part of a job that is done, whether it is full, and nearly so.
WORK, SQUARE, SLOW, FAST, EMPTY, DONE, FULL, NEAR, BASES = range(9)
#: What is tabulated of each: its value, and its drifts by arrivals and by service.
VALUE, ARRIVING, SERVING = range(3)
#: The bases are worked out for no higher level.
MOST_LEVEL = 20_000


def base(queue: int, kind: int) -> int:
    """The number of a base. That of the constant is 0."""
    return 1 + BASES * queue + kind


def _bases_by_level(model: Dynamics, scales: Floats, top: int) -> Floats:
    """By queue, level up to ``top``, `VALUE` or a drift, and base. ``scales`` is the typical work."""
    by_level, levels = np.zeros((len(scales), top + 1, 3, BASES)), np.arange(top + 1)
    for own, queue, scale in zip(by_level, model.queues, scales, strict=True):
        after = levels + queue.step * ~queue.is_full(levels)
        at = np.array([levels, after, np.maximum(levels - 1, 0)])
        work, room = queue.work(at) / scale, np.maximum(queue.capacity - queue.jobs(at), 0)
        square = work**2 + queue.work_variance(at) / scale**2
        done = queue.progress[-at % queue.step]
        bases = work, square, np.exp(-work / 2), np.exp(-2 * work), at == 0, done
        now, above, below = np.stack([*bases, room == 0, np.exp(-room / 2)], axis=-1)
        own[:, VALUE], own[:, ARRIVING] = now, queue.arrival_rate * (above - now)
        own[:, SERVING] = queue.phase_rate(levels)[:, None] * (below - now)
    return by_level


@dataclass(frozen=True, eq=False)
class Values:
    """They are trusted up to the levels ``tops``, and to a cost rate of ``most_cost``.

    Feature k is the product of the bases ``pairs[:, k]``. ``weights`` is by node, queue and feature,
    and ``gain`` is the fitted average cost.
    """

    scales: Floats
    pairs: Ints
    weights: Floats
    tops: Ints
    most_cost: float
    gain: float

    def check(self, model: Dynamics) -> None:
        """Refuse values that do not fit the network."""
        size = len(model.queues)
        if not (
            self.scales.shape == self.tops.shape == (size,)
            and self.weights.shape[:2] == (len(model.nodes), size)
            and self.pairs.shape == (2, self.weights.shape[2])
            and np.all((self.pairs >= 0) & (self.pairs < base(size, 0)))
            and np.all((self.tops >= 0) & (self.tops <= MOST_LEVEL))
            and np.all((self.scales > 1e-100) & (self.scales < np.inf))
            and np.isfinite(self.weights).all()
        ):
            raise InputError("the fitted values do not fit their network")


class ValueRule(NamedTuple):
    """`Values`, for compiled code."""

    by_level: Floats
    costs: Floats  # by queue and level
    service_rates: Floats  # the same
    arrival_rate: float
    pairs: Ints
    weights: Floats
    tops: Ints
    most_cost: float
    gain: float
    bases: Floats  # scratch space: their values, and their drifts
    features: Floats  # the same


def value_rule(model: Dynamics, values: Values | None, top: int = 0) -> ValueRule:
    """For levels up to ``top`` at least. Without ``values``, no state is trusted."""
    size = len(model.queues)
    values = values or Values(
        np.ones(size), np.zeros((2, 0), int), np.zeros((0, 0, 0)), np.full(size, -1), 0, 0
    )
    levels = np.arange(max(top, values.tops.max(), 0) + 1)
    return ValueRule(
        _bases_by_level(model, values.scales, levels[-1]),
        model.each(lambda queue: queue.cost(levels)),
        model.each(lambda queue: queue.phase_rate(levels)),
        float(model.arrival_rates.sum()),
        np.array(values.pairs, np.uint32, order="C"),
        np.array(values.weights, float, order="C"),
        np.array(values.tops, np.int64),
        float(values.most_cost),
        float(values.gain),
        np.zeros((2, base(size, 0))),
        np.zeros((2, values.pairs.shape[1])),
    )


@lean_kernel
def is_trusted(rule: ValueRule, levels: Ints) -> bool:
    """Whether the values were fitted on states like this."""
    cost = 0.0
    for queue in range(len(levels)):
        if levels[queue] > rule.tops[queue]:
            return False
        cost += rule.costs[queue, levels[queue]]
    return cost <= rule.most_cost


@lean_kernel
def fill_features(rule: ValueRule, node: int, levels: Ints) -> float:
    """Work out the features, and their drifts if the server stays at ``node``. Return the cost."""
    now, drift, cost = rule.bases[0], rule.bases[1], 0.0
    now[0] = 1.0
    for queue in range(len(levels)):
        own = rule.by_level[queue, levels[queue]]
        cost += rule.costs[queue, levels[queue]]
        for kind in range(BASES):
            at = 1 + BASES * queue + kind
            now[at] = own[VALUE, kind]
            drift[at] = own[ARRIVING, kind] + (queue == node) * own[SERVING, kind]
    for feature in range(rule.pairs.shape[1]):
        first, second = rule.pairs[0, feature], rule.pairs[1, feature]
        rule.features[0, feature] = now[first] * now[second]
        rule.features[1, feature] = drift[first] * now[second] + now[first] * drift[second]
    return cost


@kernel(_nrt=False, fastmath={"reassoc", "contract"})
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@lean_kernel
def best_queue(rule: ValueRule, node: int, levels: Ints) -> tuple[int, bool]:
    """The queue with jobs of least value, or -1; and whether waiting would lower that."""
    excess = fill_features(rule, node, levels) - rule.gain
    now, drift, weights = rule.features[0], rule.features[1], rule.weights[node]
    best, least = -1, np.inf
    for queue in range(len(levels)):
        if levels[queue]:
            value = _dot(weights[queue], now)
            if queue == node:  # the fit is of the policy, which may leave; so look one event ahead
                rate = rule.arrival_rate + rule.service_rates[node, levels[node]]
                value += (excess + _dot(weights[node], drift)) / rate
            if value < least:
                best, least = queue, value
    return best, best >= 0 and excess + _dot(weights[best], drift) < 0
