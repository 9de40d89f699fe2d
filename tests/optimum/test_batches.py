"""Bounds where switches are costly, and where finite queues are overloaded. Work is counted."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import Edge, Network
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network.closed_forms import lower_bound
from mdpsolve.optimum.search.network.effort import certify
from mdpsolve.optimum.search.network.fallback import cyclic_polling
from mdpsolve.optimum.search.network.marginals.ladder import Ladder
from mdpsolve.optimum.search.network.marginals.planning import guess_means
from tests import oracles
from tests.cases import ROOT, plants, point
from tests.optimum.test_recheck import failures
from tests.optimum.test_rules import searched

COSTLY, OVERLOADED = (
    Network.load(ROOT / f"benchmarks/cases/lines/{name}.toml") for name in ("costly", "overloaded")
)
#: The simulated costs of a threshold cycle on the first, and of a good policy on the second.
CYCLE_COST, OVERLOADED_COST = 5.70, 550


def one_program(network, seconds, order):
    model = dynamics(network)
    means = guess_means(model, cyclic_polling(model).mean_work)
    ladder = Ladder(model, means, Budget(None, "20MB"), lambda: None)
    ladder.climb(seconds, order, quick=True)
    return ladder.bound


@pytest.mark.parametrize("cost", [2, 30, 200])
@pytest.mark.parametrize("phases", [[3], [4, 9]])
def test_the_lot_sizing_bound_is_just_below_the_optimum(phases, cost):
    """The way by the stage is slower and cheaper, and half of it is free."""
    edges = [Edge("a", "b", 20, cost=2 * cost), Edge("a", "s", 15, cost=cost)]
    edges.append(Edge("s", "b", 15))
    network = Network([point("a", 0.6, phases, 0.5), point("b", 0.5, 2.0, 1)], edges)
    optimum = mdpsolve.solve(network, method="table")
    assert 0.6 * optimum.upper < lower_bound(dynamics(network)) <= optimum.upper


@given(plants((1, 3), capacities=(1, 2, 3), loads=(0.5, 2, 8)), st.sampled_from([0.1, 50]))
@settings(max_examples=12)
def test_the_closed_form_for_buffers_is_below_the_optimum(network, speed):
    network = network.replace(switching_speed=speed)
    optimum = oracles.linear_program(oracles.written_out(network, 3))
    assert 0 < lower_bound(dynamics(network)) <= optimum * (1 + 1e-9)


def test_an_overloaded_server_leaves_the_cheapest_queues_full():
    """It has time for 8 / 3 queues, so five are full, and the sixth for a third of the time."""
    full = 20 * np.arange(1, 7) + 0.375 * 50
    assert lower_bound(dynamics(OVERLOADED)) == pytest.approx(full[:5].sum() + full[5] / 3)


@pytest.mark.parametrize(("seconds", "order"), [(0.2, 1), (0.3, 2), (0.7, 2)])
def test_no_program_collapses_under_overload(seconds, order):
    assert 0.88 * OVERLOADED_COST < one_program(OVERLOADED, seconds, order) < OVERLOADED_COST


def test_marginals_reach_the_batches():
    assert 0.88 * CYCLE_COST < one_program(COSTLY, 1, 1) < CYCLE_COST


def test_they_see_that_a_family_is_dear_to_enter():
    """Each product is cheap to enter from another, which is all that the closed form knows."""
    family = {"red": 0, "blue": 0, "green": 1, "white": 1, "black": 1}
    edges = [
        Edge(a, b, 8.0, cost=1 if family[a] == family[b] else 60, one_way=True)
        for a in family
        for b in family
        if a != b
    ]
    network = Network(COSTLY.demand_points, edges)
    bound = one_program(network, 1, 1)
    assert 3 * lower_bound(dynamics(network)) < bound < searched(network, 600).upper < 1.4 * bound


def test_a_rule_that_idles_is_proven_at_once():
    result = searched(COSTLY, 100)
    assert 0.9 * CYCLE_COST < result.lower < result.upper < CYCLE_COST
    assert not failures(result)
    run = mdpsolve.simulate(COSTLY, result, steps=4_000_000)
    assert abs(run.average_cost - result.upper) < 2 * run.half_width < 0.03 * result.upper


def test_no_time_goes_on_regions_that_cannot_hold_the_batches():
    found = certify(dynamics(COSTLY), 1e-3, Budget(None, "2GB", steps=300_000))
    assert not any(progress.states for progress in found.history)


def test_buffers_that_hold_the_batches_do_not_stop_the_rule_from_idling():
    """With no idling, the best that can be proven is to leave four queues full."""
    limits = {name: {"capacity": 400, "loss_cost": 3} for name in COSTLY.nodes}
    result = searched(COSTLY.replace(demand_points=limits), 200)
    assert result.upper < 1.6 * CYCLE_COST and not failures(result)
