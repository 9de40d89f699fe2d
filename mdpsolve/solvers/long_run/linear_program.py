"""Linear programs over occupation measures, solved by HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import TINY, Floats
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.choices import summary
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.highs import run_highs
from mdpsolve.solvers.long_run.policy_iteration import first_least, policy_iteration
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate

#: The tightest tolerances that HiGHS accepts.
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
#: HiGHS needs a time limit that is positive and finite.
LEAST_SECONDS, MOST_SECONDS = 1e-3, 1e9


class Flow(NamedTuple):
    """An optimal occupation measure, by choice, and the dual values and constraint prices."""

    occupation: Floats
    values: Floats
    prices: Floats


def optimal_flow(operator: SparseOperator, budget: Budget) -> Flow | None:
    """Minimise over stationary flows. None if HiGHS stops short."""
    if budget.exhausted():
        return None
    mdp, choices = operator.mdp, np.arange(operator.mdp.choice_count)
    moves, owners = mdp.transitions.tocoo(), mdp.owners
    moving = moves.col != owners[moves.row]
    speed, decay = operator.rows.speed / operator.rate, operator.rows.decay / operator.rate
    entries = np.append(speed * summary(mdp).leaving + decay, -speed * moves.data[moving])
    places = np.append(owners, moves.col[moving]), np.append(choices, moves.row[moving])
    balance = sparse.csr_array((entries, places), (mdp.state_count, len(choices)))
    right = np.ones(mdp.state_count)
    if not operator.restart:
        balance = sparse.vstack([balance, np.ones((1, len(choices)))])
        right = np.append(0 * right, 1)
    if (flow := least_flow(operator.costs, balance, right, None, budget)) is None:
        return None
    values = flow.values[: mdp.state_count] / operator.rate
    return flow._replace(values=values - values[0])


def least_flow(
    costs: Floats, balance: Any, right: Floats, side: tuple[Floats, Floats] | None, budget: Budget
) -> Flow | None:
    """Minimise over x ≥ 0 with ``balance @ x == right``, and ``side[0] @ x <= side[1]``.

    This is a guess and no proof: HiGHS has tolerances, and drops entries of 1e-9 or less.
    """
    scale, limits, sizes = float(np.abs(costs).max()) or 1.0, {}, np.ones(0)
    if side is not None:
        sizes = np.maximum(np.abs(side[0]).max(axis=1), TINY)
        limits = {"A_ub": side[0] / sizes[:, None], "b_ub": side[1] / sizes}
    problem = {"c": costs / scale, "A_eq": balance, "b_eq": right, **limits}
    for method in ("highs", "highs-ipm"):
        seconds = min(max(budget.time_limit - budget.seconds, LEAST_SECONDS), MOST_SECONDS)
        options = {"method": method, "options": {**TOLERANCES, "time_limit": seconds}}
        if budget.exhausted() or (found := run_highs(problem | options, budget)) is None:
            return None
        if found.success:
            prices = -found.ineqlin.marginals * scale / sizes
            return Flow(np.maximum(found.x, 0), found.eqlin.marginals * scale, prices)
    return None


def linear_programming(
    operator: SparseOperator, done: Done, budget: Budget, values: Floats | None = None
) -> Iterate:
    """Solve the program, then finish by policy iteration from its policy.

    The program leaves the actions of transient states open, and is only as accurate as HiGHS.
    """
    flow = optimal_flow(operator, budget)
    if flow is None:
        values = np.zeros(operator.states) if values is None else values
        return Iterate(values, operator.bellman(values), 0, budget.exhausted() or "stalled")
    operator.bellman(flow.values)
    used = first_least(-flow.occupation, operator.mdp.starts)
    choices = np.where(flow.occupation[used] > 0, used, operator.rows.chosen)
    return policy_iteration(operator, done, budget, flow.values, choices=choices)
