"""The manager's part of the page: what is saved, who pays for it, and what was assumed."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from mdpsolve._core.display import digits
from mdpsolve._core.display.units import Units, units_of
from mdpsolve._core.display.words import counted
from mdpsolve.learning.network import wording
from mdpsolve.learning.network.figures import Figures, cost_summary, excess_text, practices
from mdpsolve.learning.network.markup import Marked, items, table, tag
from mdpsolve.learning.network.trial import Outcome, Trial
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.simulation.performance import QueueMeans

RECOMMENDED, SHEET = "Recommended", "Rule sheet"
#: By a pattern of its name, what a built-in rule does.
_RULES = {
    r"wheel(:.*)?": "make the products in a fixed order, skip any with no jobs, and wait if none has any",
    r"polling(-table|:.*)?": "make the products in a fixed order, and change over even to one with no jobs",
    r"longest-queue": "clear one product's jobs, and then turn to the product with the most",
    r"c-mu": "always make the product whose waiting costs most for its processing time",
    r"dvo|\d+-stop|\d+-from-\d+.*": "a published rule that weighs waiting jobs against changeover times",
    r"sheet:.*": "the rule sheet of an earlier recommendation",
}


def time_text(time: float | None) -> str:
    """A simulated time, or a dash where too few jobs were done to tell it."""
    return "–" if time is None or not math.isfinite(time) else digits.rough(time, 2)


def _todays(trial: Trial) -> list[str]:
    count = len(trial.practices)
    return ["Today"] if count == 1 else [f"Today {number + 1}" for number in range(count)]


def _outcomes(trial: Trial) -> dict[str, Outcome]:
    todays = dict(zip(_todays(trial), trial.practices, strict=True))
    return {**todays, RECOMMENDED: trial.recommended, SHEET: trial.sheet}


def _headline(result: Figures, units: Units) -> Iterator[str]:
    trial, meanings = result.measured, []
    if result.advice:
        yield tag("p", f"Take care: {result.advice}.", "warning")
    if trial is None or not trial.practices:
        yield tag("p", cost_summary(result, "The recommended policy"), "lead")
        yield tag("p", "Today's practice was not given, so no saving over it is claimed.")
    if trial is not None:
        for label, practice in zip(_todays(trial), trial.practices, strict=True):
            name = label.replace("Today", "Today's practice")
            yield tag("p", wording.saving_summary(practice, name, units), "lead")
            rules = (words for name, words in _RULES.items() if re.fullmatch(name, practice.policy))
            meaning = next(rules, "a rule that the planner supplied")
            meanings.append(f"{label}: {meaning} (given as “{practice.policy}”).")
        for warning in wording.service_warnings(trial, units):
            yield tag("p", warning, "warning")
    meanings += [
        f"{RECOMMENDED}: the cheapest policy found. A computer looks at the waiting jobs, and says "
        "what to make next.",
        f"{SHEET}: a rule that needs no computer. It is at the end, and prints on a page of its own.",
    ]
    yield items("ul", meanings)
    yield tag("p", "The figures are simulated, and each ± gives a 95% interval.", "note")


def _saving_text(saving: float | None, half_width: float | None, today: float | None) -> str:
    if saving is None or half_width is None or today is None:
        return "no figure"
    text = digits.estimate(saving, half_width)
    if saving > half_width:
        return f"{text} ({wording.percentage(saving / today)})"
    if not half_width:
        return "none"
    return f"{text} ({'dearer' if saving < -half_width else 'within noise'})"


def _savings(trial: Trial) -> dict[str, str]:
    cells = {}
    for label, today in zip(_todays(trial), trial.practices, strict=True):
        for name, saving in {
            RECOMMENDED: (today.saving, today.saving_half_width),
            SHEET: (today.sheet_saving, today.sheet_saving_half_width),
        }.items():
            cells[f"{name}, over {label.lower()}"] = _saving_text(*saving, today.average_cost)
    return cells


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
    trial = next(iter(trials.values()))
    if trial.practices:
        savings = {times: _savings(each) for times, each in trials.items()}
        yield _side_by_side(f"Saving, {units.cost}", savings)
    if result.fixed_times:
        yield tag(
            "p",
            "With fixed times, every job and changeover takes exactly its average, and the policies "
            "stay as they are. Most lines lie between the two columns. Within a column all policies "
            "met the same arrivals, which usually makes their differences surer than their costs.",
            "note",
        )
    if trial.practices:
        yield tag("p", cost_summary(result, "With random times, the recommended policy"))
    yield tag("h3", "Changeovers, and what the cost is made of")
    steady = {label: each for label, each in _outcomes(trial).items() if not each.growing_queues}
    columns = {
        f"Changeovers {units.per_time}": [each.changeover_rate for each in steady.values()],
        "Cost of waiting jobs": [each.costs.holding for each in steady.values()],
        "Cost of changeovers": [each.costs.switching for each in steady.values()],
        "Cost of jobs turned away": [each.costs.losses for each in steady.values()],
    }
    cells = {
        heading: {label: digits.rough(x, 2) for label, x in zip(steady, figures, strict=True)}
        for heading, figures in columns.items()
        if any(figures)
    }
    yield _side_by_side("", cells)


def _lead_times(columns: Mapping[str, Sequence[QueueMeans]], today: Outcome | None) -> str:
    """Against ``today``, the new policies' much longer times are marked."""
    rows = [[queue.name] for queue in columns[RECOMMENDED]]
    for label, queues in columns.items():
        for place, (row, queue) in enumerate(zip(rows, queues, strict=True)):
            most = time_text(wording.percentile(queue))
            is_new = today is not None and label in (RECOMMENDED, SHEET)
            if (
                today
                and is_new
                and wording.lengthening(today.queues[place], queue) > wording.MUCH_LONGER
            ):
                most = Marked(most)
            row += [time_text(queue.mean_sojourn_time), most]
    return table(rows, ["Product", *["Average", "95%"] * len(columns)], list(columns))


