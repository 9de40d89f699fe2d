"""The long-run average, subject to limits on the averages of further costs."""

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
from mdpsolve.mdp.model import MDP, mixed_chain, with_costs
from mdpsolve.mdp.structure import Structure
from mdpsolve.mdp.table import summary
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.long_run.linear_program import optimal_flow
from mdpsolve.solvers.long_run.policy_iteration import first_least
from mdpsolve.solvers.outcome import Outcome

#: The priced problem gets this share of the tolerance, which leaves the rest to the linear program.
PRICED_SHARE = 0.1
#: A constraint need not be met more closely than this, which is as close as HiGHS gets.
FEASIBILITY_RTOL = 1e-8
#: The allowance for rounding, as a share of the priced costs. Bounds that are within this many
#: allowances have met, even if the gain is 0.
SLACK, MET_SLACKS = 1e-13, 1e3


@dataclass(frozen=True, eq=False)
class Constraint:
    """A limit on a further cost, for `solve`: on its average, or with a discount or goal, its total.

    The best policy within the limit may have to randomise: see `Solution`'s ``action_chances``.

    Parameters
    ----------
    costs : array_like or callable
        A number for each choice, or a function that makes those numbers from the arrays
        ``mdp.owners`` and ``mdp.actions``. It must be a function if the model's choices were
        not given in order of state.
    limit : float
        The average of ``costs``, or their expected total from the start, must be at most this.

    Examples
    --------
    Repair a machine in at most 5% of the steps:

    >>> import mdpsolve
    >>> mdp = mdpsolve.MDP(
    ...     [[0.9, 0.1], [0, 1], [1, 0]],
    ...     states=[0, 1, 1],
    ...     actions=["run", "run", "repair"],
    ...     costs=[0, 2, 11],
    ...     state_labels=["good", "worn"],
    ... )
    >>> rarely = mdpsolve.Constraint(lambda states, actions: actions == "repair", limit=0.05)
    >>> round(mdpsolve.solve(mdp, constraints=[rarely]).average_cost, 3)
    1.45
    """

    costs: ArrayLike | Callable[[Any, Any], ArrayLike]
    limit: float


def side_costs(mdp: MDP, constraints: Sequence[Constraint]) -> tuple[Floats, Floats]:
    """The constraints' costs by choice, and their limits."""
    rows: list[Floats] = []
    for number, constraint in enumerate(constraints):
        field = f"constraints[{number}]"
        if (
            not isinstance(constraint, Constraint)
            or not isinstance(constraint.limit, numbers.Real)
            or not np.isfinite(constraint.limit)
        ):
            raise InputError(f"{field} must be a Constraint with a finite limit")
        if summary(mdp).reordered and not callable(constraint.costs):
            raise InputError(
                f"{field}: the model's choices were sorted by state, so give costs as a function"
            )
        given = constraint.costs
        costs = given(mdp.owners, mdp.actions) if callable(given) else given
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
    costs, limits = side_costs(mdp, constraints)
    if structure.end_components()[0].max() > 0:
        raise InputError(
            "constraints need a model with one end component, but this one has several"
        )
    flow = optimal_flow(operator, budget, (costs, limits))
    prices = np.zeros(len(limits)) if flow is None else np.maximum(flow.prices, 0)
    lagrangian = with_costs(mdp, operator.costs + prices @ costs)
    priced = LongRun(PRICED_SHARE * rtol, "auto", budget).solve(lagrangian)
    owners, picks = mdp.owners, priced.choices.astype(np.int64)
    occupation = np.zeros(mdp.choice_count) if flow is None else flow.occupation
    visits = np.bincount(owners, occupation)
    # In states that the flow never visits, keep the priced policy wherever it leads back to the flow.
    visited = visits > 0
    structure.steer(visited, picks)
    chances = occupation / np.where(visited, visits, 1)[owners]
    chances[picks[~visited]] = 1
    chain, *others = (mixed_chain(mdp, chances, row) for row in (operator.costs, *costs))
    slack = SLACK * (np.abs(prices) @ np.abs(costs).max(axis=1) + np.abs(mdp.payoffs).max())
    lower, upper = priced.lower - prices @ limits - slack, chain.gain + chain.gain_error + slack
    tolerances = max(rtol, FEASIBILITY_RTOL) * np.abs(costs).max(axis=1)
    feasible = all(
        other.gain.max() <= limit for other, limit in zip(others, limits + tolerances, strict=True)
    )
    stop: Stop | None = None
    allowed = max(rtol * np.abs(chain.gain).max(), MET_SLACKS * slack)
    if not feasible or (upper - lower).max() > allowed:
        split = flow is not None and chain.classes.max() > 0
        stop = budget.exhausted() or ("unattained" if split else "rounding")
    upper = upper if feasible else upper + np.inf
    values, choices = np.array(chain.relative_values), first_least(-chances, mdp.starts)
    method, gain = "linear-programming", np.array(chain.gain)
    return Outcome(values, choices, lower, upper, stop, method, priced.iterations, gain), chances
