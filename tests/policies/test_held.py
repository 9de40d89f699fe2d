"""Policies on networks whose changeovers or jobs cannot be interrupted."""

import itertools

import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import mdpsolve
from mdpsolve import DemandPoint, Edge, Network
from mdpsolve.models.network.network import dynamics
from tests.cases import load, point

KEYS = [(False, False), (False, True), (True, False)]
#: A hub, and a direct way from a to c that is slower than the one through b.
HUB = Network(
    [point("a", 0.15, [2.0, 3.0]), point("b", 0.2, 1.0, 3.0), point("c", 0.1, 1.5, 2.0)],
    [Edge("a", "h", 2.0, 3.0, cost=0.5), Edge("h", "b", 4.0), Edge("h", "c", 1.0), ("b", "c")],
    switching_rate=5.0,
)
PATHS = {"ab": "hb", "ac": "hc", "ba": "ha", "bc": "c", "ca": "ha", "cb": "b"}
TOWARD = {
    "a": {"a": "a", "b": "h", "c": "b", "h": "a"},
    "b": {"a": "h", "b": "b", "c": "b", "h": "b"},
}
TOWARD["c"] = {"a": "h", "b": "c", "c": "c", "h": "c"}


def restricted(network, switches=False, jobs=False):
    return network.replace(interrupt_switches=switches, interrupt_jobs=jobs)


def favourite(node, jobs):
    """The first of b, c and a that has jobs; with none, the hub."""
    return "b" if jobs[1] else "c" if jobs[2] else "a" if jobs[0] else "h"


def eager(node, jobs):
    aim = favourite(node, jobs)
    return "h" if aim == "h" else TOWARD[aim][node]


def mean_of(start, moves):
    """The long-run cost of the chain in which ``moves(state)`` is a cost and some rated states."""
    states, numbers, entries, costs = [start], {start: 0}, [], []
    for number, state in enumerate(states):
        cost, following = moves(state)
        costs.append(cost)
        for rate, after in following:
            if after not in numbers:
                numbers[after] = len(states)
                states.append(after)
            entries += [(rate, numbers[after], number), (-rate, number, number)]
    rates, rows, columns = zip(*entries, strict=True)
    balance = sparse.csr_array((rates, (rows, columns)))
    system = sparse.vstack([np.ones((1, len(states))), balance[1:]]).tocsc()
    return linalg.spsolve(system, np.eye(1, len(states))[0]) @ costs


def written_out(switches, jobs_too, box):
    """`eager` on HUB. A state has the nodes still to reach, and whether a job is in the machine."""
    edges = {(e.source, e.target): (e.rate, e.cost or 0) for e in HUB.edges}
    edges |= {(e.target, e.source): (e.reverse_rate, e.reverse_cost or 0) for e in HUB.edges}

    def decided(node, way, busy, jobs, phase):
        if not busy and (switches or not way):
            way = eager(node, jobs).replace(node, "")
            if way == "h" and not switches:
                way = PATHS.get(node + favourite(node, jobs), "")
            busy = not (way or jobs_too) and node != "h" and jobs["abc".index(node)] > 0
        return node, way, busy, jobs, phase

    def moves(state):
        node, way, busy, jobs, phase = state
        cost, following = np.dot(HUB.holding_costs, jobs), []
        for queue, rate in enumerate(HUB.arrival_rates):
            if jobs[queue] < box:
                more = tuple(n + (i == queue) for i, n in enumerate(jobs))
                following.append((rate, decided(node, way, busy, more, phase)))
        if way:
            rate, price = edges[node, way[0]]
            cost += rate * price
            following.append((rate, decided(way[0], way[1:], False, jobs, phase)))
        elif node == "a" and jobs[0] and not phase:
            following.append((2.0, decided(node, way, busy, jobs, 1)))
        elif node != "h" and jobs[queue := "abc".index(node)]:
            fewer = tuple(n - (i == queue) for i, n in enumerate(jobs))
            after = decided(node, way, False, fewer, phase if queue else 0)
            following.append(((3.0, 1.0, 1.5)[queue], after))
        return cost, following

    return mean_of(decided("a", "", False, (0, 0, 0), 0), moves)


