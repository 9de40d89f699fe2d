"""`recommend`."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Literal, get_args

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import instance, whole
from mdpsolve.evaluation.network.policy_spec import make_policy
from mdpsolve.learning.network.result import Recommendation
from mdpsolve.learning.network.schedule import Method
from mdpsolve.learning.network.search import Search
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.system import PolicySpec, is_optimal
from mdpsolve.optimum.search.network.least_effort import set_aside_for_learning
from mdpsolve.policies.guard_name import split_guard
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.registry import built_in
from mdpsolve.simulation.network.simulator import Simulator

#: A practice first takes so many steps, so that a faulty rule fails before the search and not after.
TRIED_STEPS = 256


def _practice(network: Network, spec: PolicySpec) -> Policy:
    guarded = split_guard(spec) if isinstance(spec, str) else None
    if is_optimal(guarded[0] if guarded else spec):  # its solve would keep to no limit
        raise InputError("optimal is what recommend looks for; give the policy that is used today")
    policy = make_policy(network, spec)
    if callable(spec) and built_in(policy.name):  # it must not pass for the rule of that name
        policy.name += "()"
    Simulator(network, policy, 0).advance(TRIED_STEPS)
    return policy


def recommend(
    network: Network,
    *,
    policies: Sequence[PolicySpec] | None = None,
    method: Literal["auto", "table", "learned"] = "auto",
    time_limit: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    max_memory: int | str | None = None,
    progress: Callable[[str], object] | None = None,
    cancel: threading.Event | None = None,
) -> Recommendation:
    """Find the best policy that the time allows, at any size, and say how far it is from optimal.

    If `solve` proves the optimum, that is the answer. Otherwise a policy is learned for
    this network, and kept if it beats the paper's heuristics and the best polling rule.

    Parameters
    ----------
    network : Network
        The model.
    policies : sequence, optional
        Today's practice: one or more policies, each in a form that `make_policy` accepts. They are
        measured beside the recommendation, on the same arrivals, which gives the saving.
    method : {"auto", "table", "learned"}, default "auto"
        ``"table"`` learns nothing, and ``"learned"`` enumerates no states.
    time_limit : float, optional
        The seconds allowed, apart from compiling. By default 60, or no limit with ``steps``.
    steps : int, optional
        A budget of work in place of time, which makes the result repeatable. A million steps take
        about a second.
    seed : int, default 0
        The seed of the random numbers.
    max_memory : int or str, optional
        The memory allowed, in bytes or as text such as ``"8GB"``. By default, 60% of what is
        free at the start.
    progress : callable, optional
        Called with a line of text as each part of the work begins.
    cancel : threading.Event, optional
        Set it, from another thread, to stop early with the best policy so far.

    Returns
    -------
    Recommendation
        The policy, its cost, a proven lower bound, and the saving over each practice. There is
        no tolerance to miss, so a result is always returned: its ``stop`` says if it falls short.

    Raises
    ------
    InputError
        If an argument is invalid, or the load ρ of the queues without a capacity is 1 or more.
        Also if the network is so large that the limits are too small for any result.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> best = mdpsolve.recommend(network, steps=200_000)
    >>> best.policy.action("b", (3, 0)), best.gap < 0.001
    ('a', True)
    >>> (today,) = mdpsolve.recommend(network, policies=["polling"], steps=200_000).measured.practices
    >>> today.saving > today.saving_half_width
    True
    """
    instance(network, Network, "network")
    if method not in (methods := get_args(Method)):
        raise InputError(
            f"method: {method!r}{suggestion(str(method), methods)} is not one of {', '.join(methods)}"
        )
    if policies is not None and (isinstance(policies, str) or not isinstance(policies, Sequence)):
        raise InputError(f"policies must be a list of policies, not {policies!r}")
    if steps is None and time_limit is None:
        time_limit = defaults.RECOMMEND_SECONDS
    if steps is not None:
        steps = min(whole(steps, "steps", 1), 10**18)
    budget = Budget(time_limit, max_memory, cancel=cancel, steps=steps)
    if steps is None and math.isinf(budget.time_limit):
        raise InputError("time_limit must be finite, since learning uses all the time that it has")
    dynamics(network).require_stable()
    set_aside_for_learning(dynamics(network), budget)
    practices = [_practice(network, spec) for spec in policies or ()]
    with limited_blas():
        return Search(network, whole(seed, "seed"), budget, progress or str, practices).run(method)
