"""What keeps a network of many queues within its limits, and that it changes no figure."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given

import mdpsolve
from mdpsolve import InputError, Network
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.threads import limited_threads
from mdpsolve.learning.network import search
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.search.network import fallback
from mdpsolve.policies.network.learned.plans import Plans, plan_rule
from mdpsolve.policies.network.polling.lyapunov import (
    PollingLyapunov,
    linear_entry,
    quadratic_entry,
)
from mdpsolve.simulation.network.simulator import Simulator
from tests.cases import load, plants, point


def star(size, load=0.6):
    points = [point(f"p{number}", load / size, 1.0) for number in range(size)]
    return Network(points, [(p.name, "hub") for p in points], switching_rate=2)


@pytest.mark.parametrize("load", [0.01, 0.6, 0.9999])
def test_symmetric_polling_has_its_textbook_cost(load):
    """Takagi's mean wait for exhaustive service, with legs of mean 1 and variance 1/2."""
    size = 50
    wait = 0.5 / 2 + (2 * load + size - load) / (2 * (1 - load))
    found = mdpsolve.evaluate(star(size, load), "polling")
    assert found.lower <= load * (wait + 1) <= found.upper
    assert found.costs.holding == pytest.approx(load * (wait + 1), rel=1e-8)


def test_no_array_grows_with_the_cube_of_the_queues():
    model = dynamics(star(size := 100))
    tracemalloc.start()
    try:
        plan_rule(model, Plans.of_tour(fallback.cyclic_polling(model).tour))
        assert tracemalloc.get_traced_memory()[1] < 8 * size**3 / 2
    finally:
        tracemalloc.stop()


@given(plants((3, 3), capacities=(2,)))
def test_compiled_coefficients_are_the_checked_ones(network):
    model = dynamics(network)
    for tour in ([1], [2, 0], [0, 1, 0, 2]):
        potential = PollingLyapunov(model, model.work_costs, np.array(tour), model.loads)
        parts = potential.coefficients()
        for visit in range(len(tour)):
            for (i, j), entry in np.ndenumerate(potential.quadratic(visit)):
                assert quadratic_entry(parts, visit, i, j) == entry
            for (node, i), entry in np.ndenumerate(potential.linear(visit)):
                assert linear_entry(parts, visit, node, i) == pytest.approx(entry, rel=1e-13)


@pytest.mark.parametrize(
    ("limits", "message"),
    [({"time_limit": 0.01}, r"a time limit of about \d+ s"), ({"max_memory": "5MB"}, "of memory")],
)
def test_limits_too_small_for_any_result_are_refused(limits, message, tmp_path):
    points = star(250).demand_points
    stages = [(f"s{number}", "p0") for number in range(500)]
    network = Network(points, [(p.name, "p0") for p in points[1:]] + stages, switching_rate=2)
    for command in (
        mdpsolve.solve,
        mdpsolve.recommend,
        mdpsolve.compare,
        lambda *given, **more: mdpsolve.evaluate(*given, "polling", **more),
        lambda *given, **more: mdpsolve.sweep(*given, {"load": [0.5]}, tmp_path / "o", **more),
    ):
        with pytest.raises(InputError, match=f"250 demand points and 750 nodes needs .*{message}"):
            command(network, **limits)
    assert not (tmp_path / "o").exists()


def test_little_time_means_fewer_tours(monkeypatch):
    network, tried = (
        star(20).replace(demand_points={f"p{n}": {"capacity": 3} for n in range(20)}),
        [],
    )
    monkeypatch.setattr(fallback, "tour_seconds", lambda model: 1.0)
    monkeypatch.setattr(fallback, "polling_bound", lambda potential: 0)
    monkeypatch.setattr(fallback, "safe_with_losses", lambda model, tour: tried.append(len(tour)))
    fallback.cyclic_polling(dynamics(network), 0.1)
    assert tried == [20]
    fallback.cyclic_polling(dynamics(network))
    assert len(tried) > 10


def test_a_run_in_pieces_is_the_same_run():
    network = star(12)
    whole, pieces = (Simulator(network, mdpsolve.make_policy(network, "dvo"), 0) for _ in range(2))
    whole.advance(5000)
    pieces.advance_within(5000, Budget())
    pieces.advance_within(5000, Budget(1e-12))
    assert pieces.tally.counts.tolist() == whole.tally.counts.tolist()
    assert pieces.tally.areas == pytest.approx(whole.tally.areas, rel=1e-12)


def test_on_one_core_learning_waits_for_the_solve(monkeypatch):
    events, solve = [], search.Search._solve

    def noted(*given):
        optimum = solve(*given)
        events.append("solved")
        return optimum

    monkeypatch.setattr(search.Search, "_solve", noted)
    with limited_threads(1):
        network = load("three_points")
        mdpsolve.recommend(network, method="learned", steps=100_000, progress=events.append)
    assert events.index("solved") < events.index("searching for a polling table")
