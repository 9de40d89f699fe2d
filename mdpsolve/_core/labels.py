"""The labels of states, and what sets them apart from the states' numbers."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, frozen
from mdpsolve._core.errors import InputError

_NUMPY_SCALAR = re.compile(r"\bnp\.(?:(?:u?int|float)\d+|str_)\(([^()]*)\)|\bnp\.(True|False)_")


class StateNumber(int):
    """The number of a state, which is never to be read as a label."""


FIRST_STATE = StateNumber(0)


def plain_label(label: Any) -> Any:
    """An equal label with Python's own numbers, since NumPy's print differently."""
    if type(label) is tuple:
        return tuple(map(plain_label, label))
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def plain_text(text: str) -> str:
    """A table's cell as it would be had `plain_label` been applied before it became text."""
    return _NUMPY_SCALAR.sub(r"\1\2", text) if text.startswith(("(", "[")) else text


class FoundStates(list[Any]):
    """The labels from a function, a dictionary, a table or an environment.

    What else is known of these states goes with them to every model that shares them.
    """

    def __init__(
        self,
        labels: Iterable[Any],
        endings: Mapping[int, Hashable] | None = None,
        start: Floats | None = None,
    ) -> None:
        super().__init__(labels)
        #: By the number of each state that was added to end an episode, the label where it ended.
        self.endings = dict(endings or {})
        #: By state, the chance that an environment starts there.
        self.start = start

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """By label. One that is met only at the end of an episode has the number of that end."""
        return {label: end for end, label in self.endings.items()} | first_places(self)


def first_places(labels: list[Any]) -> dict[Hashable, int]:
    """Where each label first stands."""
    return dict(zip(reversed(labels), reversed(range(len(labels))), strict=True))


def saved_states(labels: list[Any], endings: dict[int, Any], start: Floats | None) -> FoundStates:
    """From the parts in a file, which may not fit together."""
    fits = max(endings, default=0) < len(labels)
    if start is not None:
        fits = fits and len(start) == len(labels) and start.min() >= 0
        fits = fits and bool(abs(start.sum() - 1) < 1e-9)
    if not fits:
        raise InputError("its endings or its initial chances do not fit its states")
    return FoundStates(labels, endings, None if start is None else frozen(start))
