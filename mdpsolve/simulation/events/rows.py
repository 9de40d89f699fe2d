"""Filling the simulator's table from a model and a policy, for many states at a time."""

import contextlib
import math

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve.models.events.outcomes import LARGEST, Outcomes
from mdpsolve.policies.events.policy import EventPolicy, numbers
from mdpsolve.simulation.events.kernels import UNKNOWN, Table, enter
from mdpsolve.simulation.events.moves import Moves

#: On reaching about this size, a table is emptied and begun again.
TABLE_BYTES = 2**26
#: A state is entered with the others of its tile, a cube of at most so many.
TILE_STATES = 1024
#: A table begins with every pattern of empty and busy queues, if there are at most so many.
#: Otherwise a guess of the states to come goes astray at each pattern that is new.
PATTERNS = 2**14


class Rows:
    """The keeper of a policy's `Table`."""

    def __init__(self, moves: Moves, policy: EventPolicy) -> None:
        self._moves, self._policy, self._size = moves, policy, 1
        variables, queues, effects = len(moves.start), len(moves.signs), len(moves.moved)
        events, bounded = len(moves.model.events), moves.high - moves.low < LARGEST / 2
        room = TABLE_BYTES // (8 * (variables + queues + 3 * events + effects + 10))
        least = np.where(bounded, moves.low, np.maximum(moves.start - 1, moves.low))
        most = np.where(bounded, moves.high, np.minimum(moves.start + 1, moves.high))
        self.table = Table(
            states=np.zeros((room, variables), np.int64),
            levels=np.zeros((room, queues + 1), np.int64),
            costs=np.zeros(room),
            events=np.zeros((room, events), np.int64),
            rates=np.zeros((room, events)),
            jumps=np.zeros((room, effects), np.int64),
            links=np.zeros((room, events), np.int64),
            slots=np.zeros(2 << room.bit_length(), np.int64),
            alike=np.zeros(2 << room.bit_length(), np.int64),
            near=np.array([least, most]),
            effect_starts=np.searchsorted(moves.owners, np.arange(events + 2)),
            effect_variables=moves.moved,
        )
        self._side = int(TILE_STATES ** (1 / variables))
        self._tile = np.array(list(np.ndindex((self._side,) * variables)))
        shape = (most - least + 1).tolist()
        self._patterns = least[None]
        if math.prod(shape) <= PATTERNS:
            self._patterns = least + np.indices(shape).reshape(variables, -1).T

    def fill(self, path: Ints) -> None:
        """Enter the first state, and if they are sound, the others and its tile."""
        moves, room = self._moves, len(self.table.costs)
        corner = path[0] - (path[0] - moves.start) % self._side
        states = np.concatenate([path, corner + self._tile])
        states = states[np.all((moves.low <= states) & (states <= moves.high), axis=1)]
        if self._size == 1 or self._size + len(states) > room:
            self._keep(1)
            states = np.concatenate([states, self._patterns])
        # A policy need only make sense in the states that it reaches.
        with contextlib.suppress(Exception):
            return self._enter(states[: room - 1])
        self._keep(self._size)
        return self._enter(path[:1])

    def _enter(self, states: Ints) -> None:
        moves, table, first = self._moves, self.table, self._size
        new = slice(first, enter(table, states, first))
        states = table.states[new]
        chosen = numbers(self._policy, states)
        for number in np.unique(chosen):
            rows = first + np.flatnonzero(chosen == number)
            found = Outcomes(moves.model, table.states[rows], moves.model.actions[number]).moves()
            table.costs[rows], table.rates[rows], table.jumps[rows] = found
        table.levels[new], table.links[new] = moves.levels(states), UNKNOWN
        table.events[new] = np.arange(len(moves.model.events))
        for group in moves.alternatives:  # whichever can happen takes the group's first stream
            rates = table.rates[new, group]
            table.events[new, group] = group[np.argsort(-rates, axis=1, kind="stable")]
            table.rates[new, group] = -np.sort(-rates, axis=1)
        idle = table.rates[new] == 0
        table.events[new][idle] = len(moves.model.events)
        table.rates[new] = np.where(idle, moves.idle_rates, table.rates[new])
        self._size = new.stop

    def _keep(self, size: int) -> None:
        """Forget all but the first rows. A probe for one of those passes over no later one."""
        for rows in (self.table.slots, self.table.alike):
            rows[rows >= size] = UNKNOWN
        self._size = size
