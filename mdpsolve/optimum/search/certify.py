"""The optimal cost of the untruncated system, between proven bounds.

The bounds start from closed forms. Each stage then solves two finite problems on one region:
one whose optimum is a lower bound, and one whose policy, with a polling fallback, attains an upper
bound. The next region takes the shape of the likely states. docs/certificates.md has the proofs.
"""

from __future__ import annotations

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget, Stop
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces import growth
from mdpsolve.models.spaces.boundary import Shed
from mdpsolve.models.spaces.occupancy import occupancy
from mdpsolve.models.spaces.operator import NetworkOperator
from mdpsolve.models.spaces.region import Region, RegionTooWideError
from mdpsolve.optimum.proof import hand_back
from mdpsolve.optimum.result import Optimum
from mdpsolve.optimum.search.interval import Interval
from mdpsolve.optimum.search.schedule import Stage, next_size

FIRST_STATES = 20_000
#: With more queues, no table that fits in memory improves on the closed forms.
MAX_TABLE_QUEUES = 30
#: Where no region that fits in memory gives an upper bound, stop at about this many states.
TOKEN_STATES = 100_000
#: The peak memory of a stage, by state and by row and queue, measured with some margin.
BYTES_PER_STATE, BYTES_PER_LINK = 66, 60


class _Search:
    """The present region, with the values and masses that warm-start the next."""

    def __init__(self, interval: Interval) -> None:
        network = self.network = interval.network
        self.interval, self.budget = interval, interval.budget
        nodes, queues = len(network.nodes), len(network.demand_points)
        means = interval.polling.mean_work * network.service_rates * network.phase_counts
        #: A simplex that is large enough for the fallback to hand back in.
        self.base = 1.4 * queues * means
        capacity = self.budget.max_memory / (BYTES_PER_STATE * nodes + BYTES_PER_LINK * queues / 3)
        shapes = self.base, np.full(queues, 1.4 * means.sum())
        self.within_reach = min(map(growth.simplex_size, shapes)) / 2 < capacity
        if capacity < 3:
            raise MemoryError
        size = min(FIRST_STATES / nodes, capacity / 3)
        costs = network.holding_costs / network.phase_counts
        affordable = np.minimum(interval.upper / costs, 10 * np.max(self.base) + 10)
        shape = np.maximum(self.base, affordable) + 3 * network.phase_counts
        self.region = growth.fitted_simplex(shape, size)
        self.values, self.price = growth.first_values(network, self.region) * 2, 0.0
        self.masses = np.zeros(self.values.shape, np.float32)
        self.stages: list[Stage] = []

    def _room(self, region: Region) -> float:
        """How many times over a stage on ``region`` would fit in memory."""
        states = len(self.network.nodes) * region.size
        links = len(region.axes) * len(region.lengths)
        return self.budget.max_memory / (BYTES_PER_STATE * states + BYTES_PER_LINK * links)

    def run(self) -> Stop | None:
        """Grow the region until the bounds meet, or something runs out."""
        interval, budget, began = self.interval, self.budget, self.budget.seconds
        while not budget.exhausted():
            operator = NetworkOperator(self.network, self.region, Shed(self.price))
            found = interval.improve_lower(operator, self.price, self.values)
            self.values, upper = found.values.reshape(operator.shape), None
            if interval.gap > interval.rtol and not budget.exhausted():
                upper = interval.improve_upper(self.region, self.values)
            interval.record(operator.states)
            if interval.gap <= interval.rtol:
                return None
            if interval.upper - interval.lower < 100 * found.bounds.rounding:
                return "rounding"
            hopeless = not self.within_reach and operator.states > TOKEN_STATES
            if budget.exhausted() or hopeless or self._room(self.region) < 1.2:
                break
            self.stages.append(Stage(self.region.size, interval.gap, budget.seconds - began))
            began = budget.seconds
            shares = self._survey(operator, upper, min(max(found.sweeps // 6, 6), 200))
            del operator, upper, found
            if budget.exhausted() or not self._grow(shares):
                break
        return budget.exhausted() or "memory-limit"

    def _survey(
        self, operator: NetworkOperator, upper: tuple[Floats, Ints] | None, sweeps: int
    ) -> Floats:
        """Find where the system spends its time, and set the price for the next stage."""
        shares = occupancy(operator, operator.greedy(self.values), self.masses, sweeps, self.budget)
        self.price = 0.0
        if upper is not None and growth.is_cheap(self.network, self.region, self.interval.upper):
            served = occupancy(operator, upper[1], self.masses.copy(), 4 * sweeps, self.budget)
            self.price = growth.marginal_price(self.network, self.region, upper[0], served)
            shares += served
        return shares

    def _grow(self, shares: Floats) -> bool:
        """Move to a larger region, unless none fits."""
        if turned := growth.reoriented(self.region):
            self.region, order = turned
            self.values, self.masses = self.values[:, order], self.masses[:, order]
            shares, self.price = shares[order], 0.0
        larger = self._next_region(shares)
        if larger is None:
            return False
        # Refunds must not make it worth while to let the outer queues overflow.
        spare = growth.cheapest_edge(self.network, larger) - self.interval.lower
        self.price = min(self.price, max(0.8 * spare, 0.0))
        self.values = growth.extended(self.network, self.values, self.region, larger)
        self.masses, self.region = growth.embedded(self.masses, self.region, larger), larger
        return True

    def _next_region(self, shares: Floats) -> Region | None:
        """A region of about the scheduled size, or as large as fits in memory."""
        region, interval, queues = self.region, self.interval, len(self.region.axes)
        seconds = self.budget.time_limit - self.budget.seconds
        size = next_size(self.stages, queues, interval.rtol, seconds)
        size = min(size, 0.97 * region.size * self._room(region))
        parts = [region]
        reach, _ = hand_back.reach(self.network, region, interval.polling.mean_work)
        if reach < hand_back.LEAST_REACH + 0.1:
            parts.append(growth.fitted_simplex(self.base, 0.7 * size, region.axes))
        if growth.cheapest_edge(self.network, region) < 1.3 * interval.lower:
            # A full queue must cost more than the optimum, or the lower problem just fills it.
            intercepts = growth.cost_intercepts(self.network, region, 1.6 * interval.lower)
            parts.append(growth.fitted_simplex(intercepts, 0.7 * size, region.axes))
        core, best = growth.likely_core(region, shares), None
        factor = (size / core.size) ** (1 / queues)
        for _ in range(10):
            larger = growth.union(*parts, growth.dilated(core, factor))
            if self._room(larger) < 1:
                size = min(size, 0.95 * larger.size * self._room(larger))
            elif larger.size > region.size:
                best = larger
                if (
                    0.8 * (size - region.size)
                    < larger.size - region.size
                    < 1.3 * (size - region.size)
                ):
                    break
            factor = max(factor * (size / larger.size) ** (0.8 / queues), 1.0)
        return best


def certify(network: Network, rtol: float, budget: Budget) -> Optimum:
    """The best proven interval that the budget allows, and a policy that attains its upper end."""
    network._require_stable()
    interval = Interval(network, rtol, budget)
    if interval.gap <= rtol:
        return interval.result(None)
    if len(network.demand_points) == 1:
        return interval.result("rounding")  # both closed forms are exact
    if len(network.demand_points) > MAX_TABLE_QUEUES:
        return interval.result("memory-limit")
    try:
        return interval.result(_Search(interval).run())
    except (MemoryError, RegionTooWideError):
        return interval.result("memory-limit")
