"""A recommendation's figures, and their text for the terminal, a notebook and the page."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal

from mdpsolve._core.arrays import TINY
from mdpsolve._core.budget import Stop, finite
from mdpsolve._core.display import digits
from mdpsolve._core.display.notebook import Shown, html_table
from mdpsolve._core.display.strict import strict
from mdpsolve._core.display.units import units_of
from mdpsolve.evaluation.comparison import Entry
from mdpsolve.learning.network.sheet import RuleSheet
from mdpsolve.learning.network.shortening import Shortening
from mdpsolve.learning.network.trial import Practice, Trial
from mdpsolve.learning.network.wording import outcome_text, saving_summary, service_warnings
from mdpsolve.models.network.network import Network
from mdpsolve.optimum.proof.network.certificate import Proof
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.tabular import TabularPolicy, polling_rows
from mdpsolve.simulation.performance import CostParts, QueueMeans, TimeShares


@dataclass(frozen=True, eq=False, repr=False)
class Figures(Shown):
    """See `Recommendation`, which adds the files."""

    policy: Policy
    average_cost: float
    half_width: float | None
    lower: float
    upper: float | None
    lower_proof: Proof
    method: Literal["table", "learned"]
    policies: tuple[Entry, ...]
    sheet: RuleSheet
    costs: CostParts
    queues: tuple[QueueMeans, ...]
    shares: TimeShares
    stop: Stop | None
    advice: str | None
    seed: int
    steps: int
    seconds: float
    measured: Trial | None = None
    fixed_times: Trial | None = None
    worth_shortening: tuple[Shortening, ...] = ()

    @property
    def network(self) -> Network:
        """The model."""
        return self.policy.network

    @property
    def gap(self) -> float:
        """``average_cost / lower - 1``."""
        return self.average_cost / self.lower - 1 if self.lower > 0 else math.inf

    @property
    def summary(self) -> str:
        """The cost and the gap, in words."""
        return cost_summary(self, "This policy")

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        fields = figures(self)
        del fields["sheet"]["_whole"]
        fields["sheet"]["lines"] = self.sheet.lines
        return fields | {
            "gap": finite(self.gap),
            "summary": self.summary,
            "policy": policy_text(self.policy),
            "time_unit": self.network.time_unit,
            "currency": self.network.currency,
        }

    def __repr__(self) -> str:
        return f"Recommendation(average_cost={cost_text(self)}, gap={self.gap:.2g}, method={self.method!r})"

    def _repr_html_(self) -> str:
        return html_table([" ".join(lines)] for lines in paragraphs(self)) + html_table(
            *comparison_rows(self)
        )


def figures(result: Figures) -> dict[str, Any]:
    """Every field but the policy, as plain values."""
    fields = strict(dataclasses.asdict(dataclasses.replace(result, policy=None)))  # type: ignore[arg-type]
    return {name: figure for name, figure in fields.items() if name != "policy"}


def cost_text(result: Figures) -> str:
    """In the digits that are known."""
    if result.half_width is None:
        return digits.bounded(result.average_cost, result.lower, result.upper or math.inf)
    return digits.estimate(result.average_cost, result.half_width)


def cost_summary(result: Figures, subject: str) -> str:
    """The cost of the policy that is called ``subject``, and how far that may be from optimal."""
    start = f"{subject} costs {cost_text(result)} {units_of(result.network).cost}"
    width, lower = result.half_width, result.lower
    most = min(math.inf if width is None else result.average_cost + width, result.upper or math.inf)
    saving = 1 - lower / most if most > lower else 0.0
    shown = math.ceil(saving * 100) if saving > 0.095 else max(math.ceil(saving * 1000), 1) / 10
    if width is None:
        return f"{start}, and it is proven that no policy is more than {shown}% cheaper."
    places = digits.LEAST_BOUND_DIGITS + (1 if result.gap < 0.03 else 0)
    floor = f"{float(digits.ends(lower, None, places)[0]):,.15g}"
    if result.average_cost + 2 * width <= lower:
        return f"The run was too short to measure this policy. No policy costs less than {floor}."
    further = " more" if practices(result) else ""
    return (
        f"{start} (95% confidence). It is proven that no policy costs less than {floor}, so "
        f"the best possible one would save at most {shown}%{further}."
    )


def sheet_summary(result: Figures) -> str:
    """Whether the full policy is worth its computer. It was chosen before the fresh runs."""
    more, width = result.sheet.excess, result.sheet.excess_half_width
    amount = f"{digits.estimate(abs(more), width)} {units_of(result.network).cost}"
    if more > width:
        return f"The rule sheet costs {amount} more than the recommended policy."
    if more == width == 0:
        return "The recommended policy does just as the rule sheet does, so it needs no computer."
    if more < -width and result.half_width is not None:  # beside a proven cost, it is chance
        return f"Prefer the rule sheet: though it lost in the search, it then cost {amount} less."
    return "The rule sheet costs the same as the recommended policy, within noise."


def paragraphs(result: Figures) -> list[list[str]]:
    """The summary, what is saved over each practice, and which products pay for it, in lines."""
    texts, units = [[result.summary]], units_of(result.network)
    for practice in practices(result):
        texts.append(saving_summary(practice, f"Today's practice, {practice.policy},", units))
    if result.fixed_times:
        for practice in result.fixed_times.practices:
            texts.append(saving_summary(practice, f"With fixed times, {practice.policy}", units))
    texts.append([sheet_summary(result)])
    if result.measured:
        texts += ([warning] for warning in service_warnings(result.measured, units))
    return texts


def practices(result: Figures) -> tuple[Practice, ...]:
    """Today's, as they did with the model's own times."""
    return result.measured.practices if result.measured else ()


def policy_text(policy: Policy) -> str:
    """What kind of policy it is."""
    if isinstance(policy, Guarded):
        if all(point.capacity for point in policy.network.demand_points):
            return policy.inner.name
        return f"{policy.inner.name}, with a guard at {policy.limit:,} jobs"
    if isinstance(policy, TabularPolicy):
        return next(iter(polling_rows(policy)), ("", "a table of states"))[1]
    return policy.name


def excess_text(result: Figures, run: Entry | RuleSheet) -> str:
    """How much dearer it is than the recommended policy, on the same arrivals."""
    more, width = (
        100 * (x or 0) / max(result.average_cost, TINY) for x in (run.excess, run.excess_half_width)
    )
    places = 1 if width < 10 else 0
    return f"{more:+z,.{places}f}% ± {width:,.{places}f}%"


def comparison_rows(result: Figures) -> tuple[list[list[str]], list[str]]:
    """The recommended policy, the sheet and the others, as text; and the headings."""
    # Beside a proven cost, a dearer policy's lucky run would look cheaper.
    cost = outcome_text(result.measured.recommended) if result.measured else cost_text(result)
    rows = [["recommended", cost, ""]]
    others: list[tuple[str, Entry | RuleSheet]] = [("rule sheet", result.sheet)]
    for name, run in others + [(entry.policy, entry) for entry in result.policies]:
        excess = "" if run.average_cost is None else excess_text(result, run)
        rows.append([name, outcome_text(run), excess])
    heading = units_of(result.network).cost_heading("Simulated cost")
    return rows, ["Policy", heading, "Above the recommended"]
