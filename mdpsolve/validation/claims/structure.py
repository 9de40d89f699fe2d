"""The usual structural theorems, as conjectures about any event model."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.window import NoSuchStateError
from mdpsolve.validation.claims.conjecture import Conjecture

State = dict[str, int]


def _named(conjecture: Conjecture, name: str, *arguments: Any) -> Conjecture:
    words = ",".join(str(getattr(item, "__name__", item)) for item in arguments)
    conjecture.__name__ = f"{name}:{words}" if words else name
    return conjecture


def _moved(state: State, *variables: str) -> State:
    """One step along each variable: up, or down if it has a minus sign."""
    state = dict(state)
    for variable in map(str, variables):
        if (name := variable.removeprefix("-")) not in state:
            hint = suggestion(name, state) or f"; the model has {', '.join(state)}"
            raise InputError(f"unknown variable {name!r}{hint}")
        state[name] += 1 if name == variable else -1
    return state


def _meant(optimal: Any, label: Any) -> set[Any]:
    """The actions with this label, or with this choice of one decision, as in ``"upper=1"``."""
    found = set()
    for action in optimal.model.actions:
        parts = (f"{name}={part}" for name, part in getattr(action, "__dict__", {}).items())
        if label == action or str(label) in (str(action), *parts):
            found.add(action)
    if not found:
        known = ", ".join(map(str, optimal.model.actions[:12]))
        raise InputError(f"unknown action {label!r}; the model has {known}")
    return found


def _in_order(variable: str, groups: Callable[[Any], list[set[Any]]]) -> Conjecture:
    """That no later state along the variable needs an action of an earlier group."""

    def conjecture(optimal: Any, state: State) -> bool | None:
        order = groups(optimal)

        def ranks(state: State) -> list[int]:
            best = optimal.actions(state)
            if best.difference(*order):  # an action of no group fits anywhere
                return [0, len(order)]
            return [rank for rank, group in enumerate(order) if group & best]

        least, later = min(ranks(state)), _moved(state, variable)
        while all(low <= later[name] <= top for name, (low, top) in optimal.ranges.items()):
            if max(ranks(later)) < least:
                return False
            later = _moved(later, variable)
        return True

    return conjecture


def _rising(
    differences: Callable[[Sequence[str]], Iterable[tuple[str, ...]]], variables: Sequence[str]
) -> Conjecture:
    """That the value's differences, each taken along some variables in turn, are not negative."""

    def conjecture(optimal: Any, state: State) -> bool | None:
        def difference(state: State, steps: tuple[str, ...]) -> float:
            if not steps:
                return float(optimal.value(state))
            return difference(_moved(state, steps[0]), steps[1:]) - difference(state, steps[1:])

        answers = []
        for steps in differences(variables or list(state)):
            with contextlib.suppress(NoSuchStateError):
                answers.append(difference(state, steps) >= -(2 ** len(steps)) * optimal.tolerance)
        return all(answers) if answers else None

    return conjecture


def threshold_policy(variable: str, action: Any) -> Conjecture:
    """Conjecture that once an action is needed, it stays optimal as a variable rises.

    Parameters
    ----------
    variable : str
        Its name. With a minus sign, as in ``"-stock"``, it falls instead.
    action : object
        The action, or one decision of it, as in ``"upper=1"``.

    Returns
    -------
    callable
        A conjecture about an event model.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
    >>> mdpsolve.verify(model, mdpsolve.conjectures.threshold_policy("jobs", "reject"))[0].verdict
    'holds'
    """

    def groups(optimal: Any) -> list[set[Any]]:
        meant = _meant(optimal, action)
        return [set(optimal.model.actions) - meant, meant]

    return _named(_in_order(variable, groups), "threshold_policy", variable, action)


def monotone_policy(variable: str, *order: Any) -> Conjecture:
    """Conjecture that as a variable rises, the optimal action never goes back in some order.

    Parameters
    ----------
    variable : str
        Its name. With a minus sign, as in ``"-stock"``, it falls instead.
    order : object
        Actions, as for `threshold_policy`. By default, all of the model's, in its own order.

    Returns
    -------
    callable
        A conjecture about an event model.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.service_rate_control(0.5, {1: 0, 2: 2, 3: 6})
    >>> mdpsolve.verify(model, mdpsolve.conjectures.monotone_policy("jobs"))[0].verdict
    'holds'
    """

    def groups(optimal: Any) -> list[set[Any]]:
        return [_meant(optimal, label) for label in order] or [{a} for a in optimal.model.actions]

    return _named(_in_order(variable, groups), "monotone_policy", variable, *order)


def rule_is_optimal(policy: Any) -> Conjecture:
    """Conjecture that a rule takes an optimal action in every state.

    Parameters
    ----------
    policy : str, mapping or callable
        The name of one of the model's policies, a formula, or a function, as for `evaluate`.

    Returns
    -------
    callable
        A conjecture about an event model.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.routing()
    >>> mdpsolve.verify(model, mdpsolve.conjectures.rule_is_optimal("shortest_queue"))[0].verdict
    'fails'
    """
    return _named(lambda optimal, state: optimal.agrees(policy, state), "rule_is_optimal", policy)


def monotone_value(*variables: str) -> Conjecture:
    """Conjecture that the optimal value never falls as one of some variables rises.

    Parameters
    ----------
    variables : str
        Their names; by default, all. A minus sign, as in ``"-stock"``, turns one round.

    Returns
    -------
    callable
        A conjecture about an event model.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
    >>> mdpsolve.verify(model, mdpsolve.conjectures.monotone_value("jobs"))[0].verdict
    'holds'
    """
    return _named(_rising(zip, variables), "monotone_value", *variables)


def convex_value(*variables: str) -> Conjecture:
    """Conjecture that the optimal value is convex along each of some variables.

    Parameters
    ----------
    variables : str
        Their names; by default, all.

    Returns
    -------
    callable
        A conjecture about an event model.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
    >>> mdpsolve.verify(model, mdpsolve.conjectures.convex_value("jobs"))[0].verdict
    'holds'
    """
    conjecture = _rising(lambda names: zip(names, names, strict=True), variables)
    return _named(conjecture, "convex_value", *variables)


def supermodular_value(*variables: str) -> Conjecture:
    """Conjecture that a step in one of some variables never costs less after a step in another.

    Parameters
    ----------
    variables : str
        Their names; by default, all. A minus sign, as in ``"-stock"``, turns one round.
        So ``"x", "-y"`` says that the value is submodular in x and y.

    Returns
    -------
    callable
        A conjecture about an event model.

    Examples
    --------
    >>> import mdpsolve
    >>> model = mdpsolve.gallery.routing()
    >>> mdpsolve.verify(model, mdpsolve.conjectures.supermodular_value())[0].verdict
    'holds'
    """
    conjecture = _rising(lambda names: itertools.combinations(names, 2), variables)
    return _named(conjecture, "supermodular_value", *variables)
