"""What the simulator knows of an event model: its queues, and what a sample of states shows."""

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve.models.events.model import EventModel
from mdpsolve.models.events.outcomes import LARGEST, Outcomes, effects
from mdpsolve.policies.events.policy import sample_states, uncut

#: The sample has so many states, with each variable within so much of its start.
SAMPLE_STATES, SAMPLE_REACH = 64, 6
#: The most events for nothing in a step.
MOST_IDLE = 4


class Moves:
    """The figures that hold for every policy.

    A run starts with each variable at its least, or if it has none, nearest 0. Its distance above
    that start is one *queue*, and its distance below another.
    """

    def __init__(self, model: EventModel) -> None:
        self.model, self.names = model, list(model.variables)
        ranges, size = uncut(model), len(self.names)
        ends = np.clip([ranges.lows, ranges.start, ranges.highs], -LARGEST, LARGEST)
        self.low, self.start, self.high = ends.astype(np.int64)
        below = np.flatnonzero(self.low < self.start)
        #: By queue: its variable, its direction, and whether it has a limit.
        self.variables = np.append(np.arange(size), below)
        self.signs = np.append(np.ones(size, int), -np.ones_like(below))
        self.limited = np.append(self.high < LARGEST, np.zeros(len(below), bool))
        self.owners, self.moved = effects(model)

        rates, jumps = self._sample()
        totals = rates.sum(axis=1)
        #: The length of a step: the sample's mean time to the next event.
        self.step_time = float(np.mean(1 / totals[totals > 0])) if totals.any() else 1.0
        spreads = np.bincount(self.moved, (rates[:, self.owners] * jumps**2).mean(axis=0), size)
        #: By queue, half the variance of its change in a step: with unit jumps, about its arrivals.
        self.spreads = spreads[self.variables] * self.step_time / 2
        self.alternatives = _alternatives(rates)
        #: By stream, the rate at which it runs for nothing while its event cannot happen.
        self.idle_rates = _idle_rates(rates, self.alternatives, MOST_IDLE / self.step_time)

    def levels(self, states: Ints) -> Ints:
        """By state: each queue, and last the total of those with no limit."""
        levels = np.maximum((states - self.start)[:, self.variables] * self.signs, 0)
        return np.column_stack([levels, levels @ ~self.limited])

    def _sample(self) -> tuple[Floats, Floats]:
        """The rates and effects in some states near the start, under every allowed action."""
        states, found = sample_states(self.model, SAMPLE_STATES, SAMPLE_REACH), []
        for action in self.model.actions:
            allowed = Outcomes(self.model, states, action).allowed()
            if allowed.any():
                found.append(Outcomes(self.model, states[allowed], action).moves())
        if not found:
            raise InputError("no action is allowed near the start")
        _, rates, jumps = map(np.concatenate, zip(*found, strict=True))
        return rates, jumps


def _alternatives(rates: Floats) -> list[Ints]:
    """Groups of events that are one stream of arrivals, such as a job's joining or being refused.

    In every line of the sample, exactly one event of a group has a rate, and it is always the same.
    """
    groups, free = [], list(range(rates.shape[1]))
    while free:
        group = [free.pop(0)]
        total = rates[:, group[0]]
        for event in free:
            if rates[:, event].max() == total.max() and not (total * rates[:, event]).any():
                group, total = [*group, event], total + rates[:, event]
        if len(group) > 1 and not np.ptp(total):
            groups.append(np.array(group))
            free = [event for event in free if event not in group]
    return groups


def _idle_rates(rates: Floats, alternatives: list[Ints], most: float) -> Floats:
    """A stream that waits for its event gives each job the same work under every policy.

    That pairs best, unless policies send different jobs to it. Then it is better that the stream
    keep time, if it has just one rate, so that two runs that meet go on together.
    """
    found = np.zeros(rates.shape[1])
    if alternatives:
        peaks = rates.max(axis=0)
        found = np.where(((rates == 0) | (rates == peaks)).all(axis=0), peaks, 0)
        found[np.concatenate(alternatives)] = 0
    return found if found.sum() <= most else np.zeros_like(found)
