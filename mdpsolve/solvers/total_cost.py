"""The least expected total cost until a goal is reached, over policies that surely reach it.

Sets of states where one can circle for free are merged first, and steps that stay put are summed
out. Policy iteration from a policy that reaches the goal then only meets policies that do.
"""

import contextlib

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import MarkovChain, limited
from mdpsolve.mdp.inputs import without_loops
from mdpsolve.mdp.linear import OutOfTimeError
from mdpsolve.mdp.model import MDP, with_costs
from mdpsolve.mdp.structure import Structure
from mdpsolve.mdp.table import describe, summary
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.policy_iteration import improved, vanishing_discount
from mdpsolve.solvers.outcome import Outcome

#: Multiples of the rounding error by which the costs are perturbed, in turn, until a bound checks.
PERTURBATIONS = (1, 16, 256, 4096)
#: With more expected steps to the goal than this, too few digits of a policy's costs are right.
MOST_STEPS = 1e9


class _ImproperPolicyError(Exception):
    """A policy came up that never reaches the goal.

    Its argument is a state on a cycle of negative cost. With none, rounding is to blame.
    """


def _values(mdp: MDP, costs: Floats, choices: Ints, budget: Budget) -> Floats:
    """A policy's costs, where state 0 is the goal."""
    chain = limited(MarkovChain(mdp.transitions[choices], costs[choices]), budget)
    values = chain.hitting([0]).cost
    if np.isnan(values).any():
        profitable = np.flatnonzero((chain.classes > 0) & (chain.gain + chain.gain_error < 0))
        raise _ImproperPolicyError(*profitable[:1].tolist())
    return np.array(values)


def _optimise(mdp: MDP, choices: Ints, budget: Budget) -> tuple[Floats, Ints, int]:
    """Policy iteration. Return the values, the policy, and the steps."""
    operator, seen = SparseOperator(mdp), set()
    while True:
        seen.add(hash(choices.tobytes()))
        values = _values(mdp, mdp.payoffs, choices, budget)
        rounding = operator.bellman(values).rounding
        better = improved(operator, values, choices, 2 * rounding)
        if hash(better.tobytes()) in seen or budget.exhausted():
            return values, choices, len(seen)
        choices = better


def _residuals(mdp: MDP, values: Floats) -> tuple[Floats, Floats]:
    """By choice: the cost plus drift, and a bound on its rounding error."""
    rows = mdp.transitions
    terms = rows.data * (values[rows.indices] - np.repeat(values[mdp.owners], np.diff(rows.indptr)))
    drifts, sizes = (np.add.reduceat(part, rows.indptr[:-1]) for part in (terms, np.abs(terms)))
    operations = 2 * summary(mdp).longest + 12
    return mdp.payoffs + drifts, operations * EPSILON * (sizes + np.abs(mdp.payoffs))


def _bounds(mdp: MDP, values: Floats, choices: Ints, budget: Budget) -> tuple[Floats, Floats]:
    """Solve again with each step a little cheaper, and dearer, and check what that proves.

    Values whose residuals are all at least 0 are a lower bound. Those whose residuals under a policy
    are at most 0 are an upper bound.
    """
    lower, upper = np.full(len(values), -np.inf), np.full(len(values), np.inf)
    least = 4 * EPSILON * np.abs(values).max() + 2 * _residuals(mdp, values)[1]
    least[0] = 0
    for shift in (multiple * least for multiple in PERTURBATIONS):
        # A cycle whose costs cancel, or a lack of time, leaves a side unproven.
        with contextlib.suppress(_ImproperPolicyError, OutOfTimeError):
            if np.isinf(upper[0]):
                dearer = _values(mdp, mdp.payoffs + shift, choices, budget)
                upper = dearer if np.all(np.add(*_residuals(mdp, dearer))[choices] <= 0) else upper
            if np.isinf(lower[0]):
                cheaper = _optimise(with_costs(mdp, mdp.payoffs - shift), choices, budget)[0]
                lower = cheaper if np.all(np.subtract(*_residuals(mdp, cheaper)) >= 0) else lower
    return lower, upper


def _well_conditioned(mdp: MDP, choices: Ints, budget: Budget) -> Ints:
    """The same policy, or a quicker one if it takes too long to the goal for its costs to compute."""
    steps = 1.0 * (np.arange(mdp.choice_count) > 0)
    times = _values(mdp, steps, choices, budget)
    if times.min() >= 0 and times.max() < MOST_STEPS:
        return choices
    choices = vanishing_discount(with_costs(mdp, steps), choices, budget)
    Structure(mdp).steer(np.arange(mdp.state_count) == 0, choices)
    return choices


def total_cost(mdp: MDP, costs: Floats, goal: Bools, rtol: float, budget: Budget) -> Outcome:
    """``costs`` are per step. Where the goal cannot be reached for sure, the value is infinite."""
    structure, owners = Structure(mdp), mdp.owners
    sure, allowed = structure.reach_surely(goal)
    endless = "can be repeated for an ever better total, so the problem has no optimum"
    for choice in np.flatnonzero(
        (sure & ~goal)[owners] & (summary(mdp).leaving == 0) & (costs < 0)
    ):
        raise InputError(f"{describe(mdp, choice)} {endless}")
    component, free = structure.end_components(allowed & (costs == 0))
    keys = np.where(component >= 0, len(goal) + component, np.arange(len(goal)))
    merged = np.unique(np.append(-1, np.where(goal | ~sure, -1, keys)), return_inverse=True)[1][1:]
    kept = np.flatnonzero(allowed & ~free)
    rows, size = mdp.transitions[kept], int(merged.max()) + 1
    rows = sparse.csr_array((rows.data, merged[rows.indices], rows.indptr), (len(kept), size))
    rows, leaving = without_loops(rows, merged[owners[kept]])
    for choice in kept[(leaving == 0) & (costs[kept] < 0)]:
        raise InputError(f"{describe(mdp, choice)} {endless}")
    moving = np.flatnonzero(leaving > 0)
    order = moving[np.argsort(merged[owners[kept[moving]]], kind="stable")]
    kept, rows = kept[order], sparse.diags_array(1 / leaving[order]) @ rows[order]
    small = MDP(
        sparse.vstack([sparse.eye_array(1, size), rows]),
        states=np.append(0, merged[owners[kept]]),
        costs=np.append(0, costs[kept] / leaving[order]),
    )

    picks, values, iterations = np.zeros(size, np.int64), np.full(size, np.nan), 0
    Structure(small).attract(np.arange(size) == 0, np.ones(small.choice_count, bool), picks)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    try:
        picks = _well_conditioned(small, picks, budget)
        values, picks, iterations = _optimise(small, picks, budget)
        lower, upper = _bounds(small, values, picks, budget)
    except _ImproperPolicyError as error:
        for number in error.args:
            state = mdp.state_labels[int(np.flatnonzero(merged == number)[0])]
            raise InputError(f"a cycle through state {state!r} {endless}") from None
    except OutOfTimeError:
        pass
    scale = max(np.abs(values).max(), np.abs(small.payoffs[picks]).max())
    stop = None if (upper - lower).max() <= rtol * scale else budget.exhausted() or "rounding"

    choices, exits = np.array(mdp.starts[:-1]), kept[picks[1:] - 1]
    choices[owners[exits]] = exits
    structure.attract(np.isin(np.arange(len(goal)), owners[exits]), free, choices)
    values, lower, upper = (np.where(sure, part[merged], np.inf) for part in (values, lower, upper))
    return Outcome(values, choices, lower, upper, stop, "policy-iteration", iterations)
