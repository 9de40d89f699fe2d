"""A formula that was given as text: its tree, and its value on arrays or on the tracer's symbols."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Variable(NamedTuple):
    """One of the model's variables."""

    name: str


class Parameter(NamedTuple):
    """One of the model's parameters."""

    name: str
    value: float


class Decision(NamedTuple):
    """The action, or with a ``place`` that part of it."""

    place: int | None

    def of(self, action: Any) -> Any:
        """What this action decides."""
        return action if self.place is None else action[self.place]


class Operation(NamedTuple):
    """One of `OPERATORS`; "if", of a condition and two branches; or "same", of labels and decisions."""

    operator: str
    operands: tuple["Tree", ...]


#: Text is a label. It is an operand of "same", or what a policy gives.
Tree = float | str | Variable | Parameter | Decision | Operation
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "**": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.absolute,
}


@dataclass(frozen=True)
class TextFormula:
    """It is called as a model's functions are. Every number is a float, and truth is 1 or 0."""

    text: str
    tree: Tree = field(repr=False)

    def __call__(self, states: Any, action: Any = None) -> Any:
        """The value in each state, or one for all."""
        with np.errstate(all="ignore"):
            return _value(self.tree, states, action, np.True_)


def _value(tree: Tree, states: Any, action: Any, reached: Any) -> Any:
    """Where it is not ``reached`` it is harmless, so that a branch that is not taken spoils no proof."""
    match tree:
        case Parameter(_, number):
            return number
        case Decision():
            decided = tree.of(action)
            return math.nan if isinstance(decided, str) else float(decided)
        case Operation("same", operands):
            left, right = (x.of(action) if isinstance(x, Decision) else x for x in operands)
            return float(left == right)
        case Operation("if", (condition, then, otherwise)):
            holds = np.not_equal(_value(condition, states, action, reached), 0)
            first, second = reached & holds, reached & ~holds
            if not (first.any() and second.any()):
                return _value(then if first.any() else otherwise, states, action, reached)
            taken = _value(then, states, action, first)
            return np.where(holds, taken, _value(otherwise, states, action, second))
        case Operation(operator, operands):
            value = OPERATORS[operator](*(_value(x, states, action, reached) for x in operands))
        case Variable(name):
            value = getattr(states, name)
        case _:
            return tree
    value = 1.0 * value
    return value if reached.all() or np.ndim(value) == 0 else np.where(reached, value, 1.0)
