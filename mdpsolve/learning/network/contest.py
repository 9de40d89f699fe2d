"""Choosing among policies."""

from collections.abc import Sequence
from functools import partial

from mdpsolve._core.budget import Allowance
from mdpsolve.models.network.network import Network
from mdpsolve.policies.network.policy import Policy
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.race import Race, excess

#: Nobody is dropped before this share of the allowance, nor before so many rounds of the queues, since
#: a short run favours short sight.
GRACE, LEAST_ROUNDS = 0.12, 20
#: A policy is dropped once it trails by this many half-widths.
TRAILING = 1.2
#: A step of a race takes about this share of the time of a step of learning.
STEP_COST = 0.2


def select(
    network: Network,
    policies: Sequence[Policy],
    seed: int,
    allowance: Allowance,
    threads: int,
    round_steps: float,
) -> tuple[Policy, int]:
    """The cheapest policy on the same arrivals, and the most jobs that it was seen to hold."""
    race = Race(partial(Simulator, network), policies, seed)
    while not race.ready or (allowance.used < 1 and len(race.runners) > 1):
        allowance.count(STEP_COST * race.advance(threads))
        if race.ready and race.between_batches and allowance.used > GRACE:
            runs = [race.result(runner, stable=True) for runner in race.runners]
            if runs[0].steps < LEAST_ROUNDS * round_steps:
                continue
            leader = min(runs, key=lambda run: run.run_average)
            behind = (excess(run, leader) for run in runs)
            race.runners = [
                runner
                for runner, (lag, width) in zip(race.runners, behind, strict=True)
                if lag <= TRAILING * width
            ]
    best = min(race.runners, key=lambda runner: race.result(runner, stable=True).run_average)
    return best.policy, max(int(batch.most[-1]) for batch in best.series.batches)
