"""Runs and races ask only for the `Simulator` protocol, so they take a model that is no network."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from mdpsolve._core.budget import Budget
from mdpsolve.models.system import Batches
from mdpsolve.simulation import race, runs
from mdpsolve.simulation.batches import Series


class Walk:
    """An M/M/1 queue, uniformized, whose policy sets the chance of a service."""

    queues, overloaded, why_not_compiled = ("stock",), False, None

    def __init__(self, arrival, policy, seed, planned):
        self.arrival_chances, self.service = np.array([arrival]), policy.service
        self.rng, self.path = np.random.default_rng(seed), [0]

    def advance(self, steps):
        for draw in self.rng.random(steps).tolist():
            move = int(draw < self.arrival_chances[0]) - int(draw > 1 - self.service)
            self.path.append(max(self.path[-1] + move, 0))

    def advance_within(self, steps, budget):
        self.advance(steps)

    def end_batch(self):
        path, self.path = self.path, self.path[-1:]
        return batch(sum(path[1:]), len(path) - 1, min(path), max(path))

    def filled(self, found):
        return np.array([False])

    def costs(self, found):
        return found.areas

    def performance(self, found):
        return {"queues": (), "shares": None, "costs": None}


def batch(area, time, least, most):
    return Batches(*map(np.array, ([area], [time], [least] * 2, [most] * 2, [], [])))


def serving(chance):
    return SimpleNamespace(name=f"serve {chance}", service=chance)


def test_a_run_covers_the_closed_form_and_names_a_growing_queue():
    stable = runs.run(partial(Walk, 0.2), serving(0.4), 100_000, 0, Budget())
    assert stable.average_cost == pytest.approx(1, abs=2 * stable.half_width)
    assert stable.half_width < 0.1
    unstable = runs.run(partial(Walk, 0.4), serving(0.2), 5000, 0, Budget())
    assert (unstable.growing_queues, unstable.average_cost) == (("stock",), None)


def test_a_race_measures_the_difference():
    both = race.Race(partial(Walk, 0.2), [serving(0.4), serving(0.6)], 0)
    while both.runners[0].series.length < 4096:
        both.advance(1)
    excess, width = race.excess(*map(both.result, both.runners))
    assert excess == pytest.approx(1 - 0.5, abs=2 * width)
    assert width < 0.1


@pytest.mark.parametrize(
    ("pieces", "times"), [(3, [1, 1, 1]), (4, [2, 2]), (7, [2, 2, 3]), (8, [4, 4]), (9, [4, 5])]
)
def test_a_series_halves_its_batches_and_loses_nothing(pieces, times):
    series = Series(4, 1)
    for number in range(pieces):
        series.add(batch(number, 1, number, number), 1)
    found = series.closed()
    assert found.times.ravel().tolist() == times
    assert found.areas.sum() == sum(range(pieces))
    assert (found.least[0, 0], found.most[-1, 0]) == (0, pieces - 1)
