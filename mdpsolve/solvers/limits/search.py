"""Column generation (Dantzig and Wolfe, 1960), and the checks of its result.

The master program mixes the policies found so far, and puts a price on each limit. The best policy
at those prices gives a lower bound, and joins the others. docs/certificates.md has the proofs.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats
from mdpsolve._core.budget import Stop
from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.choices import least_payoff
from mdpsolve.mdp.derived import mixed, with_costs
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.limits.flows import FINEST_RTOL, Flow, Flows, infeasible
from mdpsolve.solvers.limits.master import Master, Mixture
from mdpsolve.solvers.long_run.linear_program import least_flow
from mdpsolve.solvers.long_run.policy_iteration import first_least
from mdpsolve.solvers.outcome import Outcome

#: The mixing ends within the first share of the tolerance, and a priced problem gets the second.
MIXING_SHARE, PRICED_SHARE = 0.25, 0.02
#: Limits that leave no room are met to within this share of the policy's own side costs.
NO_ROOM_RTOL = 1e-12
#: The limits are drawn in at most so many times, each by this multiple of the excess.
NUDGES, NUDGE = 6, 2
#: A cycle counts as cheaper by this share, so that the prices leave it provably dearer than 0.
CYCLE_MARGIN = 1e-12
#: The share of a flow that joins the separate parts of a mixture.
LINK_SHARE = 1e-3
#: The rounds grow with the number k of limits, and HiGHS's time with the model. So it makes a first
#: guess if k is above the first number, and there are at most k² times the second of choices.
FEW_LIMITS, CHOICES_FOR_GUESS = 4, 100
#: One of the guesses keeps this share of each side cost's magnitude to spare.
SPARE_SHARE = 1e-7
#: A side cost is first bounded to this tolerance, which spares the refinement if that is enough.
ROUGH_RTOL = 0.1


class Problem(NamedTuple):
    """Each array of rows holds the costs and then the side costs, by choice."""

    rows: Floats  # they may be two roundings from the true ones
    limits: Floats
    sizes: Floats  # the side costs' magnitudes
    given_rows: Floats  # for `Flows.exactly`
    given_limits: Floats


class _Policy(NamedTuple):
    chances: Floats
    found: Outcome
    excess: Floats  # by limit, proven to be no less than the true one
    sizes: Floats  # by limit, the policy's figure for the side cost's magnitude
    rounding: float


def _rounding(mdp: MDP, chances: Floats) -> float:
    """The share by which the rounding of a policy's chain can change its visits and costs."""
    used = np.bincount(mdp.owners, chances > 0)
    return 4 * EPSILON * float((used[used > 1] + 4).sum())


