"""Which states a user means by labels, names of sets or numbers. It is decided here alone.

Whole numbers may be labels or state numbers. If only one reading fits the model, it is taken. If
both do, the label wins unless the user chose the numbering; and if they differ, there is a warning.
"""

import contextlib
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.labels import FoundStates, StateNumber, first_places, plain_label
from mdpsolve.mdp.choices import Choices
from mdpsolve.mdp.variables import Grid

#: So many labels are looked at for a hint, or to see what form they have.
_SAMPLE = 1000


def _spelling(label: Any) -> str:
    """A label as text, in which the spaces and quotes of a tuple do not count."""
    text = str(label)
    return re.sub(r"""[\s'"]""", "", text) if text.startswith("(") else text


def _finder(labels: Sequence[Any], searches: int) -> Callable[[Any], int]:
    """From a label to its number. It raises a `LookupError`, `TypeError` or `ValueError` if none."""
    if isinstance(labels, FoundStates):
        return labels.numbers.__getitem__
    if isinstance(labels, list) and searches > 1:
        with contextlib.suppress(TypeError):  # a label may be a dictionary
            return first_places(labels).__getitem__
    return labels.index


def _forms(labels: Sequence[Any], item: Any) -> list[Any]:
    """How an item may stand among these labels. A table's labels and typed items are text."""
    if isinstance(item, bool) and not any(isinstance(label, bool) for label in labels[:_SAMPLE]):
        return []  # it is from a mask of the wrong length, and does not mean 0 or 1
    if isinstance(labels, list):
        as_list = list(item) if isinstance(item, tuple) else item
        return [item, str(item), _spelling(item), str(as_list)]
    if isinstance(labels, range) and isinstance(item, str) and re.fullmatch(r"\d{1,18}", item):
        return [int(item)]
    return [item]


def label_places(labels: Sequence[Any], items: Collection[Any]) -> list[int | None]:
    """Each item's number as a label, or None."""
    find, spelt = _finder(labels, len(items)), dict[str, int]()

    def place(item: Any) -> int | None:
        for form in _forms(labels, item):
            with contextlib.suppress(LookupError, TypeError, ValueError):
                return find(form)
        if not (isinstance(item, str) and isinstance(labels, list)):
            return None
        if not spelt:
            ended = labels.endings.items() if isinstance(labels, FoundStates) else ()
            spelt.update((_spelling(label), n) for n, label in (*ended, *enumerate(labels)))
        return spelt.get(_spelling(item))

    return [place(plain_label(item)) for item in items]


def is_label(mdp: Choices, given: Any) -> bool:
    """Whether the whole of ``given`` is one state's label."""
    return label_places(mdp.state_labels, [given]) != [None]


def unknown_state(mdp: Choices, item: Any, field: str) -> InputError:
    """The error for an item that names no state, with a hint."""
    labels = mdp.state_labels
    names = [*mdp.state_sets, *(x for x in labels[:_SAMPLE] if isinstance(x, str))]
    hint = suggestion(item, names) if isinstance(item, str) else ""
    if isinstance(item, bool):
        hint = f"; a mask needs an item for each of the {mdp.state_count:,} states"
    elif not hint and isinstance(labels, Grid):
        hint = f"; the states have the variables and ranges {labels.ranges}"
    elif not hint and isinstance(item, str) and mdp.state_sets:
        hint = f"; its sets are {', '.join(list(mdp.state_sets)[:12])}"
    elif isinstance(item, int | np.integer) and (
        labels == range(mdp.state_count) or not _resembles_label(labels, item)
    ):
        return InputError(f"{field}: states are numbered from 0 to {len(labels) - 1}, not {item}")
    return InputError(f"{field}: the model has no state or set named {plain_label(item)!r}{hint}")


