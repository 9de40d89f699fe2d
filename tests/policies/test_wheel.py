import numpy as np
import pytest

import mdpsolve
from mdpsolve import DemandPoint, Edge, Network, make_policy
from tests.cases import point


def line(*names, **keys):
    points = [point(name, 0.1, 1.0 + number, 1.0 + number) for number, name in enumerate(names)]
    return mdpsolve.complete_graph(points, switching_rate=1.5).replace(**keys)


def from_where_it_is(node, jobs):
    order = ("acb" * 2)["acb".index(node) :]
    return next((name for name in order if jobs["abc".index(name)]), node)


@pytest.mark.parametrize("switches", [True, False])
def test_it_costs_what_a_plain_function_does(switches):
    network = line("a", "b", "c", interrupt_switches=switches)
    built, plain = (
        mdpsolve.evaluate(network, policy, truncate=4).average_cost
        for policy in ("wheel:a,c,b", from_where_it_is)
    )
    assert built == pytest.approx(plain, rel=1e-9)


def test_with_no_time_lost_it_conserves_work():
    points = [point(name, rate, 1.0) for name, rate in zip("abc", (0.1, 0.05, 0.15), strict=True)]
    network = mdpsolve.complete_graph(points, switching_rate=1e6)
    result = mdpsolve.evaluate(network, "wheel:a,b,a,c", truncate=12, rtol=1e-3)
    assert result.average_cost == pytest.approx(0.3 / 0.7, rel=1e-4)


def test_a_repeated_product_is_made_twice_in_a_round():
    policy, node, target, made = make_policy(line("a", "b", "c"), "wheel:a,b,a,c"), "a", None, ""
    for _ in range(5):
        target = policy.decide(node, (1, 1, 1), target=target).target
        decision = policy.decide(node, [int(name != node) for name in "abc"], target=target)
        node, target, made = decision.action, decision.target, made + node
    assert made == "abaca"


def test_it_skips_and_waits_and_by_default_goes_in_node_order():
    policy = make_policy(line("a", "b", "c"), "wheel")
    jobs = (0, 0, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1)
    assert [policy.action("b", each) for each in jobs] == ["b", "a", "c", "b"]


def test_it_does_not_turn_back_once_it_has_left():
    edges = [Edge(name, "hub") for name in "abc"]
    network = Network([point(name, 0.1, 1.0) for name in "abc"], edges, switching_rate=1)
    policy = make_policy(network, "wheel")
    first = policy.decide("a", (0, 0, 1))
    assert (first.action, first.destination) == ("hub", "c")
    target = policy.decide("hub", (0, 0, 1), target=first.target).target
    assert policy.action("hub", (1, 1, 1), target=target) == "c"


@pytest.mark.parametrize(
    "text", ['wheel:Red,"Red, dark",Sky blue', " Wheel: Red , Red,dark , Sky blue "]
)
def test_names_may_have_commas_and_spaces(text):
    policy = make_policy(line("Sky blue", "Red, dark", "Red"), text)
    assert policy.name == 'wheel:Red,"Red, dark",Sky blue'
    assert policy.action("Red", (1, 1, 0)) == "Red, dark"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "with commas"),
        ("red,,blue", "with commas"),
        ("red", "leaves out 'blue'"),
        ("red,bleu", "did you mean 'blue'"),
    ],
)
def test_a_bad_wheel_is_refused(text, cause):
    with pytest.raises(mdpsolve.InputError, match=cause):
        make_policy(line("red", "blue"), f"wheel:{text}")


def test_a_finite_queue_may_be_left_out():
    spare = DemandPoint("b", arrival_rate=1, service_rate=1, holding_cost=1, capacity=2)
    network = Network([point("a", 0.5, 1.0), spare], [("a", "b")], switching_rate=1)
    result = mdpsolve.evaluate(network, "wheel:a")
    assert np.allclose([queue.mean_jobs for queue in result.queues], (1, 2), rtol=5e-3)


def test_it_changes_over_directly_though_the_way_past_another_product_is_quicker():
    edges = [Edge("a", "b", 10), Edge("b", "c", 10), Edge("a", "c", 1)]
    network = Network([point(name, 0.1, 1.0) for name in "abc"], edges)
    assert make_policy(network, "wheel").action("a", {"c": 1}) == "c"
