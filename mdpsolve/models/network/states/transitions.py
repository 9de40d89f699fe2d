"""The dynamics, tabulated on a region. An arrival that would leave it is lost."""

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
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

    def step(self, place: int, action: int, vectors: Ints) -> tuple[Ints, Floats, float]:
        """`events` among `Places`, with a last one that uniformizes; and the cost rate of switching.

        If the action begins a changeover or a job, then any event finds the server committed to it.
        """
        model, places, size = self.model, places_of(self.model), self.size
        acting, point = np.full(len(vectors), place), places.served.get(place, place)
        after, rates, paid = place * size + vectors, np.zeros(len(vectors)), 0.0
        if action:
            move = places.moves[place][action - 1]
            if move.is_instant:
                acting[:], (move,) = move.target, places.moves[move.target]
            after, rates[:], paid = move.target * size + vectors, move.rate, move.rate * move.cost
        elif point < len(model.queues):
            below = self.below[vectors, point]
            acting = np.where(self.levels[vectors, point] > 0, places.busy[point], point)
            goes_on = self.levels[below, point] % model.phase_counts[point] > 0
            after = np.where(goes_on, acting, point) * size + below
            rates = self._phase_rates[vectors, point]
        above = np.where(self.above[vectors] >= 0, self.above[vectors], vectors[:, None])
        following = np.column_stack(
            [acting[:, None] * size + above, after, acting * size + vectors]
        )
        arrivals = np.broadcast_to(model.arrival_rates, above.shape)
        return following, np.column_stack([arrivals, rates, model.fastest_rate - rates]), paid

    def regrets(self, values: Floats, node: int, vectors: Ints) -> Floats:
        """By action at ``node`` and vector, what it adds to the cost rate, judged by ``values``.

        The region must hold the vectors `with_room`.
        """
        flat, own, drifts = values.ravel(), values[node, vectors, None], []
        for action in places_of(self.model).actions(node):
            following, rates, paid = self.step(node, action, vectors)
            drifts.append((rates * (flat[following] - own)).sum(axis=1) + paid)
        return np.array(drifts) - np.min(drifts, axis=0)


def with_room(model: Dynamics, levels: Ints) -> Ints:
    """The levels up to which values are needed to compare the actions at ``levels``.

    An arrival tells the actions apart only if it may find the server committed.
    """
    return levels if model.interruptible else np.minimum(levels + model.phase_counts, model.tops)


def event_matrix(following: Ints, rates: Floats, states: int) -> sparse.csr_array:
    """A sparse matrix with a row for each line of events."""
    starts = np.arange(len(rates) + 1, dtype=following.dtype) * rates.shape[1]
    return sparse.csr_array((rates.ravel(), following.ravel(), starts), (len(rates), states))
