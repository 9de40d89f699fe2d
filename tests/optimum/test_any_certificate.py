"""The best that any file could claim, and not only what the search finds, is still true."""

import itertools
import math

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import optimize, sparse

import mdpsolve
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.boundary import Projection, disordered, mispriced
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.shapes import filled
from mdpsolve.optimum.proof.network import closed_forms
from mdpsolve.optimum.proof.network.residuals import Batch
from mdpsolve.policies.network.polling.drift import polling_bound, safe_lyapunov
from mdpsolve.policies.network.tabular import Fallback, TabularActions, TabularPolicy
from tests.cases import plants


def best_lower(model, region, price, outer_prices=()):
    """The greatest least residual of any table on the region, by linear programming."""
    states, rows, costs = len(model.nodes) * region.size, [], []
    boundary = Projection(price, outer_prices)
    assert not mispriced(model, region, boundary)
    for item in Batch(model, region, boundary, np.arange(region.size)).choices():
        own = np.arange(len(item.vectors)), item.place * region.size + item.vectors
        outflow = sparse.csr_array((item.rates.sum(axis=1), own), shape=(len(own[0]), states))
        rows.append(sparse.hstack([np.ones((len(own[0]), 1)), outflow - item.matrix(states)]))
        costs.append(item.costs)
    aim = -np.eye(1, states + 1)[0]
    return -optimize.linprog(aim, sparse.vstack(rows), np.hstack(costs), bounds=(None, None)).fun


@given(plants((2, 3), capacities=(None, 1, 2, 3), loads=(0.4, 0.9), phases=3), st.data())
def test_no_table_that_keeps_the_order_proves_too_much(network, data):
    model = dynamics(network)
    assume(model.unlimited_load < 0.7)
    axes = data.draw(st.permutations(range(len(model.queues))))
    corner = st.tuples(*(st.integers(0, min(int(model.tops[i]), 6)) for i in axes))
    corners = np.array(data.draw(st.lists(corner, min_size=1, max_size=3)))
    for column, i in zip(corners.T, axes, strict=True):
        if model.buffered[i]:
            whole = data.draw(st.booleans())
            column[:] = model.tops[i] if whole else np.minimum(column, model.queues[i].full_level)
    boxes = list(map(Region.box, corners))
    rows, lengths = np.vstack([box.rows for box in boxes]), np.hstack([b.lengths for b in boxes])
    region = Region.from_rows(axes, rows, lengths)
    assert not disordered(model, region)
    upper = mdpsolve.solve(network, max_memory="2MB", allow_partial=True).upper
    for price in [0] if model.buffered[axes[-1]] else [0, -1, 2, 10, 50]:
        assert best_lower(model, region, price) <= upper * (1 + 1e-7)
    outer = region.axes[:-1]
    priced = ~model.buffered[outer] & data.draw(st.sampled_from([True, outer == outer[0]]))
    for queue in outer[priced]:
        region = filled(region, queue, region.tops[queue])
    for price in [-1, 2, 10, 50]:
        inner = price * (not model.buffered[axes[-1]])
        assert best_lower(model, region, inner, tuple(price * priced)) <= upper * (1 + 1e-7)
    assert closed_forms.lower_bound(model) <= upper


@given(plants(capacities=(1, 2, 4), loads=(0.3, 0.9, 2.5), phases=3))
def test_every_tour_of_finite_queues_costs_at_most_its_bound(network):
    model = dynamics(network)
    size, idle = len(model.queues), np.zeros((len(model.nodes), 0), int)
    for count in range(1, size + 1):
        for tour in map(np.array, itertools.combinations(range(size), count)):
            if math.fsum(model.loads[tour]) < 1 - LOAD_ROUNDING:
                potential = safe_lyapunov(model, model.work_costs, tour)
                fallback = Fallback(tour, potential.weights, np.zeros(size), 0.0)
                policy = TabularPolicy(network, TabularActions(None, idle, fallback))
                cost = mdpsolve.evaluate(network, policy, allow_partial=True)
                assert cost.lower <= polling_bound(potential)
                for charge in (0.1, 1, 3):  # weights that cover a part of the losses, or all
                    extra = charge * model.arrival_rates * model.loss_costs * model.service_rates
                    raised = safe_lyapunov(model, model.work_costs + extra, tour)
                    assert cost.lower <= polling_bound(raised)
