"""From a policy's name, file or function to a `Policy`."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mdpsolve._core.budget import Budget, checked
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import instance, whole
from mdpsolve._core.files.archive import is_archive
from mdpsolve._core.files.disk import about
from mdpsolve._core.spreadsheets.sheet import split_sheet_name
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.system import PolicySpec, is_optimal
from mdpsolve.optimum.cost import full_advice
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.guard_name import LEAST_LIMIT, sheet_file, split_guard
from mdpsolve.policies.network.csv_policy import CsvPolicy
from mdpsolve.policies.network.csv_reader import read_lines
from mdpsolve.policies.network.function import FunctionPolicy
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.sheet import Sheet
from mdpsolve.policies.network.policy import Policy, held_to
from mdpsolve.policies.network.registry import REGISTRY, built_in
from mdpsolve.policies.network.stored import (
    is_recommendation,
    read_recommended,
    read_sheet,
    sheet_policy,
)

#: By default, a K-stop is left out if it weighs more routes than this at each step.
MAX_DEFAULT_ROUTES = 5000
_EXAMPLES = [*(name for names in REGISTRY.values() for name in names), "optimal"]


def default_policies(network: Network) -> Iterator[str]:
    """The built-in policies that differ from each other on this network."""
    size = len(network.demand_points)
    if (network.arrival_rates >= network.service_rates).any():  # the index rules have no meaning
        yield from ("polling", "longest-queue", "c-mu")
        return
    for stops in range(1, min(size, 4) + 1):
        if math.perm(size, stops) <= MAX_DEFAULT_ROUTES:
            yield f"{stops}-stop"
    if size > 4:
        yield "2-from-4"
        if all(point.cluster is not None for point in network.demand_points):
            yield "2-from-4-stratified"
    yield from ("dvo", "polling", "longest-queue", "c-mu")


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
    """A policy from any of the forms that `mdpsolve.make_policy` lists."""
    instance(network, Network, "network")
    if isinstance(policy, str) and not os.path.exists(policy) and (parts := split_guard(policy)):
        return guarded(network, make_policy(network, parts[0]), parts[1])
    if isinstance(policy, str) and (file := sheet_file(policy)) is not None:
        if not file:
            raise InputError("after sheet: name a file saved by recommend --out")
        made = read_sheet(network, file)
        made.name = policy
        return made
    if isinstance(sheet := getattr(policy, "_whole", None), Sheet):  # a recommendation's
        return sheet_policy(network, vars(sheet))
    if isinstance(inner := getattr(policy := solved(network, policy), "policy", None), Policy):
        policy = inner
    if isinstance(policy, str) and (make := built_in(policy)):
        return make(network)
    if isinstance(policy, str) and not os.path.exists(split_sheet_name(policy)[0]):
        code = "; in Python, pass a function itself" if ".py:" in policy else ""
        raise InputError(
            f"unknown policy {policy!r}{suggestion(policy, _EXAMPLES)}, and no file has that name. "
            f"The policies are {', '.join(_EXAMPLES)}, a file saved by solve --out or recommend --out, "
            f"sheet:FILE for a saved recommendation's rule sheet, or a table written by export{code}"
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
        return held_to(network, policy)
    if callable(policy):
        return FunctionPolicy(network, policy)
    raise InputError(f"policy must be a name, a file, a Policy or a function, not {policy!r}")


def guarded(network: Network, policy: Policy, limit: int | None) -> Policy:
    """The policy with a guard, at a limit that a user gave."""
    limit = None if limit is None else whole(limit, "the guard's limit", LEAST_LIMIT)
    return Guarded(network, policy, limit)
