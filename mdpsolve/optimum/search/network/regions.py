"""Bounds from values on ever larger regions: the method "table".

Two finite problems are solved on each region: one whose optimum is a lower bound, and one whose
policy, with a polling fallback, attains an upper bound. The next region takes the shape of the
likely states. docs/certificates.md has the proofs.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Stop
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states.boundary import (
    Projection,
    Reentry,
    disordered,
    is_whole,
    loses_safely,
)
from mdpsolve.models.network.states.growing import extended, first_values, ordered
from mdpsolve.models.network.states.operator import COMMITMENT_BYTES, NetworkOperator
from mdpsolve.models.network.states.sweep_plan import row_packs
from mdpsolve.models.network.states.sweeper import sweeper_bytes
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.growth import LEAST, Attempt, Growth, next_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.search.network import cheap_edges
from mdpsolve.optimum.search.network.fallback import LEAST_REACH, reach
from mdpsolve.optimum.search.network.interval import Interval
from mdpsolve.optimum.search.network.occupancy import occupancy

#: The first region takes a moment to solve, and leaves room in memory to grow by this factor.
FIRST_STATES, FIRST_ROOM = 20_000, 3
#: Its intercepts are where one queue costs as much as polling, but at most this many times those
#: of the base simplex; and then a few jobs more, for queues that are nearly always empty.
FIRST_STRETCH, FIRST_JOBS = 10, 3
#: The true values of a first region are about this many times the fluid model's.
FLUID_FACTOR = 2
#: The base simplex is this many times one through polling's mean queues: above `LEAST_REACH`, so
#: that rounding to whole levels leaves enough.
BASE_REACH = 1.4
#: A queue that polling leaves out needs its whole range: an intercept this many times as long.
UNPOLLED = 1000.0
#: A region may exceed its planned size by this factor, to take in the whole of finite queues.
WHOLE_FACTOR = 4
#: A guess at the vectors in a row, and the share of the base simplex that a shaped region needs.
TYPICAL_ROW, SHAPED_SHARE = 5, 0.5
#: With more queues, no region that fits in memory improves on the closed forms.
MAX_REGION_QUEUES = 30
#: Where no region that fits in memory gives an upper bound, stop at about this many states.
TOKEN_STATES = 100_000
#: The peak memory of a region's problems beside the sweeper's, by state and by row and queue,
#: measured with some margin.
BYTES_PER_STATE, BYTES_PER_LINK = 58, 60
#: The share of the time left to plan for. Below the gap, a state costs about as much in a region of
#: any size. Above it the sweeps still grow in number, and a region that is cut short proves little.
TIME_SHARE, EARLY_TIME_SHARE, STEADY_GAP = 0.9, 0.7, 0.3
#: The upper bound is mostly the looser. Within this many tolerances, it alone may close the gap.
NEAR = 2.5
#: The two problems' values err on opposite sides, so the next region starts from this mixture.
UPPER_WEIGHT = 0.3
#: Growing by less than this factor gains too little. A region aims a little below the memory
#: limit, and further below after overshooting it, since its size is hard to hit.
LEAST_ROOM, MEMORY_AIM, MEMORY_RETRY = 1.2, 0.97, 0.95
#: Bounds within this many allowances for rounding can come no closer.
ROUNDING_FLOOR = 100
#: The rough distribution gets this share of the sweeps that the values took, within these limits.
#: A priced queue mixes slowly, and gets a multiple.
SURVEY_SHARE, LEAST_SURVEY, MOST_SURVEY, PRICED_SURVEY = 1 / 16, 3, 100, 3
#: Refunds may take this share of the margin by which an overflow costs more than the optimum.
REFUND_SHARE = 0.8
#: An edge that costs less than the first multiple of the lower bound is moved out to the second.
CHEAP_EDGE, SAFE_EDGE = 1.3, 1.6
#: The lower bound is then far too low, so it is first raised toward the upper, by at most this factor.
MOST_RAISE = 1.7
#: A cheap edge holds a `Reentry`'s bound far down, so there the optimum may be this many times more.
HELD_DOWN = 4
#: Turning a region costs a copy, and its prices. It pays if the rows become this many times as long.
TURN, PRICED_TURN = 1.1, 2.0
#: The part of a region whose shape the next takes. The edge distorts the distribution in the rest.
CORE = 0.5
#: The likely states are scaled in steps, until the growth is within these shares of the aim.
FIT_TRIES, FIT_LOW, FIT_HIGH = 10, 0.85, 1.08


class RegionSearch:
    """The present region, with the values and masses that warm-start the next."""

    def __init__(self, interval: Interval) -> None:
        model = self.model = interval.model
        self.interval, self.budget = interval, interval.budget
        nodes, queues = len(places_of(model)), len(model.queues)
        means = (interval.polling.mean_work if interval.polling else 0) * model.service_rates
        means *= model.phase_counts
        #: A simplex that is large enough for the fallback to hand back in.
        self.base = np.where(means > 0, BASE_REACH * queues * means, UNPOLLED * model.tops)
        #: About the memory for each vector.
        self.vector_bytes = self._bytes(TYPICAL_ROW, 1, 1) / TYPICAL_ROW
        capacity = self.budget.max_memory / self.vector_bytes
        simplices = self.base, np.where(means > 0, BASE_REACH * means.sum(), self.base)
        #: About the fewest states on which a region can prove an upper bound.
        self.least_states = (
            nodes
            * SHAPED_SHARE
            * min(shapes.simplex_size(shape, model.tops) for shape in simplices)
        )
        self.within_reach = self.least_states < nodes * capacity
        if capacity < FIRST_ROOM:
            raise MemoryError
        size = min(FIRST_STATES / nodes, capacity / FIRST_ROOM)
        costs = model.holding_costs / model.phase_counts
        base = np.where(means > 0, self.base, queues * model.tops.astype(float))
        affordable = np.minimum(interval.upper / costs, FIRST_STRETCH * (np.max(base) + 1))
        shape = np.maximum(base, affordable) + FIRST_JOBS * model.phase_counts
        most = min(WHOLE_FACTOR * size, capacity)
        box = shapes.whole_box(model.tops, most)
        self.region = box or ordered(model, shapes.fitted_simplex(model.tops, shape, size), most)
        self.values = first_values(model, self.region) * FLUID_FACTOR
        self.prices = np.zeros(queues)
        #: Where the last survey ended, on its own region.
        self._masses = self.region, np.zeros(self.values.shape, np.float32)
        self._growth = Growth[Region](self.budget)
        self.attempts = self._growth.attempts

    def _bytes(self, vectors: int, rows: int, packs: int) -> int:
        model = self.model
        state = BYTES_PER_STATE + (0 if model.interruptible else COMMITMENT_BYTES)
        links = BYTES_PER_LINK * len(model.queues) * rows
        return state * len(places_of(model)) * vectors + links + sweeper_bytes(model, packs)

    def _memory(self, region: Region) -> int:
        packs = int(row_packs(region).sum())
        return self._bytes(region.size, len(region.lengths), packs)

    def _room(self, region: Region) -> float:
        """How many times over the problems on ``region`` would fit in memory."""
        return self.budget.max_memory / self._memory(region)

    @property
    def _refund(self) -> float:
        """The margin that the edges need, if priced outer queues are to have their full prices."""
        return float(self.prices[self.region.axes[:-1]].max(initial=0)) / REFUND_SHARE

    @property
    def _optimum(self) -> float:
        """The cost that an edge must exceed."""
        lower, upper = self.interval.lower, self.interval.upper
        return lower if loses_safely(self.model) else min(HELD_DOWN * lower, upper)

    def _has_cheap_edge(self) -> bool:
        edge = cheap_edges.cheapest_edge(self.model, self.region, self.prices)
        return edge < CHEAP_EDGE * self._optimum + self._refund

    def _lower_boundary(self) -> Projection | Reentry:
        if not loses_safely(self.model):
            return Reentry(self.model, self.region)
        *outer, inner = self.prices[self.region.axes].tolist()
        return Projection(inner, tuple(outer))

    def _has_time(self, attempts: float) -> bool:
        """Whether the time left is that of so many attempts like the last."""
        return self.budget.time_limit - self.budget.seconds > attempts * self.attempts[-1].seconds

    def _upper_comes_first(self) -> bool:
        """Whether one problem may be enough on this region, or all that there is time for."""
        interval = self.interval
        near = interval.gap < NEAR * interval.rtol
        return interval.has_upper_values and (near or not self._has_time(LEAST))

    def run(self, go_on: Callable[[list[Attempt]], bool]) -> Stop | None:
        """Grow the region until the bounds meet, something runs out, or ``go_on`` says no."""
        interval, budget, growth = self.interval, self.budget, self._growth
        for region in growth.regions(None if budget.exhausted() else self.region, self._memory):
            if is_whole(self.model, region):
                return interval.settle(
                    NetworkOperator(self.model, region, Projection()), self.values
                )
            upper, upper_first = None, self._upper_comes_first()
            if upper_first:
                upper = interval.improve_upper(region, self.values)
                if not interval.is_open or not self._has_time(LEAST / 2):
                    interval.record(self.values.size)
                    closed = interval.gap <= interval.rtol
                    return None if closed else budget.exhausted() or "time-limit"
            operator = NetworkOperator(self.model, region, self._lower_boundary())
            found = interval.improve_lower(operator, self.values, brief=self._has_cheap_edge())
            self.values = found.values.reshape(operator.shape)
            if interval.is_open and not upper_first and found.stop != "time-limit":
                upper = interval.improve_upper(region, self.values)
            interval.record(operator.states)
            if interval.gap <= interval.rtol:
                return None
            if interval.upper - interval.lower < ROUNDING_FLOOR * found.bounds.rounding:
                return "rounding"
            hopeless = not self.within_reach and operator.states > TOKEN_STATES
            if budget.exhausted() or hopeless or self._room(region) < LEAST_ROOM:
                break
            if not growth.record(region.size, interval.gap, go_on):
                return budget.exhausted() or "time-limit"
            sweeps = min(max(int(SURVEY_SHARE * found.sweeps), LEAST_SURVEY), MOST_SURVEY)
            shares = self._survey(operator, upper, sweeps)
            if upper is not None and interval.has_upper_values:
                self.values = self.values + UPPER_WEIGHT * (upper[0] - self.values)
            del operator, upper, found
            if not budget.exhausted():
                growth.proposed = self._grow(shares)
        return growth.stop

    def _survey(
        self, operator: NetworkOperator, upper: tuple[Floats, Ints] | None, sweeps: int
    ) -> Floats:
        """Find where the system spends its time, and set the prices for the next region."""
        surveyed, masses = self._masses
        masses = shapes.embedded(masses, surveyed, self.region)
        shares = occupancy(operator, operator.greedy(self.values), masses, sweeps, self.budget)
        self._masses = self.region, masses
        self.prices[:] = 0
        cheap = cheap_edges.cheap_queues(
            self.model, self.region, self.interval.lower, self.interval.upper
        )
        if upper is not None and len(cheap):
            values, actions = upper
            sweeps = min(PRICED_SURVEY * sweeps, MOST_SURVEY)
            served = occupancy(operator, actions, masses.copy(), sweeps, self.budget)
            seen = self.model, self.region, values, served
            for queue in cheap:
                self.prices[queue] = cheap_edges.marginal_price(*seen, queue)
            shares += served
        return shares

    def _grow(self, shares: Floats) -> Region | None:
        """Move to a larger region, unless none fits."""
        if turned := shapes.reoriented(self.region, PRICED_TURN if self.prices.any() else TURN):
            self.region, order = turned
            self.values, shares = self.values[:, order], shares[order]
            self._masses = self.region, self._masses[1][:, order]
            self.prices[:] = 0
        larger = self._next_region(shares)
        if larger is None:
            return None
        # Refunds must not make it worth while to let the outer queues overflow.
        spare = cheap_edges.cheapest_edge(self.model, larger, self.prices) - self.interval.lower
        self.prices = np.minimum(self.prices, max(REFUND_SHARE * spare, 0.0))
        self.values = extended(self.model, self.values, self.region, larger)
        self.region = larger
        return larger

    def _needed_simplices(self) -> Iterator[Floats]:
        """The intercepts of the simplices that the next region needs for the proofs' sake."""
        model, region, polling = self.model, self.region, self.interval.polling
        if polling and reach(model, region, polling.mean_work)[0] < LEAST_REACH:
            yield self.base
        if self._has_cheap_edge():
            # A full queue must cost more than the optimum, or the lower problem just fills it.
            lower, upper = self.interval.lower, self.interval.upper
            guess = max(self._optimum, min(math.sqrt(lower * upper), MOST_RAISE * lower))
            cost = SAFE_EDGE * guess + self._refund
            yield cheap_edges.cost_intercepts(model, region, cost, self.prices)

    def _with_simplices(self, size: float) -> Region:
        """The present region and the needed simplices, each cut down to about ``size`` vectors."""
        tops, axes = self.model.tops, self.region.axes
        fitted = (shapes.fitted_simplex(tops, own, size, axes) for own in self._needed_simplices())
        return shapes.union(self.region, *fitted)

    def _next_region(self, shares: Floats) -> Region | None:
        """A region of about the scheduled size, or as large as fits in memory."""
        model, region = self.model, self.region
        seconds = self.budget.time_limit - self.budget.seconds
        room, rtol = MEMORY_AIM * self._room(region), self.interval.rtol
        fitting = room * region.size
        share = TIME_SHARE if self.interval.gap < STEADY_GAP else EARLY_TIME_SHARE
        size = next_size(self.attempts, len(region.axes), rtol, seconds, room, share)
        size = min(size, fitting)
        most = min(WHOLE_FACTOR * size, fitting)
        if box := shapes.whole_box(model.tops, most, region.axes):
            return box
        core, needed = shapes.likely_core(region, shares, CORE), self._with_simplices(size)
        queues = max(int((region.tops < model.tops).sum()), 1)  # those that can still grow
        factor, best, outer = (size / core.size) ** (1 / queues), None, region.axes[:-1]
        if needed.size > max(FIT_LOW * size, region.size):
            factor = 1.0
        for_simplices = size
        for _ in range(FIT_TRIES):
            larger = shapes.union(needed, shapes.dilated(model.tops, core, factor))
            if model.buffered.any():
                larger = shapes.union(region, ordered(model, larger, most))
            for queue in outer[self.prices[outer] > 0]:
                larger = shapes.filled(larger, queue, larger.tops[queue]) or larger
            if self._room(larger) < 1 or disordered(model, larger):
                size = min(size, MEMORY_RETRY * larger.size * min(self._room(larger), 1))
            elif larger.size > region.size:
                best, wanted = larger, size - region.size
                if FIT_LOW * wanted < larger.size - region.size < FIT_HIGH * wanted:
                    break
            if factor == 1 and larger.size > size:
                for_simplices *= size / larger.size
                needed = self._with_simplices(for_simplices)
            factor = max(factor * (size / larger.size) ** (1 / queues), 1.0)
        return best
