"""The packed policy and its steps in single precision, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

from mdpsolve import MDP, gallery, solve
from mdpsolve.solvers.bellman import sparse_operator
from mdpsolve.solvers.bellman.sparse_operator import PolicySteps, SparseOperator


def mixed_model(rng, size):
    """Each state has a choice that stays, one that moves along a ring, and in places one that jumps."""
    rows = []
    for state in range(size):
        ring = (state + rng.choice([-20, -1, 0, 1, 3], 3)) % size
        jumps = rng.integers(size, size=4) if state % 64 < 16 else ring[:2]
        for ends in ([state], ring, jumps):
            rows.append(np.bincount(ends, rng.dirichlet(np.ones(len(ends))), size))
    return MDP(np.array(rows), states=np.arange(3 * size) // 3, costs=rng.random(3 * size))


@pytest.mark.parametrize("restart", [0, 0.1])
@pytest.mark.parametrize(("size", "parts"), [(1, 1), (5, 3), (16, 1), (203, 1), (203, 3)])
def test_steps_are_those_of_value_iteration_for_the_policy(monkeypatch, size, parts, restart):
    monkeypatch.setattr(sparse_operator, "THREADED_NONZEROS", 0)
    monkeypatch.setattr(sparse_operator, "thread_count", lambda: parts)
    rng = np.random.default_rng(size)
    mdp = mixed_model(rng, size)
    operator, chances = SparseOperator(mdp, restart), (1 - restart) * mdp.transitions.toarray()
    steps = PolicySteps(operator, 1.0)
    for scale in [0, *10 ** rng.uniform(-2, 1, 12)]:  # each brings another policy
        values = scale * rng.normal(size=size)
        values -= values[0]
        picks = (mdp.payoffs + chances @ values).reshape(-1, 3).argmin(axis=1) + mdp.starts[:-1]
        terms = [values.copy()]
        for _ in range(5):
            terms.append(mdp.payoffs[picks] + chances[picks] @ terms[-1])
        width = steps.begin(values).width
        assert steps.advance(2) * width == pytest.approx(
            np.ptp(terms[5] - terms[4]), abs=1e-5 * width
        )
        steps.finish(values)
        assert values == pytest.approx(terms[5] - terms[5][0], abs=1e-5 * width)


def test_blocks_that_outgrow_their_room_are_packed_afresh():
    """Choice k moves k + 1 distances, and the values make each the best in turn."""
    size, count = 64, 12
    states, picks = np.divmod(np.arange(size * count), count)
    ends = (states + 1 + states % (picks + 1)) % size
    rows = sparse.csr_array((np.ones(len(ends)), ends, np.arange(len(ends) + 1)))
    operator = SparseOperator(MDP(rows, states=states, costs=np.zeros(len(ends))))
    steps, used = PolicySteps(operator, 1.0), []
    for pick in [0, 1, 2, 11, 0]:
        costs = np.where(picks == pick, states / size, 9.0)
        operator.rows = operator.rows._replace(payoffs=costs)
        values, paid, following = np.zeros(size), costs[pick::count], ends[pick::count]
        steps.begin(values)
        steps.advance(1)
        steps.finish(values)
        expected = paid + (paid + paid[following])[following]
        assert values == pytest.approx(expected - expected[0], abs=1e-5)
        assert operator.packed.free[0] <= operator.packed.room[-1]
        used.append(operator.packed.listed.all())
    assert used == [False, False, False, True, False]


def test_a_grid_that_mixes_slowly_keeps_to_policy_steps():
    mdp = gallery.routing(arrival_rate=2.91).to_mdp(40)
    found, exact = solve(mdp), solve(mdp, method="policy-iteration")
    assert found.method == "modified-policy-iteration"
    assert found.gain[0] == pytest.approx(exact.gain[0], rel=1e-8)
