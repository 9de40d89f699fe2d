"""Each check gives the known verdict, and fails when it is shown something broken."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import MDP, Network, conjectures, make_policy, verify
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import levels_of
from mdpsolve.policies.network.k_stop.fluid import FluidModel
from mdpsolve.policies.network.k_stop.plain import best_route
from mdpsolve.policies.network.k_stop.policy import KStop
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.validation.claims import cost_claims, switch_time, value_claims
from mdpsolve.validation.claims.finding import Subject
from mdpsolve.validation.claims.verification import CLAIMS, run_check
from tests.cases import changed, load, networks, point
from tests.policies.reading import Paper


def verdicts(network, claims=None):
    return {found.name: found.verdict for found in verify(network, claims)}


def judge(name, network, function=None):
    heuristic = KStop if function is None else lambda network, stops: make_policy(network, function)
    return run_check(name, CLAIMS[name], Subject(network, (2,), 5, 1500, heuristic))


def test_the_suite():
    findings = verify()
    failures = [(found.model, found.name) for found in findings if found.verdict == "fails"]
    assert failures == [("detour", "pathwise-consistency")]
    assert {found.name for found in findings if found.verdict == "holds"} == set(CLAIMS)
    assert not [found for found in findings if found.verdict == "inconclusive"]
    for found in findings:
        if found.name.startswith("homogeneous"):
            applies = "complete" in found.model or (
                "clusters" in found.model and "stab" in found.name
            )
            assert found.verdict == ("holds" if applies else "not-applicable")


@pytest.mark.parametrize(
    ("model", "claim"),
    [("round_detour", "pathwise-consistency"), ("round_starved", "k-stop-stability")],
)
def test_the_kept_counterexamples_still_fail(model, claim):
    (found,) = verify(load(model), claim, max_stops=2)
    assert found.verdict == "fails"


def test_the_detour_comes_with_its_walk():
    (found,) = verify(load("detour"), "pathwise-consistency")
    witness, policy = found.witness, make_policy(load("detour"), found.witness["policy"])
    assert "exact arithmetic" in found.evidence["summary"]
    assert (witness["walk"], witness["shortest"]) == (["6", "3", "4", "1"], ["6", "5", "1"])
    assert [policy.action(node, witness["jobs"]) for node in witness["walk"][:-1]] == witness[
        "walk"
    ][1:]


def test_the_homogeneous_claims():
    names = ["homogeneous-stability", "homogeneous-optimality"]
    assert set(verdicts(load("homogeneous"), names).values()) == {"holds"}


def test_overload_shows_its_growth():
    (found,) = verify(changed(load("detour"), load=6), "stability")
    costs = list(found.evidence["optima"].values())
    assert found.verdict == "not-applicable"
    assert costs[-1] > 1.8 * costs[-2] > 3 * costs[-3]


@pytest.mark.parametrize(
    "network",
    [
        Network([point("q", 0.5, 1)]),
        changed(load("detour"), load=30),
        mdpsolve.two_clusters(
            [point(i, 0.01, 1) for i in range(4)],
            [point(i + 9, 0.01, 2) for i in range(66)],
            stages=2,
            switching_rate=1,
        ),
    ],
)
def test_odd_models_get_verdicts(network):
    assert "fails" not in {found.verdict for found in verify(network, max_stops=1, max_jobs=2)}


@given(networks((1, 3)), st.integers(1, 3), st.data())
def test_the_exact_heuristic_is_the_papers(network, stops, data):
    jobs = [data.draw(st.integers(0, 4)) for _ in network.demand_points]
    model, paper = FluidModel.of(network, exact=True), Paper(network)
    for node in paper.nodes:
        assert best_route(model, node, levels_of(dynamics(network), jobs), stops) == paper.route(
            node, jobs, stops
        )


def broken_matrices(monkeypatch, change):
    build = Network.to_mdp

    def to_mdp(network, truncate, augmented=False):
        mdp = build(network, truncate, augmented=augmented)
        parts = {"transitions": mdp.transitions, "costs": mdp.payoffs, "time_step": mdp.time_step}
        labels = {"states": mdp.owners, "actions": mdp.actions, "state_labels": mdp.state_labels}
        return MDP(**parts | change(mdp, network, truncate, build), **labels)

    monkeypatch.setattr(Network, "to_mdp", to_mdp)


def rebate(mdp, *_):
    return {"costs": np.where(mdp.payoffs == 4, 0.0, mdp.payoffs)}


def charge_for_w(mdp, *_):
    return {"costs": mdp.payoffs + [mdp.state_labels[s].last_emptied == "2" for s in mdp.owners]}


def faster_arrivals(mdp, network, truncate, build):
    return {"transitions": build(changed(network, load=1.01), truncate).transitions}


def cheaper_when_larger(mdp, network, truncate, build):
    return {"costs": mdp.payoffs / truncate}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("value-monotonicity", rebate),
        ("value-monotonicity", cheaper_when_larger),
        ("value-monotonicity", lambda mdp, *_: {"costs": mdp.payoffs - 1}),
        ("w-independence", charge_for_w),
        ("uniformization", faster_arrivals),
        ("reward-equivalence", faster_arrivals),
    ],
)
def test_a_broken_model_fails(monkeypatch, name, change):
    assert judge(name, load("detour")).verdict == "holds"
    broken_matrices(monkeypatch, change)
    found = judge(name, load("detour"))
    assert (found.verdict, "jobs" in found.witness) == ("fails", True)


def test_stability_fails_with_a_wrong_potential_or_wrong_optima(monkeypatch):
    def flattened(network, weights):
        potential = PollingLyapunov(network, weights)
        potential.rows *= 0.9
        return potential

    with monkeypatch.context() as patch:
        patch.setattr(value_claims, "PollingLyapunov", flattened)
        assert judge("stability", load("detour")).verdict == "fails"
    solve = value_claims.solve_network
    monkeypatch.setattr(
        value_claims,
        "solve_network",
        lambda n, m, *rest: solve(changed(n, load=1.1) if m else n, m, *rest),
    )
    assert judge("stability", load("detour")).verdict == "fails"


def test_a_wobbling_index_fails(monkeypatch):
    route = FluidModel.route

    def wobbling(model, node, levels, stops, idle=0):
        fluid = route(model, node, levels, stops, idle)
        return dataclasses.replace(fluid, index=fluid.index + idle / Fraction(10**5))

    monkeypatch.setattr(FluidModel, "route", wobbling)
    assert judge("index-monotonicity", load("detour")).verdict == "fails"


@pytest.mark.parametrize("name", ["pathwise-consistency", "pathwise-progress", "switch-time-bound"])
def test_a_policy_that_paces_fails(name):
    assert judge(name, load("three_points")).verdict == "holds"
    found = judge(
        name,
        load("three_points"),
        lambda node, jobs: {"4": "5", "5": "4", "6": "5"}.get(node, node),
    )
    assert found.verdict == "fails"


def test_a_policy_that_dawdles_breaks_the_time_bound():
    def wait_for_jobs(node, jobs):
        return {"4": "1", "5": "4", "6": "3"}.get(node, node) if sum(jobs) > 6 else node

    network = changed(load("three_points"), load=0.5)
    found = judge("switch-time-bound", network, wait_for_jobs)
    assert found.witness["bound"] < found.witness["expected_time"] < np.inf


def test_slow_switching_is_judged_by_simulation():
    network = mdpsolve.two_clusters(
        [point(1, 0.1, 1), point(2, 0.1, 1)], [point(3, 0.1, 1)], stages=3, switching_rate=0.01
    )
    found = judge("switch-time-bound", network)
    assert (found.verdict, "simulated walks" in found.evidence["summary"]) == ("holds", True)
    stuck = judge("switch-time-bound", network, lambda node, jobs: node)
    assert stuck.verdict != "holds"


def test_simulated_walks_have_the_right_mean():
    network = mdpsolve.Network(
        [point("a", 0.5, 1)], [("a", "s")], stages=["s"], switching_rate=0.25
    )
    rule = mdpsolve.make_policy(network, lambda node, jobs: "a" if jobs[0] >= 3 else node)
    starts = np.ones(9, int), np.zeros((9, 1), int)
    times, ended = switch_time._walk(rule, 0.25, *starts, np.random.default_rng(0))
    assert (times.tolist(), ended.all()) == ([3 / 0.5 + 1 / 0.25] * 9, True)


def test_a_failure_that_exact_arithmetic_denies_is_not_called_false(monkeypatch):
    monkeypatch.setattr(
        "mdpsolve.validation.claims.index_claims.best_route", lambda *arguments: (0,)
    )
    assert judge("pathwise-consistency", load("detour")).verdict == "inconclusive"


def test_broken_policies_fail_the_homogeneous_claims(monkeypatch):
    network = load("homogeneous")

    def restless(node, jobs):
        return str(int(np.argmax(jobs)) + 1)

    def neglectful(node, jobs):
        return node if jobs[int(node) - 1] else "2" if node == "1" else "1"

    assert "leaves a queue" in judge("homogeneous-stability", network, restless).evidence["summary"]
    assert judge("homogeneous-optimality", network, neglectful).verdict == "fails"
    run = cost_claims.runs.run
    monkeypatch.setattr(cost_claims.runs, "run", lambda n, p, _, *rest: run(n, p, 5000, *rest, 0))
    assert judge("homogeneous-stability", network, neglectful).witness["queues"] == ("3",)
    monkeypatch.undo()
    evaluate = cost_claims.evaluate_policy
    monkeypatch.setattr(
        cost_claims, "evaluate_policy", lambda n, *rest: evaluate(changed(n, load=1.002), *rest)
    )
    assert "outside" in judge("homogeneous-optimality", network).evidence["summary"]


def test_the_example_conjectures():
    claims = [
        conjectures.exhaustive_at_top_queue,
        conjectures.threshold_switching,
        conjectures.convex_bias,
    ]
    assert list(verdicts(load("detour"), claims).values())[:2] == ["holds", "holds"]
    assert verdicts(Network([point("q", 0.5, 1)]), claims) == {
        "exhaustive_at_top_queue": "holds",
        "threshold_switching": "not-applicable",
        "convex_bias": "holds",
    }


def test_conjectures_see_true_values_and_ties():
    def mm1_bias(optimal, node, jobs):
        return abs(optimal.value(node, jobs) - jobs[0] * (jobs[0] + 1)) <= optimal.tolerance < 1e-3

    def unique(optimal, node, jobs):
        return len(optimal.actions(node, jobs)) == 1

    def far(optimal, node, jobs):
        return optimal.value(node, [jobs[0] + 50]) > 0

    assert list(verdicts(Network([point("q", 0.5, 1)]), [mm1_bias, far]).values()) == [
        "holds",
        "inconclusive",
    ]
    (found,) = verify(load("homogeneous"), unique, max_jobs=2)
    assert (found.verdict, found.witness["optimal_actions"]) == ("fails", ["1", "2", "3"])


def test_a_search_shrinks_a_failure_to_round_numbers():
    (result,) = mdpsolve.find_counterexamples(400, "pathwise-consistency")
    small = result.counterexample
    assert result.finding.verdict == verify(small, "pathwise-consistency")[0].verdict == "fails"
    assert len(small.nodes) <= 7
    assert all(float(f"{rate:.1g}") == rate for rate in small.arrival_rates)


@pytest.mark.parametrize("claim", CLAIMS)
def test_sampled_models_meet_the_hypotheses(claim):
    (result,) = mdpsolve.find_counterexamples(2, claim)
    assert result.finding.evidence["verdicts"].keys() - {"inconclusive"} == {"holds"}


def test_rounding_does_not_refute_stability():
    network = mdpsolve.complete_graph([point(1, 0.2, 1), point(2, 0.3, 1, 3)], switching_rate=1e13)
    assert judge("stability", network).verdict != "fails"
