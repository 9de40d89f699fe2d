"""The least expected total cost until a goal is reached, over policies that surely reach it.

docs/certificates.md proves the bounds.
"""

import contextlib

import numpy as np

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints, first_true
from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.mdp.chain import reachable
from mdpsolve.mdp.choices import describe, least_payoff, summary
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.outcome import Outcome, is_tight
from mdpsolve.solvers.shaping import shaped
from mdpsolve.solvers.total import kernels
from mdpsolve.solvers.total.blocks import Blocks, EndlessError
from mdpsolve.solvers.total.graph import ordered

METHOD = "policy-iteration"
#: The costs are perturbed by this multiple of their margins. The values for those costs are refined
#: up to so many times, until they pass the check.
PERTURBATION, REFINEMENTS = 4, 4
#: Sweeps aim at this share of the tolerance, since their errors add up over the steps to the goal.
SWEEP_SHARE = 1e-5
#: A block gets so many passes to mend a scaled bound.
NUDGES = 8
#: Each round after the first solves for the error of those before it.
ROUNDS = 4
_ENDLESS = "can be repeated for an ever better total, so the problem has no optimum"


class _Round:
    """One solve in double precision, for costs that are known to within ``errors``."""

    def __init__(self, problem: "_Problem", costs: Floats, errors: Floats, choices: Ints) -> None:
        self.problem, self.costs, self.errors = problem, costs, errors
        structure, size = problem.structure, problem.mdp.state_count
        self.free, merged = problem.allowed & (costs == 0) & (errors == 0), np.full(size, -1)
        if self.free.any():
            merged, self.free = structure.end_components(self.free)
        if problem.budget.exhausted():
            raise OutOfTimeError
        self.graph, self.groups = ordered(
            problem.mdp, problem.open, merged, problem.allowed & ~self.free
        )
        inner = problem.allowed & ~self.free & (costs + errors < 0)
        if merged.max() >= 0 and inner.any():
            own = np.repeat(self.groups[structure.owners], np.diff(self.graph.entries))
            leaves = np.logical_or.reduceat(self.graph.columns != own, self.graph.entries[:-1])
            if (choice := first_true(inner & ~leaves)) is not None:
                raise InputError(f"{describe(problem.mdp, choice)} {_ENDLESS}")
        self.blocks = Blocks(self.graph, SWEEP_SHARE * problem.rtol, problem.budget)
        # Of a group's states, the one that is nearest the goal has a choice that leaves the group.
        nearest = problem.route(choices)[::-1] if merged.max() >= 0 else problem.open
        self.picks = np.zeros(len(self.graph.firsts) - 1, np.int64)
        self.picks[self.groups[nearest]] = choices[nearest]
        #: Whether a cycle whose costs cancel has left a bound unproven.
        self.cancels = False

    def solve(self) -> kernels.Solving:
        """At the dear end of the costs' errors, so that a cycle which gains is proven to."""
        try:
            return self.blocks.solve(
                self.costs + 2 * self.errors, np.zeros(len(self.picks)), self.picks
            )
        except EndlessError as error:
            state = self.problem.mdp.state_labels[int(np.argmax(self.groups == error.args[0]))]
            raise InputError(f"a cycle through state {state!r} {_ENDLESS}") from None

    def _scaled(self, found: kernels.Solving, sign: int) -> Floats | None:
        """Where the costs have one sign, a multiple of the values is a bound but for a few nudges."""
        problem = self.problem
        if problem.sign == 0 or self.errors.any():
            return None
        share = PERTURBATION * kernels.relative_residual(self.graph, found, problem.least)
        if not share < problem.rtol / 4:
            return None
        at = kernels.Solving(
            self.costs, found.values * (1 + sign * problem.sign * share), found.picks
        )
        return at.values if kernels.proves(self.graph, at, self.errors, sign > 0, NUDGES) else None

    def bound(self, found: kernels.Solving, sign: int) -> tuple[Floats, Ints] | None:
        """Solve again with each step a little dearer (1) or cheaper (-1), and check what that proves.

        Return the bound by state, and by group the choices.
        """
        if (scaled := self._scaled(found, sign)) is not None:
            return scaled[self.groups], found.picks
        costs, errors, at, start = self.costs, self.errors, found, found.values
        shifts, total, spread = 0 * costs, 0 * start, 0 * start
        for done in range(REFINEMENTS):
            margins = kernels.margins(self.graph, at, self.blocks.slack) + errors
            shifts = np.where(shifts == 0, sign * PERTURBATION * margins, shifts)
            try:
                at = self.blocks.solve(costs + shifts, start, at.picks)
            except EndlessError:
                self.cancels = True
                break
            total = total + at.values
            if done > 0:
                spread += EPSILON * abs(total)
            if kernels.proves(self.graph, at._replace(costs=costs), errors, sign > 0, 0):
                return (total + 2 * sign * spread)[self.groups], at.picks
            if not np.isfinite(total).all():
                break
            costs, errors = shaped(self.problem.mdp, costs, errors, at.values[self.groups])
            start = 0 * start
        return None

    def choices(self, picks: Ints) -> Ints:
        """By state. Within a group, the others go for free to the state whose choice leaves it."""
        mdp, structure = self.problem.mdp, self.problem.structure
        choices, exits = np.array(mdp.starts[:-1]), np.zeros(mdp.state_count, bool)
        owners = structure.owners[picks[1:]]
        choices[owners], exits[owners] = picks[1:], True
        if self.free.any():
            structure.attract(exits, self.free, choices)
        return choices


