import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import InputError, Network
from mdpsolve._core.budget import Budget
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.value_iteration import relative_value_iteration
from tests import oracles
from tests.cases import EXPECTED, changed, load, networks, point


def sparse_optimum(mdp):
    found = relative_value_iteration(SparseOperator(mdp), lambda b: b.within(1e-8), Budget())
    assert found.stop is None
    return found.bounds.middle


@pytest.mark.parametrize("name", EXPECTED)
def test_independent_optima(name):
    result = mdpsolve.solve(load(name), truncate=EXPECTED[name]["truncate"])
    assert result.average_cost == pytest.approx(EXPECTED[name]["truncated"]["optimal"], rel=1e-6)
    assert result.relative_width <= 1e-6
    assert result.scope == "truncated"


@given(networks(phases=2, loads=(0.3, 0.8, 2.5)), st.integers(1, 2))
def test_five_solvers_agree(network, truncate):
    result, mdp = mdpsolve.solve(network, truncate=truncate, rtol=1e-8), network.to_mdp(truncate)
    others = [
        oracles.linear_program(oracles.written_out(network, truncate)),
        oracles.hiive(mdp),
        sparse_optimum(mdp),
        sparse_optimum(network.to_mdp(truncate, augmented=True)),
    ]
    assert others == pytest.approx([result.average_cost] * 4, rel=1e-7)
    assert all(condition.holds for condition in mdpsolve.recheck(result))
    policy = [result.policy.action(s.node, s.jobs, phases=s.phases) for s in mdp.state_labels]
    assert mdp.chain(policy).gain.max() <= result.upper


@pytest.mark.parametrize("load_", [0.3, 0.9, 1.5])
def test_the_finite_mm1_queue(load_):
    mean = sum(n * load_**n for n in range(21)) / sum(load_**n for n in range(21))
    result = mdpsolve.solve(Network([point("q", 2 * load_, 2.0, 3.0)]), truncate=20)
    assert result.lower <= 3 * mean <= result.upper


@pytest.mark.parametrize("truncate", [None, 150])
@pytest.mark.parametrize("phases", [[2.0], [4.0, 4.0], [3.0, 10.0, 5.0]])
def test_pollaczek_khinchine(truncate, phases):
    arrival, mean = 1.1, sum(1 / rate for rate in phases)
    second = mean**2 + sum(rate**-2 for rate in phases)
    jobs = arrival * mean + arrival**2 * second / (2 * (1 - arrival * mean))
    network = Network([point("q", arrival, phases, 3.0)], [("q", "yard")], switching_rate=1)
    result = mdpsolve.solve(network, truncate=truncate, rtol=1e-8)
    assert result.lower <= 3 * jobs <= result.upper


@pytest.mark.parametrize(("speed", "truncate"), list(itertools.product([1e3, 1e-9], [5, None])))
def test_the_unit_of_time_makes_no_difference(speed, truncate):
    network = load("machine_shop")
    slow, fast = (
        mdpsolve.solve(model, truncate=truncate, rtol=1e-6)
        for model in (network, changed(network, speed=speed))
    )
    assert fast.average_cost == pytest.approx(slow.average_cost, rel=1e-6)


def test_a_box_without_room_costs_nothing():
    result = mdpsolve.solve(load("detour"), truncate=0)
    assert (result.lower, result.average_cost, result.upper, result.states) == (0, 0, 0, 6)


def test_short_of_memory_plain_iteration_gives_the_same_answer():
    result = mdpsolve.solve(load("three_points"), truncate=8, max_memory="140kB")
    assert result.average_cost == pytest.approx(3.65256275, rel=1e-6)
    with pytest.raises(InputError, match=r"4,374 states.* needs about .* kB .* limit is 50 kB"):
        mdpsolve.solve(load("three_points"), truncate=8, max_memory="50kB")


def test_an_overloaded_policy_answers_beyond_its_box():
    policy = mdpsolve.solve(changed(load("detour"), load=10), truncate=4).policy
    for node in policy.network.nodes:
        assert policy.action(node, (100, 2)) == policy.action(node, (4, 2))


def test_appendix_f_and_how_a_cheap_queue_fools_it():
    network = load("cheap_queue")
    found = mdpsolve.appendix_f(network, max_states=8000)
    assert [m for m, _ in found.costs] == [10, 20, 30, 40]
    assert found.average_cost == pytest.approx(4.25229, abs=1e-4)
    assert not mdpsolve.appendix_f(network, max_states=4000).feasible
    assert not mdpsolve.appendix_f(load("four_points")).feasible
    fooled = mdpsolve.appendix_f(changed(network, costs=[5, 5e-5]), max_states=8000)
    assert fooled.feasible
    assert fooled.average_cost < 2.2
