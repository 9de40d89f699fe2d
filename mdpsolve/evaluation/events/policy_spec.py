"""From any form of policy to an `EventPolicy`, including those that rest on a proof."""

import os
from typing import Any

import numpy as np

from mdpsolve._core.budget import Budget, checked
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.mdp.solution import Solution
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.deferred import grid_ends
from mdpsolve.models.events.model import EventModel, action_labels, variable_ranges
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.tracing import IrregularError
from mdpsolve.models.system import is_optimal
from mdpsolve.optimum.events.result import ProvenSolution, action_numbers, certificate_of
from mdpsolve.optimum.events.solve import cells_of, solve_model
from mdpsolve.optimum.proof.events.bounds import UpperValues
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.search.events.lyapunov import find_lyapunov
from mdpsolve.optimum.search.events.shape import Shapes
from mdpsolve.policies.events.policy import EventPolicy, event_policy
from mdpsolve.policies.events.rules import Descent, Formulas, Guard, Rule, Table
from mdpsolve.policies.guard_name import LEAST_LIMIT, split_guard

#: By default a guard takes over at so many times the level at which the cost reaches V's bound, and
#: so many levels more.
LIMIT_FACTOR, LIMIT_LEVELS = 2, 10
_OTHER_MODEL = "the policy is for another model: its variables or actions differ"


def _table(model: EventModel, solution: Solution) -> Table:
    grid, labels = solution.mdp.state_labels, action_labels(model)
    if solution.policy.shape != (solution.states,) or solution.action_chances is not None:
        raise InputError("policy: the solution must have one action for each state")
    known = set(solution.policy.tolist()) <= set(labels.tolist())
    if not (known and isinstance(grid, Grid) and list(grid.ranges) == list(model.variables)):
        raise InputError(_OTHER_MODEL)
    beyond, axes = None, np.arange(len(grid.shape))
    if isinstance(solution, ProvenSolution) and (proof := certificate_of(solution).upper_proof):
        cells = certificate_of(solution).cells
        same_actions = np.array_equal(solution._labels, labels)  # noqa: SLF001
        if not same_actions or cells.pieces.ranges != variable_ranges(model):
            raise InputError(_OTHER_MODEL)
        beyond = Descent(cells, proof.lyapunov, proof.stretch)
        if isinstance(proof, UpperValues):
            return Table(solution, proof.region, proof.actions, beyond)
    box = Rows.box(axes, np.ones_like(axes), *grid_ends(grid))
    return Table(solution, box, action_numbers(labels, solution.policy), beyond)


def _guard(model: EventModel, rule: Rule, limit: int | None) -> Guard:
    try:
        cells = cells_of(model, Budget())
    except IrregularError as error:
        raise InputError(f"this model can have no guard, since {error}") from None
    cost, lyapunov = CostRate(cells), None
    least = cost.least_outside(None)
    if not cost.flat:
        lyapunov = find_lyapunov(cells, 0.0, least, Budget())
    if lyapunov is None:
        raise InputError("this model can have no guard, since no policy is proven stable")
    if limit is None:
        shapes = Shapes(cost)
        unbounded = np.isinf(cells.pieces.highs - cells.pieces.lows)[shapes.wide]
        levels = shapes.intercepts(lyapunov.bound)[:, unbounded]
        limit = LIMIT_FACTOR * int(levels.max()) + LIMIT_LEVELS
    return Guard(rule, limit, Descent(cells, lyapunov))


def guarded(policy: EventPolicy, limit: int | None) -> EventPolicy:
    """The policy with a guard. A finite model needs none."""
    name, model = "guarded" if limit is None else f"guarded-{limit}", policy.model
    limit = None if limit is None else whole(limit, "the guard's limit", LEAST_LIMIT)
    rule = _guard(model, policy.rule, limit) if model.unbounded else policy.rule
    return EventPolicy(f"{name}:{policy.name}", model, rule)


def _moved(model: EventModel, rule: Rule) -> Rule:
    """A rule from another model. Formulas get this one's parameters, and a guard its proof."""
    if isinstance(rule, Guard):
        return _guard(model, _moved(model, rule.inner), rule.limit)
    if isinstance(rule, Formulas):
        texts = {name: part.text for name, part in zip(rule.decisions, rule.parts, strict=True)}
        return event_policy(model, texts.get("action", texts)).rule
    return _table(model, rule.solution) if isinstance(rule, Table) else rule


def make_policy(model: EventModel, spec: Any) -> EventPolicy:
    """A policy from any of the forms that `mdpsolve.make_policy` lists."""
    if isinstance(spec, EventPolicy):
        rule = spec.rule if spec.model is model else _moved(model, spec.rule)
        return EventPolicy(spec.name, model, rule)
    if isinstance(spec, Solution):
        return EventPolicy("optimal", model, _table(model, spec))
    if isinstance(spec, str) and spec in model.policies:
        return event_policy(model, spec)
    if is_optimal(spec):
        found = solve_model(model, None, {}, None, Budget())
        return make_policy(model, checked(found, found.stop, False, found.advice))
    if isinstance(spec, str) and (parts := split_guard(spec)):
        return guarded(make_policy(model, parts[0]), parts[1])
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and is_file(model, spec)):
        return EventPolicy(os.fspath(spec), model, _table(model, Solution.load(spec)))
    return event_policy(model, spec)


def is_file(model: EventModel, text: str) -> bool:
    """Whether a policy's text names a saved solution."""
    known = text in model.policies or text in model.actions
    return not known and (text.lower().endswith(".npz") or os.path.isfile(text))
