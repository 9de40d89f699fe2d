import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from mdpsolve import MDP, Constraint, ConvergenceError, InputError, evaluate, gallery, solve
from mdpsolve.solvers import driver
from mdpsolve.solvers.long_run import modified_policy_iteration
from tests.solvers import small
from tests.solvers.small import METHODS, achieved, best, mdps

pytestmark = pytest.mark.kernels


def check(solution, criterion):
    mdp, figures = solution.mdp, solution.values if solution.gain is None else solution.gain
    truth = best(mdp, criterion)
    finite = np.isfinite(truth)
    assert figures == pytest.approx(truth, rel=1e-7, abs=1e-6)
    assert np.all((solution.lower <= truth + 1e-13) & (truth - 1e-13 <= solution.upper))
    assert achieved(mdp, criterion, mdp.choices(solution.policy))[finite] == pytest.approx(
        truth[finite], abs=1e-6
    )
    assert all(
        step.lower is None or step.lower - 1e-13 <= truth[0] <= step.upper + 1e-13
        for step in solution.history
    )
    assert solution.history


@pytest.mark.parametrize("method", METHODS)
@given(mdps())
def test_the_average_agrees_with_brute_force(method, mdp):
    check(solve(mdp, method=method), small.average)


@pytest.mark.parametrize("method", METHODS)
@given(mdps())
def test_discounting_agrees_with_brute_force(method, mdp):
    check(solve(mdp, discount=0.9, method=method), small.discounted)


@given(mdps(), st.booleans(), st.sampled_from([-1, 250]))
def test_the_paths_for_large_models_agree_too(monkeypatch, mdp, together, halving):
    monkeypatch.setattr(modified_policy_iteration, "HALVING_STEPS", halving)
    monkeypatch.setattr(driver, "SMALL", 9 if together else 0)
    monkeypatch.setattr(driver, "MANY", 0)
    check(solve(mdp), small.average)
    check(solve(mdp, discount=0.9), small.discounted)


@given(mdps((0, 2), maximize=False) | mdps((-2, 0), maximize=True))
def test_the_total_agrees_with_brute_force(mdp):
    check(solve(mdp, goal=[0]), small.total)


@given(mdps(maximize=False))
def test_totals_of_either_sign_are_right_or_have_no_optimum(mdp):
    try:
        solution = solve(mdp, goal=[0], allow_partial=True)
    except InputError:
        stuck = [
            achieved(
                mdp,
                lambda m, c: small.average(
                    np.vstack([np.eye(len(m))[0], m[1:]]), np.append(0, c[1:])
                ),
                rows,
            )
            for rows in small.policies(mdp)
        ]
        assert np.min(stuck) < -1e-9
    else:
        check(solution, small.total)


@given(mdps(), st.integers(1, 6), st.sampled_from([None, 0.0, 0.5, 1.0]))
def test_a_horizon_agrees_with_dense_induction(mdp, horizon, discount):
    terminal = values = np.arange(mdp.state_count, dtype=float) + 2
    for _ in range(horizon):
        choices = (
            mdp.payoffs + (1 if discount is None else discount) * mdp.transitions.toarray() @ values
        )
        values = (np.maximum if mdp.maximize else np.minimum).reduceat(choices, mdp.starts[:-1])
    options = {"horizon": horizon, "discount": discount, "terminal_values": terminal}
    solution = solve(mdp, **options)
    assert np.all((solution.lower <= values) & (values <= solution.upper))
    assert solution.values == pytest.approx(values)
    assert evaluate(mdp, solution.policy, **options).values == pytest.approx(values)


@given(mdps((1, 3)))
def test_evaluating_a_policy(mdp):
    rows = mdp.starts[1:] - 1
    policy, worst = mdp.actions[rows], -np.inf if mdp.maximize else np.inf
    assert evaluate(mdp, policy).gain == pytest.approx(achieved(mdp, small.average, rows))
    assert evaluate(mdp, policy, discount=0.9).values == pytest.approx(
        achieved(mdp, small.discounted, rows)
    )
    assert evaluate(mdp, policy, goal={0}).values == pytest.approx(
        np.nan_to_num(achieved(mdp, small.total, rows), nan=worst)
    )
    assert evaluate(mdp, policy, horizon=1).values == pytest.approx(mdp.payoffs[rows])
    assert evaluate(mdp, policy).occupation() @ mdp.payoffs == pytest.approx(
        achieved(mdp, small.average, rows)[0]
    )


