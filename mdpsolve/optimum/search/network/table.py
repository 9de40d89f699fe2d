"""Bounds from tables on ever larger regions.

Two finite problems are solved on each region:
one whose optimum is a lower bound, and one whose policy, with a polling fallback, attains an upper
bound. The next region takes the shape of the likely states. docs/certificates.md has the proofs.
"""

from collections.abc import Callable

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Stop
from mdpsolve.models.network.states.boundary import Projection, disordered, is_whole
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.spaces import growth
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.search.network import cheap_edges
from mdpsolve.optimum.search.network.fallback import LEAST_REACH, reach
from mdpsolve.optimum.search.network.interval import Interval
from mdpsolve.optimum.search.network.occupancy import occupancy
from mdpsolve.optimum.search.schedule import Attempt, next_size

#: The first region takes a moment to solve, and leaves room in memory to grow by this factor.
FIRST_STATES, FIRST_ROOM = 20_000, 3
#: Its intercepts are where one queue costs as much as polling, but at most this many times those
#: of the base simplex; and then a few jobs more, for queues that are nearly always empty.
FIRST_STRETCH, FIRST_JOBS = 10, 3
#: The true values of a first region are about this many times the fluid model's.
FLUID_FACTOR = 2
#: The base simplex is this many times one through polling's mean queues: above `LEAST_REACH`, so
#: that rounding to whole levels leaves enough. It is added until the reach has the margin.
BASE_REACH, REACH_MARGIN = 1.4, 0.1
#: A queue that polling leaves out needs its whole range: an intercept this many times as long.
UNPOLLED = 1000.0
#: A region may exceed its planned size by this factor, to take in the whole of finite queues.
WHOLE_FACTOR = 4
#: A guess at the vectors in a row, and the share of the base simplex that a shaped region needs.
TYPICAL_ROW, SHAPED_SHARE = 3, 0.5
#: With more queues, no table that fits in memory improves on the closed forms.
MAX_TABLE_QUEUES = 30
#: Where no region that fits in memory gives an upper bound, stop at about this many states.
TOKEN_STATES = 100_000
#: The peak memory of a region's problems, by state and by row and queue, measured with some margin.
BYTES_PER_STATE, BYTES_PER_LINK = 66, 60
#: Growing by less than this factor gains too little. A region aims a little below the memory
#: limit, and further below after overshooting it, since its size is hard to hit.
LEAST_ROOM, MEMORY_AIM, MEMORY_RETRY = 1.2, 0.97, 0.95
#: Bounds within this many allowances for rounding can come no closer.
ROUNDING_FLOOR = 100
#: The rough distribution gets this share of the sweeps that the values took, within these limits.
#: A priced queue mixes slowly, and gets a multiple.
SURVEY_SHARE, LEAST_SURVEY, MOST_SURVEY, PRICED_SURVEY = 1 / 8, 5, 100, 3
#: Refunds may take this share of the margin by which an overflow costs more than the optimum.
REFUND_SHARE = 0.8
#: An edge that costs less than the first multiple of the lower bound is moved out to the second.
CHEAP_EDGE, SAFE_EDGE = 1.3, 1.6
#: A simplex that is added for the proof's sake takes at most this share of the next region.
SIMPLEX_SHARE = 0.7
#: The likely states are scaled in damped steps, until the growth is within these shares of the aim.
FIT_TRIES, FIT_DAMPING, FIT_LOW, FIT_HIGH = 10, 0.8, 0.8, 1.3


