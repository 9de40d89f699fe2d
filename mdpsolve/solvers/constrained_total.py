"""A total cost, with a discount or until a goal, subject to limits on the totals of further costs."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import reachable
from mdpsolve.mdp.choices import period
from mdpsolve.mdp.derived import mixed, restricted, with_costs
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.constrained import Constraint, side_costs
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.limits.exact import EXACT_STATES, exact_policy, exact_visits, fractions
from mdpsolve.solvers.limits.flows import (
    FINEST_RTOL,
    Flow,
    Flows,
    Priced,
    infeasible,
    net_outflow,
    recurrent_flow,
    shares,
)
from mdpsolve.solvers.limits.search import Problem, best_within
from mdpsolve.solvers.outcome import Outcome
from mdpsolve.solvers.shaping import Original
from mdpsolve.solvers.total.solve import total_cost


def _halted(mdp: MDP, choices: Bools) -> sparse.csr_array:
    """The transitions, with these choices staying where they are."""
    stays = sparse.eye_array(mdp.state_count, format="csr")[mdp.owners]
    moves = sparse.diags_array(1.0 * ~choices) @ mdp.transitions
    return sparse.csr_array(moves + sparse.diags_array(1.0 * choices) @ stays)


def _reached(mdp: MDP, choices: Bools, begins: Bools) -> Bools:
    """The states to which these choices can lead."""
    rows = np.flatnonzero(choices)
    taken = sparse.csr_array(
        (np.ones(len(rows)), (mdp.owners[rows], rows)), mdp.transitions.T.shape
    )
    return reachable(taken @ mdp.transitions, begins)


class _Totals(Flows):
    """Flows from ``start``, by the ``allowed`` choices, until the goal or a restart."""

    def __init__(
        self, mdp: MDP, allowed: Bools, discount: float, goal: Bools, start: Floats, budget: Budget
    ) -> None:
        reached, owners = _reached(mdp, allowed, start > 0), mdp.owners
        super().__init__(mdp, np.flatnonzero((allowed | goal[owners]) & reached[owners]), budget)
        self.discount, self.restart, self.goal, self.start = discount, 1 - discount, goal, start
        self.states = np.flatnonzero(reached)
        self.core = self._part(mdp, self.rows)
        if not self.restart:
            Structure(mdp).reach_surely(goal, self.picks)

    def _part(self, mdp: MDP, rows: Ints) -> MDP:
        """The model of these choices, in which the goal is never left."""
        states, owners = np.unique(mdp.owners[rows], return_inverse=True)
        moves = _halted(mdp, self.goal[mdp.owners])[rows][:, states]
        return MDP(moves, states=owners, costs=mdp.payoffs[rows], time_step=period(mdp))

    def _solve(self, mdp: MDP, goal: Bools, rtol: float, method: str) -> Outcome:
        if self.restart:
            original = Original(
                mdp, discount=self.discount
            )  # the restart loses a small one's digits
            return LongRun(rtol, method, self.budget).solve(mdp, self.restart, None, original)
        found, step = total_cost(mdp, mdp.payoffs, goal, rtol, self.budget), period(mdp)
        return found._replace(
            values=step * found.values, lower=step * found.lower, upper=step * found.upper
        )

    def _mean(self, bounds: Floats, states: Ints, way: int) -> float:
        """A bound for the start, from below (-1) or above (1)."""
        chances = self.start[states]
        terms = chances[chances > 0] * bounds[chances > 0]
        if not np.isfinite(terms).all():
            return way * np.inf
        return float(terms.sum() + way * (len(terms) + 2) * EPSILON * np.abs(terms).sum())

    def _visits(self, choices: Ints) -> Flow:
        """Each run is one round of a chain that begins again, from a further state, when it ends."""
        core, goal, start = self.core, self.goal[self.states], self.start[self.states]
        moves = sparse.csr_array(self.discount * core.transitions[choices])
        moves.eliminate_zeros()
        live = np.flatnonzero(reachable(moves, start > 0) & ~goal)
        ends = self.restart + moves[live] @ goal
        begin, end = sparse.csr_array(start[None, live]), sparse.csr_array(ends[:, None])
        rounds = sparse.block_array([[None, begin], [end, moves[live][:, live]]], format="csr")
        visits = shares(rounds, self.budget)[1:]
        if len(live):
            visits *= core.time_step * start[live].sum() / (visits @ ends)
        return Flow(self.rows[choices[live]], visits)

    def _cycle(self, core: MDP) -> Flow:
        """The cycle that pays best."""
        going = ~self.goal[self.states][core.owners]
        rows = np.flatnonzero(Structure(core).end_components(going)[1])
        part = restricted(core, rows)
        found = LongRun(FINEST_RTOL, "auto", self.budget).solve(part)
        flow = recurrent_flow(part, found.choices, part.payoffs, self.budget)
        return Flow(self.rows[rows[flow.choices]], flow.amounts, cycle=True)

    def cheapest(self, costs: Floats, rtol: float) -> Priced:
        core = with_costs(self.core, costs[self.rows])
        try:
            found = self._solve(core, self.goal[self.states], rtol, "auto")
        except InputError:  # some cycle pays at these prices
            return Priced(-np.inf, self._cycle(core))
        self.iterations += found.iterations
        lower = self._mean(found.lower, self.states, -1)
        if self.budget.exhausted() or not np.isfinite(found.values).all():
            return Priced(lower, None)
        self.picks[self.states] = self.rows[found.choices]
        return Priced(lower, self._visits(found.choices))

    def balance(self) -> tuple[sparse.csr_array, Floats]:
        """Nothing flows out of the goal."""
        ended = self.goal[self.states]
        idle = sparse.csr_array(1.0 * ended[None, self.core.owners])
        equations = sparse.vstack(
            [net_outflow(self.core, self.discount)[~ended], idle], format="csr"
        )
        return equations, np.append(period(self.mdp) * self.start[self.states][~ended], 0)

    def exactly(self, chances: Floats, rows: Floats) -> Any:
        """By the same rounds as `_visits`."""
        mdp, discount = self.mdp, Fraction(self.discount)
        taken = (chances > 0) & ~self.goal[mdp.owners] & (discount > 0)
        states = np.flatnonzero(_reached(mdp, taken, self.start > 0) & ~self.goal)
        if not 0 < len(states) <= EXACT_STATES:
            return None
        choices, mixing = exact_policy(mdp, chances, states)
        moves, rounds = mdp.transitions[choices], fractions(np.zeros((len(states) + 1,) * 2))
        ends = np.array([fractions(row.data).sum() for row in moves[:, np.flatnonzero(self.goal)]])
        rounds[0, 1:] = fractions(self.start[states])
        rounds[1:, 0] = 1 - discount + mixing @ ends
        rounds[1:, 1:] = discount * (mixing @ fractions(moves[:, states].toarray()))
        if not reachable(sparse.csr_array(1.0 * (rounds.T > 0)), np.arange(len(rounds)) == 0).all():
            return None
        amounts = Fraction(period(mdp)) * exact_visits(rounds)[1:] @ mixing
        return fractions(rows[:, choices]) @ amounts

    def evaluate(self, chain: MDP, rtol: float) -> Outcome:
        """The bound comes from the states that the policy visits, so that no others blur it."""
        states = np.flatnonzero(_reached(chain, ~self.goal, self.start > 0))
        part = self._part(chain, states)
        found = self._solve(part, self.goal[states], rtol, "policy-iteration")
        upper, values = self._mean(found.upper, states, 1), np.full(chain.state_count, np.nan)
        if not self.discount:  # only the first step counts
            upper = self._mean(part.time_step * part.payoffs, states, 1)
        if self.restart and part.payoffs.max() <= 0:
            upper = min(upper, 0)
        values[states] = found.values
        return found._replace(values=values, upper=np.full(len(values), upper))

    def is_split(self, chances: Floats, amounts: Floats) -> bool:
        reached = _reached(self.mdp, (chances > 0) & ~self.goal[self.mdp.owners], self.start > 0)
        return not reached[self.mdp.owners[amounts > 0]].all()

    def elsewhere(self, chain: MDP, values: Floats) -> Floats:
        """Fill in a policy's values in the states that it does not visit."""
        if not np.isnan(values).any():
            return values
        rest = self._solve(chain, self.goal, FINEST_RTOL, "policy-iteration").values
        return np.where(np.isnan(values), rest, values)


