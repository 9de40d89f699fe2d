"""The optimum when switches or jobs cannot be interrupted, against a model that is built by hand."""

import dataclasses
import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

import mdpsolve
from mdpsolve import DemandPoint, Edge, Network
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.boundary import Projection, Reentry, loses_safely
from mdpsolve.models.network.states.growing import first_values
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.network.result import certificate_of
from mdpsolve.optimum.proof.network import hand_back
from mdpsolve.optimum.proof.network.residuals import residual_range
from mdpsolve.policies.network.tabular import TabularPolicy, actions_of
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel

KEYS = [
    {"interrupt_switches": switches, "interrupt_jobs": jobs}
    for switches, jobs in itertools.product([True, False], repeat=2)
]
NEITHER = KEYS[-1]
every_restriction = pytest.mark.parametrize("keys", KEYS[1:], ids=["jobs", "switches", "both"])


def point(name, arrivals, phases, cost, **more):
    return DemandPoint(
        name, arrival_rate=arrivals, service_phases=phases, holding_cost=cost, **more
    )


NETWORKS = {
    "hub": Network(
        [point("a", 0.25, [2], 5), point("b", 0.1, [0.6], 1), point("c", 0.15, [1.5], 2)],
        [Edge("a", "hub", 3.0), Edge("b", "hub", 1.0), Edge("c", "hub", 2.0)],
    ),
    "phases and costs": Network(
        [point("a", 0.3, [5, 3], 6), point("b", 0.12, [0.9, 1.5, 2], 1)],
        [Edge("a", "hall", 2.0, cost=0.7), Edge("hall", "b", 3.0, cost=0.2)],
    ),
    # The quickest way from a to c passes b, and the changeover does not.
    "detour": Network(
        [point("a", 0.2, [2], 4), point("b", 0.1, [0.5], 0.5), point("c", 0.2, [2], 3)],
        [Edge("a", "b", 4.0), Edge("b", "c", 4.0), Edge("a", "s", 2.0), Edge("s", "c", 3.0)],
    ),
    "one way, with buffers": Network(
        [
            point("a", 0.3, [3], 4),
            point("b", 0.2, [1, 2], 1, capacity=2, loss_cost=6),
            point("c", 0.2, [2], 2, capacity=2, loss_cost=3),
        ],
        [
            Edge("a", "b", 2.0, one_way=True),
            Edge("b", "s", 4.0, one_way=True),
            Edge("s", "c", 3.0, one_way=True, cost=0.5),
            Edge("s", "a", 1.0, one_way=True),
            Edge("c", "a", 2.0, one_way=True),
        ],
    ),
}


def changeover_paths(rates, size):
    """By demand point, the quickest path to each other one through stages, from a list of them all."""
    best, walks = {}, [(start,) for start in range(size)]
    for walk in walks:
        if len(walk) > 1 and walk[-1] < size:
            time = sum(1 / rates[edge] for edge in itertools.pairwise(walk))
            key = walk[0], walk[-1]
            best[key] = min(best.get(key, (math.inf,)), (time, walk))
        else:
            walks += [
                (*walk, int(hop)) for hop in np.flatnonzero(rates[walk[-1]]) if hop not in walk
            ]
    return [[path for (start, _), (_, path) in best.items() if start == i] for i in range(size)]


