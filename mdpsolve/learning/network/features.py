"""Which features are fitted, and how a node's values become those of going to each queue."""

import itertools

import numpy as np
from scipy.linalg import schur

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import kernel
from mdpsolve.learning.network.walks import ACTION, LEVELS, NODE
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.learned.values import (
    BASES,
    DONE,
    EMPTY,
    FAST,
    FULL,
    NEAR,
    SLOW,
    SQUARE,
    WORK,
    ValueRule,
    base,
    fill_features,
)
from mdpsolve.simulation.network.step import Rates, own_rate

#: The kinds of base that are multiplied across two queues, from the richest set to the poorest.
PRODUCTS = (
    ((WORK, WORK), (SLOW, SLOW), (SLOW, WORK), (FAST, FAST), (FAST, WORK)),
    ((WORK, WORK), (SLOW, SLOW), (SLOW, WORK)),
    ((WORK, WORK), (SLOW, SLOW)),
    ((WORK, WORK),),
)
#: States for each feature, on which the drift by arrivals is expressed in the features.
STATES_PER_FEATURE = 8


def feature_pairs(model: Dynamics, products: tuple[tuple[int, int], ...]) -> Ints:
    """The two bases of each feature, as columns."""
    pairs = [(0, 0)]
    for number, queue in enumerate(model.queues):
        kinds = [WORK, SQUARE, SLOW, FAST, EMPTY]
        if queue.step > 1:
            kinds.append(DONE)
        if model.buffered[number]:
            kinds += [FULL, NEAR]
        pairs += [(base(number, kind), 0) for kind in kinds]
    for (first, second), (i, j) in itertools.product(
        products, itertools.permutations(range(len(model.queues)), 2)
    ):
        if i < j or first != second:
            pairs.append((base(i, first), base(j, second)))
    return np.array(pairs).T


def degrees(pairs: Ints) -> Ints:
    """By feature, the power of the queues with which it grows."""
    kinds = np.where(pairs > 0, (pairs - 1) % BASES, -1)
    return ((kinds == WORK) + 2 * (kinds == SQUARE)).sum(axis=0)


@kernel()
def feature_rows(rule: ValueRule, rates: Rates, samples: Ints) -> tuple[Floats, Floats]:
    """By sample: the features; and their drifts at this node, and last the cost.

    Each line is multiplied by the root of the state's mean duration, so that their products are
    weighted by time.
    """
    count = rule.pairs.shape[1]
    features, drifts = np.empty((len(samples), count)), np.empty((len(samples), count + 1))
    for line in range(len(samples)):
        node, action, levels = samples[line, NODE], samples[line, ACTION], samples[line, LEVELS:]
        weight = (rule.arrival_rate + own_rate(rates, node, action, levels)) ** -0.5
        drifts[line, count] = weight * fill_features(rule, node if action == node else -1, levels)
        for feature in range(count):
            features[line, feature] = weight * rule.features[0, feature]
            drifts[line, feature] = weight * rule.features[1, feature]
    return features, drifts


class Journeys:
    """The value of crossing an edge is the mean, over its arrivals, of the value at its end.

    Arrivals take the features of unlimited queues to sums of the same features, so this is exact
    for them. For finite queues it is the nearest such sum.
    """

    def __init__(
        self, model: Dynamics, rule: ValueRule, rates: Rates, rng: np.random.Generator
    ) -> None:
        count, size = STATES_PER_FEATURE * rule.pairs.shape[1], len(model.queues)
        samples = np.zeros((count, LEVELS + size), np.int64)
        samples[:, LEVELS:] = (rule.tops + 1) * rng.random((count, size)) ** 2
        samples[:, [NODE, ACTION]] = -1  # no queue's node, so nothing is served
        features, drifts = feature_rows(rule, rates, samples)
        solved = np.linalg.lstsq(features, drifts, rcond=1e-9)[0]
        self._model, self._arrivals, self._cost = model, solved[:, :-1], solved[:, -1]
        self._triangle, self._basis = schur(self._arrivals, "complex")
        hops, done = model.graph.next_hops[:, :size], np.eye(len(model.nodes), size, dtype=bool)
        #: The nodes and queues that are one edge apart, then two, and so on.
        self._layers = []
        while (layer := ~done & done[hops, np.arange(size)]).any():
            self._layers.append(np.nonzero(layer))
            done |= layer

    def weights(self, by_node: Floats, gain: float) -> Floats:
        """By node, queue and feature, from the weights by node and feature."""
        graph, size = self._model.graph, len(self._model.queues)
        triangle, basis = self._triangle, self._basis.conj()
        one, result = basis[0], np.zeros((len(by_node), size, len(triangle)), complex)
        result[np.arange(size), np.arange(size)] = by_node[:size] @ basis
        for nodes, queues in self._layers:
            hops = graph.next_hops[nodes, queues]
            rates, paid = graph.rates[nodes, hops], graph.cost_rates[nodes, hops]
            lines = rates[:, None] * result[hops, queues] + np.outer(paid - gain, one)
            lines = np.ascontiguousarray((lines + self._cost @ basis).T)
            for row in reversed(range(len(triangle))):  # each edge has its own rate on the diagonal
                lines[row] += triangle[row, row + 1 :] @ lines[row + 1 :]
                lines[row] /= rates - triangle[row, row]
            result[nodes, queues] = lines.T
        return np.ascontiguousarray((result @ self._basis.T).real)
