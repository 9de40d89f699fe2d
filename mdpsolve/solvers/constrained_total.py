"""A total cost, with a discount or until a goal, subject to limits on the totals of further costs."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Bools, Floats
from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.model import MDP, mixed, with_costs
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.constrained import (
    FEASIBILITY_RTOL,
    MET_SLACKS,
    PRICED_SHARE,
    SLACK,
    Constraint,
    side_costs,
)
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.long_run.linear_program import least_flow
from mdpsolve.solvers.long_run.policy_iteration import first_least
from mdpsolve.solvers.outcome import Outcome
from mdpsolve.solvers.total.solve import total_cost


def constrained_total(
    mdp: MDP,
    constraints: Sequence[Constraint],
    restart: float,
    goal: Bools,
    start: Floats,
    rtol: float,
    budget: Budget,
) -> tuple[Outcome, Floats]:
    """As `constrained`, by a program in the expected visits. Every state has the start's bounds."""
    (costs, limits), own = side_costs(mdp, constraints), (-1 if mdp.maximize else 1) * mdp.payoffs
    owners, begins, size = mdp.owners, start > 0, mdp.state_count

    def totals(model: MDP) -> Outcome:
        if restart:
            return LongRun(PRICED_SHARE * rtol, "auto", budget).solve(model, restart)
        return total_cost(model, mdp.time_step * model.payoffs, goal, PRICED_SHARE * rtol, budget)

    def mean(figures: Floats) -> float:
        return float(start[begins] @ figures[begins])

    states, rows = np.arange(size), np.arange(mdp.choice_count)
    if not restart:
        sure, _ = Structure(mdp).reach_surely(goal, np.array(mdp.starts))
        if not sure[begins].all():
            raise InputError("constraints: no policy is sure to reach the goal from the start")
        states = np.flatnonzero(sure & ~goal)
        rows = np.flatnonzero((sure & ~goal)[owners] & (mdp.transitions @ ~sure == 0))
    leaving = sparse.csr_array(
        (np.ones(len(rows)), (owners[rows], np.arange(len(rows)))), (size, len(rows))
    )
    balance = sparse.csr_array(leaving - (1 - restart) * mdp.transitions[rows].T)[states]
    visits, prices, side = (
        np.zeros(mdp.choice_count),
        0 * limits,
        (costs[:, rows], limits / mdp.time_step),
    )
    if len(rows) and (flow := least_flow(own[rows], balance, start[states], side, budget)):
        visits[rows], prices = flow.occupation, np.maximum(flow.prices, 0)
    priced, seen = totals(with_costs(mdp, own + prices @ costs)), np.bincount(owners, visits)
    chances = visits / np.where(seen > 0, seen, 1)[owners]
    chances[priced.choices[seen == 0]] = 1
    found, sizes, *others = (
        totals(mixed(with_costs(mdp, row), chances))
        for row in (own, np.abs(own) + prices @ np.abs(costs), *costs)
    )
    slack = SLACK * (mean(sizes.values) + prices @ np.abs(limits))
    lower, upper = mean(priced.lower) - prices @ limits - slack, mean(found.upper) + slack
    room = max(rtol, FEASIBILITY_RTOL) * np.maximum(
        np.abs(limits), np.abs(costs).max(axis=1) * mdp.time_step
    )
    feasible = all(
        mean(other.values) <= most for other, most in zip(others, limits + room, strict=True)
    )
    stop: Stop | None = None
    if not (
        feasible
        and upper - lower <= max(rtol * abs(mean(found.values)), MET_SLACKS * slack) < np.inf
    ):
        stop = budget.exhausted() or ("unattained" if np.isinf(mean(found.values)) else "rounding")
    ends = np.full(size, lower), np.full(size, upper if feasible else np.inf)
    choices = first_least(-chances, mdp.starts)
    return Outcome(
        found.values, choices, *ends, stop, "linear-programming", priced.iterations
    ), chances
