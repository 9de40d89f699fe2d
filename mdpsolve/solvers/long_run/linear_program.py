"""Linear programs over occupation measures, solved by HiGHS."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.policy_iteration import first_least, policy_iteration
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate


class Flow(NamedTuple):
    """An optimal occupation measure, by choice, and the dual values and constraint prices."""

    occupation: Floats
    values: Floats
    prices: Floats


def optimal_flow(
    operator: SparseOperator, budget: Budget, side: tuple[Floats, Floats] | None = None
) -> Flow | None:
    """Minimise over stationary flows x, with ``side[0] @ x <= side[1]``. None if HiGHS stops short."""
    from scipy.optimize import linprog

    if budget.exhausted():
        return None
    mdp, choices = operator.mdp, np.arange(operator.mdp.choice_count)
    moves, owners = mdp.transitions.tocoo(), mdp.owners
    moving = moves.col != owners[moves.row]
    speed, decay = operator.rows.speed / operator.rate, operator.rows.decay / operator.rate
    entries = np.append(speed * mdp._leaving + decay, -speed * moves.data[moving])
    places = np.append(owners, moves.col[moving]), np.append(choices, moves.row[moving])
    balance = sparse.csr_array((entries, places), (mdp.state_count, len(choices)))
    right = np.ones(mdp.state_count)
    if not operator.restart:
        balance = sparse.vstack([balance, np.ones((1, len(choices)))])
        right = np.append(0 * right, 1)
    scale, limits, sizes = float(np.abs(mdp.payoffs).max()) or 1.0, {}, np.ones(0)
    if side is not None:
        sizes = np.maximum(np.abs(side[0]).max(axis=1), 1e-300)
        limits = {"A_ub": side[0] / sizes[:, None], "b_ub": side[1] / sizes}
    options: dict[str, Any] = {
        f"{kind}_feasibility_tolerance": 1e-10 for kind in ("primal", "dual")
    }
    for method in ("highs", "highs-ipm"):
        options["time_limit"] = min(max(budget.time_limit - budget.seconds, 1e-3), 1e9)
        found = linprog(
            operator.costs / scale,
            A_eq=balance,
            b_eq=right,
            method=method,
            options=options,
            **limits,
        )
        if found.success:
            values = found.eqlin.marginals[: mdp.state_count] * scale / operator.rate
            return Flow(
                np.maximum(found.x, 0), values - values[0], -found.ineqlin.marginals * scale / sizes
            )
    if found.status == 2 and side is not None:
        raise InputError("constraints: no policy meets them all")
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
