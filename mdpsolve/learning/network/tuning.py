"""Tuning a rule sheet or an index rule, by trying small changes on the same simulated arrivals."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Allowance
from mdpsolve.learning.network.drafts import Drafts, Revision, plainer
from mdpsolve.learning.network.lots import Lots
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.learned.index import WIDEST, Constants, Indexed
from mdpsolve.policies.network.learned.sheet import Sheet, SheetPolicy
from mdpsolve.policies.network.policy import Policy
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.runs import CHUNK

#: The share of the time of a learning step that a sheet's takes; and an index rule's, for each queue.
SHEET_COST, INDEX_COST = 0.03, 0.008
#: Setting up a trial takes about as long as so many learning steps.
SETUP_STEPS = 1000
#: The whole trials that there should be time for: for each queue of a sheet, and for an index rule.
TRIALS_PER_QUEUE, INDEX_TRIALS = 40, 150
#: A trial has so many batches after one of warming up, and may be given up after the second figure.
BATCHES, LEAST_BATCHES = 12, 3
#: A batch has at least so many steps, and so many of the fluid model's rounds; and at most these steps.
LEAST_STEPS, LEAST_ROUNDS, MOST_STEPS = 1500, 5, 200_000
#: A trial is broken off once it has used this many times the allowance.
OVERRUN = 2
#: A trial changes about this share of an index rule's constants, by this spread in their logarithms.
CHANGED_SHARE, SPREAD = 0.35, 0.4
#: A change must gain this share, which keeps out thresholds that do nothing; and at first so many
#: standard errors more.
LEAST_GAIN, FIRST_ERRORS = 1e-4, 0.5
#: A plainer sheet may cost this share more.
SLACK = 5e-4
#: Of what is then left: for a round, for scores, and for the better. The rest is to make it plainer.
ROUND_SHARE, SCORE_SHARE, FINAL_SHARE = 0.2, 0.25, 0.88
#: A kind of revision is taken to pay once in so many tries, until they show otherwise.
PATIENCE = 10


def _batch_steps(lots: Lots, trial_steps: float) -> int:
    """For trials of about so many steps, unless those would see too few rounds."""
    return int(min(max(trial_steps / BATCHES, LEAST_ROUNDS * lots.steps, LEAST_STEPS), MOST_STEPS))


@dataclass
class _Trials:
    """The ``best`` policy so far defends its place, on a path that is renewed when it loses."""

    best: Policy
    limit: int  # of the guard
    rng: np.random.Generator
    allowance: Allowance
    steps: int  # of a batch
    step_cost: float

    def __post_init__(self) -> None:
        self._renew()

    def _renew(self) -> None:
        self.seed, self.costs = int(self.rng.integers(2**62)), np.zeros(0)

    def _batches(self, policy: Policy) -> Iterator[float]:
        guarded = Guarded(policy.network, policy, self.limit)
        simulator = Simulator(policy.network, guarded, self.seed)
        self.allowance.count(SETUP_STEPS)
        for batch in range(-1, BATCHES):
            if self.allowance.used > OVERRUN or self.allowance.budget.exhausted():
                return
            for first in range(0, self.steps, CHUNK):
                simulator.advance(min(CHUNK, self.steps - first))
            self.allowance.count(self.step_cost * self.steps)
            cost = float(simulator.costs(simulator.end_batch()).sum())
            if batch >= 0:
                yield cost

    def _win(self, policy: Policy, gain: float, errors: float) -> Floats | None:
        """Its costs by batch, if it saves the share ``gain`` and so many standard errors more."""
        if not len(self.costs):
            self.costs = np.array(list(self._batches(self.best)))
        costs, error, excess = [], 0.0, 0.0
        for cost in self._batches(policy):
            costs.append(cost)
            if len(costs) >= LEAST_BATCHES:
                more = costs - self.costs[: len(costs)] * (1 - gain)
                excess, error = more.mean(), more.std(ddof=1) / math.sqrt(len(costs))
                if excess > error:
                    return None
        return np.array(costs) if len(costs) == BATCHES and excess < -errors * error else None

    def challenge(self, policy: Policy, gain: float = LEAST_GAIN) -> bool:
        """Take a policy if it wins, and then wins again on a fresh path. Say whether it did."""
        if self._win(policy, gain, FIRST_ERRORS if gain > 0 else 0) is None:
            return False
        self._renew()
        if (costs := self._win(policy, gain, 0)) is not None:
            self.best, self.costs = policy, costs
        return costs is not None


def tune_index(
    network: Network, lots: Lots, limit: int, rng: np.random.Generator, allowance: Allowance
) -> Policy:
    """The best constants found."""
    step_cost = SHEET_COST + INDEX_COST * len(network.demand_points)
    best = Indexed(network, np.array(Constants()))
    steps = _batch_steps(lots, allowance.steps_left / step_cost / INDEX_TRIALS)
    trials = _Trials(best, limit, rng, allowance, steps, step_cost)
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
    """The best sheet found: a round and a sheet with scores are each tuned, and then the better."""
    drafts, count = Drafts(dynamics(network), lots, rng), TRIALS_PER_QUEUE * len(lots.order)
    steps = _batch_steps(lots, allowance.steps_left / SHEET_COST / count)
    wins, tries = Counter[Revision](), Counter[Revision]()

    def trials_of(first: Sheet, part: Allowance) -> _Trials:
        return _Trials(SheetPolicy(network, first), limit, rng, part, steps, SHEET_COST)

    def climb(sheets: Iterable[Sheet], part: Allowance) -> Sheet:
        """Revise the best of some sheets. Each kind of revision is tried about as often as it pays."""
        best, *others = sheets
        trials, failures = trials_of(best, part), 0
        for sheet in others:
            if part.used < 1 and sheet != best and trials.challenge(SheetPolicy(network, sheet)):
                best = sheet
        while part.used < 1 and failures < count:
            kinds = drafts.revisions(best)
            chances = np.array([(1 + wins[kind]) / (PATIENCE + tries[kind]) for kind in kinds])
            kind = kinds[rng.choice(len(kinds), p=chances / chances.sum())]
            sheet = kind(best)
            won = sheet != best and trials.challenge(SheetPolicy(network, sheet))
            best, failures = (sheet, 0) if won else (best, failures + 1)
            tries[kind], wins[kind] = tries[kind] + 1, wins[kind] + won
        return best

    by_round = climb(drafts.rounds(tour), allowance.part(ROUND_SHARE))
    by_score = climb(drafts.scored(by_round), allowance.part(SCORE_SHARE))
    best = climb([by_round, by_score], allowance.part(FINAL_SHARE))
    trials = trials_of(best, allowance)
    for revision in plainer(best):
        sheet = revision(best)
        if allowance.used < 1 and trials.challenge(SheetPolicy(network, sheet), -SLACK):
            best = sheet
    return Guarded(network, trials.best, limit)
