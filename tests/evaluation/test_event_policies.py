"""Policies for event models, against closed forms and each policy's chain on a large box."""

import json
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import mdpsolve
from mdpsolve import Event, EventModel, InputError
from mdpsolve.evaluation.kinds import system_of
from tests.event_cases import queue, routing, two_classes

ROUTING = routing(arrival=1.5)
RANDOM = random.Random(0)
SHORTEST = "'x' if x <= y else 'y'"
ADMISSION = EventModel(
    variables={"x": None},
    actions=["admit", "refuse"],
    events=[
        Event("in", "arrivals * (action == 'admit')", {"x": 1}),
        Event("out", "2 * (x > 0)", {"x": -1}),
    ],
    cost="x + 3 * (action == 'refuse')",
    parameters={"arrivals": 1.0, "room": 3},
    policies={"threshold": "'admit' if x < room else 'refuse'"},
)
PAIRS = EventModel(
    variables={"x": 3},
    actions={"door": ["open", "shut"], "speed": [1, 2]},
    allowed="door == 'shut' or x < 3",
    events=[Event("in", "door == 'open'", {"x": 1}), Event("out", "speed * (x > 0)", {"x": -1})],
    cost="x",
)


def routed_cost(policy, discount=0.0, size=45):
    """The cost in `ROUTING` from the empty state, by a linear system written out here."""
    rates, costs = sparse.lil_array((size**2, size**2)), np.zeros(size**2)
    for x, y in np.ndindex(size, size):
        joined = (x + 1, y) if policy.action((x, y)) == "x" else (x, y + 1)
        for (a, b), rate in ((joined, 1.5), ((x - 1, y), 2.0), ((x, y - 1), 1.0)):
            if 0 <= min(a, b) <= max(a, b) < size:
                rates[x * size + y, a * size + b] = rate
        costs[x * size + y] = x + y
    matrix = sparse.lil_array(sparse.diags_array(rates.sum(axis=1) + discount) - rates)
    if not discount:
        matrix[:, 0] = 1
    return spsolve(matrix.tocsc(), costs)[0]


@pytest.mark.parametrize(
    "spec",
    [
        "threshold",
        "'admit' if x < 3 else 'refuse'",
        lambda s: np.where(s.x < s.room, "admit", "refuse"),
    ],
)
def test_a_regular_policy_has_both_bounds_and_a_certificate(spec):
    found, exact = mdpsolve.evaluate(ADMISSION, spec), (4 + 2 * 2 + 3 + 3) / 15
    assert found.lower[0] <= exact <= found.upper[0] <= 1.0001 * found.lower[0]
    assert all(condition.holds for condition in mdpsolve.recheck(found))


@pytest.mark.parametrize(
    "spec",
    [
        SHORTEST,
        lambda s: "x" if s["x"] <= s["y"] else "y",
        lambda s: "x" if s.x <= s.y else "y",
        lambda s: np.where(s.x <= s.y, "x", "y"),
        lambda s: np.array(["x", "y"])[np.argmin([s.x, s.y]) % 2],
        lambda s: ["x" if x <= y else "y" for x, y in zip(s.x, s.y, strict=True)],
    ],
)
def test_every_style_gives_the_same_actions(spec):
    policy = mdpsolve.make_policy(ROUTING, spec)
    assert [policy.action(x) for x in [(0, 0), (3, 2), {"y": 9, "x": 4}]] == ["x", "y", "x"]
    listed = mdpsolve.evaluate(ROUTING, spec, truncate=2).policy
    assert "".join(listed) == "xxxyxxyyx"


@pytest.mark.parametrize("discount", [None, 0.1])
def test_an_irregular_policy_has_a_close_lower_bound_and_an_estimate(discount):
    found = mdpsolve.evaluate(ROUTING, SHORTEST, discount_rate=discount)
    exact = routed_cost(mdpsolve.make_policy(ROUTING, SHORTEST), discount or 0)
    assert exact * (1 - 2e-4) <= found.lower[0] <= exact * (1 + 1e-12)
    assert found.estimate == pytest.approx(exact, rel=1e-4)
    assert found.to_dict()["upper"] is None
    assert "not regular" in found.advice


@pytest.mark.parametrize("discount", [None, 0.1])
@pytest.mark.parametrize(("spec", "limit"), [(SHORTEST, None), ("y", 6)])
def test_a_guard_has_both_bounds_even_around_an_unstable_policy(spec, limit, discount):
    policy = mdpsolve.guard(ROUTING, spec, limit=limit)
    found = mdpsolve.evaluate(ROUTING, policy, discount_rate=discount)
    exact = routed_cost(policy, discount or 0)
    assert found.lower[0] - 1e-9 <= exact <= found.upper[0] + 1e-9
    assert found.upper[0] <= 1.0002 * found.lower[0]
    assert found.action((2, 1)) == "y"


def test_actions_that_the_kernel_merges_can_still_be_followed():
    model = two_classes((0.2, 0.3), (1, 1), lambda s, a: s.x + s.y)
    found = mdpsolve.evaluate(model, "guarded:'x' if x > y else 'y'")
    assert found.lower[0] <= 1 <= found.upper[0] <= 1.001  # any rule that never idles is M/M/1


