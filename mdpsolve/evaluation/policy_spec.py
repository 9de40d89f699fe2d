"""From a policy's name, file or function to a `Policy`."""

from __future__ import annotations

import os
from collections.abc import Callable

import numpy as np

from mdpsolve._core.budget import Budget, checked
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import instance
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.optimum.result import Optimum
from mdpsolve.optimum.solve import solve_network
from mdpsolve.policies.function import FunctionPolicy
from mdpsolve.policies.policy import Policy
from mdpsolve.policies.registry import REGISTRY, built_in

PolicySpec = Policy | Optimum | str | os.PathLike[str] | Callable[..., str | int]

_EXAMPLES = [*(name for names in REGISTRY.values() for name in names), "optimal"]


def is_optimal(spec: PolicySpec) -> bool:
    """Whether the policy has to be solved for."""
    return isinstance(spec, str) and spec.strip().lower() == "optimal"


def solved(network: Network, policy: PolicySpec) -> PolicySpec:
    """The `Optimum` in place of the name ``optimal``, and anything else as it is."""
    if not is_optimal(policy):
        return policy
    optimum = solve_network(network, None, None, Budget())
    return checked(optimum, optimum.stop, allow_partial=False)


def make_policy(network: Network, policy: PolicySpec) -> Policy:
    """A policy from its name, an `Optimum` or its saved file, or a function ``(node, jobs) -> node``.

    The names are ``1-stop``, ``2-stop``, ..., ``2-from-4``, ``2-from-4-stratified`` (for any K and
    L), ``dvo``, ``polling``, ``longest-queue``, ``c-mu`` and ``optimal``. A saved policy, or a
    `Policy`, may come from a network with other rates and costs but the same layout.

    A function with a parameter named ``phases`` gets those too. It must depend on the state alone,
    since its answers are cached.
    """
    instance(network, Network, "network")
    if isinstance(policy := solved(network, policy), Optimum):
        policy = policy.policy
    if isinstance(policy, str) and (make := built_in(policy)):
        return make(network)
    if isinstance(policy, str) and not os.path.exists(policy):
        raise InputError(
            f"unknown policy {policy!r}{suggestion(policy, _EXAMPLES)}, and no file has that name. "
            f"The policies are {', '.join(_EXAMPLES)}, or a file saved by solve --out"
        )
    if isinstance(policy, str | os.PathLike):
        name, policy = os.fspath(policy), Optimum.load(policy).policy
        policy.name = name
    if isinstance(policy, Policy):
        other = policy.network
        if not (
            other.nodes == network.nodes
            and np.array_equal(other.phase_counts, network.phase_counts)
            and np.array_equal(dynamics(other).graph.rates > 0, dynamics(network).graph.rates > 0)
        ):
            raise InputError("the policy is for another model: its nodes, edges or phases differ")
        return policy
    if callable(policy):
        return FunctionPolicy(network, policy)
    raise InputError(f"policy must be a name, a file, a Policy or a function, not {policy!r}")
