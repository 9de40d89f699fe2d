import functools
import json
import threading
from dataclasses import replace

import numpy as np
import pytest

import mdpsolve
from mdpsolve import DemandPoint, Network
from mdpsolve._core.budget import STEPS_PER_SECOND, Budget
from mdpsolve.learning.network import contest
from mdpsolve.learning.network.search import Search
from mdpsolve.learning.network.trial import FreshRace
from mdpsolve.policies.network.policy import actions_at
from tests.cases import ROOT, load, path, point

STEPS = 1_500_000
PLANT = Network(
    [
        DemandPoint("a", arrival_rate=0.3, service_phases=[3, 2], holding_cost=1),
        DemandPoint("b", arrival_rate=0.9, service_rate=1, holding_cost=1, capacity=4, loss_cost=2),
        DemandPoint("c", arrival_rate=0.1, service_rate=2, holding_cost=3),
    ],
    [("a", "b"), ("b", "c"), ("a", "c")],
    switching_rate=3,
    switching_cost=4,
)


@functools.cache
def learned(network):
    return mdpsolve.recommend(network, method="learned", steps=STEPS)


def test_where_a_table_converges_that_is_the_answer():
    network = load("three_points")
    best = mdpsolve.recommend(network, steps=300_000)
    assert (best.method, best.half_width, best.stop) == ("table", None, None)
    assert best.lower <= 3.65927 <= best.upper
    assert best.gap == best.average_cost / best.lower - 1 < 1e-3
    assert [entry.excess > 0 for entry in best.policies] == [True] * 4


@pytest.mark.parametrize("network", [load("three_points"), PLANT], ids=["paper", "plant"])
def test_a_learned_policy_is_near_the_optimum_and_beats_the_heuristics(network):
    best, optimum = learned(network), mdpsolve.solve(network)
    exact = mdpsolve.evaluate(network, best.policy.inner, truncate=22).average_cost
    assert (best.method, best.stop) == ("learned", None)
    assert best.lower <= optimum.upper
    assert exact < 1.01 * optimum.upper
    assert all(entry.diverging or entry.excess > 0 for entry in best.policies)
    assert best.average_cost == pytest.approx(exact, abs=2 * best.half_width)


def test_reported_intervals_cover_the_exact_cost_at_about_their_rate():
    network = load("three_points")
    policy = learned(network).policy
    exact, covered, errors = (
        mdpsolve.evaluate(network, policy.inner, truncate=22).average_cost,
        0,
        [],
    )
    for seed in range(60):
        steps = Budget().allow(33_000 * contest.STEP_COST / STEPS_PER_SECOND)
        (run,) = FreshRace(network, [policy], [], seed).runs(steps)
        covered += abs(run.average_cost - exact) <= run.half_width
        errors.append((run.average_cost - exact) / run.half_width)
    assert np.std(errors) > 0.35  # about 0.5, unless the intervals are too wide
    assert covered >= 52  # a binomial with the chance 0.95 is below this 3 times in 1,000


def test_a_seed_and_steps_repeat_the_result():
    first, again, other = (
        mdpsolve.recommend(PLANT, method="learned", steps=100_000, seed=seed).to_dict()
        | {"seconds": 0}
        for seed in (1, 1, 2)
    )
    assert json.dumps(first) == json.dumps(again)  # as text, since NaN differs from itself
    assert first["average_cost"] != other["average_cost"]


def candidates():
    network = load("three_points")
    found = Search(network, 0, Budget(steps=STEPS))._learn(Budget().allow(0.7))
    return [*found, mdpsolve.guard(network, "2-stop"), mdpsolve.solve(network).policy]


def test_every_kind_of_saved_policy_decides_as_the_one_in_memory(tmp_path):
    best, kinds = learned(load("three_points")), set()
    levels = np.random.default_rng(0).geometric(0.1, (2000, 3)) - 1
    for policy in candidates():
        replace(best, policy=policy).save(file := tmp_path / "best.npz")
        stored = mdpsolve.Recommendation.load(file)
        assert stored.to_dict() == replace(best, policy=policy).to_dict()
        for node in range(6):
            assert np.array_equal(*(actions_at(p, node, levels) for p in (stored.policy, policy)))
        kinds.add(getattr(policy, "inner", policy).name)
    assert kinds == {
        "fitted values",
        "plans",
        "tuned index",
        "rule sheet",
        "polling-table",
        "2-stop",
        "optimal",
    }


