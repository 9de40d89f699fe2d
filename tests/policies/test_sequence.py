"""Polling tables, which may visit a point several times."""

import itertools
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import InputError, Network, make_policy
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.tour_search import price, prices_of
from tests.cases import load, networks, plants, point

TOURS = st.sampled_from(["1,2,1,3", "3,2,1", "2,1,2,3,1,3"])


def star(*names):
    points = [point(name, 0.1 / (1 + i), 1.0, 4.0**-i) for i, name in enumerate(names)]
    return Network(points, [(name, "hub") for name in names], switching_rate=1)


@settings(max_examples=10)
@given(
    plants((3, 3), capacities=[None], loads=[0.1], phases=1) | networks((3, 3), 1, 2, [0.1]), TOURS
)
def test_the_closed_form_is_the_limit_of_the_chain(network, tour):
    network = network.replace(load=0.01)
    closed, boxed = (mdpsolve.evaluate(network, f"polling:{tour}", truncate=m) for m in (None, 6))
    assert closed.lower <= closed.average_cost <= closed.upper <= closed.lower * (1 + 1e-8)
    assert astuple(boxed.costs) == pytest.approx(astuple(closed.costs), rel=1e-3)
    for one, other in zip(boxed.queues, closed.queues, strict=True):
        assert one.mean_jobs == pytest.approx(other.mean_jobs, rel=1e-3)


@pytest.mark.kernels
@given(plants((3, 3), capacities=[None], loads=[0.3, 0.9]), TOURS)
def test_the_price_and_the_mean_work_agree_with_the_potential(network, text):
    model, tour = dynamics(network), make_policy(network, f"polling:{text}").tour
    potential = PollingLyapunov(model, model.work_costs, tour)
    total = model.work_costs @ potential.mean_work + potential.switching_cost
    assert total == pytest.approx(potential.gain, rel=1e-9)
    assert price(prices_of(model, tour), tour, True) == pytest.approx(potential.gain, rel=5e-3)


@pytest.mark.parametrize("policy", ["polling", "polling:a,b,a,c"])
def test_a_tiny_arrival_rate_keeps_its_digits(policy):
    def wait(rate):
        network = star("a", "b", "c").replace(demand_points={"c": {"arrival_rate": rate}})
        return mdpsolve.evaluate(network, policy).queues[2].mean_jobs / rate

    assert wait(1e-18) == pytest.approx(wait(1e-9), rel=1e-7)
    assert wait(1e-30) == pytest.approx(wait(1e-9), rel=1e-7)


@pytest.mark.kernels
def test_the_optimised_table_beats_every_short_one():
    network = star("a", "b", "c")
    model = dynamics(network)
    tours = (np.array(t) for size in range(3, 7) for t in itertools.product(range(3), repeat=size))
    least = min(
        PollingLyapunov(model, model.work_costs, tour).gain
        for tour in tours
        if tour[0] == 0 and len(set(tour)) == 3 and np.all(tour != np.roll(tour, 1))
    )
    assert mdpsolve.evaluate(network, "polling-table").average_cost <= least * (1 + 1e-9)
    assert least < 0.9 * mdpsolve.evaluate(network, "polling").average_cost


def test_the_target_keeps_the_place_in_the_sequence():
    policy = make_policy(star("A", "b,1", "c"), 'Polling: A, "b,1", A, c')
    assert policy.name == 'polling:A,"b,1",A,c'
    node, target, path = "A", None, []
    for _ in range(10):
        decision = policy.decide(node, (0, 0, 0), target=target)
        node, target = decision.action, decision.target
        path.append(node)
    assert path[1::2] == ["b,1", "A", "c", "A", "b,1"]
    assert policy.decide("hub", (1, 1, 1), target="c").target == "c"
    with pytest.raises(InputError, match="not one that this policy returns"):
        policy.decide("A", (0, 0, 0), target="A#4")


def test_an_exported_table_costs_the_same(tmp_path):
    network, name = star("a", "b", "c"), "polling:a,b,a,c"
    make_policy(network, name).to_csv(file := tmp_path / "table.csv", max_jobs=3)
    costs = [mdpsolve.evaluate(network, rule, truncate=3).average_cost for rule in (name, file)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "list demand points"),
        ("a,,b", "list demand points"),
        ("a,b,d", "unknown node 'd'"),
        ("a,hub,b,c", "is a stage"),
        ("a,b", "leaves out 'c'"),
        ("a,b,c,a", "twice in a row"),
        pytest.param("a,b," * 6000 + "c", "the limit is 10,000", id="long"),
    ],
)
def test_a_bad_sequence(text, message):
    with pytest.raises(InputError, match=message):
        make_policy(star("a", "b", "c"), f"polling:{text}")


def test_an_overloaded_network_has_no_best_table():
    with pytest.raises(InputError, match="needs a load below 1"):
        make_policy(load("machine_shop").replace(load=1.2), "polling-table")
