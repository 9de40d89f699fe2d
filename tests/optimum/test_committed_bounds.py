"""Marginals and rules with modes, where switches or jobs cannot be interrupted."""

from dataclasses import replace

import numpy as np
import pytest

import mdpsolve
from mdpsolve import Edge, InputError, Network, Optimum
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network import marginals
from mdpsolve.optimum.proof.network.choices import Counted
from mdpsolve.policies.network.polling.controller import Controller, from_tour
from mdpsolve.policies.network.polling.drift import polling_bound, safe_lyapunov
from mdpsolve.policies.network.tabular import actions_of
from tests.cases import load, point
from tests.optimum.test_interruptions import NEITHER, NETWORKS, brute_force, every_restriction
from tests.optimum.test_marginals import bounded, climbed, failures, with_marginals
from tests.optimum.test_rules import STAR, altered, searched


@pytest.fixture(scope="module")
def result():
    return bounded(load("three_points").replace(**NEITHER))


@every_restriction
@pytest.mark.parametrize("name", NETWORKS)
def test_the_marginals_are_just_below_the_optimum(name, keys):
    network = NETWORKS[name].replace(**keys)
    optimum = mdpsolve.solve(network, truncate=14).upper
    assert 0.93 * optimum < climbed(network, 3, "3MB").bound <= optimum * (1 + 1e-4)


def test_the_bound_is_above_what_interruptions_would_allow(result, tmp_path):
    """The optima are 3.6593 with them, and about 4.2480 without."""
    assert 4.1 < result.lower < 4.248 < result.upper
    result.save(tmp_path / "r.npz")
    assert (result.lower_proof, failures(Optimum.load(tmp_path / "r.npz"))) == ("marginals", set())
    with pytest.raises(InputError, match="do not fit"):
        result._certificate.lower.marginals.check(dynamics(load("three_points")))


def test_no_commitment_may_lower_the_function(result):
    proof, counted = result._certificate.lower.marginals, Counted(dynamics(result.network))
    for place in np.unique(counted.targets[~counted.timed]):
        singles = proof.singles.copy()
        singles[0, place, 1] -= 5
        assert failures(with_marginals(result, singles=singles)) == {"marginal-residuals"}
        singles = proof.singles.copy()
        source = counted.sources[~counted.timed & (counted.targets == place)][0]
        singles[0, place, -1] = np.nextafter(singles[0, source, -1], -np.inf)
        assert marginals.least_slopes(counted.original, replace(proof, singles=singles))[0] < 0


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["hub", "detour"])
def test_a_rule_costs_its_bound_when_held_to_the_restriction(name):
    network = NETWORKS[name].replace(**NEITHER)
    found = searched(network, 900)
    assert actions_of(found.policy).controller and not failures(found)
    cost = mdpsolve.evaluate(network, found, truncate=9).average_cost
    assert brute_force(network, 4) < cost == pytest.approx(found.upper, rel=5e-3)


def test_a_rule_that_waits_at_a_stage_or_turns_back_is_refused():
    found = searched(STAR, 600)
    assert not failures(altered(found, STAR.replace(interrupt_jobs=False)))
    assert failures(altered(found, STAR.replace(interrupt_switches=False))) == {"mode-form"}


def test_each_way_to_break_a_commitment_is_counted():
    model = dynamics(STAR.replace(**NEITHER))
    rule = from_tour(model, np.array([0, 1, 0, 2]))  # each visit: serve, leave, and cross the hub

    def faults(mode, event, after):
        following = rule.following.copy()
        following[mode, event] = after
        return replace(rule, following=following).interruptions(model)

    assert rule.interruptions(model) == faults(0, 2, 1) == 0
    assert faults(1, 2, 0) == 1  # it goes back to a job that it had left waiting
    assert faults(1, 0, 0) == 1  # it serves a job that arrives as it leaves
    assert faults(1, 2, 7) == 1  # it crosses the same edge, but now for another point
    assert faults(2, 2, 8) == 1  # it turns at the hub
    # Waiting at b begins a job there, which an arrival at a would cut short.
    following = np.array([[1, 0, 0, 0], [1, 1, 1, 2], [2, 2, 2, 3], [3, 3, 3, 3]])
    waiter = Controller(
        np.array([1, 1, 3, 0]), np.arange(4) == 3, np.array([1, 3, 0, 0]), following
    )
    assert waiter.interruptions(model) == 1
    assert waiter.interruptions(dynamics(STAR.replace(interrupt_switches=False))) == 0


@pytest.mark.parametrize(("lag", "proven"), [(0, True), (3e-12, False), (1e-9, True)])
def test_polling_must_go_by_the_changeovers_from_every_node(lag, proven):
    """With the middle lag, s and t tie on the way from a to c, but not on the way to b.

    No leg of the tour shows that. A fallback may begin at a with the target c, and then pays for t.
    """
    links = [("a", "s", 2 - 2 * lag, 0), ("a", "t", 2, 50), ("s", "b", 2, 0), ("t", "b", 2, 0)]
    links += [("b", "c", 1, 0), ("c", "a", 1, 0)]
    edges = [Edge(*ends, rate, cost=cost, one_way=True) for *ends, rate, cost in links]
    network = Network([point(name, 0.1, 1.0) for name in "abc"], edges, interrupt_switches=False)
    model = dynamics(network)
    assert (polling_bound(safe_lyapunov(model, model.work_costs, np.arange(3))) < np.inf) == proven
