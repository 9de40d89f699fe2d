import numpy as np
import pytest

from mdpsolve import MDP
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.network.states.transitions import Transitions
from mdpsolve.models.spaces.region import Region
from mdpsolve.solvers.bellman import sparse_kernels, sparse_operator
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import relative_value_iteration
from tests.cases import EXPECTED, load

pytestmark = pytest.mark.kernels
METHODS = [relative_value_iteration, gauss_seidel]


def tight(bounds):
    return bounds.within(1e-8)


def operators():
    network = load("detour")
    return [
        NetworkOperator(dynamics(network), Region.box([10, 10])),
        SparseOperator(network.to_mdp(10)),
    ]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("which", [0, 1])
def test_every_method_works_on_every_operator(method, which):
    operator, optimum = operators()[which], EXPECTED["detour"]["truncated"]["optimal"]
    found = method(operator, tight, Budget())
    assert found.stop is None
    assert found.bounds[:2] == pytest.approx([optimum] * 2, rel=2e-8)
    assert operators()[1].chain(operator.greedy(found.values)).gain == pytest.approx(
        optimum, rel=2e-8
    )
    assert method(operator, tight, Budget(), found.values).sweeps <= 1 < found.sweeps


def test_both_operators_give_the_same_hitting_times():
    free, stored = operators()
    actions = free.greedy(gauss_seidel(free, tight, Budget()).values)
    table = actions.reshape(free.shape)
    aims = np.array([np.take(free.model.graph.actions(v), row) for v, row in enumerate(table)])
    one, other = Transitions(free.model, free.region).chain(aims), stored.chain(actions)
    one, other = one.hitting([0]), other.hitting([0])
    assert one.time == pytest.approx(other.time)
    assert one.cost == pytest.approx(other.cost)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("period", [2, 7])
def test_a_periodic_chain_converges(method, period):
    cycle = MDP(np.roll(np.eye(period), 1, axis=1), states=range(period), costs=np.eye(period)[0])
    found = method(SparseOperator(cycle), tight, Budget())
    assert found.stop is None
    assert found.bounds.lower <= 1 / period <= found.bounds.upper


@pytest.mark.parametrize("method", METHODS)
def test_falling_short_is_reported(method):
    operator = operators()[0]
    assert method(operator, lambda bounds: bounds.within(1e-17), Budget()).stop == "rounding"
    found = method(operator, tight, Budget(time_limit=1e-9))
    assert found.stop == "time-limit"
    assert found.bounds.lower <= 0.8325 <= found.bounds.upper


def test_plain_iteration_takes_over_from_sweeps_that_go_astray(monkeypatch):
    operator = operators()[1]
    monkeypatch.setattr(sparse_kernels, "relax", lambda rows, held, values, *_: values.fill(np.nan))
    assert gauss_seidel(operator, tight, Budget()).bounds.middle == pytest.approx(0.832569317)


def test_threads_change_no_sparse_result(monkeypatch):
    serial = operators()[1]
    monkeypatch.setattr(sparse_operator, "THREADED_NONZEROS", 0)
    monkeypatch.setattr(sparse_operator, "thread_count", lambda: 3)
    threaded, h = operators()[1], np.random.default_rng(0).random(serial.states)
    assert threaded.bellman(h) == serial.bellman(h)
    assert np.array_equal(threaded.greedy(h), serial.greedy(h))
