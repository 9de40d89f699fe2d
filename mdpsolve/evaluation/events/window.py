"""An event model's optimum, as a conjecture sees it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mdpsolve._core.budget import Budget, shortfall
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.lookahead import choice_values
from mdpsolve.mdp.variables import Grid
from mdpsolve.models import window
from mdpsolve.models.events.model import EventModel, action_labels, variable_ranges
from mdpsolve.optimum.events.settle import Settled, places, settled_truncation, window_of
from mdpsolve.optimum.events.solve import solve_model

#: The optimal cost only has to show that a truncation is faithful.
COST_RTOL = 1e-3


class EventOptimality:
    """A conjecture's first argument. docs/verifying.md lists its members."""

    def __init__(self, model: EventModel, found: Any, policy: Callable[[Any], Any]) -> None:
        self.model, self.ranges, self.tolerance = model, found.settled, found.settling_error
        self._grid, mdp = Grid(self.ranges), found.mdp
        inside = places(self._grid, mdp.state_labels)
        choices = np.flatnonzero(np.isin(mdp.owners, inside))
        totals, owners = (
            choice_values(found, choices)[0],
            np.searchsorted(inside, mdp.owners[choices]),
        )
        least = np.minimum.reduceat(totals, np.searchsorted(owners, range(len(inside))))
        best = totals <= least[owners] + self.tolerance
        own = dict(zip(action_labels(model).tolist(), model.actions, strict=True))
        self._values, self._actions = found.values[inside], [set[Any]() for _ in inside]
        for owner, label in zip(owners[best], mdp.actions[choices[best]].tolist(), strict=True):
            self._actions[owner].add(own[label])
        self._policy = functools.cache(policy)

    def _number(self, state: Mapping[str, int]) -> int:
        if not isinstance(state, Mapping) or state.keys() != self.ranges.keys():
            raise InputError(
                f"a state is a dict with the keys {', '.join(self.ranges)}, not {state!r}"
            )
        for name, (low, high) in variable_ranges(self.model).items():
            if (low is not None and state[name] < low) or (high is not None and state[name] > high):
                raise window.NoSuchStateError
        if any(not low <= state[name] <= top for name, (low, top) in self.ranges.items()):
            raise window.UnsettledError(window.TOO_FAR)
        return self._grid.index(state)

    def value(self, state: Mapping[str, int]) -> float:
        """The optimal discounted cost; or for the average, the bias."""
        return float(self._values[self._number(state)])

    def actions(self, state: Mapping[str, int]) -> set[Any]:
        """Every action that is optimal, or too close to the best to tell."""
        return set(self._actions[self._number(state)])

    def agrees(self, policy: Any, state: Mapping[str, int]) -> bool:
        """Whether a policy, in any form that `evaluate` takes, has an optimal action here."""
        made = self._policy.__wrapped__ if isinstance(policy, Mapping) else self._policy
        return made(policy).action(state) in self.actions(state)


def settled_window(
    model: EventModel,
    levels: int,
    discount_rate: float | None,
    budget: Budget,
    policy: Callable[[Any], Any],
) -> window.Window:
    """See `System.window`, and for ``policy``, `System.policy`."""
    optimum = solve_model(
        model, None, {"discount_rate": discount_rate, "start": None}, COST_RTOL, budget
    )
    if optimum.stop == "diverging":
        raise window.UnstableError("some policy is stable")
    if optimum.stop in ("time-limit", "memory-limit"):
        raise window.UnsettledError("the optimal cost was not found in a check's time and memory")
    if optimum.stop is not None:
        raise window.UnsettledError(shortfall(optimum.stop, optimum.advice))
    found = settled_truncation(model, optimum, window_of(model, levels + window.REACH), budget)
    if not isinstance(found, Settled):
        raise window.UnsettledError(window.UNSETTLED)
    grid: Any = found.whole.mdp.state_labels
    checked, room = window_of(model, levels), grid.ranges

    def describe(state: dict[str, int]) -> tuple[str, dict[str, Any]]:
        words = ", ".join(f"{name} = {value}" for name, value in state.items())
        return words, {"state": state, "parameters": dict(model.parameters), "truncate": room}

    states = [
        (state,) for state in sorted(checked, key=lambda state: sum(map(abs, state.values())))
    ]
    scope = f"with {window.box_text(checked.ranges)}"
    if model.unbounded:
        scope += f", solved with room for {window.box_text(room)}"
    return window.Window(EventOptimality(model, found.near, policy), states, describe, scope)