def test_a_solution_is_a_policy_with_its_own_bounds(tmp_path):
    best = mdpsolve.solve(ROUTING)
    best.save(tmp_path / "best.npz")
    for spec in (best, tmp_path / "best.npz", "optimal"):
        assert mdpsolve.evaluate(ROUTING, spec).upper[0] == pytest.approx(best.upper[0], rel=1e-4)
    policy = mdpsolve.make_policy(ROUTING, best)
    assert best.lower[0] <= routed_cost(policy) <= best.upper[0]
    assert [policy.action(x) for x in [(900, 2), (2, 900)]] == ["y", "x"]
    with pytest.raises(InputError, match="another model"):
        mdpsolve.make_policy(ADMISSION, best)


def test_a_solution_does_not_lend_its_bounds_to_another_model():
    best = mdpsolve.solve(routing(arrival=1.0))
    found = mdpsolve.evaluate(ROUTING, best)
    assert found.upper[0] == math.inf
    assert found.estimate == pytest.approx(
        routed_cost(mdpsolve.make_policy(ROUTING, best)), rel=1e-4
    )


def test_an_overloaded_policy_is_proven_unstable():
    found = mdpsolve.evaluate(ROUTING, "y", allow_partial=True)
    assert (found.stop, found.to_dict()["average_cost"]) == ("diverging", None)
    assert found.advice.startswith("the policy is unstable: ")


def test_a_function_of_one_state_is_not_given_many_though_it_takes_them():
    def rule(s):
        return "x" if np.max([s.x, s.y]) < 20 else "y"

    listed = mdpsolve.evaluate(ROUTING, rule, truncate=20).policy
    assert (listed[0], listed[-1]) == ("x", "y")


def test_heavy_load_is_not_taken_for_growth():
    found = mdpsolve.evaluate(queue(0.995), lambda s: 0 * s["x"], rtol=1e-3)
    assert found.estimate == pytest.approx(199, rel=1e-3)


def test_last_buffer_first_diverges_on_rybko_stolyar():
    model = mdpsolve.gallery.rybko_stolyar()
    with pytest.raises(mdpsolve.ConvergenceError, match="kept growing") as caught:
        mdpsolve.evaluate(model, "exits_first")
    assert caught.value.result.stop == "diverging"
    assert caught.value.result.to_dict()["average_cost"] is None


@pytest.mark.parametrize(
    "spec",
    [
        {"door": "'open' if x < 2 else 'shut'", "speed": 2},
        lambda s: (np.where(s.x < 2, "open", "shut"), 2),
        lambda s: ("open" if s["x"] < 2 else "shut", 2),
        lambda s: "('open', 2)" if s["x"] < 2 else "('shut', 2)",
    ],
)
def test_tuples_stay_tuples(spec):
    assert mdpsolve.make_policy(PAIRS, spec).action(2).door == "shut"
    assert mdpsolve.evaluate(PAIRS, spec).average_cost == pytest.approx(4 / 7)


def test_a_truncated_model_still_takes_chances_and_lists():
    halved = mdpsolve.evaluate(ADMISSION, lambda s: {"admit": 0.5, "refuse": 0.5}, truncate=30)
    assert halved.average_cost == pytest.approx(1 / 3 + 1.5)
    listed = mdpsolve.evaluate(ADMISSION, ["admit", "refuse"], truncate=1)
    assert listed.average_cost == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    ("model", "spec", "message"),
    [
        (PAIRS, ("open", 1), r"in state \{'x': 3\} it takes \('open', 1\), which is not allowed"),
        (replace(ADMISSION, allowed="action == 'refuse' or x < 900"), "admit", "not allowed"),
        (ROUTING, lambda s: "z" if s.x == 4 else "x", r"'x': 4.*not one of the model's actions"),
        (PAIRS, lambda s: ("shut", 1 + s.x), r"'x': 2\} has no action \('shut', 3\)"),
        (replace(queue(), actions=[0, 1]), "min(x, 2)", "it takes 2.0, which is not one"),
        (ROUTING, lambda s: RANDOM.choice("xy"), "always give the same"),
        (ROUTING, lambda s: {"x": 0.5, "y": 0.5}, "finite or truncated"),
        (ADMISSION, "treshold", "did you mean 'threshold'"),
        (ADMISSION, ["admit"], "needs truncate"),
        (queue(arrival=2), "guarded:0", "no policy is proven stable"),
    ],
)
def test_a_faulty_policy_is_named(model, spec, message):
    with pytest.raises(InputError, match=message):
        mdpsolve.evaluate(model, spec)


def test_a_policy_takes_the_parameters_of_the_model_that_it_is_used_on():
    policy = mdpsolve.make_policy(ADMISSION, "threshold")
    moved = mdpsolve.make_policy(ADMISSION.replace(room=5), policy)
    assert (policy.action(4), moved.action(4)) == ("refuse", "admit")


def test_a_system_varies_describes_and_judges_its_model():
    system = system_of(ADMISSION)
    assert system.replace({system.parameter("room", []): 7}).parameters["room"] == 7
    with pytest.raises(InputError, match="unknown parameter"):
        system.parameter("rooms", [])
    assert system.why_unstable is None
    assert "no policy is stable" in system_of(queue(arrival=2)).why_unstable
    first, again, other = (json.dumps(system_of(routing(fast=x)).description()) for x in (2, 2, 3))
    assert first == again != other
