"""Settled values, and the values of single actions, against closed forms and dense algebra."""

import numpy as np
import pytest

import mdpsolve
from mdpsolve import MDP, Event, EventModel, InputError, gallery


def queue(service="2 * (x > 0)"):
    events = [Event("in", 1, {"x": 1}), Event("out", service, {"x": -1})]
    return EventModel(variables={"x": None}, actions=["serve"], cost="x", events=events)


@pytest.mark.parametrize("service", ["2 * (x > 0)", lambda s, a: 2 * np.sign(np.sqrt(s.x))])
def test_the_bias_of_one_queue_is_its_closed_form(service, tmp_path):
    mdpsolve.solve(queue(service), settle={"x": 200}).save(tmp_path / "queue.npz")
    found, x = mdpsolve.Solution.load(tmp_path / "queue.npz"), np.arange(201)
    assert found.settled == {"x": (0, 200)} and not found.unreliable[x].any()
    assert np.abs(found.values[x] - x * (x + 1) / 2).max() <= found.settling_error < 0.01
    assert found.action_values({"x": 200}) == {"serve": pytest.approx(20100)}


@pytest.mark.parametrize("rate", [None, 0.05])
def test_a_settled_policy_is_the_c_mu_rule_and_keeps_its_proof(rate):
    model = gallery.impatient_classes(
        abandonment_rate_1=0, abandonment_rate_2=0, arrival_rate_1=0.3, arrival_rate_2=0.3
    )
    found = mdpsolve.solve(model, settle=45, discount_rate=rate)
    for state in [(1, 1), (1, 45), (45, 1), (45, 45)]:
        assert found.optimal_actions(state) == {found.action(state)} == {1}
    assert found.optimal_actions((0, 0)) == {1, 2}
    assert all(condition.holds for condition in mdpsolve.recheck(found))
    assert found.upper[0] - found.lower[0] <= 1.0001e-4 * found.lower[0]


def test_values_that_have_not_settled_are_never_silent():
    with pytest.raises(mdpsolve.ConvergenceError, match="did not settle"):
        mdpsolve.solve(gallery.routing(), settle=3000, max_memory="200MB")
    with pytest.warns(UserWarning, match="settle"):
        mdpsolve.solve(queue()).action_values(3)


@pytest.mark.parametrize(
    "given", [{"settle": {"y": 3}}, {"settle": -1}, {"settle": 3, "truncate": 9}]
)
def test_bad_levels_are_refused(given):
    with pytest.raises(InputError, match="settle"):
        mdpsolve.solve(queue(), **given)


RANDOM = np.random.default_rng(0)
ROWS, COSTS, ENDS = RANDOM.dirichlet(np.ones(4), 8), RANDOM.random(8), RANDOM.random(4)
CHOICES = {"states": np.repeat(range(4), 2), "actions": ["a", "b"] * 4}
MODELS = [
    MDP(ROWS, costs=COSTS, **CHOICES),
    MDP(ROWS, rewards=COSTS, **CHOICES),
    MDP(ROWS, costs=COSTS, **CHOICES).with_durations(RANDOM.random(8) + 0.5),
    MDP.from_rates(3 * ROWS, costs=COSTS, **CHOICES),
]


@pytest.mark.parametrize("mdp", MODELS)
@pytest.mark.parametrize(
    "aim",
    [
        {},
        {"discount": 0.9},
        {"discount_rate": 0.2},
        {"goal": [3]},
        {"horizon": 3, "discount": 0.5, "terminal_values": ENDS},
        {"reach": [3], "horizon": 2, "maximize": True},
        {"share": [1], "maximize": False},
    ],
)
def test_the_best_action_value_is_the_value(mdp, aim):
    found = mdpsolve.solve(mdp, **aim)
    for state in range(4):
        worth = found.action_values(state)
        best = (max if found.mdp.maximize else min)(worth.values())
        assert best == pytest.approx(found.values[state], abs=1e-6)
        assert found.optimal_actions(state) == {a for a in worth if worth[a] == best}


def test_action_values_are_one_step_ahead():
    found = mdpsolve.solve(MODELS[0], discount=0.9)
    worth = [value for state in range(4) for value in found.action_values(state).values()]
    assert worth == pytest.approx(COSTS + 0.9 * ROWS @ found.values)


def test_an_action_that_raises_the_gain_is_infinitely_dear():
    mdp = MDP(
        np.eye(3)[[1, 2, 1, 2]], states=[0, 0, 1, 2], actions=list("abaa"), costs=[9, 0, 1, 2]
    )
    assert mdpsolve.solve(mdp).action_values(0)["b"] == np.inf
    assert mdpsolve.solve(mdp).optimal_actions(0) == {"a"}


def test_values_for_other_payoffs_are_refused():
    found = mdpsolve.evaluate(MODELS[0], ["a"] * 4, share=[1])
    with pytest.raises(InputError, match="own payoffs"):
        found.action_values(0)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_four_queues_settle_in_less_memory_than_their_matrix_takes(rate):
    names = "abcd"
    events = [Event(f"in {x}", 1, {x: 1}) for x in names]
    events += [Event(f"out {x}", f"20 * ({x} > 0)", {x: -1}) for x in names]
    model = EventModel(
        variables=dict.fromkeys(names), actions=["serve"], cost="a + b + c + d", events=events
    )
    found = mdpsolve.solve(model, settle=2, discount_rate=rate, max_memory="60MB")
    one = mdpsolve.solve(queue("20 * (x > 0)"), truncate=40, discount_rate=rate).values
    worth = found.action_values((2, 0, 1, 2))["serve"]
    assert worth == pytest.approx(one[[2, 0, 1, 2]].sum(), rel=1e-6)


def test_a_long_jump_from_the_window_is_not_cut_short():
    events = [Event("in", 1, {"x": 13}), Event("out", "40 * (x > 0)", {"x": -1})]
    model = EventModel(variables={"x": None}, actions=["serve"], cost="x", events=events)
    worth = mdpsolve.solve(model, settle=3).action_values(3)["serve"]
    assert worth == pytest.approx(3 * 4 / (2 * (40 - 13)))
