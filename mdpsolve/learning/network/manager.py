"""The manager's part of the page: what is saved, who pays for it, and what was assumed."""

import re
from collections.abc import Iterator, Mapping, Sequence

from mdpsolve._core.display import digits
from mdpsolve._core.display.units import Units, units_of
from mdpsolve._core.display.words import counted
from mdpsolve.learning.network import wording
from mdpsolve.learning.network.figures import (
    Figures,
    cost_summary,
    excess_text,
    practices,
    sheet_summary,
)
from mdpsolve.learning.network.markup import Marked, items, table, tag
from mdpsolve.learning.network.shortening import Shortening
from mdpsolve.learning.network.trial import Outcome, Trial
from mdpsolve.learning.network.wording import rough
from mdpsolve.models.network.network import Network, dynamics

RECOMMENDED, SHEET = "Recommended", "Rule sheet"
RANDOM, FIXED = "Random times", "Fixed times"
#: By a pattern of its name, what a built-in rule does.
_RULES = {
    r"wheel": "make the products as listed below, skip any with no jobs, and wait if none has any",
    r"wheel:.*": "make the products in a fixed order, skip any with no jobs, and wait if none has any",
    r"polling(-table|:.*)?": "make the products in a fixed order, and change over even to one with no jobs",
    r"longest-queue": "clear one product's jobs, and then turn to the product with the most",
    r"c-mu": "always make the product whose waiting costs most for its processing time",
    r"dvo|\d+-stop|\d+-from-\d+.*": "a published rule that weighs waiting jobs against changeover times",
    r"sheet:.*": "the rule sheet of an earlier recommendation",
}


def _todays(trial: Trial) -> list[str]:
    count = len(trial.practices)
    return ["Today"] if count == 1 else [f"Today {number + 1}" for number in range(count)]


def _outcomes(trial: Trial) -> dict[str, Outcome]:
    todays = dict(zip(_todays(trial), trial.practices, strict=True))
    return {**todays, RECOMMENDED: trial.recommended, SHEET: trial.sheet}


def _steady(trial: Trial) -> dict[str, Outcome]:
    return {label: each for label, each in _outcomes(trial).items() if not each.growing_queues}


def _verdicts(trial: Trial, fixed: Trial | None, units: Units) -> Iterator[str]:
    """A saving that needs random times gets a warning."""
    for place, (label, practice) in enumerate(zip(_todays(trial), trial.practices, strict=True)):
        name = label.replace("Today", "Today's practice")
        yield tag("p", " ".join(wording.saving_summary(practice, name, units)), "lead")
        if fixed:
            steady = fixed.practices[place]
            text = " ".join(
                wording.saving_summary(steady, f"With fixed times, {name.lower()}", units)
            )
            pairs = zip(wording.saves(practice), wording.saves(steady), strict=True)
            if steady.growing_queues or all(still for saved, still in pairs if saved):
                yield tag("p", text)
            else:
                start = "A saving may not hold if your jobs and changeovers take steady times."
                yield tag("p", f"{start} {text}", "warning")
    for warning in wording.service_warnings(trial, units):
        yield tag("p", warning, "warning")


def _headline(result: Figures, units: Units) -> Iterator[str]:
    trial, meanings = result.measured, []
    if result.advice:
        yield tag("p", f"Take care: {result.advice}.", "warning")
    if not practices(result):
        yield tag("p", cost_summary(result, "The recommended policy"), "lead")
        yield tag("p", "Today's practice was not given, so no saving over it is claimed.")
    if trial is not None:
        yield from _verdicts(trial, result.fixed_times, units)
        for label, practice in zip(_todays(trial), trial.practices, strict=True):
            rules = (words for name, words in _RULES.items() if re.fullmatch(name, practice.policy))
            meaning = next(rules, "a rule that the planner supplied")
            meanings.append(f"{label}: {meaning} (given as “{practice.policy}”).")
    yield tag("p", sheet_summary(result))
    meanings += [
        f"{RECOMMENDED}: the policy that did best in the search. A computer can follow it.",
        f"{SHEET}: a rule that needs no computer. It is at the end, and prints on a page of its own.",
    ]
    yield items("ul", meanings)
    yield tag("p", "The figures are simulated, and each ± gives a 95% interval.", "note")


