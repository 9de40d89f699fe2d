"""Simulating and comparing event models, against closed forms."""

import json

import numpy as np
import pytest
from scipy import stats

import mdpsolve
from mdpsolve import Event, EventModel, gallery
from mdpsolve.simulation.events import rows


def queue(arrival, service, cost="x", lump=0, jump=1, limits=None):
    events = [Event("in", arrival, {"x": jump}), Event("out", service, {"x": -jump}, lump)]
    return EventModel(variables={"x": limits}, actions=["go"], events=events, cost=cost)


#: With its exact cost, the mean of x, and the rate of either event.
KNOWN = {
    "M/M/1": (queue(0.5, "x > 0"), 1, 1, 0.5),
    "M/M/infinity": (queue(3, lambda s, a: s.x, "x * x"), 12, 3, 3),
    # A departure leaves the stationary number behind, so it costs 2 * (1 + 1) on average.
    "lump costs": (queue(0.5, "x > 0", lump="2 * x"), 3, 1, 0.5),
    # The shortfall from a base stock of 2 is M/M/1: the stock has the mean 5/4, and backorders 1/4.
    "backorders": (
        queue(0.5, "x < 2", "max(x, -4 * x)", jump=-1, limits=(None, None)),
        2.25,
        1,
        0.5,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_intervals_cover_exact_values_at_their_nominal_rate(name):
    (model, *exact), count = KNOWN[name], 150
    runs = [mdpsolve.simulate(model, "'go'", steps=40_000, seed=seed) for seed in range(count)]
    figures = [
        [(run.average_cost, run.half_width) for run in runs],
        [(run.variables[0].mean, run.variables[0].half_width) for run in runs],
        [(run.events[1].rate, run.events[1].half_width) for run in runs],
    ]
    least, most = stats.binom.interval(0.999, count, 0.95)
    for value, pairs in zip(exact, figures, strict=True):
        assert least <= sum(abs(mean - value) <= width for mean, width in pairs) <= most


def test_streams_that_are_shared_or_idle_keep_the_law():
    events = [
        Event("join", "x < 2", {"x": 1}),
        Event("refusal", "x >= 2", {}, 7),
        Event("service", "2 * (x > 0)", {"x": -1}),
    ]
    model = EventModel(variables={"x": 2}, actions=["go"], events=events, cost="x")
    run = mdpsolve.simulate(model, "go")
    assert abs(run.average_cost - 11 / 7) < 2 * run.half_width < 0.05
    for event, rate in zip(run.events, (6 / 7, 1 / 7, 6 / 7), strict=True):
        assert abs(event.rate - rate) < 2 * event.half_width < 0.02


def figures(run):
    return {name: value for name, value in run.to_dict().items() if name != "seconds"}


def test_a_seed_gives_one_run_whatever_the_policys_form_and_the_tables_size(monkeypatch):
    def run(policy, seed=3):
        found = mdpsolve.simulate(gallery.routing(), policy, steps=20_000, seed=seed)
        return figures(found) | {"policy": None}

    first = run("shortest_queue")
    assert json.loads(json.dumps(first))["variables"][0]["name"] == "fast"
    assert first == run("shortest_queue") != run("shortest_queue", 4)
    assert first == run(lambda s: "fast" if s.fast <= s.slow else "slow")
    monkeypatch.setattr(rows, "TABLE_BYTES", 30_000)
    assert first == run("shortest_queue")


def test_policies_see_the_same_arrivals_though_each_destination_is_an_event():
    def arrivals(policy):
        run = mdpsolve.simulate(gallery.routing(), policy, steps=50_000)
        return [round(event.rate * run.duration) for event in run.events[:2]]

    first, second = arrivals("shortest_queue"), arrivals("shortest_delay")
    assert first != second
    assert sum(first) == sum(second)


@pytest.mark.parametrize("model", [gallery.routing(), gallery.make_to_stock()])
def test_pairing_reduces_the_variance(model):
    def costs(policy, seeds):
        runs = [mdpsolve.simulate(model, policy, steps=20_000, seed=s) for s in seeds]
        return np.array([run.run_average for run in runs])

    one, other = model.policies
    first, paired, apart = (
        costs(one, range(20)),
        costs(other, range(20)),
        costs(other, range(20, 40)),
    )
    assert np.var(first - paired) < np.var(first - apart) / 5


@pytest.mark.parametrize(
    ("model", "policy", "growing"),
    [
        (queue(1.2, "x > 0"), "'go'", {"x"}),
        (queue(1.2, "x < 2", jump=-1, limits=(None, None)), "'go'", {"x"}),
        (gallery.rybko_stolyar(), "exits_first", {"x1", "x2", "x3", "x4"}),
    ],
)
def test_an_unstable_policy_diverges(model, policy, growing):
    run = mdpsolve.simulate(model, policy, steps=20_000)
    assert run.diverging
    assert set(run.growing_queues) <= growing
    assert run.average_cost is run.half_width is run.variables[0].half_width is None


def test_priorities_among_many_classes_seldom_stop_the_compiled_run(monkeypatch):
    names, fills, fill = [f"x{i}" for i in range(11)], [], rows.Rows.fill
    monkeypatch.setattr(rows.Rows, "fill", lambda *given: fills.append(fill(*given)))
    events = [Event(f"in {x}", 0.07, {x: 1}) for x in names]
    events += [Event(x, f"action == {i} and {x} > 0", {x: -1}) for i, x in enumerate(names)]
    model = EventModel(
        variables=dict.fromkeys(names), actions=range(11), events=events, cost="+".join(names)
    )
    rule = "".join(f"{i} if {x} > 0 else " for i, x in enumerate(names)) + "0"
    run = mdpsolve.simulate(model, rule, steps=50_000)
    assert abs(run.average_cost - 0.77 / 0.23) < 2 * run.half_width  # the total is M/M/1
    assert len(fills) < 60


def test_a_run_ends_though_its_rates_explode():
    assert mdpsolve.simulate(queue("1 + x * x", 0), "'go'", steps=2000, warm_up=0).diverging


def test_a_run_may_come_to_rest():
    run = mdpsolve.simulate(queue("x < 3", 0, limits=3), "'go'", steps=1000)
    assert run.average_cost == pytest.approx(3)
    assert run.events[0].rate == 0


def test_a_policy_need_only_make_sense_where_it_goes():
    model = queue("0.5 * (x < 2)", "x > 0")
    run = mdpsolve.simulate(model, lambda s: ["go", "go", "go"][s.x], steps=100_000)
    assert abs(run.average_cost - 4 / 7) < 2 * run.half_width


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (queue(1, 2), "event 'out': it leaves the state space.* in state {'x': 0}"),
        (queue(9, "x * (6.5 - x)"), "event 'out': its rate is -3.5 in state {'x': 7}"),
        (queue(1, "2 * (x > 0)", "1 / x"), "cost is inf in state {'x': 0}"),
    ],
)
def test_a_fault_in_the_model_is_named(model, message):
    with pytest.raises(mdpsolve.InputError, match=message):
        mdpsolve.simulate(model, "'go'")


