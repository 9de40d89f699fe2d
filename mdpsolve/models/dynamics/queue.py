"""The arithmetic of service in phases.

A queue's *level* is the number of service phases left in it, which for exponential service is its
number of jobs.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mdpsolve._core.arrays import Floats, Ints

if TYPE_CHECKING:
    from mdpsolve.models.network.network import Network


class Service:
    """The service at one demand point: the ``rates`` of its phases, and one over its mean time."""

    def __init__(self, rates: tuple[float, ...], mean_rate: float) -> None:
        self._rates, self._mean_rate = np.array(rates), mean_rate

    @property
    def progress(self) -> Floats:
        """By phase, the share of a job's expected work that is done when the phase begins."""
        times = 1 / self._rates
        return (np.cumsum(times) - times) * self._mean_rate

    def jobs(self, levels: Ints) -> Ints:
        """The jobs present at each level, the one in progress included."""
        return -(-levels // len(self._rates))

    def phase_rate(self, levels: Ints) -> Floats:
        """The rate of the current phase at each level; 0 in an empty queue."""
        return np.where(levels > 0, self._rates[-levels % len(self._rates)], 0.0)

    def remaining(self, per_phase: Floats, levels: Ints) -> Floats:
        """The sum of ``per_phase`` over the phases left at each level."""
        partial = np.concatenate([[0.0], np.cumsum(per_phase[::-1])])
        full, left = np.divmod(levels, len(per_phase))
        return np.asarray(full * partial[-1] + partial[left])

    def work(self, levels: Ints) -> Floats:
        """The expected service time left at each level."""
        return self.remaining(1 / self._rates, levels)


def jobs_and_phases(network: Network, levels: Ints) -> tuple[Ints, Ints]:
    """For level vectors: the jobs in each queue, and the phases that its first job has done."""
    fewer, done = np.divmod(-levels, network.phase_counts)
    return -fewer, done


def work_by_queue(network: Network, levels: Ints) -> Floats:
    """The expected service time left in each queue, for level vectors given one per line."""
    points = zip(network.demand_points, levels.T, strict=True)
    return np.column_stack([point._service.work(level) for point, level in points])


def mean_progress(network: Network) -> Floats:
    """By demand point, the mean share of a job that is done, if no job is ever interrupted."""
    shares = [(p._service.progress / p.service_phases).sum() for p in network.demand_points]
    return network.arrival_rates * shares


def mean_excess(network: Network) -> float:
    """The mean cost of counting a job in service as whole, and not by its remaining work."""
    return float(network.holding_costs @ mean_progress(network))


def work_noise(network: Network) -> Floats:
    """λ E[S²], by demand point, where S is a service time."""
    variances = [sum(rate**-2 for rate in point.service_phases) for point in network.demand_points]
    return network.arrival_rates * (network.service_rates**-2.0 + variances)
