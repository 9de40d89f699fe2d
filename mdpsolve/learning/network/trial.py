"""Fresh runs of the chosen policy, its sheet and today's practice, all on the same arrivals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from mdpsolve._core.budget import Allowance
from mdpsolve._core.compiled.threads import thread_count
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.learning.network.contest import STEP_COST
from mdpsolve.learning.network.shortening import SPEED, Shortening, worth_shortening
from mdpsolve.models.network.network import Network
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.user_code.supervisor import MiscompiledError
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.performance import CostParts, SimulatedQueue
from mdpsolve.simulation.race import Race, excess
from mdpsolve.simulation.runs import Simulation

#: Each has this share of what is then left. The rest is for a run with quicker changeovers.
RANDOM_TIMES, FIXED_TIMES = 0.7, 0.7
#: A saving needs a long run, and the heuristics can be slow. So they leave it after this share.
WITH_HEURISTICS = 0.4
#: A user's function is compiled if that would pay over so many steps.
PLANNED = 10**8


@dataclass(frozen=True)
class Outcome:
    """How a policy did, as in a `Simulation`. It has no cost if its queues kept growing."""

    policy: str
    average_cost: float | None
    half_width: float | None
    growing_queues: tuple[str, ...]
    costs: CostParts
    queues: tuple[SimulatedQueue, ...]
    changeover_rate: float


@dataclass(frozen=True)
class Practice(Outcome):
    """A way in which the line is run today."""

    #: Its cost less the full policy's, and half the 95% interval of that from paired batches.
    saving: float | None
    saving_half_width: float | None
    #: The same for the rule sheet.
    sheet_saving: float | None
    sheet_saving_half_width: float | None


@dataclass(frozen=True)
class Trial:
    """Runs of equal length, on the same arrivals."""

    recommended: Outcome
    sheet: Outcome
    practices: tuple[Practice, ...]


class Findings(NamedTuple):
    """What the fresh runs tell. After an interruption, the last two are left out."""

    run: Simulation  # of the chosen policy
    sheet: Entry
    others: tuple[Entry, ...]  # from best to worst
    measured: Trial
    fixed_times: Trial | None
    worth_shortening: tuple[Shortening, ...]


class FreshRace(Race[Policy]):
    """The ``stable`` policies come first. The ``others`` may diverge, unless they have a guard."""

    def __init__(
        self,
        network: Network,
        stable: Sequence[Policy],
        others: Sequence[Policy],
        seed: int,
        *,
        fixed: bool = False,
    ) -> None:
        def start(policy: Policy, seed: int, _: int) -> Simulator:
            return Simulator(network, policy, seed, PLANNED, detailed=True, fixed=fixed)

        super().__init__(start, [*stable, *others], seed)
        self._stable = [*stable, *(policy for policy in others if isinstance(policy, Guarded))]

    def runs(self, allowance: Allowance) -> list[Simulation]:
        """Go on until the allowance is used, and sum up each run from its start."""
        while not self.ready or allowance.used < 1:
            in_python = any(each.simulator.why_not_compiled for each in self.runners)
            allowance.count(STEP_COST * self.advance(1 if in_python else thread_count()))
        return [self.result(each, stable=each.policy in self._stable) for each in self.runners]


def _entry(run: Simulation, chosen: Simulation) -> Entry:
    entry = Entry(run.policy, "simulated", run.average_cost, run.half_width)
    if run.diverging:
        return replace(entry, diverging=True, growing_queues=run.growing_queues)
    more, width = excess(run, chosen)
    return replace(entry, excess=more, excess_half_width=width, costs=run.costs)


def _outcome(run: Simulation) -> dict[str, Any]:
    return {field.name: getattr(run, field.name) for field in fields(Outcome)}


def _practice(run: Simulation, chosen: Simulation, sheet: Simulation) -> Practice:
    full, short = _entry(run, chosen), _entry(run, sheet)
    return Practice(
        **_outcome(run),
        saving=full.excess,
        saving_half_width=full.excess_half_width,
        sheet_saving=short.excess,
        sheet_saving_half_width=short.excess_half_width,
    )


def _trial(chosen: Simulation, sheet: Simulation, *todays: Simulation) -> Trial:
    practices = tuple(_practice(run, chosen, sheet) for run in todays)
    return Trial(Outcome(**_outcome(chosen)), Outcome(**_outcome(sheet)), practices)


def measure(
    policy: Policy,
    sheet: Policy,
    practices: Sequence[Policy],
    heuristics: Sequence[Policy],
    seed: int,
    allowance: Allowance,
    least: float,
) -> Findings:
    """The first runs get the ``least`` seconds even after an interruption."""
    network, kept = policy.network, 2 + len(practices)
    names = {practice.name for practice in practices}
    others = [*practices, *(other for other in heuristics if other.name not in names)]
    fixed_times, shortenings = None, tuple[Shortening, ...]()
    try:
        race = FreshRace(network, [policy, sheet], others, seed)
        random_times = allowance.part(RANDOM_TIMES)
        early = race.runs(random_times.part(WITH_HEURISTICS if practices else 1, least))
        race.runners = race.runners[:kept]
        runs = race.runs(random_times)
        if not allowance.budget.exhausted():
            race = FreshRace(network, [policy, sheet], practices, seed, fixed=True)
            fixed_times = _trial(*race.runs(allowance.part(FIXED_TIMES)))
    except MiscompiledError:  # that function now stays in Python
        return measure(policy, sheet, practices, heuristics, seed, allowance, least)
    if fixed_times and runs[0].changeovers:
        race = FreshRace(network.replace(switching_speed=SPEED), [policy], [], seed)
        shortenings = worth_shortening(network, runs[0], *race.runs(allowance.part(1)))
    sheet_entry, *entries = (_entry(run, runs[0]) for run in runs[1:])
    entries += [_entry(run, early[0]) for run in early[kept:]]
    entries.sort(key=lambda entry: math.inf if entry.excess is None else entry.excess)
    return Findings(runs[0], sheet_entry, tuple(entries), _trial(*runs), fixed_times, shortenings)
