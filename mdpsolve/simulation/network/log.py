"""Each job's time in the system, and each changeover, in bounded memory.

A queue is served in order of arrival, so a ring of arrival times gives each sojourn as it ends.
Sojourns are counted in bins of equal relative width.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.simulation.performance import ChangeoverRate, QueueMeans, SimulatedQueue

QUANTILES = ("0.5", "0.9", "0.95", "0.99")
#: A quantile is given if at least so many jobs lie beyond it.
LEAST_BEYOND = 10
#: The rings hold at most so many jobs in all. A queue that outgrows its own has no quantiles.
RING_JOBS = 2**22
#: Compiled code returns when it has noted so many sojourns.
LINES = 2**14
#: Bins to a doubling, which puts a quantile within 0.3%. One is centred on the mean service time,
#: which with fixed times is the sojourn of every job that does not wait.
BINS = 128
#: The doublings below and above that time which the bins cover.
BELOW, ABOVE = 12, 36
#: The places in `Log.marks`: the sojourns noted, and the demand point that the server was last at.
NOTED, LAST_POINT = range(2)


class Log(NamedTuple):
    """What compiled code notes. Times are in steps."""

    clock: Floats  # one number: the time at which the present call began
    marks: Ints
    arrivals: Floats  # by queue: a ring, whose length is a power of 2
    served: Ints  # by queue
    changeovers: Ints  # by source and target
    stays: Floats  # the sojourns since they were last read
    queues: Ints  # and where they were spent


def new_log(size: int) -> Log:
    """For so many queues. A log for none notes nothing."""
    ring, lines = RING_JOBS >> (size - 1).bit_length(), LINES if size else 0
    return Log(
        clock=np.zeros(1),
        marks=np.zeros(2, np.int64),
        arrivals=np.zeros((size, ring)),
        served=np.zeros(size, np.int64),
        changeovers=np.zeros((size, size), np.int64),
        stays=np.zeros(lines),
        queues=np.zeros(lines, np.int64),
    )


@inline_kernel
def note_arrival(log: Log, queue: int, ahead: int, clock: float) -> None:
    """A job joins a queue, behind so many others."""
    place = (log.served[queue] + ahead) & (log.arrivals.shape[1] - 1)
    log.arrivals[queue, place] = log.clock[0] + clock


@inline_kernel
def note_departure(log: Log, queue: int, clock: float) -> None:
    """A queue's first job is completed."""
    place, line = log.served[queue] & (log.arrivals.shape[1] - 1), log.marks[NOTED]
    log.stays[line], log.queues[line] = log.clock[0] + clock - log.arrivals[queue, place], queue
    log.served[queue] += 1
    log.marks[NOTED] += 1


@inline_kernel
def note_move(log: Log, point: int) -> None:
    """The server reaches a demand point. To come back to the last one is no changeover."""
    if point != log.marks[LAST_POINT]:
        log.changeovers[log.marks[LAST_POINT], point] += 1
        log.marks[LAST_POINT] = point


class Observer:
    """Keeps a `Log`, and sums it up.

    A run that counts whole steps gives a ``seed``. A sojourn of k steps then lasts as long as k
    ticks of a Poisson clock, which is drawn here: the steps alone would understate the spread.
    """

    def __init__(self, model: Dynamics, seed: int | np.random.SeedSequence | None) -> None:
        size, self._model = len(model.queues), model
        self.log = new_log(size)
        self._since = 0.0  # the time from which the counts run
        self._ticks = None if seed is None else np.random.default_rng(seed)
        self._service_steps = model.uniformization_rate / model.service_rates
        self._counts = np.zeros((size, BINS * (BELOW + ABOVE)), np.int64)

    def read(self) -> None:
        """Count the sojourns that have been noted."""
        log, noted = self.log, self.log.marks[NOTED]
        stays, queues = log.stays[:noted], log.queues[:noted]
        if self._ticks is not None:
            stays = self._ticks.standard_gamma(stays)
        doublings = np.log2(np.maximum(stays / self._service_steps[queues], 2.0**-BELOW))
        width = self._counts.shape[1]
        bins = np.minimum(np.rint((doublings + BELOW) * BINS).astype(np.int64), width - 1)
        np.add.at(self._counts.reshape(-1), queues * width + bins, 1)
        log.marks[NOTED] = 0

    def clear(self) -> None:
        """Forget what has been counted, but not the jobs that are waiting."""
        self._counts[:] = self.log.changeovers[:] = self.log.marks[NOTED] = 0
        self._since = float(self.log.clock[0])

    def _quantiles(self, queue: int, most_jobs: int) -> dict[str, float | None]:
        found: dict[str, float | None] = dict.fromkeys(QUANTILES)
        within = np.cumsum(self._counts[queue])
        for key in QUANTILES:
            rank = round(float(key) * within[-1])
            if within[-1] - rank >= LEAST_BEYOND and most_jobs <= self.log.arrivals.shape[1]:
                doublings = np.searchsorted(within, rank) / BINS - BELOW
                found[key] = float(2**doublings / self._model.service_rates[queue])
        return found

    def performance(self, queues: tuple[QueueMeans, ...], most_jobs: Ints) -> dict[str, Any]:
        """The fields of a `Simulation` that need a log."""
        self.read()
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
