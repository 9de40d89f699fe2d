"""The one place that tells the kinds of model apart. Tools take their types from here too.

Each branch imports what it needs, which keeps start-up short.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeGuard

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import instance
from mdpsolve.mdp.model import MDP
from mdpsolve.models.events.model import EventModel, origin
from mdpsolve.models.network.network import Network

if TYPE_CHECKING:
    from mdpsolve.evaluation.network.evaluate import Evaluation
    from mdpsolve.mdp.solution import Solution
    from mdpsolve.models.system import System
    from mdpsolve.optimum.network.result import Optimum
    from mdpsolve.optimum.proof.condition import Condition
    from mdpsolve.policies.network.policy import Policy
    from mdpsolve.solvers.question import Question

__all__ = ["Evaluation", "EventModel", "Model", "Network", "Optimum", "Policy"]
#: The kinds that have a `System`.
Model = Network


def has_system(problem: object) -> TypeGuard[Model]:
    """Whether `system_of` takes it."""
    return isinstance(problem, Model)


def system_of(model: Model) -> System[Model, Policy, Optimum, Evaluation]:
    """The model, as the tools see it."""
    from mdpsolve.evaluation.network.system import NetworkSystem

    instance(model, Network, "network")
    return NetworkSystem(model)


def _posed(problem: object, truncate: Any, options: dict[str, Any]) -> tuple[MDP, Question]:
    """The finite model, and what is asked of it. An `EventModel` starts at its origin by default."""
    from mdpsolve.solvers.question import Question

    if isinstance(problem, EventModel):
        mdp = problem.to_mdp(truncate)
        if options["start"] is None:
            options = options | {"start": origin(problem, mdp.state_labels)}
        return mdp, Question(**options)
    if not isinstance(problem, MDP):
        raise InputError(
            f"problem must be a Network, an MDP or an EventModel, not {type(problem).__name__}"
        )
    if truncate is not None:
        raise InputError("truncate does not apply to an MDP, which is already finite")
    return problem, Question(**options)


def _scoped(solution: Solution, problem: object) -> Solution:
    """The solution of `_posed`'s model, marked if that was cut down from ``problem``."""
    if isinstance(problem, EventModel):
        return replace(solution, scope="truncated" if problem.unbounded else "untruncated")
    return solution


def solve_as_mdp(
    problem: object, truncate: Any, options: dict[str, Any], rtol: float | None, budget: Budget
) -> Solution:
    """`solve`, for a problem without a `System`."""
    from mdpsolve._core.compiled.threads import limited_blas
    from mdpsolve.solvers.criteria import solve_mdp
    from mdpsolve.solvers.question import Question

    with limited_blas():
        if isinstance(problem, EventModel):
            from mdpsolve.optimum.events.solve import solve_events
            from mdpsolve.optimum.events.truncated import solve_box

            if problem.unbounded and truncate is None:
                return solve_events(problem, Question(**options), rtol, budget)
            if found := solve_box(problem, truncate, Question(**options), rtol, budget):
                return found
        return _scoped(solve_mdp(*_posed(problem, truncate, options), rtol, budget), problem)


def evaluate_as_mdp(
    problem: object, policy: Any, truncate: Any, options: Any, rtol: float | None, budget: Budget
) -> Solution:
    """`evaluate`, for a problem without a `System`."""
    from mdpsolve.solvers.criteria import evaluate_mdp

    mdp, question = _posed(problem, truncate, options)
    return _scoped(evaluate_mdp(mdp, policy, question, rtol, budget), problem)


def conditions_of(result: object) -> list[Condition]:
    """See `recheck`."""
    from mdpsolve.mdp.solution import Solution
    from mdpsolve.optimum.network import result as network

    if isinstance(result, network.Optimum):
        return network.conditions(result)
    from mdpsolve.optimum.events import result as events

    if isinstance(result, events.ProvenSolution):
        return events.conditions(result)
    if isinstance(result, Solution) and result.advice:
        raise InputError(f"this result has no certificate: {result.advice}")
    raise InputError(
        "only a network's Optimum, or the Solution of an event model with unlimited queues, has a "
        f"certificate, and not this {type(result).__name__}"
    )
