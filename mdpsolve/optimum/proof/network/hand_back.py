"""Joining a region's values to its polling fallback, so that together they prove an upper bound."""

from collections.abc import Iterator

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.network.states.boundary import edge_vectors
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.network.polling.drift import cost_top, roundings, value_rounding
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.tabular import Fallback

#: The hand-back set is taken this much larger and smaller, since the policy tests it in floats.
SLACK = 1e-9


def workloads_at(
    model: Dynamics, region: Region, slopes: Floats, rows: Ints, inner: Ints
) -> Floats:
    """``slopes @ work`` at these levels of the outer queues and of the inner one."""
    workloads = np.zeros(len(rows))
    for queue, levels in zip(region.axes, [*rows.T, inner], strict=True):
        workloads += slopes[queue] * model.queues[queue].work(levels)
    return workloads


def borders(model: Dynamics, region: Region) -> Iterator[tuple[Ints, Ints]]:
    """Vectors outside the region, as rows and inner levels. Any other is at least one of them."""
    if (short := region.lengths <= model.tops[region.axes[-1]]).any():
        yield region.rows[short], region.lengths[short]
    for axis in range(len(region.axes) - 1):
        below_top = region.rows[:, axis] < model.tops[region.axes[axis]]
        rows = region.rows[(region.rows_ahead[axis] < 0) & below_top]
        rows[:, axis] += 1
        if len(rows):
            yield rows, np.zeros(len(rows), np.int64)


def least_workload_outside(model: Dynamics, region: Region, slopes: Floats) -> float:
    """The least ``slopes @ work`` of a vector within the capacities and not in the region."""
    sides = (workloads_at(model, region, slopes, *side).min() for side in borders(model, region))
    return float(np.min([np.inf, *sides]))


def overshoot(model: Dynamics, slopes: Floats) -> float:
    """How far ``slopes @ work`` can fall while a job that cannot be interrupted is still under way."""
    if model.interrupt_jobs:
        return 0.0
    done = model.each(lambda queue: queue.progress[-1]) / model.service_rates
    return float((slopes * done).max()) * (1 + SLACK)


def fallback_bound(lyapunov: PollingLyapunov, fallback: Fallback) -> float:
    """A proven bound on cost plus drift for as long as the fallback is in charge."""
    top = cost_top(lyapunov, fallback.slopes)
    least = fallback.threshold * (1 - SLACK) - overshoot(lyapunov.model, fallback.slopes)
    return top + abs(top) * 1e-12 - least


class ExitValues:
    """By place and vector beyond the region: at least what is to come, less the offset.

    Where the server is free, that is the least Lyapunov function. Otherwise it first finishes what it
    has begun, and pays for that time what it costs beyond the `fallback_bound`.
    """

    def __init__(self, lyapunov: PollingLyapunov, fallback: Fallback) -> None:
        self._lyapunov, self._model = lyapunov, lyapunov.model
        self._places, self._credit = places_of(lyapunov.model), fallback_bound(lyapunov, fallback)
        #: By place, for the rest of its changeover, of duration T: E[T], E[T²] / 2 and the cost.
        self._rests = np.zeros((len(self._places), 3))
        for place in self._places.ends:
            (move,) = self._places.moves[place]
            self._rests[place] = self._rests[move.target] + (1 / move.rate, 0, move.cost)
            self._rests[place, 1] += self._rests[place, 0] / move.rate

    def __call__(self, levels: Ints) -> Floats:
        model, places, size = self._model, self._places, len(self._model.queues)
        result = np.empty((len(places), len(levels)))
        result[: len(model.nodes)] = self._lyapunov.least(levels)
        if model.interruptible:
            return result
        holding = (model.at(Queue.jobs, levels) * model.holding_costs).sum(axis=1)
        if ways := list(places.ends):
            times, squares, costs = self._rests[ways].T[:, :, None]
            ends = list(places.ends.values())
            result[ways] = self._finishing(levels, holding, ends, times, squares)
            result[ways] += costs * (1 + SLACK)
        for point in range(0 if model.interrupt_jobs else size):
            queue, behind = model.queues[point], levels.copy()
            behind[:, point] = np.maximum(queue.jobs(levels[:, point]) - 1, 0) * queue.step
            left = levels[:, point] - behind[:, point]
            time = queue.work(left)
            square = (time**2 + queue.work_variance(left)) / 2
            result[places.busy[point]] = self._finishing(behind, holding, [point], time, square)[0]
        return result

    def _finishing(
        self, levels: Ints, holding: Floats, ends: list[int], times: Floats, squares: Floats
    ) -> Floats:
        """The cost of a time T, and then L at each of ``ends``, with ``levels`` and T's arrivals."""
        lyapunov, model, loads = self._lyapunov, self._model, self._model.loads
        work, _ = lyapunov.features(levels)
        cost = holding + model.arrival_rates @ model.loss_costs
        least: Floats = np.array(np.inf)
        for visit in range(len(lyapunov.tour)):
            matrix, linear = lyapunov.quadratic(visit), lyapunov.linear(visit)[ends]
            # A finite queue may turn arrivals away, so they are not counted on to lower L.
            linear = np.where(model.buffered, np.maximum(linear, 0), linear)
            rise = cost + 2 * (matrix @ loads) @ work + np.diag(matrix) @ model.work_noise
            rest = (linear + SLACK * abs(linear)) @ loads - self._credit + SLACK * abs(self._credit)
            bend = 2 * loads @ matrix @ loads + model.arrival_rates @ model.holding_costs
            added = times * (rise * (1 + SLACK) + rest[:, None]) + squares * bend * (1 + SLACK)
            least = np.minimum(least, lyapunov.values(levels, visit)[ends] + added)
        return least


