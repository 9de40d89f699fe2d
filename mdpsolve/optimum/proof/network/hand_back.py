"""Joining a region's values to its polling fallback, so that together they prove an upper bound."""

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.network.polling.drift import cost_top, roundings, value_rounding
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.tabular import Fallback

#: The hand-back set is taken this much larger and smaller, since the policy tests it in floats.
SLACK = 1e-9


def _row_workloads(model: Dynamics, region: Region, slopes: Floats, rows: Ints) -> Floats:
    workloads = np.zeros(len(rows))
    for axis, queue in enumerate(region.axes[:-1]):
        workloads += slopes[queue] * model.queues[queue].work(rows[:, axis])
    return workloads


def least_workload_outside(model: Dynamics, region: Region, slopes: Floats) -> float:
    """The least ``slopes @ work`` of a vector within the capacities and not in the region."""
    inner = region.axes[-1]
    ends = slopes[inner] * model.queues[inner].work(region.lengths)
    least = (_row_workloads(model, region, slopes, region.rows) + ends).min(
        initial=np.inf, where=region.lengths <= model.tops[inner]
    )
    for axis in range(len(region.axes) - 1):
        below_top = region.rows[:, axis] < model.tops[region.axes[axis]]
        rows = region.rows[(region.rows_ahead[axis] < 0) & below_top]
        rows[:, axis] += 1
        least = min(least, _row_workloads(model, region, slopes, rows).min(initial=np.inf))
    return float(least)


def fallback_bound(lyapunov: PollingLyapunov, fallback: Fallback) -> float:
    """A proven bound on cost plus drift for as long as the fallback is in charge."""
    top = cost_top(lyapunov, fallback.slopes)
    return top + abs(top) * 1e-12 - fallback.threshold * (1 - SLACK)


def exit_rounding(lyapunov: PollingLyapunov, region: Region, offset: float) -> float:
    """What rounding in the lumps, and in the policy's choice of a first target, adds to a drift."""
    model = lyapunov.model
    error = 3 * value_rounding(lyapunov, region.tops + model.phase_counts)
    error += roundings(model) * EPSILON * abs(offset)  # a sum of lumps may cancel the holding cost
    return float(model.arrival_rates.sum() * error)


class ReturnStates:
    """The states where polling can hand back: a service phase has just ended at its target."""

    def __init__(self, region: Region, lyapunov: PollingLyapunov, fallback: Fallback) -> None:
        model, slopes, inner = lyapunov.model, fallback.slopes, region.axes[-1]
        levels = np.arange(region.lengths[0])
        line = slopes[inner] * model.queues[inner].work(levels)
        room = fallback.threshold * (1 + SLACK) - _row_workloads(model, region, slopes, region.rows)
        ends = np.minimum(np.searchsorted(line, room), region.lengths)
        self._rounding = value_rounding(lyapunov, region.tops)
        self._threshold, states, heights = fallback.threshold, [], []
        for visit, queue in enumerate(lyapunov.tour):
            stride = slopes[queue] / model.queues[queue].phase_rates.min()
            stride += 2 * SLACK * fallback.threshold
            begins = np.minimum(np.searchsorted(line, room - stride), ends)
            row, offset = expand(ends - begins)
            vectors = region.join(row, begins[row] + offset)
            states.append(queue * region.size + region.starts[row] + begins[row] + offset)
            heights.append(lyapunov.values(vectors, visit)[queue])
        self._states, self._lyapunov = np.concatenate(states), np.concatenate(heights)
        #: The size of the Lyapunov function there.
        self.scale = float(np.abs(self._lyapunov).max(initial=0))

    def least_offset(self, values: Floats) -> float:
        """The least K for which ``values - values[0] <= L + K`` at every such state."""
        flat = values.ravel()
        worst = (flat[self._states] - self._lyapunov).max(initial=-np.inf) - flat[0]
        if self._threshold > 0 and not np.isfinite(worst):
            return np.inf  # some state must lead into a hand-back set that is not empty
        return float(worst + self._rounding + 4 * EPSILON * np.abs(flat).max())
