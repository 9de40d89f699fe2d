"""An event model's formulas in given states, checked. Arrays of states have one on each line."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Bools, Floats, Ints, frozen
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.deferred import grid_states

#: Its `to_mdp` needs this module, which therefore cannot import it.
EventModel = Any
#: Beyond this, a float does not hold every whole number. So an unbounded variable ends here.
LARGEST = 2**52


def namespace(model: EventModel, states: Ints) -> SimpleNamespace:
    """States as the model's own functions get them."""
    columns = zip(model.variables, frozen(states.T.copy()), strict=True)
    return SimpleNamespace(**model.parameters, **dict(columns))


def effects(model: EventModel) -> tuple[Ints, Ints]:
    """By effect, through all the events: its event, and the variable that it changes."""
    names = list(model.variables)
    pairs = [(i, names.index(name)) for i, x in enumerate(model.events) for name in x.effect]
    owners, moved = np.array(pairs, np.int64).reshape(-1, 2).T.copy()
    return owners, moved


class Outcomes:
    """What one action does in some states. The first fault is an error that names its state."""

    def __init__(self, model: EventModel, states: Ints, action: Any) -> None:
        self._model, self._states, self._action = model, states, action
        self._given = namespace(model, states)

    def _refuse(self, faulty: Bools, values: Floats, faults: Sequence[str]) -> None:
        if faulty.any():
            column, line = np.argwhere(faulty.T)[0]
            state = dict(zip(self._model.variables, self._states[line].tolist(), strict=True))
            raise InputError(
                f"{faults[column]} {values[line, column]} in state {state} under action {self._action!r}"
            )

    def _values(self, formulas: Sequence[Any], names: Sequence[str]) -> Floats:
        """By state and formula."""
        values = np.empty((len(formulas), len(self._states)))
        for line, formula, name in zip(values, formulas, names, strict=True):
            try:
                line[:] = formula(self._given, self._action) if callable(formula) else formula
            except (AttributeError, TypeError, ValueError) as error:
                raise InputError(
                    f"{name} must give a number for each state ({error}). The variables are "
                    f"{', '.join(self._model.variables)}, and each is an array: use numpy.where, "
                    "& and |, not if, and, or"
                ) from error
        self._refuse(~np.isfinite(values.T), values.T, [f"{name} is" for name in names])
        return values.T

    def allowed(self) -> Bools:
        """By state, whether the action may be taken."""
        return self._values([self._model.allowed], ["allowed"])[:, 0] != 0

    def moves(self) -> tuple[Floats, Floats, Floats]:
        """By state: the cost rate, with lump costs at their rates; each rate; and each of `effects`."""
        model, (owners, moved) = self._model, effects(self._model)
        events, names = model.events, list(model.variables)
        cost = self._values([model.cost], ["cost"])[:, 0]
        wheres = [f"event {event.name!r}:" for event in events]
        rates = self._values([x.rate for x in events], [f"{x} its rate" for x in wheres])
        self._refuse(rates < 0, rates, [f"{x} its rate is" for x in wheres])
        lumps = self._values([x.cost for x in events], [f"{x} its cost" for x in wheres])

        places = [(wheres[i], names[k]) for i, k in zip(owners, moved, strict=True)]
        jumps = (rates > 0)[:, owners] * self._values(
            [effect for event in events for effect in event.effect.values()],
            [f"{where} its effect on {name!r}" for where, name in places],
        )
        ends = np.array(list(model.variables.values()), float)[moved]  # None becomes NaN
        new = self._states[:, moved] + jumps
        outside = (new < np.fmax(ends[:, 0], -LARGEST)) | (new > np.fmin(ends[:, 1], LARGEST))
        faults = [f"{x} it leaves the state space, taking {name!r} to" for x, name in places]
        self._refuse(outside | (new != new.round()), new, faults)
        return cost + (rates * lumps).sum(axis=1), rates, jumps


def allowed_actions(model: EventModel, grid: Grid) -> Bools:
    """By state of a box and action, whether it may be taken."""
    states = grid_states(grid)
    return np.column_stack([Outcomes(model, states, action).allowed() for action in model.actions])


def choice_rates(
    model: EventModel, grid: Grid, chosen: Bools
) -> tuple[sparse.csr_array, Floats, Bools]:
    """By ``chosen`` state and action, the rates and the cost; by state, whether a move is stopped."""
    count, rows = int(chosen.sum()), np.cumsum(chosen).reshape(chosen.shape) - 1
    rates = np.empty((count, len(model.events)))
    targets = np.empty((count, len(model.events)), np.int64)
    costs, cut = np.empty(count), np.zeros(len(grid), bool)
    ranges = list(grid.ranges.values())
    for action, mask, places in zip(model.actions, chosen.T, rows.T, strict=True):
        numbers, lines = np.flatnonzero(mask), places[mask]
        states = grid_states(grid, numbers)
        costs[lines], rates[lines], jumps = Outcomes(model, states, action).moves()
        targets[lines] = numbers[:, None]
        for event, axis, jump in zip(*effects(model), jumps.T, strict=True):
            new = states[:, axis] + jump.astype(np.int64)
            held = new.clip(*ranges[axis])
            cut[numbers] |= held != new
            targets[lines, event] += (held - states[:, axis]) * math.prod(grid.shape[axis + 1 :])
    starts = np.arange(count + 1) * len(model.events)
    matrix = sparse.csr_array((rates.ravel(), targets.ravel(), starts), (count, len(grid)))
    return matrix, costs, cut
