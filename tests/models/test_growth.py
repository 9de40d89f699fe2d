import threading

import numpy as np
import pytest

from mdpsolve._core import budget as budgets
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.growth import Attempt, Growth, next_size
from mdpsolve.models.spaces.region import Region


@pytest.fixture
def now(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(budgets, "clock", lambda: now[0])
    return now


def doubling(growth, now):
    """The sizes solved, if a state takes a byte and a second."""
    sizes = []
    for size in growth.regions(1, float):
        sizes.append(size)
        now[0] += size
        growth.proposed = 2 * size
    return sizes


@pytest.mark.parametrize(
    ("seconds", "memory", "sizes", "stop"),
    [(None, 8, [1, 2, 4, 8], "memory-limit"), (5, 100, [1, 2, 4], "time-limit")],
)
def test_regions_grow_until_a_limit(now, seconds, memory, sizes, stop):
    growth = Growth(Budget(seconds, memory))
    assert (doubling(growth, now), growth.stop) == (sizes, stop)


def test_the_first_region_is_tried_however_late_but_only_if_it_fits(now):
    cancel = threading.Event()
    cancel.set()
    growth = Growth(Budget(None, 8, cancel=cancel))
    assert (doubling(growth, now), growth.stop) == ([1], "interrupted")
    assert list(growth.regions(9, float)) == []


def test_the_loop_ends_when_nothing_is_proposed():
    assert list(Growth(Budget()).regions(1, float)) == [1]


def test_an_attempt_is_not_charged_for_the_decision_before_it(now):
    def go_on(attempts):
        now[0] += 100
        return len(attempts) < 2

    growth = Growth(Budget())
    for size in growth.regions(1, float):
        now[0] += size
        if growth.record(size, 1 / size, go_on):
            growth.proposed = 2 * size
    assert growth.attempts == [Attempt(1, 1.0, 1.0), Attempt(2, 0.5, 2.0)]


def test_running_out_halfway_ends_the_work_and_a_fault_is_raised():
    for error in (OutOfTimeError, MemoryError):
        with Growth(Budget()):
            raise error
    with pytest.raises(ZeroDivisionError), Growth(Budget()):
        raise ZeroDivisionError


def test_shapes_stay_within_the_tops():
    tops = np.array([3, 10**15])
    simplex = shapes.fitted_simplex(tops, np.array([1e6, 1e6]), 100)
    assert 80 <= simplex.size <= 100
    assert shapes.dilated(tops, simplex, 2.0).tops[0] == 3
    assert shapes.whole_box(tops, 1e9) is None
    assert shapes.whole_box(np.array([3, 4]), 20).size == 20


def test_the_core_is_what_is_most_often_reached_or_exceeded():
    region = Region.simplex(np.array([5.0, 9.0, 7.0]))
    vectors, shares = region.vectors(), np.random.default_rng(0).random(region.size)
    tails = (vectors[None] >= vectors[:, None]).all(axis=2) @ shares
    core = shapes.likely_core(region, shares, 0.5)
    assert np.array_equal(core.vectors(), vectors[tails >= np.median(tails) * (1 - 1e-12)])


def test_a_region_turns_to_its_fewest_rows_and_not_along_a_thin_spike():
    axes = np.arange(3)
    box, spike = Region.box([1, 7, 3]), Region.simplex(np.array([20.0, 0.5, 0.5]), axes)
    region = shapes.union(box, spike)
    turned, order = shapes.reoriented(region, 1.1)
    assert turned.axes[-1] == 1
    assert np.array_equal(turned.vectors(), region.vectors()[order])
    assert shapes.reoriented(turned, 1.1) is None


@pytest.mark.parametrize("seconds", [5, 9, 20, 70, 300])
def test_the_last_region_takes_most_of_the_time(seconds):
    """A state takes a second, and the gap hardly falls."""
    attempts, left = [Attempt(1, 0.5, 1)], seconds
    while (size := next_size(attempts, 3, 1e-9, left, time_share=0.99)) <= left:
        attempts.append(Attempt(size, 0.99 * attempts[-1].gap, size))
        left -= size
    assert attempts[-1].size > 0.65 * seconds


def test_the_last_region_but_one_leaves_room_for_a_large_step():
    assert next_size([Attempt(100, 0.5, 1)], 3, 1e-9, np.inf, room=8) == 200
