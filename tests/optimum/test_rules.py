"""Upper bounds with no table of states."""

import itertools
import math
import threading
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import assume, given, settings

import mdpsolve
from mdpsolve import Edge, InputError, Network, Optimum
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network.certificate import ModeDrift, PollingDrift
from mdpsolve.optimum.proof.network.mode_drift import check_modes
from mdpsolve.optimum.search.network.fallback import cyclic_polling
from mdpsolve.optimum.search.network.interval import Interval
from mdpsolve.optimum.search.network.rules import better_rules
from mdpsolve.policies.network.polling.controller import Controller
from mdpsolve.policies.network.polling.drift import polling_bound, safe_lyapunov
from mdpsolve.policies.network.polling.sequence import ModePolicy
from mdpsolve.policies.network.tabular import Fallback, TabularPolicy, actions_of, polling_rows
from tests.cases import ROOT, changed, networks, plants, point
from tests.optimum.test_recheck import failures

POINTS = [point("a", 0.15, [2.0, 2.0], 4), point("b", 0.05, 1.0), point("c", 0.02, 0.5, 0.3)]
STAR = Network(POINTS, [(name, "hub") for name in "abc"], switching_rate=1, switching_cost=0.1)


def searched(network, pauses):
    """The result of so many steps of the search, and of nothing else."""
    interval = Interval(dynamics(network), 1e-3, Budget())
    for _ in range(pauses):
        interval.improve_polling(0)
    (lower, upper, table, _), proof, *_ = interval.result(None)
    policy = TabularPolicy(network, table)
    return Optimum(upper, lower, upper, None, "time-limit", 0, 0.0, policy, (), proof)


def with_modes(network):
    """The first rule with modes, if there is any."""
    model = dynamics(network)
    rules = better_rules(model, cyclic_polling(model), 10**9)
    found = (rule for rule in itertools.islice(rules, 900) if rule and rule.policy.controller)
    return next(found, None)


@pytest.fixture(scope="module")
def result():
    return searched(STAR, 600)


def altered(result, network=STAR, values=None, **changes):
    table = actions_of(result.policy)
    table = replace(table, controller=replace(table.controller, **changes))
    values = result._certificate.upper.values if values is None else values
    proof = result._certificate._replace(upper=ModeDrift(values))
    return replace(result, policy=TabularPolicy(network, table), _certificate=proof)


@pytest.mark.kernels
def test_the_bound_is_the_cost_of_the_chain(result):
    assert not failures(result)
    assert result.upper < 0.9 * mdpsolve.evaluate(STAR, "polling-table").average_cost
    exact, boxed = (mdpsolve.evaluate(STAR, result, truncate=m) for m in (None, (8, 7, 6)))
    assert exact.average_cost <= result.upper <= exact.average_cost * (1 + 1e-5)
    assert astuple(boxed.costs) == pytest.approx(astuple(exact.costs), rel=2e-2)
    assert astuple(boxed.shares) == pytest.approx(astuple(exact.shares), rel=1e-2)
    run = mdpsolve.simulate(STAR, result, steps=2_000_000)
    assert abs(run.average_cost - result.upper) < 2 * run.half_width


@pytest.mark.kernels
@settings(max_examples=8)
@given(plants((2, 2), capacities=(None, None, 4), loads=[0.1]) | networks((2, 2), 1, 2, [0.1]))
def test_generated_rules_cost_no_more_than_their_bounds(network):
    assume(rule := with_modes(network))  # the test fails if no network has one
    policy = ModePolicy(network, rule.policy.controller)
    cost = mdpsolve.evaluate(network, policy, truncate=40).average_cost
    assert 0 < cost <= rule.bound < math.inf
    if not dynamics(network).buffered.any():
        assert cost == pytest.approx(rule.bound, rel=1e-3)


def with_dear_losses(capacity):
    points = [point("a", 0.15, 1.0, 4), point("b", 0.05, 1.0)]
    network = Network(points, [("a", "b")], switching_rate=1)
    return network.replace(demand_points={"b": {"capacity": capacity, "loss_cost": 2000}})


@pytest.mark.parametrize("capacity", [1, 2, 5])
@pytest.mark.parametrize("pauses", [0, 300])
def test_a_dear_loss_is_charged_by_the_jobs_that_wait(capacity, pauses):
    """Charged at all times, the losses alone would add 0.05 × 2000 to the bound."""
    found = searched(network := with_dear_losses(capacity), pauses)
    assert not failures(found)
    cost = mdpsolve.evaluate(network, found, truncate=12).average_cost
    assert cost < found.upper < 5 + 25 / capacity


def test_no_surcharge_takes_a_tour_s_bound_below_its_cost():
    model = dynamics(network := with_dear_losses(1))
    cost = mdpsolve.evaluate(network, "polling", truncate=12).average_cost
    weights = (model.work_costs + np.array([0, extra]) for extra in range(0, 130, 5))
    bounds = [polling_bound(safe_lyapunov(model, w, np.arange(2))) for w in weights]
    assert cost <= min(bounds) <= 1.3 * cost < bounds[0]


