"""Choosing the polling rule that takes over beyond a region."""

import math
from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING, Dynamics
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.network.hand_back import (
    borders,
    least_workload_outside,
    overshoot,
    workloads_at,
)
from mdpsolve.optimum.search.network.least_effort import GRACE_SECONDS, tour_seconds
from mdpsolve.policies.network.polling.drift import (
    drift_top,
    greatest_excess,
    polling_bound,
    safe_lyapunov,
    safe_with_losses,
)
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.tour_search import best_pause, short_tour
from mdpsolve.policies.network.tabular import Fallback

#: The region must hold a simplex this many times as large as one through polling's mean work.
LEAST_REACH = 1.2
#: Where the hand-back set ends, between polling's mean work and the edge of the region.
DEPTH = 0.98
#: The least share of the aim by which polling is taken to exceed it, so that σ > 0.
LEAST_SURPLUS = 1e-3
#: From so many rows on, a linear program shapes the hand-back set. It takes at most so many rounds,
#: with so many cuts from each side of the region, while a round promises this growth.
WIDENED_ROWS, CUTTING_ROUNDS, CUTS, LEAST_PROMISE = 2000, 4, 30, 0.02
#: The most sets of abandoned queues that are tried.
TOURS = 12


def charges(polling: PollingLyapunov) -> Floats:
    """By queue, the cost of a unit of work, with what `cyclic_polling` adds for losses."""
    return np.maximum(polling.model.work_costs, polling.weights * polling.model.buffered)


def charged_model(polling: PollingLyapunov) -> Dynamics:
    """The model that a search for rules sees: its holding costs stand for the losses too."""
    model, costs = polling.model, charges(polling) / polling.model.service_rates
    if model.buffered.any() and (saving := best_pause(model, polling.tour)[1]):
        # A lost job also forgoes work, during which no switch is paid for. Idling makes that cheap.
        gain = PollingLyapunov(model, model.work_costs, polling.tour).gain - saving
        forgone = model.loads * gain / (1 - model.loads @ polling.polled)
        surcharges = (model.arrival_rates * model.loss_costs + forgone) / model.capacities
        costs = np.minimum(costs, model.holding_costs + surcharges)
    queues = list(model.queues)
    for i in np.flatnonzero(model.buffered):
        queues[i] = replace(queues[i], holding_cost=costs[i])
    return model.with_queues(queues)


def _promise(polling: PollingLyapunov) -> float:
    """A tour's proven cost, less about what idling on it would save."""
    return polling_bound(polling) - best_pause(charged_model(polling), polling.tour)[1]


