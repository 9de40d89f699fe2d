"""Checking a user's own statement about optimal values or actions."""

import inspect
from collections.abc import Callable

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.kinds import Network, system_of
from mdpsolve.evaluation.network.window import Optimality
from mdpsolve.models.window import NoSuchStateError
from mdpsolve.validation.claims.finding import SOLVE_SECONDS, Finding, Subject, finding, require

__all__ = ["Conjecture", "Optimality", "check_conjecture"]
#: The memory for each of the subject's states.
BYTES = 200_000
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
    budget = Budget(4 * SOLVE_SECONDS, min(BYTES * subject.max_states, Budget().max_memory))
    window = system_of(subject.model).window(subject.max_jobs, subject.discount_rate, budget)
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
