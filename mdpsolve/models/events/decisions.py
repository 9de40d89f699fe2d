"""Actions that are made of independent decisions."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from mdpsolve._core.errors import InputError

#: The most actions in a file, or from a table of decisions.
MAX_ACTIONS = 1000


class Decisions(tuple[Any, ...]):
    """An action: a tuple whose parts are also attributes, with the decisions' names."""


def expanded(actions: Any) -> tuple[Any, ...]:
    """The actions, from a list of them or from a table with a list for each decision."""
    lists = list(actions.values()) if isinstance(actions, Mapping) else []
    if not lists or not all(isinstance(values, list | range) for values in lists):
        return tuple(actions)
    if "action" in actions:
        raise InputError("actions: a decision cannot have the name 'action'")
    if math.prod(map(len, lists)) > MAX_ACTIONS:
        raise InputError(f"actions: the decisions make more than the limit of {MAX_ACTIONS:,}")
    combined = tuple(map(Decisions, itertools.product(*lists)))
    for action in combined:
        vars(action).update(zip(actions, action, strict=True))
    return combined


def decisions_of(actions: Sequence[Any]) -> dict[str, list[Any]]:
    """What each decision may be. Plain actions are the one decision ``action``."""
    if not all(isinstance(action, Decisions) for action in actions):
        return {"action": list(actions)}
    columns = zip(vars(actions[0]), zip(*actions, strict=True), strict=True)
    return {name: list(dict.fromkeys(column)) for name, column in columns}