class _Search:
    def __init__(self, flows: Flows, problem: Problem, rtol: float):
        self.flows, self.problem, self.rtol, rows = flows, problem, rtol, problem.rows
        self.rows, self.limits, self.sizes = rows, problem.limits, problem.sizes
        self.lower, self.least = -np.inf, least_payoff(rows[0])
        self.known: list[Flow] = []
        self.columns: list[Floats] = []
        #: The prices that gave the lower bound, and those of the latest priced problem.
        self.prices = self.latest = np.eye(len(rows))[0]
        #: By row, the share by which a cycle's figure is lowered.
        self.margins = CYCLE_MARGIN * self.prices

    def _column(self, flow: Flow) -> Floats:
        part = self.rows[:, flow.choices]
        column = np.append(part @ flow.amounts, not flow.cycle)
        if flow.cycle:
            column[:-1] -= self.margins * (np.abs(part) @ flow.amounts)
        return column

    def _price(self, prices: Floats, rtol: float) -> bool:
        """Raise the lower bound, or prove that there is no policy. Return whether a flow is new."""
        share, charges = (len(prices) + 4) * EPSILON, prices[1:] @ np.abs(self.rows[1:])
        errors = np.where(charges > 0, share * (charges + prices[0] * np.abs(self.rows[0])), 0)
        lower, flow = self.flows.cheapest(prices @ self.rows - errors, rtol)
        if (credit := prices[1:] @ np.abs(self.limits)) > 0:
            lower -= prices[1:] @ self.limits + share * (credit + abs(lower))
        self.latest = prices
        if prices[0] and lower > self.lower:
            self.lower, self.prices = float(lower), prices
        if not prices[0] and lower > 0:
            raise infeasible()
        if self.flows.budget.exhausted():
            raise OutOfTimeError
        if flow is None:
            return False
        column = self._column(flow)
        if not np.isfinite(column).all() or any((column == old).all() for old in self.columns):
            return False
        self.known.append(flow)
        self.columns.append(column)
        return True

    def begin(self) -> bool:
        """Find a first policy: the best without limits, or any if a cycle pays without them."""
        prices, self.known, self.columns = np.eye(len(self.rows))[0], [], []
        if self._price(prices, PRICED_SHARE * self.rtol) and self.known[0].cycle:
            self.known, self.columns = [], []
        return bool(self.known) or self._price(0 * prices, self.rtol)

    def guess(self) -> bool:
        """Begin from HiGHS's flows: the best one, and one with room to spare. They may be wrong."""
        flows, count = self.flows, len(self.limits)
        if count <= FEW_LIMITS or len(flows.rows) > CHOICES_FOR_GUESS * count**2:
            return False
        rows, balance = self.rows[:, flows.rows], flows.balance()
        best = least_flow(rows[0], *balance, (rows[1:], self.limits), flows.budget)
        if best is None:
            return False
        self.known = [Flow(flows.rows, best.occupation)]
        closer = self.limits - SPARE_SHARE * self._magnitudes(self.known[0])
        if inner := least_flow(rows[0], *balance, (rows[1:], closer), flows.budget):
            self.known.insert(0, Flow(flows.rows, inner.occupation))
        self.columns = [self._column(flow) for flow in self.known]
        self._price(np.append(1, best.prices.clip(0)), FINEST_RTOL)
        return True

    def _magnitudes(self, flow: Flow) -> Floats:
        return self.sizes[:, flow.choices] @ flow.amounts + np.abs(self.limits)

    def magnitudes(self, mixture: Mixture) -> Floats:
        """By limit, the scale of the rounding in a mixture's side cost."""
        return self.sizes @ self.amounts(mixture) + np.abs(self.limits)

    def amounts(self, mixture: Mixture) -> Floats:
        """By choice."""
        amounts = np.zeros(self.rows.shape[1])
        for number, weight in mixture.weights.items():
            np.add.at(amounts, self.known[number].choices, weight * self.known[number].amounts)
        return amounts

    def mix(self, limits: Floats) -> Mixture:
        """The best mixture within these limits, of the known policies and any that improve it."""
        master = Master(limits, self.columns[0], self._magnitudes(self.known[0]))
        master.add(self.columns[1:])
        finest = False
        while True:
            mixture = master.solve(self.flows.budget)
            cost = float(mixture.cost)
            allowed, prices = self.rtol * abs(cost), mixture.prices
            nudged = prices[1:] @ (self.limits - limits)
            if mixture.feasible and cost - nudged - self.lower <= MIXING_SHARE * allowed:
                return mixture
            size = abs(cost) + abs(float(prices[1:] @ limits))
            rtol = PRICED_SHARE * (allowed / size if mixture.feasible and size else self.rtol)
            if self._price(prices, FINEST_RTOL if finest else max(rtol, FINEST_RTOL)):
                master.add(self.columns[-1:])
            elif finest or (mixture.feasible and cost - nudged - self.lower <= allowed / 2):
                return mixture
            else:
                finest = True

    def _joined(self, amounts: Floats, limits: Floats) -> Floats:
        """A flow in one part that is as good as this split one, if there is one to be found."""
        if (link := self.flows.link(amounts)) is None:
            return amounts
        rest = self.mix((limits - LINK_SHARE * self._column(link)[1:-1]) / (1 - LINK_SHARE))
        if not rest.feasible:
            return amounts
        joined = (1 - LINK_SHARE) * self.amounts(rest)
        joined[link.choices] += LINK_SHARE * link.amounts
        return joined

    def check(self, mixture: Mixture, limits: Floats) -> tuple[_Policy, bool]:
        """Bound what a mixture's policy really incurs. Also say whether its flow is split."""
        flows, mdp, amounts = self.flows, self.flows.mdp, self.amounts(mixture)
        if self.latest is not self.prices:  # they decide what is done where the mixture never goes
            self._price(self.prices, PRICED_SHARE * self.rtol)
        if flows.is_split(flows.chances(amounts), amounts):
            amounts = self._joined(amounts, limits)
        chances = flows.chances(amounts)
        rounding = _rounding(mdp, chances)

        def figure(costs: Floats, share: float, rtol: float) -> Outcome:
            chain = mixed(with_costs(mdp, costs + share * np.abs(costs)), chances)
            return flows.evaluate(chain, rtol)

        def side(costs: Floats, limit: float) -> float:
            if flows.budget.exhausted():
                raise OutOfTimeError
            upper = figure(costs, rounding + 4 * EPSILON, ROUGH_RTOL).upper[0]
            if not upper <= limit:
                upper = figure(costs, rounding + 4 * EPSILON, FINEST_RTOL).upper[0]
            return float(upper)

        found = figure(self.rows[0], rounding, FINEST_RTOL)
        sides = np.array(list(map(side, self.rows[1:], self.limits)))
        sizes = self.sizes @ amounts + np.abs(self.limits)
        policy = _Policy(chances, found, sides - self.limits, sizes, rounding)
        return policy, flows.is_split(chances, amounts)

    def _pass_cycles(self) -> None:
        """Find the policies and the bounds that are hidden by a cycle whose priced cost is 0."""
        usual = self.margins
        self._set_margins(np.full(len(usual), CYCLE_MARGIN))
        self.mix(self.limits)
        self._set_margins(usual)

    def _set_margins(self, margins: Floats) -> None:
        self.margins = margins
        self.columns = [self._column(flow) for flow in self.known]

    def _exactly(self, policy: _Policy) -> _Policy:
        """The policy with no excess, if it or a mixture of its kin meets the limits in fractions."""
        flows, (*_, rows, limits) = self.flows, self.problem
        if (own := flows.exactly(policy.chances, rows)) is None:
            return policy
        master = Master(limits, np.append(own, 1), policy.sizes)
        for flow in reversed(self.known):
            if master.solve(flows.budget).feasible:
                break
            amounts = np.bincount(flow.choices, flow.amounts, flows.mdp.choice_count)
            if (figures := flows.exactly(flows.chances(amounts), rows)) is not None:
                master.add([np.append(figures, 1)])
        if not (mixture := master.solve(flows.budget)).feasible:
            return policy
        upper = np.maximum(policy.found.upper, np.nextafter(float(mixture.cost), np.inf))
        return policy._replace(found=policy.found._replace(upper=upper), excess=0 * limits)

    def best(self) -> tuple[_Policy | None, bool]:
        """A policy with a proven cost, or none; and whether the best mixture was split."""
        limits, near = self.limits, None
        mixture = self.mix(limits)
        if any(flow.cycle for flow in self.known):
            self._pass_cycles()
            mixture = self.mix(limits)
        if cramped := not mixture.feasible:
            limits = limits + NO_ROOM_RTOL / 16 * self.magnitudes(mixture)
            mixture = self.mix(limits)
        elif len(limits) > FEW_LIMITS:  # a check is dear, and needs room for its own rounding
            room = _rounding(self.flows.mdp, self.amounts(mixture)) * self.magnitudes(mixture)
            if (inner := self.mix(limits - NUDGE * room)).feasible:
                limits, mixture = limits - NUDGE * room, inner
        for _ in range(NUDGES):
            if not mixture.feasible:
                break
            policy, split = self.check(mixture, limits)
            if np.all(policy.excess <= 0):
                return policy, split
            excess = np.maximum(policy.excess, 0)
            if np.all(excess <= (NO_ROOM_RTOL + 2 * policy.rounding) * policy.sizes):
                dearer = policy.found.upper + NUDGE * mixture.prices[1:] @ excess
                near = near or policy._replace(found=policy.found._replace(upper=dearer))
                if cramped:
                    return self._exactly(near), split
            elif split or not np.isfinite(excess).all():
                return None, split
            limits = limits - NUDGE * np.where(
                excess > 0, excess + (self.limits - limits).clip(0) + EPSILON * policy.sizes, 0
            )
            mixture = self.mix(limits)
        return near and self._exactly(near), False

    def is_tight(self, policy: _Policy) -> bool:
        """A figure that may be 0 is judged on the scale of the costs that the policy can incur."""
        lower, upper = self.lower, float(policy.found.upper[0])
        scale = min(abs(lower), abs(upper))
        if lower <= 0 <= upper:
            scale = max(least_payoff(self.rows[0] * (policy.chances > 0)), self.least)
        return upper - lower <= self.rtol * scale < np.inf


