import copy
import threading
from fractions import Fraction

import numpy as np
import pytest

from mdpsolve import MDP, Constraint, Event, EventModel, InputError, Solution, solve
from mdpsolve.mdp.choices import timed
from tests.solvers import exact

pytestmark = pytest.mark.filterwarnings("error:.*leave no room", "ignore:.*take no time")
CRITERIA = [{}, {"discount": 0.5}, {"goal": [1]}]


def one(costs, question=()):
    """A choice among costs: for ever, or with a goal, once."""
    if "goal" in question:
        return MDP([[0, 1]] * (len(costs) + 1), states=[0] * len(costs) + [1], costs=[*costs, 0])
    return MDP([[1]] * len(costs), states=[0] * len(costs), costs=costs)


def choose(costs, question, *limited):
    """Solve `one`, with limits and a result that are for one step."""
    steps, rest = 2 if "discount" in question else 1, [0] if "goal" in question else []
    constraints = [Constraint([*side, *rest], steps * limit) for side, limit in limited]
    found = solve(one(costs, question), constraints=constraints, **question)
    return found.lower[0] / steps, found.upper[0] / steps


@pytest.mark.parametrize("question", CRITERIA)
@pytest.mark.parametrize(
    ("costs", "limited", "right"),
    [
        ([0, 10, 10], [([1, 0, 1e9], 0.5)], 5),
        ([0, 10], [([1e-12, 0], 0)], 10),
        ([3, 10], [([0, 0], 0)], 3),
        ([3, 10], [([1, 1], 1)], 3),
        ([3, 10], [([2, 1], 1)], 10),
        ([0, 8], [([1, 0], 0.25), ([-1, 0], -0.25)], 6),
        ([0, 8], [([1, 0], 0.25), ([0, 1], 0.75)], 6),
        ([1, -1], [([0, 1], 0.5)], 0),
    ],
)
def test_a_choice_within_limits(question, costs, limited, right):
    lower, upper = choose(costs, question, *limited)
    assert right - 1e-7 <= lower <= right <= upper <= right + 1e-7


@pytest.mark.parametrize("question", CRITERIA)
def test_limits_that_only_rounding_keeps_apart(question):
    assert Fraction(0.3) + Fraction(0.7) < 1
    with pytest.warns(UserWarning, match="upper bound are proven only for limits that are wider"):
        assert choose([0, 10], question, ([1, 0], 0.3), ([0, 1], 0.7)) == pytest.approx((7, 7))


@pytest.mark.parametrize("question", [{}, {"discount": 0.875}, {"goal": [2]}])
@pytest.mark.parametrize("seed", range(3))
def test_an_equality_is_proven_in_fractions(question, seed):
    random = np.random.default_rng(seed)
    rows, times = random.random((2, 6)), random.uniform(1, 2, 6)
    mdp = MDP(random.random((6, 3)), states=[0, 0, 1, 1, 2, 2], costs=rows[0], rescale=True)
    rows = np.vstack([rows, -rows[1]])
    points = exact.corners(mdp, rows, question, times)
    limits = points[:, 1:].mean(axis=0).astype(float)
    constraints = list(map(Constraint, rows[1:], limits))
    found = solve(mdp.with_durations(times), constraints=constraints, **question)
    assert found.lower[0] <= exact.optimum(points, limits) <= found.upper[0]


@pytest.mark.parametrize("discount", [1e-20, 1e-12, 1e-6])
def test_a_small_discount_keeps_its_digits(discount):
    mdp = MDP([[0, 1]] * 3, states=[0, 0, 1], costs=[0, 1, 1])
    right = Fraction(discount) / (1 - Fraction(discount))
    found = solve(mdp, discount=discount, constraints=[Constraint([0, 0, 0], 1)])
    assert found.lower[0] <= right <= found.upper[0]
    with pytest.raises(InputError, match="no policy meets them all"):
        solve(mdp, discount=discount, constraints=[Constraint([0, 0, 1], 0.99999 * float(right))])


