"""The front door: `solve` for any kind of problem."""

from __future__ import annotations

import threading
from collections.abc import Callable

from mdpsolve.analysis.optimum import solve_network
from mdpsolve.analysis.result import Optimum
from mdpsolve.budget import Budget, Progress, checked
from mdpsolve.errors import InputError
from mdpsolve.models.network import Network


def solve(
    problem: Network,
    *,
    truncate: int | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> Optimum:
    """Minimise a network's long-run average cost, until ``upper - lower <= rtol * lower``."""
    budget = Budget(time_limit, max_memory, progress, cancel)
    if not isinstance(problem, Network):
        raise InputError(f"problem must be a Network, not {type(problem).__name__}")
    result = solve_network(problem, truncate, rtol, budget)
    return checked(result, result.stop, allow_partial)
