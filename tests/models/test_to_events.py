"""`Network.to_events`, against the network's own proofs and against a model of single jobs."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import mdpsolve
from mdpsolve import DemandPoint, Edge, InputError, Network

ODD = 'it\'s "A" #1\\'
A = DemandPoint("a", arrival_rate=0.3, service_rate=1, holding_cost=2)
B = DemandPoint("b", arrival_rate=0.2, service_rate=1.5, holding_cost=1)
PLAIN = Network([A, B], [("a", "b")], switching_rate=2)


def rich(capacity=None):
    first = {"service_phases": [2, 3], "capacity": capacity}
    second = {"service_rate": 1, "capacity": 2, "loss_cost": 4}
    points = [
        DemandPoint(ODD, arrival_rate=0.3, holding_cost=2, **first),
        DemandPoint("node", arrival_rate=0.2, holding_cost=1, **second),
    ]
    edges = [Edge(ODD, "é", rate=3, reverse_rate=1), ("é", "node")]
    return Network(points, edges, switching_rate=2, switching_cost=0.5)


@pytest.mark.parametrize("network", [PLAIN, rich()])
def test_one_server_has_the_optimum_of_the_network(network):
    own = mdpsolve.solve(network, rtol=1e-5)
    found = mdpsolve.solve(pickle.loads(pickle.dumps(network.to_events())))
    assert found.lower[0] <= own.upper
    assert own.lower <= found.upper[0] <= found.lower[0] * (1 + 1e-4)
    assert all(condition.holds for condition in mdpsolve.recheck(found))


def by_single_jobs(network, servers, impatience, holding):
    """The optimal cost, where a state lists each job's phase."""
    points, edges = network.demand_points, {(v, v): None for v in network.nodes}
    for e in network.edges:
        edges[e.source, e.target] = e.rate, e.cost
        edges[e.target, e.source] = e.reverse_rate or e.rate, e.cost

    def moves(nodes, lines, aims):
        for k, (node, aim) in enumerate(zip(nodes, aims, strict=True)):
            if node != aim:
                yield *edges[node, aim], ((*nodes[:k], aim, *nodes[k + 1 :]), lines)
        for i, (point, line) in enumerate(zip(points, lines, strict=True)):
            working = sum(v == w == point.name for v, w in zip(nodes, aims, strict=True))
            full = len(line) == point.capacity
            after = [(point.arrival_rate, point.loss_cost * full, line if full else (*line, 0))]
            for j, phase in enumerate(line):
                goes_on = j < working and phase + 1 < len(point.service_phases)
                rest = (*line[:j], *([phase + 1] if goes_on else []), *line[j + 1 :])
                after.append(
                    (point.service_phases[phase] if j < working else impatience[i], 0, rest)
                )
            for rate, cost, new in after:
                yield rate, cost, (nodes, (*lines[:i], new, *lines[i + 1 :]))

    states = [(network.nodes[:1] * servers, ((),) * len(points))]
    choices = []
    for number, (nodes, lines) in enumerate(states):
        for aims in itertools.product(*([w for v, w in edges if v == node] for node in nodes)):
            own = list(moves(nodes, lines, aims))
            states += {target for _, _, target in own if target not in states}
            cost = holding(*map(len, lines)) + sum(rate * lump for rate, lump, _ in own)
            choices.append((number, cost, [(rate, states.index(x)) for rate, _, x in own]))
    generator = np.zeros((len(choices), len(states)))
    for row, (number, _, own) in enumerate(choices):
        for rate, target in own:
            generator[row, target] += rate
            generator[row, number] -= rate
    balance = np.vstack([generator.T, np.ones(len(choices))])
    costs = [cost for _, cost, _ in choices]
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(costs, A_eq=balance, b_eq=[0] * len(states) + [1], options=options).fun


@pytest.mark.parametrize(("servers", "rates"), [(2, [0, 0]), (1, [0.4, 0.1]), (2, [0.4, 0.1])])
def test_servers_and_abandonment_match_a_model_of_single_jobs(servers, rates):
    model = rich(3).to_events(servers, rates, "x1**2 + 3 * node")
    expected = by_single_jobs(rich(3), servers, rates, lambda x, y: x**2 + 3 * y)
    assert mdpsolve.solve(model, rtol=1e-8).average_cost == pytest.approx(expected, rel=1e-6)


def test_two_servers_at_one_point_are_proven_to_be_an_m_m_2_queue():
    point = DemandPoint("a", arrival_rate=1.5, service_rate=1, holding_cost=1)
    found = mdpsolve.solve(Network([point]).to_events(servers=2))
    assert found.lower[0] <= 2 * 0.75 / (1 - 0.75**2) <= found.upper[0] < np.inf


@pytest.mark.parametrize("name", ["1-stop", "2-stop", "dvo", "polling"])
def test_a_heuristic_costs_what_it_does_on_the_network(name):
    network = rich(3)
    expected = mdpsolve.evaluate(network, name, rtol=1e-8).average_cost
    model = network.to_events()
    for policy in (name, mdpsolve.make_policy(network, name), mdpsolve.make_policy(model, name)):
        assert mdpsolve.evaluate(model, policy).average_cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["1-stop", "dvo", "polling:a,b,a,b"])
def test_a_heuristic_follows_the_parameters_in_a_simulation(name):
    network = PLAIN.replace(demand_points={"b": {"holding_cost": 9}})
    expected = mdpsolve.evaluate(network, name).average_cost
    run = mdpsolve.simulate(
        PLAIN.to_events().replace(b_holding_cost=9), name, steps=300_000, seed=1
    )
    assert abs(run.average_cost - expected) < 2 * run.half_width < 0.2 * expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"servers": 0}, "servers"),
        ({"servers": 10**9}, "servers; the limit is 10"),
        ({"servers": 10}, "1,024 actions"),
        ({"abandonment_rates": [1]}, "needs 2 rates"),
        ({"abandonment_rates": {"c": 1}}, "unknown node"),
        ({"abandonment_rates": -1}, "abandonment_rates"),
        ({"holding_cost": "a + c"}, "unknown name 'c'"),
        ({"holding_cost": 3}, "must be a formula"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        PLAIN.to_events(**given)


def test_heuristics_are_refused_for_two_servers():
    with pytest.raises(InputError, match="for one server"):
        mdpsolve.make_policy(PLAIN.to_events(2), "1-stop")
