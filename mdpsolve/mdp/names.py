"""States and policies as a user gives them: by number, by name, or by a function."""

import contextlib
import re
from collections.abc import Callable, Collection, Mapping, Set
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, frozen
from mdpsolve._core.errors import InputError
from mdpsolve._core.labels import FoundStates
from mdpsolve.mdp.choices import Choices, policy_rows
from mdpsolve.mdp.inputs import ROW_SUM_TOLERANCE, vector
from mdpsolve.mdp.lookup import is_label, label_places, start_tuple, unknown_state, which_states


def _is_mask(mdp: Choices, given: Any) -> bool:
    if isinstance(given, tuple) and is_label(mdp, given):
        return False
    try:
        flags = np.asarray(given)
    except ValueError:
        return False
    return flags.dtype == bool and flags.shape == (mdp.state_count,)


def _endings(mdp: Choices) -> dict[int, Any]:
    return mdp.state_labels.endings if isinstance(mdp.state_labels, FoundStates) else {}


def _mask(mdp: Choices, states: Any, with_ends: bool) -> Bools:
    """``with_ends`` counts an episode that ends in a state as being there."""
    mask = np.zeros(mdp.state_count, bool)
    mask[states] = True
    if with_ends and (endings := _endings(mdp)):
        mask[list(endings)] |= mask[np.array(label_places(mdp.state_labels, endings.values()))]
    return mask


def _passing(mdp: Choices, test: Callable[[Any], Any]) -> Bools:
    """An end is tested by the state where the episode ended."""
    endings, labels = _endings(mdp), mdp.state_labels
    mask = np.array([bool(test(endings.get(state, label))) for state, label in enumerate(labels)])
    if endings and not mask.any():
        # The test may be for the label that we gave to the ends, but need not be ready for it.
        with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError):
            mask[list(endings)] = bool(test(labels[min(endings)]))
    return mask


def named_states(mdp: Choices, given: Any, field: str) -> Bools:
    """A mask, from one, from numbers, from names of states or of sets, or from a test of a label."""
    if callable(given):
        return _passing(mdp, given)
    if _is_mask(mdp, given):
        return np.array(given)
    return _mask(mdp, which_states(mdp, given, field), with_ends=True)


def state_number(mdp: Choices, state: Any, field: str, by_label: bool = False) -> int:
    """One state, from its label or its number. For ``by_label``, see `which_states`."""
    if isinstance(state, int | np.integer):
        return int(which_states(mdp, state, field, by_label)[0])
    (place,) = label_places(mdp.state_labels, [state])
    if place is None:
        raise unknown_state(mdp, state, field)
    return place


def _typed(text: str) -> Any:
    """Whole numbers, a tuple of them, or else a list of such tuples and of names."""
    if re.fullmatch(r"\s*[(\[]?[\s,]*+((0|-?[1-9]\d{0,17})\b[\s,]*+)++[)\]]?\s*", text):
        numbers = [int(number) for number in re.findall(r"-?\d+", text)]
        return tuple(numbers) if "(" in text else numbers
    parts = [part.strip() for part in re.split(r",(?![^()]*\))", text.strip("[] "))]
    if len(parts) == 1:
        return [part.strip() for part in text.strip("()[] ").split(",")]
    typed = (_typed(part) for part in parts)
    return [x if isinstance(x, tuple) else part for x, part in zip(typed, parts, strict=True)]


def typed_states(mdp: Choices, text: str, field: str, with_ends: bool) -> Bools:
    """A mask from the command line: labels, sets or numbers, with commas. The label wins."""
    given = _typed(text)
    numbered = all(isinstance(item, int) for item in given)
    if text in mdp.state_sets or (not numbered and is_label(mdp, text)):
        given = text
    return _mask(mdp, which_states(mdp, given, field, by_label=True), with_ends)


def _distribution(chances: Floats, where: str) -> Floats:
    if not (chances.min() >= 0 and abs(chances.sum() - 1) <= ROW_SUM_TOLERANCE):
        raise InputError(
            f"{where}: the chances must be at least 0 and sum to 1, not {chances.sum():.9g}"
        )
    return chances / chances.sum()