class _Problem:
    """``open`` marks the states, other than the goal, from which it can be reached for sure."""

    def __init__(
        self,
        mdp: MDP,
        structure: Structure,
        costs: Floats,
        goal: Bools,
        rtol: float,
        budget: Budget,
    ) -> None:
        self.mdp, self.goal, self.rtol, self.budget = mdp, goal, rtol, budget
        self.structure, self.first = structure, np.array(mdp.starts[:-1])
        self.sure, self.allowed = self.structure.reach_surely(goal, self.first)
        self.open, self.least = self.sure & ~goal, least_payoff(costs)
        #: 1 if no allowed cost is below 0, -1 if none is above, and else 0.
        if not np.any(self.allowed & (costs < 0)):
            self.sign = 1
        else:
            self.sign = 0 if np.any(self.allowed & (costs > 0)) else -1

    def route(self, choices: Ints) -> Ints:
        """The open states from which ``choices`` can reach the goal, the nearest first."""
        chosen = np.zeros(self.mdp.choice_count, bool)
        chosen[choices[self.open]] = True
        return self.structure.reached_in_order(self.goal, chosen)

    def is_proper(self, choices: Ints) -> bool:
        """Whether ``choices`` can reach the goal from every open state."""
        moves = self.mdp.transitions[choices]
        return bool(reachable(moves.T.tocsr(), self.goal)[self.open].all())


def _sum(base: Floats, bound: Floats, spread: Floats, sign: int, rounds: int) -> Floats:
    """A bound on what earlier ``rounds`` left, plus their values, which are right to ``spread``."""
    total = base + bound
    return total + 2 * sign * (spread + EPSILON * abs(total)) if rounds else bound


def unknown(mdp: MDP, budget: Budget) -> Outcome:
    """The result when the budget ran out during the graph searches."""
    wide, choices = np.full(mdp.state_count, np.inf), np.array(mdp.starts[:-1])
    return Outcome(np.nan * wide, choices, -wide, wide, budget.exhausted(), METHOD, 0)


def total_cost(
    mdp: MDP,
    costs: Floats,
    goal: Bools,
    rtol: float,
    budget: Budget,
    errors: Floats | None = None,
    structure: Structure | None = None,
) -> Outcome:
    """``costs`` are per step, to within ``errors``. A value is infinite where the goal is not sure."""
    try:
        problem = _Problem(mdp, structure or Structure(mdp, budget), costs, goal, rtol, budget)
    except OutOfTimeError:
        return unknown(mdp, budget)
    size = mdp.state_count
    still = problem.open[problem.structure.owners] & (summary(mdp).leaving == 0)
    if (choice := first_true(still & (costs < 0))) is not None:
        raise InputError(f"{describe(mdp, choice)} {_ENDLESS}")
    choices, iterations = problem.first, 0
    errors = np.zeros(len(costs)) if errors is None else errors
    values, lower, upper = np.full(size, np.nan), np.full(size, -np.inf), np.full(size, np.inf)
    base, spread, policy, costs = np.zeros(size), np.zeros(size), choices, np.array(costs)
    least, sure = problem.least, problem.sure
    stop: Stop | None = "rounding"
    with contextlib.suppress(OutOfTimeError), np.errstate(all="ignore"):
        for done in range(ROUNDS):
            stage = _Round(problem, costs, errors, choices)
            found = stage.solve()
            if not np.isfinite(change := found.values[stage.groups]).all():
                break
            values, choices = base + change, stage.choices(found.picks)
            policy = choices if np.isinf(upper[problem.open]).any() else policy
            if (above := stage.bound(found, 1)) and problem.is_proper(
                proven := stage.choices(above[1])
            ):
                upper, policy = _sum(base, above[0], spread, 1, done), proven
            if below := stage.bound(found, -1):
                lower = np.maximum(lower, _sum(base, below[0], spread, -1, done))
            iterations += stage.blocks.iterations
            stop = "cancelling-cycle" if stage.cancels and not problem.sign else "rounding"
            if is_tight(values[sure], lower[sure], upper[sure], rtol, least):
                stop = None
                break
            if not problem.is_proper(choices):
                break
            if done > 0:
                spread += EPSILON * abs(values)
            base, (costs, errors) = values, shaped(mdp, costs, errors, change)
    stop = stop and (budget.exhausted() or stop)
    values = np.clip(values, lower, upper)
    values, lower, upper = (np.where(problem.sure, part, np.inf) for part in (values, lower, upper))
    return Outcome(values, policy, lower, upper, stop, METHOD, iterations)
