"""The long-run average, subject to limits on the averages of further costs."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.inputs import vector
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.driver import LongRun
from mdpsolve.solvers.long_run.linear_program import optimal_flow
from mdpsolve.solvers.long_run.policy_iteration import first_least
from mdpsolve.solvers.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Constraint:
    """The long-run average of ``costs`` must be at most ``limit``.

    ``costs`` has a number for each choice. It may also be a function that makes those numbers from
    the arrays ``mdp.owners`` and ``mdp.actions``.
    """

    costs: ArrayLike | Callable[[Any, Any], ArrayLike]
    limit: float


def _side(mdp: MDP, constraints: Sequence[Constraint]) -> tuple[Floats, Floats]:
    rows: list[Floats] = []
    for number, constraint in enumerate(constraints):
        field = f"constraints[{number}]"
        if (
            not isinstance(constraint, Constraint)
            or not isinstance(constraint.limit, numbers.Real)
            or not np.isfinite(constraint.limit)
        ):
            raise InputError(f"{field} must be a Constraint with a finite limit")
        if mdp._reordered and not callable(constraint.costs):
            raise InputError(
                f"{field}: the model's choices were sorted by state, so give costs as a function"
            )
        costs = (
            constraint.costs(mdp.owners, mdp.actions)
            if callable(constraint.costs)
            else constraint.costs
        )
        rows.append(vector(costs, mdp.choice_count, f"{field}: costs"))
    return np.array(rows), np.array([float(constraint.limit) for constraint in constraints])


def constrained(
    mdp: MDP, constraints: Sequence[Constraint], rtol: float, budget: Budget
) -> tuple[Outcome, Floats]:
    """The outcome, whose choices are the likeliest ones, and the chance of each choice in its state.

    The lower bound is the optimum with the constraints priced in. The upper bound is the cost of
    the randomised policy, which meets the constraints to the tolerance.
    """
    operator = SparseOperator(mdp)
    structure = Structure(mdp)
    (costs, limits) = _side(mdp, constraints)
    if structure.end_components()[0].max() > 0:
        raise InputError(
            "constraints need a model with one end component, but this one has several"
        )
    flow = optimal_flow(operator, budget, (costs, limits))
    prices = np.zeros(len(limits)) if flow is None else np.maximum(flow.prices, 0)
    priced = LongRun(rtol / 10, "auto", budget).solve(
        mdp._with_costs(operator.costs + prices @ costs)
    )
    owners, picks = mdp.owners, priced.choices.astype(np.int64)
    occupation = np.zeros(mdp.choice_count) if flow is None else flow.occupation
    visits = np.bincount(owners, occupation)
    # In states that the flow never visits, keep the priced policy wherever it leads back to the flow.
    visited = visits > 0
    structure.steer(visited, picks)
    chances = occupation / np.where(visited, visits, 1)[owners]
    chances[picks[~visited]] = 1
    chain, *others = (mdp._mixed_chain(chances, row) for row in (operator.costs, *costs))
    slack = 1e-13 * (np.abs(prices) @ np.abs(costs).max(axis=1) + np.abs(mdp.payoffs).max())
    lower, upper = priced.lower - prices @ limits - slack, chain.gain + chain.gain_error + slack
    tolerances = max(rtol, 1e-8) * np.abs(costs).max(axis=1)
    feasible = all(
        other.gain.max() <= limit for other, limit in zip(others, limits + tolerances, strict=True)
    )
    stop: Stop | None = None
    if not feasible or (upper - lower).max() > max(rtol * np.abs(chain.gain).max(), 1e3 * slack):
        split = flow is not None and chain.classes.max() > 0
        stop = budget.exhausted() or ("unattained" if split else "rounding")
    upper = upper if feasible else upper + np.inf
    values, choices = np.array(chain.relative_values), first_least(-chances, mdp.starts)
    return Outcome(
        values,
        choices,
        lower,
        upper,
        stop,
        "linear-programming",
        priced.iterations,
        np.array(chain.gain),
    ), chances
