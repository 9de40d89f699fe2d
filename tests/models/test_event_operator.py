"""The matrix-free operator of an event model against plain NumPy, and boxes against their matrix."""

import numpy as np
import pytest

from mdpsolve import Event, EventModel, evaluate, solve
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.deferred import DeferredMDP
from mdpsolve.models.events.operator import EventOperator, Outside
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.tracing import traced
from mdpsolve.optimum.search.events.shape import sweep_signs
from tests import event_cases as cases

pytestmark = pytest.mark.kernels


def ragged(model, random, room=20):
    """An operator's arguments, for rows of random lengths along a random variable."""
    cells, box = traced(model, Budget()), cases.Box(model, room)
    axes = random.permutation(len(model.variables))
    signs = sweep_signs(model.variables)[axes]
    full = Rows.box(axes, signs, box.least, box.most)
    shortest = full.turned(cells.pieces.start)[-1] - full.firsts[0, -1] + 1
    lengths = random.integers(shortest, full.lengths + 1)
    return Program(cells, axes, signs), Rows(axes, signs, full.firsts, lengths)


def exact_shape(states):
    return shape(states), np.zeros(len(states))


def shape(states):
    return 0.1 * (states**2).sum(axis=1)


class Plain:
    """The same operator, from the model's own functions."""

    def __init__(self, model, operator, outside):
        self.states = operator.region.states(np.arange(operator.region.size))
        numbers = {tuple(state): n for n, state in enumerate(self.states.tolist())}
        self.start, self.discount = numbers[tuple(operator.start)], operator.discount
        self.actions, self.outside = list(cases.written_out(model, self.states)), outside
        self.index = lambda states: np.array([numbers.get(tuple(x), -1) for x in states.tolist()])
        ends = np.array(list(model.variables.values()), float).T  # no end is NaN
        self.entries = np.zeros(len(numbers), bool)
        for sources in self.states - operator.cells.jumps[:, None]:
            possible = ~((sources < ends[0]) | (sources > ends[1])).any(axis=1)
            self.entries |= possible & (self.index(sources) < 0)

    def offset(self, values):
        gaps = (values - shape(self.states))[self.entries]
        gaps = np.append(gaps, values[self.start] + self.outside.limit)
        return gaps.max() if self.outside.upper else gaps.min()

    def residuals(self, values):
        """By action and state."""
        found, offset = [], self.offset(values)
        for cost, moves in self.actions:
            total = cost + self.discount * (values[self.start] - values)
            for rate, targets in moves:
                numbers = self.index(targets)
                after = np.where(numbers >= 0, values[numbers], shape(targets) + offset)
                total = total + rate * (after - values)
            found.append(total)
        return np.array(found)


@pytest.mark.parametrize(
    ("discount", "upper", "limit"),
    [(0.0, False, np.inf), (0.0, True, -np.inf), (0.3, False, -200.0), (0.3, True, 50.0)],
)
@pytest.mark.parametrize("family", cases.FAMILIES)
def test_the_operator_against_numpy(family, discount, upper, limit):
    model, random = cases.generated(family, 2), np.random.default_rng([upper, discount > 0])
    operator = EventOperator(*ragged(model, random), discount)
    operator.set_outside(outside := Outside(upper, limit, exact_shape))
    plain, inside = Plain(model, operator, outside), operator.inside
    values, out = 10 * random.normal(size=operator.states), np.zeros(operator.states)
    residuals = plain.residuals(values[inside])
    best = residuals.min(axis=0)

    bounds = operator.bellman(values, 0.01, out)
    assert operator.offset(values) == pytest.approx(plain.offset(values[inside]))
    assert bounds.lower <= best.min() <= best.max() <= bounds.upper
    assert bounds[:2] == pytest.approx((best.min(), best.max()), abs=1e-7)
    assert out[inside] == pytest.approx(values[inside] - values[inside][plain.start] + 0.01 * best)
    assert residuals[operator.greedy(values)[inside], np.arange(len(best))] == pytest.approx(best)


