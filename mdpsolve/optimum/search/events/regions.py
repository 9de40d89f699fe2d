"""Bounds on an event model's optimum, from ever larger regions. docs/event-proofs.md has the proofs.

Two finite problems are solved on each region. They differ only in what the states outside are worth.
"""

import contextlib
import math
from functools import partial
from mdpsolve.optimum.proof.events.lyapunov import Lyapunov, Minorant
from mdpsolve.optimum.search.events.lyapunov import find_minorant
from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget, Progress, Stop
from mdpsolve.mdp.figures import Truncation
from mdpsolve.models.events.operator import BATCH, EventOperator, Outside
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
OWN_SHARE, GAP_SHARE = 0.15, 0.015
#: The walk that shapes the next region has so many jumps for each state, and at least the second number.
WALK, LEAST_WALK = 8, 400_000
#: The peak memory of a region's problems, by state and by row and variable.
BYTES_PER_STATE, BYTES_PER_ROW = 44, 60
#: A bound is widened by so many more allowances for rounding, so that a check confirms it. Bounds
#: within the second number of them can come no closer.
MARGIN, ROUNDING_FLOOR = 2, 20
#: A region is turned to a better order of sweeping only up to this size, since that takes a copy.
TURNED_STATES = 500_000
FIRST_PASSES = 40
#: The share of the time that the search for a minorant may take.
MINORANT_SHARE = 0.2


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
        self._margin, self._uppers, self._rested = COST_MARGIN, list[float](), False
        #: By problem, the exact passes before a bound that has not moved is taken to be final.
        self._passes = dict.fromkeys((False, True), FIRST_PASSES)
        self.minorant: Minorant | None = None
        import os
        if not self.discount and not os.environ.get("NOL"):
            with contextlib.suppress(MemoryError):
                self.minorant = find_minorant(self.cost, budget.shortened(MINORANT_SHARE))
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
                import os
                fat = shapes.simplices(shapes.intercepts(self.floor + 1e3 * (claim.lower - self.floor)), float(os.environ.get("FAT", 1e-6)) * size, axes)
                growth.proposed = shapes.grown([sets, needed, fat], cores, size)
                del region, visits
        return growth.stop

    def _operator(self, region: Rows) -> EventOperator:
        if self._program is None or not np.array_equal(self._program.axes, region.axes):
            self._program = Program(self.cells, region.axes, region.signs)
        return EventOperator(self._program, region, self.discount)

    def _solve(self, region: Rows) -> Ints:
        """Improve the claim, and return the visits of a walk under the lower problem's policy."""
        operator, least = self._operator(region), self.cost.least_outside(region)
        actions = self._lower(operator, least)
        if self.lyapunov and least <= self.lyapunov.bound and not self.discount:
            self._margin *= 1.1
        elif self.lyapunov and self._upper_lags() and not (self.stalled or self.budget.exhausted()):
            self._upper(operator, least, self.lyapunov)
        self.history.append(self._report(region.size))
        limits = truncation_limits(self.cells.pieces.ranges, *region.ends)
        self.regions.append(Truncation(limits, region.size, self.estimate / (self.discount or 1)))
        if self.gap <= self.rtol:
            return np.zeros(0, int)
        return operator.visits(actions, max(WALK * region.size, LEAST_WALK), self.budget)

    def _upper_lags(self) -> bool:
        """Whether the upper bound may yet fall by much of the gap, to judge by its last falls."""
        if self.gap <= self.rtol:
            return False
        falls, self._rested = -np.diff(self._uppers[-3:]), not self._rested
        if len(falls) < 2 or not 0 <= falls[1] < falls[0] / 2 or not self._rested:
            self._rested = False
            return True
        self._rested = falls[1] ** 2 / falls[0] < 0.1 * (self.claim.upper - self.claim.lower)
        return not self._rested

    def _settled(self, operator: EventOperator, upper: bool) -> tuple[Floats, Bounds]:
        """Solve one problem, from the values of the last proof. Only one of its two bounds matters."""
        claim, region, gains = self.claim, operator.region, list[float]()

        def done(bounds: Bounds) -> bool:
            self._report(region.size)
            joint = Bounds(claim.lower, bounds.upper) if upper else Bounds(bounds.lower, claim.upper)
            tolerance = OWN_SHARE * self.rtol
            if len(gains) > FIRST_PASSES:
                tolerance = max(tolerance, GAP_SHARE * min(self.gap, 1))
            gains.append(operator.gain)
            recent = [*gains[len(gains) * 3 // 4 :], bounds.upper if upper else bounds.lower]
            steady = len(gains) > self._passes[upper] and Bounds(min(recent), max(recent)).within(tolerance)
            gained = claim.upper - bounds.upper if upper else bounds.lower - claim.lower
            steady = steady and gained > 3 * tolerance * abs(operator.gain)
            return steady or bounds.within(tolerance) or joint.within(0.95 * self.rtol)

        values, proof = np.zeros(operator.states), claim.upper_proof if upper else claim.lower_proof
        assert proof is not None
        import os
        if os.environ.get("COLD"): proof = None
        for first in range(0, len(values), BATCH) if proof else ():
            items = first + np.flatnonzero(operator.inside[first : first + BATCH])
            values[items] = proof.values(operator.states_at(items))[0]
        found = settled(operator, done, self.budget, values, self.estimate)
        self.sweeps += found.sweeps
        self._passes[upper] = max(min(len(gains), 2 * self._passes[upper]), FIRST_PASSES)
        self.rounding = found.bounds.rounding
        self.stalled = found.stop == "stalled" and not upper
        if os.environ.get("V"): print("   ", "upper" if upper else "lower", operator.region.size, operator.states, operator.region.ends[1], operator.region.axes, found.bounds[:2], found.sweeps, found.stop, round(self.budget.seconds,2), flush=True)
        return found.values, found.bounds

    def _lower(self, operator: EventOperator, least: float) -> Ints:
        """Return the greedy actions."""
        claim, discount, stretch, limit = self.claim, self.discount, 0.0, math.inf
        if discount:
            limit = (least - min(claim.upper, max(2 * claim.lower, least))) / discount
        elif self.minorant and least > (known := max(claim.lower, self.minorant.bound)):
            import os
            ceiling = max(known + float(os.environ.get("CE",.2)) * (least - known), min(claim.upper, (known + least) / 2))
            stretch = (least - ceiling) / (least - self.minorant.bound)
        minorant = self.minorant if stretch else None
        shape = minorant and partial(minorant.function.stretched, stretch=stretch, offset=0.0)
        operator.set_outside(Outside(upper=False, limit=limit, shape=shape))
        values, bounds = self._settled(operator, upper=False)
        if math.isfinite(bounds.width):
            error = operator.outside_error(values)
            offset = operator.offset(values) - error
            proof = LowerValues(operator.region, values[operator.inside], offset, minorant, stretch)
            self.rounding += operator.rate * error
            lower = min(bounds.lower - MARGIN * self.rounding, proof.outside(least, discount))
            if lower > claim.lower:
                self.claim = replace(claim, lower=lower, lower_proof=proof)
            self.estimate = bounds.lower
        return operator.greedy(values)

    def _upper(self, operator: EventOperator, least: float, lyapunov: Lyapunov) -> None:
        claim, discount = self.claim, self.discount
        if discount:
            stretch, limit = 1.0, max(lyapunov.bound - claim.lower, 0) / discount
        else:
            stretch, limit = max((least - claim.lower) / (least - lyapunov.bound), 1.0), -math.inf
        shape = partial(lyapunov.function.stretched, stretch=stretch, offset=0.0)
        operator.set_outside(Outside(upper=True, limit=limit, shape=shape))
        values, bounds = self._settled(operator, upper=True)
        if not math.isfinite(bounds.width):
            return
        error = operator.outside_error(values)
        actions = operator.greedy(values)[operator.inside]
        parts = {"region": operator.region, "inside": values[operator.inside], "actions": actions}
        proof = UpperValues(lyapunov, stretch, offset=operator.offset(values) + error, **parts)
        self.rounding += operator.rate * error
        upper = max(bounds.upper + MARGIN * self.rounding, proof.outside(least, discount))
        if upper < claim.upper:
            self.claim = replace(claim, upper=upper, upper_proof=proof)
            self._uppers.append(upper)
