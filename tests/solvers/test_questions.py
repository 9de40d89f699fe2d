import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpsolve import MDP, Constraint, InputError, evaluate, solve
from tests.solvers.small import achieved, limit, mdps, policies

MACHINE = MDP(
    [[0.9, 0.1], [0.5, 0.5], [0.5, 0.5]],
    states=[0, 0, 1],
    actions=["gentle", "hard", "repair"],
    costs=[2, 0, 3],
    state_labels=["up", "down"],
)


def ever(matrix, _):
    return limit(np.vstack([np.eye(len(matrix))[0], matrix[1:]]))[:, 0]


@pytest.mark.parametrize("maximize", [False, True])
@given(mdp=mdps())
def test_the_chance_of_reaching_a_state_against_every_policy(maximize, mdp):
    chances = [achieved(mdp, ever, rows) for rows in policies(mdp)]
    best, solution = (
        (np.max if maximize else np.min)(chances, axis=0),
        solve(mdp, reach=[0], maximize=maximize),
    )
    assert solution.values == pytest.approx(best, abs=1e-9)
    assert np.all((solution.lower <= best + 1e-12) & (best - 1e-12 <= solution.upper))
    assert evaluate(mdp, solution.policy, reach=[0]).values == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(
    ("maximize", "chance", "share"), [(True, 0.875, 5 / 6), (False, 0.271, 0.5)]
)
def test_a_chance_within_some_steps_and_a_share_of_time(maximize, chance, share):
    assert solve(MACHINE, reach="down", horizon=3, maximize=maximize).values == pytest.approx(
        [chance, 1]
    )
    assert solve(
        MACHINE, share=lambda state: state == "up", maximize=maximize
    ).estimate == pytest.approx(share)


def test_a_start_distribution():
    figures = solve(MACHINE, discount=0.9, start={"up": 0.5, "down": 0.5}).to_dict()
    assert figures["lower"] <= 15 <= figures["upper"] < 15 + 1e-6


@pytest.mark.parametrize(
    "policy",
    [
        {"up": {"gentle": 0.5, "hard": 0.5}},
        lambda state: {"gentle": 0.5, "hard": 0.5} if state == "up" else "repair",
    ],
)
def test_a_randomised_policy(policy):
    result = evaluate(MACHINE, policy)
    assert (result.estimate, result.occupation()[2]) == pytest.approx((7 / 4, 3 / 8))


def test_chances_by_state_and_numbered_action():
    mdp = MDP(MACHINE.transitions, states=MACHINE.owners, costs=MACHINE.payoffs)
    assert evaluate(mdp, [[0.5, 0.5], [1, 0]]).estimate == pytest.approx(7 / 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"goal": "dwn"}, "did you mean 'down'"),
        ({"reach": "up"}, "say maximize"),
        ({"maximize": True}, "goes with reach or share"),
        ({"reach": "up", "maximize": True, "discount": 0.5}, "discount does not go with reach"),
        ({"start": [0.5, 0.6]}, "sum to 1"),
        ({"discount": 1}, "where the payoffs end"),
    ],
)
def test_a_bad_question(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(MACHINE, **options)


def test_a_limit_on_a_discounted_total():
    solution = solve(MACHINE, discount=0.9, constraints=[Constraint([0, 1, 0], 2)])
    assert solution.lower[0] <= 593 / 32 <= solution.upper[0]
    assert solution.estimate == pytest.approx(593 / 32)


def test_a_limit_on_the_way_to_a_goal():
    mdp = MDP([[0, 1], [0.5, 0.5], [0, 1]], states=[0, 0, 1], costs=[4, 1, 0])
    solution = solve(mdp, goal=[1], constraints=[Constraint([0, 1, 0], 1)])
    assert (solution.estimate, solution.action_chances[1]) == pytest.approx((3, 2 / 3))
    with pytest.raises(InputError, match="no policy meets them all"):
        solve(mdp, goal=[1], constraints=[Constraint([1, 1, 0], 0.5)])


def test_the_tolerance_goes_by_the_start():
    mdp = MDP(np.eye(2), states=[0, 1], costs=[1e12, 0.01])
    solution = solve(mdp, discount=0.9, start=1)
    assert solution.estimate == pytest.approx(0.1, rel=1e-8)


def test_a_policy_that_never_ends_has_no_total_at_a_discount_of_one():
    mdp = MDP([[1, 0], [0, 1], [0, 1]], states=[0, 0, 1], costs=[0, 5, 0])
    assert [evaluate(mdp, [action, 0], discount=1).estimate for action in (0, 1)] == [np.inf, 5]


@given(mdp=mdps(), seed=st.integers(0, 99))
def test_choices_that_take_no_time_against_every_policy(mdp, seed):
    times = np.random.default_rng(seed).choice([0, 0.5, 3, 3], mdp.choice_count)
    dense, ratios = mdp.transitions.toarray(), []
    for rows in map(list, policies(mdp)):
        shares = limit(dense[rows])
        recurrent = shares.diagonal() > 1e-9
        paid, taken = shares @ mdp.payoffs[rows], shares @ times[rows]
        if taken[recurrent].min() < 1e-9:
            with pytest.raises(InputError, match="for ever in no time"):
                solve(mdp.with_durations(times))
            return
        ratios.append(shares[:, recurrent] @ (paid / taken)[recurrent])
    best, found = (np.max if mdp.maximize else np.min)(ratios, 0), solve(mdp.with_durations(times))
    assert np.all((found.lower <= best + 1e-11) & (best - 1e-11 <= found.upper))
    assert evaluate(found.mdp, found.policy).gain == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("question", [{"goal": [1]}, {"reach": [1], "maximize": True}])
def test_a_stop_during_the_graph_searches_claims_nothing(question):
    (cancel := threading.Event()).set()
    found = solve(MACHINE, cancel=cancel, allow_partial=True, **question)
    assert found.stop == "interrupted"
    assert found.lower[0] <= solve(MACHINE, **question).estimate <= found.upper[0]


def test_no_cost_at_all_with_choices_that_take_no_time():
    found = solve(MDP([[0, 1], [1, 0]], states=[0, 1], costs=[0, 0]).with_durations([0, 2]))
    assert (found.converged, found.lower.tolist(), found.upper.tolist()) == (True, [0, 0], [0, 0])


def test_a_chance_too_small_for_floating_point_is_not_proven_zero():
    rows = [[0, 1e-200, 0, 1], [0, 0, 1e-200, 1], [0, 0, 1, 0], [0, 0, 0, 1]]
    found = solve(
        MDP(rows, states=range(4), costs=[0] * 4), reach=[2], maximize=True, allow_partial=True
    )
    assert found.upper[0] > 0 == found.upper[3]