def exit_rounding(lyapunov: PollingLyapunov, region: Region, offset: float) -> float:
    """What rounding in the lumps, and in the policy's choice of a first target, adds to a drift."""
    model = lyapunov.model
    error = 3 * value_rounding(lyapunov, region.tops + model.phase_counts)
    error += roundings(model) * EPSILON * abs(offset)  # a sum of lumps may cancel the holding cost
    return float(model.arrival_rates.sum() * error)


class ReturnStates:
    """The states where polling can hand back: a service phase has just ended at its target.

    If jobs cannot be interrupted, it is a whole job. One that left the region may also end in it.
    """

    def __init__(self, region: Region, lyapunov: PollingLyapunov, fallback: Fallback) -> None:
        model, slopes, inner = lyapunov.model, fallback.slopes, region.axes[-1]
        levels = np.arange(region.lengths[0])
        line = slopes[inner] * model.queues[inner].work(levels)
        starts = workloads_at(model, region, slopes, region.rows, 0 * region.lengths)
        room = fallback.threshold * (1 + SLACK) - starts
        ends = np.minimum(np.searchsorted(line, room), region.lengths)
        self._rounding = value_rounding(lyapunov, region.tops)
        states, heights = [], []
        for visit, queue in enumerate(lyapunov.tour):
            own = model.queues[queue]
            stride = slopes[queue] / (
                own.phase_rates.min() if model.interrupt_jobs else own.service_rate
            )
            stride += 2 * SLACK * fallback.threshold
            begins = np.minimum(np.searchsorted(line, room - stride), ends)
            row, offset = expand(ends - begins)
            vectors = region.join(row, begins[row] + offset)
            states.append(queue * region.size + region.starts[row] + begins[row] + offset)
            heights.append(lyapunov.values(vectors, visit)[queue])
        #: The size of the Lyapunov function there.
        self.scale = float(np.abs(np.concatenate(heights)).max(initial=0))
        self._unreachable = fallback.threshold > 0 and not sum(map(len, states))
        for queue in range(0 if model.interrupt_jobs else len(model.queues)):
            step = model.queues[queue].step
            edge = edge_vectors(model, region, queue, step)
            edge = edge[region.vectors(edge)[:, queue] % step == 0]
            states.append(queue * region.size + edge)
            heights.append(lyapunov.least(region.vectors(edge))[queue])
        self._states, self._lyapunov = np.concatenate(states), np.concatenate(heights)

    def least_offset(self, values: Floats) -> float:
        """The least K for which ``values - values[0] <= L + K`` at every such state."""
        flat = values.ravel()
        worst = (flat[self._states] - self._lyapunov).max(initial=-np.inf) - flat[0]
        if self._unreachable or np.isnan(worst):
            return np.inf  # some state must lead into a hand-back set that is not empty
        return float(worst + self._rounding + 4 * EPSILON * np.abs(flat).max())