def test_a_side_cost_that_takes_no_time_is_not_dropped_in_silence():
    mdp = MDP([[0, 1], [0, 1], [1, 0]], states=[0, 0, 1], costs=[0, 10, 0])
    with pytest.warns(UserWarning, match="count for nothing"):
        solve(mdp.with_durations([0, 9, 1]), constraints=[Constraint([1, 0, 0], 0.1)])


@pytest.mark.parametrize("question", CRITERIA)
def test_no_policy_is_given_unless_it_is_proven(question, tmp_path):
    mdp = one([0, 10], question)
    asked = {"constraints": [Constraint(np.eye(mdp.choice_count)[0], 0.5)], "allow_partial": True}
    solve(mdp, cancel=SetAfter(0), **asked, **question).save(tmp_path / "cut.npz")
    found = Solution.load(tmp_path / "cut.npz")
    assert (found.to_dict()["policy"], found.action_chances) == ([], None)
    assert found.table()[0]["action"] is None
    with pytest.raises(InputError, match="none was proven to meet the constraints"):
        found.action(0)


@pytest.mark.parametrize("question", CRITERIA)
@pytest.mark.parametrize(
    "limited",
    [
        [([1, 1e10], 0.5)],
        [([1e-12, 1], 0)],
        [([1, 0], 0.5), ([0, 1], 0.5 - 1e-11)],
        [([0, 0], -1e-12)],
    ],
)
def test_limits_that_no_policy_meets(question, limited):
    with pytest.raises(InputError, match="no policy meets them all"):
        choose([0, 10], question, *limited)


def test_a_limit_on_rare_failures():
    mdp = MDP([[1 - 1e-9, 1e-9], [1, 0], [1, 0]], states=[0, 0, 1], costs=[0, 10, 0])
    found = solve(mdp, constraints=[Constraint([0, 0, 1], 1e-10)])
    assert found.estimate == pytest.approx(9)


@pytest.mark.parametrize("question", [{"goal": [1]}, {"discount": 1 - 1e-9}])
def test_a_slack_limit_on_a_long_run(question):
    mdp = MDP([[1 - 1e-9, 1e-9]] * 2 + [[0, 1]], states=[0, 0, 1], costs=[1, 2, 0])
    found = solve(mdp, constraints=[Constraint([1, 0, 0], 1e12)], **question)
    assert found.estimate == pytest.approx(solve(mdp, **question).estimate)


def test_an_event_model_starts_at_its_origin():
    events = [Event("down", 1, {"x": -1}), Event("up", lambda s, a: 2.0 * (s.x < 0), {"x": 1})]
    model = EventModel(
        variables={"x": (None, 0)}, actions=["wait"], events=events, cost=lambda s, a: -s.x
    )
    zeros = Constraint(lambda states, actions: 0.0 * states, 0)
    found = solve(model, truncate={"x": (-3, 0)}, discount=0.5, constraints=[zeros])
    assert [found.lower[0], found.estimate, found.upper[0]] == pytest.approx(
        [0.14236] * 3, abs=1e-5
    )


def test_a_cycle_that_pays_until_a_limit():
    mdp = MDP([[1, 0], [0, 1], [0, 1]], states=[0, 0, 1], rewards=[3, 1, 0])
    found = solve(mdp, goal=[1], constraints=[Constraint([1, 0, 0], 5)])
    assert found.lower[0] <= 16 <= found.upper[0]
    with pytest.raises(InputError, match="no optimum"):
        solve(mdp, goal=[1], constraints=[Constraint([0, 1, 0], 5)])


def test_separate_classes_are_joined_where_that_is_free():
    mdp = MDP([[1, 0], [0, 1], [0, 1], [1, 0]], states=[0, 0, 1, 1], costs=[0, 0, 1, 1])
    found = solve(mdp, constraints=[Constraint([1, 1, 0, 0], 0.25)])
    assert found.gain == pytest.approx(0.75)


