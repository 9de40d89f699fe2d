import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import evaluate, make_policy, simulate
from mdpsolve.policies.memory import Target
from mdpsolve.simulation.network import simulator
from tests.cases import changed, load, networks, point


@pytest.mark.parametrize("policy", ["2-stop", "dvo", "polling"])
def test_intervals_cover_the_exact_cost_at_their_stated_rate(policy):
    network = load("machine_shop")
    exact = evaluate(network, policy, rtol=1e-4).average_cost
    runs = [simulate(network, policy, steps=200_000, seed=seed) for seed in range(200)]
    covered = sum(abs(run.average_cost - exact) <= run.half_width for run in runs)
    assert 179 <= covered <= 198  # all but 0.1% of a binomial with 200 trials at 0.95


@pytest.mark.kernels
@given(
    networks((1, 3), phases=2, loads=(0.2, 0.4)),
    st.sampled_from(["dvo", "polling", "longest-queue"]),
)
def test_every_statistic_matches_the_chain(network, policy):
    run, exact = simulate(network, policy), evaluate(network, policy, rtol=1e-2)
    assert (
        abs(run.average_cost - exact.average_cost) < 3 * run.half_width + 0.01 * exact.average_cost
    )
    assert vars(run.shares) == pytest.approx(vars(exact.shares), abs=0.02)
    for simulated, queue in zip(run.queues, exact.queues, strict=True):
        assert simulated.mean_jobs == pytest.approx(queue.mean_jobs, rel=0.15)


@pytest.mark.kernels
@given(networks((2, 3), loads=(0.3, 0.6)), st.sampled_from(["60kB", "400kB", "20MB"]))
def test_the_returned_policy_never_contradicts_its_bounds(network, memory):
    optimum = mdpsolve.solve(network, max_memory=memory, allow_partial=True)
    run = simulate(network, optimum.policy, steps=500_000)
    assert (
        optimum.lower - 3 * run.half_width <= run.average_cost <= optimum.upper + 3 * run.half_width
    )


def test_every_policy_sees_the_same_arrivals():
    network, rises = load("three_points"), []
    for name in ("2-stop", "dvo", "polling"):
        run, path = simulator.Simulator(network, make_policy(network, name), 5), []
        for _ in range(500):
            run.advance(1)
            path.append(run.tally.levels.copy())
        rises.append(np.diff(path, axis=0) > 0)
    assert rises[0].sum() > 50
    assert np.array_equal(rises[0], rises[1])
    assert np.array_equal(rises[0], rises[2])


def test_the_seed_alone_decides_a_run():
    network = load("machine_shop")
    policy = make_policy(network, "2-stop")
    uncached = make_policy(network, "2-stop")
    uncached._memory = Target()

    def function(node, jobs, phases):
        return policy.action(node, jobs, phases=phases)

    costs = {
        simulate(network, spec, steps=30_000, seed=3).average_cost
        for spec in (policy, uncached, function)
    }
    assert len(costs) == 1
    assert simulate(network, policy, steps=30_000, seed=4).average_cost not in costs


@pytest.mark.parametrize("steps", [100_000, 1_000_000])
@pytest.mark.parametrize("policy", ["1-stop", "2-stop"])
def test_a_starved_queue_is_reported_and_not_averaged(policy, steps):
    for seed in range(5):
        run = simulate(load("starved"), policy, steps=steps, seed=seed)
        assert (run.diverging, run.growing_queues, run.average_cost) == (True, ("2",), None)


@pytest.mark.parametrize("policy", ["polling", "2-stop", "dvo"])
def test_a_heavy_but_stable_load_is_not_flagged(policy):
    network = changed(load("homogeneous"), load=2)
    for seed in range(30):
        assert not simulate(
            network, policy, steps=[10_000, 100_000, 1_000_000][seed % 3], seed=seed
        ).diverging
    assert simulate(changed(network, load=1.2), policy).diverging


def test_compare_ranks_by_exact_cost():
    result = mdpsolve.compare(load("detour"), ["polling", "dvo", "optimal", "1-stop"])
    assert [entry.policy for entry in result.policies] == ["optimal", "1-stop", "dvo", "polling"]
    assert {entry.method for entry in result.policies} == {"chain", "closed-form"}
    assert result.policies[1].gap == pytest.approx(0.876210 / 0.83257 - 1, abs=2e-3)


def test_compare_ranks_by_paired_runs_when_the_optimum_is_out_of_reach():
    points = [point(i, 0.015, 1 + i / 40, 1 + i % 3) for i in range(40)]
    network = mdpsolve.two_clusters(points[:20], points[20:], stages=2, switching_rate=3)
    result = mdpsolve.compare(
        network, ["c-mu", "polling", "2-from-4", "dvo"], steps=200_000, time_limit=1
    )
    best, *rest = result.policies
    assert not result.optimal.converged
    assert (best.policy, best.method, best.gap, best.excess) == ("2-from-4", "simulated", None, 0)
    assert all(entry.excess > entry.excess_half_width for entry in rest)


def test_compare_puts_a_diverging_policy_last():
    first, last = mdpsolve.compare(load("starved"), ["1-stop", "polling"], time_limit=1e-6).policies
    assert (first.policy, first.method) == ("polling", "closed-form")
    assert (last.diverging, last.average_cost, last.growing_queues) == (True, None, ("2",))


def test_a_long_warm_up_hides_no_growth():
    assert simulate(load("starved"), "2-stop", warm_up=8_000_000).diverging


def test_a_run_too_short_to_see_arrivals_is_refused():
    network = mdpsolve.complete_graph([point(1, 0.2, 1), point(2, 0.2, 1)], switching_rate=1e9)
    with pytest.raises(mdpsolve.InputError, match="too few"):
        simulate(network, "c-mu")


def test_computed_costs_are_in_order_beside_a_simulated_one():
    policies = ["c-mu", "2-stop", "3-stop"]
    result = mdpsolve.compare(load("three_points"), policies, steps=2000, max_memory="20MB")
    assert [entry.policy for entry in result.policies] == policies[::-1]
    assert [entry.method for entry in result.policies] == ["chain", "chain", "simulated"]
    assert result.policies[1].excess < 0  # these short runs have it the wrong way round
