"""Filling the simulator's table from a model's formulas, for many states at a time."""

import contextlib
from types import SimpleNamespace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve.models.events.model import EventModel, variable_ranges
from mdpsolve.policies.events.policy import EventPolicy, numbers
from mdpsolve.simulation.events.kernels import UNKNOWN, Table, enter

#: A table of this size is emptied, and begun again.
TABLE_BYTES = 2**26
#: Beyond this, a float does not hold every whole number.
LARGEST = 2**52
#: A state is entered with the others of its tile, a cube of at most so many.
TILE_STATES = 1024
#: The length of a step is found from so many states, each variable within so much of its start.
SAMPLE_STATES, SAMPLE_REACH = 64, 4


class Rows:
    """The keeper of a policy's `Table`.

    A run starts with each variable at its least, or if it has none, nearest 0. Its distance above
    that start is one *queue*, and its distance below another.
    """

    def __init__(self, model: EventModel, policy: EventPolicy) -> None:
        self._model, self._policy, self._names = model, policy, list(model.variables)
        lows, highs = zip(*variable_ranges(model).values(), strict=True)
        self._low = np.array([-LARGEST if low is None else low for low in lows])
        self._high = np.array([LARGEST if high is None else high for high in highs])
        self.start = np.where(self._low > -LARGEST, self._low, np.minimum(self._high, 0))
        below = np.flatnonzero(self._low < self.start)
        #: By queue: its variable, its direction, and whether it has a limit.
        self.variables = np.append(np.arange(len(lows)), below)
        self.signs = np.append(np.ones(len(lows), int), -np.ones_like(below))
        self.limited = np.append(self._high < LARGEST, np.zeros(len(below), bool))
        effects = [self._names.index(name) for event in model.events for name in event.effect]
        events, queues = len(model.events), len(self.signs)
        room = TABLE_BYTES // (8 * (len(lows) + queues + 2 * events + len(effects) + 10))
        self._room, self._size = room, 1
        bounded = self._high - self._low < LARGEST / 2
        self.table = Table(
            states=np.zeros((room, len(lows)), np.int64),
            levels=np.zeros((room, queues + 1), np.int64),
            costs=np.zeros(room),
            rates=np.zeros((room, events)),
            jumps=np.zeros((room, len(effects)), np.int64),
            links=np.zeros((room, events), np.int64),
            slots=np.zeros(2 << room.bit_length(), np.int64),
            alike=np.zeros(2 << room.bit_length(), np.int64),
            near=np.where(bounded, [self._low, self._high], [self.start - 1, self.start + 1]),
            effect_starts=np.cumsum([0, *(len(event.effect) for event in model.events)]),
            effect_variables=np.array(effects, np.int64),
        )
        self._side = int(TILE_STATES ** (1 / len(lows)))
        self._tile = np.array(list(np.ndindex((self._side,) * len(lows))))

    def levels(self, states: Ints) -> Ints:
        """By state: each queue, and last the total of those with no limit."""
        levels = np.maximum((states - self.start)[:, self.variables] * self.signs, 0)
        return np.column_stack([levels, levels @ ~self.limited])

    def _refuse(self, faulty: Bools, states: Ints, action: Any, message: str) -> None:
        if faulty.any():
            state = dict(zip(self._names, states[faulty.argmax()].tolist(), strict=True))
            raise InputError(f"{message} in state {state} under action {action!r}")

    def _values(self, formulas: list[Any], states: Ints, action: Any) -> Floats:
        """By state and formula."""
        variables = dict(zip(self._names, states.T.copy(), strict=True))
        given = SimpleNamespace(**self._model.parameters, **variables)
        values = np.empty((len(formulas), len(states)))
        for line, formula in zip(values, formulas, strict=True):
            line[:] = formula(given, action) if callable(formula) else formula
        return values.T

    def typical_step(self) -> tuple[float, Floats]:
        """The mean time to the next event near the start, over the allowed actions.

        It does not depend on the policy. With it comes, by queue, half the variance of its change.
        """
        model, shape = self._model, (SAMPLE_STATES, len(self.start))
        offsets = np.random.default_rng(0).integers(-SAMPLE_REACH, SAMPLE_REACH + 1, shape)
        offsets = np.where(self._low < self.start, offsets, abs(offsets))
        sample = np.minimum(self.start + offsets, self._high)
        masks = [self._values([model.allowed], sample, action)[:, 0] for action in model.actions]
        pairs = zip(model.actions, masks, strict=True)
        found = [self._moves(sample[mask != 0], action) for action, mask in pairs if mask.any()]
        _, rates, jumps = map(np.concatenate, zip(*found, strict=True))
        totals, table = rates.sum(axis=1), self.table
        step = float(np.mean(1 / totals[totals > 0])) if totals.any() else 1.0
        spreads = (np.repeat(rates, np.diff(table.effect_starts), axis=1) * jumps**2).mean(axis=0)
        spreads = np.bincount(table.effect_variables, spreads, len(self.start))
        return step, spreads[self.variables] * step / 2

    def _moves(self, states: Ints, action: Any) -> tuple[Floats, Floats, Floats]:
        """By state: the cost rate, each event's rate, and each effect."""
        events, table = self._model.events, self.table
        rates = self._values([event.rate for event in events], states, action)
        costs = self._values([self._model.cost, *(event.cost for event in events)], states, action)
        jumps = self._values([x for event in events for x in event.effect.values()], states, action)
        owners = np.repeat(np.arange(len(events)), np.diff(table.effect_starts))
        jumps, moved = np.where(rates[:, owners] > 0, jumps, 0), table.effect_variables
        cost = costs[:, 0] + (rates * costs[:, 1:]).sum(axis=1)
        wrong, new = ~np.isfinite(rates) | (rates < 0), states[:, moved] + jumps
        for event in np.flatnonzero(wrong.any(axis=0)):
            message = f"event {events[event].name!r}: its rate is negative or not finite"
            self._refuse(wrong[:, event], states, action, message)
        wrong = (new < self._low[moved]) | (new > self._high[moved]) | (new != np.round(new))
        for effect in np.flatnonzero(wrong.any(axis=0)):
            message = f"event {events[owners[effect]].name!r}: it leaves the state space"
            self._refuse(wrong[:, effect], states, action, message)
        self._refuse(~np.isfinite(cost), states, action, "the cost is not finite")
        return cost, rates, jumps

    def _enter(self, states: Ints) -> None:
        table, first = self.table, self._size
        size = enter(table, states, first)
        states = table.states[first:size]
        table.links[first:size] = UNKNOWN
        table.levels[first:size] = self.levels(states)
        chosen = numbers(self._policy, states)
        for number in np.unique(chosen):
            rows = first + np.flatnonzero(chosen == number)
            moves = self._moves(table.states[rows], self._model.actions[number])
            table.costs[rows], table.rates[rows], table.jumps[rows] = moves
        self._size = size

    def fill(self, path: Ints) -> None:
        """Enter the first state, and if they are sound, the others and its tile."""
        corner = path[0] - (path[0] - self.start) % self._side
        states = np.concatenate([path, corner + self._tile])
        inside = np.all((self._low <= states) & (states <= self._high), axis=1)
        states = states[inside][: self._room - 1]
        if self._size + len(states) > self._room:
            self._forget(1)
        # A policy need only make sense in the states that it reaches.
        with contextlib.suppress(Exception):
            return self._enter(states)
        self._forget(self._size)
        return self._enter(path[:1])

    def _forget(self, size: int) -> None:
        """Keep so many rows. Those are the oldest, so no probe for one has passed over another."""
        for rows in (self.table.slots, self.table.alike):
            rows[rows >= size] = UNKNOWN
        self._size = size
