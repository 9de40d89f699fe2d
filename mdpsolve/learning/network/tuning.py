"""Tuning a rule sheet or an index rule, by trying small changes on the same simulated arrivals."""

import math
from collections.abc import Iterator

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import Allowance
from mdpsolve.learning.network.drafts import Drafts
from mdpsolve.learning.network.lots import Lots
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.index import WIDEST, Constants, Indexed
from mdpsolve.policies.network.learned.sheet import SheetPolicy
from mdpsolve.policies.network.policy import Policy
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.runs import CHUNK

#: The share of the time of a learning step that a sheet's takes; and an index rule's, for each queue.
SHEET_COST, INDEX_COST = 0.02, 0.008
#: Setting up a trial takes about as long as so many learning steps.
SETUP_STEPS = 1000
#: The whole trials that there should be time for: for each queue of a sheet, and for an index rule.
TRIALS_PER_QUEUE, INDEX_TRIALS = 40, 150
#: A trial has so many batches after one of warming up, and may be given up after the second figure.
BATCHES, LEAST_BATCHES = 12, 3
#: A batch has at least so many steps, and so many of the fluid model's rounds; and at most these steps.
LEAST_STEPS, LEAST_ROUNDS, MOST_STEPS = 1500, 5, 200_000
#: A trial changes about this share of an index rule's constants, by this spread in their logarithms.
CHANGED_SHARE, SPREAD = 0.35, 0.4
#: A change must gain this share, which keeps out thresholds that do nothing.
LEAST_GAIN = 5e-4
#: The rest of a sheet's allowance is for striking out what does not earn its place.
SEARCH_SHARE = 0.92


class _Trials:
    """The ``best`` policy so far defends its place, on a path that is renewed when it loses."""

    def __init__(
        self,
        first: Policy,
        limit: int,
        lots: Lots,
        rng: np.random.Generator,
        allowance: Allowance,
        count: int,
        step_cost: float,
    ) -> None:
        self.best, self.limit, self.rng = first, limit, rng
        self.allowance, self.step_cost = allowance, step_cost
        rounds = LEAST_ROUNDS * lots.cycle * first.network.uniformization_rate
        affordable = allowance.steps_left / step_cost / count / BATCHES
        self.steps = int(min(max(affordable, rounds, LEAST_STEPS), MOST_STEPS))
        self.seed, self.costs = int(rng.integers(2**62)), np.zeros(0)

    def _batches(self, policy: Policy) -> Iterator[float]:
        simulator = Simulator(
            policy.network, Guarded(policy.network, policy, self.limit), self.seed
        )
        self.allowance.count(SETUP_STEPS)
        for batch in range(-1, BATCHES):
            for first in range(0, self.steps, CHUNK):
                simulator.advance(min(CHUNK, self.steps - first))
            self.allowance.count(self.step_cost * self.steps)
            cost = float(simulator.costs(simulator.end_batch()).sum())
            if batch >= 0:
                yield cost

    def _beats(self, policy: Policy, gain: float, errors: float) -> bool:
        """Whether it saves the share ``gain`` and so many standard errors, with no bad start."""
        if not len(self.costs):
            self.costs = np.array(list(self._batches(self.best)))
        costs, error, excess = [], 0.0, 0.0
        for cost in self._batches(policy):
            costs.append(cost)
            if len(costs) >= LEAST_BATCHES:
                more = costs - self.costs[: len(costs)] * (1 - gain)
                excess, error = more.mean(), more.std(ddof=1) / math.sqrt(len(costs))
                if excess > error:
                    return False
        self._last = np.array(costs)
        return excess < -errors * error

    def challenge(self, policy: Policy, gain: float = LEAST_GAIN) -> bool:
        """Take a policy if it wins, and then wins again on a fresh path. Say whether it did."""
        if not self._beats(policy, gain, 0.5):
            return False
        self.seed, self.costs = int(self.rng.integers(2**62)), np.zeros(0)
        if won := self._beats(policy, gain, 0):
            self.best, self.costs = policy, self._last
        return won


def tune_index(
    network: Network, lots: Lots, limit: int, rng: np.random.Generator, allowance: Allowance
) -> Policy:
    """The best constants found."""
    step_cost = SHEET_COST + INDEX_COST * len(network.demand_points)
    best = Indexed(network, np.array(Constants()))
    trials = _Trials(best, limit, lots, rng, allowance, INDEX_TRIALS, step_cost)
    while allowance.used < 1:
        changes = rng.normal(0, SPREAD, len(best.constants))
        changes *= rng.random(len(changes)) < CHANGED_SHARE
        trial = Indexed(network, np.clip(best.constants * np.exp(changes), 1 / WIDEST, WIDEST))
        if trials.challenge(trial):
            best = trial
    return best


def tune_sheet(
    network: Network,
    tour: Ints,
    lots: Lots,
    limit: int,
    rng: np.random.Generator,
    allowance: Allowance,
) -> Guarded:
    """The best sheet found. Each kind of revision is tried about as often as it has paid."""
    drafts, search = Drafts(dynamics(network), lots, rng), allowance.part(SEARCH_SHARE)
    best, *others = drafts.firsts(tour)
    count = TRIALS_PER_QUEUE * len(network.demand_points)
    trials = _Trials(SheetPolicy(network, best), limit, lots, rng, search, count, SHEET_COST)
    for sheet in others:
        if search.used < 1 and trials.challenge(SheetPolicy(network, sheet)):
            best = sheet
    wins, tries = np.ones((2, len(drafts.revisions)))
    failures = 0
    while search.used < 1 and failures < 3 * count:
        chances = wins / (tries + 10)
        kind = rng.choice(len(chances), p=chances / chances.sum())
        sheet = drafts.revisions[kind](best)
        tries[kind], failures = tries[kind] + 1, failures + 1
        if sheet != best and trials.challenge(SheetPolicy(network, sheet)):
            best, failures, wins[kind] = sheet, 0, wins[kind] + 1
    for revision in drafts.plainer(best):
        sheet = revision(best)
        if allowance.used < 1 and trials.challenge(SheetPolicy(network, sheet), -LEAST_GAIN):
            best = sheet
    return Guarded(network, trials.best, limit)
