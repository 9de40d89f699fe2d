"""What comes back for an event model where there is no proof or no time, and what it can do."""

import csv
import dataclasses
import pickle
import re
import threading

import numpy as np
import pytest

import mdpsolve
from mdpsolve import (
    ConvergenceError,
    Event,
    InputError,
    Solution,
    evaluate,
    gallery,
    recheck,
    solve,
)
from tests import event_cases as cases

#: The stationary law of `cases.queue`.
JOBS = np.arange(200)
LAW = 0.5 ** (JOBS + 1)


def untraceable(model):
    """The same model, with a cost that works only on real arrays."""
    return dataclasses.replace(model, cost=lambda s, a: np.array(model.cost(s, a).tolist()))


def birth_and_death(services):
    weights = np.cumprod(np.append(1, 0.5 / services[1:]))
    return weights @ JOBS / weights.sum()


@pytest.mark.parametrize(
    ("model", "exact", "reason"),
    [
        (untraceable(cases.queue()), 1, "since the cost "),
        (cases.queue(cost=lambda s, a: np.sqrt(s.x)), LAW @ np.sqrt(JOBS), "the cost applies sqrt"),
        (cases.queue(cost=lambda s, a: 1.1**s.x), LAW @ 1.1**JOBS, "the cost .* exponent"),
        (cases.queue(service=lambda s, a: s.x**2), birth_and_death(JOBS**2), "'out' is not affine"),
        (
            cases.queue(service=lambda s, a: 2 * s.x / (1 + s.x)),
            birth_and_death(2 * JOBS / (1 + JOBS)),
            "the rate of 'out' divides",
        ),
        (
            dataclasses.replace(
                cases.queue(),
                events=[Event("in", 0.5, {"x": 1}), Event("clear", 1, {"x": lambda s, a: -s.x})],
            ),
            0.5,
            "the effect of 'clear' on 'x' grows",
        ),
        (cases.queue(cost=lambda s, a: s.x * (s.x >= s.x.min())), 1, "since the cost "),
        (cases.queue(cost=lambda s, a: -s.x), -1, "the cost may fall without limit as 'x' grows"),
        (cases.queue(cost=lambda s, a: s.x > 0), 0.5, "the cost does not grow .* with 'x'"),
    ],
    ids=["list", "root", "power", "curved", "ratio", "clearing", "minimum", "falling", "flat"],
)
def test_with_no_proof_there_is_a_reason_and_an_estimate(model, exact, reason, tmp_path):
    solve(model).save(tmp_path / "s.npz")
    solution = Solution.load(tmp_path / "s.npz")
    assert solution.estimate == pytest.approx(exact, rel=2e-4)
    assert re.search(reason, solution.advice)
    assert solution.lower[0] <= exact
    assert solution.upper[0] == np.inf


def test_a_comparison_of_two_queues_is_named():
    shorter = {"x": lambda s, a: s.x <= s.y, "y": lambda s, a: s.x > s.y}
    model = cases.routing(1.0)
    model = dataclasses.replace(model, events=[Event("join", 1.0, shorter), *model.events[1:]])
    solution = solve(model)
    assert "the effect of 'join' on 'x' depends on how two" in solution.advice
    assert solution.estimate == pytest.approx(cases.Box(model, 20).values()[0], rel=1e-4)


def test_too_many_cells_are_named(monkeypatch):
    monkeypatch.setattr("mdpsolve.models.events.tracing.MAX_CELLS", 1)
    solution = solve(cases.queue())
    assert "the rate of 'out' needs more than 1 cells" in solution.advice
    assert solution.estimate == pytest.approx(1, rel=1e-4)


def test_with_no_lyapunov_function_the_lower_bound_is_kept(monkeypatch):
    monkeypatch.setattr("mdpsolve.optimum.events.solve.find_lyapunov", lambda *_: None)
    solution = solve(cases.queue())
    assert "no Lyapunov function" in solution.advice
    assert 0.999 <= solution.lower[0] <= 1 < solution.upper[0] == np.inf
    assert all(condition.holds for condition in recheck(solution))


@pytest.mark.parametrize(
    ("model", "optimum"), [(cases.lost_sales(), 4.577114), (cases.production_runs(), 5.356747)]
)
def test_an_estimate_does_not_settle_while_its_start_is_unreliable(model, optimum):
    """In a small box an order is mostly lost, so it looks best never to place one."""
    solution = solve(untraceable(model))
    assert "no bound is proven" in solution.advice
    assert solution.estimate == pytest.approx(optimum, rel=1e-4)
    assert not solution.unreliable[0]


def test_an_unstable_model_raises_with_the_reason():
    with pytest.raises(ConvergenceError, match="no policy is stable"):
        solve(cases.queue(1.5))


def assert_partial(solution, stop, optimum):
    assert solution.stop == stop
    assert solution.lower[0] <= optimum <= solution.upper[0]
    assert solution.to_dict()["average_cost"] is None


@pytest.mark.parametrize("reports", [1, 3])
def test_a_time_limit_keeps_the_bounds(reports, clock, tmp_path):
    def progress(_):
        clock.now += 10 / reports + 0.01

    options = {"time_limit": 10, "progress": progress, "allow_partial": True}
    solve(cases.routing(), rtol=1e-9, **options).save(tmp_path / "s.npz")
    solution = Solution.load(tmp_path / "s.npz")
    assert_partial(solution, "time-limit", 4.656470)
    assert all(condition.holds for condition in recheck(solution))


def test_a_memory_limit_keeps_the_bounds():
    solution = solve(cases.routing(), rtol=1e-7, max_memory=100_000, allow_partial=True)
    assert_partial(solution, "memory-limit", 4.656470)
    assert all(condition.holds for condition in recheck(solution))


