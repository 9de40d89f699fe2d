"""Sampling states to learn from: many short walks side by side, with detours.

One long run would fall into a bad policy's trap, and stay there until the next fit. Walkers that
each take a few steps show a trap while it is still rare. A detour shows what the policy itself would
never see, and its walker then goes on from where it was, so that exploring costs no capacity.
"""

from typing import Any

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import kernel, lean_kernel
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.dispatch import NO_TARGET, choose
from mdpsolve.simulation.network.step import Rates, own_rate, rates_of, take_event

#: The columns of a sample. A walker has the same, of which it uses the node and the last two.
NODE, ACTION, ON_DETOUR, MEMORY, LEVELS = range(5)
#: A leg has so many samples on the walker's own path, and then so many on a detour.
OWN_SAMPLES, DETOUR_SAMPLES = 5, 3
#: The most events between the samples of a detour, and before its first.
DETOUR_SPACING, LONGEST_DETOUR = 4, 5000
#: The share of detours that go to serve some queue. The others put the server at another node.
SERVING_SHARE = 0.7


@lean_kernel
def _event(rates: Rates, node: int, action: int, levels: Ints, draw: float) -> int:
    """Change the levels by the next event, and return the server's node."""
    draw *= rates.arrivals[-1] + own_rate(rates, node, action, levels)
    return take_event(rates, node, action, levels, draw)[0]


@kernel()
def _detour(rates: Rates, hops: Ints, node: int, levels: Ints, rng: np.random.Generator) -> int:
    """Do something that the policy would not. Return the node at which that ends."""
    size = len(levels)
    if rng.random() < SERVING_SHARE:
        busy = node < size and levels[node] > 0
        aim = node if busy and rng.random() < 0.5 else int(rng.random() * size)
        stop = int(levels[aim] * max(1.5 * rng.random() - 0.5, 0.0))
        for _ in range(LONGEST_DETOUR):
            if node != aim or levels[aim] > stop:
                node = _event(rates, node, hops[node, aim], levels, rng.random())
            else:
                break
        return node
    if rng.random() < 0.5:
        return int(rng.random() * len(hops))
    for _ in range(rng.geometric(0.5)):
        edges = rates.edge_targets[rates.edge_starts[node] : rates.edge_starts[node + 1]]
        node = edges[int(rng.random() * len(edges))] if len(edges) else node
    return node


@kernel()
def walk(
    rule: Any,
    rates: Rates,
    hops: Ints,
    walkers: Ints,
    spacing: int,
    rng: np.random.Generator,
    samples: Ints,
) -> None:
    """Move the walkers, and fill in ``samples``, which is by walker, leg and sample.

    On its own path a walker is sampled at one event in ``spacing``. Any samples of a leg beyond
    `OWN_SAMPLES` are from a detour.
    """
    state = np.empty(walkers.shape[1], np.int64)
    levels = state[LEVELS:]
    for walker in range(len(walkers)):
        for leg in samples[walker]:
            for column in range(len(state)):
                state[column] = walkers[walker, column]
            node, memory = state[NODE], state[MEMORY]
            for sample in range(len(leg)):
                if sample == OWN_SAMPLES:
                    node, memory = _detour(rates, hops, node, levels, rng), NO_TARGET
                events = spacing if sample < OWN_SAMPLES else min(spacing, DETOUR_SPACING)
                chosen = int(rng.random() * events)
                for event in range(events):
                    action, memory = choose(rule, node, levels, memory)
                    if event == chosen:
                        state[NODE], state[ACTION], state[MEMORY] = node, action, memory
                        state[ON_DETOUR] = sample >= OWN_SAMPLES
                        for column in range(len(state)):
                            leg[sample, column] = state[column]
                    node = _event(rates, node, action, levels, rng.random())
                if sample == OWN_SAMPLES - 1:
                    state[NODE], state[MEMORY] = node, memory
                    for column in range(len(state)):
                        walkers[walker, column] = state[column]


class Walks:
    """The walks on one network, with one stream of random numbers. ``events`` counts them roughly."""

    def __init__(self, model: Dynamics, rng: np.random.Generator) -> None:
        self.rates, self.rng, self.events = rates_of(model), rng, 0
        self._hops = model.graph.next_hops

    def walker(self) -> Ints:
        """One walker, in an empty system at the first node."""
        walkers = np.zeros((1, LEVELS + len(self.rates.arrivals)), np.int64)
        walkers[:, MEMORY] = NO_TARGET
        return walkers

    def sample(
        self, rule: Any, walkers: Ints, legs: int, spacing: int, detours: bool = False
    ) -> Ints:
        """Move the ``walkers`` on, and return samples, one to a line."""
        count = OWN_SAMPLES + DETOUR_SAMPLES if detours else OWN_SAMPLES
        samples = np.empty((len(walkers), legs, count, walkers.shape[1]), np.int64)
        walk(rule, self.rates, self._hops, walkers, spacing, self.rng, samples)
        self.events = len(walkers) * legs * count * spacing
        return samples.reshape(-1, walkers.shape[1])
