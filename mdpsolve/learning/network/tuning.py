"""Tuning a rule sheet or an index rule, by trying small changes on the same simulated arrivals."""

import math
from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import Allowance
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.index import WIDEST, Constants, Indexed
from mdpsolve.policies.network.learned.plans import planning_model
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.tour_search import short_tour
from mdpsolve.policies.network.thresholds import NEVER, Sheet, SheetPolicy, ranks
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.runs import CHUNK

#: A sheet's order has at most so many visits for each queue.
VISITS_PER_QUEUE = 2.5
#: The share of the time of a learning step that a sheet's takes; and an index rule's, for each queue.
SHEET_COST, INDEX_COST = 0.02, 0.008
#: The trials that are aimed at: for each queue of a sheet, and for an index rule.
TRIALS_PER_QUEUE, INDEX_TRIALS = 40, 250
#: A trial's length is chosen to allow so many, within these steps.
LEAST_STEPS, MOST_STEPS = 20_000, 2_000_000
#: A trial changes about this share of an index rule's constants, by this spread in their logarithms.
CHANGED_SHARE, SPREAD = 0.35, 0.4
#: A change must gain this share, which keeps out thresholds that do nothing.
LEAST_GAIN = 1e-3
#: A fresh threshold is up to this many times what a visit usually finds.
FARTHEST = 3
#: The rest of the allowance is for dropping thresholds again.
SEARCH_SHARE = 0.93


class _Trials:
    """The costs of guarded policies on one path, of a length that allows about ``count`` of them."""

    def __init__(
        self,
        limit: int,
        rng: np.random.Generator,
        allowance: Allowance,
        count: int,
        step_cost: float,
    ) -> None:
        self.limit, self.allowance, self.step_cost = limit, allowance, step_cost
        steps = np.clip(allowance.steps_left / step_cost / count, LEAST_STEPS, MOST_STEPS)
        self.steps, self.seed = int(steps), int(rng.integers(2**62))

    def cost(self, policy: Policy) -> float:
        network = policy.network
        simulator = Simulator(network, Guarded(network, policy, self.limit), self.seed)
        for first in range(0, self.steps, CHUNK):
            simulator.advance(min(CHUNK, self.steps - first))
        self.allowance.count(self.step_cost * self.steps)
        return float(simulator.costs(simulator.end_batch()).sum())


def tune_index(
    network: Network, limit: int, rng: np.random.Generator, allowance: Allowance
) -> Indexed:
    """The best constants found."""
    step_cost = SHEET_COST + INDEX_COST * len(network.demand_points)
    trials, least = _Trials(limit, rng, allowance, INDEX_TRIALS, step_cost), math.inf
    best = trial = Indexed(network, np.array(Constants()))
    while allowance.used < 1:
        if (cost := trials.cost(trial)) < least:
            best, least = trial, cost
        changes = rng.normal(0, SPREAD, len(best.constants))
        changes *= rng.random(len(changes)) < CHANGED_SHARE
        trial = Indexed(network, np.clip(best.constants * np.exp(changes), 1 / WIDEST, WIDEST))
    return best


def _reordered(order: Ints, rng: np.random.Generator) -> Ints:
    """With one visit moved, repeated or dropped."""
    taken, place, kind = *rng.integers(len(order), size=2), rng.integers(3)
    rest = order if kind == 1 else np.delete(order, taken)
    new = rest if kind == 2 else np.insert(rest, min(place, len(rest)), order[taken])
    return new[new != np.roll(new, 1)]


def _changed(network: Network, sheet: Sheet, usual: Ints, rng: np.random.Generator) -> Sheet:
    """``usual`` is by queue the jobs that a visit usually finds."""
    model, kind = dynamics(network), rng.integers(4)
    size = len(model.queues)
    if kind == 0:
        order = _reordered(sheet.order, rng)
        whole = len(set(order.tolist())) == size and len(order) <= VISITS_PER_QUEUE * size
        return replace(sheet, order=order) if whole else sheet
    # One queue, or together all of those above some rank.
    cut = rng.integers(size) + 1
    chosen = ranks(model) == cut if rng.random() < 0.7 else ranks(model) <= cut
    now = sheet.least if kind == 1 else sheet.urgent
    nearby = np.round(now * rng.lognormal(0, 0.5) + rng.normal(0, 0.7))
    numbers = np.where((now > 1) & (rng.random() < 0.6), nearby, (FARTHEST * usual) ** rng.random())
    numbers = np.clip(numbers, 1, model.capacities).astype(np.int64)
    if kind == 1:
        return replace(sheet, least=np.where(chosen, numbers, sheet.least))
    urgent = (rng.random() < 0.8) & (ranks(model) < size)  # the last ranks above nothing
    numbers = np.where(urgent, numbers, NEVER)
    return replace(sheet, urgent=np.where(chosen, numbers, sheet.urgent))


def tune_sheet(
    network: Network, tour: Ints, limit: int, rng: np.random.Generator, allowance: Allowance
) -> Guarded:
    """The best sheet found, starting from a visit sequence and from a plain round."""
    model, size = dynamics(network), len(network.demand_points)
    search = allowance.part(SEARCH_SHARE)
    trials = _Trials(limit, rng, search, TRIALS_PER_QUEUE * size, SHEET_COST)

    def cost_of(sheet: Sheet) -> float:
        return trials.cost(SheetPolicy(network, sheet))

    plain, round_trip = planning_model(model), short_tour(model, np.arange(size))
    usual = 1 + 2 * PollingLyapunov(plain, plain.work_costs, tour).mean_work * model.service_rates
    orders = [tour, round_trip] if len(tour) <= VISITS_PER_QUEUE * size else [round_trip]
    firsts = [Sheet(order, np.ones(size, np.int64), np.full(size, NEVER)) for order in orders]
    best, least, failures = firsts[0], math.inf, 0
    while search.used < 1 and failures < TRIALS_PER_QUEUE * size:
        trial = firsts.pop(0) if firsts else _changed(network, best, usual, rng)
        failures += 1
        same = all(map(np.array_equal, vars(trial).values(), vars(best).values()))
        if (math.isinf(least) or not same) and (cost := cost_of(trial)) < least * (1 - LEAST_GAIN):
            best, least, failures = trial, cost, 0
    # A threshold that was kept early on may no longer earn its line on the sheet.
    for part, plainest in (("urgent", NEVER), ("least", 1)):
        for queue in np.flatnonzero(getattr(best, part) != plainest):
            numbers = np.where(np.arange(size) == queue, plainest, getattr(best, part))
            trial = replace(best, **{part: numbers})
            if allowance.used < 1 and cost_of(trial) < least * (1 + LEAST_GAIN):
                best = trial
    return Guarded(network, SheetPolicy(network, best), limit)
