"""Checking a user's own statement about optimal values or actions."""

import inspect
from collections.abc import Callable

from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.kinds import Network
from mdpsolve.evaluation.network.window import Optimality
from mdpsolve.models.window import NoSuchStateError
from mdpsolve.validation.claims.finding import Finding, Subject, finding, require

__all__ = ["Conjecture", "Optimality", "check_conjecture"]
#: From the optimum and a state, to whether the statement is true there, or None if it says nothing.
Conjecture = Callable[..., bool | None]


def _require_arguments(conjecture: Conjecture, subject: Subject) -> None:
    names = ("node", "jobs") if isinstance(subject.model, Network) else ("state",)
    try:
        inspect.signature(conjecture).bind("optimal", *names)
    except TypeError:
        raise InputError(
            f"a conjecture about this kind of model is a function of (optimal, {', '.join(names)})"
        ) from None


def check_conjecture(subject: Subject, conjecture: Conjecture) -> Finding:
    """Put the conjecture to every state with at most ``max_jobs`` jobs a queue."""
    _require_arguments(conjecture, subject)
    window = subject.window
    optimal, checked = window.optimal, 0
    for state in window.states:
        try:
            answer = conjecture(optimal, *state)
        except NoSuchStateError:
            continue
        if answer is None:
            continue
        checked += 1
        if not answer:
            words, witness = window.describe(*state)
            witness["optimal_actions"] = sorted(optimal.actions(*state), key=str)
            return finding("fails", f"it is false at {words}", witness, tolerance=optimal.tolerance)
    require(checked > 0, "the conjecture says something about some state")
    summary = f"{checked:,} states {window.scope}"
    return finding("holds", summary, checked=checked, tolerance=optimal.tolerance)