def cyclic_polling(model: Dynamics, seconds: float = math.inf) -> PollingLyapunov | None:
    """The most promising tour, if any has a load below 1. It may let finite queues fill up.

    No more tours are tried than take about these ``seconds``.
    """
    full = model.holding_costs * model.capacities + model.arrival_rates * model.loss_costs
    finite = np.flatnonzero(model.buffered)
    finite = finite[np.argsort((full / model.loads)[finite])]
    rests = [np.setdiff1d(np.arange(len(full)), finite[:count]) for count in range(len(finite) + 1)]
    rests = [rest for rest in rests if 0 < math.fsum(model.loads[rest]) < 1 - LOAD_ROUNDING]
    count = int(np.clip(max(seconds, GRACE_SECONDS) / tour_seconds(model), 1, TOURS))
    tours = (short_tour(model, rest) for rest in rests[:: len(rests) // count + 1])
    key = _promise if len(rests) > 1 and model.graph.costs.any() else polling_bound
    return min((safe_with_losses(model, tour) for tour in tours), key=key, default=None)


def polling_tour(model: Dynamics) -> Ints | None:
    """The tour of `cyclic_polling`. With no finite queues there is no choice, and nothing to prove."""
    if not model.buffered.any():
        return short_tour(model, np.arange(len(model.queues)))
    polling = cyclic_polling(model)
    return polling.tour if polling else None


def reach(model: Dynamics, region: Region, mean_work: Floats) -> tuple[float, Floats]:
    """The size of the best simplex in the region, and its slopes, scaled to 1 at ``mean_work``."""
    extents = model.at(Queue.work, region.tops[None] + 1)[0]
    means = np.where(mean_work > 0, mean_work, np.inf)
    shapes = [1 / means, 1 / extents, 1 / np.sqrt(means * extents), model.service_rates]
    shapes = [shape * (mean_work > 0) for shape in shapes]
    if (model.buffered & (mean_work > 0)).any() and not model.buffered.all():
        shapes += [shape * ~model.buffered for shape in shapes]
    shapes = [shape / (shape @ mean_work) for shape in shapes]
    sizes = [least_workload_outside(model, region, shape) for shape in shapes]
    return max(sizes), shapes[int(np.argmax(sizes))]


def _widened(
    model: Dynamics, region: Region, mean_work: Floats, size: float, shape: Floats
) -> tuple[float, Floats]:
    """A better `reach`, from the linear program that has a row for each vector outside the region.

    Each round adds a sample of the rows, and those that cut deepest into the last simplex.
    """
    from scipy.optimize import linprog  # slow to import, and small regions do without it

    scales = (mean_work > 0) / np.where(mean_work > 0, mean_work, 1)
    trial, cuts = shape, np.empty((0, len(shape)))
    for _ in range(CUTTING_ROUNDS):
        for rows, inner in borders(model, region):
            workloads = workloads_at(model, region, trial, rows, inner)
            deepest = np.argpartition(workloads, min(CUTS, len(rows) - 1))[:CUTS]
            chosen = np.union1d(deepest, np.arange(0, len(rows), 1 + len(rows) // CUTS))
            vectors = np.column_stack([rows[chosen], inner[chosen]])[:, np.argsort(region.axes)]
            cuts = np.vstack([cuts, model.at(Queue.work, vectors) * scales])
        found = linprog(np.ones(len(shape)), A_ub=-cuts, b_ub=-np.ones(len(cuts)))
        if not found.success or found.fun * size > 1 - LEAST_PROMISE:
            break
        trial = np.maximum(found.x, 0) * scales / found.fun
        if (least := least_workload_outside(model, region, trial)) > size:
            size, shape = least, trial
    return size, shape


def design_fallback(
    model: Dynamics, region: Region, polling: PollingLyapunov, aim: float
) -> tuple[Fallback, PollingLyapunov] | None:
    """A fallback whose drift is below ``aim`` until it hands back, if the region admits one.

    Raising polling's weights by ``slopes`` adds ``slopes @ (mean work - work)`` to its drift.
    """
    size, shape = reach(model, region, polling.mean_work)
    if len(region.lengths) >= WIDENED_ROWS and 1 < size < math.inf:
        size, shape = _widened(model, region, polling.mean_work, size, shape)
    depth, margin = DEPTH * (size - 1), overshoot(model, shape)
    if size < LEAST_REACH or margin >= depth / 2:
        return None

    def top(lyapunov: PollingLyapunov) -> float:
        return drift_top(lyapunov, 0 * shape) if model.buffered.any() else lyapunov.gain

    # Polling pays for switching as it circles an empty system, which the fallback never does.
    least, tolled = top(polling), False
    if model.graph.costs.any() and math.isfinite(size):
        trial = top(safe_lyapunov(model, charges(polling), polling.tour, shape / (1 + depth)))
        least, tolled = min(least, trial), bool(trial < least)
    surplus = max(least + greatest_excess(model) - aim, LEAST_SURPLUS * aim)
    slopes = shape * surplus / (depth - margin)
    threshold = float(slopes @ polling.mean_work + surplus + overshoot(model, slopes))
    fallback = Fallback(polling.tour, charges(polling) + slopes, slopes, threshold, tolled)
    lyapunov = safe_lyapunov(model, fallback.weights, polling.tour, fallback.tolls)
    return replace(fallback, weights=lyapunov.weights), lyapunov
