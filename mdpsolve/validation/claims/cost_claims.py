"""Claims about what K-stop costs: the paper's homogeneous theorem, and stability in general."""

from functools import partial

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.evaluation.network.evaluate import evaluate_policy
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import state_at
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.network.k_stop.fluid import FluidModel
from mdpsolve.policies.network.k_stop.plain import best_route
from mdpsolve.policies.network.k_stop.policy import KStop
from mdpsolve.policies.network.policy import Policy
from mdpsolve.simulation import runs
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.validation.claims.finding import (
    SOLVE_SECONDS,
    Finding,
    Subject,
    all_actions,
    describe,
    finding,
    require,
)

RTOL = 2e-4


def _require_homogeneous(subject: Subject) -> None:
    points = subject.network.demand_points
    kinds = {(point.arrival_rate, point.service_phases, point.holding_cost) for point in points}
    require(len(kinds) == 1, "every demand point has the same rates and holding cost")
    require(subject.network.is_stable, "ρ < 1")


def _wrong_action(
    policy: Policy, stops: int, vectors: Ints, actions: Ints, wrong: Bools, fault: str
) -> Finding:
    network, (column, node) = policy.network, np.argwhere(wrong.T)[0]
    state, action = state_at(dynamics(network), node, vectors[column]), actions[node, column]
    witness = {**describe(state), "policy": policy.name, "action": network.nodes[action]}
    if isinstance(policy, KStop):
        route = best_route(FluidModel.of(network, exact=True), node, vectors[column], stops)
        if (dynamics(network).graph.next_hops[node, route[0]] if route else node) != action:
            summary = f"{policy.name} {fault}, but not in exact arithmetic"
            return finding("inconclusive", summary, witness)
    summary = f"at {state.node!r} with jobs {state.jobs}, {policy.name} {fault}"
    return finding("fails", summary, witness)


def _leaves_work(vectors: Ints, actions: Ints) -> Bools:
    size = vectors.shape[1]
    return np.asarray((vectors.T > 0) & (actions[:size] != np.arange(size)[:, None]))


def k_stop_stability(subject: Subject) -> Finding:
    """K-stop is stable whenever ρ < 1. The paper leaves this open; simulation is the evidence."""
    require(subject.network.is_stable, "ρ < 1")
    costs, lengths = {}, [factor * subject.max_states for factor in (25, 250, 1500)]
    for _, policy in subject.policies():
        run = runs.run_until_stable(
            partial(Simulator, subject.network), policy, lengths, Budget(60)
        )
        if run is None:
            return finding("inconclusive", f"{policy.name} is too slow to simulate here")
        if run.diverging:
            queues = run.growing_queues
            witness = {"policy": policy.name, "steps": run.steps, "seed": run.seed}
            named = " and ".join(map(repr, queues))
            summary = f"under {policy.name}, the queue at {named} grew in three ever longer runs"
            return finding("fails", summary, witness | {"queues": queues})
        costs[policy.name] = run.average_cost
    summary = f"no queue kept growing under {', '.join(costs)} in {lengths[0]:,} steps"
    return finding("holds", summary, checked=len(costs), costs=costs)


def homogeneous_stability(subject: Subject) -> Finding:
    """With identical demand points, K-stop serves exhaustively and is stable, on any layout."""
    _require_homogeneous(subject)
    (vectors, scope), checked = subject.level_vectors(), 0
    for stops, policy in subject.policies():
        actions = all_actions(policy, vectors)
        if (wrong := _leaves_work(vectors, actions)).any():
            fault = "leaves a queue with jobs in it"
            return _wrong_action(policy, stops, vectors, actions, wrong, fault)
        checked += int((vectors > 0).sum())
    stable = k_stop_stability(subject)
    if stable.verdict != "holds":
        return stable
    summary = f"service is exhaustive for {scope}, and {stable.evidence['summary']}"
    return finding("holds", summary, checked=checked, costs=stable.evidence["costs"])


def homogeneous_optimality(subject: Subject) -> Finding:
    """On a complete graph, K-stop then serves the longest queue, and is optimal."""
    _require_homogeneous(subject)
    network, size = subject.network, len(subject.network.demand_points)
    rates = dynamics(network).graph.edge_rates
    is_complete = not network.stages and len(rates) == size * (size - 1)
    require(is_complete, "the graph is complete, with no stages")
    require(len(set(rates)) <= 1, "every edge has the same switching rate")
    require(network.phase_counts.max() == 1, "service is exponential")
    (vectors, scope), policies = subject.level_vectors(), list(subject.policies())
    for stops, policy in policies:
        actions = all_actions(policy, vectors)
        aimed_at = np.take_along_axis(vectors.T, actions, axis=0)
        shorter = (aimed_at < vectors.max(axis=1)) & (vectors.T == 0)
        if (wrong := _leaves_work(vectors, actions) | shorter).any():
            fault = "departs from serving the longest queue"
            return _wrong_action(policy, stops, vectors, actions, wrong, fault)
    memory = 50_000 * subject.max_states
    optimum = solve_network(network, None, RTOL, Budget(SOLVE_SECONDS, memory), "table")
    costs, margin = {}, np.inf
    for _, policy in policies:
        result = evaluate_policy(network, policy, None, RTOL, Budget(SOLVE_SECONDS, memory))
        if not (optimum.converged and result.converged and result.average_cost):
            summary = f"the actions are right for {scope}, but the costs are out of reach"
            return finding("inconclusive", summary)
        costs[policy.name] = cost = result.average_cost
        margin = min(margin, optimum.upper * (1 + RTOL) - cost, cost - optimum.lower * (1 - RTOL))
        if margin < 0:
            bounds = {"lower": optimum.lower, "upper": optimum.upper}
            summary = f"{policy.name} costs {cost:.6g}, outside the optimum's bounds"
            return finding("fails", summary, {"policy": policy.name, "cost": cost, **bounds})
    summary = (
        f"{', '.join(costs)} serve the longest queue for {scope}; their costs, estimated to "
        f"{RTOL:g}, meet the optimum's bounds [{optimum.lower:.6g}, {optimum.upper:.6g}]"
    )
    return finding(
        "holds", summary, checked=len(policies) * vectors.size, margin=float(margin), costs=costs
    )
