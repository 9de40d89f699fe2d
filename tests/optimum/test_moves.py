"""The schedule of a solve, on a fake clock, with searches that only take time and move bounds."""

from types import SimpleNamespace

import pytest

from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.spaces.growth import Attempt
from mdpsolve.optimum.search.network import effort
from tests.cases import load

SMALL, LARGE = 1000, 2_000_000


class Bounds(SimpleNamespace):
    is_open, states = True, 0

    @property
    def gap(self):
        return self.upper / self.lower - 1

    def improve_polling(self, _):
        return False

    def take_marginals(self, bound, _):
        self.lower = bound


def story(
    clock,
    monkeypatch,
    lowers,
    marginals,
    size=SMALL,
    method="auto",
    proves_upper=False,
    most_seconds=100,
):
    """What happens in 100 s under an upper bound of 100, if each region takes 8 s."""
    events, budget = [], Budget(100)

    class Ladder:
        def __init__(self, *_):
            self.bound, self.proof = 0, "proof"

        def climb(self, seconds, order, quick):
            clock.now += min(seconds, most_seconds)
            if order > 1:
                self.bound = marginals[0] if quick else marginals[1]
                events.append(
                    "quick" if quick else "best" if "rehearsal" in events else "rehearsal"
                )

    monkeypatch.setattr(effort, "Ladder", Ladder)
    bounds = Bounds(model=dynamics(load("three_points")), budget=budget, rtol=1e-3, polling=None)
    bounds.lower, bounds.upper, bounds.has_upper_values, bounds.report = 40, 100, proves_upper, None
    work = effort._Effort(bounds, method)
    for lower in lowers:
        clock.now += 8
        bounds.lower = max(bounds.lower, lower)
        events.append("region")
        if not work._go_on([Attempt(size, bounds.gap, 8)]):
            return [*events, "give up"]
    return events


FAILED = ["region", "quick", "rehearsal"]
STORIES = {
    "close regions go on to the limit": ([96] * 20, (0, 0), {}, ["region"] * 12 + ["give up"]),
    "promising ones, while another fits": (
        [85] * 20,
        (0, 0),
        {"proves_upper": True},
        ["region"] * 12 + ["give up"],
    ),
    "so do those that were asked for": (
        [50] * 20,
        (90, 90),
        {"method": "table"},
        ["region"] * 12 + ["give up"],
    ),
    "lagging ones yield to marginals": ([50] * 20, (70, 85), {}, [*FAILED, "best", "give up"]),
    "and get the time that marginals cannot use": (
        [50] * 20,
        (70, 85),
        {"most_seconds": 2},
        [*FAILED, "best"] + ["region"] * 10 + ["give up"],
    ),
    "unless those are loose too": (
        [50] * 20,
        (55, 60),
        {},
        FAILED + ["region"] * 5 + ["best", "give up"],
    ),
    "or so good that regions can finish": ([50] * 2, (70, 97), {}, [*FAILED, "region"]),
    "a fast rise saves the rehearsal": ([75, 97], (60, 85), {}, ["region", "quick", "region"]),
    "quick bounds help large regions through the trial": (
        [50] * 2,
        (85, 90),
        {"size": LARGE, "proves_upper": True},
        ["region", "quick", "region"],
    ),
    "but do not undo a failed one": (
        [50] * 2,
        (85, 90),
        {"proves_upper": True},
        [*FAILED, "best", "give up"],
    ),
}


@pytest.mark.parametrize("name", STORIES)
def test_the_moves(clock, monkeypatch, name):
    lowers, marginals, options, expected = STORIES[name]
    assert story(clock, monkeypatch, lowers, marginals, **options) == expected