@pytest.mark.parametrize("keys", [*KEYS, (True, True)])
def test_a_function_costs_what_the_chain_written_out_does(keys):
    result = mdpsolve.evaluate(restricted(HUB, *keys), eager, truncate=3)
    assert result.average_cost == pytest.approx(written_out(*keys, 3), rel=1e-9)


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize("name", ["c-mu", "wheel", "2-stop"])
def test_the_simulator_agrees_with_the_chain(keys, name):
    network = restricted(HUB.replace(demand_points={q: {"capacity": 3} for q in "abc"}), *keys)
    exact, run = mdpsolve.evaluate(network, name), mdpsolve.simulate(network, name, steps=2_000_000)
    assert run.average_cost == pytest.approx(exact.average_cost, abs=2 * run.half_width)


def test_c_mu_has_cobhams_waits():
    points = [point("a", 0.2, [4.0, 4.0], 5.0), point("b", 0.15, 0.8)]
    network = Network(points, [("a", "b")], switching_rate=1e6)
    result = mdpsolve.evaluate(restricted(network), "c-mu", truncate=30, rtol=1e-3)
    residual, first, both = (0.2 * 0.375 + 0.15 * 2 / 0.8**2) / 2, 0.1, 0.1 + 0.15 / 0.8
    waits = residual / (1 - first), residual / (1 - first) / (1 - both)
    assert [q.mean_waiting_time for q in result.queues] == pytest.approx(waits, rel=1e-4)


@pytest.mark.parametrize("name", ["dvo", "polling", "polling:a,b,a,c"])
def test_a_policy_that_never_interrupts_is_left_as_it_is(name):
    networks = HUB, restricted(HUB)
    free, held = (mdpsolve.evaluate(network, name, truncate=3) for network in networks)
    assert held.average_cost == pytest.approx(free.average_cost, rel=1e-9)
    free, held = (mdpsolve.simulate(network, name, steps=20_000) for network in networks)
    assert held.average_cost == free.average_cost


def test_a_policy_from_another_network_is_held_too(tmp_path):
    policy, network = mdpsolve.make_policy(HUB, eager), restricted(HUB)
    policy.to_csv(table := tmp_path / "table.csv", max_jobs=3)
    for given in (policy, table, mdpsolve.guard(HUB, policy)):
        cost = mdpsolve.evaluate(network, given, truncate=3).average_cost
        assert cost == pytest.approx(written_out(False, False, 3), rel=1e-9)
    free = mdpsolve.evaluate(HUB, policy, truncate=3).average_cost
    assert free == pytest.approx(written_out(True, True, 3), rel=1e-9)


def by_product(node, jobs):
    return "b" if jobs[1] else "c" if jobs[2] else "a" if jobs[0] else node


def test_a_function_may_name_the_product_and_is_compiled():
    network = restricted(HUB)
    plain, fast = (
        mdpsolve.simulate(network, rule, steps=30_000)
        for rule in (by_product, numba.njit(by_product))
    )
    assert fast.compiled
    assert fast.average_cost == plain.average_cost

    def by_step(node, jobs):
        aim = by_product(node, jobs)
        return PATHS.get(node + aim, aim)[0]

    assert mdpsolve.simulate(network, by_step, steps=30_000).average_cost == plain.average_cost


def test_a_decision_names_the_product_and_keeps_to_it():
    policy = mdpsolve.make_policy(restricted(HUB), eager)
    first = policy.decide("a", (0, 0, 1))
    assert (first.action, first.destination) == ("h", "c")
    assert policy.action("h", (0, 1, 1)) == "b"
    assert policy.action("h", (0, 1, 1), target=first.target) == "c"
    assert policy.action("c", (0, 1, 1), target=first.target) == "b"
    assert policy.action("a", (1, 1, 0), phases=(1, 0, 0)) == "a"
    assert policy.action("a", (0, 0, 0)) == "a"  # it would wait at the hub
    assert policy.action("h", (0, 0, 0)) != "h"


def test_a_changeover_that_ends_at_a_begun_job_goes_on_with_it():
    """A table's proof ignores its action there, so the policy must too."""
    policy = mdpsolve.make_policy(restricted(HUB), favourite)
    decision = policy.decide("a", [1, 1, 0], phases=[1, 0, 0], target="a#changeover")
    assert decision.action == "a"
    assert policy.decide("a", [1, 1, 0], target="a#changeover").destination == "b"


def test_a_rule_that_circles_among_stages_stays():
    edges = [*itertools.pairwise("astb")]
    network = Network([point("a", 0.1, 1.0), point("b", 0.1, 1.0)], edges, switching_rate=1)
    policy = mdpsolve.make_policy(
        restricted(network), lambda v, x: {"s": "t", "b": "t"}.get(v, "s")
    )
    assert policy.action("a", (0, 1)) == "a"


