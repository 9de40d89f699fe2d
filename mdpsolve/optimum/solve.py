"""The optimal cost of a network, with or without a truncation."""

from __future__ import annotations

from mdpsolve._core.budget import Budget, tolerance
from mdpsolve._core.fields import whole
from mdpsolve.models.network.network import Network
from mdpsolve.optimum.result import Optimum
from mdpsolve.optimum.search.certify import certify
from mdpsolve.optimum.search.truncated import solve_box

#: The default relative tolerances.
UNTRUNCATED_RTOL, TRUNCATED_RTOL = 1e-3, 1e-6


def solve_network(
    network: Network, truncate: int | None, rtol: float | None, budget: Budget
) -> Optimum:
    """The best result that the budget allows, whether or not it meets the tolerance."""
    if truncate is None:
        return certify(network, tolerance(rtol, UNTRUNCATED_RTOL), budget)
    return solve_box(network, whole(truncate, "truncate"), tolerance(rtol, TRUNCATED_RTOL), budget)