class TableSearch:
    """The present region, with the values and masses that warm-start the next."""

    def __init__(self, interval: Interval) -> None:
        model = self.model = interval.model
        self.interval, self.budget = interval, interval.budget
        nodes, queues = len(model.nodes), len(model.queues)
        means = (interval.polling.mean_work if interval.polling else 0) * model.service_rates
        means *= model.phase_counts
        #: A simplex that is large enough for the fallback to hand back in.
        self.base = np.where(means > 0, BASE_REACH * queues * means, UNPOLLED * model.tops)
        capacity = self.budget.max_memory / (
            BYTES_PER_STATE * nodes + BYTES_PER_LINK * queues / TYPICAL_ROW
        )
        shapes = self.base, np.where(means > 0, BASE_REACH * means.sum(), self.base)
        #: About the fewest states on which a table can prove an upper bound.
        self.least_states = (
            nodes * SHAPED_SHARE * min(growth.simplex_size(shape, model.tops) for shape in shapes)
        )
        self.within_reach = self.least_states < nodes * capacity
        if capacity < FIRST_ROOM:
            raise MemoryError
        size = min(FIRST_STATES / nodes, capacity / FIRST_ROOM)
        costs = model.holding_costs / model.phase_counts
        base = np.where(means > 0, self.base, queues * model.tops.astype(float))
        affordable = np.minimum(interval.upper / costs, FIRST_STRETCH * (np.max(base) + 1))
        shape = np.maximum(base, affordable) + FIRST_JOBS * model.phase_counts
        self.region = growth.whole_box(model, min(WHOLE_FACTOR * size, capacity)) or growth.ordered(
            model, growth.fitted_simplex(model, shape, size), min(WHOLE_FACTOR * size, capacity)
        )
        self.values = growth.first_values(model, self.region) * FLUID_FACTOR
        self.prices = np.zeros(queues)
        self.masses = np.zeros(self.values.shape, np.float32)
        self.attempts: list[Attempt] = []

    def _room(self, region: Region) -> float:
        """How many times over the problems on ``region`` would fit in memory."""
        states = len(self.model.nodes) * region.size
        links = len(region.axes) * len(region.lengths)
        return self.budget.max_memory / (BYTES_PER_STATE * states + BYTES_PER_LINK * links)

    @property
    def _refund(self) -> float:
        """The margin that the edges need, if priced outer queues are to have their full prices."""
        return float(self.prices[self.region.axes[:-1]].max(initial=0)) / REFUND_SHARE

    def _has_cheap_edge(self) -> bool:
        edge = cheap_edges.cheapest_edge(self.model, self.region, self.prices)
        return edge < CHEAP_EDGE * self.interval.lower + self._refund

    def run(self, go_on: Callable[[list[Attempt]], bool]) -> Stop | None:
        """Grow the region until the bounds meet, something runs out, or ``go_on`` says no."""
        interval, budget, began = self.interval, self.budget, self.budget.seconds
        while not budget.exhausted():
            *outer, inner = self.prices[self.region.axes].tolist()
            operator = NetworkOperator(self.model, self.region, Projection(inner, tuple(outer)))
            if is_whole(self.model, self.region):
                return interval.settle(operator, self.values)
            found = interval.improve_lower(operator, self.values, brief=self._has_cheap_edge())
            self.values, upper = found.values.reshape(operator.shape), None
            if interval.gap > interval.rtol and not budget.exhausted():
                upper = interval.improve_upper(self.region, self.values)
            interval.record(operator.states)
            if interval.gap <= interval.rtol:
                return None
            if interval.upper - interval.lower < ROUNDING_FLOOR * found.bounds.rounding:
                return "rounding"
            hopeless = not self.within_reach and operator.states > TOKEN_STATES
            if budget.exhausted() or hopeless or self._room(self.region) < LEAST_ROOM:
                break
            self.attempts.append(Attempt(self.region.size, interval.gap, budget.seconds - began))
            if not go_on(self.attempts):
                return "time-limit"
            began = budget.seconds
            sweeps = min(max(int(SURVEY_SHARE * found.sweeps), LEAST_SURVEY), MOST_SURVEY)
            shares = self._survey(operator, upper, sweeps)
            del operator, upper, found
            if budget.exhausted() or not self._grow(shares):
                break
        return budget.exhausted() or "memory-limit"

    def _survey(
        self, operator: NetworkOperator, upper: tuple[Floats, Ints] | None, sweeps: int
    ) -> Floats:
        """Find where the system spends its time, and set the prices for the next region."""
        shares = occupancy(operator, operator.greedy(self.values), self.masses, sweeps, self.budget)
        self.prices[:] = 0
        cheap = cheap_edges.cheap_queues(
            self.model, self.region, self.interval.lower, self.interval.upper
        )
        if upper is not None and len(cheap):
            served = occupancy(
                operator,
                upper[1],
                self.masses.copy(),
                min(PRICED_SURVEY * sweeps, MOST_SURVEY),
                self.budget,
            )
            seen = self.model, self.region, upper[0], served
            for queue in cheap:
                self.prices[queue] = cheap_edges.marginal_price(*seen, queue)
            shares += served
        return shares

    def _grow(self, shares: Floats) -> bool:
        """Move to a larger region, unless none fits."""
        if turned := growth.reoriented(self.region):
            self.region, order = turned
            self.values, self.masses = self.values[:, order], self.masses[:, order]
            shares = shares[order]
            self.prices[:] = 0
        larger = self._next_region(shares)
        if larger is None:
            return False
        # Refunds must not make it worth while to let the outer queues overflow.
        spare = cheap_edges.cheapest_edge(self.model, larger, self.prices) - self.interval.lower
        self.prices = np.minimum(self.prices, max(REFUND_SHARE * spare, 0.0))
        self.values = growth.extended(self.model, self.values, self.region, larger)
        self.masses, self.region = growth.embedded(self.masses, self.region, larger), larger
        return True

    def _next_region(self, shares: Floats) -> Region | None:
        """A region of about the scheduled size, or as large as fits in memory."""
        region, interval, queues = self.region, self.interval, len(self.region.axes)
        seconds = self.budget.time_limit - self.budget.seconds
        size = next_size(self.attempts, queues, interval.rtol, seconds)
        size = min(size, MEMORY_AIM * region.size * self._room(region))
        most = min(WHOLE_FACTOR * size, MEMORY_AIM * region.size * self._room(region))
        if box := growth.whole_box(self.model, most, region.axes):
            return box
        parts = [region]
        if (polling := interval.polling) and reach(self.model, region, polling.mean_work)[
            0
        ] < LEAST_REACH + REACH_MARGIN:
            parts.append(
                growth.fitted_simplex(self.model, self.base, SIMPLEX_SHARE * size, region.axes)
            )
        if self._has_cheap_edge():
            # A full queue must cost more than the optimum, or the lower problem just fills it.
            cost = SAFE_EDGE * interval.lower + self._refund
            intercepts = cheap_edges.cost_intercepts(self.model, region, cost, self.prices)
            parts.append(
                growth.fitted_simplex(self.model, intercepts, SIMPLEX_SHARE * size, region.axes)
            )
        core, best, outer = growth.likely_core(region, shares), None, region.axes[:-1]
        queues = max(int((region.tops < self.model.tops).sum()), 1)  # those that can still grow
        factor = (size / core.size) ** (1 / queues)
        for _ in range(FIT_TRIES):
            larger = growth.union(*parts, growth.dilated(self.model, core, factor))
            if self.model.buffered.any():
                larger = growth.union(region, growth.ordered(self.model, larger, most))
            for queue in outer[self.prices[outer] > 0]:
                larger = growth.filled(larger, queue, larger.tops[queue]) or larger
            if self._room(larger) < 1 or disordered(self.model, larger):
                size = min(size, MEMORY_RETRY * larger.size * min(self._room(larger), 1))
            elif larger.size > region.size:
                best = larger
                wanted = size - region.size
                if FIT_LOW * wanted < larger.size - region.size < FIT_HIGH * wanted:
                    break
            factor = max(factor * (size / larger.size) ** (FIT_DAMPING / queues), 1.0)
        return best
