"""The best proven bounds so far on the untruncated optimum, and how a region improves them."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import STEPS_PER_PAUSE, Budget, Stop
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.states.boundary import Exit, Projection, Reentry, mispriced
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network import certificate, closed_forms, hand_back
from mdpsolve.optimum.proof.network.marginals import Marginals
from mdpsolve.optimum.search.network.fallback import cyclic_polling, design_fallback
from mdpsolve.optimum.search.network.found import MARGIN, Found
from mdpsolve.optimum.search.network.least_effort import lyapunov_bytes
from mdpsolve.optimum.search.network.rules import Rule, better_rules, polling_rule
from mdpsolve.policies.network.tabular import TabularActions
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import Iterate

#: A region is solved to these shares of the present gap and of the tolerance, whichever is looser,
#: and at least to the last. More accuracy would be wasted, since a larger region follows.
GAP_SHARE, RTOL_SHARE, LOOSEST = 0.02, 0.2, 0.03
#: The most passes on one region, and more for each level, since values travel a few levels a pass.
PASSES, PASSES_PER_LEVEL, BRIEF_PASSES = 25, 0.4, 6
#: The lower problem may take this share of the time left, so that the upper one gets its turn.
LOWER_SHARE = 0.6
#: The sweeps stop this many seconds a state before the time limit, for the passes that follow.
CLOSING_SECONDS = 5e-8
#: The upper problem is done when its own width is this share of its distance from the lower bound.
COARSE = 0.05
#: A finite model of up to this many states is solved more closely than asked, at little cost.
EXACT_STATES, EXACT_RTOL = 200_000, 1e-7
#: The offset must cover values that are not yet known. It starts this share above what the lower
#: values ask, plus a headroom. That is a share of the Lyapunov function, and on failure it doubles
#: up to a limit.
OFFSET_MARGIN, FIRST_HEADROOM, MOST_HEADROOM, OFFSET_TRIES = 0.2, 0.02, 0.2, 3
#: A fallback aims this share of the way from the lower bound to what the last region could have
#: proven. An aim is of use only within the second share of the gap.
AIM_SHARE, USEFUL_SHARE = 0.75, 0.9
#: It aims at the lower bound itself if that is this close, since exits are then rare; or if the
#: region has fewer rows than this, since a larger one then costs little.
LEAST_AIMED_GAP, AIMED_ROWS = 0.05, 2000
#: The most of the time for choosing which finite queues to poll.
TOURS_SHARE = 0.3

Test = Callable[[Bounds], bool]


class Interval:
    """Starts from closed forms. Each bound always has its proof beside it."""

    def __init__(self, model: Dynamics, rtol: float, budget: Budget) -> None:
        self.model, self.rtol, self.budget = model, rtol, budget
        self.polling = cyclic_polling(model, TOURS_SHARE * budget.time_limit)
        self.lower = closed_forms.lower_bound(model) * (1 - 64 * EPSILON)
        self._lower_proof: certificate.Kind = certificate.ClosedForm()
        self._upper_proof: certificate.Kind = certificate.GreatestCost()
        # With finite queues, a server that never moves has a finite cost.
        origin, idle = Region.box(0 * model.tops), np.zeros((len(model.nodes), 1), int)
        self._policy, self.upper = TabularActions(origin, idle, None), math.inf
        if model.buffered.all():
            self.upper = closed_forms.greatest_cost(model, model.capacities, switches=False)
        self._rules: Iterator[Rule | None] = iter(())
        if self.polling is not None:
            self._adopt(polling_rule(self.polling))
            memory = budget.max_memory - lyapunov_bytes(model)
            self._rules = better_rules(model, self.polling, memory)
        if not math.isfinite(self.upper):
            raise InputError(
                "the rates are too far apart, or ρ is too close to 1, for a proof in floating point"
            )
        self._gain = (self.lower + self.upper) / 2
        self._headroom = FIRST_HEADROOM
        self._provable = self.upper  # an estimate, for the last region with the best aim
        self._history = [budget.report(0, self.lower, self.upper)]

    @property
    def gap(self) -> float:
        """The relative width."""
        return (self.upper - self.lower) / self.lower if self.lower > 0 else math.inf

    @property
    def is_open(self) -> bool:
        """Whether there is both need and time for more work."""
        return self.gap > self.rtol and not self.budget.exhausted()

    def _adopt(self, rule: Rule) -> None:
        if rule.bound < self.upper:
            self.upper, self._policy, self._upper_proof = rule

    def improve_polling(self, seconds: float) -> bool:
        """Go on searching for a rule that needs no region. Return whether more time could help."""
        allowance = self.budget.allow(seconds)
        with np.errstate(all="ignore"):  # an unstable candidate overflows, and is dropped
            for rule in self._rules:
                if rule is not None:
                    self._adopt(rule)
                allowance.count(STEPS_PER_PAUSE)
                if allowance.used >= 1:
                    return True
        return False

    def _iterate(
        self, operator: NetworkOperator, values: Floats, bracket: tuple[float, float], enough: Test
    ) -> Iterate:
        """Iterate until the operator's bounds are close ``enough``, reporting on the way."""

        def done(bounds: Bounds) -> bool:
            self.budget.report(operator.states, self.lower, self.upper)
            return enough(bounds)

        budget = copy.copy(self.budget)
        budget.time_limit -= CLOSING_SECONDS * operator.states
        return gauss_seidel(
            operator, done, budget, values.ravel(), gain=self._gain, bracket=bracket
        )

    def _or_sooner(self, enough: Test, region: Region) -> Test:
        """Also stop at what suits this region. One that crawls is left for a larger one to mend."""
        tolerance = min(max(GAP_SHARE * self.gap, RTOL_SHARE * self.rtol), LOOSEST)
        passes = iter(range(PASSES + int(PASSES_PER_LEVEL * region.tops.sum())))
        return lambda found: found.within(tolerance) or enough(found) or next(passes, None) is None

    def improve_lower(self, operator: NetworkOperator, values: Floats, brief: bool) -> Iterate:
        """Solve a problem with a `Projection` or a `Reentry`, starting from ``values``.

        Be ``brief`` with a region that has a cheap edge: it crawls, and will prove little.
        """
        passes, boundary, region = itertools.count(), operator.boundary, operator.region
        allowance = self.budget.allow(LOWER_SHARE * self.budget.left())
        ceiling = boundary.least_cost if isinstance(boundary, Reentry) else math.inf
        prices = boundary if isinstance(boundary, Projection) else Projection()

        def proven(bounds: Bounds) -> float:
            return min(bounds.lower - MARGIN * bounds.rounding, ceiling)

        def enough(bounds: Bounds) -> bool:
            closed = self.upper <= (1 + self.rtol) * proven(bounds)
            return closed or allowance.used >= 1 or (brief and next(passes) > BRIEF_PASSES)

        likely = self.lower if isinstance(self._lower_proof, certificate.LowerValues) else 0.0
        done = self._or_sooner(enough, region)
        found = self._iterate(operator, values, (likely, self.upper), done)
        if proven(found.bounds) > self.lower and not mispriced(self.model, region, prices):
            values = found.values.reshape(operator.shape)
            self.lower = proven(found.bounds)
            self._lower_proof = certificate.LowerValues(
                region, values, prices.price, prices.outer_prices
            )
        if math.isfinite(found.bounds.width):
            self._gain = min(max(found.bounds.middle, self.lower), self.upper)
        return found

    def _aim(self, share: float) -> float:
        """The bound to design a fallback for. A higher aim makes exits cheaper, but is a floor."""
        above = min(share * (self._provable - self.lower), USEFUL_SHARE * (self.upper - self.lower))
        return self.lower + above if above > LEAST_AIMED_GAP * self.lower else self.lower

    def improve_upper(self, region: Region, start: Floats) -> tuple[Floats, Ints] | None:
        """Solve the problem with a fallback. Return its values and actions if they prove a bound."""
        if len(region.lengths) < AIMED_ROWS:
            return self._solve_upper(region, start, self.lower, again=False)
        found = self._solve_upper(region, start, self._aim(AIM_SHARE), again=False)
        missed = self._provable - self.lower < USEFUL_SHARE * (self.upper - self.lower)
        if found and missed and self.gap > LEAST_AIMED_GAP and not self.budget.exhausted():
            return self._solve_upper(region, found[0], self._aim(1.0), again=True) or found
        return found

    def _solve_upper(
        self, region: Region, start: Floats, aim: float, again: bool
    ) -> tuple[Floats, Ints] | None:
        model, polling = self.model, self.polling
        if polling is None or not (designed := design_fallback(model, region, polling, aim)):
            return None
        fallback, lyapunov = designed
        surplus = fallback.threshold - float(fallback.slopes @ polling.mean_work)
        floor = hand_back.fallback_bound(lyapunov, fallback) + hand_back.SLACK * fallback.threshold
        returns = hand_back.ReturnStates(region, lyapunov, fallback)
        operator = NetworkOperator(model, region, Exit(hand_back.ExitValues(lyapunov, fallback)))

        def proven(bounds: Bounds) -> float:
            return max(bounds.upper + MARGIN * bounds.rounding + 2 * error, floor)

        def enough(bounds: Bounds) -> bool:
            closed = proven(bounds) <= (1 + self.rtol) * self.lower
            coarse = bounds.width <= COARSE * (bounds.lower - self.lower)
            return coarse or closed or (aim == self.lower and bounds.lower > self.upper)

        values, offset = start.copy(), returns.least_offset(start)
        if not again:  # values that had a margin once ask for more than is needed
            offset += OFFSET_MARGIN * abs(offset) + self._headroom * returns.scale
        for _ in range(OFFSET_TRIES):
            operator.exit_offset, error = offset, hand_back.exit_rounding(lyapunov, region, offset)
            done = self._or_sooner(enough, region)
            found = self._iterate(operator, values, (self.lower, math.inf), done)
            values = found.values.reshape(operator.shape)
            needed = returns.least_offset(values)
            if 0 < (excess := found.bounds.lower - self.lower) < math.inf:
                # The excess grows at most in proportion to the surplus. The best aim just meets it.
                share = excess / (excess + surplus)
                self._provable = self.lower + min(share * (aim + surplus - self.lower), excess)
            if needed + hand_back.SLACK * returns.scale <= offset:
                actions = operator.greedy(values).reshape(operator.shape)
                if proven(found.bounds) < self.upper:
                    self._policy = TabularActions(region, actions[: len(model.nodes)], fallback)
                    self.upper = proven(found.bounds)
                    self._upper_proof = certificate.HandBack(values, offset)
                return values, actions
            if found.stop or not math.isfinite(needed):
                break
            offset = needed + 2 * abs(needed - offset)
            self._headroom = min(2 * self._headroom, MOST_HEADROOM)
        return None

    def settle(self, operator: NetworkOperator, values: Floats) -> Stop | None:
        """Solve on a region that nothing leaves, so that one set of values proves both bounds."""
        rtol = min(self.rtol, EXACT_RTOL) if operator.states <= EXACT_STATES else self.rtol

        def proven(bounds: Bounds) -> Bounds:
            return Bounds.widened(bounds.lower, bounds.upper, MARGIN * bounds.rounding)

        bracket = self.lower, self.upper
        found = self._iterate(operator, values, bracket, lambda found: proven(found).within(rtol))
        bounds, values = proven(found.bounds), found.values.reshape(operator.shape)
        if bounds.lower > self.lower:
            self.lower = bounds.lower
            self._lower_proof = certificate.LowerValues(operator.region, values)
        if bounds.upper < self.upper:
            actions = operator.greedy(values).reshape(operator.shape)[: len(self.model.nodes)]
            self._policy = TabularActions(operator.region, actions, None)
            self.upper, self._upper_proof = bounds.upper, certificate.UpperValues(values)
        self.record(operator.states)
        return None if self.gap <= self.rtol else found.stop

    @property
    def has_upper_values(self) -> bool:
        """Whether values on a region prove the upper bound."""
        return isinstance(self._upper_proof, certificate.UpperValues)

    @property
    def states(self) -> int:
        """Those of the last region."""
        return self._history[-1].states

    def take_marginals(self, bound: float, proof: Marginals) -> None:
        """Adopt a higher lower bound."""
        self.lower, self._lower_proof = bound, certificate.LowerMarginals(proof)
        self.record(self.states)

    def report(self) -> None:
        """Tell the caller where things stand."""
        self.budget.report(self.states, self.lower, self.upper)

    def record(self, states: int) -> None:
        """Note the bounds after a region."""
        self._history.append(self.budget.report(states, self.lower, self.upper))

    def result(self, stop: Stop | None) -> Found:
        """The bounds, the policy and the proof."""
        claim = certificate.Claim(float(self.lower), float(self.upper), self._policy)
        proof = certificate.Certificate(self._lower_proof, self._upper_proof)
        return Found(claim, proof, stop, self._history)
