"""Derivatives of the optimal cost, against closed forms and against differences on a fixed box."""

import json

import pytest

import mdpsolve
from mdpsolve import DemandPoint, Edge, Event, EventModel, InputError, Network
from mdpsolve.cli.app import main
from mdpsolve.evaluation.kinds import system_of


def queue(arrivals):
    return EventModel(
        variables={"x": None},
        actions=["serve"],
        events=[Event("in", "lam", {"x": 1}), Event("out", "mu * (x > 0) + theta * x", {"x": -1})],
        cost="c * x",
        parameters={"lam": arrivals, "mu": 1, "c": 2, "theta": 0},
    )


@pytest.mark.parametrize("lam", [0.1, 0.7, 0.95])
def test_m_m_1_is_within_the_stated_errors(lam):
    network = Network([DemandPoint("a", arrival_rate=lam, service_rate=1, holding_cost=2)])
    expected = 2 / (1 - lam) ** 2, -2 * lam / (1 - lam) ** 2, lam / (1 - lam)
    fields = "a.arrival_rate", "a.service_rate", "a.holding_cost"
    for model, names in ((queue(lam), ("lam", "mu", "c")), (network, fields)):
        found = mdpsolve.sensitivity(model)
        for name, exact in zip(names, expected, strict=True):
            assert abs(found.derivatives[name] - exact) <= found.errors[name] < 0.01 * abs(exact)


def difference(model, name, value, **options):
    system, step = system_of(model), 1e-5 * value
    costs = []
    for changed in (value - step, value + step):
        other = system.replace({system.parameter(name, []): changed})
        result = mdpsolve.solve(other, rtol=1e-11, **options)
        costs.append(result.average_cost or result.estimate)
    return (costs[1] - costs[0]) / (2 * step)


def line():
    a = DemandPoint("a-1", arrival_rate=0.3, service_phases=[2, 3], holding_cost=2)
    b = DemandPoint("b", arrival_rate=0.2, service_rate=1, holding_cost=1, capacity=2, loss_cost=4)
    edges = [Edge("a-1", "hall", rate=3, reverse_rate=1), ("hall", "b")]
    return Network([a, b], edges, switching_rate=2, switching_cost=0.5)


@pytest.mark.parametrize(
    ("model", "options"),
    [(line(), {}), (line().to_events(1, 0.1), {}), (line().to_events(), {"discount_rate": 0.2})],
)
def test_every_derivative_matches_differences_on_a_fixed_box(model, options):
    found = mdpsolve.sensitivity(model, truncate=4, rtol=1e-10, **options)
    assert found.derivatives.pop("b.capacity", None) is None
    assert len(found.derivatives) >= 8
    for name, derivative in found.derivatives.items():
        expected = difference(model, name, found.values[name], truncate=4, **options)
        assert derivative == pytest.approx(expected, rel=1e-4, abs=1e-5), name


def test_whole_numbers_and_thresholds_have_no_derivative():
    model = EventModel(
        variables={"x": 12},
        actions=["slow", "fast"],
        allowed="action == 'slow' or x >= wake",
        events=[
            Event("in", "0.5 * (x < room)", {"x": "batch"}),
            Event("out", "min(x, servers) * (1 + (action == 'fast'))", {"x": -1}),
        ],
        cost="x + (x > between)",
        parameters={"wake": 3, "room": 6, "batch": 2, "servers": 2, "between": 2.5},
    )
    nothing = dict.fromkeys(["wake", "room", "batch", "servers"])
    assert mdpsolve.sensitivity(model).derivatives == nothing | {"between": 0}


def test_a_rate_of_zero_has_its_derivative_from_above():
    costs = [
        mdpsolve.solve(queue(0.5).replace(theta=x), truncate=60, rtol=1e-11) for x in (0, 1e-6)
    ]
    expected = (costs[1].estimate - costs[0].estimate) / 1e-6
    assert mdpsolve.sensitivity(queue(0.5)).derivatives["theta"] == pytest.approx(
        expected, rel=1e-2
    )


def test_an_unstable_model_is_refused():
    with pytest.raises(InputError, match="no policy is stable"):
        mdpsolve.sensitivity(queue(1.5))


def test_the_command_labels_its_estimates(tmp_path, capsys):
    line().save(file := tmp_path / "line.toml")
    printed = []
    for flags in ([], ["--json"]):
        with pytest.raises(SystemExit, match="0"):
            main(["sensitivity", str(file), *flags])
        printed.append(capsys.readouterr().out)
    assert "estimates" in printed[0]
    assert json.loads(printed[1])["derivatives"] == mdpsolve.sensitivity(line()).derivatives
