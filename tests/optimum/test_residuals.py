"""The rounding allowance of `residual_range`, against residuals in exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from mdpsolve import DemandPoint, Edge, Network
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.boundary import Block, Exit, Projection
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network import residuals

TOPS = (2, 3)


def drawn(rng):
    """Two queues, with rates and costs of any size. The first has a capacity, the second phases."""

    def number():
        return float(10 ** rng.uniform(-4, 4))

    shared = [{"arrival_rate": number(), "holding_cost": number()} for _ in range(2)]
    points = [
        DemandPoint("a", service_rate=number(), capacity=2, loss_cost=number(), **shared[0]),
        DemandPoint("b", service_phases=[number(), number()], **shared[1]),
    ]
    edge = Edge("a", "b", number(), number(), cost=number(), reverse_cost=number())
    return Network(points, [edge])


def exact_residuals(network, boundary, values):
    """By node, levels and action: 0 stays, 1 switches, and -1 serves hidden work."""
    (a, b), (edge,) = network.demand_points, network.edges
    h = np.vectorize(Fraction, otypes=[object])(values).reshape(2, TOPS[0] + 1, TOPS[1] + 1)
    rate_a, rate_b = Fraction(a.arrival_rate), Fraction(b.arrival_rate)
    phases = [Fraction(rate) for rate in b.service_phases]
    price = Fraction(getattr(boundary, "price", 0))

    def work(level):
        return sum(1 / phases[left % 2] for left in range(1, level + 1))

    for node, x, y in itertools.product(range(2), range(TOPS[0] + 1), range(TOPS[1] + 1)):
        here = h[node, x, y]
        base = Fraction(a.holding_cost) * x + Fraction(b.holding_cost) * ((y + 1) // 2)
        base += rate_a * (Fraction(a.loss_cost) if x == 2 else h[node, x + 1, y] - here)
        if y + 2 <= TOPS[1]:
            base += rate_b * (h[node, x, y + 2] - here)
        elif isinstance(boundary, Exit):
            lump = Fraction(boundary.lumps(np.array([[x, y + 2]]))[node, 0])
            base += rate_b * (lump + h[0, 0, 0] - here)
        elif isinstance(boundary, Projection):
            base += rate_b * (price * (work(y + 2) - work(TOPS[1])) + h[node, x, -1] - here)
        served = 0
        if node == 0 and x:
            served = Fraction(a.service_phases[0]) * (h[node, x - 1, y] - here)
        if node == 1 and y:
            served = phases[y % 2] * (h[node, x, y - 1] - here)
        yield (node, x, y, 0), base + served
        rate, cost = (edge.reverse_rate, edge.reverse_cost) if node else (edge.rate, edge.cost)
        yield (node, x, y, 1), base + Fraction(rate) * (Fraction(cost) + h[1 - node, x, y] - here)
        if price and node == 1 and y == TOPS[1]:
            yield (node, x, y, -1), base - price


def misses(kind, seed):
    """How many exact residuals lie outside their bounds, with each choice bounded on its own."""
    rng, region = np.random.default_rng(seed), Region.box(TOPS)
    network, scale = drawn(rng), 10 ** rng.uniform(-12, 12)
    boundary = {
        "block": Block(),
        "projection": Projection(scale * rng.random()),
        "exit": Exit(lambda levels: scale * np.outer([1 / 3, -1 / 7], levels.sum(axis=1))),
    }[kind]
    # Values that are nearly equal cancel, which is where rounding tells.
    values = scale * (1 + 10 ** rng.uniform(-14, 0) * rng.normal(size=(2, region.size)))
    count = 0
    for (node, x, y, action), exact in exact_residuals(network, boundary, values):
        actions = np.full(values.shape, -2)
        actions[node, x * (TOPS[1] + 1) + y] = action
        low, high = residuals.residual_range(dynamics(network), region, boundary, values, actions)
        assert high - low < 1e-12 * (abs(exact) + 1e9 * (scale + 1))
        count += not Fraction(low) <= exact <= Fraction(high)
    return count


@pytest.mark.parametrize("kind", ["block", "projection", "exit"])
def test_the_allowance_covers_rounding_and_is_needed(kind, monkeypatch):
    assert [seed for seed in range(6) if misses(kind, seed)] == []
    monkeypatch.setattr(residuals, "EPSILON", 0.0)
    assert misses(kind, 0) > 0
