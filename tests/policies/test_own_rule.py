"""Users' functions: memory, hidden state, and compiling. Python's own answers are the reference."""

import functools
import itertools
import random

import numba
import numpy as np
import pytest

import mdpsolve
from mdpsolve import DemandPoint, InputError, Network, evaluate, make_policy, simulate
from mdpsolve.evaluation.network import policy_chain
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.user_code import supervisor
from tests.cases import load, point

PAIR = Network([point("a", 0.2, 1, 2), point("b", 0.3, [3, 2], 1)], [("a", "b")], switching_rate=2)


def cyclic_on(network):
    nodes, hops = network.nodes, np.array(dynamics(network).graph.next_hops)

    def cyclic(node, jobs, memory=0):
        here = nodes.index(node)
        if here == memory and jobs[here] == 0:
            memory = (memory + 1) % len(jobs)
        return nodes[hops[here, memory]], memory

    return cyclic


def every_third(node, jobs, memory=0):
    """It counts its calls, so one call too many or too few changes its cost."""
    return ("a" if memory else "b"), (memory + 1) % 3


def in_python(function):
    return functools.partial(function)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(supervisor, "COMPILE_SECONDS", 0)


@pytest.mark.parametrize("name", ["three_points", "machine_shop"])
def test_polling_written_with_memory_is_the_built_in_one(name):
    network = load(name)
    specs = cyclic_on(network), "polling"
    ours, built_in = (evaluate(network, spec, truncate=3).average_cost for spec in specs)
    assert ours == pytest.approx(built_in, rel=1e-9)
    ours, built_in = (simulate(network, spec, steps=5000, warm_up=0).run_average for spec in specs)
    assert ours == pytest.approx(built_in, rel=1e-12)


def test_memory_with_unlimited_queues_meets_the_closed_form(eager):
    ours, built_in = (evaluate(PAIR, spec).average_cost for spec in (cyclic_on(PAIR), "polling"))
    assert ours == pytest.approx(built_in, rel=1e-3)
    (entry,) = mdpsolve.compare(PAIR, [cyclic_on(PAIR)], steps=5000).policies
    assert entry.average_cost == ours
    assert simulate(PAIR, cyclic_on(PAIR), steps=5000).compiled


def test_a_rule_is_asked_once_for_each_change_of_state(eager):
    points = [
        DemandPoint(name, arrival_rate=rate, service_rate=1, holding_cost=cost, capacity=2)
        for name, rate, cost in [("a", 0.5, 3), ("b", 0.9, 1)]
    ]
    network = Network(points, [("a", "b")], switching_rate=2)
    states = list(itertools.product("ab", range(3), range(3), range(3)))
    rates = np.zeros((len(states),) * 2)
    for row, (node, x, y, memory) in enumerate(states):
        action, after = every_third(node, (x, y), memory)
        moves = [((node, x + 1, y), 0.5), ((node, x, y + 1), 0.9)]
        served = node, x - (node == "a"), y - (node == "b")
        for state, rate in [*moves, (served, 1) if action == node else ((action, x, y), 2)]:
            if (*state, after) in states:
                rates[row, states.index((*state, after))] += rate
    law = np.linalg.matrix_power(np.eye(len(states)) + (rates - np.diag(rates.sum(1))) / 5, 4096)[0]
    expected = law @ [3 * x + y for _, x, y, _ in states]
    assert evaluate(network, every_third, truncate=2).average_cost == pytest.approx(expected)
    run = simulate(network, every_third, steps=100_000, warm_up=100)
    assert run.compiled
    assert abs(run.average_cost - expected) < 2 * run.half_width


def test_a_pause_in_a_run_asks_nothing():
    def watchful(node, jobs, phases, memory=None):
        assert memory != (node, jobs, phases) or probing
        return "a" if jobs[0] else "b", (node, jobs, phases)

    policy, probing = make_policy(PAIR, watchful), True
    assert policy.decide("b", (1, 0)).memory == ("b", (1, 0), (0, 0))
    probing = False
    assert "watchful" in mdpsolve.plots.path(PAIR, policy, steps=300).get_title()


def test_a_memory_without_end_is_simulated_but_has_no_chain(monkeypatch, tmp_path):
    def counting(node, jobs, memory=0):
        return "a" if jobs[0] else "b", memory + 1

    monkeypatch.setattr(policy_chain, "MEMORY_STATES", 1000)
    assert simulate(PAIR, counting, steps=2000, warm_up=0).average_cost > 0
    with pytest.raises(InputError, match="Cap what it counts"):
        evaluate(PAIR, counting, truncate=1)
    with pytest.raises(InputError, match="cap what it counts"):
        make_policy(PAIR, counting).to_csv(tmp_path / "rule.csv", max_jobs=0)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda node, jobs, memory: node, r"must return \(node, memory\)"),
        (lambda node, jobs, memory: (node, [1]), r"or a tuple of those, not \[1\]"),
        (lambda node, jobs: (node, 1), "give it a parameter named memory"),
        (lambda jobs: "a", r"must take \(node, jobs\)"),
    ],
)
def test_a_rule_of_the_wrong_form(rule, message):
    with pytest.raises(InputError, match=message):
        evaluate(PAIR, rule, truncate=1)


def hidden_target():
    network, memory = load("three_points"), 0
    cyclic = cyclic_on(network)

    def rule(node, jobs):
        nonlocal memory
        action, memory = cyclic(node, jobs, memory)
        return action

    return network, rule


