"""An event model's simulator. It follows the events in continuous time, so rates need no bound.

A step is a length of time that depends on the model alone. So two policies' batches cover the same
times, and the same arrivals, however many other events each has.
"""

from typing import Any

import numpy as np

from mdpsolve._core.arrays import Bools, Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.model import EventModel
from mdpsolve.models.system import Batches
from mdpsolve.policies.events.policy import EventPolicy
from mdpsolve.simulation.events.kernels import ENDED, MISSED, Run, scout, walk
from mdpsolve.simulation.events.moves import Moves
from mdpsolve.simulation.events.rows import Rows
from mdpsolve.simulation.performance import EventRate, VariableMean
from mdpsolve.simulation.runs import half_width

#: The random numbers that an event draws at a time.
STREAM = 8192
#: Rates may grow so fast that time all but stops. So `advance` ends early after so many events for
#: each step, if it has also had the second figure.
MOST_EVENTS, SPARE_EVENTS = 16, 4096
#: The fewest and the most states that are guessed ahead.
LEAST_AHEAD, MOST_AHEAD = 16, 8192


class Simulator:
    """A run from the model's start. Nothing is compiled for a policy, so ``planned`` is not used."""

    why_not_compiled, overloaded = None, False

    def __init__(self, model: EventModel, policy: EventPolicy, seed: int, planned: int = 0) -> None:
        self._moves = moves = Moves(model)
        self._rows = Rows(moves, policy)
        self.queues = tuple(moves.names[variable] for variable in moves.variables)
        self.step_time, self.arrival_chances = moves.step_time, moves.spreads
        self._sources = np.random.Generator(np.random.SFC64(seed)).spawn(len(model.events))
        streams = np.array([source.standard_exponential(STREAM) for source in self._sources])
        #: Each variable's present value.
        self.state = moves.start.copy()
        used = np.ones(len(streams), np.int64)
        self._run = Run(self.state, streams[:, 0].copy(), streams, used, np.zeros(2))
        self._tally, self._ahead = self._blank(), LEAST_AHEAD

    def _blank(self) -> Batches:
        levels = self._moves.levels(self.state[None])[0]
        counts = np.zeros(len(self._sources) + 1, np.int64)
        return Batches(0.0 * levels, np.zeros(1), levels, levels.copy(), counts, np.zeros(1))

    def end_batch(self) -> Batches:
        """The statistics since the last call."""
        tally, self._tally = self._tally, self._blank()
        return tally._replace(areas=tally.areas[:-1], counts=tally.counts[:-1])

    def filled(self, found: Batches) -> Bools:
        """By queue: whether it has a limit."""
        return self._moves.limited

    def costs(self, found: Batches) -> Floats:
        """By batch, the integral of the cost rate, in one part."""
        return found.paid

    def performance(self, found: Batches) -> dict[str, Any]:
        """Each variable's mean and each event's rate."""
        moves, duration = self._moves, float(found.times.sum())
        areas = found.times * moves.start
        np.add.at(areas.T, moves.variables, (found.areas * moves.signs).T)

        def estimates(totals: Floats) -> tuple[list[float], list[float]]:
            widths = list(map(half_width, (totals / found.times).T))
            return (totals.sum(axis=0) / duration).tolist(), widths

        names = [event.name for event in moves.model.events]
        return {
            "variables": tuple(map(VariableMean, moves.names, *estimates(areas))),
            "events": tuple(map(EventRate, names, *estimates(found.counts))),
            "duration": duration,
            "queues": (),
            "shares": None,
            "costs": None,
        }

    def advance(self, steps: int) -> None:
        """Take some steps."""
        self.advance_within(steps, None)

    def advance_within(self, steps: int, budget: Budget | None) -> None:
        """`advance`, but give up partway if the budget runs out."""
        run = self._run
        run.left[:] = steps * self.step_time, max(MOST_EVENTS * steps, SPARE_EVENTS)
        while run.left[1] > 0:
            before = run.left[1]
            stop = walk(self._rows.table, run, self._tally)
            self._ahead += 2 * int(before - run.left[1])
            if stop == MISSED:
                self._look_ahead()
            elif stop != ENDED and run.used[stop] == STREAM:
                self._sources[stop].standard_exponential(out=run.streams[stop])
                run.used[stop] = 0
            if stop == ENDED or (budget is not None and budget.exhausted()):
                return

    def _look_ahead(self) -> None:
        """Enter the states that seem to come next: about twice as many as the last guess got right.

        A wrong guess only wastes time. Right ones keep an unstable run quick, in ever new states.
        """
        run, path = self._run, np.empty((min(self._ahead, MOST_AHEAD), len(self.state)), np.int64)
        copy = Run(run.state.copy(), run.work.copy(), run.streams, run.used.copy(), run.left.copy())
        self._rows.fill(path[: scout(self._rows.table, copy, path)])
        self._ahead = LEAST_AHEAD