@pytest.mark.parametrize("model", [cases.routing(), untraceable(cases.routing())])
def test_a_solve_that_is_cancelled_from_the_start(model):
    cancel = threading.Event()
    cancel.set()
    assert_partial(solve(model, cancel=cancel, allow_partial=True), "interrupted", 4.656470)


@pytest.fixture(scope="module", params=[None, 0.1], ids=["average", "discounted"])
def solved(request):
    model = cases.generated("stock", 0)
    return model, solve(model, discount_rate=request.param)


def reopened(solution, folder):
    solution.save(folder / "s.npz")
    return Solution.load(folder / "s.npz")


@pytest.mark.parametrize(
    "copied",
    [
        reopened,
        lambda solution, _: pickle.loads(pickle.dumps(solution)),
        lambda solution, _: dataclasses.replace(solution),
    ],
    ids=["file", "pickle", "replace"],
)
def test_a_copy_keeps_the_figures_the_policy_and_the_proof(solved, copied, tmp_path):
    solution, far = solved[1], {"stock": -(10**6), "material": 3}
    copy = copied(solution, tmp_path)
    assert copy.to_dict() == solution.to_dict()
    assert copy.action(far) == solution.action(far) != "idle"
    assert all(condition.holds for condition in recheck(copy))


def test_no_action_is_given_outside_the_ranges(solved):
    with pytest.raises(InputError, match="outside the ranges"):
        solved[1].action({"stock": 6, "material": 0})


def test_the_arrays_are_for_the_last_truncation(solved):
    model, solution = solved
    limits, rate = solution.truncations[-1].limits, solution.discount_rate
    own, built = solution.mdp, model.to_mdp(limits)
    assert list(own.state_labels) == list(built.state_labels)
    assert own.payoffs == pytest.approx(built.payoffs)
    values = np.random.default_rng(0).normal(size=own.state_count)
    drifts = [
        (mdp.transitions @ values - values[mdp.owners]) / mdp.time_step for mdp in (own, built)
    ]
    assert drifts[0] == pytest.approx(drifts[1])
    cost = evaluate(model, solution.policy, truncate=limits, discount_rate=rate)
    assert cost.estimate == pytest.approx(solution.estimate, rel=1e-4)
    start = own.state_labels.index({"stock": 0, "material": 0})
    assert not solution.unreliable[start]
    rise = [each.values[start + 1] - each.values[start] for each in (solution, cost)]
    assert rise[0] == pytest.approx(rise[1], rel=1e-2)


def test_occupation_and_tables(tmp_path):
    solution = solve(cases.queue())
    assert solution.occupation()[:10] == pytest.approx(LAW[:10], rel=1e-6)
    assert solution.values[:10] == pytest.approx(JOBS[:10] * (JOBS[:10] + 1), rel=1e-3)
    solution.to_csv(tmp_path / "s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == solution.states == solution.truncations[-1].states
    assert list(rows[0]) == list(solution.table()[0])
    assert (float(rows[0]["gain"]), rows[0]["unreliable"]) == (solution.estimate, "False")


@pytest.mark.parametrize("method", ["value-iteration", "policy-iteration", "linear-programming"])
def test_a_method_is_still_used(method):
    solution = solve(gallery.service_rate_control(3, {2: 9, 4: 13, 8: 21}), method=method)
    assert solution.method == method
    assert solution.estimate == pytest.approx(8.475, abs=1e-3)


@pytest.mark.parametrize("rtol", [1e-8, 1e-11])
def test_a_tight_tolerance_still_returns(rtol):
    solution = solve(cases.queue(), rtol=rtol)
    assert solution.estimate == pytest.approx(1, rel=rtol)
    assert solution.lower[0] <= 1 <= solution.upper[0]


@pytest.mark.parametrize("closes", [False, True])
def test_a_server_that_slows_for_good_at_5000_jobs(closes):
    """The queue escapes in the end, however long that takes, unless arrivals stop short of there."""
    events = [
        mdpsolve.Event("in", "0.5 * (x < 100)" if closes else 0.5, {"x": 1}),
        mdpsolve.Event("late", "0.5 * (x >= 5000)" if closes else 0, {"x": 1}),
        mdpsolve.Event("out", "(1 if x < 5000 else 0.4) * (x > 0)", {"x": -1}),
    ]
    model = mdpsolve.EventModel(variables={"x": None}, actions=[0], events=events, cost="x")
    figures = mdpsolve.solve(model, allow_partial=True).to_dict()
    assert figures["upper"] is None
    assert figures["stop"] == (None if closes else "diverging")
    assert figures["average_cost"] == (pytest.approx(1, rel=1e-4) if closes else None)


def test_a_queue_that_only_another_can_drain_is_proven():
    """Each side waits for the other, so V needs a negative term in their product."""
    events = [
        mdpsolve.Event("left", "first", {"x": 1}, cost=-3),
        mdpsolve.Event("right", "second", {"y": 1}, cost=-3),
        mdpsolve.Event("match", "5 * (x > 0) * (y > 0)", {"x": -1, "y": -1}),
    ]
    choices = {"first": [0, 1], "second": [0, 1]}
    model = mdpsolve.EventModel(
        variables={"x": None, "y": None}, actions=choices, events=events, cost="x + y"
    )
    solution, boxed = mdpsolve.solve(model), mdpsolve.solve(model.to_mdp(12))
    assert solution.lower[0] <= boxed.upper[0] and boxed.lower[0] <= solution.upper[0] < 0