def problem(seed):
    """Three states that all lead to the last, with figures from 1e-12 to 1e12 in two of three cases."""
    random = np.random.default_rng(seed)
    question, spread = (
        [{}, {"discount": 0.875}, {"goal": [2]}][seed % 3],
        random.choice([0, 12, 12]),
    )

    def sizes(shape, low, high):
        return random.uniform(1, 2, shape) * 10.0 ** random.integers(low, high + 1, shape)

    moves = sizes((6, 3), -random.choice([0, spread]), 0)
    moves[:, :2] *= random.random((6, 2)) < 0.7
    rows = sizes((random.integers(2, 4), 6), -spread, spread)
    rows *= random.choice([0, 1, 1, 1, random.choice([-1, 1])], rows.shape)
    mdp = MDP(moves, states=[0, 0, 1, 1, 2, 2], costs=rows[0], rescale=True)
    times = sizes(6, -spread // 4, spread // 4) if seed % 2 else np.ones(6)
    if seed % 2:
        times[0] *= mdp.transitions[0, 0] > 0.5 or seed % 4 == 1
    points = exact.corners(mdp, rows, question, times)
    limits = random.dirichlet([1, 1]) @ points[random.choice(8, 2), 1:].astype(float)
    limits *= random.choice([0, 0.5, 0.999, 1.001, 1.001, 2], len(limits))
    timed = timed_by(mdp, times) if seed % 2 else mdp
    asked = {"constraints": list(map(Constraint, rows[1:], limits)), "allow_partial": True}
    return timed, question | asked, rows, limits, times, exact.optimum(points, limits)


def timed_by(mdp, times):
    return timed(copy.copy(mdp), times)


def check(seed, found, rows, limits, times, right, question):
    assert right is None or found.lower[0] <= right, seed
    if np.isfinite(found.upper[0]):
        cost, *sides = exact.figures(found.mdp, found.action_chances, rows, question, times)
        assert cost <= found.upper[0], seed
        assert all(sides <= exact.fractions(limits)), seed


def test_against_exact_fractions():
    solved = refused = 0
    for seed in range(SEEDS := 60):
        mdp, question, rows, limits, times, right = problem(seed)
        if right is None:
            with pytest.raises(InputError, match="no policy meets them all"):
                solve(mdp, **question)
            refused += 1
            continue
        found = solve(mdp, **question)
        check(seed, found, rows, limits, times, right, question)
        if found.converged:
            assert found.estimate == pytest.approx(float(right), rel=1e-4, abs=1e-18), seed
            solved += 1
    assert min(solved, refused) > 10
    assert solved + refused >= 0.95 * SEEDS


class SetAfter(threading.Event):
    def __init__(self, looks):
        super().__init__()
        self.looks = looks

    def is_set(self):
        self.looks -= 1
        return self.looks < 0


@pytest.mark.parametrize("seed", range(6))
def test_an_interrupted_solve_has_true_bounds(seed):
    mdp, question, rows, limits, times, right = problem(seed)
    for looks in [0, 1, 2, 4, 8, 16, 32, 64]:
        try:
            found = solve(mdp, cancel=SetAfter(looks), **question)
        except InputError:
            assert right is None
        else:
            check(seed, found, rows, limits, times, right, question)
            assert looks or found.stop == "interrupted"


@pytest.mark.parametrize("question", CRITERIA)
@pytest.mark.parametrize("penalty", [1, 1e12])
def test_many_limits(question, penalty):
    """Each of six cheap choices is limited to a tenth. The penalty hides that from HiGHS."""
    limited = [([*row, 0, penalty], 0.1) for row in np.eye(6)]
    assert choose([0] * 6 + [10, 10], question, *limited) == pytest.approx((4, 4))


def test_one_class_of_a_split_optimum_may_do_alone():
    mdp = MDP([[1, 0], [0, 1], [0, 1], [1, 0]], states=[0, 0, 1, 1], costs=[1, 9, 1, 9])
    for side in ([1, 0, 0, 0], [0, 0, 1, 0]):
        assert solve(mdp, constraints=[Constraint(side, 0.5)]).gain == pytest.approx(1)