@pytest.mark.parametrize("moment", ["solving", "fitting"])
def test_an_interrupted_run_returns_a_usable_policy(moment):
    network, cancel = load("three_points"), threading.Event()

    def progress(text):
        if text.startswith(moment):
            cancel.set()

    best = mdpsolve.recommend(
        network, method="learned", steps=STEPS, progress=progress, cancel=cancel
    )
    run = mdpsolve.simulate(network, best, steps=200_000)
    assert best.stop == "interrupted"
    assert run.average_cost < mdpsolve.evaluate(network, "polling").average_cost * 1.05


def test_a_time_limit_that_leaves_no_time_is_not_silent():
    best = mdpsolve.recommend(load("starved"), time_limit=1e-6)
    assert best.stop == "time-limit"
    assert "allow more time" in best.advice


@pytest.mark.parametrize(
    "network",
    [
        Network([point("a", 0.5, 1.0)]),
        Network(
            [
                DemandPoint(n, arrival_rate=2, service_rate=1, holding_cost=1, capacity=2)
                for n in "ab"
            ],
            [("a", "b")],
            switching_rate=1,
        ),
    ],
    ids=["one queue", "overloaded"],
)
def test_odd_networks_get_a_near_optimal_policy(network):
    best = mdpsolve.recommend(network, method="learned", steps=500_000)
    assert best.average_cost == pytest.approx(mdpsolve.solve(network).average_cost, rel=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "learnt"}, "did you mean 'learned'"),
        ({"steps": 0}, "steps"),
        ({"time_limit": np.inf}, "finite"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(mdpsolve.InputError, match=cause):
        mdpsolve.recommend(PLANT, **options)


def test_an_unstable_network_is_refused():
    with pytest.raises(mdpsolve.InputError, match="no policy is stable"):
        mdpsolve.recommend(load("detour").replace(load=1.1))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("plan_parents", lambda a: a + 5),
        ("plan_aims", lambda a: a + 1),
        ("resting", lambda a: a - 9),
        ("value_pairs", lambda a: a + 99),
        ("value_tops", lambda a: a + 10**9),
        ("value_weights", lambda a: a[1:]),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, name, change):
    arrays = dict(np.load(ROOT / "tests/stored/recommendation-1.npz"))
    np.savez(file := tmp_path / "damaged.npz", **arrays | {name: change(arrays[name])})
    with pytest.raises(mdpsolve.InputError, match="not fit"):
        mdpsolve.Recommendation.load(file)


def test_the_commands_take_the_saved_file(cli, tmp_path):
    model, file, picture = path("detour"), tmp_path / "best.npz", tmp_path / "best.png"
    made = cli("recommend", model, "--method", "learned", "--steps", STEPS, "--out", file, "--json")
    assert made.status == 0
    exact = cli("evaluate", model, "--policy", file, "--json").json
    assert exact["lower"] <= exact["average_cost"] <= exact["upper"] < 1.01 * 0.83257
    assert made.json["average_cost"] == pytest.approx(
        exact["upper"], abs=2 * made.json["half_width"]
    )
    for command in (
        ["decide", model, "--policy", file, "--at", 6, "--jobs", "1,4"],
        ["simulate", model, "--policy", file, "--steps", 50_000],
        ["compare", model, "--policy", file, "--steps", 50_000],
        ["plot", "path", model, "--policy", file, "--out", picture],
        ["plot", "regions", file, "--out", picture],
    ):
        assert cli(*command)[::2] == (0, "")
    assert "a recommended policy" in cli("verify", file).err


def test_names_stay_text_on_the_page_and_in_the_terminal(cli, tmp_path):
    names = ["<script>alert(1)</script>", "$x^$\x1b[31m"]
    network = Network([point(name, 0.2, 1.0) for name in names], [names], switching_rate=1)
    network.save(model := tmp_path / "a&b.toml")
    shown = cli("recommend", model, "--steps", 200_000, "--report", page := tmp_path / "page.html")
    text = page.read_text()
    assert (shown.status, "\x1b" in shown.out) == (0, False)
    assert "&lt;script&gt;" in text and "<script" not in text and "a&amp;b" in text
    assert "src=" not in text and "href" not in text


def test_many_queues_get_a_policy_that_beats_the_papers():
    rng = np.random.default_rng(0)
    points = [
        point(number, 0.02 * rate, rate, cost)
        for number, (rate, cost) in enumerate(rng.uniform(0.2, 1, (24, 2)))
    ]
    network = mdpsolve.two_clusters(points[:12], points[12:], stages=3, switching_rate=0.4)
    policy = Search(network, 0, Budget(steps=1_000_000)).learned_policy()
    ours, *theirs = (mdpsolve.simulate(network, p).run_average for p in (policy, "dvo", "2-from-4"))
    assert ours < 0.98 * min(theirs)