@pytest.mark.parametrize("capacity", [1, 2, 5])
@pytest.mark.parametrize("share", [0.25, 0.5, 1])
def test_the_bound_on_modes_is_just_above_the_greatest_cost_plus_drift(capacity, share):
    """By the definition, state by state, with potentials that cover a share of the losses."""
    model, cheaper = dynamics(with_dear_losses(capacity)), with_dear_losses(capacity)
    found = with_modes(cheaper.replace(demand_points={"b": {"loss_cost": 2000 * share}}))
    rule, greatest = found.policy.controller, -np.inf

    def value(mode, jobs):  # with service at rate 1, both u and s are the jobs
        y, matrix = np.append(jobs, 1), found.proof.values[mode]
        return y @ matrix @ y + np.diag(matrix)[:2] @ jobs

    for mode, *jobs in np.ndindex(len(rule.nodes), 4, capacity + 1):
        node, unit = rule.nodes[mode], np.eye(2, dtype=int)
        if rule.serves[mode] and jobs[node]:
            after, moves = [mode, mode], [(1, mode, jobs - unit[node])]
        else:
            after = rule.following[mode]
            moves = [(int(rule.actions[mode] != node), after[-1], jobs)]
        moves.append((0.15, after[0], jobs + unit[0]))
        moves.append((0.05 * (jobs[1] < capacity), after[1], jobs + unit[1]))
        drift = sum(rate * (value(*end) - value(mode, jobs)) for rate, *end in moves)
        greatest = max(greatest, 4 * jobs[0] + jobs[1] + 100 * (jobs[1] == capacity) + drift)
    faults, growth, bound = check_modes(model, rule, found.proof.values)
    assert not faults and growth <= 0
    assert greatest <= bound <= greatest * 1.1  # it leaves out some of what a job would add


def test_a_rule_hears_of_arrivals_that_a_truncation_turns_away():
    """It waits at a for a job at b, and would wait for ever once b is full."""
    network = Network([point("a", 0.1, 1.0), point("b", 0.1, 1.0)], [("a", "b")], switching_rate=1)
    following = np.array([[0, 1, 0], [1, 1, 2], [2, 2, 0]])
    rule = Controller(np.array([0, 0, 1]), np.ones(3, bool), np.array([0, 1, 0]), following)
    exact, boxed = (
        mdpsolve.evaluate(network, ModePolicy(network, rule), truncate=m) for m in (None, 12)
    )
    assert boxed.average_cost == pytest.approx(exact.average_cost, rel=1e-6)


def test_a_departure_where_the_rule_waits_is_not_taken_for_an_arrival():
    """It waits at b, which no mode serves, for a job at a. Staying serves b all the same."""
    network = Network([point("a", 0.05, 1.0), point("b", 2, 1.0)], [("a", "b")], switching_rate=1)
    network = network.replace(demand_points={"b": {"capacity": 2}})
    following = np.array([[1, 0, 0], [1, 1, 2], [2, 2, 0]])
    rule = Controller(np.array([1, 1, 0]), np.arange(3) == 2, np.array([1, 0, 1]), following)
    policy, target = ModePolicy(network, rule), None
    for jobs, action in [((0, 2), "b"), ((0, 1), "b"), ((0, 2), "b"), ((1, 2), "a")]:
        decision = policy.decide("b", jobs, target=target)
        assert decision.action == action
        target = decision.target


def test_a_rule_must_begin_where_every_start_can_get():
    """From t, which has no mode, the server would head for s for ever."""
    edges = [Edge(stage, "a", one_way=True) for stage in "st"]
    model = dynamics(Network(POINTS[:1], edges, switching_rate=1))
    nodes, actions = np.array([0, model.node_index("s")]), np.zeros(2, int)
    Controller(nodes, nodes == 0, actions, np.array([[0, 0], [1, 0]])).check(model)
    with pytest.raises(InputError, match="modes do not fit"):
        Controller(nodes[::-1], nodes != 0, actions, np.array([[0, 1], [1, 1]])).check(model)


def test_a_tour_that_leaves_out_an_unlimited_queue(result):
    fallback = Fallback(np.array([0, 1]), 2 * dynamics(STAR).work_costs, np.zeros(3), 0.0)
    table = replace(actions_of(result.policy), fallback=fallback, controller=None)
    proof = result._certificate._replace(upper=PollingDrift())
    claim = replace(result, upper=1e300, policy=TabularPolicy(STAR, table), _certificate=proof)
    assert failures(claim) == {"polling-drift"}


def test_the_bound_is_above_the_table_s_interval(result):
    assert mdpsolve.solve(STAR, rtol=0.01).lower < result.upper


