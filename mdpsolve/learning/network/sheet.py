"""A rule sheet as a planner reads it."""

from dataclasses import dataclass

import numpy as np

from mdpsolve.evaluation.comparison import Entry
from mdpsolve.models.network.network import dynamics
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.thresholds import SheetPolicy, ranks


@dataclass(frozen=True)
class RuleSheet:
    """A short rule, and what it cost on the same fresh runs as the full policy."""

    #: The demand points to empty in turn.
    order: tuple[str, ...]
    #: By name, the fewest jobs that are worth a visit, where that is more than one.
    skip_below: dict[str, int]
    #: By name, from the highest rank down, the jobs at which a point is urgent.
    urgent_at: dict[str, int]
    #: Every demand point, from the highest rank down.
    ranking: tuple[str, ...]
    #: At so many jobs in all, the guard's round takes over. None if every queue has a capacity.
    limit: int | None
    guard_order: tuple[str, ...]
    average_cost: float
    half_width: float
    #: Its cost less the full policy's, and half the 95% interval of that.
    excess: float
    excess_half_width: float

    @property
    def lines(self) -> tuple[str, ...]:
        """The rule in words, a step to a line."""

        def listed(numbers: dict[str, int]) -> str:
            return ", ".join(f"{name} ({jobs:,})" for name, jobs in numbers.items())

        skipped = "Skip a queue that is empty"
        if self.skip_below:
            skipped += f", or that has fewer jobs than this: {listed(self.skip_below)}"
        lines = [
            f"Empty the queues in this order, again and again: {' → '.join(self.order)}.",
            f"{skipped}. If you would skip them all, stay where you are.",
        ]
        if self.urgent_at:
            lines.append(
                f"A queue is urgent once it has this many jobs: {listed(self.urgent_at)}. If it "
                "ranks above the queue that you are working on or going to, leave at once and "
                "empty it. Then go on with the round where you left it. The ranking, from the "
                f"top: {', '.join(self.ranking)}."
            )
        if self.limit is not None:
            lines.append(
                f"Should the queues without a capacity ever hold {self.limit:,} jobs in all, just "
                f"empty {', '.join(self.guard_order)} in turn, until they hold fewer than "
                f"{self.limit // 2:,}."
            )
        return tuple(lines)


def rule_sheet(policy: Guarded, measured: Entry) -> RuleSheet:
    """By name, with the figures of its run."""
    assert isinstance(policy.inner, SheetPolicy)
    model, sheet = dynamics(policy.network), policy.inner.sheet
    names, ranked = model.nodes, np.argsort(ranks(model))
    return RuleSheet(
        tuple(names[queue] for queue in sheet.order),
        {names[queue]: int(jobs) for queue, jobs in enumerate(sheet.least) if jobs > 1},
        {names[queue]: int(sheet.urgent[queue]) for queue in ranked if sheet.urgent[queue]},
        tuple(names[queue] for queue in ranked),
        None if model.buffered.all() else policy.limit,
        tuple(names[queue] for queue in policy.tour),
        measured.average_cost or 0.0,
        measured.half_width or 0.0,
        measured.excess or 0.0,
        measured.excess_half_width or 0.0,
    )
