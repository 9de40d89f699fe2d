import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

from mdpsolve import MDP, InputError, solve
from tests.solvers.small import mdps

RNG = np.random.default_rng(0)
P, EACH = RNG.dirichlet(np.ones(3), (3, 3)), RNG.normal(size=(3, 3, 3))
R = (P * EACH).sum(axis=2).T


def same(one, other):
    assert one.transitions.toarray() == pytest.approx(other.transitions.toarray())
    assert one.payoffs == pytest.approx(other.payoffs)
    assert (one.actions.tolist(), one.starts.tolist(), one.maximize) == (
        other.actions.tolist(),
        other.starts.tolist(),
        other.maximize,
    )


def stacks(array):
    boxed = np.empty(len(array), object)
    boxed[:] = [sparse.csr_matrix(matrix) for matrix in array]
    return [array, array.tolist(), tuple(array), list(boxed), boxed]


def test_every_form_of_both_toolboxes_is_one_model():
    states, actions = np.divmod(np.arange(9), 3)
    expected = MDP(P[actions, states], states=states, rewards=R.ravel())
    for transitions in stacks(P):
        for rewards in [R, R.tolist(), sparse.csr_matrix(R), *stacks(EACH)]:
            same(MDP.from_mdptoolbox(transitions, rewards), expected)
    same(MDP.from_mdptoolbox(P, R[:, 0]), MDP.from_mdptoolbox(P, np.tile(R[:, :1], 3)))
    same(MDP.from_quantecon(R, P.transpose(1, 0, 2)), expected)
    order = RNG.permutation(9)
    for form in (np.array, sparse.coo_matrix):
        shuffled = MDP.from_quantecon(
            R.ravel()[order], form(P[actions, states][order]), states[order], actions[order] + 10
        )
        assert (solve(shuffled).policy - 10).tolist() == solve(expected).policy.tolist()


def test_minus_infinity_forbids_an_action_whatever_its_row():
    transitions, rewards, each = P.copy(), R.copy(), EACH.copy()
    transitions[2, 1], rewards[1, 2], each[2, 1] = 0, -np.inf, -np.inf
    mdp = MDP.from_mdptoolbox(transitions, rewards)
    assert mdp.actions.tolist() == [0, 1, 2, 0, 1, 0, 1, 2]
    same(mdp, MDP.from_mdptoolbox(transitions, each))
    same(mdp, MDP.from_quantecon(rewards, transitions.transpose(1, 0, 2)))
    rewards[1] = -np.inf
    with pytest.raises(InputError, match="state 1 has no action"):
        MDP.from_mdptoolbox(transitions, rewards)


@given(mdps())
def test_there_and_back(mdp):
    gain = solve(mdp).gain * (1 if mdp.maximize else -1)
    for other in (
        MDP.from_mdptoolbox(*mdp.to_mdptoolbox()),
        MDP.from_quantecon(*mdp.to_quantecon()),
    ):
        assert solve(other).gain == pytest.approx(gain, abs=1e-9)


def test_swapped_axes_are_pointed_out():
    with pytest.raises(InputError, match=r"P's axes are \(A, S, S\)"):
        MDP.from_mdptoolbox(P[:2].transpose(1, 0, 2), R[:, :2])
    with pytest.raises(InputError, match=r"Q \(S, A, S\)"):
        MDP.from_quantecon(R[:, :2], P[:2])


def test_an_export_keeps_the_discounted_values_of_a_timed_model():
    mdp = MDP.from_rates([[0, 1], [4, 0]], states=[0, 1], rewards=[0, 10])
    for other in (
        MDP.from_mdptoolbox(*mdp.to_mdptoolbox()),
        MDP.from_quantecon(*mdp.to_quantecon()),
    ):
        assert solve(other, discount=0.9).values == pytest.approx(solve(mdp, discount=0.9).values)


def test_our_rows_pass_the_toolboxs_check():
    from hiive.mdptoolbox import util

    matrices, _ = MDP([[0.5, 0.5 - 8e-15], [1, 0]], states=[0, 1], costs=[1, 2]).to_mdptoolbox()
    assert util.isStochastic(matrices[0])


def test_a_toolbox_objects_rewards_are_not_transposed():
    same(MDP.from_mdptoolbox(P[:2], tuple(R[:, :2].T)), MDP.from_mdptoolbox(P[:2], R[:, :2]))
    with pytest.raises(InputError, match="column_stack"):
        MDP.from_mdptoolbox(P, tuple(R.T))
