import threading

import numpy as np
import pytest
from hypothesis import given

import mdpsolve
from mdpsolve import ConvergenceError, InputError
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network import closed_forms
from tests.cases import EXPECTED, changed, load, networks, point


def proven(result):
    return all(condition.holds for condition in mdpsolve.recheck(result))


@pytest.mark.parametrize("name", EXPECTED)
def test_intervals_overlap_the_independent_ones(name):
    result, (low, high) = mdpsolve.solve(load(name)), EXPECTED[name]["optimal_interval"]
    assert result.relative_width <= 1e-3
    assert all(step.lower <= high and low <= step.upper for step in result.history)
    assert result.average_cost == pytest.approx(low, rel=1e-3)
    assert proven(result)


@given(networks((2, 3), loads=(0.2, 0.5)))
def test_intervals_from_small_and_large_regions_overlap(network):
    small = mdpsolve.solve(network, method="table", max_memory="150kB", allow_partial=True)
    large = mdpsolve.solve(
        network, rtol=1e-4, method="table", max_memory="20MB", allow_partial=True
    )
    steps = small.history + large.history
    assert max(step.lower for step in steps) <= min(step.upper for step in steps)
    assert mdpsolve.solve(network, truncate=4).lower <= large.upper
    assert proven(small)
    assert proven(large)


@pytest.mark.parametrize("cost", [1e-2, 5e-5, 1e-9])
def test_an_abandoned_cheap_queue_does_not_fool_it(cost):
    network = changed(load("cheap_queue"), costs=[5, cost])
    result = mdpsolve.solve(network)
    assert mdpsolve.solve(network, truncate=30).upper < 2.5 < 3.6 < result.lower
    assert proven(result)
    if cost == 1e-2:  # a box can still be made too large to abandon
        assert result.lower <= mdpsolve.solve(network, truncate=250).average_cost <= result.upper


def test_the_closed_form_is_the_c_mu_rule_when_switching_is_free():
    network = mdpsolve.complete_graph(
        [point(1, 0.3, 1, 2), point(2, 0.2, 0.5, 1)], switching_rate=1e12
    )
    high = 0.3 / 0.7
    low = 0.2 * (2 / 0.7 + (0.3 + 0.2 * 4) / (0.7 * 0.3))
    assert closed_forms.lower_bound(dynamics(network)) == pytest.approx(2 * high + low, rel=1e-9)


def test_the_closed_form_is_exact_in_light_traffic():
    network = changed(load("machine_shop"), load=1e-5)
    assert closed_forms.lower_bound(dynamics(network)) == pytest.approx(
        mdpsolve.solve(network).upper, rel=1e-3
    )


def test_fifty_queues_get_an_interval():
    points = [point(i, 0.01, 1 + i / 50, 1 + i % 3) for i in range(50)]
    network = mdpsolve.two_clusters(points[:25], points[25:], stages=3, switching_rate=2)
    result = mdpsolve.solve(network, max_memory="1MB", allow_partial=True)
    assert result.stop == "memory-limit"
    assert 0 < result.lower < result.upper < np.inf
    assert result.policy.action("0", [3] * 50) in network.nodes
    assert proven(result)


def test_every_limit_ends_with_a_valid_interval():
    cancel = threading.Event()

    def cancel_after_a_region(step):
        if step.states > 5000:
            cancel.set()

    for stop, options in [
        ("time-limit", {"time_limit": 1e-6}),
        ("memory-limit", {"max_memory": 1}),
        ("memory-limit", {"max_memory": "200kB"}),
        ("interrupted", {"cancel": cancel, "progress": cancel_after_a_region}),
    ]:
        with pytest.raises(ConvergenceError) as caught:
            mdpsolve.solve(load("three_points"), rtol=1e-9, **options)
        result = caught.value.result
        assert (result.stop, result.converged) == (stop, False)
        assert result.lower < 3.65927 < result.upper
        assert proven(result)


def test_a_tolerance_below_rounding_ends():
    assert mdpsolve.solve(load("detour"), rtol=1e-16, allow_partial=True).stop == "rounding"


@pytest.mark.parametrize("factor", [1 / 0.45, 3])
def test_an_overloaded_system_is_refused_with_its_load(factor):
    with pytest.raises(InputError, match=f"ρ = {0.45 * factor:.3g}"):
        mdpsolve.solve(changed(load("three_points"), load=factor))


@pytest.mark.parametrize(
    ("left", "right", "stages", "switching_rate"),
    [
        ((0.043, 0.3, 0.198), (0.057, 0.076, 0.594), 4, 0.9),
        ((0.16, 0.76, 0.269), (0.082, 0.13, 0.166), 3, 0.21),
    ],
)
def test_sweeps_that_swing_under_heavy_load_are_calmed(left, right, stages, switching_rate):
    network = mdpsolve.two_clusters(
        [point(1, *left)], [point(2, *right)], stages=stages, switching_rate=switching_rate
    )
    result = mdpsolve.solve(network, rtol=5e-3, max_memory="12MB")
    box = mdpsolve.solve(network, truncate=200, rtol=1e-3)
    assert max(result.lower, box.lower) <= min(result.upper, box.upper)
    assert proven(result)


def test_two_cheap_queues_are_both_priced():
    points = [point("a", 0.3, 1, 1), point("b", 0.05, 1, 1e-3), point("c", 0.05, 1, 1e-3)]
    network = mdpsolve.Network(points, [("a", "b"), ("b", "c"), ("a", "c")], switching_rate=4)
    result = mdpsolve.solve(network, method="table", max_memory="20MB")
    assert result.relative_width <= 1e-3
    assert result.lower > 0.3 / 0.7  # the dear queue alone, as an M/M/1
    assert proven(result)
