"""Joining a table to its polling fallback, so that together they prove an upper bound."""

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.polling_drift import (
    drift_top,
    greatest_excess,
    roundings,
    value_rounding,
)
from mdpsolve.policies.network.polling.potential import PollingPotential
from mdpsolve.policies.network.table import Fallback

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
        rows = region.rows[
            (region.rows_ahead[axis] < 0) & (region.rows[:, axis] < model.tops[region.axes[axis]])
        ]
        rows[:, axis] += 1
        least = min(least, _row_workloads(model, region, slopes, rows).min(initial=np.inf))
    return float(least)


def fallback_bound(potential: PollingPotential, fallback: Fallback) -> float:
    """A proven bound on cost plus drift for as long as the fallback is in charge."""
    top = drift_top(potential, fallback.slopes) + greatest_excess(potential.model)
    return top + abs(top) * 1e-12 - fallback.threshold * (1 - SLACK)


def exit_rounding(potential: PollingPotential, region: Region, offset: float) -> float:
    """What rounding in the lumps, and in the policy's choice of a first target, adds to a drift."""
    model = potential.model
    error = 3 * value_rounding(potential, region.tops + model.phase_counts)
    error += roundings(model) * EPSILON * abs(offset)  # a sum of lumps may cancel the holding cost
    return float(model.arrival_rates.sum() * error)


class ReturnStates:
    """The states where polling can hand back: a service phase has just ended at its target."""

    def __init__(self, region: Region, potential: PollingPotential, fallback: Fallback) -> None:
        model, slopes, inner = potential.model, fallback.slopes, region.axes[-1]
        levels = np.arange(region.lengths[0])
        line = slopes[inner] * model.queues[inner].work(levels)
        room = fallback.threshold * (1 + SLACK) - _row_workloads(model, region, slopes, region.rows)
        ends = np.minimum(np.searchsorted(line, room), region.lengths)
        self._rounding = value_rounding(potential, region.tops)
        self._threshold, self._states, self._potentials = fallback.threshold, [], []
        for visit, queue in enumerate(potential.tour):
            stride = (
                slopes[queue] / model.queues[queue].phase_rates.min()
                + 2 * SLACK * fallback.threshold
            )
            begins = np.minimum(np.searchsorted(line, room - stride), ends)
            row, offset = expand(ends - begins)
            vectors = region.join(row, begins[row] + offset)
            self._states.append(queue * region.size + region.starts[row] + begins[row] + offset)
            self._potentials.append(potential.values(vectors, visit)[queue])
        #: The size of the potential there.
        self.scale = max(float(np.abs(part).max(initial=0)) for part in self._potentials)

    def least_offset(self, values: Floats) -> float:
        """The least K for which ``values - values[0] <= potential + K`` at every such state."""
        flat = values.ravel()
        gaps = (
            flat[states] - levels
            for states, levels in zip(self._states, self._potentials, strict=True)
        )
        worst = np.max([gap.max(initial=-np.inf) for gap in gaps]) - flat[0]
        if self._threshold > 0 and not np.isfinite(worst):
            return np.inf  # some state must lead into a hand-back set that is not empty
        return float(worst + self._rounding + 4 * EPSILON * np.abs(flat).max())
