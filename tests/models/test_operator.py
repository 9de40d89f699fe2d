"""The matrix-free kernel and the sparse matrices are each other's test."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse

from mdpsolve._core.budget import Budget
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states import operator as module
from mdpsolve.models.network.states.boundary import Block, Exit, Projection, rows_above
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.shapes import filled
from mdpsolve.optimum.proof.network.residuals import Batch
from mdpsolve.optimum.search.network.occupancy import occupancy
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from tests.cases import load, networks, plants, regions

pytestmark = pytest.mark.kernels


@st.composite
def problems(draw, points=(1, 4)):
    network = dynamics(draw(networks(points) | plants(points, capacities=(None, 2, 3, 20))))
    nodes = np.arange(len(network.nodes))[:, None]
    exits = Exit(lambda levels: 3.0 * (levels**2).sum(axis=1) + nodes)
    boundary = draw(st.sampled_from([Block(), Projection(0.0), Projection(0.7), exits]))
    region = draw(regions(len(network.queues)))
    kept = (region.rows <= network.tops[region.axes[:-1]]).all(axis=1)
    lengths = kept * np.minimum(region.lengths, network.tops[region.axes[-1]] + 1)
    if boundary == Projection(0.7) and network.buffered[region.axes[-1]]:
        boundary = Projection(0.0)
    region = Region.from_rows(region.axes, region.rows, lengths)
    if isinstance(boundary, Projection):
        prices = tuple(draw(st.sampled_from([0, 9.0])) * ~network.buffered[region.axes[:-1]])
        for queue in region.axes[np.flatnonzero(prices)]:
            region = filled(region, queue, min(region.tops[queue], 3))
        boundary = Projection(boundary.price, prices)
    return network, region, boundary


def noise(operator):
    return np.random.default_rng(0).normal(size=operator.states) * 10


def sparse_residuals(problem, h):
    size, best = problem[1].size, np.full(len(h), np.inf)
    for item in Batch(*problem, np.arange(size)).choices():
        states = item.place * size + item.vectors
        drift = item.matrix(len(h)) @ h - item.rates.sum(axis=1) * h[states]
        np.minimum.at(best, states, item.costs + drift)
    return best


def chain_of(operator, actions):
    size, rows, costs = operator.region.size, [], []
    order = []
    for item in Batch(
        operator.model, operator.region, operator.boundary, np.arange(size)
    ).choices():
        taken = actions.reshape(operator.shape)[item.place] == item.action
        rows.append(item.matrix(operator.states)[taken])
        costs += item.costs[taken].tolist()
        order += (item.place * size + item.vectors[taken]).tolist()
    order = np.argsort(order)
    return MarkovChain(sparse.vstack(rows, format="csr")[order], np.array(costs)[order])


@given(problems())
def test_residuals_match_the_sparse_matrices(problem):
    operator = NetworkOperator(*problem)
    h, out = noise(operator), np.empty(operator.states)
    bounds, expected = operator.bellman(h, 1.0, out), sparse_residuals(problem, h)
    assert out - h + h[0] == pytest.approx(expected, abs=1e-9)
    assert bounds.lower < expected.min() < bounds.lower + 1e-8
    assert bounds.upper - 1e-8 < expected.max() < bounds.upper


@given(problems().filter(lambda problem: not isinstance(problem[2], Projection)))
def test_the_greedy_chain_attains_the_residual(problem):
    operator = NetworkOperator(*problem)
    h = noise(operator)
    chain = chain_of(operator, operator.greedy(h))
    attained = chain.costs + chain.rates @ h - chain.rates.sum(axis=1) * h
    assert attained == pytest.approx(sparse_residuals(problem, h), abs=1e-9)


@given(problems((2, 4)))
def test_threads_change_no_bit(monkeypatch, problem):
    results = []
    monkeypatch.setattr(module, "THREADED_STATES", 0)
    for lanes in (1, 2, 3):
        monkeypatch.setattr(module, "thread_count", lambda lanes=lanes: lanes)
        operator = NetworkOperator(*problem)
        h = noise(operator)
        operator.relax(h, 1.0, 1.0)
        results.append((h.tobytes(), operator.bellman(h), operator.greedy(h).tobytes()))
    assert results[0] == results[1] == results[2]


@given(problems((1, 3)).filter(lambda problem: not isinstance(problem[2], Projection)))
def test_sweeps_reach_the_optimal_gain(problem):
    operator = NetworkOperator(*problem)
    found = gauss_seidel(operator, lambda bounds: bounds.within(1e-7, 1e-7), Budget())
    assert found.stop is None
    gain = chain_of(operator, operator.greedy(found.values)).gain
    assert found.bounds.lower <= gain.min() <= gain.max() <= found.bounds.upper


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_prove_nothing(bad):
    operator = NetworkOperator(dynamics(load("detour")), Region.box([3, 3]))
    h = np.zeros(operator.states)
    h[17] = bad
    assert operator.bellman(h)[:2] == (-np.inf, np.inf)


@given(problems((2, 3)))
def test_occupancy_is_the_stationary_distribution(problem):
    network, region, _ = problem
    restart = Exit(lambda levels: np.zeros((len(network.nodes), len(levels))))
    operator = NetworkOperator(network, region, restart)
    choice = np.random.default_rng(1).random(operator.shape)
    actions = (choice**3 * (np.diff(network.graph.starts) + 1)[:, None]).astype(np.uint16)
    found = occupancy(operator, actions, np.zeros(operator.shape, np.float32), 4000, Budget())
    assume((chain := chain_of(operator, actions)).classes.max() == 0)
    exact = chain.stationary_distribution().reshape(operator.shape).sum(axis=0)
    assert found == pytest.approx(exact, rel=0.1, abs=2e-3)


@given(networks((3, 4), phases=2), st.data())
def test_the_finite_check_covers_the_unbounded_inner_queue(network, data):
    """Extend random values linearly, far past every row: no residual there is a new minimum."""
    region, price = data.draw(regions(len(network.demand_points))), 0.7
    operator = NetworkOperator(dynamics(network), region, Projection(price))
    h, out = noise(operator), np.empty(operator.states)
    operator.bellman(h, 1.0, out)
    finite, table = (out - h + h[0]).reshape(operator.shape), h.reshape(operator.shape)
    inner, levels = dynamics(network).queues[region.axes[-1]], np.arange(region.lengths[0] + 8)
    kept = np.minimum(levels, region.lengths[:, None] - 1)
    ends = region.starts[:-1, None] + kept
    strip = table[:, ends] + price * (inner.work(levels) - inner.work(kept))
    base = inner.holding_cost * inner.jobs(levels)
    base = base + inner.arrival_rate * (np.roll(strip, -inner.step, axis=2) - strip)
    stay = np.zeros(strip.shape)
    stay[region.axes[-1]] = (inner.phase_rate(levels) * (np.roll(strip, 1, axis=2) - strip))[
        region.axes[-1]
    ]
    for axis, queue in enumerate(region.axes[:-1]):
        point, outer = dynamics(network).queues[queue], region.rows[:, axis]
        above = rows_above(region, axis, point.step, Projection(price))
        base += (point.holding_cost * point.jobs(outer))[:, None]
        base += point.arrival_rate * (above >= 0)[:, None] * (strip[:, above] - strip)
        stay[queue] = point.phase_rate(outer)[:, None] * (
            strip[queue, region.shifted(axis, -1)] - strip[queue]
        )
    for node, neighbour in zip(*np.nonzero(dynamics(network).graph.rates), strict=True):
        move = dynamics(network).graph.rates[node, neighbour] * (strip[neighbour] - strip[node])
        stay[node] = np.minimum(stay[node], move)
    assert np.all((base + stay - finite[:, ends])[:, :, :-2] >= -1e-9)
