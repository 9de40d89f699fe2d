"""A policy's cost in an event model: proven where it can be, and else estimated."""

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import frozen
from mdpsolve._core.budget import Budget, tolerance
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.evaluation.events.policy_spec import make_policy
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.decisions import decisions_of
from mdpsolve.models.events.deferred import by_state
from mdpsolve.models.events.model import EventModel, action_labels, variable_ranges
from mdpsolve.models.events.pieces import truncation_limits
from mdpsolve.models.events.tracing import IrregularError
from mdpsolve.models.system import is_optimal
from mdpsolve.optimum.events import listing, solve
from mdpsolve.optimum.events.result import ProvenSolution, certificate_of
from mdpsolve.optimum.proof.events.bounds import Greedy, LeastCost
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.search.events.estimate import estimated
from mdpsolve.optimum.search.events.problems import relative_gap
from mdpsolve.optimum.search.events.regions import FIRST_STATES, Given, RegionSearch
from mdpsolve.policies.events.policy import EventPolicy, narrowed, numbers, uncut
from mdpsolve.policies.events.rules import Function, Guard, State, Table
from mdpsolve.simulation import runs
from mdpsolve.simulation.events.moves import Moves
from mdpsolve.solvers.criteria import evaluate_mdp
from mdpsolve.solvers.question import Question

#: A policy is unstable if a queue grows through runs of all these lengths.
PILOT_STEPS = (400_000, 8_000_000)
#: Or if it grows through a run of so many steps and its sequel, and in the run alone comes to so many
#: times the level that chance explains. Such growth is slow to simulate, since no state repeats.
QUICK_STEPS, BEYOND_CHANCE = 20_000, 6
_NOT_REGULAR = "no upper bound is proven, since the policy is not regular; with a guard it has one"
_TOO_WIDE = (
    "no upper bound is proven, since the states within the guard's limit do not fit, or its "
    "Lyapunov function does not suit the discount"
)


def _is_listed(model: EventModel, spec: Any) -> bool:
    """Whether it goes by the states of a finite model, as a policy for an `MDP` does."""
    if isinstance(spec, Mapping):
        return spec.keys() != decisions_of(model.actions).keys()
    named = isinstance(spec, str) or (isinstance(spec, tuple) and spec in model.actions)
    return not named and np.iterable(spec)


def _on_grid(policy: EventPolicy, grid: Any) -> Any:
    """The policy in the terms of `to_mdp`. A function of one state may also give chances."""
    model, rule, labels = policy.model, policy.rule, action_labels(policy.model)
    if not isinstance(rule, Function) or rule.many:
        return labels[by_state(grid, functools.partial(numbers, policy))]
    label = dict(zip(model.actions, labels.tolist(), strict=True))

    def chances(state: dict[str, int]) -> dict[Any, float]:
        answer = rule.answer(State(model, list(state.values())))
        pairs = answer.items() if isinstance(answer, Mapping) else [(answer, 1)]
        return {label.get(action, action): chance for action, chance in pairs}

    return chances


def _diverging(policy: EventPolicy, budget: Budget, advice: str) -> Solution:
    """With the policy's actions near the start, and no figures."""
    model, near = policy.model, uncut(policy.model).start + 1
    mdp = model.to_mdp(truncation_limits(variable_ranges(model), near - 2, near))
    actions = by_state(mdp.state_labels, functools.partial(numbers, policy))  # type: ignore[arg-type]
    endless, labels = frozen(np.full(len(actions), math.inf)), action_labels(model)
    effort: Any = {
        "method": "simulation",
        "iterations": 0,
        "seconds": budget.seconds,
        "history": (),
    }
    figures = endless, endless, frozen(labels[actions]), None, None
    return Solution(
        mdp, "average", *figures, "diverging", scope="untruncated", advice=advice, **effort
    )


class _Unstable(Exception):
    """The evidence that a policy is unstable, as advice."""


def _pilot(start: runs.Start, policy: EventPolicy, budget: Budget) -> runs.Simulation | None:
    """The run that says whether the policy is stable."""
    quick = runs.run(start, policy, QUICK_STEPS, 0, budget, warm_up=0)
    if quick is not None and quick.diverging:
        chance = math.sqrt(Moves(policy.model).spreads.sum() * QUICK_STEPS)
        if runs.most_jobs(quick).max() > BEYOND_CHANCE * chance:
            return quick
    return runs.run_until_stable(start, policy, PILOT_STEPS, budget)


def _estimate(
    start: runs.Start | None, policy: EventPolicy, question: Question, rtol: float, budget: Budget
) -> Solution:
    """From growing truncations, once a pilot run has shown no growth. With no ``start`` there is none."""
    if start is not None and question.discount_rate is None:
        pilot = _pilot(start, policy, budget)
        if pilot is not None and pilot.diverging:
            raise _Unstable(f"{', '.join(pilot.growing_queues)} kept growing in simulations")
    found = estimated(policy.model, question, rtol, budget, functools.partial(numbers, policy))
    if found.stop == "diverging":
        raise _Unstable("a variable kept filling ever larger truncations")
    return found