def test_compare_gives_gaps_to_the_proven_optimum():
    comparison = mdpsolve.compare(
        gallery.routing(arrival_rate=2), ["'slow'", "shortest_queue", "optimal"]
    )
    best, shortest, slow = comparison.policies
    assert np.isfinite(comparison.optimal.lower).all()
    assert best.gap == pytest.approx(0, abs=1e-3)
    assert shortest.policy == "shortest_queue"
    difference = shortest.gap * comparison.optimal.average_cost
    assert abs(shortest.excess - difference) < 2 * shortest.excess_half_width < difference
    assert sum(each.mean for each in shortest.variables) == pytest.approx(
        shortest.average_cost, 0.05
    )
    assert (slow.growing_queues, slow.gap) == (("slow",), None)
    assert "shortest_queue" in comparison._repr_html_()
    json.dumps(comparison.to_dict(), allow_nan=False)


def test_a_gap_keeps_its_sign_when_the_optimum_is_a_profit():
    events = [Event("in", "action", {"x": 1}, -3), Event("out", "2 * (x > 0)", {"x": -1})]
    model = EventModel(variables={"x": None}, actions=[0, 1], events=events, cost="x")
    comparison = mdpsolve.compare(model, ["x < 1"], steps=100_000)
    best = comparison.optimal.average_cost
    assert best < -5 / 3  # which is the cost of admitting only to an empty queue
    assert comparison.policies[0].gap == pytest.approx((-5 / 3 - best) / -best, abs=0.01)
