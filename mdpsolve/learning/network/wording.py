"""What a trial means, in a planner's words. The terminal and the page share them."""

import math
from collections.abc import Iterator

from mdpsolve._core.display import digits
from mdpsolve._core.display.units import Units
from mdpsolve._core.display.words import some
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.learning.network.sheet import RuleSheet
from mdpsolve.learning.network.trial import Outcome, Practice, Trial
from mdpsolve.simulation.performance import SimulatedQueue

#: A product's lead time is much longer if its 95th percentile grows by this factor.
MUCH_LONGER = 1.25
#: Many more of its jobs are turned away if their share grows by this much.
MUCH_MORE_LOST = 0.1


def rough(figure: float | None) -> str:
    """A simulated figure in two digits, or a dash where the run saw too little to tell it."""
    if figure is None or not math.isfinite(figure):
        return "–"
    return f"{figure:#.2g}" if 0 < figure < 9.95 else digits.rough(figure, 2)


def outcome_text(outcome: Outcome | Entry | RuleSheet) -> str:
    """Its cost, with the interval."""
    if outcome.average_cost is None:
        return "none: its queues kept growing"
    return digits.estimate(outcome.average_cost, outcome.half_width or 0)


def verdict(saving: float, half_width: float, today: float, units: Units) -> str:
    """What a change does to the cost of ``today``, as the rest of a sentence."""
    if saving == half_width == 0:
        return "saves nothing, since it does just the same"
    if abs(saving) <= half_width:
        difference = digits.estimate(saving, half_width)
        return f"shows no saving: the difference, {difference} {units.cost}, is within noise"
    amount = f"{digits.estimate(abs(saving), half_width)} {units.cost}"
    if saving < 0:
        return f"saves nothing: it costs {amount} more"
    return f"saves {amount}, or about {percentage(saving / today)}"


def percentage(share: float) -> str:
    """In whole numbers, unless that would make it none or all."""
    return f"{share:.0%}" if 0.01 <= share <= 0.99 else f"{share:.1%}"


def saving_summary(practice: Practice, name: str, units: Units) -> list[str]:
    """In sentences, what is gained by giving up the practice that goes by this ``name``."""
    if practice.average_cost is None:
        return [
            f"{name} does not keep up: jobs kept piling up at {some(practice.growing_queues)}.",
            "It has no steady cost, so no saving can be stated.",
        ]
    full, sheet = (
        verdict(saving or 0, half_width or 0, practice.average_cost, units)
        for saving, half_width in (
            (practice.saving, practice.saving_half_width),
            (practice.sheet_saving, practice.sheet_saving_half_width),
        )
    )
    return [
        f"{name} costs {outcome_text(practice)} {units.cost}.",
        f"The recommended policy {full}.",
        "The same goes for the rule sheet." if sheet == full else f"The rule sheet {sheet}.",
    ]


def saves(practice: Practice) -> tuple[bool, bool]:
    """Whether the recommended policy, and the sheet, are clearly cheaper."""
    return (
        (practice.saving or 0) > (practice.saving_half_width or 0),
        (practice.sheet_saving or 0) > (practice.sheet_saving_half_width or 0),
    )


def is_sheet(trial: Trial) -> bool:
    """Whether the recommended policy did just as the sheet did."""
    return trial.recommended.average_cost == trial.sheet.average_cost


def mean_text(queue: SimulatedQueue, time: float) -> str:
    """One of a queue's mean times, unless too few of its jobs were done to give even a median."""
    return rough(time if queue.sojourn_quantiles.get("0.5") else None)


def percentile(queue: SimulatedQueue) -> float | None:
    """The time within which 95% of the jobs are done, if it is known."""
    return queue.sojourn_quantiles.get("0.95")


def lengthening(before: SimulatedQueue, after: SimulatedQueue) -> float:
    """The factor by which the `percentile` grows, or 1 if that is not known."""
    old, new = percentile(before), percentile(after)
    return new / old if old and new else 1.0


def baseline(trial: Trial) -> Practice | None:
    """Lead times are judged against the first practice that keeps up."""
    return next((each for each in trial.practices if not each.growing_queues), None)


def _longer(today: Outcome, outcome: Outcome) -> Iterator[str]:
    pairs = zip(today.queues, outcome.queues, strict=True)
    for before, after in sorted(pairs, key=lambda pair: -lengthening(*pair)):
        if lengthening(before, after) > MUCH_LONGER:
            old, new = (rough(percentile(queue)) for queue in (before, after))
            yield f"{after.name} (from {old} to {new})"


def _lost(today: Outcome | None, outcome: Outcome) -> Iterator[str]:
    for place, queue in sorted(enumerate(outcome.queues), key=lambda pair: -pair[1].lost_share):
        before = today.queues[place].lost_share if today else 0.0
        if queue.lost_share > before + MUCH_MORE_LOST:
            start = f"from {before:.0%} to " if today else ""
            yield f"{queue.name} ({start}{queue.lost_share:.0%})"


def service_warnings(trial: Trial, units: Units) -> Iterator[str]:
    """The products that pay for the low cost, the worst first."""
    today = baseline(trial)
    outcomes = {"recommended policy": trial.recommended}
    if not is_sheet(trial):
        outcomes["rule sheet"] = trial.sheet
    for name, outcome in outcomes.items():
        if today and (longer := list(_longer(today, outcome))):
            yield (
                f"Under the {name}, some lead times get much longer. The time within which 95% of "
                f"jobs are done, in {units.times}, grows for {some(longer)}."
            )
        if lost := list(_lost(today, outcome)):
            yield f"The {name} turns away many {'more ' if today else ''}jobs of {some(lost)}."