def _side_by_side(corner: str, columns: Mapping[str, Mapping[str, str]]) -> str:
    """A table from its cells, by heading and row."""
    labels = next(iter(columns.values()))
    rows = ([label, *(cells[label] for cells in columns.values())] for label in labels)
    return table(rows, [corner, *columns])


def _costs(result: Figures, trials: Mapping[str, Trial], units: Units) -> Iterator[str]:
    yield tag("h3", "Costs")
    costs = {
        times: {label: wording.outcome_text(each) for label, each in _outcomes(trial).items()}
        for times, trial in trials.items()
    }
    yield _side_by_side(f"Cost, {units.cost}", costs)
    if result.fixed_times:
        yield tag(
            "p",
            "Random times vary widely from one job or changeover to the next. Fixed times are always "
            "exactly the average; the policies stay as they are. In each column all policies met "
            "the same arrivals, which usually makes their differences surer than the costs themselves.",
            "note",
        )
    else:
        yield tag("p", "No time was left to try fixed times, or quicker changeovers.", "note")
    if practices(result):
        yield tag("p", cost_summary(result, "With random times, the recommended policy"))


def _parts(trial: Trial, units: Units) -> Iterator[str]:
    """Holding is listed only beside other costs."""
    outcomes = _steady(trial)
    rows = {f"Changeovers {units.per_time}": [each.changeover_rate for each in outcomes.values()]}
    parts = {
        "Cost of waiting jobs": [each.costs.holding for each in outcomes.values()],
        "Cost of changeovers": [each.costs.switching for each in outcomes.values()],
        "Cost of jobs turned away": [each.costs.losses for each in outcomes.values()],
    }
    heading = "Changeovers"
    if len(paid := {name: figures for name, figures in parts.items() if any(figures)}) > 1:
        rows |= paid
        heading += f", and the cost in parts ({units.cost})"
    yield tag("h3", heading)
    yield table(([name, *map(rough, row)] for name, row in rows.items()), [RANDOM, *outcomes])


def _lead_times(trial: Trial) -> str:
    today, columns = wording.baseline(trial), _steady(trial)
    rows = [[queue.name] for queue in trial.recommended.queues]
    for label, outcome in columns.items():
        before = today if today and label in (RECOMMENDED, SHEET) else outcome
        for row, old, new in zip(rows, before.queues, outcome.queues, strict=True):
            most = rough(wording.percentile(new))
            is_worse = wording.lengthening(old, new) > wording.MUCH_LONGER
            row += [
                wording.mean_text(new, new.mean_sojourn_time),
                Marked(most) if is_worse else most,
            ]
    return table(rows, ["Product", *["Mean", "95%"] * len(columns)], list(columns))


def _service(network: Network, trials: Mapping[str, Trial], units: Units) -> Iterator[str]:
    words = (
        "A lead time runs from a job's arrival until it is done. Under “95%” is the time within "
        "which 95 jobs in 100 are done. A dash means that too few were done to tell."
    )
    if wording.baseline(trials[RANDOM]):
        today = next(iter(_steady(trials[RANDOM]))).lower()
        words += f" ▲ marks one that is over {wording.MUCH_LONGER - 1:.0%} longer than {today}."
    yield tag("h3", f"Lead times, in {units.times}")
    yield tag("p", words)
    for times, trial in trials.items():
        yield tag("h4", times)
        yield _lead_times(trial)
    if full := [place for place, point in enumerate(network.demand_points) if point.capacity]:
        yield tag("h3", "Jobs turned away because their queue is full")
        shares = {
            label: {each.queues[at].name: f"{each.queues[at].lost_share:.1%}" for at in full}
            for label, each in _steady(trials[RANDOM]).items()
        }
        yield _side_by_side("Product", shares)