def test_the_search_goes_by_steps_and_stops_when_told(result):
    assert searched(STAR, 600).upper == result.upper
    (cancel := threading.Event()).set()
    interval = Interval(dynamics(STAR), 1e-3, Budget(cancel=cancel))
    assert interval.improve_polling(1e9)
    alone = Network(POINTS[:1], [])
    assert not Interval(dynamics(alone), 1e-3, Budget()).improve_polling(1e9)


def test_a_table_with_repeats_is_proven_and_stored(tmp_path):
    result = searched(STAR, 80)
    fields = result.to_dict()["polling"]
    assert fields["modes"] is None
    assert len(fields["sequence"]) > 3
    assert polling_rows(result.policy)[1] == ("Sequence", fields["policy"])
    result.save(file := tmp_path / "result.npz")
    assert not failures(Optimum.load(file))
    assert failures(replace(result, upper=result.upper * (1 - 1e-8))) >= {"polling-drift"}
    for policy in (file, fields["policy"]):
        assert mdpsolve.evaluate(STAR, policy).average_cost == pytest.approx(result.upper)


def test_a_stored_rule_decides_as_before(result, tmp_path):
    result.save(file := tmp_path / "result.npz")
    loaded, rng = Optimum.load(file), np.random.default_rng(0)
    assert not failures(loaded)
    assert not failures(Optimum.load(ROOT / "tests/stored/result-modes-2.npz"))
    rule, mode, jobs, target = actions_of(result.policy).controller, 0, [0, 0, 0], None
    for _ in range(500):  # follow the definition of a controller, event by event
        node = rule.nodes[mode]
        busy = rule.serves[mode] and jobs[node]
        decision = loaded.policy.decide(STAR.nodes[node], jobs, target=target)
        assert decision.action == STAR.nodes[node if busy else rule.actions[mode]]
        target, event = decision.target, min(rng.integers(12), 3)
        if event < 3:
            jobs[event] += 1
        elif busy:
            jobs[node] -= 1
        mode = mode if busy else rule.following[mode, event]


def test_a_narrowed_bound_or_another_model(result):
    assert "mode-drift" in failures(replace(result, upper=result.upper * (1 - 1e-7)))
    assert "mode-growth" in failures(altered(result, STAR.replace(load=0.29)))
    assert "mode-growth" in failures(altered(result, changed(STAR, costs=[4, 1, 0.31])))
    assert failures(altered(result, STAR.replace(switching_cost=0.2))) == {"mode-drift"}
    assert failures(altered(result, values=result._certificate.upper.values[1:])) == {"policy"}
    finite = STAR.replace(demand_points={"a": {"capacity": 50}})
    assert "mode-form" in failures(altered(result, finite))


@pytest.mark.parametrize("change", [-0.05, 0.05, np.nan])
def test_any_changed_coefficient(result, change):
    rule, model = actions_of(result.policy).controller, dynamics(STAR)
    for mode, (i, j) in itertools.product(range(3), zip(*np.triu_indices(4), strict=True)):
        values = result._certificate.upper.values.copy()
        values[mode, i, j] = values[mode, j, i] = values[mode, i, j] + change
        with np.errstate(all="ignore"):
            faults, growth, bound = check_modes(model, rule, values)
        # Where a queue is known to be empty, its coefficients may have room to rise.
        assert faults or not (growth <= 0 and bound <= result.upper) or (change > 0 and i < 3)


def test_changed_modes(result):
    rule = actions_of(result.policy).controller
    waits = rule.serves & (rule.actions == rule.nodes)
    assert "mode-form" in failures(altered(result, serves=rule.serves & ~waits))
    assert "mode-form" in failures(altered(result, serves=rule.serves & (rule.nodes != 2)))
    blind = rule.following.copy()
    blind[:, :-1] = np.arange(len(blind))[:, None]
    assert "mode-growth" in failures(altered(result, following=blind))
    lopsided = result._certificate.upper.values.copy()
    lopsided[0, 0, 1] *= 1 + 1e-15
    assert failures(altered(result, values=lopsided)) == {"mode-form"}
    for following in (rule.following + 1, rule.following[::-1], rule.following[:, 1:]):
        with pytest.raises(InputError, match="modes do not fit"):
            altered(result, following=following)


def test_a_dear_switch_on_a_very_fast_edge():
    points = [point("a", 1, 6, 2), point("b", 1, 3, 1)]
    result = mdpsolve.solve(Network(points, [("a", "b")], switching_rate=1e6, switching_cost=2))
    assert result.lower <= 3.092619 * (1 + 1e-5) and result.upper >= 3.092619
    assert not failures(result)
    table = actions_of(result.policy)
    plain = replace(table, fallback=replace(table.fallback, tolled=False))
    assert "fallback-drift" in failures(
        replace(result, policy=TabularPolicy(result.network, plain))
    )
