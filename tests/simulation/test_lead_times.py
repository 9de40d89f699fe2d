"""Quantiles, changeover rates and fixed times, against queueing theory."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import mdpsolve
from mdpsolve import DemandPoint, Network, evaluate, make_policy, simulate
from mdpsolve.simulation.network import log
from mdpsolve.simulation.network.simulator import Simulator
from tests.cases import load, point


def buffer(name, arrival_rate):
    return DemandPoint(name, arrival_rate=arrival_rate, service_rate=2, holding_cost=1, capacity=1)


def single(arrival_rate, phases=2.0):
    return Network([point("a", arrival_rate, phases)], [])


def pair(switching_rate=2.0):
    return Network(
        [point("a", 0.3, 1, 5), point("b", 0.2, 1)], [("a", "b")], switching_rate=switching_rate
    )


def md1_wait(arrival_rate, service, time):
    """Erlang's formula for the chance of waiting no longer than this."""
    terms = [arrival_rate * (k * service - time) for k in range(int(time / service) + 1)]
    total = sum(x**k / math.factorial(k) * math.exp(-x) for k, x in enumerate(terms))
    return (1 - arrival_rate * service) * total


@pytest.mark.kernels
@pytest.mark.parametrize("policy", ["polling", "dvo"])  # in whole steps, and in continuous time
def test_an_mm1_sojourn_is_exponential(policy):
    run = simulate(single(0.8), policy, steps=2_000_000)
    expected = {key: -math.log(1 - float(key)) / 1.2 for key in ("0.5", "0.9", "0.95", "0.99")}
    assert run.queues[0].sojourn_quantiles == pytest.approx(expected, rel=0.02)
    assert (run.changeover_rate, run.changeovers, run.times) == (0, (), "random")


@pytest.mark.kernels
@pytest.mark.parametrize("phases", [[2], [10, 2.5]])
def test_fixed_times_give_md1(phases):
    run = simulate(single(1.4, phases), "polling", steps=3_000_000, times="fixed")
    assert run.average_cost == pytest.approx(0.7 + 0.7**2 / 0.6, abs=2 * run.half_width)
    assert run.half_width < 0.03
    for key, found in run.queues[0].sojourn_quantiles.items():
        wait = brentq(lambda time, key=key: md1_wait(1.4, 0.5, time) - float(key), 0, 6)
        assert found == pytest.approx(wait + 0.5, rel=0.03)


def test_a_job_that_does_not_wait_takes_exactly_its_time():
    run = simulate(single(0.1), "polling", steps=50_000, times="fixed")
    assert run.queues[0].sojourn_quantiles["0.9"] == 0.5


def test_a_buffer_of_one_loses_erlangs_share_and_keeps_nobody_waiting():
    (queue,) = simulate(Network([buffer("a", 3)], []), "polling", times="fixed").queues
    assert queue.lost_share == pytest.approx(1.5 / 2.5, rel=0.01)
    assert set(queue.sojourn_quantiles.values()) == {0.5}


@pytest.mark.kernels
def test_polling_with_fixed_switchovers_has_its_closed_form():
    """Three like queues in a ring, with two edges of 0.25 from each to the next."""
    names = ["a", "x", "b", "y", "c", "z"]
    edges = [
        mdpsolve.Edge(a, b, one_way=True)
        for a, b in zip(names, np.roll(names, -1).tolist(), strict=True)
    ]
    network = Network([point(name, 0.2, 1) for name in "abc"], edges, switching_rate=4)
    run = simulate(network, "polling", steps=3_000_000, times="fixed")
    busy, lap = 0.6, 1.5
    wait = (0.6 + lap * (1 - busy / 3)) / (2 * (1 - busy))
    assert [queue.mean_waiting_time for queue in run.queues] == pytest.approx([wait] * 3, rel=0.02)
    laps = pytest.approx((1 - busy) / lap, rel=0.01)
    rates = {(each.source, each.target): each.rate for each in run.changeovers}
    assert rates == {("a", "b"): laps, ("b", "c"): laps, ("c", "a"): laps}
    assert run.changeover_rate == pytest.approx(sum(rates.values()))


def test_an_interrupted_job_keeps_its_work():
    """With instant switches, c-mu is preemptive-resume priority."""
    run = simulate(pair(200.0), "c-mu", steps=20_000_000, times="fixed")
    expected = [1 + 0.15 / 0.7, 1 / 0.7 + 0.25 / (0.7 * 0.5)]
    assert [queue.mean_sojourn_time for queue in run.queues] == pytest.approx(expected, rel=0.03)