def _first_claim(policy: EventPolicy, cells: Cells, discount: float) -> Certificate:
    """What is known before any search: a solution's own bounds, or a guard's Lyapunov function."""
    rule = policy.rule
    if isinstance(rule, Table) and isinstance(rule.solution, ProvenSolution):
        own, arrays = certificate_of(rule.solution), cells.stored()
        same = all(np.array_equal(x, arrays[name]) for name, x in own.cells.stored().items())
        if same and own.discount == discount and own.upper_proof is not None:
            return own
    claim = Certificate(cells, discount, CostRate(cells).least_outside(None), LeastCost())
    if isinstance(rule, Guard):
        _, growth, bound = rule.beyond.lyapunov.extremes(cells, discount)
        if growth <= 0:
            return replace(claim, upper_proof=Greedy(replace(rule.beyond.lyapunov, bound=bound)))
    return claim


def _from_regions(
    policy: EventPolicy, claim: Certificate, estimate: solve.Estimator, rtol: float, budget: Budget
) -> Solution:
    """For a policy that is not regular. Its bounds are about its own actions, so no certificate is kept."""
    rule, actions = policy.rule, functools.partial(numbers, policy)
    given = Given(actions, rule.limit, rule.within) if isinstance(rule, Guard) else Given(actions)
    search = RegionSearch(claim, rtol, budget, given)
    if isinstance(rule, Guard) and claim.upper_proof:
        found: Solution = listing.searched(policy.model, search, search.run())
        if found.converged or math.isfinite(search.claim.upper):
            fields = {name: getattr(found, name) for name in Solution.__dataclass_fields__}
            listed = _on_grid(policy, found.mdp.state_labels)
            return Solution(**fields | {"policy": frozen(listed)})
    found = estimate()
    if found.converged and math.isfinite(claim.lower):
        search.aim = found.estimate * (claim.discount or 1)
        search.run(most_states=max(2 * found.states, FIRST_STATES))
    lower, upper = map(frozen, by_state(found.mdp.state_labels, search.claim.at))  # type: ignore[arg-type]
    name = "values" if claim.discount else "gain"
    clipped = frozen(np.clip(getattr(found, name), lower, upper))
    figures: Any = {"lower": lower, "upper": upper, name: clipped}
    advice = None
    if math.isinf(search.claim.upper):
        advice = _TOO_WIDE if isinstance(rule, Guard) else _NOT_REGULAR
    return replace(found, advice=advice, seconds=budget.seconds, **figures)


def _untruncated(
    start: runs.Start, policy: EventPolicy, question: Question, rtol: float | None, budget: Budget
) -> Solution:
    rule, discount, tight = policy.rule, solve.discount_of(question), tolerance(rtol, solve.RTOL)
    pilot = None if isinstance(rule, Guard) else start
    estimate = functools.partial(_estimate, pilot, policy, question, tight, budget)
    if (own := narrowed(policy)) is not None:
        with contextlib.suppress(IrregularError, OutOfTimeError):
            cells = solve.cells_of(own, budget)
            return solve.solve_cells(own, cells, question, tight, budget, estimate)
    try:
        claim = _first_claim(policy, solve.cells_of(policy.model, budget), discount)
    except IrregularError as error:
        return listing.unproven(estimate(), str(error))
    except OutOfTimeError:
        return listing.unproven(estimate(), "the evaluation was stopped")
    if isinstance(rule, Table) and claim.upper_proof:
        if relative_gap(*claim.at_start) <= tight:
            return replace(rule.solution, stop=None)
        estimate = functools.partial(_estimate, None, policy, question, tight, budget)
    return _from_regions(policy, claim, estimate, tight, budget)


@limited_blas()
def evaluate_events(
    model: EventModel,
    start: runs.Start,
    spec: Any,
    truncate: Any,
    options: dict[str, Any],
    rtol: float | None,
    budget: Budget,
) -> Solution:
    """The best result that the budget allows. ``start`` begins a simulation."""
    if is_optimal(spec) and spec not in model.policies:
        return solve.solve_model(model, truncate, options, rtol, budget)
    if truncate is not None or not model.unbounded:
        mdp, question = solve.posed(model, truncate, options)
        if not _is_listed(model, spec):
            spec = _on_grid(make_policy(model, spec), mdp.state_labels)
        return solve.scoped(evaluate_mdp(mdp, spec, question, rtol, budget), model)
    if _is_listed(model, spec):
        raise InputError("a policy that is listed by state needs truncate; or give a formula")
    policy = make_policy(model, spec)
    try:
        return _untruncated(start, policy, Question(**options), rtol, budget)
    except _Unstable as evidence:
        return _diverging(policy, budget, f"the policy looks unstable: {evidence}")
