"""The dynamics, tabulated on a region. An arrival that would leave it is lost."""

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.spaces.region import Region


class Transitions:
    """State ``node * region.size + vector`` takes an action: the node that it aims at."""

    def __init__(self, model: Dynamics, region: Region) -> None:
        self.model, self.size, self.levels = model, region.size, region.vectors()
        #: By vector and queue, the vector after an arrival (-1 outside the region), and after service.
        self.above, self.below = (
            np.column_stack([region.index(after(self.levels, q)) for q in range(len(model.queues))])
            for after in (model.after_arrival, model.after_service)
        )
        self._phase_rates = model.at(Queue.phase_rate, self.levels)
        #: By vector, apart from switching.
        self.costs = model.at(Queue.cost, self.levels).sum(axis=1)

    def events(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """The state after each arrival, and last after the server's own event; and their rates."""
        model, (nodes, vectors) = self.model, np.divmod(states, self.size)
        following = np.empty((len(states), len(model.queues) + 1), np.int64)
        rates, above = np.empty(following.shape), self.above[vectors]
        following[:, :-1] = states[:, None] + np.where(above >= 0, above - vectors[:, None], 0)
        following[:, -1] = states + (actions - nodes) * self.size
        rates[:, :-1], rates[:, -1] = model.arrival_rates, model.graph.rates[nodes, actions]
        at = np.flatnonzero((actions == nodes) & (nodes < len(model.queues)))
        following[at, -1] += self.below[vectors[at], nodes[at]] - vectors[at]
        rates[at, -1] = self._phase_rates[vectors[at], nodes[at]]
        return following, rates

    def action_costs(self, states: Ints, actions: Ints) -> Floats:
        """The cost per unit of time."""
        nodes, vectors = np.divmod(states, self.size)
        return self.costs[vectors] + self.model.graph.cost_rates[nodes, actions]

    def chain(self, actions: Ints) -> MarkovChain:
        """The chain of ``actions``, which are by node and vector."""
        choices = np.arange(actions.size), actions.ravel()
        return MarkovChain(
            event_matrix(*self.events(*choices), actions.size), self.action_costs(*choices)
        )

    def regrets(self, values: Floats, node: int, vectors: Ints) -> Floats:
        """By action at ``node`` and vector, what it adds to the cost rate, judged by ``values``."""
        states, flat, drifts = node * self.size + vectors, values.ravel(), []
        for action in self.model.graph.actions(node):
            following, rates = self.events(states, np.full(len(states), action))
            drift = rates[:, -1] * (flat[following[:, -1]] - flat[states])
            drifts.append(drift + self.model.graph.cost_rates[node, action])
        return np.array(drifts) - np.min(drifts, axis=0)


def event_matrix(following: Ints, rates: Floats, states: int) -> sparse.csr_array:
    """A sparse matrix with a row for each line of events."""
    starts = np.arange(len(rates) + 1, dtype=following.dtype) * rates.shape[1]
    return sparse.csr_array((rates.ravel(), following.ravel(), starts), (len(rates), states))
