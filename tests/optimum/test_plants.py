"""Switching costs, one-way edges and finite buffers, against a model that is built another way."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import assume, given

import mdpsolve
from mdpsolve import DemandPoint, Edge, InputError, Network
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.certificate import LowerValues
from mdpsolve.policies.network.tabular import TabularPolicy, actions_of
from tests import oracles
from tests.cases import load, plants, point

FINITE = (1, 2, 3)


def failures(result):
    return {condition.name for condition in mdpsolve.recheck(result) if not condition.holds}


def buffered(network, loss_cost=3, **capacities):
    changes = {name: {"capacity": n, "loss_cost": loss_cost} for name, n in capacities.items()}
    return network.replace(demand_points=changes)


def pair(**options):
    points = [point("a", 0.3, 1, 2), point("b", 0.3, [2, 3])]
    return Network(points, [("a", "b")], switching_rate=1.5, **options)


@given(plants(capacities=FINITE, loads=(0.4, 1, 2.5)))
def test_a_finite_model_is_solved_at_any_load(network):
    optimum = oracles.linear_program(oracles.written_out(network, 9))
    result = mdpsolve.solve(network)
    assert result.lower <= optimum * (1 + 1e-8) and optimum <= result.upper * (1 + 1e-8)
    assert (result.scope, result.relative_width < 1e-6, failures(result)) == (
        "untruncated",
        True,
        set(),
    )
    assert sum(astuple(result.costs)) == pytest.approx(optimum, rel=1e-6)
    for memory in (1, "3kB", "20kB"):
        small = mdpsolve.solve(network, method="table", max_memory=memory, allow_partial=True)
        assert small.lower <= optimum * (1 + 1e-8) and not failures(small)
        assert mdpsolve.evaluate(network, small).lower <= small.upper


@given(plants((2, 3)))
def test_a_truncation_for_each_queue(network):
    limits = [3, 1, 2][: len(network.demand_points)]
    result = mdpsolve.solve(network, truncate=limits)
    optimum = oracles.linear_program(oracles.written_out(network, limits))
    assert result.average_cost == pytest.approx(optimum, rel=1e-6)
    assert (result.truncate, failures(result)) == (tuple(limits), set())
    named = mdpsolve.evaluate(
        network, result, truncate=dict(zip(network.nodes, limits, strict=False))
    )
    assert named.average_cost == pytest.approx(optimum, rel=1e-6)


@given(plants((2, 3), capacities=(None, None, 1, 3, 12), loads=(0.3, 0.6, 1.1)))
def test_intervals_from_small_and_large_regions_overlap(network):
    assume(dynamics(network).unlimited_load < 0.7)
    results = [
        mdpsolve.solve(network, method="table", max_memory=m, allow_partial=True)
        for m in ("30kB", "200kB", "8MB")
    ]
    steps = [step for result in results for step in result.history]
    assert max(step.lower for step in steps) <= min(step.upper for step in steps)
    for result in results:
        assert not failures(result)
        run = mdpsolve.simulate(network, result, steps=400_000)
        slack = 4 * run.half_width + 0.01 * run.average_cost
        assert results[-1].lower - slack <= run.average_cost <= result.upper + slack


@pytest.mark.parametrize(("load_", "capacity"), [(0.6, 3), (1.2, 3), (1.2, 40), (0.6, 10**6)])
def test_some_finite_queues_are_certified_even_when_overloaded(load_, capacity):
    network = buffered(pair(switching_cost=1).replace(load=load_), b=capacity)
    result, box = mdpsolve.solve(network), mdpsolve.solve(network, truncate=[120, 60])
    assert result.lower <= box.upper * (1 + 1e-6) and box.lower <= result.upper
    assert not failures(result)


def test_an_overloaded_unlimited_queue_is_refused():
    with pytest.raises(InputError, match=r"without a capacity is ρ = 1\.09"):
        mdpsolve.solve(buffered(pair().replace(load=2), b=3))


@pytest.mark.parametrize("load_", [0.5, 1, 3])
def test_one_finite_queue_is_mm1k(load_):
    network = Network(
        [
            DemandPoint(
                "q", arrival_rate=load_, service_rate=1, holding_cost=2, capacity=5, loss_cost=7
            )
        ]
    )
    law = load_ ** np.arange(6) / (load_ ** np.arange(6)).sum()
    parts = (2 * law @ np.arange(6), 0, 7 * load_ * law[-1])
    for result, rel in [
        (mdpsolve.solve(network), 1e-6),
        (mdpsolve.evaluate(network, "polling"), 1e-9),
        (mdpsolve.simulate(network, "c-mu"), 0.04),
    ]:
        assert result.average_cost == pytest.approx(sum(parts), rel=rel)
        assert astuple(result.costs) == pytest.approx(parts, rel=rel)
        assert result.queues[0].lost_share == pytest.approx(law[-1], rel=rel)


def test_the_two_queue_values_are_approached_as_switching_gets_faster():
    """With instant switching, value iteration gives 3.092619, and 3.628944 for the cμ rule."""
    points = [point(1, 1, 6, 2), point(2, 1, 3, 1)]
    base = Network(points, [(1, 2)], switching_rate=1, switching_cost=2)
    for rate, rel in ((300, 2e-2), (30_000, 2e-4)):
        network = base.replace(switching_rate=rate)
        assert mdpsolve.solve(network).average_cost == pytest.approx(3.092619, rel=rel)
        rule = mdpsolve.evaluate(network, "c-mu")
        assert rule.average_cost == pytest.approx(3.628944, rel=rel)


@given(plants((2, 3), capacities=FINITE, loads=(0.5, 1.3)))
def test_the_simulator_and_the_chain_agree_on_every_part(network):
    for name in ("polling", "dvo")[: 2 if (dynamics(network).loads < 1).all() else 1]:
        exact, run = mdpsolve.evaluate(network, name), mdpsolve.simulate(network, name)
        assert exact.lower <= sum(astuple(exact.costs)) * (1 + 1e-9) <= exact.upper * (1 + 1e-8)
        assert astuple(run.costs) == pytest.approx(astuple(exact.costs), abs=0.03 * exact.upper)
        for one, other in zip(run.queues, exact.queues, strict=True):
            assert one.lost_share == pytest.approx(other.lost_share, abs=0.03)


@given(plants((1, 2), capacities=(None,), loads=(0.15,)))
def test_pollings_closed_form_pays_for_switching(network):
    closed, boxed = (mdpsolve.evaluate(network, "polling", truncate=m) for m in (None, 50))
    assert closed.lower <= boxed.average_cost * (1 + 1e-6) <= closed.upper * (1 + 2e-6)
    assert astuple(closed.costs) == pytest.approx(astuple(boxed.costs), rel=1e-6, abs=1e-12)


def test_less_work_can_be_worse_with_phases_so_such_a_table_is_rejected():
    result = mdpsolve.solve(buffered(pair(), b=3))
    region = Region.from_rows([0, 1], np.array([[0], [1]]), np.array([7, 3]))
    table = LowerValues(region, np.zeros((2, region.size)))
    proof = result._certificate._replace(lower=table)
    assert "lower-order" in failures(replace(result, _certificate=proof))
    result = mdpsolve.solve(buffered(pair(), a=50), max_memory="1MB", allow_partial=True)
    region = Region.from_rows([1, 0], np.array([[0]]), np.array([7]))
    proof = result._certificate._replace(lower=LowerValues(region, np.zeros((2, 7)), price=1.0))
    assert "lower-order" in failures(replace(result, _certificate=proof))


@pytest.mark.parametrize(
    ("capacities", "lengths", "sound"),
    [({}, [3, 3], True), ({}, [7, 3], False), ({"a": 50}, [3, 3], False)],
)
def test_an_outer_price_needs_a_product_and_an_unlimited_queue(capacities, lengths, sound):
    network = buffered(pair(), **capacities)
    result = mdpsolve.solve(network, method="table", max_memory="1MB", allow_partial=True)
    region = Region.from_rows([0, 1], np.array([[0], [1]]), np.array(lengths))
    table = LowerValues(region, np.zeros((2, region.size)), outer_prices=(1.0,))
    proof = result._certificate._replace(lower=table)
    assert ("lower-order" not in failures(replace(result, _certificate=proof))) == sound


def test_a_certificate_does_not_pass_for_a_dearer_model():
    for base in (buffered(pair(switching_cost=1), b=2), buffered(pair(switching_cost=1), a=2, b=2)):
        for memory in (None, 1):
            result = mdpsolve.solve(base, method="table", max_memory=memory, allow_partial=True)
            dearer = base.replace(switching_cost=30, demand_points={"b": {"loss_cost": 300}})
            assert failures(
                replace(result, policy=TabularPolicy(dearer, actions_of(result.policy)))
            )


def test_a_result_is_saved_whole(tmp_path):
    for truncate in (None, {"a": 0}):
        result = mdpsolve.solve(buffered(pair(switching_cost=1), b=2), truncate=truncate)
        result.save(tmp_path / "r")
        again = mdpsolve.Optimum.load(tmp_path / "r")
        assert (again.network, repr(again.to_dict())) == (result.network, repr(result.to_dict()))
        assert not failures(again)


def test_the_papers_claims_need_the_papers_model():
    def verdicts(network):
        claims = ["value-monotonicity", "pathwise-progress"]
        return [found.verdict for found in mdpsolve.verify(network, claims)]

    base = load("detour")
    ring = [Edge(a, b, 1, one_way=True) for a, b in ("ab", "bc", "ca")]
    assert verdicts(base.replace(switching_cost=1)) == ["not-applicable", "holds"]
    assert verdicts(buffered(base, **{"1": 4})) == ["not-applicable"] * 2
    assert verdicts(Network(pair().demand_points, ring)) == ["not-applicable"] * 2


def test_a_conjecture_keeps_within_the_capacities():
    def rising(optimal, node, jobs):
        return optimal.value(node, (jobs[0] + 1, jobs[1])) >= optimal.value(node, jobs)

    (found,) = mdpsolve.verify(buffered(pair(), a=3), rising, max_jobs=4)
    assert (found.verdict, found.evidence["checked"]) == ("holds", 2 * 3 * 5)


def test_every_command_takes_a_plant(cli, tmp_path):
    model, saved = tmp_path / "plant.toml", tmp_path / "plant.npz"
    buffered(pair(switching_cost=1), a=4, b=2).save(model)
    assert "for switching" in cli("solve", model, "--out", saved).out
    assert cli("verify", saved).status == 0
    for command in ("evaluate", "simulate"):
        text = cli(command, model, "--policy", "1-stop").out
        assert "1-stop ignores switching costs and finite buffers" in text and "Lost" in text
    ranked = cli("compare", model, "--json").json
    assert min(entry["gap"] for entry in ranked["policies"]) > -1e-6
    assert cli("export", model, "--out", tmp_path / "m.drn", "--json").json["states"] == 2 * 5 * 5
    exported = cli("solve", tmp_path / "m.drn", "--json").json["average_cost"]
    assert exported == pytest.approx(ranked["optimal"]["average_cost"], rel=1e-6)
    assert cli("solve", model, "--truncate", "a=2", "--json").json["truncate"] == [2, 2]
    assert "capacity" in cli("decide", model, "--policy", saved, "--at", "a", "--jobs", "5,0").err
    for kind in ("network", "regions", "departures", "bounds", "path"):
        assert cli("plot", kind, saved, "--out", tmp_path / "p.svg").status == 0


def test_a_rule_that_goes_against_a_one_way_edge_is_told_so():
    ring = [mdpsolve.Edge(a, b, 1.0, one_way=True) for a, b in ("ab", "bc", "ca")]
    network = Network([point(name, 0.1, 1) for name in "abc"], ring)
    with pytest.raises(mdpsolve.InputError, match="one-way, in the other direction"):
        mdpsolve.evaluate(network, lambda node, jobs: "c", truncate=1)
