"""The matrix-free operator of an event model against plain NumPy, and boxes against their matrix."""

import numpy as np
import pytest

from mdpsolve import Event, EventModel, evaluate, solve
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.coarse import Coarse, Nodes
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


def policy_chain(plain, actions):
    """The rates between states, and those of leaving the region."""
    rates = np.zeros((len(actions), len(actions) + 1))
    for action, (_, moves) in enumerate(plain.actions):
        for rate, targets in moves:
            np.add.at(rates, (range(len(rates)), plain.index(targets)), rate * (actions == action))
    np.fill_diagonal(rates, 0)
    return rates[:, :-1], rates[:, -1]


@pytest.mark.parametrize(
    ("action_count", "discount", "upper", "limit", "fixed"),
    [
        (1, 0.3, False, -3.0, False),
        (3, 0.0, True, -np.inf, True),
        (3, 0.3, True, 0.0, False),
        (260, 0.0, False, np.inf, False),
    ],
)
def test_sweeps_are_gauss_seidel(action_count, discount, upper, limit, fixed):
    """Each state is solved for in turn, under the actions that were best at the exact pass."""
    events = [
        Event("in", 0.5, {"x": 1}),
        Event("on", lambda s, a: 0.3 * s.x, {"x": -1, "y": 1}),
        Event("out", lambda s, a: (1 + a / 100) * np.minimum(s.y, 2), {"y": -1}),
    ]
    cost = lambda s, a: s.x + s.y**2 + (a / 100) ** 2  # noqa: E731
    actions, random = range(action_count), np.random.default_rng(int(upper))
    model = EventModel(variables=dict.fromkeys("xy"), actions=actions, events=events, cost=cost)
    operator = EventOperator(*ragged(model, random), discount)
    operator.set_outside(outside := Outside(upper, limit, exact_shape))
    plain, values = Plain(model, operator, outside), 3 * random.normal(size=operator.states)
    before = values[operator.inside]
    residuals = plain.residuals(before)
    taken = residuals.argmin(axis=0)
    if fixed:
        operator.follow(policy := lambda states: 37 * states.sum(axis=1) % action_count)
        taken = policy(plain.states)
    residuals = residuals[taken, range(len(taken))]
    (rates, leaving), change = policy_chain(plain, taken), np.zeros(len(taken))
    sweeper, out = operator.sweeper(), np.empty(operator.states, np.float32)
    sweeper.begin(values, 1.0)
    for gain in (2.0, 30.0, 5.0):
        offset, start = plain.offset(before + change) - plain.offset(before), change[plain.start]
        for n in range(len(change)):
            gained = rates[n] @ change + leaving[n] * offset + discount * start
            change[n] = (residuals[n] - gain + gained) / (rates[n].sum() + leaving[n] + discount)
        drift, near = sweeper.relax(gain, 0.0), {"abs": np.ptp(change) / 300}
        sweeper.read(out)
        assert drift == pytest.approx(change[plain.start] - start, **near)
        found = sweeper.unit * out[operator.inside]
        assert found == pytest.approx(change - change[plain.start], **near)


@pytest.mark.parametrize("family", cases.FAMILIES)
def test_the_greedy_generator_and_its_coarse_form(family):
    model, random = cases.generated(family, 2), np.random.default_rng(0)
    operator = EventOperator(*ragged(model, random, 35 if len(model.variables) < 3 else 9), 0.3)
    plain, inside = Plain(model, operator, Outside(False, np.inf)), operator.inside
    values, sweeper = random.normal(size=operator.states), operator.sweeper()
    sweeper.begin(values, 0.0)
    rates, leaving = policy_chain(plain, operator.greedy(values)[inside])
    generator = (rates - np.diag(rates.sum(axis=1) + leaving + 0.3)) / operator.rate
    weights, out = random.uniform(1, 2, (2, operator.states)).astype(np.float32)
    sweeper.push(weights, out)
    assert out[inside] == pytest.approx(weights[inside] @ generator, abs=1e-5)

    nodes, turned = Nodes(operator.cells, operator.region), operator.region.turned(plain.states)
    positions = (turned - turned.min(axis=0)) / nodes.spacings
    grid = np.array(list(np.ndindex(nodes.shape)))
    hats = (1 - np.abs(positions[:, None] - grid)).clip(0).prod(axis=2)
    coarse, used = Coarse(sweeper, nodes, out), np.flatnonzero(hats.any(axis=0))
    coarse.weights[:] = weights
    expected = hats.T * weights[inside] @ generator @ hats
    assert coarse.generator(used).toarray() == pytest.approx(expected[np.ix_(used, used)], abs=1e-4)


@pytest.mark.parametrize("family", ["routed", "impatient", "setups", "stock"])
def test_threads_change_no_bit(family, monkeypatch):
    monkeypatch.setattr("mdpsolve.models.events.operator.THREADED_STATES", 0)
    monkeypatch.setattr("mdpsolve.models.events.operator.thread_count", lambda: 2)
    arguments, found = ragged(cases.generated(family, 2), np.random.default_rng(0), 40), []
    for run in (lambda _, serial, threaded: serial(), lambda _, serial, threaded: threaded()):
        monkeypatch.setattr("mdpsolve._core.compiled.threads.Pacer.run", run)
        operator = EventOperator(*arguments)
        values, out = np.random.default_rng(0).normal(size=(2, operator.states))
        sweeper, change = operator.sweeper(), np.empty(operator.states, np.float32)
        sweeper.begin(values, 1.0)
        for _ in range(5):
            sweeper.relax(1.0, 0.0)
        sweeper.read(change)
        values += change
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


def heavy_routing():
    events = [
        Event("in", 2.91, {"x": lambda s, a: 1 - a, "y": lambda s, a: a}),
        Event("fast", lambda s, a: 2 * (s.x > 0), {"x": -1}),
        Event("slow", lambda s, a: 1 * (s.y > 0), {"y": -1}),
    ]
    cost = lambda s, a: s.x + s.y  # noqa: E731
    return EventModel(variables=dict.fromkeys("xy"), actions=[0, 1], events=events, cost=cost)


@pytest.mark.parametrize("question", [{}, {"discount_rate": 1e-4}], ids=["average", "discounted"])
def test_coarse_corrections_save_most_sweeps_under_heavy_load(question, monkeypatch):
    quick = solve(heavy_routing(), truncate=200, **question)
    monkeypatch.setattr("mdpsolve.optimum.search.events.sweeps.MOST_PROBES", 0)
    slow = solve(heavy_routing(), truncate=200, **question)
    assert (np.maximum(quick.lower, slow.lower) <= np.minimum(quick.upper, slow.upper)).all()
    assert quick.iterations < slow.iterations / 2


def test_sweeps_recover_from_a_coarse_correction_that_explodes(monkeypatch):
    expected = solve(heavy_routing(), truncate=180)
    monkeypatch.setattr(Coarse, "correct", lambda _: np.nan)
    found = solve(heavy_routing(), truncate=180)
    assert found.iterations > expected.iterations
    assert found.estimate == pytest.approx(expected.estimate, rel=1e-6)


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
