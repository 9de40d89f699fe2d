"""From a policy's name, file or function to a `Policy`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from mdpsolve._core.budget import Budget, checked
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import instance, whole
from mdpsolve._core.files.archive import is_archive
from mdpsolve._core.files.disk import about
from mdpsolve._core.spreadsheets.sheet import split_sheet_name
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.optimum.cost import full_advice
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.network.csv_policy import CsvPolicy
from mdpsolve.policies.network.csv_reader import read_lines
from mdpsolve.policies.network.function import FunctionPolicy
from mdpsolve.policies.network.guard import LEAST_LIMIT, Guarded, split_guard
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.registry import REGISTRY, built_in
from mdpsolve.policies.network.stored import is_recommendation, read_recommended


class HasPolicy(Protocol):
    """A result that may stand for its policy."""

    @property
    def policy(self) -> Policy:
        """That policy."""


PolicySpec = (
    Policy | HasPolicy | str | os.PathLike[str] | Callable[..., str | int | tuple[str | int, Any]]
)

_EXAMPLES = [*(name for names in REGISTRY.values() for name in names), "optimal"]


def is_optimal(spec: PolicySpec) -> bool:
    """Whether the policy has to be solved for."""
    return isinstance(spec, str) and spec.strip().lower() == "optimal"


def solved(network: Network, policy: PolicySpec) -> PolicySpec:
    """The `Optimum` in place of the name ``optimal``, and anything else as it is."""
    if not is_optimal(policy):
        return policy
    optimum = solve_network(network, None, None, Budget(), "table")  # nothing else can converge
    return checked(optimum, optimum.stop, allow_partial=False, advice=full_advice(optimum))


def _from_file(network: Network, name: str) -> Policy:
    """A saved result's policy, or a table. A workbook is an archive too, so its suffix tells."""
    file = split_sheet_name(name)[0]
    suffix = Path(file).suffix.lower()
    if suffix == ".py":
        raise InputError(f"{name}: pass the function itself; only the command line imports code")
    if suffix == ".npz" or (suffix not in (".xlsx", ".xlsm", ".csv") and is_archive(file)):
        policy = read_recommended(name)[0] if is_recommendation(file) else Optimum.load(name).policy
        policy.name = name
        return policy
    with about(file):
        return CsvPolicy(network, read_lines(name, dynamics(network)), name)


def make_policy(network: Network, policy: PolicySpec) -> Policy:
    """Build a policy from a name, a solved result, a table or a function.

    Parameters
    ----------
    network : Network
        The model.
    policy : str, Policy, Optimum, path or callable
        One of these:

        - A name: ``"1-stop"``, ``"2-stop"`` and so on (K-stop); ``"2-from-4"`` or
          ``"2-from-4-stratified"`` (for any K and L); ``"dvo"``, ``"polling"``,
          ``"longest-queue"`` or ``"c-mu"``; ``"polling-table"``, the best polling sequence found,
          or one such as ``"polling:a,b,a,c"``; or ``"optimal"``, which solves the network.
        - A `Policy`, an `Optimum` or a `Recommendation`, or the saved file of either result. It
          may come from a network with other rates and costs, if the layout is the same.
        - ``"guarded:P"``, or ``"guarded-50:P"`` with a limit, for a name or file P: see `guard`.
        - A CSV or .xlsx file with the columns that `Policy.to_csv` writes. Beyond its rows, the
          server polls until the state is in the table again.
        - A function ``(node, jobs) -> node`` that names the node to switch to or stay at. It
          also gets ``phases`` and the ``network``, if it has parameters of those names. With
          one named ``memory``, it returns ``(node, memory)``, and is asked at the start and
          once after each change of state. Memory starts as that parameter's default, and may
          be None, a number, text, or a tuple of those. The same arguments must always give
          the same answer: a function with hidden state or randomness is refused when used.

    Returns
    -------
    Policy
        The rule, ready to be asked for decisions.

    Raises
    ------
    InputError
        If the name is unknown, the heuristic does not apply to this network, the policy is for
        a network with other nodes, edges or phases, or a table has a faulty or missing row.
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

    One with memory, which turns to ``"b"`` at three jobs there, and then empties it:

    >>> def batch(node, jobs, memory=False):
    ...     clearing = jobs[1] >= (1 if memory else 3)
    ...     return "b" if clearing else "a", clearing
    >>> policy = mdpsolve.make_policy(network, batch)
    >>> policy.action("b", (1, 2)), policy.action("b", (1, 2), memory=True)
    ('a', 'b')
    """
    instance(network, Network, "network")
    if isinstance(policy, str) and not os.path.exists(policy) and (parts := split_guard(policy)):
        return guard(network, parts[0], limit=parts[1])
    if isinstance(inner := getattr(policy := solved(network, policy), "policy", None), Policy):
        policy = inner
    if isinstance(policy, str) and (make := built_in(policy)):
        return make(network)
    if isinstance(policy, str) and not os.path.exists(split_sheet_name(policy)[0]):
        code = "; in Python, pass a function itself" * (".py:" in policy)
        raise InputError(
            f"unknown policy {policy!r}{suggestion(policy, _EXAMPLES)}, and no file has that name. "
            f"The policies are {', '.join(_EXAMPLES)}, a file saved by solve --out or recommend --out, "
            f"or a table written by export{code}"
        )
    if isinstance(policy, str | os.PathLike):
        policy = _from_file(network, os.fspath(policy))
    if isinstance(policy, Policy):
        other = policy.network
        if not (
            other.nodes == network.nodes
            and np.array_equal(other.phase_counts, network.phase_counts)
            and np.array_equal(dynamics(other).graph.rates > 0, dynamics(network).graph.rates > 0)
        ):
            raise InputError("the policy is for another model: its nodes, edges or phases differ")
        if isinstance(policy, Guarded) and other != network:  # the proof is for the true rates
            name, policy = policy.name, Guarded(network, policy.inner, policy.limit)
            policy.name = name
        return policy
    if callable(policy):
        return FunctionPolicy(network, policy)
    raise InputError(f"policy must be a name, a file, a Policy or a function, not {policy!r}")


def guard(network: Network, policy: PolicySpec, *, limit: int | None = None) -> Policy:
    """Make any policy stable, by handing over to polling when the queues grow too long.

    The server follows the policy until the queues without a capacity hold ``limit`` jobs in all. It
    then polls until they hold fewer than half as many, and begins the policy afresh. Where the
    states within the limit fit in memory, `evaluate` proves bounds on the cost.

    Parameters
    ----------
    network : Network
        The model.
    policy : str, Policy, Optimum, path or callable
        Anything that `make_policy` accepts, a rule of your own included.
    limit : int, optional
        The jobs at which the guard takes over. By default, 10 more than four times polling's mean.

    Returns
    -------
    Policy
        The guarded policy. While it polls, a decision's ``target`` holds its place.

    Raises
    ------
    InputError
        If the policy does not fit the network, ``limit`` is below 2, or no policy is stable.

    Examples
    --------
    A server that never leaves ``"a"`` is unstable, but not with a guard:

    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> policy = mdpsolve.guard(network, lambda node, jobs: "a", limit=6)
    >>> mdpsolve.evaluate(network, policy).upper < 5
    True
    """
    limit = None if limit is None else whole(limit, "the guard's limit", LEAST_LIMIT)
    return Guarded(network, make_policy(network, policy), limit)