def _chances_by_name(mdp: Choices, start: Mapping[Any, Any]) -> Floats:
    places = label_places(mdp.state_labels, start)
    if None in places:
        raise unknown_state(mdp, list(start)[places.index(None)], "start")
    chances = np.zeros(mdp.state_count)
    np.add.at(chances, np.array(places, int), vector(list(start.values()), len(places), "start"))
    return chances


def _chances_in_order(mdp: Choices, start: Any) -> Floats:
    """The states that we added for ends may be left out."""
    chances, listed = np.zeros(mdp.state_count), np.ones(mdp.state_count, bool)
    if len(start) < mdp.state_count:
        listed[list(_endings(mdp))] = False
    if isinstance(start, tuple) and len(start) != listed.sum():
        raise unknown_state(mdp, start, "start")
    chances[listed] = vector(start, int(listed.sum()), "start")
    return chances


def _evenly(mask: Bools) -> Floats:
    return mask / max(mask.sum(), 1)


def start_chances(mdp: Choices, start: Any) -> Floats:
    """From chances by state or by name; or equal ones on a state, a set, a mask or a test."""
    if isinstance(start, tuple) and (state := start_tuple(mdp, start)) is not None:
        chances = _evenly(_mask(mdp, state, with_ends=False))
    elif isinstance(start, Mapping) and not is_label(mdp, start):
        chances = _chances_by_name(mdp, start)
    elif callable(start):
        mask = _passing(mdp, start)
        mask[list(_endings(mdp))] = False
        chances = _evenly(mask)
    elif _is_mask(mdp, start):
        chances = _evenly(np.asarray(start))
    elif isinstance(start, str | Mapping | Set) or not np.iterable(start):
        chances = _evenly(_mask(mdp, which_states(mdp, start, "start"), with_ends=False))
    else:
        chances = _chances_in_order(mdp, start if isinstance(start, Collection) else list(start))
    return _distribution(chances, "start")


def asked_start(mdp: Choices, start: Any) -> Floats | None:
    """The chances of the given ``start``; or else those of the model's environment, if it has one."""
    if start is not None:
        return frozen(start_chances(mdp, start))
    return mdp.state_labels.start if isinstance(mdp.state_labels, FoundStates) else None


def action_chances(mdp: Choices, policy: Any) -> Floats:
    """By choice, from a function or a mapping of states, or from chances by state and action."""
    chances, starts = np.zeros(mdp.choice_count), mdp.starts.tolist()
    if not (callable(policy) or isinstance(policy, Mapping)):
        if np.ndim(policy) != 2:
            chances[policy_rows(mdp, policy)] = 1
            return chances
        matrix = np.asarray(policy)
        if matrix.dtype.kind not in "biuf" or len(matrix) != mdp.state_count:
            raise InputError("policy: a matrix of chances needs a row of numbers for each state")
        rows = ({a: x for a, x in enumerate(row) if x} for row in matrix.tolist())
        policy = dict(zip(range(len(matrix)), rows, strict=True))
        labels: Any = range(len(matrix))
    else:
        labels = mdp.state_labels
        if isinstance(policy, Mapping) and isinstance(labels, FoundStates):
            places = zip(label_places(labels, policy), policy.values(), strict=True)
            policy = {labels[n]: a for n, a in places if n is not None and n not in labels.endings}
    for label, begin, end in zip(labels, starts, starts[1:], strict=False):
        own = mdp.actions[begin:end].tolist()
        if not callable(policy) and label not in policy and len(own) > 1:
            raise InputError(f"policy: it has no action for state {label!r}")
        answer = policy(label) if callable(policy) else policy.get(label, own[0])
        for action, chance in answer.items() if isinstance(answer, Mapping) else [(answer, 1)]:
            if action not in own:
                raise InputError(f"policy: state {label!r} has no action {action!r}")
            chances[begin + own.index(action)] = vector([chance], 1, "policy: a chance")[0]
        chances[begin:end] = _distribution(chances[begin:end], f"policy: state {label!r}")
    return chances


def initial_chances(mdp: Choices) -> Floats | None:
    """A start in the state that the model labels ``init``, if there is just one."""
    initial = mdp.state_sets.get("init", np.empty(0, int))
    return _evenly(_mask(mdp, initial, with_ends=False)) if len(initial) == 1 else None
