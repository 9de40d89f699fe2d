"""The optimal cost on the paper's box of states."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mdpsolve._core.budget import STOP_ADVICE, Budget, real
from mdpsolve._core.errors import ConvergenceError, InputError
from mdpsolve._core.notebook import Shown
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces import growth
from mdpsolve.models.spaces.operator import NetworkOperator
from mdpsolve.models.spaces.state_space import box_region, box_size, describe_box
from mdpsolve.optimum.proof import closed_forms
from mdpsolve.optimum.result import Certificate, LowerTable, Optimum
from mdpsolve.optimum.search.interval import MARGIN
from mdpsolve.policies.table import Fallback, TablePolicy
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.long_run import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import relative_value_iteration

#: Two floats for plain iteration and the table of actions; and the links of a row to a queue.
PLAIN_BYTES_PER_STATE, BYTES_PER_LINK = 18, 70


def solve_box(network: Network, truncate: int, rtol: float, budget: Budget) -> Optimum:
    """Solve with at most ``truncate`` jobs in each queue. Short of memory, use plain iteration."""
    vectors, queues = box_size(network, truncate), len(network.demand_points)
    states = vectors * len(network.nodes)
    rows = vectors // (truncate * int(network.phase_counts[-1]) + 1)
    overhead = BYTES_PER_LINK * rows * queues + 32 * vectors
    what = describe_box(network, truncate)
    budget.require_memory(PLAIN_BYTES_PER_STATE * states + overhead, f"{what}, and solving them")
    if vectors >= 2**31:
        raise InputError(f"{what}, beyond the limit of 2**31 queue vectors")
    region = box_region(network, truncate)
    operator = NetworkOperator(network, region)

    def proven(bounds: Bounds) -> Bounds:
        slack = MARGIN * bounds.rounding
        return Bounds(max(bounds.lower - slack, 0.0), min(bounds.upper + slack, dearest))

    def done(bounds: Bounds) -> bool:
        budget.report(states, *proven(bounds)[:2])
        return proven(bounds).within(rtol)

    dearest = truncate * math.fsum(network.holding_costs) * (1 + 1e-14)
    values = growth.first_values(network, region).ravel()
    if gauss_seidel.BYTES_PER_STATE * states + overhead <= budget.max_memory:
        found = gauss_seidel.gauss_seidel(operator, done, budget, values, bracket=(0, dearest))
    else:
        found = relative_value_iteration(operator, done, budget, values)
    del values

    fallback, bounds = None, proven(found.bounds)
    if network.is_stable:
        tour = closed_forms.short_tour(network)
        fallback = Fallback(tour, network.work_costs, np.zeros(queues), 1.0)
    actions = operator.greedy(found.values).reshape(operator.shape)
    return Optimum(
        average_cost=bounds.middle,
        lower=bounds.lower,
        upper=bounds.upper,
        truncate=truncate,
        stop=found.stop,
        states=states,
        seconds=budget.seconds,
        policy=TablePolicy(network, region, actions, fallback),
        history=(budget.report(states, bounds.lower, bounds.upper),),
        _certificate=Certificate(LowerTable(region, found.values.reshape(operator.shape)), None),
    )


@dataclass(frozen=True)
class Feasibility(Shown):
    """The outcome of `appendix_f`. ``average_cost`` is its estimate, and comes with no bound."""

    feasible: bool
    average_cost: float | None
    #: The optimal cost of each box solved, by truncation.
    costs: tuple[tuple[int, float], ...]


def appendix_f(
    network: Network,
    *,
    epsilon: float = 1e-3,
    max_states: int = 1_000_000,
    max_seconds: float = 600,
) -> Feasibility:
    """The paper's own estimate of the optimum (appendix F), for comparison.

    With up to three demand points, it solves the boxes 10, 20, 30, ... until one has
    ``max_states`` states or has taken ``max_seconds``. The instance is feasible if the last cost
    exceeds the one before by at most ``epsilon``. A cheap queue can fool that test.
    """
    for name, value in (
        ("epsilon", epsilon),
        ("max_states", max_states),
        ("max_seconds", max_seconds),
    ):
        real(value, name)
    costs: list[tuple[int, float]] = []
    truncate, latest, previous = 10, 0.0, 0.0
    while (
        len(network.demand_points) <= 3
        and len(network.nodes) * box_size(network, truncate) < max_states
    ):
        result = solve_box(network, truncate, 1e-7, Budget())
        if result.stop is not None:
            raise ConvergenceError(f"the box 0..{truncate}: {STOP_ADVICE[result.stop]}", result)
        previous, latest = latest, result.average_cost
        costs.append((truncate, latest))
        if result.seconds >= max_seconds:
            break
        truncate += 10
    feasible = latest > 0 and latest - previous <= epsilon
    return Feasibility(feasible, latest if feasible else None, tuple(costs))
