"""Each step of docs/event-proofs.md, against exact fractions and brute force."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import mdpsolve
from mdpsolve import Event, EventModel
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.tracing import traced
from mdpsolve.optimum.events.result import certificate_of
from mdpsolve.optimum.proof.events import polynomials
from mdpsolve.optimum.proof.events.bounds import (
    Greedy,
    LeastCost,
    LowerValues,
    Overload,
    UpperValues,
    residuals,
)
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.proof.events.lyapunov import Drift, Lyapunov, Minorant, Piecewise


def queue(arrivals=1, cost=lambda s, a: s.x):
    events = [Event("in", arrivals, {"x": 1}), Event("out", lambda s, a: 2 * (s.x > 0), {"x": -1})]
    return EventModel(variables={"x": None}, actions=[0], events=events, cost=cost)


def up_to(most):
    return Rows.box(np.array([0]), np.array([1]), np.array([0]), np.array([most]))


def function(*coefficients):
    return Piecewise(CELLS.pieces, np.arange(len(coefficients))[:, None], np.array([coefficients]))


def broken(certificate):
    return {condition.name for condition in certificate.conditions() if not condition.holds}


CELLS, SLACK = traced(queue(), Budget()), 1e-12
SQUARE = Lyapunov(function(0.0, 0.0, 1.0), np.ones(2), 2.0)
BELOW = LowerValues(up_to(3), np.array([0, 11, 29, 46]) / 15, 46 / 15)
ABOVE = UpperValues(
    SQUARE,
    1.5,
    region=up_to(3),
    inside=np.array([0, 43, 142, 323]) / 30,
    actions=np.zeros(4, np.uint8),
    offset=323 / 30 - 13.5 + SLACK / 10,
)
EXAMPLE = Certificate(CELLS, 0.0, 11 / 15 - SLACK, BELOW, 43 / 30 + SLACK, ABOVE)


def test_the_worked_example():
    states = np.arange(4)[:, None]
    assert [cuts.tolist() for cuts in CELLS.pieces.cuts] == [[1]]
    assert CostRate(CELLS).least_outside(up_to(3)) == pytest.approx(4)
    assert residuals(CELLS.steps(states), states, BELOW.values, 0)[0] == pytest.approx(11 / 15)
    assert residuals(CELLS.steps(states), states, ABOVE.values, 0)[0] == pytest.approx(43 / 30)
    assert SQUARE.extremes(CELLS, 0) == (0, 0, 2)
    assert ABOVE.outside(4, 0) == 1
    assert not broken(EXAMPLE)


def test_the_worked_example_on_a_larger_region():
    gain, steps = 1 - Fraction(21, 2**21 - 1), [Fraction(0)]
    for x in range(20):
        steps.append(gain - x + 2 * steps[-1])
    values = np.array(list(itertools.accumulate(steps)), float)
    proof = LowerValues(up_to(20), values, values[-1])
    assert not broken(Certificate(CELLS, 0.0, 0.99998, proof))
    assert broken(Certificate(CELLS, 0.0, 0.99999, proof)) == {"lower-residuals"}


def below(bound, proof, cells=CELLS, discount=0.0):
    return Certificate(cells, discount, bound, proof)


def above(bound, proof, cells=CELLS):
    return Certificate(cells, 0.0, -math.inf, LeastCost(), bound, proof)


def greedy(bound, *coefficients, cells=CELLS):
    return above(bound, Greedy(Lyapunov(function(*coefficients), np.ones(2), bound)), cells)


OVERLOADED, FREE = traced(queue(3), Budget()), traced(queue(3, lambda s, a: 0), Budget())
COSTLY_IDLING = traced(queue(cost=lambda s, a: s.x + 3 * (s.x == 0)), Budget())
CROWD = traced(
    replace(queue(), events=[Event("in", 1, {"x": 1}), Event("out", "x", {"x": -1})]), Budget()
)


def fitted(*coefficients, bound=1.0, stretch=1.0, offset=-SLACK):
    """A lower proof from the minorant with these coefficients, and its own values on the region."""
    own = function(*coefficients)
    inside = own.values(np.arange(4)[:, None])[0]
    return LowerValues(up_to(3), inside, offset, Minorant(own, bound), stretch)


def test_the_true_relative_values_as_a_minorant_prove_the_cost_from_four_states():
    assert not broken(below(1 - 10 * SLACK, fitted(0.0, 0.5, 0.5)))
    assert not broken(below(1 - 10 * SLACK, fitted(0.0, 1.0), CROWD))


#: Each fails the named condition alone.
FAULTS = [
    ("cells", below(0, LeastCost(), replace(CELLS, rates=-CELLS.rates))),
    ("cells", below(0, LeastCost(), replace(CELLS, jumps=2 * CELLS.jumps))),
    ("least-cost", below(1e-9, LeastCost())),
    ("least-cost", below(-1e9, LeastCost(), replace(CELLS, costs=-CELLS.costs))),
    ("least-cost", below(math.inf, Overload(function(0.0, 1.0)), FREE)),
    ("least-cost", below(math.inf, Overload(function(0.0, 1.0)), OVERLOADED, 0.1)),
    ("lower-residuals", below(11 / 15 + SLACK, BELOW)),
    ("lower-residuals", below(0.5, replace(BELOW, inside=BELOW.inside * [np.nan, 1, 1, 1]))),
    ("lower-entries", below(1.5, LowerValues(up_to(1), np.array([0.0, 2.0]), 9.0))),
    ("lower-outside", below(2, LowerValues(up_to(0), np.zeros(1), 0.0), COSTLY_IDLING)),
    ("minorant-degree", below(0.5, fitted(0.0, 0.5, 0.5, 0.0))),
    ("minorant-degree", below(0.5, fitted(0.0, 1.0, 0.0), CROWD)),
    ("minorant-degree", below(-9, fitted(0.0, 1.0, bound=0.0), FREE)),
    ("minorant-drift", below(0.5, fitted(0.0, 0.5, 0.5, bound=1 + SLACK))),
    ("minorant-drift", below(-9, fitted(0.0, 0.5, 0.5 + SLACK, bound=-5.0))),
    ("lower-stretch", below(-99, fitted(0.0, 0.5, 0.5, stretch=1.5, offset=-9.0))),
    ("lower-stretch", below(-99, fitted(0.0, 0.5, 0.5, stretch=-0.5))),
    ("lower-stretch", below(-99, fitted(0.0, 0.5, 0.5), discount=0.1)),
    ("no-upper", above(5, None)),
    ("lyapunov-floor", greedy(0, 0.0, 0.0, -1.0, cells=OVERLOADED)),
    ("lyapunov-growth", greedy(1, 0.0)),
    ("lyapunov-drift", greedy(0.9, 0.0, 0.0, 1.0)),
    ("cost-growth", greedy(0, 0.0, cells=FREE)),
    ("upper-outside", above(1.9, Greedy(SQUARE))),
    ("upper-outside", above(1.9, replace(ABOVE, stretch=1.0, offset=323 / 30 - 9 + SLACK))),
    ("upper-stretch", above(99, replace(ABOVE, stretch=0.5, offset=9.0))),
    ("upper-actions", above(2, replace(ABOVE, actions=np.array([0, 1, 0, 0])))),
    ("upper-residuals", above(43 / 30 - SLACK, ABOVE)),
    ("upper-entries", above(2, replace(ABOVE, offset=ABOVE.offset - 1e-9))),
    ("overload-drift", below(math.inf, Overload(function(0.0, 1.0)), traced(queue(2), Budget()))),
    ("overload-form", below(math.inf, Overload(function(0.0, 1.0, 1.0)), OVERLOADED)),
]


@pytest.mark.parametrize(("name", "certificate"), FAULTS)
def test_each_condition_can_fail(name, certificate):
    assert broken(certificate) == {name}


@pytest.fixture(scope="module")
def solution():
    return mdpsolve.solve(queue())


@pytest.mark.parametrize(("name", "certificate"), FAULTS)
def test_recheck_rejects_each_fault(solution, name, certificate):
    conditions = mdpsolve.recheck(replace(solution, _certificate=certificate))
    assert name in {condition.name for condition in conditions if not condition.holds}


@pytest.mark.parametrize(
    ("field", "change", "name"),
    [("lower", 1e-9, "bounds"), ("upper", -1e-9, "bounds"), ("gain", 0.1, "estimate")],
)
def test_recheck_holds_the_arrays_to_the_certificate(solution, field, change, name):
    assert solution.lower[0] <= 1 <= solution.upper[0]
    changed = replace(solution, **{field: getattr(solution, field) + change})
    assert [each.name for each in mdpsolve.recheck(changed) if not each.holds] == [name]


def test_recheck_rejects_another_policy():
    solution = mdpsolve.solve(mdpsolve.gallery.admission_control(1, 2, 3))
    other = replace(solution, policy=np.full_like(solution.policy, solution.policy[-1]))
    assert [each.name for each in mdpsolve.recheck(other) if not each.holds] == ["policy"]
    assert not broken(certificate_of(solution))


#: A two-sided variable, a mode and a wide buffer, with costs that fall and rise.
PLANT = traced(
    EventModel(
        variables={"z": (None, None), "on": 1, "k": 2000},
        actions=[0, 1],
        events=[
            Event("make", lambda s, a: 0.7 * a * s.on, {"z": 3}, cost=0.1),
            Event("sell", lambda s, a: 0.3 + 0.1 * np.maximum(s.z, 0), {"z": -2}),
            Event("flip", 1 / 3, {"on": lambda s, a: 1 - 2 * s.on}),
            Event("fill", lambda s, a: 0.01 * (2000 - s.k), {"k": 1}),
        ],
        cost=lambda s, a: 0.3 * (s.z - 2 * a - 1) ** 2 + abs(s.k - 4) * (1 + s.on) - 7 * (s.k == 9),
    ),
    Budget(),
)
NEAR = np.array(list(itertools.product(range(-15, 16), range(2), range(25))))


@pytest.mark.parametrize("seed", range(12))
def test_the_least_cost_outside_a_ragged_region_against_brute_force(seed):
    random = np.random.default_rng(seed)
    lines = np.array(list(itertools.product(range(2), range(12))))
    firsts = np.column_stack([lines, random.integers(-8, -1, len(lines))])
    signs = np.array([1, 1, random.choice([-1, 1])])
    region = Rows(
        np.array([1, 2, 0]), signs, firsts, random.integers(3 + seed // 2, 16, len(lines))
    )
    inside = set(map(tuple, region.states(np.arange(region.size))))
    outside = np.array([state for state in NEAR if tuple(state) not in inside])
    least, found = PLANT.steps(outside).costs.min(), CostRate(PLANT).least_outside(region)
    assert least - 1e-9 <= found <= least


def value(polynomial, point):
    return sum(x * math.prod(map(pow, point, power)) for power, x in polynomial.items())


@pytest.mark.parametrize("seed", range(20))
def test_spans_hold_each_coefficient_on_the_whole_cell(seed):
    random = np.random.default_rng(seed)
    polynomial = polynomials.exact(random.integers(0, 3, (6, 3)) * [3, 1, 1], random.normal(size=6))
    widths = random.integers(0, 7, 2).tolist()
    found = polynomials.spans(polynomial, np.array([*widths, np.inf]))
    for degree, point in itertools.product(range(3), np.ndindex(widths[0] + 1, widths[1] + 1)):
        part = {power: x for power, x in polynomial.items() if power[2] == degree}
        least, most = found.get((0, 0, degree), (0, 0))
        assert least <= value(part, (*point, 1)) <= most


@pytest.mark.parametrize("discount", [0.0, 0.1])
def test_a_residual_is_within_its_allowance_of_the_exact_one(discount):
    random, pieces = np.random.default_rng(0), PLANT.pieces
    powers = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [1, 0, 1], [0, 0, 2]])
    own = Piecewise(pieces, powers, random.normal(size=(4, 5)) * [1e9, 1, 1, 1, 1])
    states = np.vstack([NEAR[::7], NEAR[::31] * [10**6 + 1, 1, 83]])
    found, errors = residuals(PLANT.steps(states), states, own.values, discount)
    drift, (_, choices, local) = Drift(PLANT, own), PLANT.choices_in(states)
    exact = [
        value(drift.cost(choice), point) + value(drift.under(choice, discount), point)
        for choice, point in zip(choices, local.tolist(), strict=True)
    ]
    shares = [
        abs(Fraction(x) - y) / error for x, y, error in zip(found, exact, errors, strict=True)
    ]
    assert 1e-3 < max(shares) <= 1
