"""The two finite problems of a region. They differ only in what the states outside are worth.

docs/event-proofs.md shows why the least residual of one, and the greatest of the other, are bounds.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.operator import BATCH, EventOperator, Outside
from mdpsolve.optimum.proof.events.bounds import LowerValues, UpperValues, Values
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.lyapunov import Minorant
from mdpsolve.optimum.search.events.sweeps import settled
from mdpsolve.solvers.bellman.operator import Bounds

#: A problem is solved to this share of the tolerance. After so many exact passes, the third number's
#: share of the gap so far will do, and only the bound that matters need be steady.
OWN_SHARE, FIRST_PASSES, GAP_SHARE = 0.15, 10, 0.015
#: A bound is widened by so many more allowances for rounding, so that a check confirms it.
MARGIN = 2
#: The lower problem's residuals outside stay this share of the way from the gain to the least cost there.
#: With less, going out and in again is nearly as cheap as the optimum, and sweeps are slow to tell.
HEADROOM = 0.2


def relative_gap(lower: float, upper: float) -> float:
    """The width, relative to the bound nearer to 0."""
    size = max(lower, -upper)
    return max(upper - lower, 0) / size if 0 < size < math.inf else math.inf


class Problems:
    """Each that is solved may narrow the ``claim``. ``report`` hears of every exact pass."""

    def __init__(
        self, claim: Certificate, rtol: float, budget: Budget, report: Callable[[int], object]
    ) -> None:
        self.claim, self.rtol, self.budget, self._report = claim, rtol, budget, report
        #: Of the last problem: the allowance for rounding, and whether its states' gains differ.
        self.rounding, self.stalled, self.sweeps = 0.0, False, 0
        #: By side, the exact passes before a bound that has not moved is taken to be final.
        self._passes = dict.fromkeys((-1, 1), FIRST_PASSES)

    def _solved(
        self, operator: EventOperator, first: Values, side: int
    ) -> tuple[Floats, float, float]:
        """Values, their bound on this side (-1 or 1), and more than the rounding in those outside."""
        claim, gains = self.claim, list[float]()
        known, other = (claim.upper, claim.lower) if side > 0 else (claim.lower, claim.upper)

        def done(bounds: Bounds) -> bool:
            self._report(operator.region.size)
            own, tolerance = bounds.upper if side > 0 else bounds.lower, OWN_SHARE * self.rtol
            gains.append(operator.gain)
            if len(gains) > FIRST_PASSES:
                tolerance = max(
                    tolerance, GAP_SHARE * min(relative_gap(claim.lower, claim.upper), 1)
                )
            recent = [*gains[len(gains) * 3 // 4 :], own]
            steady = (
                len(gains) > self._passes[side]
                and relative_gap(min(recent), max(recent)) < tolerance
            )
            gained = side * (known - own) > 3 * tolerance * abs(operator.gain)
            met = (
                relative_gap(*sorted((own, other))) < 0.95 * self.rtol and side * (own - other) > 0
            )
            return (steady and gained) or met or bounds.within(tolerance)

        values = np.zeros(operator.states)
        for begin in range(0, len(values), BATCH):
            items = begin + np.flatnonzero(operator.inside[begin : begin + BATCH])
            values[items] = first(operator.states_at(items))[0]
        found = settled(operator, done, self.budget, values, claim.lower)
        self._passes[side] = max(min(len(gains), 2 * self._passes[side]), FIRST_PASSES)
        error, bounds = operator.outside_error(found.values), found.bounds
        self.rounding, self.stalled = (
            bounds.rounding + operator.rate * error,
            found.stop == "stalled",
        )
        self.sweeps += found.sweeps
        bound = bounds.upper if side > 0 else bounds.lower
        return found.values, bound + side * MARGIN * self.rounding, error

    def lower(self, operator: EventOperator, least: float, minorant: Minorant | None) -> Ints:
        """With no cost outside below ``least``. Return the actions that are greedy in its values."""
        claim, discount, stretch, limit = self.claim, self.claim.discount, 0.0, math.inf
        if discount:
            limit = (least - min(claim.upper, max(2 * claim.lower, least))) / discount
        elif minorant and least > (known := max(claim.lower, minorant.bound)):
            ceiling = max(known + HEADROOM * (least - known), min(claim.upper, (known + least) / 2))
            stretch = (least - ceiling) / (least - minorant.bound)
        minorant, shape = minorant if stretch else None, None
        if minorant:
            shape = partial(minorant.function.stretched, stretch=stretch, offset=0.0)
        operator.set_outside(Outside(upper=False, limit=limit, shape=shape))
        values, lower, error = self._solved(operator, claim.lower_proof.values, -1)
        if math.isfinite(lower):
            offset = operator.offset(values) - error
            proof = LowerValues(operator.region, values[operator.inside], offset, minorant, stretch)
            if (lower := min(lower, proof.outside(least, discount))) > claim.lower:
                self.claim = replace(claim, lower=lower, lower_proof=proof)
        return operator.greedy(values)

    def upper(self, operator: EventOperator, least: float) -> None:
        """With no cost outside below ``least``. For the average, that must be above V's bound."""
        claim, discount = self.claim, self.claim.discount
        assert claim.upper_proof is not None
        lyapunov = claim.upper_proof.lyapunov
        if discount:
            stretch, limit = 1.0, max(lyapunov.bound - claim.lower, 0) / discount
        else:
            stretch, limit = max((least - claim.lower) / (least - lyapunov.bound), 1.0), -math.inf
        shape = partial(lyapunov.function.stretched, stretch=stretch, offset=0.0)
        operator.set_outside(Outside(upper=True, limit=limit, shape=shape))
        values, upper, error = self._solved(operator, claim.upper_proof.values, 1)
        if math.isfinite(upper):
            inside, offset = operator.inside, operator.offset(values) + error
            proof = UpperValues(
                lyapunov,
                stretch,
                region=operator.region,
                inside=values[inside],
                actions=operator.greedy(values)[inside],
                offset=offset,
            )
            if (upper := max(upper, proof.outside(least, discount))) < claim.upper:
                self.claim = replace(claim, upper=upper, upper_proof=proof)
