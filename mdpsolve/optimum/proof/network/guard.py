"""Bounds on a guarded policy's cost. See "The guard" in docs/certificates.md."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints
from mdpsolve.mdp.chain import MarkovChain, drift_range, with_costs
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.hand_back import least_workload_outside
from mdpsolve.policies.network.polling.drift import (
    cost_top,
    roundings,
    safe_lyapunov,
    value_rounding,
)
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.solvers.bellman.operator import Bounds

#: The weights are raised this many times as much as would just bring the drift outside to the cost.
MARGIN = 1.3


class States(NamedTuple):
    """What each state of a chain stands for."""

    visits: Ints  # the visit that polling aims at, where it is in charge
    nodes: Ints
    vectors: Ints
    leaves: Floats  # by queue too: 1 where an arrival would leave the region
    astray: Bools  # whether it must first finish a job or a changeover that polling would not


@dataclass(frozen=True, eq=False)
class Cut:
    """A policy's chain on a region. An arrival that would leave it leads to ``start`` instead."""

    chain: MarkovChain
    start: int
    exits: Floats  # by state: the rate of such arrivals
    entries: Ints  # the states in which the true system can come back

    def values(self, costs: Floats) -> Floats:
        """The relative values of these costs, with 0 at the start."""
        same = np.array_equal(costs, self.chain.costs)
        chain = self.chain if same else with_costs(self.chain, costs)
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


def entries(model: Dynamics, tour: Ints, region: Region) -> tuple[Ints, Ints]:
    """The visits and vectors with which polling can come into the region, by a phase of service."""
    levels, found = region.vectors(), []
    for visit, queue in enumerate(tour):
        above = levels.copy()
        above[:, queue] += 1
        vectors = np.flatnonzero((region.index(above) < 0) & (above[:, queue] <= model.tops[queue]))
        found.append(np.stack([np.full(len(vectors), visit), vectors]))
    visits, vectors = np.hstack(found)
    return visits, vectors


def _at(lyapunov: PollingLyapunov, visits: Ints, nodes: Ints, levels: Ints) -> Floats:
    values = np.empty(len(visits))
    for visit in np.unique(visits).tolist():
        these = np.flatnonzero(visits == visit)
        values[these] = lyapunov.values(levels[these], visit)[nodes[these], np.arange(len(these))]
    return values


def _until_free(lyapunov: PollingLyapunov, tops: Ints) -> float:
    """A bound on the mean cost until a job or a changeover ends, plus L then, from up to ``tops``."""
    model, graph = lyapunov.model, lyapunov.model.graph
    # A changeover leaves no node twice.
    slowest = np.where(graph.rates > 0, graph.rates, np.inf).min(axis=1)
    time = max((1 / slowest).sum(), (1 / model.service_rates).max())
    jobs = model.jobs_and_phases(tops)[0]
    rate = model.holding_costs @ jobs + model.arrival_rates @ model.loss_costs
    size = value_rounding(lyapunov, tops) / (roundings(model) * EPSILON)  # at least |L|
    arrivals = 1 + time * model.arrival_rates.sum()
    return float(3 * arrivals * (arrivals * size + time * (rate + graph.cost_rates.max())))


def cost_bounds(
    model: Dynamics, tour: Ints, region: Region, cut: Cut, states: States, ways: tuple[Ints, Ints]
) -> Bounds:
    """Bounds on the cost of a policy that polls beyond ``region``. ``ways`` are its `entries`."""
    (visits, vectors), levels = ways, region.vectors()
    lower = bound(cut, 0 * cut.exits, np.zeros(len(visits)), -1)
    outside = least_workload_outside(model, region, model.work_costs) * (1 - 1e-12)
    lower = max(min(lower, outside), 0)

    # Weights that are raised by `slope * shape` lower the drift where there is more work than usual.
    plain = PollingLyapunov(model, model.work_costs, tour)
    shape = np.where(model.buffered, 0, model.service_rates)
    edge = least_workload_outside(model, region, shape) * (1 - 1e-12)
    surplus = cost_top(safe_lyapunov(model, model.work_costs, tour), 0 * shape)
    surplus = max(surplus - lower, 0)
    if not (room := edge - shape @ plain.mean_work) > 0 or math.isinf(surplus):
        return Bounds(lower, math.inf)
    slope = MARGIN * surplus / room
    lyapunov = safe_lyapunov(model, model.work_costs + slope * shape, tour)
    top = cost_top(lyapunov, slope * shape)
    tops, lumps = region.tops + model.phase_counts, 0 * cut.exits
    error, detour = value_rounding(lyapunov, tops), _until_free(lyapunov, tops)
    for queue, rate in enumerate(model.arrival_rates):
        these = np.flatnonzero(states.leaves[:, queue])
        beyond = model.after_arrival(levels[states.vectors[these]], queue)
        exits = _at(lyapunov, states.visits[these], states.nodes[these], beyond)
        lumps[these] += rate * np.where(states.astray[these], detour, exits + error)
    upper = bound(cut, lumps, _at(lyapunov, visits, tour[visits], levels[vectors]) - error, 1)
    return Bounds(lower, max(upper, top + abs(top) * 1e-12 - slope * edge))
