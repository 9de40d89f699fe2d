"""What a result says about itself: its figure, its proofs and its advice."""

import json

import pytest

import mdpsolve
from mdpsolve import ConvergenceError, Network, Optimum
from mdpsolve.optimum.cost import WHEN_WIDE
from mdpsolve.optimum.network import solve as solving
from tests.cases import load, path

ADVICE = "no table fits in any memory"
AT_ONCE = ("--time-limit", "1e-9")


@pytest.fixture
def wide():
    return mdpsolve.solve(load("three_points"), time_limit=1e-9, allow_partial=True)


@pytest.fixture
def advised(monkeypatch):
    certify = solving.certify
    monkeypatch.setattr(
        solving, "certify", lambda *given, **named: certify(*given, **named)._replace(advice=ADVICE)
    )


def test_a_midpoint_is_labelled_and_never_shown(cli, wide):
    assert (wide.average_cost_kind, wide.average_cost) == (
        "midpoint",
        (wide.lower + wide.upper) / 2,
    )
    comparison = mdpsolve.compare(wide.network, ["polling"], time_limit=1e-9, steps=1000)
    texts = [repr(wide), wide._repr_html_(), repr(comparison), comparison._repr_html_()]
    texts.append(mdpsolve.plots.bounds(wide).get_title())
    for command in (["solve"], ["evaluate", "--policy", "optimal"]):
        texts.append(cli(*command, path("three_points"), *AT_ONCE).out)
        assert "too wide for an estimate" in texts[-1]
        assert WHEN_WIDE in texts[-1]
        answer = cli(*command, path("three_points"), *AT_ONCE, "--json").json
        assert answer["average_cost_kind"] == "midpoint"
    for text in texts:
        assert str(wide.average_cost)[:4] not in text
        assert str(wide.lower)[:3] in text


def test_a_close_interval_gives_its_digits(cli, tmp_path):
    swept = mdpsolve.sweep(load("three_points"), {"load": [0.45]}, tmp_path, policies=[], workers=1)
    assert "<td>3.66</td>" in swept._repr_html_()
    assert "3.66 (estimate; unlimited queues)" in cli("solve", path("three_points")).out


def test_meeting_a_loose_tolerance_gives_no_figure(cli, tmp_path):
    run = cli("solve", path("three_points"), "--rtol", 10)
    assert (run.status, run.err) == (0, "")
    assert "too wide for an estimate" in run.out
    assert "ask for a smaller one" in run.out
    swept = mdpsolve.sweep(
        load("three_points"), {"load": [0.4]}, tmp_path, policies=[], rtol=10, workers=1
    )
    assert [(row["status"], row["average_cost"]) for row in swept.rows] == [("solved", None)]


def test_each_bound_names_its_proof(wide):
    network = load("detour")
    finite = network.replace(
        demand_points={point.name: {"capacity": 1} for point in network.demand_points}, load=50
    )
    for result, proofs in [
        (wide, ("closed-form", "polling")),
        (mdpsolve.solve(network), ("table", "table")),
        (mdpsolve.solve(network, truncate=2), ("table", "table")),
        (mdpsolve.solve(finite, rtol=1e9), ("closed-form", "closed-form")),
    ]:
        assert (result.lower_proof, result.upper_proof) == proofs
        assert result.to_dict()["upper_proof"] == proofs[1]


@pytest.mark.usefixtures("advised")
def test_the_searchs_advice_reaches_every_message(cli, tmp_path):
    model, saved = path("three_points"), tmp_path / "r.npz"
    for command in (
        ["solve", model, *AT_ONCE, "--out", saved],
        ["evaluate", model, *AT_ONCE, "--policy", "optimal"],
        ["compare", model, *AT_ONCE, "--policy", "polling", "--steps", 1000],
    ):
        run = cli(*command, "--json")
        assert ADVICE in run.err
        assert "more time" not in run.err
        assert f'"advice": {json.dumps(ADVICE)}' in run.out
    assert Optimum.load(saved).advice == ADVICE
    assert ADVICE in cli("plot", "bounds", saved, "--out", tmp_path / "b.png").err
    with pytest.raises(ConvergenceError, match=f"{ADVICE}. {WHEN_WIDE}"):
        mdpsolve.solve(Network.load(model), time_limit=1e-9)
    assert mdpsolve.solve(Network.load(model), rtol=10).advice is None


def test_a_cost_of_nothing_is_not_told_to_loosen_its_tolerance():
    with pytest.raises(ConvergenceError, match="no relative tolerance can be met"):
        mdpsolve.solve(load("detour").replace(switching_cost=1), truncate=0)


def test_a_truncation_below_a_capacity_says_that_losses_are_free(cli, tmp_path):
    network, model = load("detour"), tmp_path / "m.toml"
    network.replace(demand_points={network.nodes[0]: {"capacity": 3, "loss_cost": 9}}).save(model)
    for command in (["solve"], ["evaluate", "--policy", "polling"]):
        assert "not charged their loss_cost" in cli(*command, model, "--truncate", 2).err
        assert "not charged" not in cli(*command, model, "--truncate", 3).err


def test_the_usual_advice_is_that_of_the_stop(wide):
    assert (wide.stop, wide.advice) == ("time-limit", "the time limit ran out; allow more time")
