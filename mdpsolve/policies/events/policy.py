"""A policy for an event model. Solutions and guards need proofs: see `EventSystem.policy` for those."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.events.decisions import decisions_of
from mdpsolve.models.events.formulas import TextFormula
from mdpsolve.models.events.model import EventModel, variable_ranges
from mdpsolve.models.events.outcomes import Outcomes
from mdpsolve.models.events.pieces import Pieces
from mdpsolve.models.events.reader import Reader
from mdpsolve.policies.events.rules import Formulas, Function, Rule, gives, refusal

#: So many states, within the second number of the start, tell a function's style; and find its faults.
NEAR_PROBES, STYLE_PROBES, FAR_PROBES = (64, 10), (200, 100_000), (5000, 100_000)


@dataclass(eq=False)
class EventPolicy:
    """A stationary policy for an `EventModel`, from `make_policy` or `guard`."""

    name: str
    model: EventModel = field(repr=False)
    rule: Rule = field(repr=False)

    def action(self, state: Any) -> Any:
        """The model's action in a state, which is a mapping by name or its values in order."""
        names, pieces = self.model.variables, uncut(self.model)
        given: Any = [state.get(name) for name in names] if isinstance(state, Mapping) else state
        values = np.atleast_1d(given)
        if values.shape != (len(names),) or values.dtype.kind != "i" or not pieces.holds(values):
            raise InputError(f"action: {state!r} is not a state within the ranges {pieces.ranges}")
        return self.model.actions[numbers(self, values[None])[0]]


def uncut(model: EventModel) -> Pieces:
    """The model's ranges and start."""
    return Pieces(variable_ranges(model), [()] * len(model.variables))


def sample_states(model: EventModel, count: int, farthest: int) -> Ints:
    """Always the same states. A variable is as likely to be at one order of magnitude as at another."""
    pieces, random = uncut(model), np.random.default_rng(0)
    shape = count, len(model.variables)
    ways = np.where(np.isinf(pieces.lows), random.choice([-1, 1], shape), 1)
    states = pieces.start + ways * np.floor(farthest ** random.random(shape) - 1)
    return states.clip(pieces.lows, pieces.highs).astype(np.int64)


def numbers(policy: EventPolicy, states: Ints) -> Ints:
    """By line of ``states``, the number of its action. One that is not allowed is an error."""
    model, states = policy.model, np.asarray(states, np.int64)
    found = policy.rule.numbers(model, states)
    for number in np.flatnonzero(np.bincount(found)).tolist():
        own, action = states[found == number], model.actions[number]
        if not (flags := Outcomes(model, own, action).allowed()).all():
            raise refusal(model, own[np.argmin(flags)], action, "which is not allowed there")
    return found


def narrowed(policy: EventPolicy) -> EventModel | None:
    """The model in which only the policy's action is allowed; or None, if its rule cannot be traced."""
    model, rule = policy.model, policy.rule
    if not (isinstance(rule, Formulas) or (isinstance(rule, Function) and rule.many)):
        return None
    # Unlike the tracer, this names a faulty state.
    numbers(policy, sample_states(model, *FAR_PROBES))

    def allowed(states: Any, action: Any) -> Any:
        own = model.allowed(states, action) if callable(model.allowed) else model.allowed
        return gives(rule.function(states), action) & (own != 0)

    return replace(model, allowed=allowed)


def _differ(model: EventModel, one: Function, other: Function, states: Ints) -> bool:
    """Whether both answer, and not alike. If an answer is at fault, its first use says so."""
    try:
        return not np.array_equal(one.numbers(model, states), other.numbers(model, states))
    except Exception:
        return False


def _styled(model: EventModel, function: Callable[[Any], Any]) -> Function:
    """It is for many states if it takes them, unless it then answers otherwise than one by one."""
    near, far = sample_states(model, *NEAR_PROBES), sample_states(model, *STYLE_PROBES)
    many, single = Function(function, many=True), Function(function, many=False)
    if _differ(model, single, single, near):
        raise InputError("policy: the function must always give the same action in the same state")
    try:
        many.numbers(model, near)
    except Exception:
        return single
    return single if any(_differ(model, single, many, x) for x in (near, far)) else many


def _always(action: Any, _: Any) -> Any:
    return action


def _rule(model: EventModel, given: Any, name: str) -> Rule:
    if callable(given) and not isinstance(given, TextFormula):
        return _styled(model, given)
    decisions = decisions_of(model.actions)
    read = Reader(variable_ranges(model), model.parameters, decisions).policies({name: given})[name]
    return Formulas(tuple(read.values()) if isinstance(read, dict) else (read,), decisions)


def event_policy(model: EventModel, spec: Any) -> EventPolicy:
    """From a name in ``policies``, an action, a formula or one for each decision, or a function."""
    if isinstance(spec, str) and spec in model.policies:
        return EventPolicy(spec, model, _rule(model, model.policies[spec], spec))
    name = getattr(spec, "__name__", "function") if callable(spec) else str(spec)
    if name in map(str, model.actions) and not callable(spec):
        return EventPolicy(name, model, Function(functools.partial(_always, spec), many=True))
    if isinstance(spec, str) and spec.isidentifier() and spec not in model.variables:
        known = [*model.policies, "optimal"]
        raise InputError(
            f"unknown policy {spec!r}{suggestion(spec, known)}. The policies are "
            f"{', '.join(known)}, a formula that gives the action, or a file saved by solve --out"
        )
    return EventPolicy(name, model, _rule(model, spec, name))
