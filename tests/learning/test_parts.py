"""The parts of a learned policy, each against an independent calculation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdpsolve
from mdpsolve.learning.blocks import BlockSolver
from mdpsolve.learning.network.features import PRODUCTS, Journeys, feature_pairs
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.learned.plans import Plans, best_plan, plan_rule
from mdpsolve.policies.network.learned.values import Values, fill_features, value_rule
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.simulation.network.step import rates_of
from tests.cases import load, networks

pytestmark = pytest.mark.kernels


@given(networks(points=(2, 3)), st.integers(0, 99))
def test_a_tables_own_plans_have_pollings_potential(network, seed):
    model, rng = dynamics(network), np.random.default_rng(seed)
    tour = np.array([0, 1, 0, 2] if len(model.queues) == 3 else [0, 1])
    # A second round of plans is the same table again, found by another route.
    rule, levels = (
        plan_rule(model, Plans.of_tour(np.tile(tour, 2))),
        rng.integers(9, size=len(model.queues)),
    )
    potential, node = (
        PollingLyapunov(model, model.work_costs, tour),
        rng.integers(len(model.nodes)),
    )
    best_plan(rule, node, levels)
    values = [
        potential.values(levels[None], -plan % len(tour))[node, 0] for plan in range(len(rule.aims))
    ]
    assert rule.scores - rule.scores[0] == pytest.approx(np.array(values) - values[0], abs=1e-6)


@given(networks(points=(2, 3)), st.integers(0, 99))
def test_the_value_of_a_journey_meets_its_own_equation(network, seed):
    network = network.replace(switching_cost=0.7) if len(network.edges) else network
    model, rng, size = dynamics(network), np.random.default_rng(seed), len(network.demand_points)
    pairs, tops = feature_pairs(model, PRODUCTS[0]), np.full(size, 30)
    rule = value_rule(model, Values(np.full(size, 2.0), pairs, np.zeros((0, 0, 0)), tops, 0, 0))
    by_node = rng.normal(size=(len(model.nodes), pairs.shape[1]))
    weights = Journeys(model, rule, rates_of(model), rng).weights(by_node, 1.5)

    def value(node, levels):
        fill_features(rule, node, levels)
        return weights[node, 0] @ rule.features[0]

    levels, node = rng.integers(9, size=size), len(model.nodes) - 1
    hop, here = model.graph.next_hops[node, 0], value(node, levels)
    drift = model.graph.rates[node, hop] * (value(hop, levels) + 0.7 - here)
    for queue, rate in enumerate(model.arrival_rates):
        drift += rate * (value(node, model.after_arrival(levels[None], queue)[0]) - here)
    cost = model.holding_costs @ model.jobs_and_phases(levels)[0]
    assert cost + drift == pytest.approx(1.5, abs=1e-4)


def test_elimination_by_blocks_solves_the_whole_system():
    rng = np.random.default_rng(0)
    edges = (rng.random((7, 7)) < 0.3) & ~np.eye(7, dtype=bool)
    whole = rng.normal(size=(7, 7, 3, 3)) * (edges | np.eye(7, dtype=bool))[..., None, None]
    whole[np.arange(7), np.arange(7)] += 9 * np.eye(3)
    blocks, right = (
        {(v, w): whole[v, w] for v, w in np.argwhere(whole.any(axis=(2, 3))).tolist()},
        rng.normal(size=(7, 3, 2)),
    )
    expected = np.linalg.solve(whole.transpose(0, 2, 1, 3).reshape(21, 21), right.reshape(21, 2))
    assert BlockSolver(edges).solve(blocks, right).reshape(21, 2) == pytest.approx(expected)


def test_planning_needs_a_load_below_one():
    with pytest.raises(mdpsolve.InputError, match="no policy is stable"):
        Plans.of_tour(np.arange(2)).check(dynamics(load("detour").replace(load=1.2)))
