import math

import numpy as np
import pytest

import mdpsolve
from mdpsolve._core.budget import Budget
from mdpsolve.learning.network import search
from mdpsolve.learning.network.schedule import plan_solve
from tests.cases import load, point


def test_learning_takes_one_core_or_its_turn():
    assert plan_solve("auto", 4) == ("auto", 3, 0.72, 0.02)
    assert plan_solve("learned", 1) == ("marginals", 1, 0.36, math.inf)
    assert plan_solve("table", 4) == ("table", 4, 0.72, math.inf)


@pytest.mark.parametrize(
    ("memory", "money", "expected"),
    [
        ("1GB", 0, [3, 19.4, 7.76, 6.29, 61.65]),
        (100, 0, [5, 47.5, 23.75, 23.04]),
        ("1GB", 10_000, [1, 79.2, 19.21]),
    ],
    ids=["with fitted values", "with no room for them", "with large batches"],
)
def test_each_part_of_the_learning_gets_its_seconds(clock, monkeypatch, memory, money, expected):
    network, given = load("three_points").replace(switching_cost=money), []
    policy = mdpsolve.make_policy(network, "dvo")
    results = {"best_tour": np.arange(3), "grow_plans": [policy], "fit_values": []}
    for name, result in (
        results | {"tune_sheet": mdpsolve.guard(network, policy), "tune_index": policy}
    ).items():

        def spend(*arguments, result=result):
            given.append(arguments[-1].seconds)
            clock.now += given[-1]
            return result

        monkeypatch.setattr(search, name, spend)
    budget = Budget(1000, memory)
    search.Search(network, 0, budget)._learn(budget.allow(100))
    assert given == pytest.approx(expected, abs=0.01)


def test_by_default_a_large_network_gets_a_learned_policy_and_a_bound(monkeypatch):
    """Only the default's length is changed. Nothing here depends on how far the clock lets it get."""
    monkeypatch.setattr("mdpsolve._core.defaults.RECOMMEND_SECONDS", 3)
    points = [point(number, 0.06, 1.0, 1 + number / 4) for number in range(10)]
    network, said = mdpsolve.two_clusters(points[:5], points[5:], stages=2, switching_rate=1), []
    best = mdpsolve.recommend(network, progress=said.append)
    assert (said[0], *said[-2:]) == (
        "solving",
        "choosing among the policies",
        "measuring on fresh runs",
    )
    assert "growing plans" in said
    assert best.method == "learned" and best.policies and best.sheet.lines
    cost = mdpsolve.simulate(network, best, steps=300_000).run_average
    assert (
        0
        < best.lower
        < cost
        < 1.1 * mdpsolve.simulate(network, "polling", steps=300_000).run_average
    )
