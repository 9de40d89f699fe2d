import threading

import pytest

from mdpsolve._core.budget import Budget


def test_timed_work_goes_by_the_clock_whatever_is_counted(clock):
    budget = Budget(100)
    clock.now += 10
    allowance = budget.allow(20)
    allowance.count(1e12)
    clock.now += 5
    assert (allowance.used, allowance.left, allowance.part(0.2).seconds) == (0.25, 15, 3)
    assert (budget.left(), budget.left(0.5)) == (85, 35)


def test_counted_work_ignores_the_clock_until_the_time_limit(clock):
    budget = Budget(100, steps=8e6)
    whole = budget.allow(budget.left())
    part = whole.part(0.5)
    part.count(2e6)
    clock.now += 99
    assert (part.used, whole.used, whole.steps_left, budget.left()) == (0.5, 0.25, 6e6, 8)
    clock.now += 1
    assert (part.used, whole.left) == (1, 0)


@pytest.mark.parametrize("limits", [{"time_limit": 100}, {"steps": 1e8}])
def test_the_least_work_outlasts_an_interruption(clock, limits):
    budget = Budget(cancel=(cancel := threading.Event()), **limits)
    cancel.set()
    allowance, shares = budget.allow(50).part(1, least=2), []
    for _ in range(3):
        shares.append(allowance.used)
        clock.now += 1
        allowance.count(1e6)
    assert shares == [0, 0.5, 1]


def test_a_further_signal_stops_only_the_budget_that_has_it():
    user, own = threading.Event(), threading.Event()
    budget = Budget(cancel=user)
    first, second = budget.until(own), budget.until(threading.Event())
    own.set()
    assert [b.exhausted() for b in (budget, first, second)] == [None, "interrupted", None]
    user.set()
    assert second.exhausted() == "interrupted"