def test_a_job_that_cannot_be_interrupted_gives_cobhams_waits():
    network = pair(200.0).replace(interrupt_jobs=False, interrupt_switches=False)
    run = simulate(network, "c-mu", steps=20_000_000, times="fixed")
    # Over seeds they vary by about 0.014, and switching adds a little. Preemption gives 0.21 and 1.14.
    expected = [0.25 / 0.7, 0.25 / (0.7 * 0.5)]
    assert [queue.mean_waiting_time for queue in run.queues] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("policy", ["c-mu", "dvo", lambda node, jobs: "a" if jobs[0] else "b"])
def test_a_changeover_that_cannot_be_abandoned_takes_exactly_its_time(policy):
    run = simulate(pair().replace(interrupt_switches=False), policy, steps=50_000, times="fixed")
    assert run.shares.switching == pytest.approx(0.5 * run.changeover_rate, rel=1e-3)


def test_an_interrupted_edge_is_begun_afresh():
    """The server leaves b at once, and leaves a only while a is empty."""

    def restless(node, jobs):
        return "a" if node == "b" or jobs[0] else "b"

    points = [point("a", 0.5, 2), buffer("b", 0.01)]
    edges = [
        mdpsolve.Edge("a", "b", rate=0.5, one_way=True),
        mdpsolve.Edge("b", "a", rate=4, one_way=True),
    ]
    run = simulate(Network(points, edges), restless, steps=300_000, times="fixed")
    trying = (math.exp(0.5 * 2) - 1) / 0.5  # the mean time to a gap of 2 between arrivals
    assert run.changeover_rate == pytest.approx(2 * 0.75 / (trying + 0.25), rel=0.03)


def test_to_turn_back_at_a_stage_is_no_changeover():
    points = [point("a", 0.3, 1), buffer("b", 0.1)]
    network = Network(points, [("a", "x"), ("x", "b")], switching_rate=2)
    run = simulate(network, lambda node, jobs: "a" if jobs[0] or node == "x" else "x", steps=20_000)
    assert run.shares.switching > 0.5
    assert run.changeover_rate == 0


def test_changeovers_agree_with_the_chains_switching_cost():
    network = Network(
        [point("a", 0.3, 1, 5), point("b", 0.2, 1)], [mdpsolve.Edge("a", "b", rate=2, cost=1)]
    )
    exact = evaluate(network, "c-mu").costs.switching
    assert simulate(network, "c-mu").changeover_rate == pytest.approx(exact, rel=0.02)


def test_every_policy_sees_the_same_arrivals_with_either_times():
    network, counts = load("three_points"), set()
    for name, fixed in [("polling", False), ("polling", True), ("dvo", True), ("c-mu", True)]:
        run = Simulator(network, make_policy(network, name), 5, fixed=fixed)
        run.advance(5000)
        counts.add(run.end_batch().counts.tobytes())
    assert len(counts) == 1


def test_a_function_in_python_runs_as_the_policy_that_it_copies():
    network = load("machine_shop")
    policy = make_policy(network, "c-mu")

    def function(node, jobs, phases):
        return policy.action(node, jobs, phases=phases)

    first, second = (
        simulate(network, spec, steps=20_000, times="fixed") for spec in (policy, function)
    )
    assert first.average_cost == pytest.approx(second.average_cost)
    assert first.queues[0].sojourn_quantiles == second.queues[0].sojourn_quantiles


def test_a_quantile_needs_ten_jobs_beyond_it_after_the_warm_up():
    run = simulate(single(0.8), "polling", steps=1050, warm_up=100_000)  # about 300 jobs
    assert [time is None for time in run.queues[0].sojourn_quantiles.values()] == [
        False,
        False,
        False,
        True,
    ]


def test_a_growing_queue_has_no_quantiles():
    run = simulate(load("starved"), "1-stop", steps=100_000)
    for queue in run.queues:
        assert (queue.sojourn_quantiles["0.5"] is None) == (queue.name in run.growing_queues)


def test_a_queue_that_outgrows_its_ring_has_no_quantiles(monkeypatch):
    monkeypatch.setattr(log, "RING_JOBS", 4)
    (queue,) = simulate(single(1.4), "polling", steps=20_000).queues
    assert set(queue.sojourn_quantiles.values()) == {None}


def test_fixed_times_are_for_networks():
    with pytest.raises(mdpsolve.InputError, match="only a network can have fixed times"):
        simulate(pair().to_events(), "c-mu", times="fixed")
    with pytest.raises(mdpsolve.InputError, match="'random' or 'fixed'"):
        simulate(pair(), "c-mu", times="steady")
