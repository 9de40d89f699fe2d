"""Keeping the lower problem from abandoning a queue at a cheap edge of its region.

Either the edge is moved out until it costs more than the optimum, or the work beyond it gets a price.
"""

import numpy as np

from mdpsolve._core.arrays import TINY, Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.states.boundary import Reentry, loses_safely
from mdpsolve.models.spaces.region import Region

#: Covering a cost may stretch an axis by at most this factor at once.
MOST_STRETCH = 3
#: A price fills the region out along an outer queue. That pays only if its jobs cost less than this
#: share of the dearest.
OUTER_SHARE = 0.02
#: The mean rise in the values is taken over about this many vectors.
SAMPLE = 200_000


def cheap_queues(model: Dynamics, region: Region, lower: float, upper: float) -> Ints:
    """The queues to price, given bounds on the optimum."""
    costs = model.at(Queue.cost, region.tops[None] + 1)[0]
    cheap = MOST_STRETCH * costs < lower
    cheap &= model.holding_costs < OUTER_SHARE * model.holding_costs.max()
    cheap[region.axes[-1]] = costs[region.axes[-1]] < upper
    return np.flatnonzero(cheap & ~model.buffered & loses_safely(model))


def marginal_price(
    model: Dynamics, region: Region, values: Floats, shares: Floats, queue: int
) -> float:
    """The mean rise in the values for a unit of a queue's work."""
    at = np.arange(0, region.size, region.size // SAMPLE + 1)
    ahead = region.index(model.after_arrival(region.vectors(at), queue))
    at, ahead = at[ahead >= 0], ahead[ahead >= 0]
    rise = shares[at] @ (values[:, ahead] - values[:, at]).mean(axis=0)
    return max(float(rise / max(shares[at].sum(), TINY) * model.service_rates[queue]), 0.0)


def cheapest_edge(model: Dynamics, region: Region, prices: Floats) -> float:
    """The least holding cost at which an outer queue with no price overflows."""
    if not loses_safely(model):
        return Reentry(model, region).least_cost
    outer = region.axes[:-1]
    costs = region.rows @ (model.holding_costs / model.phase_counts)[outer]
    overflows = (region.rows_ahead < 0) & (
        (region.rows < model.tops[outer]) & (prices[outer] == 0)
    ).T
    return float(costs[overflows.any(axis=0)].min(initial=np.inf))


def cost_intercepts(model: Dynamics, region: Region, cost: float, prices: Floats) -> Floats:
    """Where each queue alone has this cost: not far beyond the region, nor at all with a price."""
    levels = cost * model.phase_counts / model.holding_costs
    return np.minimum(levels, np.where(prices > 0, 1, MOST_STRETCH) * (region.tops + 1))
