"""States and policies as a user gives them: by number, by name, or by a function."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, state_mask
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.mdp.inputs import ROW_SUM_TOLERANCE, vector
from mdpsolve.mdp.table import ChoiceTable, policy_rows


def _number(mdp: ChoiceTable, state: Any, field: str) -> int:
    try:
        return mdp.state_labels.index(state)
    except ValueError:
        names = [*mdp.state_sets, *(x for x in mdp.state_labels[:1000] if isinstance(x, str))]
        sets = f"; its sets are {', '.join(list(mdp.state_sets)[:12])}" * bool(mdp.state_sets)
        hint = suggestion(str(state), names) or sets
        raise InputError(f"{field}: the model has no state or set named {state!r}{hint}") from None


def named_states(mdp: ChoiceTable, given: Any, field: str) -> Bools:
    """A mask, from one, from numbers, from names of states or of sets, or from a test of a label."""
    if callable(given):
        return np.array([bool(given(label)) for label in mdp.state_labels])
    items = [given] if isinstance(given, str) else given
    listed = isinstance(items, list | tuple | set | frozenset) and len(items) > 0
    if not (listed and any(isinstance(item, str | tuple | Mapping) for item in items)):
        return state_mask(given, mdp.state_count, field)
    mask = np.zeros(mdp.state_count, bool)
    for item in items:
        in_set = isinstance(item, str) and item in mdp.state_sets
        mask[mdp.state_sets[item] if in_set else _number(mdp, item, field)] = True
    return mask


def _distribution(chances: Floats, where: str) -> Floats:
    if not (chances.min() >= 0 and abs(chances.sum() - 1) <= ROW_SUM_TOLERANCE):
        raise InputError(
            f"{where}: the chances must be at least 0 and sum to 1, not {chances.sum():.9g}"
        )
    return chances / chances.sum()


def start_chances(mdp: ChoiceTable, start: Any) -> Floats:
    """From chances by state or by name; or equal ones on a state, or on a named set."""
    if isinstance(start, Mapping):
        chances = np.zeros(mdp.state_count)
        places = [_number(mdp, state, "start") for state in start]
        chances[places] = vector(list(start.values()), len(places), "start")
    elif isinstance(start, str | int | np.integer):
        mask = named_states(mdp, start, "start")
        chances = mask / max(mask.sum(), 1)
    else:
        chances = vector(start, mdp.state_count, "start")
    return _distribution(chances, "start")


def action_chances(mdp: ChoiceTable, policy: Any) -> Floats:
    """By choice, from a function or a mapping of states, or from chances by state and action."""
    chances, starts = np.zeros(mdp.choice_count), mdp.starts.tolist()
    if not (callable(policy) or isinstance(policy, Mapping)):
        if np.ndim(policy) != 2:
            chances[policy_rows(mdp, policy)] = 1
            return chances
        table = np.asarray(policy)
        if table.dtype.kind not in "biuf" or len(table) != mdp.state_count:
            raise InputError("policy: a table of chances needs a row of numbers for each state")
        rows = ({a: x for a, x in enumerate(row) if x} for row in table.tolist())
        policy = dict(zip(range(len(table)), rows, strict=True))
        labels: Any = range(len(table))
    else:
        labels = mdp.state_labels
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


def initial_chances(mdp: ChoiceTable) -> Floats | None:
    """A start in the state that the model labels ``init``, if there is just one."""
    initial = mdp.state_sets.get("init", np.empty(0, int))
    return 1.0 * (np.arange(mdp.state_count) == initial[0]) if len(initial) == 1 else None
