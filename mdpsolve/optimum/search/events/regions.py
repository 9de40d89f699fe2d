"""Bounds on an event model's optimum, from ever larger regions. docs/event-proofs.md has the proofs.

Two finite problems are solved on each region. They differ only in what the states outside are worth.
"""

import math
from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget, Progress, Stop
from mdpsolve.mdp.figures import Truncation
from mdpsolve.models.events.operator import EventOperator, Outside
from mdpsolve.models.events.pieces import truncation_limits
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.spaces.growth import LEAST, Growth, next_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.events.bounds import LowerValues, UpperValues
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.search.events.shape import Shapes
from mdpsolve.optimum.search.events.sweeps import settled
from mdpsolve.solvers.bellman.operator import Bounds

#: The first region has about so many states, or at most so many levels of each variable.
FIRST_STATES, FIRST_LEVELS = 20_000, 40
#: Outside a region, the cost is to exceed its least by this many times as much as V's bound does.
COST_MARGIN = 1.5
#: The simplex that sees to that takes at most this share of the next region.
SIMPLEX_SHARE = 0.7
#: Each finite problem is solved to this share of the tolerance, or to the second of the gap so far.
OWN_SHARE, GAP_SHARE = 0.15, 0.003
#: The walk that shapes the next region has so many jumps for each state, and at least the second number.
WALK, LEAST_WALK = 8, 400_000
#: The peak memory of a region's problems, by state and by row and variable.
BYTES_PER_STATE, BYTES_PER_ROW = 44, 60
#: A bound is widened by so many more allowances for rounding, so that a check confirms it. Bounds
#: within the second number of them can come no closer.
MARGIN, ROUNDING_FLOOR = 2, 20
#: A region is turned to a better order of sweeping only up to this size, since that takes a copy.
TURNED_STATES = 500_000


