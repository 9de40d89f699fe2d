"""Conjectures about event models: known theorems hold, and false ones fail."""

import pytest

import mdpsolve
from mdpsolve import Event, EventModel, InputError, conjectures, gallery

STOCK = EventModel(
    variables={"stock": (None, None)},
    actions=["make", "idle"],
    parameters={"demand": 0.5, "backorder": 4},
    cost="max(stock, -backorder * stock)",
    events=[
        Event("demand", "demand", {"stock": -1}),
        Event("production", "action == 'make'", {"stock": 1}),
    ],
)
ADMISSION = gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
C_MU = "1 if x2 == 0 or (x1 > 0 and service_rate_1 >= service_rate_2) else 2"
C_MU_THETA = (
    "1 if x2 == 0 or (x1 > 0 and "
    "service_rate_1 / abandonment_rate_1 >= service_rate_2 / abandonment_rate_2) else 2"
)
PATIENT = gallery.impatient_classes(
    abandonment_rate_1=0, abandonment_rate_2=0, arrival_rate_1=0.3, arrival_rate_2=0.3
)


@pytest.mark.parametrize(
    ("model", "claim", "ranges"),
    [
        (
            gallery.routing(),
            conjectures.threshold_policy("fast", "slow"),
            {"arrival_rate": (0.5, 1.8), "fast_rate": (2, 3)},
        ),
        (
            PATIENT,
            conjectures.rule_is_optimal(C_MU),
            {"service_rate_1": (1, 3), "service_rate_2": (1, 3)},
        ),
        (
            STOCK,
            conjectures.threshold_policy("stock", "idle"),
            {"demand": (0.2, 0.8), "backorder": range(1, 10)},
        ),
        (STOCK, conjectures.convex_value(), {"demand": (0.2, 0.8)}),
    ],
)
def test_known_theorems_hold_on_random_instances(model, claim, ranges):
    (result,) = mdpsolve.find_counterexamples(3, claim, model=model, ranges=ranges, max_jobs=5)
    assert result.finding.evidence["verdicts"] == {"holds": 3}


def test_the_search_shrinks_a_failure_of_the_c_mu_theta_rule():
    ranges = {
        "abandonment_rate_1": (0.3, 0.9),
        "abandonment_rate_2": (0.15, 0.3),
        "service_rate_1": (1.4, 3),
    }
    claim = conjectures.rule_is_optimal(C_MU_THETA)
    (result,) = mdpsolve.find_counterexamples(
        3, claim, model=gallery.impatient_classes(), ranges=ranges, max_jobs=3
    )
    found = result.counterexample
    for name, (low, high) in ranges.items():
        assert low <= found.parameters[name] == float(f"{found.parameters[name]:.1g}") <= high
    assert mdpsolve.evaluate(found, C_MU_THETA).estimate > 1.0003 * mdpsolve.solve(found).upper[0]


def hump(cost):
    events = [Event("up", 1, {"x": 1}), Event("down", "20 * (x > 0)", {"x": -1})]
    return EventModel(variables={"x": None}, actions=["wait"], cost=cost, events=events)


@pytest.mark.parametrize(
    ("model", "true", "false"),
    [
        (
            ADMISSION,
            conjectures.threshold_policy("jobs", "reject"),
            conjectures.threshold_policy("jobs", "admit"),
        ),
        (ADMISSION, conjectures.monotone_policy("jobs"), conjectures.monotone_policy("-jobs")),
        (ADMISSION, conjectures.monotone_value(), conjectures.monotone_value("-jobs")),
        (hump("x + 50 * (x == 2)"), conjectures.monotone_value(), conjectures.convex_value()),
        (PATIENT, conjectures.supermodular_value(), conjectures.supermodular_value("x1", "-x2")),
        (
            PATIENT,
            conjectures.rule_is_optimal("class_1_first"),
            conjectures.rule_is_optimal("class_2_first"),
        ),
    ],
)
def test_each_conjecture_tells_true_from_false(model, true, false):
    holds, fails = mdpsolve.verify(model, [true, false], max_jobs=5)
    assert (holds.verdict, fails.verdict) == ("holds", "fails")
    assert "<= 5, solved with room for" in holds.evidence["summary"]