@pytest.mark.parametrize("discount", [0.0, 0.3])
@pytest.mark.parametrize("upper", [False, True])
def test_a_sweep_is_gauss_seidel(discount, upper):
    """With one action and unit jumps, each state is solved for in turn, given those before it."""
    events = [
        Event("in", 0.5, {"x": 1}),
        Event("on", lambda s, a: 0.3 * s.x, {"x": -1, "y": 1}),
        Event("out", lambda s, a: np.minimum(s.y, 2), {"y": -1}),
    ]
    cost = lambda s, a: s.x + s.y**2  # noqa: E731
    model = EventModel(variables=dict.fromkeys("xy"), actions=[0], events=events, cost=cost)
    random = np.random.default_rng(int(upper))
    operator = EventOperator(*ragged(model, random), discount)
    operator.set_outside(outside := Outside(upper, 0.0, exact_shape))
    plain, values = Plain(model, operator, outside), random.normal(size=operator.states)
    expected = values[operator.inside]
    (costs, moves), offset, start = plain.actions[0], plain.offset(expected), expected[plain.start]
    for n in range(len(expected)):
        rates, targets = (np.array([move[part][n] for move in moves]) for part in range(2))
        numbers = plain.index(targets)
        after = np.where(numbers >= 0, expected[numbers], shape(targets) + offset)
        expected[n] = (costs[n] - 2 + discount * start + rates @ after) / (rates.sum() + discount)
    operator.relax(values, 2, 0.0)
    assert values[operator.inside] == pytest.approx(expected)


@pytest.mark.parametrize("family", ["routed", "impatient", "setups", "stock"])
def test_threads_change_no_bit(family, monkeypatch):
    monkeypatch.setattr("mdpsolve.models.events.operator.THREADED_STATES", 0)
    monkeypatch.setattr("mdpsolve.models.events.operator.thread_count", lambda: 2)
    arguments, found = ragged(cases.generated(family, 2), np.random.default_rng(0), 40), []
    for run in (lambda _, serial, threaded: serial(), lambda _, serial, threaded: threaded()):
        monkeypatch.setattr("mdpsolve._core.compiled.threads.Pacer.run", run)
        operator = EventOperator(*arguments)
        values, out = np.random.default_rng(0).normal(size=(2, operator.states))
        for _ in range(5):
            operator.relax(values, 1.0, 0.0)
        bounds = operator.bellman(values, 0.01, out)
        found.append((bounds, values.tobytes(), out.tobytes(), operator.greedy(values).tobytes()))
    assert found[0] == found[1]


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr("mdpsolve.optimum.events.truncated.LEAST_STATES", 1)


def assert_same_optimum(own, mdp, question):
    other = solve(mdp, **question)
    assert (np.maximum(own.lower, other.lower) <= np.minimum(own.upper, other.upper)).all()
    assert own.upper - own.lower == pytest.approx(0, abs=1e-5 * np.abs(own.upper).max())
    cost = evaluate(mdp, own.policy, **question)
    assert (cost.lower <= own.upper).all()
    return other


@pytest.mark.parametrize("question", [{}, {"discount_rate": 0.1}], ids=["average", "discounted"])
@pytest.mark.parametrize("family", cases.FAMILIES)
def test_a_box_agrees_with_its_matrix(family, question, no_matrix):
    model = cases.generated(family, 3)
    own = solve(model, truncate=13, **question)
    assert isinstance(own.mdp, DeferredMDP)
    other = assert_same_optimum(own, model.to_mdp(13), question)
    assert own.values == pytest.approx(other.values, abs=1e-4 * np.abs(other.values).max())


@pytest.mark.parametrize("question", [{}, {"discount_rate": 0.1}], ids=["average", "discounted"])
@pytest.mark.parametrize("price", [0, 3])
@pytest.mark.parametrize("leaving", [0, 1])
def test_a_box_with_several_closed_classes(leaving, price, question, no_matrix):
    """The first kind of server may be given up for good. The others stay as they are."""
    model = EventModel(
        variables={"kind": 2, "x": None},
        actions=[0, 1],
        cost=lambda s, a: s.x + price * s.kind,
        events=[
            Event("in", 0.5, {"x": 1}),
            Event("out", lambda s, a: (s.x > 0) * (1 + price * s.kind), {"x": -1}),
            Event("swap", lambda s, a: leaving * a * (s.kind == 0), {"kind": 1}),
        ],
    )
    assert_same_optimum(solve(model, truncate=10, **question), model.to_mdp(10), question)