@given(mdps())
def test_end_components_are_the_joined_recurrent_classes_of_all_policies(mdp):
    linked = (
        sum(
            small.limit(mdp.transitions.toarray()[list(rows)])
            * (np.diag(small.limit(mdp.transitions.toarray()[list(rows)]))[:, None] > 1e-12)
            for rows in small.policies(mdp)
        )
        > 1e-12
    )
    closure = np.linalg.matrix_power(linked.astype(int), 8) > 0
    expected = sorted({tuple(np.flatnonzero(row)) for row in closure if row.any()})
    assert [tuple(states) for states in mdp.end_components()] == expected


def test_continuous_time():
    mdp = MDP.from_rates(
        [[-2, 2], [0, 5], [1, 0]],
        states=[0, 0, 1],
        costs=[0, 0, 6],
        actions=["slow", "fast", "wait"],
    )
    assert solve(mdp).gain == pytest.approx([4, 4])
    assert solve(mdp, goal=[0]).values == pytest.approx([0, 6])
    exact = np.linalg.solve([[2.5, -2], [-1, 1.5]], [0, 6])
    assert solve(mdp, discount_rate=0.5).values == pytest.approx(exact)
    with pytest.raises(InputError, match="state 1, action 0: the rate of moving to state 0 is -1"):
        MDP.from_rates([[0, 2], [-1, 0]], states=[0, 1], costs=[0, 0])


def test_a_constraint_makes_the_policy_randomise():
    """Admitting with chance p, only when empty, loses the share 1 - p / (1 + p) of arrivals."""
    mdp = gallery.admission_control(1.0, 1.0, penalty=0).to_mdp(4)
    solution = solve(
        mdp, constraints=[Constraint(lambda states, actions: actions == "reject", 0.75)]
    )
    assert solution.gain == pytest.approx(0.25)
    assert solution.lower[0] <= 0.25 <= solution.upper[0] + 1e-9
    assert solution.action_chances[:2] == pytest.approx([1 / 3, 2 / 3])
    assert solution.occupation() @ (mdp.actions == "reject") == pytest.approx(0.75)
    with pytest.raises(InputError, match="no policy meets them"):
        solve(mdp, constraints=[Constraint(np.ones(mdp.choice_count), 0.5)])


def test_a_constrained_optimum_that_no_stationary_policy_attains():
    mdp = MDP([[1, 0], [0, 1], [0, 1], [1, 0]], states=[0, 0, 1, 1], costs=[0, 9, 1, 9])
    with pytest.raises(ConvergenceError, match="no stationary policy") as caught:
        solve(mdp, constraints=[Constraint([1, 0, 0, 0], 0.5)])
    assert caught.value.result.lower == pytest.approx(0.5)


@pytest.mark.parametrize("discount", [None, 0.999])
def test_a_slowly_mixing_model_by_every_route(monkeypatch, discount):
    monkeypatch.setattr(modified_policy_iteration, "HALVING_STEPS", 1)
    monkeypatch.setattr(driver, "GRID_SIDE", np.inf)
    mdp = gallery.criss_cross(0.6, 1.0).to_mdp(14)
    solutions = [solve(mdp, discount=discount, method=method) for method in METHODS[:-1]]
    assert solutions[0].method == "gauss-seidel"
    for solution in solutions:
        assert solution.values == pytest.approx(solutions[2].values, rel=1e-5, abs=1e-5)
    assert solve(mdp, discount=discount, initial_values=solutions[2].values).iterations == 1


def test_a_long_random_walk_falls_to_policy_iteration():
    size = 5000
    walk = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(size, size)).tolil()
    walk[0, 0] = walk[-1, -1] = 0.5
    solution = solve(MDP(walk, states=range(size), costs=range(size)), rtol=1e-6)
    assert (solution.method, solution.gain[0]) == ("policy-iteration", pytest.approx(2499.5))