def test_ties_are_optimal_and_equalities_refute_nothing():
    alike = PATIENT.replace(service_rate_1=1)
    claims = [conjectures.rule_is_optimal(name) for name in alike.policies]
    claims += [conjectures.threshold_policy("x1", 1)]
    assert {found.verdict for found in mdpsolve.verify(alike, claims, max_jobs=3)} == {"holds"}
    # With its own server always at work, each queue's value is apart from the other's.
    events = [Event(f"in {x}", 1, {x: 1}) for x in "ab"]
    events += [Event(f"out {x}", f"3 * ({x} > 0)", {x: -1}) for x in "ab"]
    apart = EventModel(variables={"a": None, "b": None}, actions=[0], cost="a + b", events=events)
    claims = [conjectures.supermodular_value("a", other) for other in ("b", "-b")]
    assert {found.verdict for found in mdpsolve.verify(apart, claims, discount_rate=0.1)} == {
        "holds"
    }


def test_what_cannot_be_checked_is_never_said_to_hold():
    def far(optimal, state):
        return optimal.value({"jobs": state["jobs"] + 4}) > 0

    assert mdpsolve.verify(ADMISSION, far)[0].verdict == "inconclusive"
    assert mdpsolve.verify(ADMISSION, "stability")[0].verdict == "not-applicable"
    overloaded = gallery.routing(arrival_rate=4)
    assert mdpsolve.verify(overloaded, conjectures.convex_value())[0].verdict == "not-applicable"


@pytest.mark.parametrize(
    ("claim", "ranges", "message"),
    [
        (None, {"demand": (0.1, 0.2)}, "name a conjecture"),
        (conjectures.convex_bias, {"demand": (0.1, 0.2)}, r"\(optimal, state\)"),
        (conjectures.convex_value("stok"), {"demand": (0.1, 0.2)}, "unknown variable"),
        (conjectures.threshold_policy("stock", "rest"), {"demand": (0.1, 0.2)}, "unknown action"),
        (conjectures.convex_value(), {"demands": (0.1, 0.2)}, "unknown parameter"),
        (conjectures.convex_value(), {"demand": (0.2, 0.1)}, "least and greatest"),
        (conjectures.convex_value(), None, "give both"),
    ],
)
def test_bad_arguments_are_named(claim, ranges, message):
    with pytest.raises(InputError, match=message):
        mdpsolve.find_counterexamples(1, claim, model=STOCK, ranges=ranges)


def test_a_finite_model_is_checked_in_every_state():
    model = gallery.machine_repair()
    (found,) = mdpsolve.verify(model, lambda optimal, state: bool(optimal.actions(state)))
    assert found.evidence["checked"] == model.to_mdp().state_count


def test_a_decision_stands_for_its_actions():
    events = [Event("in", "door == 'open'", {"x": 1}), Event("out", "speed * (x > 0)", {"x": -1})]
    actions = {"door": ["open", "shut"], "speed": [1, 2]}
    cost = "x + speed + 4 * (door == 'shut')"
    model = EventModel(variables={"x": None}, actions=actions, cost=cost, events=events)
    claims = [conjectures.threshold_policy("x", x) for x in ("door=shut", "speed=2", "speed=1")]
    assert [found.verdict for found in mdpsolve.verify(model, claims)] == [
        "holds",
        "holds",
        "fails",
    ]


def test_a_network_takes_ranges_too():
    point = {"arrival_rate": 0.1, "service_rate": 1, "holding_cost": 1}
    points = [mdpsolve.DemandPoint(name, **point) for name in "ab"]
    network = mdpsolve.Network(points, [("a", "b")], switching_rate=9)
    ranges = {"switching_rate": (1.5, 3)}
    (result,) = mdpsolve.find_counterexamples(
        1, lambda *_: False, model=network, ranges=ranges, max_jobs=1
    )
    assert result.counterexample == mdpsolve.Network(points, [("a", "b")], switching_rate=2)
