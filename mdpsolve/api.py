"""The front door: `solve` and `evaluate`, for every kind of problem."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

from mdpsolve._core.budget import Budget, Progress, checked
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.model import MDP
from mdpsolve.models.events.model import EventModel
from mdpsolve.models.network.network import Network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from mdpsolve.evaluation.evaluate import Evaluation
    from mdpsolve.evaluation.policy_spec import PolicySpec
    from mdpsolve.mdp.solution import Solution
    from mdpsolve.optimum.result import Optimum
    from mdpsolve.solvers.long_run.constrained import Constraint


def _refuse_for_network(options: dict[str, Any]) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f"{name} is for an MDP, and a network is solved for its average cost; use to_mdp or export"
        )


def _finite(problem: Any, truncate: Any) -> MDP:
    if isinstance(problem, EventModel):
        return problem.to_mdp(truncate)
    if not isinstance(problem, MDP):
        raise InputError(
            f"problem must be a Network, an MDP or an EventModel, not {type(problem).__name__}"
        )
    if truncate is not None:
        raise InputError("truncate does not apply to an MDP, which is already finite")
    return problem


def _scoped(solution: Solution, problem: MDP | EventModel) -> Solution:
    """The solution of `_finite`'s model, marked if that was cut down from ``problem``."""
    if isinstance(problem, MDP):
        return solution
    return replace(solution, scope="truncated" if problem.unbounded else "untruncated")


@overload
def solve(problem: Network, **options: Any) -> Optimum: ...
@overload
def solve(problem: MDP | EventModel, **options: Any) -> Solution: ...
def solve(  # type: ignore[misc]
    problem: Network | MDP | EventModel,
    *,
    truncate: int | Mapping[str, int] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
    terminal_values: ArrayLike | None = None,
    goal: ArrayLike | None = None,
    constraints: Sequence[Constraint] | None = None,
    method: str | None = None,
    initial_values: ArrayLike | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> Optimum | Solution:
    """Find an optimal policy. By default the criterion is the long-run average.

    A `Network` gives an `Optimum`, with ``upper - lower <= rtol * lower``. An `MDP` or an
    `EventModel` gives a `Solution`, and takes the arguments from ``discount`` to ``initial_values``.

    truncate: the most jobs in a queue, or the greatest value of an unbounded variable.
    discount, discount_rate: discount by this factor a step, or at this rate in continuous time.
    horizon, terminal_values: total over this many steps, and then these values by state.
    goal: total until one of these states (indices, or a mask) is reached, which must be sure.
    constraints: limits on the long-run averages of further costs.
    method: ``auto``, ``value-iteration``, ``policy-iteration``, ``modified-policy-iteration`` or
        ``linear-programming``.
    initial_values: a warm start, such as an earlier solution's values.
    rtol: by default 1e-3 for a network, or 1e-6 with ``truncate``; 1e-8 for any other finite
        model; and 1e-4 for the change in the answer as unbounded variables get more room.
    time_limit, max_memory: in seconds, and in bytes or as text such as ``"8GB"``.
    progress: called with the bounds so far. cancel: set it to stop early.
    allow_partial: return a result that falls short, instead of raising `ConvergenceError`.
    """
    budget = Budget(time_limit, max_memory, progress, cancel)
    options: dict[str, Any] = {
        "discount": discount,
        "discount_rate": discount_rate,
        "horizon": horizon,
        "terminal_values": terminal_values,
        "goal": goal,
        "constraints": constraints,
        "method": None if method == "auto" else method,
        "initial_values": initial_values,
    }
    result: Optimum | Solution
    # Each branch imports its own solvers, which keeps start-up short.
    if isinstance(problem, Network):
        from mdpsolve.optimum.solve import solve_network

        _refuse_for_network(options)
        result = solve_network(problem, truncate, rtol, budget)  # type: ignore[arg-type]
    else:
        from mdpsolve.models.events.growth import solve_events
        from mdpsolve.solvers.criteria import Question, solve_mdp

        if isinstance(problem, EventModel) and problem.unbounded and truncate is None:
            result = solve_events(problem, Question(**options), rtol, budget)
        else:
            result = solve_mdp(_finite(problem, truncate), Question(**options), rtol, budget)
            result = _scoped(result, problem)
    return checked(result, result.stop, allow_partial)


@overload
def evaluate(problem: Network, policy: PolicySpec, **options: Any) -> Evaluation: ...
@overload
def evaluate(problem: MDP | EventModel, policy: ArrayLike, **options: Any) -> Solution: ...
def evaluate(  # type: ignore[misc]
    problem: Network | MDP | EventModel,
    policy: Any,
    *,
    truncate: int | Mapping[str, int] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
    terminal_values: ArrayLike | None = None,
    goal: ArrayLike | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> Evaluation | Solution:
    """What a given policy achieves. The other arguments are those of `solve`.

    For a `Network`, see `make_policy` for ``policy``. With ``truncate`` the cost is exact for that
    box. Without, it is an estimate with no bounds, except that polling has a closed form and
    ``"optimal"`` has the bounds of its certificate. A policy that looks unstable falls short.

    For an `MDP`, ``policy`` is an action label by state; with a horizon, perhaps by step and state.
    """
    budget = Budget(time_limit, max_memory, progress, cancel)
    options: dict[str, Any] = {
        "discount": discount,
        "discount_rate": discount_rate,
        "horizon": horizon,
        "terminal_values": terminal_values,
        "goal": goal,
    }
    result: Evaluation | Solution
    if isinstance(problem, Network):
        from mdpsolve.evaluation.evaluate import evaluate_network

        _refuse_for_network(options)
        result = evaluate_network(problem, policy, truncate, rtol, budget)  # type: ignore[arg-type]
    else:
        from mdpsolve.solvers.criteria import Question, evaluate_mdp

        result = evaluate_mdp(_finite(problem, truncate), policy, Question(**options), rtol, budget)
        result = _scoped(result, problem)
    return checked(result, result.stop, allow_partial)