def _viable(mdp: MDP, barred: Bools, discount: float, goal: Bools) -> Bools:
    """The choices after which a policy can do without the barred ones, and reach any goal for sure."""
    owners, size = mdp.owners, mdp.state_count
    # Each barred choice, and one more state's only choice, leads to that state.
    moves = sparse.diags_array(1.0 * ~barred) @ mdp.transitions
    trap = sparse.csr_array(1.0 * barred[:, None])
    rows = sparse.block_array([[moves, trap], [None, sparse.eye_array(1)]], format="csr")
    wider = MDP(rows, states=np.append(owners, size), costs=np.zeros(len(owners) + 1))
    structure, picks = Structure(wider), np.array(wider.starts[:-1])
    if discount < 1:
        lost = ~structure.avoid(np.arange(size + 1) == size, picks)[:-1]
    else:
        lost = ~structure.reach_surely(np.append(goal, False), picks)[0][:-1]
    return ~barred & ~(lost | goal)[owners] & (mdp.transitions @ lost == 0)


def constrained_total(
    mdp: MDP,
    constraints: Sequence[Constraint],
    discount: float,
    goal: Bools,
    start: Floats,
    rtol: float,
    budget: Budget,
) -> tuple[Outcome, Floats | None]:
    """See `best_within`. With a goal, the discount is 1. Every state has the start's bounds."""
    (costs, limits), own = side_costs(mdp, constraints), (-1 if mdp.maximize else 1) * mdp.payoffs
    begins, barred = (start > 0) & ~goal, np.zeros(mdp.choice_count, bool)
    allowed = _viable(mdp, barred, discount, goal)
    if not np.bincount(mdp.owners, allowed)[begins].all():
        raise InputError("constraints: no policy is sure to reach the goal from the start")
    # A limit of 0 on a cost that is never below 0 bars each choice that has it.
    strict = (limits == 0) & (costs.min(axis=1, where=allowed, initial=0) == 0)
    if strict.any() and discount > 0:
        allowed = _viable(mdp, (costs[strict] > 0).any(axis=0), discount, goal)
        if not np.bincount(mdp.owners, allowed)[begins].all():
            raise infeasible()
    flows = _Totals(mdp, allowed, discount, goal, start, budget)
    rows = np.vstack([own, costs])
    found, chances = best_within(flows, Problem(rows, limits, np.abs(costs), rows, limits), rtol)
    if chances is not None and np.isfinite(found.upper[0]):
        values = flows.elsewhere(mixed(with_costs(mdp, own), chances), found.values)
        found = found._replace(values=values)
    return found, chances