def brute_force(network, most):
    """The optimal cost with at most so many jobs a queue, by a linear program.

    A state is the node, the nodes still to go, whether a job has begun, the jobs and the phases done.
    """
    points, graph = network.demand_points, dynamics(network).graph
    size, paths = len(points), changeover_paths(graph.rates, len(points))

    def changed(items, index, value):
        return (*items[:index], value, *items[index + 1 :])

    def plans(node, route, begun, jobs, _):
        if route or begun:
            return [route]
        if network.interrupt_switches:
            return [(), *((int(hop),) for hop in np.flatnonzero(graph.rates[node]))]
        return [(), *(path[1:] for path in paths[node])]

    def outcomes(state, plan):
        node, _, _, jobs, done = state
        serving = not plan and node < size and jobs[node] > 0
        route = () if network.interrupt_switches else plan
        begun = serving and not network.interrupt_jobs
        cost, events = sum(p.holding_cost * x for p, x in zip(points, jobs, strict=True)), []
        for i, p in enumerate(points):
            if jobs[i] == p.capacity:
                cost += p.arrival_rate * p.loss_cost
            elif jobs[i] < most:
                events.append(
                    (p.arrival_rate, (node, route, begun, changed(jobs, i, jobs[i] + 1), done))
                )
        if plan:
            rate = graph.rates[node, plan[0]]
            cost += rate * graph.costs[node, plan[0]]
            events.append((rate, (plan[0], route[1:], False, jobs, done)))
        elif serving:
            phases = points[node].service_phases
            after = node, (), begun, jobs, changed(done, node, done[node] + 1)
            if done[node] + 1 == len(phases):
                after = node, (), False, changed(jobs, node, jobs[node] - 1), changed(done, node, 0)
            events.append((phases[done[node]], after))
        return cost, events

    states = [(0, (), False, (0,) * size, (0,) * size)]
    numbers, costs, entries = {states[0]: 0}, [], []
    for state in states:
        for plan in plans(*state):
            cost, events = outcomes(state, plan)
            for rate, after in events:
                if numbers.setdefault(after, len(states)) == len(states):
                    states.append(after)
                entries += [(rate, numbers[after], len(costs)), (-rate, numbers[state], len(costs))]
            costs.append(cost)
    rates, rows, columns = zip(*entries, strict=True)
    balance = sparse.coo_array((rates, (rows, columns)), (len(states), len(costs)))
    flows = sparse.vstack([balance, np.ones((1, len(costs)))])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return optimize.linprog(
        costs, A_eq=flows, b_eq=np.eye(1, len(states) + 1, len(states))[0], options=tight
    ).fun


def failures(optimum):
    return [condition.name for condition in mdpsolve.recheck(optimum) if not condition.holds]


@pytest.mark.parametrize("name", NETWORKS)
def test_a_box_agrees_with_brute_force(name):
    costs = []
    for keys in KEYS:
        network = NETWORKS[name].replace(**keys)
        costs.append(expected := brute_force(network, 3))
        optimum = mdpsolve.solve(network, truncate=3)
        assert optimum.average_cost == pytest.approx(expected, rel=2e-6)
        assert not failures(optimum)
        followed = mdpsolve.evaluate(network, optimum, truncate=3)
        assert followed.average_cost == pytest.approx(expected, rel=2e-6)
        for mdp in (network.to_mdp(3), network.to_events().to_mdp(3)):
            assert mdpsolve.solve(mdp).average_cost == pytest.approx(expected, rel=2e-6)
    assert len({round(cost, 4) for cost in costs}) == 4  # each key matters here


@every_restriction
@pytest.mark.parametrize("name", NETWORKS)
def test_the_bounds_close_on_the_limit_of_large_boxes(name, keys):
    network, most = NETWORKS[name].replace(**keys), 15 if name in ("hub", "detour") else 22
    optimum = mdpsolve.solve(network, rtol=1e-4, method="table")
    limit = mdpsolve.solve(network, truncate=most, rtol=1e-8).average_cost
    assert optimum.lower <= limit * (1 + 1e-5) and limit * (1 - 1e-7) <= optimum.upper
    assert not failures(optimum)
    followed = mdpsolve.evaluate(network, optimum, truncate=most).average_cost
    assert optimum.lower * (1 - 1e-5) <= followed <= optimum.upper


@every_restriction
def test_finite_queues_alone_are_solved_exactly(keys):
    full = {name: {"capacity": 3, "loss_cost": 4} for name in "ab"}
    network = NETWORKS["phases and costs"].replace(demand_points=full, load=1.5, **keys)
    optimum = mdpsolve.solve(network)
    assert optimum.average_cost == pytest.approx(brute_force(network, 3), rel=1e-6)
    assert not failures(optimum)


@every_restriction
@pytest.mark.parametrize("name", ["hub", "phases and costs"])
def test_no_small_region_or_price_proves_too_much(name, keys):
    network, rng = NETWORKS[name].replace(**keys), np.random.default_rng(0)
    model, upper = dynamics(network), mdpsolve.solve(network).upper
    for _ in range(20):
        size = len(model.queues)
        region = Region.simplex(rng.uniform(0.5, 9, size), rng.permutation(size))
        edge, most = Projection(rng.uniform(0, 40)), math.inf
        if not loses_safely(model):
            edge = Reentry(model, region)
            most = edge.least_cost
        operator = NetworkOperator(model, region, edge)
        passes = itertools.count()
        found = gauss_seidel(operator, lambda _, passes=passes: next(passes) > 40, Budget())
        assert min(found.bounds.lower, most) <= upper


