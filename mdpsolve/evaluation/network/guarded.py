"""A guarded policy's chain on regions beyond which it is sure to poll, and the bounds from that."""

from collections.abc import Iterator

import numpy as np

from mdpsolve._core.budget import Budget
from mdpsolve.evaluation.network.policy_chain import PolicyChain, memory_needed, policy_chain
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.spaces.growth import simplex_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network import guard
from mdpsolve.optimum.search.network.cheap_edges import MOST_STRETCH
from mdpsolve.policies.network.guard import POLLING, Guarded
from mdpsolve.solvers.bellman.operator import Bounds

#: With more states within the limit, or in any region, the chain takes minutes.
FIRST_STATES, MOST_STATES = 3_000_000, 20_000_000
#: Each region is this many times as large as the last.
GROWTH = 2.5
#: Outside a region, the cost rate is to be this many times the policy's.
MARGIN = 1.3
#: As an intercept, this leaves a finite queue its whole range.
WHOLE = 1e30


def _bounds(policy: Guarded, region: Region, budget: Budget) -> tuple[PolicyChain, Bounds]:
    model, tour = dynamics(policy.network), policy.tour
    visits, vectors = guard.entries(model, tour, region)
    starts = POLLING - visits, tour[visits], vectors
    found = policy_chain(policy.network, policy, region, budget, starts)
    blocked = found.blocked[found.vectors]
    states = guard.States(POLLING - found.memories, found.nodes, found.vectors, blocked)
    cut = guard.Cut(found.chain, found.start, blocked @ model.arrival_rates, found.entries)
    return found, guard.cost_bounds(model, tour, region, cut, states, (visits, vectors))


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
