"""Bounds on a guarded policy's cost. See "The guard" in docs/certificates.md."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.mdp.chain import MarkovChain, drift_range, with_costs


@dataclass(frozen=True, eq=False)
class Cut:
    """A policy's chain on a region. An arrival that would leave it leads to ``start`` instead."""

    chain: MarkovChain
    start: int
    exits: Floats  # by state: the rate of such arrivals
    entries: Ints  # the states in which the true system can come back

    def values(self, costs: Floats) -> Floats:
        """The relative values of these costs, with 0 at the start."""
        chain = (
            self.chain if np.array_equal(costs, self.chain.costs) else with_costs(self.chain, costs)
        )
        return chain.relative_values - chain.relative_values[self.start]

    @cached_property
    def exit_values(self) -> Floats:
        """Those of a cost of 1 for each exit."""
        return self.values(self.exits)


def bound(cut: Cut, lumps: Floats, returns: Floats, sign: int) -> float:
    """The greatest residual for the ``sign`` 1, or the least for -1, with rounding allowed for.

    Outside the region, the test function is V + K. ``lumps`` is by state the sum over its exits of
    rate × V, and ``returns`` is V at the entries. K is such that coming back never raises the
    function (for -1, never lowers it).
    """
    chain, each = cut.chain, cut.exit_values
    plain = cut.values(chain.costs + lumps)
    needed = sign * (plain[cut.entries] - returns) / (1 - each[cut.entries])
    offset = sign * (needed.max() + 1e-6 * (abs(needed).max() + abs(returns).max()))
    values = plain + offset * each
    at = values[cut.entries]
    room = sign * (returns + offset - at) - 4 * EPSILON * (abs(returns) + abs(offset) + abs(at))
    if not np.all(room >= 0):
        return sign * math.inf
    low, high = drift_range(chain, values, chain.costs + lumps + offset * cut.exits)
    sizes = chain.costs + abs(lumps) + abs(offset) * cut.exits
    rounding = 1000 * EPSILON * sizes  # each is a sum with a term or two for each queue
    return float((high + rounding).max() if sign > 0 else (low - rounding).min())
