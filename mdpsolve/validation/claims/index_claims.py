"""Claims about how the K-stop heuristic moves: the paper's section 3.2."""

import itertools
from fractions import Fraction

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import state_at
from mdpsolve.policies.network.k_stop.fluid import FluidModel
from mdpsolve.policies.network.k_stop.plain import best_route
from mdpsolve.policies.network.k_stop.policy import KStop
from mdpsolve.policies.network.policy import Policy
from mdpsolve.validation.claims.finding import (
    Finding,
    Subject,
    all_actions,
    describe,
    finding,
    require,
)


def index_monotonicity(subject: Subject) -> Finding:
    """ψ is monotone in the idle time."""
    network, rng = subject.network, np.random.default_rng(0)
    longest = max(stops for stops, _ in subject.policies())
    model, (vectors, scope) = FluidModel.of(network, exact=True), subject.level_vectors()
    unit = 1 / sum(model.arrival_rates)
    idles = [unit * factor for factor in (0, Fraction(1, 1000), Fraction(1, 3), 1, 7, 1000)]
    checked, flat = 0, 0
    for _ in range(max(subject.max_states // 100, 20)):
        node = int(rng.integers(len(network.nodes)))
        levels = vectors[int(rng.random() ** 3 * len(vectors))]
        route = rng.permutation(len(levels))[: rng.integers(longest) + 1].tolist()
        if route[0] == node:
            continue
        fluids = [model.route(node, levels, route, idle) for idle in idles]
        steps = [after.index - before.index for before, after in itertools.pairwise(fluids)]
        signs = {int(np.sign(change)) for change in (*steps, fluids[0].index_slope)}
        checked += 1
        if signs == {0}:
            flat += 1
        if len(signs) > 1:
            witness = describe(state_at(dynamics(network), node, levels))
            witness["route"] = [network.nodes[stop] for stop in route]
            witness["idle"] = list(map(float, idles))
            witness["index"] = [float(fluid.index) for fluid in fluids]
            return finding("fails", "ψ does not keep to the sign of its first slope", witness)
    require(checked > 0, "there is a demand point to travel to")
    summary = (
        f"{checked} routes drawn over {scope}, at six idle times, in exact arithmetic; "
        f"ψ was constant on {flat}"
    )
    return finding("holds", summary, checked=checked, margin=0.0)


def _exact_walk(network: Network, node: int, levels: Ints, stops: int) -> list[int]:
    model, walk = FluidModel.of(network, exact=True), [node]
    while walk[-1] >= len(levels) and walk[-1] not in walk[:-1]:
        route = best_route(model, walk[-1], levels, stops)
        hops = dynamics(network).graph.next_hops[walk[-1]]
        walk.append(int(hops[route[0]]) if route else walk[-1])
    return walk


def _bad_walk(policy: Policy, stops: int, actions: Ints, node: int, levels: Ints) -> Finding:
    """Report the walk from ``node`` by these ``actions``, once exact arithmetic agrees."""
    network, walk = policy.network, [node]
    while walk[-1] >= len(levels) and walk[-1] not in walk[:-1]:
        walk.append(int(actions[walk[-1]]))
    names, state = [network.nodes[step] for step in walk], state_at(dynamics(network), node, levels)
    witness = {**describe(state), "policy": policy.name, "walk": names}
    summary = f"with jobs {state.jobs}, {policy.name} walks {' > '.join(names)}"
    if walk[-1] < len(levels):
        path = dynamics(network).graph.path(node, walk[-1])
        witness["shortest"] = [network.nodes[step] for step in path]
        summary += f", although {' > '.join(witness['shortest'])} is shorter"
    if isinstance(policy, KStop):
        if _exact_walk(network, node, levels, stops) != walk:
            summary = f"{summary}; exact arithmetic gives another walk"
            return finding("inconclusive", summary, witness)
        summary += " (confirmed in exact arithmetic)"
    return finding("fails", summary, witness)


def _walks(subject: Subject, shortest: bool) -> Finding:
    network, size = subject.network, len(subject.network.demand_points)
    require(bool(network.stages), "the network has an intermediate stage")
    graph, (vectors, scope) = dynamics(network).graph, subject.level_vectors()
    names, longest = [], 0.0
    starts, columns = np.arange(size, len(network.nodes))[:, None], np.arange(len(vectors))
    edge_times = np.divide(1, graph.rates, out=np.zeros(graph.rates.shape), where=graph.rates > 0)
    for stops, policy in subject.policies():
        actions, here = all_actions(policy, vectors), starts + 0 * columns
        actions[:size], times = np.arange(size)[:, None], np.zeros(here.shape)
        # A walk that has not ended after visiting as many nodes as there are stages has repeated one.
        for _ in network.stages:
            times += edge_times[here, actions[here, columns]]
            here = actions[here, columns]
        detours = times / np.where(here < size, graph.travel_times[starts, here], np.inf) - 1
        bad = (here >= size) | (shortest & (detours > 1e-9))
        if bad.any():
            column, stage = np.argwhere(bad.T)[0]
            return _bad_walk(policy, stops, actions[:, column], size + int(stage), vectors[column])
        names.append(policy.name)
        longest = max(longest, float(detours.max()))
    summary = f"the walks of {', '.join(names)} from every stage, for {scope}"
    checked = len(names) * len(starts) * len(vectors)
    return finding("holds", summary, checked=checked, margin=0.0, longest_detour=longest)


def pathwise_consistency(subject: Subject) -> Finding:
    """With no arrival, the server takes a shortest path from a stage to some demand point."""
    return _walks(subject, shortest=True)


def pathwise_progress(subject: Subject) -> Finding:
    """With no arrival, the server reaches a demand point, and visits no node twice."""
    return _walks(subject, shortest=False)
