"""The optimal cost of a network, with or without a truncation."""

from typing import Any, get_args

from mdpsolve._core.budget import Budget, tolerance
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import truncation
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.search.network.effort import Method, certify
from mdpsolve.optimum.search.network.truncated import solve_box
from mdpsolve.policies.network.tabular import TabularPolicy

#: The default relative tolerances.
UNTRUNCATED_RTOL, TRUNCATED_RTOL = 1e-3, 1e-6


@limited_blas()
def solve_network(
    network: Network, truncate: Any, rtol: float | None, budget: Budget, method: Any = "auto"
) -> Optimum:
    """The best result that the budget allows, whether or not it meets the tolerance."""
    methods = get_args(Method)
    if method not in methods:
        raise InputError(
            f"method: {method!r}{suggestion(str(method), methods)} is not a method for a network, "
            f"whose methods are {', '.join(methods)}; the others are for an MDP"
        )
    if truncate is not None and method == "marginals":
        raise InputError("the method marginals bounds the whole system, so it takes no truncate")
    rtol = tolerance(rtol, UNTRUNCATED_RTOL if truncate is None else TRUNCATED_RTOL)
    if truncate is None:
        found = certify(dynamics(network), rtol, budget, method)
    else:
        truncate = truncation(dynamics(network), truncate)
        found = solve_box(dynamics(network), truncate, rtol, budget)
    lower, upper, policy, _ = found.claim
    return Optimum(
        average_cost=(lower + upper) / 2,
        lower=lower,
        upper=upper,
        truncate=truncate,
        stop=found.stop,
        advice=found.advice,
        states=found.history[-1].states,
        seconds=budget.seconds,
        policy=TabularPolicy(network, policy),
        history=tuple(found.history),
        _certificate=found.certificate,
        _rtol=rtol,
    )
