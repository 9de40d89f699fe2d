"""Least-squares temporal differences, with exact drifts and weights for each node.

The weights are to make the mean of feature × (cost - gain + drift) zero over recent samples.
"""

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.learning.blocks import Blocks, BlockSolver
from mdpsolve.learning.network.features import feature_rows
from mdpsolve.learning.network.walks import ACTION, LEVELS, NODE, Walks
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.learned.values import ValueRule


class Equations:
    """The least-squares equations, as weighted sums over the samples so far."""

    def __init__(self, model: Dynamics, count: int) -> None:
        self.model, nodes = model, len(model.nodes)
        self.gram, self.drift = np.zeros((nodes, count, count)), np.zeros((nodes, count, count + 1))
        self.crossings: Blocks = {}

    def fade(self, share: float) -> None:
        """Let the samples so far count for less."""
        for part in (self.gram, self.drift, *self.crossings.values()):
            part *= 1 - share

    def add(
        self, rule: ValueRule, walks: Walks, samples: Ints, weights: Floats, gain: float
    ) -> float:
        """Take in samples. Return the mean size of their residuals under these ``weights``."""
        graph, residuals = self.model.graph, []
        samples = samples[(samples[:, LEVELS:] < rule.by_level.shape[1]).all(axis=1)]
        keys = samples[:, NODE] * len(weights) + samples[:, ACTION]
        for key in np.unique(keys).tolist():
            node, action = divmod(key, len(weights))
            features, drifts = feature_rows(rule, walks.rates, samples[keys == key])
            drifts[:, -1] += graph.cost_rates[node, action] * features[:, 0]
            gram, rate = features.T @ features, graph.rates[node, action]
            self.gram[node] += gram
            self.drift[node] += features.T @ drifts
            if rate:
                self.crossings[node, action] = self.crossings.get((node, action), 0) + rate * gram
            change = features @ (rate * (weights[action] - weights[node]))
            residuals.append((drifts @ [*weights[node], 1] + change) / features[:, 0] - gain)
        return float(np.abs(np.concatenate(residuals)).mean()) if residuals else np.inf

    def step(
        self, solver: BlockSolver, weights: Floats, ties: Floats, damping: float, horizon: float
    ) -> tuple[Floats, float]:
        """The next weights and gain: an implicit step of value iteration, ``horizon`` arrivals long.

        Each weight is pulled toward its last value by ``damping``, and toward its neighbours' by
        ``ties``, which is by feature. Both are relative to the feature's size.
        """
        arriving, (nodes, count) = self.model.arrival_rates.sum(), weights.shape
        sizes = arriving * np.einsum("vkk->vk", self.gram)
        usual = sizes.mean(axis=0) + 1e-12 * sizes[:, 0].mean()
        blocks: Blocks = {(v, v): -self.drift[v, :, :-1] for v in range(nodes)}
        for node, other in np.argwhere(self.model.graph.rates + self.model.graph.rates.T).tolist():
            link = self.crossings.get((node, other), 0) + np.diag(ties * usual)
            blocks[node, node] += link
            blocks[node, other] = -link
        ones = self.gram[:, :, 0]
        right = np.stack([self.drift[:, :, -1], ones], axis=-1)
        for (node, other), block in blocks.items():
            right[node, :, 0] -= block @ weights[other]
        for node in range(nodes):
            blocks[node, node] += arriving / horizon * self.gram[node]
            blocks[node, node][np.diag_indices(count)] += damping * (sizes[node] + usual / 100)
        moves = solver.solve(blocks, right)
        # The gain is that which leaves the mean value as it was.
        gain = float((moves[..., 0] * ones).sum() / (moves[..., 1] * ones).sum())
        return weights + moves[..., 0] - gain * moves[..., 1], gain
