"""The paper's corollary on the expected time from a stage to a demand point."""

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import state_at
from mdpsolve.models.network.states.transitions import Transitions
from mdpsolve.models.spaces.shapes import fitted_simplex
from mdpsolve.policies.network.policy import Policy, actions_at
from mdpsolve.validation.claims.finding import (
    Finding,
    Subject,
    all_actions,
    describe,
    finding,
    require,
)

#: A start counts only if no more arrivals than this are expected to be blocked on its walk.
EDGE = 1e-7
#: A simulation starts from each stage with so many vectors, and walks from each this many times.
VECTORS, WALKS = 8, 50
#: Its verdict must be clear by this many standard errors. A walk is given up after so many events.
ERRORS, MOST_EVENTS = 5, 20_000


def _walk(
    policy: Policy, rate: float, nodes: Ints, levels: Ints, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """For each start, an unbiased estimate of the time to a demand point, and whether it got there.

    Each crossing and each idle wait counts at its mean length, which takes out most of the noise.
    """
    model, times = dynamics(policy.network), np.zeros(len(nodes))
    size, arriving = len(model.queues), model.arrival_rates.sum()
    for _ in range(MOST_EVENTS):
        if not len(under_way := np.flatnonzero(nodes >= size)):
            break
        here, actions = nodes[under_way], nodes[under_way]
        for node in np.unique(here).tolist():
            actions[here == node] = actions_at(policy, node, levels[under_way[here == node]])
        crosses = (actions != here) & (rng.random(len(here)) < rate / (rate + arriving))
        times[under_way] += np.select([crosses, actions == here], [1 / rate, 1 / arriving])
        nodes[under_way[crosses]] = actions[crosses]
        queues = rng.choice(size, (~crosses).sum(), p=model.arrival_rates / arriving)
        levels[under_way[~crosses], queues] += model.phase_counts[queues]
    return times, nodes < size


def _by_simulation(subject: Subject, rate: float, bound: float) -> Finding:
    """For slow switching, where too many jobs arrive on the way for a region to hold them."""
    network, rng = subject.network, np.random.default_rng(0)
    vectors, stages = subject.level_vectors()[0], len(network.stages)
    vectors = vectors[np.unique(np.append(0, rng.integers(len(vectors), size=VECTORS - 1)))]
    nodes = np.repeat(len(network.demand_points) + np.arange(stages), len(vectors))
    levels, slowest, highest = np.tile(vectors, (stages, 1)), 0.0, 0.0
    for _, policy in subject.policies():
        times, ended = _walk(policy, rate, nodes.repeat(WALKS), levels.repeat(WALKS, axis=0), rng)
        times = times.reshape(-1, WALKS)
        means, noise = times.mean(axis=1), ERRORS * times.std(axis=1, ddof=1) / np.sqrt(WALKS)
        if (means - noise).max() > bound * (1 + EDGE):
            start = int((means - noise).argmax())
            witness = describe(state_at(dynamics(network), int(nodes[start]), levels[start]))
            witness |= {"policy": policy.name, "expected_time": float(means[start]), "bound": bound}
            summary = (
                f"in simulation {policy.name} takes {means[start]:.2g}, above the bound {bound:.6g}"
            )
            return finding("fails", summary, witness)
        slowest = max(slowest, float(means.max()))
        highest = max(highest, float((means + noise).max()) if ended.all() else np.inf)
    summary = (
        f"in {WALKS} simulated walks from each of {len(nodes)} starts, with unlimited queues, the "
        f"longest mean time is about {slowest:.2g}, and the bound is {bound:.6g}"
    )
    if highest > bound * (1 + EDGE):
        return finding("inconclusive", f"{summary}, which these walks cannot tell apart")
    return finding("holds", summary, checked=len(nodes), margin=bound - highest)


def switch_time_bound(subject: Subject) -> Finding:
    """The expected time from a stage to a demand point is within the corollary's bound."""
    network = subject.network
    graph, size = dynamics(network).graph, len(network.demand_points)
    require(bool(network.stages), "the network has an intermediate stage")
    require(np.ptp(graph.edge_rates) == 0, "every edge has the same switching rate")
    rate, arriving = float(graph.edge_rates[0]), float(network.arrival_rates.sum())
    far = round(float(graph.travel_times[size:, :size].max()) * rate)
    bound = far / rate * float(np.exp(min(2 * (far - 1) * np.log1p(arriving / rate), 700)))
    expected = network.arrival_rates * far / rate
    shape = (30 * expected + 10 * np.sqrt(expected) + subject.max_jobs) * network.phase_counts
    region = fitted_simplex(
        dynamics(network).tops, size * shape, 5 * subject.max_states / len(network.nodes)
    )
    moves = Transitions(dynamics(network), region)
    vectors, full = moves.levels, moves.above.T < 0
    goal = np.arange(size * region.size)
    slowest, checked = 0.0, 0
    for _, policy in subject.policies():
        chain = moves.chain(all_actions(policy, vectors))
        found = MarkovChain(
            chain.rates, np.tile(network.arrival_rates @ full, len(network.nodes))
        ).hitting(goal)
        counted = ~(found.cost > EDGE)  # NaN, for a start that never arrives, counts
        counted[goal] = False
        times = np.where(counted, found.time, 0)
        slowest, checked = max(slowest, float(times.max())), checked + int(counted.sum())
        if slowest > bound * (1 + 100 * EDGE):
            node, vector = divmod(int(times.argmax()), region.size)
            witness = {
                **describe(state_at(dynamics(network), node, vectors[vector])),
                "policy": policy.name,
            }
            witness |= {"expected_time": slowest, "bound": bound}
            summary = f"{policy.name} takes {slowest:.6g}, above the bound {bound:.6g}"
            return finding("fails", summary, witness)
    if not checked:
        return _by_simulation(subject, rate, bound)
    summary = (
        f"the longest expected time is {slowest:.6g}, and the bound is {bound:.6g}, over "
        f"{checked:,} starts from which the truncation is met with a chance below {EDGE:g}"
    )
    return finding("holds", summary, checked=checked, margin=bound - slowest)
