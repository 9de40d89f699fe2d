"""Proven optima of event models, against independent values."""

import numpy as np
import pytest

from mdpsolve import Event, EventModel, recheck, solve
from tests import event_cases as cases
from tests.cases import load

#: What the edge of a `Box` and the end of its iteration may change.
SLACK = 2e-6


def holds(solution):
    return all(condition.holds for condition in recheck(solution))


def bounds(solution):
    figures = solution.to_dict()
    return figures["lower"], figures["upper"]


def assert_contains(solution, box, exact):
    """In every state that is far from the box's edge."""
    labels = solution.mdp.state_labels
    near = np.flatnonzero((np.abs(box.states) <= 8).all(axis=1))
    states = [dict(zip(box.model.variables, x, strict=True)) for x in box.states[near].tolist()]
    listed = [state in labels for state in states]
    places = [labels.index(state) for state in np.array(states)[listed]]
    exact = exact[near[listed]]
    slack = SLACK * (1 + np.abs(exact))
    assert places
    assert (solution.lower[places] <= exact + slack).all()
    assert (exact - slack <= solution.upper[places]).all()


@pytest.mark.parametrize(("seed", "discount_rate"), [(0, None), (1, 0.15)])
@pytest.mark.parametrize("family", cases.FAMILIES)
def test_generated_models(family, seed, discount_rate, monkeypatch):
    model = cases.generated(family, seed)
    box = cases.Box(model, 45)
    exact = box.values(discount_rate)
    large = solve(model, discount_rate=discount_rate)
    lower, upper = bounds(large)
    assert upper - lower <= 1e-4 * abs(upper)
    assert_contains(large, box, exact)
    assert holds(large)

    monkeypatch.setattr("mdpsolve.optimum.search.events.regions.FIRST_STATES", 1)
    monkeypatch.setattr("mdpsolve.optimum.search.events.regions.FIRST_LEVELS", 4)
    small = solve(model, discount_rate=discount_rate, rtol=0.5)
    assert small.history[-1].states < large.history[-1].states
    assert max(lower, bounds(small)[0]) <= min(upper, bounds(small)[1])
    assert_contains(small, box, exact)
    assert holds(small)

    box = cases.Box(model, 20)
    assert len(box.states) > small.history[-1].states
    policy = [small.action(dict(zip(model.variables, x, strict=True))) for x in box.states.tolist()]
    start = [0 if low is None else low for low, _ in model.variables.values()]
    cost = box.values(discount_rate, np.array(policy))[box.index(np.array(start))]
    assert cost <= bounds(small)[1] + SLACK * (1 + abs(cost))


@pytest.mark.parametrize(
    ("model", "optimum", "rtol"),
    [
        (cases.lost_sales(), 4.577114, 1e-4),
        (cases.production_runs(), 5.356747, 1e-4),
        (cases.routing(), 4.656470, 1e-4),
        (cases.two_classes((1, 1), (1.5, 1), lambda s, a: s.x + s.y, (0.5, 0.1)), 3.903304, 1e-4),
        (cases.two_classes((0.4, 0.3), (1, 1), lambda s, a: s.x**2 + 3 * s.y), 6.305556, 1e-4),
        (cases.backorders(), 5.84575, 1e-2),
    ],
    ids=["lost sales", "production runs", "routing", "impatient", "convex", "backorders"],
)
def test_known_optima(model, optimum, rtol):
    """Each is from value iteration on two large boxes, which agree. The last takes seconds at 1e-4."""
    solution = solve(model, rtol=rtol)
    lower, upper = bounds(solution)
    assert lower - 5e-7 <= optimum <= upper + 5e-7
    assert upper - lower <= rtol * upper
    assert solution.advice is None
    assert holds(solution)


@pytest.mark.parametrize("ends", [(2, None), (None, -2), (-3, None), (None, 5)])
def test_a_queue_may_start_anywhere_and_grow_either_way(ends):
    start, way = (ends[0], 1) if ends[1] is None else (ends[1], -1)
    model = EventModel(
        variables={"x": ends},
        actions=[0],
        cost=lambda s, a: way * (s.x - start),
        events=[Event("in", 0.5, {"x": way}), Event("out", lambda s, a: s.x != start, {"x": -way})],
    )
    solution = solve(model)
    assert solution.lower[0] <= 1 <= solution.upper[0] <= 1.0001
    assert holds(solution)


def test_a_network_written_as_events_agrees_with_its_own_proof():
    network = load("detour")
    nodes = list(network.nodes)
    ways = {(nodes.index(edge.source), nodes.index(edge.target)) for edge in network.edges}
    linked = np.array([[(i, j) in ways or (j, i) in ways for i in range(6)] for j in range(6)])
    first, second = nodes.index("1"), nodes.index("2")
    model = EventModel(
        variables={"at": 5, "x": None, "y": None},
        actions=range(6),
        allowed=lambda s, to: (s.at == to) | linked[to][s.at],
        cost=lambda s, to: 2 * s.x + 2 * s.y,
        events=[
            Event("x in", 0.2, {"x": 1}),
            Event("y in", 0.1, {"y": 1}),
            Event(
                "x out", lambda s, to: 2 * (s.at == first) * (to == first) * (s.x > 0), {"x": -1}
            ),
            Event("y out", lambda s, to: (s.at == second) * (to == second) * (s.y > 0), {"y": -1}),
            Event("move", 2.0, {"at": lambda s, to: to - s.at}),
        ],
    )
    own, (lower, upper) = solve(network, rtol=1e-6), bounds(solve(model, rtol=1e-6))
    assert max(lower, own.lower) <= min(upper, own.upper)
    assert upper - lower <= 1e-6 * upper


def test_a_change_at_5000_jobs_gets_no_false_bound():
    """The server then becomes too slow, so the cost is infinite, though any small box gives 1."""
    model = cases.queue(service=lambda s, a: np.where(s.x < 5000, 1, 0.4) * (s.x > 0))
    solution = solve(model, allow_partial=True)
    assert solution.upper[0] == np.inf
    assert solution.advice


@pytest.mark.parametrize(
    "model",
    [
        cases.queue(1.5),
        cases.routing(3.1),
        cases.two_classes((0.6, 0.6), (1, 1), lambda s, a: s.x + s.y),
    ],
    ids=["one queue", "routing", "two classes"],
)
def test_overload_is_proven(model):
    solution = solve(model, allow_partial=True)
    assert (solution.stop, solution.lower[0]) == ("diverging", np.inf)
    assert "no policy is stable" in solution.advice
    assert holds(solution)


def test_an_overloaded_queue_has_a_discounted_cost():
    model = cases.queue(1.5)
    box = cases.Box(model, 300)
    assert_contains(solve(model, discount_rate=0.2), box, box.values(0.2))
