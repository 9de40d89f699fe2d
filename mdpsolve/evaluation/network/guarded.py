"""A guarded policy's chain on regions beyond which it is sure to poll, and the bounds from that."""

from collections.abc import Iterator

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.evaluation.network.policy_chain import PolicyChain, memory_needed, policy_chain
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.spaces.growth import Growth
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.shapes import simplex_size
from mdpsolve.optimum.proof.network import guard
from mdpsolve.optimum.search.network.cheap_edges import MOST_STRETCH
from mdpsolve.policies.memory import guard_number, guard_place
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.held import FREE, HeldMemory, joined, memory_and_commitment
from mdpsolve.policies.network.policy import behaviour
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
    size, is_held = len(model.queues), isinstance(behaviour(policy).memory, HeldMemory)
    memories = joined(guard_number(visits), FREE, size) if is_held else guard_number(visits)
    found = policy_chain(policy.network, policy, region, budget, (memories, tour[visits], vectors))
    memories, commitments = found.memories, np.full(len(found.nodes), FREE)
    if is_held:
        memories, commitments = memory_and_commitment(found.memories, size)
    places, blocked = guard_place(memories), found.blocked[found.vectors]
    # A job is a commitment to the server's own node.
    ends = np.where(commitments >= size, found.nodes, commitments)
    astray = (commitments != FREE) & (ends != model.first_stops[found.nodes, tour[places]])
    states = guard.States(places, found.nodes, found.vectors, blocked, astray)
    cut = guard.Cut(found.chain, found.start, blocked @ model.arrival_rates, found.entries)
    return found, guard.cost_bounds(model, tour, region, cut, states, (visits, vectors))


def guarded_bounds(policy: Guarded, growth: Growth[Floats]) -> Iterator[tuple[PolicyChain, Bounds]]:
    """Proven bounds from ever larger simplices, named by their intercepts. There may be none."""
    network, model = policy.network, dynamics(policy.network)

    def simplex(jobs: Floats, most: int) -> Floats | None:
        intercepts = np.where(model.buffered, WHOLE, jobs * model.phase_counts)
        fits = simplex_size(intercepts, model.tops) * len(model.nodes) <= most
        return intercepts if fits and not model.buffered.all() else None

    def memory(intercepts: Floats) -> int:
        return memory_needed(network, policy, int(simplex_size(intercepts, model.tops)))

    jobs = np.full(len(model.queues), float(policy.limit))
    for intercepts in growth.regions(simplex(jobs, FIRST_STATES), memory):
        found, bounds = _bounds(policy, Region.simplex(intercepts, None, model.tops), growth.budget)
        yield found, bounds
        cheap = MARGIN * found.chain.gain[found.start] / model.holding_costs
        cheap = np.minimum(cheap, MOST_STRETCH * jobs)
        jobs = np.maximum(jobs * GROWTH ** (1 / (~model.buffered).sum()), cheap)
        growth.proposed = simplex(jobs, MOST_STATES)