def test_a_cheap_queue_beside_whole_jobs_in_phases():
    """The lower problem hides in the region's thin corner, unless that is where the region grows."""
    points = [point("a", 0.15, [4.7, 4.5], 0.05), point("b", 0.45, [1.6, 1.2], 2.6)]
    network = Network(points, [("a", "b")], switching_rate=0.7, interrupt_jobs=False)
    optimum = mdpsolve.solve(network, method="table", max_memory="100MB")
    assert optimum.converged and not failures(optimum)


def test_a_dear_edge_is_needed_where_work_cannot_be_lost():
    optimum = mdpsolve.solve(NETWORKS["phases and costs"].replace(**NEITHER), method="table")
    assert "lower-outside" in failures(dataclasses.replace(optimum, lower=1e3))


@every_restriction
def test_threads_do_not_change_a_sweep(keys):
    model, region = dynamics(NETWORKS["hub"].replace(**keys)), Region.simplex(np.full(3, 12.0))
    results = []
    for lanes in (1, 3):
        operator = NetworkOperator(model, region, Projection(5.0))
        operator.lanes, values = lanes, first_values(model, region)
        operator.relax(values, 2.0, 1.0)
        results.append(values)
    assert np.array_equal(*results)


def test_three_points_without_interruptions():
    network = Network.load(Path(__file__).parents[2] / "models/three_points.toml").replace(
        **NEITHER
    )
    optimum = mdpsolve.solve(network, rtol=1e-5)
    assert optimum.average_cost == pytest.approx(4.2480, abs=1e-4)
    dvo = mdpsolve.evaluate(network, "dvo").average_cost
    assert dvo / optimum.average_cost == pytest.approx(1.028, abs=1e-3)


@pytest.mark.kernels
@every_restriction
@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_the_kernels_and_the_check_agree_on_any_values(keys, axes):
    model = dynamics(NETWORKS["hub"].replace(**keys))
    rows = np.array(list(itertools.product(range(3), range(4))))
    region = Region(axes, rows, np.array([11, 9, 3, 1] * 3))
    for prices in (Projection(), Projection(30.0), Projection(30.0, (20.0,))):
        operator = NetworkOperator(model, region, prices)
        for seed in range(10):
            values = np.random.default_rng(seed).normal(size=operator.shape)
            least = operator.bellman(values).lower
            assert residual_range(model, region, prices, values)[0] == pytest.approx(least)


@every_restriction
@pytest.mark.parametrize("name", ["phases and costs", "one way, with buffers"])
def test_exit_values_cover_what_is_left_of_a_commitment(name, keys):
    """Beyond the region, their drift plus the cost is at most the fallback's bound."""
    network = NETWORKS[name].replace(**keys)
    model, fallback = dynamics(network), actions_of(mdpsolve.solve(network).policy).fallback
    lyapunov, places = fallback.lyapunov(model), places_of(model)
    beyond = hand_back.ExitValues(lyapunov, fallback)
    levels = Region.box(np.minimum(model.tops, 7)).vectors()
    values, (jobs, _) = beyond(levels), model.jobs_and_phases(levels)
    full = jobs == model.capacities
    drift = jobs @ model.holding_costs + full @ (model.arrival_rates * model.loss_costs)
    for queue, rate in enumerate(model.arrival_rates):
        drift = drift + rate * (beyond(model.after_arrival(levels, queue)) - values)
    bound = hand_back.fallback_bound(lyapunov, fallback) + 1e-9 * abs(values).max()
    room = ~full.any(axis=1)  # the proof bounds the whole time, and not each step, at a full queue
    for place in places.ends:
        (move,) = places.moves[place]
        own = move.rate * (values[move.target] - values[place] + move.cost)
        assert np.all((drift[place] + own)[room] <= bound)
    for queue, busy in enumerate([] if network.interrupt_jobs else places.busy):
        after = model.after_service(levels, queue)
        ends = after[:, queue] % model.phase_counts[queue] == 0
        change = np.where(ends, beyond(after)[queue], beyond(after)[busy]) - values[busy]
        own = model.queues[queue].phase_rate(levels[:, queue]) * change
        assert np.all((drift[busy] + own)[room & (levels[:, queue] > 0)] <= bound)


@pytest.fixture(scope="module", params=["hub", "phases and costs"])
def optimum(request):
    return mdpsolve.solve(NETWORKS[request.param].replace(**NEITHER), method="table")


