"""Each job's time in the system, and each changeover, in bounded memory.

A queue is served in order of arrival, so a ring of arrival times gives each sojourn as it ends.
Sojourns are counted in bins of about equal relative width.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.simulation.performance import ChangeoverRate, QueueMeans, SimulatedQueue

QUANTILES = ("0.5", "0.9", "0.95", "0.99")
#: A quantile is given if at least so many jobs lie beyond it.
LEAST_BEYOND = 10
#: The rings hold at most so many jobs in all. A queue that outgrows its own has no quantiles.
RING_JOBS = 2**22
#: A sojourn's bin is its float, rounded by so many bits. Eight are left, so it moves by under 0.2%.
#: The unit is the mean service time, which with fixed times is the sojourn of a job that never waits.
DROPPED_BITS = 44
#: The bins cover this range.
SHORTEST, LONGEST = 2.0**-12, 2.0**36
FIRST_BIN, LAST_BIN = (np.array([SHORTEST, LONGEST]).view(np.int64) >> DROPPED_BITS).tolist()
#: A gamma variable is taken to lie within so many standard deviations of its mean, and as many units.
DEVIATIONS = 7


class Log(NamedTuple):
    """What compiled code notes. Times are in steps."""

    clock: Floats  # one number: the time at which the present call began
    last_point: Ints  # one number: the demand point that the server was last at
    arrivals: Floats  # by queue: a ring, whose length is a power of 2
    heads: Ints  # by queue: its first job's place in the ring
    service_chances: Floats  # by queue: one over its mean service time
    sojourns: Ints  # by queue and bin
    changeovers: Ints  # by source and target


def new_log(service_chances: Floats) -> Log:
    """For some queues. A log for none notes nothing."""
    size = len(service_chances)
    return Log(
        clock=np.zeros(1),
        last_point=np.zeros(1, np.int64),
        arrivals=np.zeros((size, RING_JOBS >> (size - 1).bit_length())),
        heads=np.zeros(size, np.int64),
        service_chances=service_chances,
        sojourns=np.zeros((size, LAST_BIN - FIRST_BIN + 1), np.int64),
        changeovers=np.zeros((size, size), np.int64),
    )


@inline_kernel
def note_arrival(log: Log, queue: int, ahead: int, clock: float) -> None:
    """A job joins a queue, behind so many others."""
    place = (log.heads[queue] + ahead) & (log.arrivals.shape[1] - 1)
    log.arrivals[queue, place] = log.clock[0] + clock


@inline_kernel
def note_departure(log: Log, queue: int, behind: int, clock: float) -> None:
    """A queue's first job is completed, and so many are left."""
    head = log.heads[queue]
    stay = (log.clock[0] + clock - log.arrivals[queue, head]) * log.service_chances[queue]
    bits = np.float64(min(max(stay, SHORTEST), LONGEST)).view(np.int64)
    log.sojourns[queue, ((bits + (1 << DROPPED_BITS - 1)) >> DROPPED_BITS) - FIRST_BIN] += 1
    # An empty queue begins again, so that little of the ring is ever touched.
    log.heads[queue] = (head + 1) & (log.arrivals.shape[1] - 1) if behind else 0


@inline_kernel
def note_move(log: Log, point: int) -> None:
    """The server reaches a demand point. To come back to the last one is no changeover."""
    if point != log.last_point[0]:
        log.changeovers[log.last_point[0], point] += 1
        log.last_point[0] = point


def _gamma_quantile(shapes: Floats, counts: Ints, rank: int, near: float) -> float:
    """The time by which ``rank`` of some gamma variables are expected to end.

    There are ``counts`` with each of the rising ``shapes``, and ``near`` is the shape of that rank.
    """
    reach = DEVIATIONS * (np.sqrt(near) + 1)
    first, last = np.searchsorted(shapes, [near - 2 * reach, near + 3 * reach])
    shapes, counts, rank = shapes[first:last], counts[first:last], rank - counts[:first].sum()

    def surplus(time: float) -> float:
        return float(counts @ gammainc(shapes, time) - (rank - 0.5))

    return float(brentq(surplus, max(near - reach, 0), near + reach, rtol=1e-4))


class Observer:
    """Keeps a `Log`, and sums it up.

    If the run counts ``whole_steps``, a sojourn of k steps lasts as long as k ticks of a Poisson
    clock, which is a gamma variable: the steps alone would understate the spread.
    """

    def __init__(self, model: Dynamics, whole_steps: bool) -> None:
        self._model, self._whole_steps = model, whole_steps
        self.log = new_log(model.service_rates / model.uniformization_rate)
        self._since = 0.0  # the time from which the counts run

    def clear(self) -> None:
        """Forget what has been counted, but not the jobs that are waiting."""
        self.log.sojourns[:] = self.log.changeovers[:] = 0
        self._since = float(self.log.clock[0])

    def _quantiles(self, queue: int, most_jobs: int) -> dict[str, float | None]:
        found: dict[str, float | None] = dict.fromkeys(QUANTILES)
        counts = self.log.sojourns[queue, bins := np.flatnonzero(self.log.sojourns[queue])]
        stays = ((bins + FIRST_BIN) << DROPPED_BITS).view(float) / self.log.service_chances[queue]
        for key in QUANTILES:
            rank = round(float(key) * counts.sum())
            if counts.sum() - rank >= LEAST_BEYOND and most_jobs <= self.log.arrivals.shape[1]:
                steps = stays[np.searchsorted(np.cumsum(counts), rank)]
                if self._whole_steps:
                    steps = _gamma_quantile(stays, counts, rank, steps)
                found[key] = float(steps / self._model.uniformization_rate)
        return found

    def performance(self, queues: tuple[QueueMeans, ...], most_jobs: Ints) -> dict[str, Any]:
        """The fields of a `Simulation` that need a log."""
        names, rates = self._model.nodes, self.log.changeovers / (self.log.clock[0] - self._since)
        rates *= self._model.uniformization_rate
        pairs = (
            ChangeoverRate(names[source], names[target], float(rates[source, target]))
            for source, target in np.argwhere(rates)
        )
        return {
            "queues": tuple(
                SimulatedQueue(**vars(means), sojourn_quantiles=self._quantiles(i, most_jobs[i]))
                for i, means in enumerate(queues)
            ),
            "changeover_rate": float(rates.sum()),
            "changeovers": tuple(sorted(pairs, key=lambda pair: -pair.rate)),
        }
