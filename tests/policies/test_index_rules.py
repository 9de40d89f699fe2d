import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import InputError, Network, make_policy
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import levels_of
from mdpsolve.policies.dispatch import choose_each
from mdpsolve.policies.network.policy import behaviour
from tests.cases import changed, load, networks, point
from tests.policies.reading import Paper

pytestmark = pytest.mark.kernels


@st.composite
def situations(draw, points=(1, 6)):
    """A network, homogeneous one time in three, and a state that is often nearly empty."""
    network = draw(networks(points, loads=(0.2, 0.6, 0.9), uniform=draw(st.booleans())))
    size = len(network.demand_points)
    if draw(st.integers(0, 2)) == 0:
        same = [point(p.name, 0.1, 1.0, 1.0, p.cluster) for p in network.demand_points]
        network = mdpsolve.Network(same, network.edges, stages=network.stages)
    most = draw(st.sampled_from([0, 1, 3, 30]))
    jobs = draw(st.lists(st.integers(0, most), min_size=size, max_size=size))
    counts = network.phase_counts.tolist()
    return (
        network,
        jobs,
        [draw(st.integers(0, k - 1)) if n else 0 for n, k in zip(jobs, counts, strict=True)],
    )


def check(policy, jobs, phases, expected_route):
    """`decide`, and the pruned search that simulation uses, both follow the paper at every node."""
    network, paper = policy.network, Paper(policy.network)
    nodes = np.arange(len(network.nodes))
    levels = np.tile(levels_of(dynamics(network), jobs, phases), (len(nodes), 1))
    actions, _ = behaviour(policy).choose_all(nodes, levels, nodes * 0 - 1)
    for v, name in enumerate(network.nodes):
        route, decision = (
            expected_route(paper, v, paper.jobs(jobs, phases)),
            policy.decide(name, jobs, phases=phases),
        )
        assert decision.route == tuple(network.nodes[j] for j in route)
        assert (
            network.node_index(decision.action)
            == actions[v]
            == paper.toward(v, route[0] if route else v)
        )


@settings(max_examples=2 * settings().max_examples)
@given(situations(), st.integers(1, 4))
def test_k_stop_is_the_papers(situation, stops):
    network, *state = situation
    check(
        make_policy(network, f"{stops}-stop"), *state, lambda paper, v, x: paper.route(v, x, stops)
    )


@given(situations((2, 7)), st.integers(1, 3), st.integers(1, 5), st.booleans())
def test_k_from_l_is_the_papers(situation, stops, size, stratified):
    network, *state = situation
    policy = make_policy(network, f"{stops}-from-{size}" + "-stratified" * stratified)
    check(
        policy,
        *state,
        lambda paper, v, x: paper.route(v, x, stops, paper.shortlist(v, x, size, stratified)),
    )


@given(networks((5, 8), loads=(0.3, 0.9)), st.integers(3, 5))
def test_pruning_and_a_full_shortlist_change_no_decision(network, stops):
    rng, size = np.random.default_rng(0), len(network.demand_points)
    nodes, jobs = (
        rng.integers(len(network.nodes), size=30),
        rng.geometric(rng.random((30, 1)), (30, size)) - 1,
    )
    pruned = make_policy(network, f"{stops}-from-{size}-stratified")
    actions, _ = behaviour(pruned).choose_all(nodes, jobs * network.phase_counts, nodes * 0 - 1)
    policy = make_policy(network, f"{stops}-stop")
    rule = policy._rule._replace(longest=1e100)  # no bound is then tight enough to skip a route
    rule.nearest[:] = -1e100
    plain, _ = choose_each(rule, nodes, jobs * network.phase_counts, nodes * 0 - 1)
    assert actions.tolist() == plain.tolist()
    # An explained decision takes none of the shortcuts that only find the first step.
    explained = [policy.action(network.nodes[v], x) for v, x in zip(nodes[:10], jobs, strict=False)]
    assert explained == [network.nodes[action] for action in actions[:10]]


@given(situations())
def test_dvo_is_the_papers(situation):
    network, jobs, _ = situation
    paper, policy = Paper(network), make_policy(network, "dvo")
    for i in paper.points:
        decision, target = policy.decide(network.nodes[i], jobs), paper.dvo(i, jobs)
        assert decision.target == network.nodes[target]
        assert decision.action == network.nodes[paper.toward(i, target)]


def test_dvo_keeps_its_commitments():
    policy = make_policy(load("three_points"), "dvo")
    assert policy.action("2", (50, 1, 0)) == "4"
    assert policy.action("2", (50, 1, 0), target="2") == "2"
    assert policy.action("4", (50, 0, 1), target="3") == "5"