def _shortening(found: Sequence[Shortening], units: Units) -> Iterator[str]:
    yield tag("h3", "The changeovers most worth shortening")
    columns = {
        "Changeover": [f"{each.source} → {each.target}" for each in found],
        f"How many {units.per_time}": [rough(each.rate) for each in found],
        units.time_heading("Time"): [rough(each.time) for each in found],
    }
    note = f"These savings ({units.cost}) are estimates, with the recommended policy as it stands."
    if any(each.time_saving for each in found):
        savings = [f"about {digits.rough(each.time_saving or 0, 1)}" for each in found]
        columns["Saving at half the time"] = savings
        note += (
            " Those from time may be out by a factor of two or more: one simulation halved all the "
            "changeovers, and its saving was shared out by the time spent on each."
        )
    else:
        yield tag("p", "Halving the time of every changeover saved nothing beyond the noise.")
    if any(each.cost_saving for each in found):
        columns["Saving at half the cost"] = [rough(each.cost_saving) for each in found]
    if found:
        yield table(zip(*columns.values(), strict=True), list(columns))
        yield tag("p", note, "note")


def _assumptions(network: Network, units: Units) -> Iterator[str]:
    model, products = dynamics(network), counted(len(network.demand_points), "product")
    yield f"One machine makes {products} to order, one job at a time. Nothing is made for stock."
    yield (
        f"Jobs arrive at random, {digits.rough(network.arrival_rates.sum(), 3)} {units.per_time} on "
        f"average, with no seasons or trend. To do them all takes {network.traffic_intensity:.0%} of "
        "the machine's time, before changeovers. A product's jobs are done in order of arrival."
    )
    size = len(network.demand_points)
    split = {
        "jobs": network.phase_counts.max() > 1,
        "changeovers": (model.changeovers[:size] >= size).any(),
    }
    spread = "With random times, a task varies widely: one in seven takes over twice its average."
    if steadier := " and ".join(kind for kind, is_split in split.items() if is_split):
        yield f"{spread} Some or all {steadier} are several such tasks in a row, and so vary less."
    else:
        yield f"{spread} Each job and each changeover is one such task."
    if network.interrupt_switches:
        yield "A changeover may be abandoned partway. If yours cannot, these figures may not hold."
    else:
        yield "A changeover that has begun is always finished."
    if network.interrupt_jobs:
        yield "A job may be put aside partway and taken up later, with no work lost."
    else:
        yield "A job that has begun is always finished."
    costs = [f"each job's holding cost {units.per_time} until it is done"]
    if model.graph.costs.any():
        costs.append("the cost of each changeover")
    if model.loss_costs.any():
        costs.append("the cost of each job that finds its queue full and is turned away")
    yield f"The cost is {', plus '.join(costs)}. Nothing else counts, not even lateness."
    yield "The machine never breaks down, and all times are working time."


def _origin(result: Figures) -> str:
    todays = {each.policy for each in practices(result)}
    published = [each for each in result.policies if each.policy not in todays]
    words = "These simulations played no part in choosing the policies. "
    if published and not published[0].diverging:
        words += (
            f"Of {counted(len(published), 'standard rule')} that were also tried, the best one's "
            f"cost differs from the recommended policy's by {excess_text(result, published[0])}. "
        )
    return words + "Written by mdpsolve."


def sections(result: Figures) -> Iterator[str]:
    """The HTML, piece by piece. A result from an early file has no trials."""
    units = units_of(result.network)
    both = {RANDOM: result.measured, FIXED: result.fixed_times}
    trials = {times: trial for times, trial in both.items() if trial}
    yield tag("h2", "For the manager")
    yield from _headline(result, units)
    if result.measured:
        yield from _costs(result, trials, units)
        yield from _parts(result.measured, units)
        yield from _service(result.network, trials, units)
        if result.fixed_times and result.measured.recommended.changeover_rate:
            yield from _shortening(result.worth_shortening, units)
    else:
        yield tag("h3", f"The recommended policy's lead times, in {units.times}")
        rows = ([queue.name, rough(queue.mean_sojourn_time)] for queue in result.queues)
        yield table(rows, ["Product", "Mean, from arrival until done"])
    yield tag("h3", "What was assumed")
    yield items("ul", _assumptions(result.network, units))
    yield tag("p", _origin(result), "note")
