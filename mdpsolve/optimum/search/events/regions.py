"""Bounds on an event model's optimum, from ever larger regions that follow where the system goes."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.budget import Budget, Progress, Stop
from mdpsolve.mdp.figures import Truncation
from mdpsolve.models.events.operator import EventOperator
from mdpsolve.models.events.pieces import truncation_limits
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.spaces.growth import LEAST, Growth, next_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.proof.events.lyapunov import Minorant
from mdpsolve.optimum.search.events.lyapunov import find_minorant
from mdpsolve.optimum.search.events.problems import Problems, relative_gap
from mdpsolve.optimum.search.events.shape import TOP, Shapes

#: The first region has about so many states, or at most so many levels of each variable.
FIRST_STATES, FIRST_LEVELS = 20_000, 40
#: Outside a region, the cost is to exceed its least by this many times as much as V's bound does.
#: The simplex that sees to that takes at most the second share of the next region.
COST_MARGIN, SIMPLEX_SHARE = 1.5, 0.7
#: The walk that shapes the next region has so many jumps for each state, and at least the second number.
WALK, LEAST_WALK = 8, 400_000
#: The peak memory of a region's problems, by state and by row and variable.
BYTES_PER_STATE, BYTES_PER_ROW = 50, 90
#: Bounds within this many allowances for rounding can come no closer.
ROUNDING_FLOOR = 20
#: A region is turned to a better order of sweeping only up to this size, since that takes a copy.
TURNED_STATES = 200_000
#: The share of the time that the search for a minorant may take.
MINORANT_SHARE = 0.2
#: The upper problem is skipped if the lower bound has just risen this many times as far as it last fell.
LAG = 2
#: The search ends once the lower problem has stalled on so many regions in a row.
MOST_STALLS = 2


class Given(NamedTuple):
    """A policy whose cost is to be bounded, in place of the optimum."""

    #: From states to the numbers of its actions.
    actions: Callable[[Ints], Ints]
    #: If it descends V outside a finite set: the sum of levels at which that ends, and a test of states.
    limit: int = 0
    within: Callable[[Ints], Bools] | None = None


class RegionSearch:
    """Narrows the bounds of a `Certificate`, which is its `claim`."""

    def __init__(
        self, claim: Certificate, rtol: float, budget: Budget, given: Given | None = None
    ) -> None:
        self.given = given
        self.cost, self.rtol, self.budget = CostRate(claim.cells), rtol, budget
        self.shapes, self.problems = Shapes(self.cost), Problems(claim, rtol, budget, self._report)
        self.history: list[Progress] = []
        self.regions: list[Truncation] = []
        #: With no upper bound, an estimate of the gain for the lower bound to come up to.
        self.aim = math.inf
        self._floor, self._margin, self._fall, self._stalls = claim.lower, COST_MARGIN, math.inf, 0
        self._program: Program | None = None
        self._minorant: Minorant | None = None
        if not claim.discount:
            with contextlib.suppress(MemoryError):
                self._minorant = find_minorant(self.cost, budget.shortened(MINORANT_SHARE))

    @property
    def claim(self) -> Certificate:
        """The best so far."""
        return self.problems.claim

    @property
    def gap(self) -> float:
        """The relative width."""
        return relative_gap(self.claim.lower, min(self.claim.upper, self.aim))

    def _report(self, states: int) -> Progress:
        return self.budget.report(states, *self.claim.at_start)

    def _needed(self) -> Floats:
        """The intercepts of a simplex that the proofs need. With a discount, any region will do."""
        claim = self.claim
        found = np.ones(self.shapes.tops.shape)
        if not claim.discount:
            bound = claim.upper_proof.lyapunov.bound if claim.upper_proof else claim.lower
            found = self.shapes.intercepts(self._floor + self._margin * (bound - self._floor))
        if self.given and self.given.limit:
            found = np.maximum(found, np.where(self.shapes.tops < TOP, TOP, self.given.limit))
        return found

    def _descends_outside(self, region: Rows) -> bool:
        """Whether the policy descends V there. A guard's set is connected, and holds the start."""
        if self.given is None:
            return True
        within = self.given.within
        return within is not None and not any(within(x).any() for x in self.cost.beside(region))

    def _memory(self, sets: list[Region]) -> float:
        rows = self.shapes.modes.size * sum(len(own.lengths) for own in sets)
        each = BYTES_PER_STATE + (8 if self.given else 0)
        return each * self.shapes.size(sets) + BYTES_PER_ROW * rows

    def run(self, most_states: float = math.inf) -> Stop | None:
        """Grow the region until the bounds meet, or something runs out."""
        shapes, budget = self.shapes, self.budget
        intercepts = np.maximum(self._needed(), FIRST_LEVELS)
        axes, size = shapes.axes(intercepts), max(FIRST_STATES, 200.0 * len(shapes.modes))
        first = shapes.simplices(
            intercepts, min(size, budget.max_memory / BYTES_PER_STATE / 10), axes
        )
        with Growth[list[Region]](budget) as growth:
            for sets in growth.regions(first, self._memory):
                region = shapes.rows(sets, axes)
                visits, claim = self._solve(region), self.claim
                if self.gap <= self.rtol:
                    return None
                if claim.upper - claim.lower <= ROUNDING_FLOOR * self.problems.rounding:
                    return None if claim.lower <= 0 <= claim.upper else "rounding"
                if budget.exhausted():
                    break
                if visits is None or region.size >= most_states:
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
                del region, visits, cores, needed, claim
        return growth.stop

    def _solve(self, region: Rows) -> Ints | None:
        """Improve the claim. If a larger region could too, return where the lower problem's policy goes."""
        problems, discount = self.problems, self.claim.discount
        if self._program is None or not np.array_equal(self._program.axes, region.axes):
            self._program = Program(self.claim.cells, region.axes, region.signs)
        operator, least = (
            EventOperator(self._program, region, discount),
            self.cost.least_outside(region),
        )
        if self.given:
            operator.follow(self.given.actions)
        lower, upper = self.claim.lower, self.claim.upper
        actions = problems.lower(operator, least, self._minorant)
        self._stalls = self._stalls + 1 if problems.stalled else 0
        # The upper bound usually settles first, and is left alone while the lower rises much faster.
        lags = self._fall > (self.claim.lower - lower) / LAG
        proof = self.claim.upper_proof if self._descends_outside(region) else None
        if proof and least <= proof.lyapunov.bound and not discount:
            self._margin *= 1.1
        elif proof and lags and self.gap > self.rtol and not self.budget.exhausted():
            problems.upper(operator, least)
            self._fall = (upper - self.claim.upper) or math.inf
        self.history.append(self._report(region.size))
        limits = truncation_limits(self.claim.cells.pieces.ranges, *region.ends)
        self.regions.append(Truncation(limits, region.size, self.claim.at_start[0]))
        if self._stalls == MOST_STALLS or self.gap <= self.rtol:
            return None
        return operator.visits(actions, max(WALK * region.size, LEAST_WALK), self.budget)
