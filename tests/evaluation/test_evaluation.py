import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import ConvergenceError, InputError, Network, evaluate
from tests.cases import EXPECTED, changed, load, networks, point

CASES = [(name, policy) for name, case in EXPECTED.items() for policy in case["truncated"]]


@pytest.mark.parametrize(("name", "policy"), CASES)
def test_independent_costs(name, policy):
    result = evaluate(load(name), policy, truncate=EXPECTED[name]["truncate"])
    assert result.average_cost == pytest.approx(EXPECTED[name]["truncated"][policy], rel=1e-6)
    assert result.lower <= result.average_cost <= result.upper <= result.lower * (1 + 1e-9)


@given(networks(phases=2), st.sampled_from(["2-stop", "c-mu", "longest-queue", "1-from-2"]))
def test_a_rule_its_function_and_the_full_matrix_agree(network, name):
    policy, mdp = mdpsolve.make_policy(network, name), network.to_mdp(2)

    def function(node, jobs, phases):
        return policy.action(node, jobs, phases=phases)

    chain = mdp.chain([function(*state[:3]) for state in mdp.state_labels])
    for spec in (name, function):
        assert evaluate(network, spec, truncate=2).average_cost == pytest.approx(chain.gain[0])


def test_several_recurrent_classes_count_from_the_first_state():
    """The server settles for good at whichever of two queues gets a job first."""
    points = [point("start", 1e-9, 1, 1e-9), point("a", 0.1, 1, 1), point("b", 0.3, 1, 5)]
    network = Network(points, [("start", "a"), ("start", "b")], switching_rate=1e7)

    def settle(node, jobs):
        return node if node != "start" else "a" if jobs[1] else "b" if jobs[2] else "start"

    result = evaluate(network, settle, truncate=1, rtol=1e-3)
    expected = 0.25 * (0.1 / 1.1 + 5) + 0.75 * (1 + 5 * 0.3 / 1.3)
    assert result.average_cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("policy", ["1-stop", "dvo", "c-mu", "longest-queue", "polling", "optimal"])
def test_one_queue_is_mm1_under_every_policy(policy):
    result = evaluate(Network([point("q", 1.2, 2.0)]), policy, rtol=1e-7)
    assert vars(result.queues[0]) == pytest.approx(
        {"name": "q", "mean_jobs": 1.5, "mean_sojourn_time": 1.25, "mean_waiting_time": 0.75}
        | {"lost_share": 0},
        abs=1e-7,
    )
    assert vars(result.shares) == pytest.approx({"serving": 0.6, "switching": 0, "idling": 0.4})


@pytest.mark.parametrize("policy", ["2-stop", "dvo"])
@pytest.mark.parametrize(("name", "truncate"), [("cheap_queue", 120), ("three_points", 22)])
def test_the_untruncated_estimate_is_that_of_a_large_box(name, truncate, policy):
    result = evaluate(load(name), policy)
    assert (result.lower, result.upper, result.scope) == (None, None, "untruncated")
    assert result.average_cost == pytest.approx(
        evaluate(load(name), policy, truncate=truncate).average_cost, rel=1e-3
    )
    assert result.shares.serving == pytest.approx(load(name).traffic_intensity, rel=1e-3)


def test_a_starved_queue_is_named():
    with pytest.raises(ConvergenceError, match="unstable") as caught:
        evaluate(load("starved"), "2-stop")
    assert (caught.value.result.average_cost, caught.value.result.growing_queues) == (None, ("2",))


def test_a_growth_too_slow_for_the_pilot_run_is_still_found():
    network = Network([point("a", 0.3, 1), point("b", 1e-8, 1)], [("a", "b")], switching_rate=1)
    result = evaluate(network, lambda node, jobs: "a", allow_partial=True)
    assert (result.stop, result.growing_queues) == ("diverging", ("b",))


def test_a_saved_policy_costs_no_more_than_its_certificate(tmp_path):
    network = load("cheap_queue")
    for limit in ("100kB", "1GB"):
        optimum = mdpsolve.solve(network, max_memory=limit, allow_partial=True)
        optimum.save(tmp_path / "r")
        assert (
            optimum.lower
            <= evaluate(network, tmp_path / "r", rtol=1e-6).average_cost
            <= optimum.upper * (1 + 1e-6)
        )
    assert evaluate(changed(network, load=0.9), tmp_path / "r").average_cost < optimum.lower


def test_limits():
    network = load("three_points")
    assert evaluate(network, "dvo", time_limit=1e-6, allow_partial=True).stop == "time-limit"
    short = evaluate(network, "dvo", rtol=1e-9, max_memory="20MB", allow_partial=True)
    assert (short.stop, short.states > 0) == ("memory-limit", True)
    with pytest.raises(InputError, match="needs about"):
        evaluate(network, "dvo", truncate=10**4)


@pytest.mark.parametrize("answer", ["3", "nowhere", None])
def test_a_function_that_makes_an_impossible_move(answer):
    with pytest.raises(InputError, match=r"returned .* in State\(node='1', jobs=\(0, 0, 0\)\)"):
        evaluate(load("three_points"), lambda node, jobs: answer, truncate=2)


def test_a_first_region_too_small_for_any_job():
    network = mdpsolve.complete_graph(
        [point(i, 0.01, [20.0] * 20) for i in range(4)], switching_rate=1
    )
    assert evaluate(network, "c-mu", max_memory="30MB", allow_partial=True).stop == "memory-limit"


def test_many_queues_get_no_estimate_from_a_tiny_region():
    network = mdpsolve.complete_graph([point(i, 0.01, 1) for i in range(20)], switching_rate=1)
    assert evaluate(network, "1-stop", max_memory="30MB", allow_partial=True).average_cost is None


def test_compare_knows_a_polling_tables_closed_form():
    (entry,) = mdpsolve.compare(load("detour"), ["polling:1,2"], steps=10_000).policies
    assert entry.method == "closed-form"