def best_within(flows: Flows, problem: Problem, rtol: float) -> tuple[Outcome, Floats | None]:
    """The outcome, whose choices are the likeliest ones, and the chance of each choice in its state.

    With no policy proven, there are no choices and no chances, and only the lower bound is known.
    """
    search, mdp, policy, split = _Search(flows, problem, rtol), flows.mdp, None, False
    with contextlib.suppress(OutOfTimeError):
        if search.guess():
            policy, split = search.best()
        if not (policy and search.is_tight(policy)) and search.begin():
            policy, split = search.best()
    stop: Stop | None = None
    if policy is None or not search.is_tight(policy):
        stop = flows.budget.exhausted() or (
            "unattained" if split else "rounding" if policy else "stalled"
        )
    lower, method = np.full(mdp.state_count, search.lower), "linear-programming"
    if policy is None:
        values, upper = np.full(len(lower), np.nan), np.full(len(lower), np.inf)
        return Outcome(values, np.empty(0, int), lower, upper, stop, method, flows.iterations), None
    if policy.excess.max() > 0:
        warn_caller(
            f"constraints: the limits leave no room for rounding, so the policy and its "
            f"{'lower' if mdp.maximize else 'upper'} bound are proven only for limits that are wider "
            f"by {1.1 * policy.excess.max():.1e}; for a full proof, loosen them a little"
        )
    found, choices = policy.found, first_least(-policy.chances, mdp.starts)
    lower = np.minimum(lower, found.upper)
    found = found._replace(choices=choices, lower=lower, stop=stop, method=method)
    return found._replace(iterations=flows.iterations), policy.chances
