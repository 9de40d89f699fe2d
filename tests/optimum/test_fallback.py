"""The design of the fallback that takes over beyond a region."""

import numpy as np
import pytest
from scipy.optimize import linprog

import mdpsolve
from mdpsolve import Optimum
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.search.network import fallback, interval
from mdpsolve.optimum.search.network.regions import first_values
from mdpsolve.policies.network.tabular import TabularPolicy
from tests.cases import point
from tests.optimum.test_recheck import failures

POINTS = [point("a", 0.2, 1.0, 8), point("b", 0.1, 0.5, 2), point("c", 0.15, 0.4, 0.3)]
HEAVY = mdpsolve.Network(POINTS, [("a", "b"), ("b", "c")], switching_rate=4)
MODEL = dynamics(HEAVY)


def simplex(intercepts):
    return Region.simplex(np.array(intercepts), None, MODEL.tops)


def on_a_small_region():
    """It has twice the reach of polling's mean work. The lower bound is only the closed form."""
    bounds = interval.Interval(MODEL, 1e-3, Budget())
    region = simplex(6 * bounds.polling.mean_work * MODEL.service_rates)
    bounds.improve_upper(region, first_values(MODEL, region))
    (lower, upper, table, _), proof, *_ = bounds.result(None)
    policy, states = TabularPolicy(HEAVY, table), len(MODEL.nodes) * region.size
    return Optimum(upper, lower, upper, None, "time-limit", states, 0.0, policy, (), proof)


def test_an_aim_above_the_lower_bound_proves_more(monkeypatch, tmp_path):
    monkeypatch.setattr(interval, "AIMED_ROWS", 0)
    aimed = on_a_small_region()
    aimed.save(file := tmp_path / "result.npz")
    assert not failures(Optimum.load(file))
    assert mdpsolve.evaluate(HEAVY, aimed, truncate=25).average_cost < aimed.upper
    monkeypatch.setattr(interval, "AIMED_ROWS", np.inf)
    assert aimed.upper < 0.9 * on_a_small_region().upper


@pytest.mark.parametrize("other", [(60, 20, 25), (90, 9, 20), (30, 30, 12)])
def test_the_hand_back_set_is_nearly_the_largest(monkeypatch, other):
    """Against the linear program over every vector that an arrival can reach from the region."""
    monkeypatch.setattr(fallback, "WIDENED_ROWS", 0)
    region = shapes.union(simplex((10, 10, 10)), simplex(other), simplex((2, 2, 150)))
    polling = fallback.cyclic_polling(MODEL)
    ahead = (region.vectors()[:, None] + np.eye(3, dtype=int)).reshape(-1, 3)
    outside = np.unique(ahead[region.index(ahead) < 0], axis=0) / MODEL.service_rates
    best = 1 / linprog(polling.mean_work, A_ub=-outside, b_ub=-np.ones(len(outside))).fun
    slopes = fallback.design_fallback(MODEL, region, polling, 1.0)[0].slopes
    size = (outside @ slopes).min() / (slopes @ polling.mean_work)
    assert fallback.reach(MODEL, region, polling.mean_work)[0] < 0.97 * best < size
