"""Checks on a user's own rules, made before a folder is tied to them."""

from collections.abc import Callable, Sequence

from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.kinds import Model, system_of
from mdpsolve.models.system import PolicySpec

#: Names that records and tables already use for something else.
_TAKEN = ("learned", "optimal", "optimum", "simulations")
#: Enough to meet most slips, and a moment's work even for a slow rule.
TRIAL_STEPS = 1000


def check_name(name: object, is_named: Callable[[str], object]) -> None:
    """A rule's name is free text, but must not pass for something else."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"policies: a name must be one line of text, not {name!r}")
    if name.strip().lower() in _TAKEN or is_named(name):
        raise InputError(f"policies: the name {name!r} is taken; give your rule another")


def try_out(name: str, rule: PolicySpec, models: Sequence[Model]) -> None:
    """Refuse a rule that fails at once on each of some models. Its repair is then no edit."""
    errors = []
    for system in map(system_of, models):
        try:
            system.simulator(system.policy(rule), 0).advance(TRIAL_STEPS)
        except Exception as error:  # the user's code may raise anything
            errors.append(error)
        else:
            return
    if errors:
        first = errors[0]
        kind = "" if isinstance(first, InputError) else f"{type(first).__name__}: "
        raise InputError(f"policies: {name!r} does not run: {kind}{first}") from first