def _as_numbers(mdp: Choices, given: Any) -> Ints | None:
    """None unless these are all numbers of states."""
    try:
        numbers = np.array(list(given) if isinstance(given, set | frozenset) else given)
    except ValueError:
        return None
    nested = numbers.ndim > 1 and not isinstance(given, np.ndarray)
    if nested or not numbers.size or numbers.dtype.kind not in "iu":
        return None
    return numbers.ravel() if numbers.min() >= 0 and numbers.max() < mdp.state_count else None


def _resembles_label(labels: Sequence[Any], given: Any) -> bool:
    """Whether some label has the form of these whole numbers: of one of them, or of all together."""
    if isinstance(labels, Grid):
        return len(labels.ranges) in (1, len(given) if isinstance(given, tuple) else 1)
    if not isinstance(labels, list | tuple | range):
        return False
    count = len(given) if isinstance(given, list | tuple) else 1
    form = re.compile(rf"-?\d+|\(-?\d+(,-?\d+){{{count - 1}}},?\)")
    ended = labels.endings.values() if isinstance(labels, FoundStates) else ()
    return any(form.fullmatch(_spelling(label)) for label in (*labels[:_SAMPLE], *ended))


def _as_labels(mdp: Choices, given: Any) -> tuple[list[int], list[Any]]:
    """The states that are named, and the items that name none."""
    items = [given]
    if isinstance(given, np.ndarray):
        items = [tuple(x) if isinstance(x, list) else x for x in np.atleast_1d(given).tolist()]
    elif isinstance(given, Collection) and not isinstance(given, str | Mapping):
        whole = isinstance(given, tuple | frozenset) and is_label(mdp, given)
        items = items if whole else list(given)
    states, rest = list[int](), []
    for item in items:
        if isinstance(item, str) and item in mdp.state_sets:
            states.extend(mdp.state_sets[item])
        else:
            rest.append(item)
    places = label_places(mdp.state_labels, rest)
    unknown = [item for item, place in zip(rest, places, strict=True) if place is None]
    return states + [place for place in places if place is not None], unknown


def start_tuple(mdp: Choices, start: tuple[Any, ...]) -> int | None:
    """The state with this label, or None if the tuple holds chances by state."""
    (place,) = label_places(mdp.state_labels, [start])
    fits = len(start) == mdp.state_count and all(isinstance(item, Real) for item in start)
    if place is None or not (fits and math.isclose(sum(start), 1)):
        return place
    if _label_wins(mdp):
        warn_caller("start was read as a state's label, and not as chances by state")
        return place
    warn_caller("start was read as chances by state, and not as a state's label")
    return None


def _label_wins(mdp: Choices) -> bool:
    return isinstance(mdp.state_labels, FoundStates | Grid)


def which_states(mdp: Choices, given: Any, field: str, by_label: bool = False) -> Any:
    """The numbers of the states meant. With ``by_label``, what looks like a label must be one."""
    labels, numbers = mdp.state_labels, _as_numbers(mdp, given)
    if numbers is not None and (isinstance(given, StateNumber) or labels == range(len(labels))):
        return numbers
    states, unknown = _as_labels(mdp, given)
    label_wins = by_label or _label_wins(mdp)
    if unknown and isinstance(given, tuple) and not states:
        as_one = _resembles_label(labels, given) and not _resembles_label(labels, unknown[0])
        unknown = [given] if as_one else unknown
    if numbers is None:
        if unknown:
            raise unknown_state(mdp, unknown[0], field)
        if not states and not isinstance(given, str) and not len(given):
            raise InputError(
                f"{field}: states are numbered from 0 to {len(labels) - 1}, and none is given"
            )
        return states
    if unknown:
        if (label_wins and states) or (by_label and _resembles_label(labels, unknown[0])):
            raise unknown_state(mdp, unknown[0], field)
        if label_wins and _resembles_label(labels, given):
            warn_caller(f"{field} was read as state numbers, since it is not written as any label")
        return numbers
    if set(states) != set(numbers.tolist()):
        taken, other = ("labels", "numbers") if label_wins else ("numbers", "labels")
        warn_caller(f"{field} was read as state {taken}; as {other} it would mean other states")
    return states if label_wins else numbers