class RegionSearch:
    """Narrows the bounds of a `Certificate`, which is its ``claim``."""

    def __init__(self, claim: Certificate, rtol: float, budget: Budget) -> None:
        self.cost, self.cells, self.discount = CostRate(claim.cells), claim.cells, claim.discount
        self.claim, self.rtol, self.budget = claim, rtol, budget
        self.shapes, self.floor = Shapes(self.cost), claim.lower
        self.history: list[Progress] = []
        self.regions: list[Truncation] = []
        #: With no upper bound, an estimate of the gain for the lower bound to come up to.
        self.aim, self.sweeps = math.inf, 0
        self.lyapunov = None if claim.upper_proof is None else claim.upper_proof.lyapunov
        #: What the finite problems came to last, and whether the lower one came to a single gain.
        self.estimate, self.rounding, self.stalled = claim.lower, 0.0, False
        self._margin = COST_MARGIN
        self._program: Program | None = None

    @property
    def gap(self) -> float:
        """The width, relative to the bound nearer to 0."""
        lower, upper = self.claim.lower, min(self.claim.upper, self.aim)
        size = max(lower, -upper)
        return max(upper - lower, 0) / size if 0 < size < math.inf else math.inf

    def _report(self, states: int) -> Progress:
        return self.budget.report(states, *self.claim.at_start)

    def _needed(self) -> Floats:
        """The intercepts of a simplex that the proofs need. With a discount, any region will do."""
        if self.discount:
            return np.ones(self.shapes.tops.shape)
        bound = self.lyapunov.bound if self.lyapunov else self.claim.lower
        return self.shapes.intercepts(self.floor + self._margin * (bound - self.floor))

    def _memory(self, sets: list[Region]) -> float:
        rows = len(self.shapes.modes) * sum(len(own.lengths) for own in sets)
        return BYTES_PER_STATE * self.shapes.size(sets) + BYTES_PER_ROW * rows * len(
            self.cells.pieces.shape
        )

    def run(self, most_states: float = math.inf) -> Stop | None:
        """Grow the region until the bounds meet, or something runs out."""
        shapes, budget = self.shapes, self.budget
        intercepts = np.maximum(self._needed(), FIRST_LEVELS)
        axes = shapes.axes(intercepts)
        size = min(
            max(FIRST_STATES, 200 * len(shapes.modes)), budget.max_memory / BYTES_PER_STATE / 10
        )
        with Growth[list[Region]](budget) as growth:
            for sets in growth.regions(shapes.simplices(intercepts, size, axes), self._memory):
                region = shapes.rows(sets, axes)
                visits, claim = self._solve(region), self.claim
                if self.gap <= self.rtol:
                    return None
                if claim.upper - claim.lower <= ROUNDING_FLOOR * self.rounding:
                    return None if claim.lower <= 0 <= claim.upper else "rounding"
                if budget.exhausted():
                    break
                if self.stalled or region.size >= most_states:
                    return "stalled"
                growth.record(region.size, self.gap, lambda _: True)
                left = budget.time_limit - budget.seconds
                size = next_size(growth.attempts, len(shapes.wide), self.rtol, left)
                size = min(size, region.size * budget.max_memory / self._memory(sets))
                if size < region.size * math.sqrt(LEAST):
                    break
                cores = shapes.cores(sets, region, visits)
                if region.size <= TURNED_STATES:
                    axes = shapes.axes(np.array([core.tops for core in cores]))
                    sets, cores = shapes.turned(sets, axes), shapes.turned(cores, axes)
                needed = shapes.simplices(self._needed(), SIMPLEX_SHARE * size, axes)
                growth.proposed = shapes.grown([sets, needed], cores, size)
                del region, visits
        return growth.stop

    def _operator(self, region: Rows) -> EventOperator:
        if self._program is None or not np.array_equal(self._program.axes, region.axes):
            self._program = Program(self.cells, region.axes, region.signs)
        return EventOperator(self._program, region, self.discount)

    def _solve(self, region: Rows) -> Ints:
        """Improve the claim, and return the visits of a walk under the lower problem's policy."""
        operator, least = self._operator(region), self.cost.least_outside(region)
        values = self._first_values(operator)
        values = self._lower(operator, least, values)
        actions = operator.greedy(values)
        if self.lyapunov and not (self.stalled or self.budget.exhausted()):
            self._upper(operator, least, values)
        del values
        self.history.append(self._report(region.size))
        limits = truncation_limits(self.cells.pieces.ranges, *region.ends)
        self.regions.append(Truncation(limits, region.size, self.estimate / (self.discount or 1)))
        if self.lyapunov and least < self.lyapunov.bound:
            self._margin *= 1.1
        if self.gap <= self.rtol:
            return np.zeros(0, int)
        return operator.visits(actions, max(WALK * region.size, LEAST_WALK), self.budget)

    def _first_values(self, operator: EventOperator) -> Floats:
        return np.zeros(operator.states)

    def _settled(
        self, operator: EventOperator, values: Floats, upper: bool
    ) -> tuple[Floats, Bounds]:
        def done(bounds: Bounds) -> bool:
            self._report(operator.region.size)
            return bounds.within(max(OWN_SHARE * self.rtol, GAP_SHARE * min(self.gap, 1)))

        found = settled(operator, done, self.budget, values, self.estimate)
        self.sweeps += found.sweeps
        self.rounding, self.stalled = found.bounds.rounding, found.stop == "stalled"
        import os

        if os.environ.get("V"):
            print(
                "   ",
                "upper" if upper else "lower",
                operator.region.size,
                operator.states,
                operator.region.ends[1],
                operator.region.axes,
                found.bounds[:2],
                found.sweeps,
                found.stop,
                round(self.budget.seconds, 2),
                flush=True,
            )
        return found.values, found.bounds

    def _lower(self, operator: EventOperator, least: float, values: Floats) -> Floats:
        claim, discount = self.claim, self.discount
        limit = (
            (least - min(claim.upper, max(2 * claim.lower, least))) / discount
            if discount
            else math.inf
        )
        operator.set_outside(Outside(upper=False, limit=limit))
        values, bounds = self._settled(operator, values, upper=False)
        if math.isfinite(bounds.width):
            proof = LowerValues(operator.region, values[operator.inside], operator.offset(values))
            lower = min(bounds.lower - MARGIN * bounds.rounding, proof.outside(least, discount))
            if lower > claim.lower:
                self.claim = replace(claim, lower=lower, lower_proof=proof)
            self.estimate = bounds.middle
        return values

    def _upper(self, operator: EventOperator, least: float, values: Floats) -> None:
        claim, discount, lyapunov = self.claim, self.discount, self.lyapunov
        assert lyapunov is not None
        if discount:
            stretch, limit = 1.0, (lyapunov.bound - min(claim.lower, lyapunov.bound)) / discount
        elif least > lyapunov.bound:
            stretch, limit = max((least - claim.lower) / (least - lyapunov.bound), 1.0), -math.inf
        else:
            return
        worst = 0.0

        def shape(states: Ints) -> Floats:
            nonlocal worst
            found, errors = lyapunov.function.values(states)
            worst = max(
                worst, stretch * float((errors + 4 * EPSILON * np.abs(found)).max(initial=0))
            )
            return stretch * found

        operator.set_outside(Outside(upper=True, limit=limit, shape=shape))
        values, bounds = self._settled(operator, values, upper=True)
        if not math.isfinite(bounds.width):
            return
        offset = operator.offset(values)
        error = 4 * (worst + 4 * EPSILON * (abs(offset) + max(values.max(), -values.min())))
        actions = operator.greedy(values)[operator.inside]
        parts = {"region": operator.region, "inside": values[operator.inside], "actions": actions}
        proof = UpperValues(lyapunov, stretch, offset=offset + error, **parts)
        upper = bounds.upper + MARGIN * bounds.rounding + 2 * operator.rate * error
        upper = max(upper, proof.outside(least, discount))
        self.rounding += operator.rate * error
        if upper < claim.upper:
            self.claim = replace(claim, upper=upper, upper_proof=proof)
