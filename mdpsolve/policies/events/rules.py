"""The kinds of rule behind an `EventPolicy`. Each gives, for lines of states, the numbers of actions."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.formulas import TextFormula
from mdpsolve.models.events.model import EventModel
from mdpsolve.models.events.outcomes import namespace
from mdpsolve.models.events.region import Rows

_UNKNOWN = "which is not one of the model's actions"
_CHANCES = "but only evaluate takes chances, and only on a finite or truncated model"


class State(dict[str, int]):
    """One state, by name. Its variables, and the model's parameters, are also attributes."""

    def __init__(self, model: EventModel, values: Sequence[int]) -> None:
        super().__init__(zip(model.variables, values, strict=True))
        vars(self).update(model.parameters)
        vars(self).update({x: np.int64(self[x]) for x in self if not hasattr(dict, x)})


def refusal(model: EventModel, state: Ints, action: Any, why: str) -> InputError:
    """The error for an action that cannot be taken."""
    return InputError(f"policy: in state {State(model, state.tolist())} it takes {action!r}, {why}")


def _plain(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_plain, item))
    return item.item() if isinstance(item, np.ndarray | np.generic) else item


def _numbered(model: EventModel, states: Ints, answers: list[Any]) -> Ints:
    """An answer is an action, or its text, as in a solution's ``policy``."""
    known = {key: n for n, action in enumerate(model.actions) for key in (str(action), action)}
    found = np.array([known.get(x if x.__hash__ else None, -1) for x in answers], np.int64)
    if (found < 0).any():
        at = found.argmin()
        why = _CHANCES if isinstance(answers[at], dict) else _UNKNOWN
        raise refusal(model, states[at], answers[at], why)
    return found


def gives(answer: Any, action: Any) -> Any:
    """By state, whether an answer for many is this action. A tuple has an array for each part."""
    if isinstance(answer, tuple):
        fits = isinstance(action, tuple) and len(action) == len(answer)
        return fits and functools.reduce(operator.and_, map(gives, answer, action))
    is_text = isinstance(answer, str | np.ndarray) and np.asarray(answer).dtype.kind == "U"
    return answer == (str(action) if is_text else action)


def _from_arrays(model: EventModel, states: Ints, answer: Any) -> Ints:
    found = np.full(len(states), -1)
    for number, action in enumerate(model.actions):
        found[np.broadcast_to(gives(answer, action), len(states))] = number
    if (found < 0).any():
        at, parts = found.argmin(), answer if isinstance(answer, tuple) else (answer,)
        own = tuple(np.broadcast_to(part, len(states)).item(at) for part in parts)
        raise refusal(model, states[at], own if len(own) > 1 else own[0], _UNKNOWN)
    return found


class Formulas(NamedTuple):
    """A formula for each of the model's decisions. Plain actions are one decision."""

    parts: tuple[TextFormula, ...]
    #: By decision, what it may be.
    decisions: dict[str, list[Any]]

    def function(self, states: Any) -> Any:
        """The rule as a function of many states."""
        answers = tuple(part(states) for part in self.parts)
        return answers[0] if "action" in self.decisions else answers

    def numbers(self, model: EventModel, states: Ints) -> Ints:
        """The action in each state."""
        return _from_arrays(model, states, self.function(namespace(model, states)))


class Function(NamedTuple):
    """A user's function: of ``many`` states at once, or else of one `State`."""

    function: Callable[[Any], Any]
    many: bool

    def answer(self, state: State) -> Any:
        """What a function of one state says."""
        return _plain(self.function(state))

    def numbers(self, model: EventModel, states: Ints) -> Ints:
        """The action in each state."""
        if not self.many:
            return _numbered(model, states, [self.answer(State(model, x)) for x in states.tolist()])
        answer = self.function(namespace(model, states))
        if isinstance(answer, list) and len(answer) == len(states):
            return _numbered(model, states, answer)
        return _from_arrays(model, states, answer)


@dataclass(frozen=True, eq=False)
class Descent:
    """The first action of least f + ``stretch`` * Q V, where f and Q are those of the ``cells``."""

    cells: Cells
    #: The `Lyapunov` of a proof. Its ``function`` is V, with ``powers`` and ``coefficients`` by zone.
    lyapunov: Any
    stretch: float = 1.0

    def numbers(self, model: EventModel, states: Ints) -> Ints:
        """The action in each state."""
        values, found = self.lyapunov.function.values, np.empty(len(states), np.int64)
        for batch in self.cells.batches(len(states)):
            steps = self.cells.steps(states[batch])
            here = values(states[batch])[0][steps.states]
            changes = values(steps.targets)[0] - here[steps.choices]
            drifts = np.bincount(steps.choices, steps.rates * changes, len(steps.states))
            order = np.lexsort((steps.costs + self.stretch * drifts, steps.states))
            found[batch] = steps.actions[order[np.searchsorted(steps.states, range(len(batch)))]]
        return found


@dataclass(frozen=True, eq=False)
class Table:
    """A ``solution``'s actions on a region. With no rule ``beyond``, that is a box, whose edge goes on."""

    solution: Solution
    region: Rows
    actions: Ints
    beyond: Descent | None

    def numbers(self, model: EventModel, states: Ints) -> Ints:
        """The action in each state."""
        places = self.region.index(states if self.beyond else states.clip(*self.region.ends))
        found = self.actions[places].astype(np.int64)
        if self.beyond:
            found[places < 0] = self.beyond.numbers(model, states[places < 0])
        return found


@dataclass(frozen=True, eq=False)
class Guard:
    """The ``inner`` rule, while the unbounded variables are in all less than ``limit`` from the start."""

    inner: "Rule"
    limit: int
    beyond: Descent

    def within(self, states: Ints) -> Bools:
        """By state, whether the inner rule acts."""
        pieces = self.beyond.cells.pieces
        return np.abs(states - pieces.start) @ np.isinf(pieces.highs - pieces.lows) < self.limit

    def numbers(self, model: EventModel, states: Ints) -> Ints:
        """The action in each state."""
        within, found = self.within(states), np.empty(len(states), np.int64)
        for rule, own in ((self.inner, within), (self.beyond, ~within)):
            if own.any():
                found[own] = rule.numbers(model, states[own])
        return found


Rule = Formulas | Function | Descent | Table | Guard