@given(situations((2, 4)), st.sampled_from([0, 2]))
def test_the_fluid_quantities(situation, idle):
    network, jobs, phases = situation
    paper, stops = Paper(network), tuple(range(len(jobs)))[::-1]
    x = paper.jobs(jobs, phases)
    found = mdpsolve.fluid_route(
        network, "1", jobs, [str(j + 1) for j in stops], phases=phases, idle=idle
    )
    times, rewards, _ = paper.fluid(0, x, stops, idle)
    step = Fraction(1, 10**9)
    slope = (paper.psi(0, x, stops, idle + step) - paper.psi(0, x, stops, idle)) / step
    assert found.service_times + found.rewards == pytest.approx([float(t) for t in times + rewards])
    assert (found.index, found.index_slope) == pytest.approx(
        (float(paper.psi(0, x, stops, idle)), float(slope)), abs=1e-8
    )
    if idle == 0:
        pairs = [paper.phi_beta(0, x, stops[: j + 1]) for j in range(len(stops))]
        assert np.allclose(
            np.array(pairs, float).T, [found.return_indices, found.return_thresholds]
        )
        assert found.priority_threshold == pytest.approx(float(paper.gamma(0, x, stops)))


def test_a_decision_explains_its_rivals():
    policy = make_policy(load("three_points"), "2-stop")
    staying = policy.decide("1", (1, 0, 4))
    assert (staying.action, staying.route) == ("1", ())
    assert all("φ" in rival.reason for rival in staying.rivals)
    moving = policy.decide("5", (3, 0, 4))
    assert moving.index == pytest.approx(
        mdpsolve.fluid_route(policy.network, "5", (3, 0, 4), moving.route).index
    )
    assert {r.route[0] for r in moving.rivals} | {moving.route[0]} == {"1", "2", "3"}
    tied = make_policy(load("homogeneous"), "1-stop").decide("1", (0, 2, 2))
    assert "comes later in node order" in tied.rivals[0].reason


@pytest.mark.parametrize(
    ("name", "node", "jobs", "action"),
    [
        ("longest-queue", "2", (9, 1, 0), "2"),
        ("longest-queue", "5", (2, 2, 3), "6"),
        ("longest-queue", "5", (3, 0, 3), "4"),
        ("longest-queue", "5", (0, 0, 0), "5"),
        ("c-mu", "3", (1, 0, 9), "6"),
        ("c-mu", "3", (0, 9, 1), "3"),
        ("c-mu", "4", (0, 0, 0), "4"),
    ],
)
def test_the_textbook_rules(name, node, jobs, action):
    assert make_policy(load("three_points"), name).action(node, jobs) == action


def test_refusals():
    many = mdpsolve.complete_graph([point(i, 0.01, 1) for i in range(30)], switching_rate=1)
    for network, name, message in [
        (many, "9-stop", r"Use \(K from L\)-stop"),
        (many, "0-stop", "K must be a whole number, at least 1"),
        (many, "2-from-4-stratified", "'0': cluster is missing"),
        (many, "poling", "did you mean 'polling'"),
        (changed(load("detour"), load=20), "dvo", "arrival_rate below the service rate"),
        (many, make_policy(load("detour"), "dvo"), "for another model"),
    ]:
        with pytest.raises(InputError, match=message):
            make_policy(network, name)
    assert make_policy(load("detour"), "999-stop").action("6", (1, 4)) == "3"


def test_rates_that_are_far_apart_lose_nothing_to_cancellation():
    quick = Network([point(1, 1e-30, 1, 1), point(2, 1e-30, 1e18, 100)], [(1, 2)], switching_rate=1)
    assert make_policy(quick, "1-stop").action(1, (1, 1)) == "2"  # φ = 50, and β is about 1
    points = [point("a", 1e-13, 1, 1), point("b", 1e-13, 1, 1e-15)]
    light = Network(points, [("a", "s"), ("b", "s")], switching_rate=1)
    assert make_policy(light, "1-stop").action("s", (0, 1)) == "b"  # the only high priority


def test_a_path_through_a_busy_point_can_make_k_stop_shuttle():
    points = [point("a", 0.1, 1, 10), point("v", 0.6, 1, 1), point("b", 0.1, 1, 5)]
    line = Network(points, itertools.pairwise(["a", "x", "y", "v", "s", "b"]), switching_rate=1)
    policy = make_policy(line, "1-stop")
    assert [policy.action(node, (15, 9, 25)) for node in "vs"] == ["s", "v"]
