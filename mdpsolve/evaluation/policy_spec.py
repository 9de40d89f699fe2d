"""From a policy's name, file or function to a `Policy`."""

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
    """Build a policy from a name, a solved result or a function.

    Parameters
    ----------
    network : Network
        The model.
    policy : str, Policy, Optimum, path or callable
        One of these:

        - A name: ``"1-stop"``, ``"2-stop"`` and so on (K-stop); ``"2-from-4"`` or
          ``"2-from-4-stratified"`` (for any K and L); ``"dvo"``, ``"polling"``,
          ``"longest-queue"`` or ``"c-mu"``; or ``"optimal"``, which solves the network.
        - A `Policy`, an `Optimum`, or the file of a saved `Optimum`. It may come from a network
          with other rates and costs, if the layout is the same.
        - A function ``(node, jobs) -> node`` that names the node to switch to or stay at. If it
          has a parameter named ``phases``, it gets those too. It must depend on the state
          alone, since its answers are cached.

    Returns
    -------
    Policy
        The rule, ready to be asked for decisions.

    Raises
    ------
    InputError
        If the name is unknown, the heuristic does not apply to this network, or the policy is
        for a network with other nodes, edges or phases.
    ConvergenceError
        If ``"optimal"`` could not be solved to the default tolerance.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> mdpsolve.make_policy(network, "2-stop").action("a", (0, 3))
    'b'

    A rule of your own, which gives priority to ``"a"``:

    >>> policy = mdpsolve.make_policy(network, lambda node, jobs: "a" if jobs[0] else "b")
    >>> policy.action("b", (1, 5))
    'a'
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