def _service(result: Figures, trials: Mapping[str, Trial], units: Units) -> Iterator[str]:
    yield tag("h3", f"Lead times, in {units.times}")
    words = (
        "A lead time runs from a job's arrival until it is done. The columns “95%” have the time "
        "within which 95 jobs in 100 are done. A dash means that too few were done to tell."
    )
    if result.measured is None:
        yield tag("p", "These are the recommended policy's averages, from arrival until done.")
        rows = ([queue.name, time_text(queue.mean_sojourn_time)] for queue in result.queues)
        yield table(rows, ["Product", "Average"])
        return
    if today := wording.baseline(result.measured):
        label = _todays(result.measured)[result.measured.practices.index(today)]
        words += f" ▲ marks one that is over {wording.MUCH_LONGER - 1:.0%} longer than “{label}”."
    yield tag("p", words)
    steady = {
        times: {
            label: each.queues
            for label, each in _outcomes(trial).items()
            if not each.growing_queues
        }
        for times, trial in trials.items()
    }
    for times, trial in trials.items():
        yield tag("h4", times)
        yield _lead_times(steady[times], wording.baseline(trial))
    if any(point.capacity for point in result.network.demand_points):
        yield tag("h3", "Jobs turned away because their queue is full")
        shares = {
            label: {queue.name: f"{queue.lost_share:.1%}" for queue in queues}
            for label, queues in next(iter(steady.values())).items()
        }
        yield _side_by_side("Product", shares)


def _shortening(result: Figures, units: Units) -> Iterator[str]:
    if not (result.fixed_times and result.measured and result.measured.recommended.changeover_rate):
        return
    yield tag("h3", "The changeovers most worth shortening")
    found = result.worth_shortening
    if not any(each.time_saving for each in found):
        yield tag("p", "Halving the time of every changeover saved nothing beyond the noise.")
    if not found:
        return
    columns = {
        f"How often {units.per_time}": [each.rate for each in found],
        units.time_heading("Time"): [each.time for each in found],
        "Estimated saving at half the time": [each.time_saving or 0 for each in found],
        "Estimated saving at half the cost": [each.cost_saving for each in found],
    }
    shown = {heading: figures for heading, figures in columns.items() if any(figures)}
    rows = (
        [f"{each.source} → {each.target}", *(digits.rough(x, 2) for x in figures)]
        for each, *figures in zip(found, *shown.values(), strict=True)
    )
    yield table(rows, ["Changeover", *shown])
    yield tag(
        "p",
        f"These savings ({units.cost}) are rough estimates, for the recommended policy as it stands. "
        "Those from time may be out by a factor of two: one simulation halved all the changeovers, "
        "and its saving was shared out by how much waiting each one causes.",
        "note",
    )


def _assumptions(network: Network, units: Units) -> Iterator[str]:
    model, products = dynamics(network), counted(len(network.demand_points), "product")
    yield f"One machine makes {products} to order, one job at a time. Nothing is made for stock."
    yield (
        f"Jobs arrive at random, {digits.rough(network.arrival_rates.sum(), 3)} {units.per_time} on "
        f"average, with no seasons or trend. To do them all takes {network.traffic_intensity:.0%} of "
        "the machine's time, before changeovers. A product's jobs are done in order of arrival."
    )
    steadier = (
        ", unless the model has split it into steps"
        if network.stages or network.phase_counts.max() > 1
        else ""
    )
    yield (
        "With random times, each job and changeover varies widely about its average: one in seven "
        f"takes over twice as long{steadier}."
    )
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
    words = "The simulations played no part in choosing the policies. "
    if published and not published[0].diverging:
        words += (
            f"Of {counted(len(published), 'standard rule')} that were also tried, the best differs "
            f"from the recommended policy's cost by {excess_text(result, published[0])}. "
        )
    return words + "Written by mdpsolve."


def sections(result: Figures) -> Iterator[str]:
    """The HTML, piece by piece. A result from an early file has no trials."""
    units = units_of(result.network)
    both = {"Random times": result.measured, "Fixed times": result.fixed_times}
    trials = {times: trial for times, trial in both.items() if trial}
    yield tag("h2", "For the manager")
    yield from _headline(result, units)
    if trials:
        yield from _costs(result, trials, units)
    yield from _service(result, trials, units)
    yield from _shortening(result, units)
    yield tag("h3", "What was assumed")
    yield items("ul", _assumptions(result.network, units))
    yield tag("p", _origin(result), "note")
