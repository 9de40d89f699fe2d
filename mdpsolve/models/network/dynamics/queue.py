"""What happens at one queue.

A queue's *level* is the number of service phases left in it, which for exponential service is its
number of jobs. Each method takes a level, or an array of them.
"""

from dataclasses import dataclass

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints

#: A capacity that no queue reaches, and whose levels still fit in 64 bits.
UNLIMITED = 10**15


@dataclass(frozen=True, eq=False)
class Queue:
    """Poisson arrivals, a cost for each job present, and service in exponential phases."""

    arrival_rate: float
    holding_cost: float
    phase_rates: Floats
    #: One over the mean service time.
    service_rate: float
    #: The most jobs present, or `UNLIMITED`; and the cost of each arrival that finds so many.
    capacity: int
    loss_cost: float

    @property
    def step(self) -> int:
        """The levels that an arrival adds. A phase of service takes one away."""
        return len(self.phase_rates)

    @property
    def full_level(self) -> int:
        """The least level at which the queue is full."""
        return (self.capacity - 1) * self.step + 1

    @property
    def progress(self) -> Floats:
        """By phase, the share of a job's expected work that is done when the phase begins."""
        times = 1 / self.phase_rates
        return np.append(0.0, np.cumsum(times[:-1])) * self.service_rate

    def jobs(self, levels: Ints) -> Ints:
        """The jobs present, the one in progress included."""
        return -(-levels // self.step)

    def is_full(self, levels: Ints) -> Bools:
        """Whether an arrival would be lost."""
        return levels >= self.full_level

    def cost(self, levels: Ints) -> Floats:
        """The cost per unit of time, of holding the jobs and of losing arrivals."""
        losses = np.where(self.is_full(levels), self.arrival_rate * self.loss_cost, 0.0)
        return self.holding_cost * self.jobs(levels) + losses

    def phase_rate(self, levels: Ints) -> Floats:
        """The rate of the current phase while the server stays here; 0 in an empty queue."""
        return np.where(levels > 0, self.phase_rates[-levels % self.step], 0.0)

    def remaining(self, per_phase: Floats, levels: Ints) -> Floats:
        """The sum of ``per_phase`` over the phases that are left."""
        partial = np.concatenate([[0.0], np.cumsum(per_phase[::-1])])
        full, left = np.divmod(levels, self.step)
        return np.asarray(full * partial[-1] + partial[left])

    def work(self, levels: Ints) -> Floats:
        """The expected service time that is left."""
        return self.remaining(1 / self.phase_rates, levels)

    def work_variance(self, levels: Ints) -> Floats:
        """The variance of that time."""
        return self.remaining(self.phase_rates**-2.0, levels)