def guarded_by_definition(network, limit, box):
    """A guard around a server that shuttles for ever between a and b, through s, serving none."""

    def decided(node, way, busy, visit, jobs):
        if sum(jobs) < (limit if visit is None else limit // 2):
            visit = None
        elif visit is None:
            visit = {"a": "a", "b": "b", "s": "a"}[node]
        if visit == node and not jobs["ab".index(node)]:
            visit = {"a": "b", "b": "a"}[node]
        if not (way or busy):
            busy = visit == node
            way = "" if busy else {"a": "sb", "b": "sa"}[node]
        return node, way, busy, visit, jobs

    def moves(state):
        node, way, busy, visit, (a, b) = state
        following = [(0.1, (node, way, busy, visit, x)) for x in ((a + 1, b), (a, b + 1))]
        if way:
            following.append((2.0, (way[0], way[1:], False, visit, (a, b))))
        else:
            following.append(
                (1.0, (node, "", False, visit, (a - (node == "a"), b - (node == "b"))))
            )
        kept = [(rate, decided(*after)) for rate, after in following if max(after[-1]) < box]
        return network.holding_costs @ (a, b), kept

    return mean_of(decided("a", "", False, None, (0, 0)), moves)


@pytest.mark.parametrize("limit", [2, 5])
def test_a_guard_is_held_and_every_bound_on_the_way_holds(limit):
    points = [point("a", 0.1, 1.0, 2.0), point("b", 0.1, 1.0)]
    network = restricted(Network(points, [("a", "s"), ("s", "b")], switching_rate=2))
    policy = mdpsolve.guard(network, lambda v, x: "a" if v == "b" else "b", limit=limit)
    exact, reports = guarded_by_definition(network, limit, 22), []
    result = mdpsolve.evaluate(network, policy, rtol=1e-6, progress=reports.append)
    assert result.relative_width <= 1e-6
    for step in (*reports, result):
        assert step.lower - 1e-9 <= exact <= (step.upper or np.inf) + 1e-9


def test_a_guard_has_bounds_with_a_buffer_that_it_does_not_visit():
    points = [
        DemandPoint("a", arrival_rate=0.3, service_phases=[2, 3], holding_cost=1),
        DemandPoint("b", arrival_rate=2, service_rate=1, holding_cost=3, capacity=2, loss_cost=3),
    ]
    network = restricted(Network(points, [Edge("a", "b", 1.0, 2.0, cost=0.5)]))
    policy = mdpsolve.guard(network, "c-mu", limit=3)
    result, boxed = (mdpsolve.evaluate(network, policy, truncate=most) for most in (None, 40))
    assert result.relative_width <= 1e-3
    assert result.lower <= boxed.average_cost <= result.upper


def test_no_policy_beats_the_optimum_without_interruptions():
    network = restricted(load("three_points"))
    for name in ("2-stop", "dvo"):  # with interruptions, 2-stop costs less than 4
        assert mdpsolve.evaluate(network, name).average_cost > 4.24


@pytest.mark.parametrize("name", ["2-stop", "wheel:a,b,a,c", "guarded-3:wheel", "guarded-3:c-mu"])
def test_decisions_one_by_one_make_the_same_chain(name):
    points = [point(label, 0.2, 1.0, cost) for label, cost in zip("abc", (1, 3, 2), strict=True)]
    network = restricted(Network(points, HUB.edges), jobs=True)
    policy, graph = mdpsolve.make_policy(network, name), dynamics(network).graph

    def moves(state):
        node, jobs, target = state
        decision, step = policy.decide(node, jobs, target=target), np.eye(3, dtype=int)
        here, there = network.node_index(node), network.node_index(decision.action)
        events = [(0.2, node, jobs + step[queue]) for queue in range(3) if jobs[queue] < 2]
        if here != there:
            events.append((graph.rates[here, there], decision.action, jobs))
        elif jobs[here]:
            events.append((1.0, node, jobs - step[here]))
        cost = network.holding_costs @ jobs + graph.cost_rates[here, there]
        return cost, [(rate, (at, tuple(x), decision.target)) for rate, at, x in events]

    expected = mdpsolve.evaluate(network, policy, truncate=2).average_cost
    assert mean_of(("a", (0, 0, 0), None), moves) == pytest.approx(expected, rel=1e-9)