def hidden_mode():
    clearing = False

    def rule(node, jobs):
        nonlocal clearing
        clearing = jobs[1] >= (1 if clearing else 6)
        return "b" if clearing else "a"

    return PAIR, rule


def random_when_empty():
    chance = random.Random(1)
    return PAIR, lambda node, jobs: "a" if jobs[0] else "b" if jobs[1] else chance.choice("ab")


def seldom_random():
    chance = random.Random(1)
    return PAIR, lambda node, jobs: "ab"[(jobs[0] == 0) != (chance.random() < 0.01)]


@pytest.mark.parametrize("make", [hidden_target, hidden_mode, random_when_empty, seldom_random])
@pytest.mark.parametrize(
    "use",
    [
        lambda network, rule, _: simulate(network, rule, steps=5000),
        lambda network, rule, _: evaluate(network, rule, truncate=2),
        lambda network, rule, _: make_policy(network, rule).decide(
            network.nodes[0], network.phase_counts
        ),
        lambda network, rule, file: make_policy(network, rule).to_csv(file, max_jobs=1),
        lambda network, rule, _: mdpsolve.plots.switching_regions(network, rule),
    ],
)
def test_hidden_state_is_refused_with_the_cure(make, use, tmp_path):
    with pytest.raises(InputError, match=r"hidden state or is random.*memory=FIRST_VALUE"):
        use(*make(), tmp_path / "rule.csv")


def test_hidden_state_that_only_long_queues_reveal():
    calls = itertools.count()

    def rule(node, jobs):
        return "ab"[next(calls) % 2] if jobs[0] > 400 else "a" if jobs[0] else "b"

    with pytest.raises(InputError, match="hidden state"):
        evaluate(PAIR, rule, truncate=(420, 0))


def test_counters_caches_and_partial_tables_still_work():
    calls, table = [], {(x, y): "a" if x else "b" for x in range(3) for y in range(3)}

    def rule(node, jobs, memory={}):  # noqa: B006
        calls.append(jobs)
        return memory.setdefault(jobs, table[jobs])

    ours, built_in = (
        evaluate(PAIR, spec, truncate=2) for spec in (rule, lambda _, x: "ba"[x[0] > 0])
    )
    assert ours.average_cost == built_in.average_cost


def test_a_rule_may_take_the_network():
    def first(node, jobs, network):
        return network.nodes[0 if jobs[0] else 1]

    assert make_policy(PAIR, first).action("b", (1, 0)) == "a"


LIMITS = [1, 2]


def over(jobs, queue):
    return jobs[queue] >= LIMITS[queue]


def thresholds(node, jobs, phases):
    if node == "b" and phases[1]:
        return node
    return "a" if over(jobs, 0) else "b" if over(jobs, 1) else node


def same_as_python(network, rule):
    run, plain = (
        simulate(network, spec, steps=20_000, warm_up=100)
        for spec in (rule, in_python(getattr(rule, "py_func", rule)))
    )
    assert not plain.compiled
    assert run.batch_costs.tolist() == plain.batch_costs.tolist()
    return run


@pytest.mark.kernels
def test_a_compiled_rule_equals_python_and_sees_changed_globals(monkeypatch):
    assert "quicker without" in simulate(PAIR, thresholds, steps=2000).why_not_compiled
    decorated = numba.njit(thresholds)
    first = same_as_python(PAIR, decorated)
    assert simulate(PAIR, thresholds, steps=2000).compiled  # it is at hand by now
    monkeypatch.setitem(globals(), "LIMITS", [3, 1])
    second = same_as_python(PAIR, decorated)
    assert (first.compiled, second.compiled) == (True, True)
    assert first.average_cost != second.average_cost


def test_a_compiled_memory_of_names_that_starts_as_none(eager):
    def rule(node, jobs, *, memory=None):
        target = node if memory is None else memory
        if node == target and jobs[0 if node == "a" else 1] == 0:
            target = "b" if node == "a" else "a"
        return target, target

    assert same_as_python(PAIR, rule).compiled


WEIGHTS = np.ones(7)


def past_the_end(node, jobs):
    return "a" if jobs[0] * WEIGHTS[jobs[1]] else "b"


def divides(node, jobs):
    return "a" if jobs[0] / (7 - jobs[1]) else "b"


def falls_through(node, jobs):
    if jobs[1] < 7:
        return "a" if jobs[0] else "b"
    return None


@pytest.mark.parametrize(
    ("rule", "error"),
    [(past_the_end, IndexError), (divides, ZeroDivisionError), (falls_through, InputError)],
)
def test_a_compiled_rule_fails_as_python_does(rule, error):
    assert simulate(PAIR, numba.njit(rule), steps=200, warm_up=20).compiled
    with pytest.raises(error):
        simulate(PAIR, rule)


PLACES = {"a": 0, "b": 1}


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda node, jobs: node if jobs[PLACES[node]] else "ba"[PLACES[node]], "PLACES is a dict"),
        (lambda node, jobs: "a" if 2 ** jobs[0] > 1 else "b", "make the base a float"),
        (
            lambda node, jobs: "a" if jobs[0] * 3**39 % 7 == jobs[0] * 6 % 7 else "b",
            "answers otherwise",
        ),
    ],
)
def test_what_numba_cannot_do_runs_in_python(rule, reason):
    assert reason in same_as_python(PAIR, numba.njit(rule)).why_not_compiled