def test_a_saved_result_keeps_its_restriction_and_proof(optimum, tmp_path):
    optimum.save(tmp_path / "result.npz")
    loaded = mdpsolve.Optimum.load(tmp_path / "result.npz")
    assert loaded.network == optimum.network and not loaded.network.interrupt_jobs
    assert not failures(loaded)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_tampering_with_any_place_fails(optimum, side):
    proof = certificate_of(optimum)
    part = getattr(proof, side)
    for place, vector in itertools.product(range(len(part.values)), (0, 5)):
        values = part.values.copy()
        values[place, vector] += 1.0 if side == "lower" else -1.0
        forged = proof._replace(**{side: dataclasses.replace(part, values=values)})
        assert f"{side}-residuals" in failures(dataclasses.replace(optimum, _certificate=forged))


def test_another_table_or_a_higher_bound_fails(optimum):
    table = actions_of(optimum.policy)
    idle = TabularPolicy(optimum.network, dataclasses.replace(table, actions=0 * table.actions))
    assert "upper-residuals" in failures(dataclasses.replace(optimum, policy=idle))
    assert "lower-residuals" in failures(dataclasses.replace(optimum, lower=optimum.upper))


def test_the_table_names_whole_changeovers_and_reads_back(optimum, tmp_path):
    network, jobs = optimum.network, [0] * len(optimum.network.demand_points)
    jobs[0] = 3
    decision = optimum.policy.decide("b", jobs)
    assert (decision.action, decision.destination) == (network.stages[0], "a")
    optimum.policy.to_csv(tmp_path / "rules.csv", max_jobs=3)
    table, own = (
        mdpsolve.evaluate(network, rule, truncate=3) for rule in (tmp_path / "rules.csv", optimum)
    )
    assert table.average_cost == pytest.approx(own.average_cost, rel=1e-9)


@every_restriction
@pytest.mark.parametrize("policy", ["1-stop", "dvo", "polling"])
def test_policies_are_held_alike_on_the_event_model(keys, policy):
    network = NETWORKS["phases and costs"].replace(**keys)
    costs = [
        mdpsolve.evaluate(model, policy, truncate=3) for model in (network, network.to_events())
    ]
    assert costs[0].average_cost == pytest.approx(costs[1].average_cost, rel=1e-5)


def test_several_servers_keep_to_their_changeovers():
    network = NETWORKS["phases and costs"]
    free, bound = (
        mdpsolve.solve(each.to_events(servers=2).to_mdp(2)).average_cost
        for each in (network, network.replace(interrupt_switches=False))
    )
    assert free <= bound * (1 + 1e-6) < brute_force(network, 2)
    with pytest.raises(mdpsolve.InputError, match="interrupt_jobs = true"):
        network.replace(interrupt_jobs=False).to_events(servers=2)


def test_derivatives_match_differences():
    network = NETWORKS["phases and costs"].replace(**NEITHER)
    found = mdpsolve.sensitivity(network, truncate=8).derivatives["switching_speed"]
    low, high = (
        mdpsolve.solve(network.replace(switching_speed=speed), truncate=8, rtol=1e-10).average_cost
        for speed in (0.9999, 1.0001)
    )
    assert found == pytest.approx((high - low) / 2e-4, rel=1e-3)


@every_restriction
def test_the_papers_claims_do_not_apply(keys):
    findings = mdpsolve.verify(NETWORKS["hub"].replace(**keys))
    assert {finding.verdict for finding in findings} == {"not-applicable"}


def test_a_conjecture_sees_the_restricted_optimum():
    network = NETWORKS["phases and costs"].replace(**NEITHER)
    policy = mdpsolve.solve(network, truncate=25).policy

    def agrees(optimal, node, jobs):
        return optimal.actions(node, jobs) == {policy.decide(node, jobs).destination or node}

    assert mdpsolve.verify(network, agrees, max_jobs=3)[0].verdict == "holds"


def test_committed_states_have_names_and_setups_share_a_place():
    points = [point(name, 0.1, [1], 1) for name in "abc"]
    mdp = mdpsolve.complete_graph(points, switching_rate=2).replace(**NEITHER).to_mdp(1)
    names = list(dict.fromkeys(state.node for state in mdp.state_labels))
    assert names[:7] == ["a", "b", "c", "b or c -> a", "a or c -> b", "a or b -> c", "a (busy)"]
    assert all(mdp.state_labels.index(state) == i for i, state in enumerate(mdp.state_labels))
