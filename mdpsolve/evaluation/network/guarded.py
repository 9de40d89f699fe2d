"""A guarded policy's chain on regions beyond which it is sure to poll, and the bounds from that."""

import math
from collections.abc import Iterator

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.evaluation.network.policy_chain import PolicyChain, memory_needed, policy_chain
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.spaces.growth import simplex_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.guard import Cut, bound
from mdpsolve.optimum.proof.network.hand_back import least_workload_outside
from mdpsolve.optimum.proof.network.polling_drift import drift_top, greatest_excess, value_rounding
from mdpsolve.optimum.search.network.cheap_edges import MOST_STRETCH
from mdpsolve.optimum.search.network.fallback import safe_potential
from mdpsolve.policies.memory import guard_number, guard_place
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.polling.potential import PollingPotential
from mdpsolve.solvers.bellman.operator import Bounds

#: With more states within the limit, or in any region, the chain takes minutes.
FIRST_STATES, MOST_STATES = 3_000_000, 20_000_000
#: Each region is this many times as large as the last.
GROWTH = 2.5
#: Outside a region, the cost rate is to be this many times the policy's, and the workload polling's.
MARGIN = 1.3
#: As an intercept, this leaves a finite queue its whole range.
WHOLE = 1e30


def _entries(model: Dynamics, tour: Ints, region: Region) -> tuple[Ints, Ints]:
    """The visits and vectors with which polling can come into the region, by a phase of service."""
    levels, found = region.vectors(), []
    for visit, queue in enumerate(tour):
        above = levels + (np.arange(len(model.queues)) == queue)
        vectors = np.flatnonzero((region.index(above) < 0) & (above[:, queue] <= model.tops[queue]))
        found.append(np.stack([np.full(len(vectors), visit), vectors]))
    visits, vectors = np.hstack(found)
    return visits, vectors


def _at(potential: PollingPotential, visits: Ints, nodes: Ints, levels: Ints) -> Floats:
    values = np.empty(len(visits))
    for visit in np.unique(visits).tolist():
        these = np.flatnonzero(visits == visit)
        values[these] = potential.values(levels[these], visit)[nodes[these], np.arange(len(these))]
    return values


def _bounds(policy: Guarded, region: Region, budget: Budget) -> tuple[PolicyChain, Bounds]:
    model, levels, tour = dynamics(policy.network), region.vectors(), policy.tour
    visits, vectors = _entries(model, tour, region)
    found = policy_chain(
        policy.network, policy, region, budget, (guard_number(visits), tour[visits], vectors)
    )
    blocked = found.blocked[found.vectors]
    cut = Cut(found.chain, found.start, blocked @ model.arrival_rates, found.entries)
    lower = bound(cut, 0 * cut.exits, np.zeros(len(visits)), -1)
    lower = min(lower, least_workload_outside(model, region, model.work_costs) * (1 - 1e-12))

    # Weights that are raised by `slopes` lower the drift wherever there is more work than usual.
    plain, shape = PollingPotential(model, model.work_costs, tour), model.service_rates
    shape = shape * ~model.buffered
    edge = least_workload_outside(model, region, shape) * (1 - 1e-12)
    surplus = drift_top(safe_potential(model, model.work_costs, tour), 0 * shape)
    surplus = max(surplus + greatest_excess(model) - max(lower, 0), 0)
    if not (room := edge - shape @ plain.mean_work) > 0 or math.isinf(surplus):
        return found, Bounds(max(lower, 0), math.inf)
    slope = MARGIN * surplus / room
    potential = safe_potential(model, model.work_costs + slope * shape, tour)
    top = drift_top(potential, slope * shape) + greatest_excess(model)
    error, lumps = value_rounding(potential, region.tops + model.phase_counts), 0 * cut.exits
    for queue, rate in enumerate(model.arrival_rates):
        states = np.flatnonzero(blocked[:, queue])
        beyond = model.after_arrival(levels[found.vectors[states]], queue)
        exits = _at(potential, guard_place(found.memories[states]), found.nodes[states], beyond)
        lumps[states] += rate * (exits + error)
    upper = bound(cut, lumps, _at(potential, visits, tour[visits], levels[vectors]) - error, 1)
    return found, Bounds(max(lower, 0), max(upper, top + abs(top) * 1e-12 - slope * edge))


def guarded_bounds(policy: Guarded, budget: Budget) -> Iterator[tuple[PolicyChain, Bounds]]:
    """Proven bounds from ever larger regions, while they fit. There may be none."""
    network, model = policy.network, dynamics(policy.network)
    jobs, most = np.full(len(model.queues), float(policy.limit)), FIRST_STATES
    while not model.buffered.all():
        intercepts = np.where(model.buffered, WHOLE, jobs * model.phase_counts)
        size = simplex_size(intercepts, model.tops)
        if size * len(model.nodes) > most or (
            memory_needed(network, policy, int(size)) > budget.max_memory
        ):
            return
        found, bounds = _bounds(policy, Region.simplex(intercepts, None, model.tops), budget)
        yield found, bounds
        cheap = MARGIN * found.chain.gain[found.start] / model.holding_costs
        cheap = np.minimum(cheap, MOST_STRETCH * jobs)
        jobs, most = np.maximum(jobs * GROWTH ** (1 / (~model.buffered).sum()), cheap), MOST_STATES
