"""A network's `Envelope`. The mean residual is linear in rates and costs, so states are summed once."""

import numpy as np

from mdpsolve._core.arrays import Floats, offsets
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.envelope import Envelope
from mdpsolve.evaluation.network.policy_chain import PolicyChain, policy_chain
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.quantities import present_values
from mdpsolve.models.network.states.state_space import box_region, box_size
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.policies.network.tabular import actions_of

#: A policy with no table gets a box, which doubles until the policy spends under the first share of
#: its time at the edge, or it has the second number of vectors.
EDGE_SHARE, MOST_VECTORS = 1e-10, 200_000


def _chain(optimum: Optimum) -> tuple[PolicyChain, Region]:
    """The policy's chain, and the region of it. A closed form, as for one queue, has no region."""
    network, model, jobs = optimum.network, dynamics(optimum.network), 8
    if region := actions_of(optimum.policy).region:
        return policy_chain(network, optimum.policy, region, Budget()), region
    if optimum.stop or box_size(model, jobs) > MOST_VECTORS:
        raise InputError(
            "derivatives need a table of the optimal policy, and the solve made none: "
            "allow it more time or memory, or give truncate"
        )
    while True:
        region, jobs = box_region(model, jobs), 2 * jobs
        found = policy_chain(network, optimum.policy, region, Budget())
        at_edge = found.chain.stationary_distribution(found.start) @ found.blocked[found.vectors]
        if at_edge.sum() < EDGE_SHARE or box_size(model, jobs) > MOST_VECTORS:
            return found, region


def network_envelope(optimum: Optimum) -> Envelope:
    """From the policy's chain."""
    network, (found, region) = optimum.network, _chain(optimum)
    shares, values = found.chain.stationary_distribution(found.start), found.chain.relative_values
    levels, phases, size = region.vectors(), network.phase_counts, len(network.nodes)

    def figures(changed: Network) -> Floats:
        """The rates of switches, arrivals and phases; the cost rates of switches and of levels."""
        model = dynamics(changed)
        rates = (
            model.graph.rates.ravel(),
            model.arrival_rates,
            *(q.phase_rates for q in model.queues),
        )
        costs = (
            q.cost(np.arange(top + 1)) for q, top in zip(model.queues, region.tops, strict=True)
        )
        return np.concatenate([*rates, model.graph.cost_rates.ravel(), *costs])

    sources, targets = found.chain.rates.nonzero()
    kinds = found.nodes[sources] * size + found.nodes[targets]
    starts = size**2 + len(phases) + offsets(phases)
    for queue, level in enumerate(levels[found.vectors].T):
        before, after = level[sources], level[targets]
        kinds[after > before] = size**2 + queue
        kinds[after < before] = starts[queue] + -before[after < before] % phases[queue]
    flows = shares[sources] * (values[targets] - values[sources])
    weights = np.concatenate(
        [
            np.bincount(kinds, flows, starts[-1]),
            np.bincount(found.nodes * size + found.actions, shares, size**2),
            *(
                np.bincount(level[found.vectors], shares, top + 1)
                for level, top in zip(levels.T, region.tops, strict=True)
            ),
        ]
    )
    return Envelope(
        present_values(network),
        lambda changed: float(weights @ (figures(changed) - figures(network))),
        float(shares @ found.chain.costs),
        int(found.jobs.max()),
        (optimum.lower, optimum.upper),
        optimum.stop,
    )
