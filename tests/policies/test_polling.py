import itertools
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given

import mdpsolve
from mdpsolve import make_policy
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import state_at
from tests.cases import EXPECTED, load, networks


@pytest.mark.parametrize("name", EXPECTED)
def test_independent_costs(name):
    result = mdpsolve.evaluate(load(name), "polling")
    assert result.average_cost == pytest.approx(EXPECTED[name]["polling"], rel=1e-7)
    assert result.lower <= result.average_cost <= result.upper <= result.lower * (1 + 1e-10)
    jobs = [queue.mean_jobs for queue in result.queues]
    assert load(name).holding_costs @ jobs == pytest.approx(result.average_cost)


@given(networks((2, 6)))
def test_the_pseudo_conservation_law(network):
    """Boxma and Groenendijk (1987), for exhaustive service."""
    size, graph = len(network.demand_points), dynamics(network).graph
    tour = [edge for i in range(size) for edge in itertools.pairwise(graph.path(i, (i + 1) % size))]
    times = np.array([1 / graph.rates[edge] for edge in tour])
    mean, second = times.sum(), times.sum() ** 2 + times @ times
    loads, load_ = dynamics(network).loads, network.traffic_intensity
    law = load_ * dynamics(network).work_noise.sum() / (2 * (1 - load_)) + load_ * second / (
        2 * mean
    )
    law += mean * (load_**2 - loads @ loads) / (2 * (1 - load_))
    waits = [queue.mean_waiting_time for queue in mdpsolve.evaluate(network, "polling").queues]
    assert loads @ waits == pytest.approx(law, rel=1e-10)


@given(networks((1, 2), phases=2, loads=(0.1, 0.2)))
def test_the_closed_form_is_the_limit_of_the_sparse_chain(network):
    closed, boxed = (mdpsolve.evaluate(network, "polling", truncate=m) for m in (None, 40))
    assert boxed.average_cost == pytest.approx(closed.average_cost, rel=1e-7)
    for one, other in zip(
        (*boxed.queues, boxed.shares), (*closed.queues, closed.shares), strict=True
    ):
        assert astuple(one)[-3:] == pytest.approx(astuple(other)[-3:], rel=1e-6, abs=1e-9)


@given(networks((1, 3)))
def test_the_bias_solves_the_poisson_equation(network):
    policy, counts = make_policy(network, "polling"), network.phase_counts
    rng, units = np.random.default_rng(0), np.eye(len(counts), dtype=int)

    def bias(node, levels, target):
        state = state_at(dynamics(network), node, levels)
        return policy.bias(state.node, state.jobs, phases=state.phases, target=target)

    for node, aim in itertools.product(range(len(network.nodes)), network.nodes[: len(counts)]):
        x = rng.integers(5, size=len(counts))
        state = state_at(dynamics(network), node, x)
        decision = policy.decide(state.node, state.jobs, phases=state.phases, target=aim)
        action = network.node_index(decision.action)
        events = [
            (rate, node, x + step)
            for rate, step in zip(network.arrival_rates, units * counts, strict=True)
        ]
        if action != node:
            events.append((dynamics(network).graph.rates[node, action], action, x))
        elif x[node]:
            events.append(
                (dynamics(network).queues[node].phase_rate(x[node]), node, x - units[node])
            )
        drift = sum(
            rate * (bias(v, y, decision.target) - bias(node, x, aim)) for rate, v, y in events
        )
        assert network.holding_costs @ state.jobs + drift == pytest.approx(policy.average_cost)
