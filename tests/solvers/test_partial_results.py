"""A solve that falls short says so, keeps its bounds true, and ends in no error of a library's."""

import csv
import threading
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from mdpsolve import MDP, MarkovChain, Solution, solve
from mdpsolve.mdp.linear import System


def test_a_goal_that_may_be_out_of_reach_is_not_bounded_by_the_rewards():
    (cancel := threading.Event()).set()
    mdp = MDP(np.eye(2), states=[0, 1], rewards=[1, 0])
    assert solve(mdp, goal=[1], cancel=cancel, allow_partial=True).lower[0] == -np.inf


def test_a_horizon_that_is_cut_short_has_no_total_and_no_action(cli, tmp_path):
    MDP([[1]], states=[0], costs=[1]).save(file := tmp_path / "m.npz")
    question = "solve", file, "--horizon", 10**7, "--time-limit", 0.25, "--out"
    printed = cli(*question, tmp_path / "s.csv").out
    assert "Stopped early" in printed and "Optimal" not in printed
    with open(tmp_path / "s.csv", encoding="utf-8-sig") as table:
        assert [(row["action"], row["value"]) for row in csv.DictReader(table)] == [("", "")]
    found = cli(*question, tmp_path / "s.npz", "--json").json
    assert [found[name] for name in ("value", "values", "upper")] == [None, [None], None]
    stored = Solution.load(tmp_path / "s.npz")
    assert np.isnan(stored.estimate) and not stored.policy.size


def test_chances_so_small_that_a_factor_is_singular():
    """The costs are built from a bias, so that the optimal gain is 4."""
    size, rng = 600, np.random.default_rng(7)
    bias, states = rng.integers(0, 6, size), np.repeat(np.arange(size), 2)
    ends = np.clip(states[:, None] + rng.integers(-2, 3, (2 * size, 3)), 0, size - 1)
    small = 2.0 ** -rng.integers(2, 41, (2 * size, 2))
    places = np.repeat(np.arange(2 * size), 3), ends.ravel()
    rows = sparse.csr_array((np.c_[1 - small.sum(1), small].ravel(), places))
    costs = 4 + bias[states] - rows @ bias + np.arange(2 * size) % 2
    found = solve(MDP(rows, states=states, costs=costs))
    assert found.gain == pytest.approx(4)


def test_a_system_with_no_solution_gives_no_number():
    assert np.isnan(System(sparse.csr_array([[1.0, 0], [0, 0]])).solve(np.ones(2))).all()
    assert np.isnan(System(sparse.csr_array([[1.0]])).solve(np.array([np.inf]))).all()


def test_a_gain_that_overflows_has_no_bound():
    chain = MarkovChain([[0, 1e-300], [1e-300, 0]], [1e300, -1e300])
    with np.errstate(all="ignore"):
        assert chain.gain_error.tolist() == [np.inf] * 2


@pytest.mark.parametrize("chance", [1e-16, 1e-40, 1e-250])
@pytest.mark.parametrize("payoffs", [{"costs": [0, 0, 2, 1]}, {"rewards": [0, 0, 2, -1]}])
def test_a_tiny_discounted_value_has_its_own_tolerance(chance, payoffs):
    rows = [[0, 1 - chance, chance, 0], *np.eye(4)[1:]]
    found = solve(MDP(rows, states=range(4), **payoffs), discount=0.5, rtol=1e-8)
    assert found.lower[0] <= 2 * chance <= found.upper[0]
    assert found.estimate == pytest.approx(2 * chance, rel=1e-8, abs=0)


def test_a_reward_at_the_end_of_a_long_corridor():
    size = 600
    rows = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
    found = solve(MDP(rows, states=range(size), rewards=np.eye(size)[-1]), discount=0.75)
    assert found.estimate == pytest.approx(float(4 * Fraction(3, 4) ** 599), rel=1e-8, abs=0)


def test_a_discounted_value_that_is_exactly_zero():
    rows = [[0, 1], [1, 0], [0, 1]]
    found = solve(MDP(rows, states=[0, 0, 1], costs=[0, 0, 4]), discount=0.999999)
    assert (found.lower[0], found.upper[0], found.policy[0]) == (0, 0, 1)
    cancelling = solve(MDP([[0, 1], [0, 1]], states=[0, 1], costs=[-1, 1]), discount=0.5)
    assert cancelling.lower[0] <= 0 <= cancelling.upper[0] < 1e-14
