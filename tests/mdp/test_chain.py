import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from mdpsolve import InputError, MarkovChain
from mdpsolve._core.budget import Budget
from mdpsolve.mdp import linear
from mdpsolve.mdp.linear import System
from tests.solvers.small import limit

pytestmark = pytest.mark.kernels


@st.composite
def chains(draw):
    size = draw(st.integers(1, 7))
    matrix = np.zeros((size, size))
    for row in matrix:
        for column in draw(st.lists(st.integers(0, size - 1), min_size=1, max_size=3)):
            row[column] += 1
    costs = draw(st.lists(st.integers(-3, 3), min_size=size, max_size=size))
    return matrix / matrix.sum(axis=1, keepdims=True), np.array(costs, float)


@pytest.mark.parametrize("direct_size", [0, 100])
@given(chains())
def test_gain_bias_and_distribution_match_dense_formulas(monkeypatch, direct_size, case):
    monkeypatch.setattr(linear, "DIRECT_SIZE", direct_size)
    matrix, costs = case
    chain, star = MarkovChain(sparse.csr_array(matrix), costs), limit(matrix)
    deviation = np.linalg.inv(np.eye(len(costs)) - matrix + star) - star
    assert chain.gain == pytest.approx(star @ costs, abs=1e-10)
    assert chain.bias == pytest.approx(deviation @ costs, abs=1e-9)
    for start in range(len(costs)):
        assert chain.stationary_distribution(start) == pytest.approx(star[start], abs=1e-10)
    assert np.array_equal(chain.classes >= 0, np.diag(star) > 1e-12)
    assert np.all(abs(chain.gain - star @ costs) - 1e-14 <= chain.gain_error)
    assert chain.gain_error.max() < 1e-10


@given(chains())
def test_hitting_times_and_costs_match_their_series(case):
    matrix, costs = case
    found = MarkovChain(sparse.csr_array(matrix), costs).hitting([0])
    alive, time, cost = np.diag(np.arange(len(costs)) > 0).astype(float), 0, 0
    step = matrix @ alive
    for _ in range(20_000):
        time, cost, alive = time + alive.sum(axis=1), cost + alive @ costs, alive @ step
        alive[alive < 1e-30] = 0
    sure = alive.sum(axis=1) < 1e-9
    assert np.array_equal(np.isfinite(found.time), sure)
    assert found.time[sure] == pytest.approx(time[sure])
    assert found.cost[sure] == pytest.approx(cost[sure], abs=1e-8)


def test_a_chain_that_seldom_moves_keeps_its_accuracy():
    matrix = sparse.csr_array([[1 - 1e-9, 1e-9], [2e-9, 1 - 2e-9]])
    assert MarkovChain(matrix, np.array([0.0, 1.0])).gain == pytest.approx(1 / 3, rel=1e-14)


def test_independent_queues_whose_first_state_is_rare():
    size, up, down = 25, 1.0, 0.4
    line = sparse.diags_array([[up] * (size - 1), [down] * (size - 1)], offsets=[1, -1])
    rates = sparse.kronsum(sparse.kronsum(line, line), line)
    law = (up / down) ** np.arange(size) / ((up / down) ** np.arange(size)).sum()
    chain = MarkovChain(rates, np.indices([size] * 3).sum(axis=0).ravel().astype(float))
    assert chain.gain[0] == pytest.approx(3 * law @ np.arange(size), rel=1e-11)
    assert chain.stationary_distribution() == pytest.approx(
        np.kron(np.kron(law, law), law), abs=1e-11
    )


def test_an_unknown_state_is_named():
    with pytest.raises(InputError, match="targets: states are numbered from 0 to 1"):
        MarkovChain(sparse.identity(2), np.zeros(2)).hitting([2])


@pytest.mark.parametrize(
    ("rates", "costs", "message"),
    [
        ([[0, 1, 0], [1, 0, 0]], [0, 1], "square"),
        ([[0, -1], [1, 0]], [0, 1], "at least 0"),
        ([[0, np.nan], [1, 0]], [0, 1], "finite"),
        ([[0, 1], [1, 0]], [0, 1, 2], "costs must be 2 finite numbers"),
    ],
)
def test_a_bad_chain_is_refused(rates, costs, message):
    with pytest.raises(InputError, match=message):
        MarkovChain(rates, costs)


def test_a_generator_may_be_given_as_plain_lists():
    assert MarkovChain([[-1, 1], [3, -3]], [0, 1]).gain == pytest.approx(0.25)


def test_a_factorisation_is_not_begun_if_it_would_pass_the_time_limit():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(45, 45))
    solid = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
    choices = [System(solid, Budget(limit))._should_factorise(99) for limit in (2, None)]
    assert choices == [False, True]
