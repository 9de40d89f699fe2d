"""The optimal cost of a network, with or without a truncation."""

from __future__ import annotations

from mdpsolve.analysis.certify import certify
from mdpsolve.analysis.result import Optimum
from mdpsolve.analysis.truncated import solve_box
from mdpsolve.budget import Budget, tolerance
from mdpsolve.fields import whole
from mdpsolve.models.network import Network

#: The default relative tolerances.
UNTRUNCATED_RTOL, TRUNCATED_RTOL = 1e-3, 1e-6


def solve_network(
    network: Network, truncate: int | None, rtol: float | None, budget: Budget
) -> Optimum:
    """The best result that the budget allows, whether or not it meets the tolerance."""
    if truncate is None:
        return certify(network, tolerance(rtol, UNTRUNCATED_RTOL), budget)
    return solve_box(network, whole(truncate, "truncate"), tolerance(rtol, TRUNCATED_RTOL), budget)
