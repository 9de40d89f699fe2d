"""Small inputs on which other toolboxes have gone wrong."""

import threading
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from mdpsolve import MDP, InputError, evaluate, solve
from mdpsolve.mdp.choices import without_payoffs
from tests.cases import load
from tests.solvers.small import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
FOREST = [[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3], [[0, 0], [0, 1], [4, 2]]


def chain(matrix, rewards):
    return MDP(matrix, states=range(len(rewards)), rewards=rewards)


def test_sparse_input_stays_sparse():
    size = 200_000
    solve(chain(np.eye(2), [0, 1]))
    tracemalloc.start()
    mdp = MDP.from_mdptoolbox([sparse.identity(size)], np.arange(size))
    gain, values = solve(mdp).gain, solve(mdp, discount=0.5).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose([gain, values / 2], np.arange(size), atol=1e-3)
    assert peak < 2000 * size


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_array,
        sparse.csr_matrix,
        sparse.coo_array,
        np.array,
        list,
        lambda m: np.array(m, np.float32),
    ],
)
def test_every_array_type_gives_one_answer(form):
    solution = solve(
        MDP.from_mdptoolbox([form(matrix) for matrix in FOREST[0]], FOREST[1]), discount=0.9
    )
    assert solution.values == pytest.approx([26.244, 29.484, 33.484], rel=1e-6)


@every_method
def test_discounted_values_have_no_offset(method):
    solution = solve(MDP.from_mdptoolbox(*FOREST), discount=0.9, method=method)
    assert solution.values == pytest.approx([26.244, 29.484, 33.484], rel=1e-8)


@every_method
@pytest.mark.parametrize("discount", [None, 0.9])
def test_degenerate_data(method, discount):
    assert not solve(
        MDP.from_mdptoolbox(FOREST[0], [0, 0, 0]), discount=discount, method=method
    ).values.any()
    solution = solve(chain(np.full((3, 3), 1 / 3), [1, 0, -1]), discount=discount, method=method)
    assert solution.values - solution.values[1] == pytest.approx([1, 0, -1])


@every_method
@pytest.mark.parametrize("scale", [1e-6, 1e-30, 1e30])
def test_the_scale_of_the_rewards_makes_no_difference(method, scale):
    rewards = np.array([[0, 0], [0, 1], [0.5, 2]])
    plain, scaled = (
        solve(MDP.from_mdptoolbox(FOREST[0], r), method=method) for r in (rewards, rewards * scale)
    )
    assert plain.policy.tolist() == scaled.policy.tolist() == [0, 0, 1]
    assert scaled.gain / scale == pytest.approx(plain.gain)


@every_method
def test_no_silent_iteration_cap(method):
    assert solve(chain([[1]], [1]), discount=0.99, method=method).values == pytest.approx([100])


@every_method
@pytest.mark.parametrize(
    ("matrix", "rewards", "gain"),
    [
        ([[0, 1], [1, 0]], [1, 0], [0.5, 0.5]),
        (np.eye(2), [1, 0], [1, 0]),
        ([[1 - 1e-9, 1e-9], [2e-9, 1 - 2e-9]], [0, 1], [1 / 3, 1 / 3]),
    ],
    ids=["periodic", "several classes", "nearly decomposable"],
)
def test_awkward_chains(method, matrix, rewards, gain):
    assert solve(chain(matrix, rewards), method=method).gain == pytest.approx(gain, rel=1e-8)


def test_end_components():
    mdp = MDP([[1, 0, 0], [0, 0.5, 0.5], [1, 0, 0], [0, 0, 1]], states=[0, 0, 1, 2], costs=[0] * 4)
    assert [states.tolist() for states in mdp.end_components()] == [[0], [2]]


@every_method
def test_the_policy_attains_the_gain_when_a_self_loop_ties(method):
    mdp = MDP(
        [[1, 0], [0, 1], [0, 1]],
        states=[0, 0, 1],
        actions=["stay", "go", "stay"],
        rewards=[0, 0, 1],
    )
    solution = solve(mdp, method=method)
    assert (solution.gain.tolist(), solution.action(0)) == (pytest.approx([1, 1]), "go")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": [7, 7, 7]}, "state 0, action 7 is given twice"),
        ({"states": [1, 1, 1], "actions": [1, 2, 3]}, "state 0 has no action"),
        ({"rewards": [0, np.nan, 0]}, "state 0, action 8: its reward is nan"),
        (
            {"transitions": [[1, 0], [0, 1], [0.4, 0.5]]},
            "state 1, action 7: its probabilities sum to 0.9",
        ),
        ({"transitions": [[1, 0], [0, 1], [-1, 2]]}, "state 1, action 7: the probability .* is -1"),
        ({"transitions": [[1, 0], [0, 1], [1]]}, "transitions must be a matrix of numbers"),
        ({"rewards": [1, 2]}, "rewards needs one number for each of the 3 rows"),
        ({"costs": [1, 2, 3]}, "either costs"),
    ],
)
def test_corrupt_input_is_refused(changes, message):
    sound = {
        "transitions": [[1, 0], [0, 1], [0, 1]],
        "states": [0, 0, 1],
        "actions": [7, 8, 7],
        "rewards": [0, 0, 1],
    }
    with pytest.raises(InputError, match=message):
        MDP(**sound | changes)


@pytest.mark.parametrize(
    "matrix", [np.full((3, 3), 1 / 3 + 1e-14), np.full((3, 3), 1 / 3, np.float32)]
)
def test_sound_input_is_accepted(matrix):
    assert solve(chain(matrix, [1, 2, 6])).gain == pytest.approx(3)


def test_a_policy_for_reaching_in_time_can_be_evaluated():
    mdp = MDP([[0.5, 0.5], [0.9, 0.1], [0, 1]], states=[0, 0, 1], costs=[1, 1, 1])
    best = solve(mdp, reach=[1], horizon=2, maximize=True)
    again = evaluate(mdp, best.policy, reach=[1], horizon=2)
    mixed = evaluate(mdp, [[1, 0], [0, 0]], reach=[1], horizon=2)
    assert [x.estimate for x in (best, again, mixed)] == pytest.approx([0.75, 0.75, 1 - 0.9 * 0.5])


def test_a_horizon_that_never_began_has_no_table():
    (cancel := threading.Event()).set()
    stopped = solve(chain(np.eye(2), [0, 1]), horizon=3, cancel=cancel, allow_partial=True)
    with pytest.raises(InputError, match="before its first step"):
        stopped.table()


def test_the_tolerance_holds_at_the_initial_state_too():
    mdp = load("detour").to_mdp(12)
    costs = np.where(mdp.owners == 0, 1e7, mdp.payoffs)
    sets = {"init": [mdp.state_count - 1]}
    mdp = MDP(mdp.transitions, states=mdp.owners, costs=costs, state_sets=sets)
    found = solve(mdp, discount=0.7, rtol=1e-3, method="value-iteration")
    assert found.upper[-1] - found.lower[-1] <= 1e-3 * found.values[-1]


@pytest.mark.parametrize("name", ["again.npz", "again.drn"])
def test_a_model_with_no_rewards_never_gains_some(tmp_path, name):
    without_payoffs(chain([[0.5, 0.5], [0, 1]], [0, 0])).with_durations([1, 2]).save(
        tmp_path / name
    )
    mdp = MDP.load(tmp_path / name)
    assert solve(mdp, reach=[1], maximize=True).estimate == 1
    with pytest.raises(InputError, match="no reward model"):
        solve(mdp)