@pytest.mark.parametrize("method", METHODS)
def test_running_out_of_time_leaves_valid_bounds(method):
    mdp = gallery.criss_cross(0.6, 1.0).to_mdp(8)
    with pytest.raises(ConvergenceError) as caught:
        solve(mdp, method=method, time_limit=1e-9)
    assert caught.value.result.lower[0] <= solve(mdp).gain[0] <= caught.value.result.upper[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 1.5}, "discount must be at least 0 and below 1"),
        ({"discount": 0.5, "goal": [0]}, "discount does not go with goal"),
        ({"discount": 0.5, "discount_rate": 1}, "not both"),
        ({"method": "policy_iteration"}, "did you mean 'policy-iteration'"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 10**15}, "needs about"),
        ({"goal": [2]}, "goal: states are numbered from 0 to 1"),
        ({"goal": []}, "goal: states are numbered"),
        ({"initial_values": [1]}, "initial_values must be 2 finite numbers"),
        ({"truncate": 3}, "already finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        solve(MDP(np.eye(2), states=[0, 1], costs=[0, 1]), **options)


@pytest.mark.parametrize("method", ["auto", "policy-iteration", "linear-programming"])
def test_policies_with_astronomical_values_on_the_way(method):
    """Rejecting only when empty makes the way back from a full queue take 1.5 ** 200 steps."""
    mdp = gallery.admission_control(1.5, 1, 200).to_mdp(200)
    assert solve(mdp, method=method).gain == pytest.approx(
        solve(mdp, method="value-iteration").gain
    )


def test_a_first_policy_that_takes_for_ever_to_the_goal():
    """Action 0 is the likelier to step down, but else jumps to the top. Action 1 is slow and sure."""
    size, rows = 80, np.zeros((160, 80))
    for state in range(size):
        np.add.at(rows[2 * state], [max(state - 1, 0), size - 1], [0.55, 0.45])
        np.add.at(rows[2 * state + 1], [max(state - 1, 0), min(state + 1, size - 1)], [0.54, 0.46])
    mdp = MDP(rows, states=np.arange(160) // 2, costs=np.ones(160))
    assert solve(mdp, goal=[0]).values == pytest.approx(
        evaluate(mdp, [1] * size, goal=[0]).values, rel=1e-2
    )


def test_one_huge_penalty_does_not_loosen_the_tolerance():
    rows, rewards = [[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]], [1, 0, 1.1, -1e12]
    solution = solve(MDP(rows, states=[0, 0, 1, 2], rewards=rewards), discount=0.99)
    assert solution.lower[0] <= 108.9 <= solution.upper[0]
    assert solution.values[0] == pytest.approx(108.9, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_dear_component_that_is_avoided(method):
    rows = [[0, 1, 0], [0, 0, 1], [1, 0, 0], [0, 0, 1]]
    solution = solve(
        MDP(rows, states=[0, 0, 1, 2], costs=[100, 0, 200, 1]), method=method, rtol=1e-8
    )
    assert solution.gain == pytest.approx([1, 1, 1])


def test_gamblers_ruin():
    size = 1001
    walk = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(size, size)).tolil()
    walk[[0, -1]] = np.eye(size)[[0, -1]]
    money = np.arange(size)
    steps = solve(MDP(walk, states=money, costs=np.ones(size)), goal=[0, 1000], rtol=1e-8)
    assert np.all((steps.lower <= money * (1000 - money)) & (money * (1000 - money) <= steps.upper))
    wins = solve(MDP(walk, states=money, rewards=money == 1000), rtol=1e-8)
    assert wins.gain == pytest.approx(money / 1000)


@pytest.mark.parametrize("rate", [1e-9, 1e-20, 1e12])
def test_an_extreme_discount_rate_keeps_its_digits(rate):
    solution = solve(MDP([[1]], states=[0], costs=[1]), discount_rate=rate)
    assert solution.lower[0] <= 1 / rate <= solution.upper[0] < 1.000001 / rate


def test_a_long_queue_is_solved_beyond_double_precision():
    mdp = gallery.service_rate_control(1, {2: 0}).to_mdp(20_000)
    assert solve(mdp, rtol=1e-10).gain[0] == pytest.approx(1, rel=1e-10)
