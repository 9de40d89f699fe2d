"""What the commands print about an event model, and how they read its states."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mdpsolve
from mdpsolve._core.display import digits
from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve.cli import options
from mdpsolve.models.window import box_text

if TYPE_CHECKING:
    from mdpsolve import EventModel, Solution

Row = tuple[str, str]


def truncation(model: object, text: str | None, flag: str = "--truncate") -> Any:
    """Read one limit, one for each unbounded variable, or each by name."""
    limits = options.limits(text, flag)
    if limits is None or not isinstance(model, mdpsolve.EventModel):
        return limits
    if not (names := model.unbounded):
        raise InputError(f"{flag} does not apply, since every variable is bounded")
    if isinstance(limits, int | dict):
        return limits
    if len(limits) != len(names):
        raise InputError(f"{flag} needs one limit, or one for each of {', '.join(names)}")
    return dict(zip(names, limits, strict=True))


def state(text: str | None) -> Any:
    """Read ``--jobs``: a value for each variable, or values by name."""
    return None if text is None else options.counts(text, "--jobs")


def _assigned(values: Any) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values)


def model_rows(model: EventModel, file: Path) -> list[Row]:
    """Which model it is."""
    events = some([str(event.name) for event in model.events])
    rows = [("Model", f"{file}: variables {some(list(model.variables))}; events {events}")]
    if model.parameters:
        rows.append(("Parameters", _assigned(model.parameters.items())))
    return rows


def cost_rows(result: Solution, *, optimal: bool = True) -> list[Row]:
    """The optimal cost or a policy's, and how much of that is proven."""
    from mdpsolve.mdp.solution import at_start, is_cut_short

    grid: Any = result.mdp.state_labels
    lower = -math.inf if result.lower is None else at_start(result, result.lower, -1)
    upper = math.inf if result.upper is None else at_start(result, result.upper, 1)
    title = f"Optimal {result.criterion} cost" if optimal else f"{result.criterion.title()} cost"
    if lower == math.inf:
        return [(title, f"infinite{' under every policy' if optimal else ''}, which is proven")]
    if result.stop == "diverging" and not optimal:
        return [(title, "none; the policy is diverging")]
    if not digits.is_wide(lower, upper) and math.isfinite(upper - lower):
        answer = digits.bounded(result.estimate, lower, upper, 9)
    elif result.converged:
        answer = f"about {digits.rough(result.estimate, 4)} (an estimate, not proven)"
    elif math.isfinite(upper - lower):
        answer = digits.bounded(result.estimate, lower, upper)
    elif is_cut_short(result) or not math.isfinite(result.estimate):
        answer = "not found"
    else:
        answer = f"not found; the last estimate, {digits.rough(result.estimate, 3)}, is unreliable"
    bounds = digits.interval(lower, upper)
    if (lower, upper) == (-math.inf, math.inf):
        bounds = "none"
    elif result.scope == "truncated":
        bounds += f" for the truncation {box_text(grid.ranges)} only"
    else:
        bounds += " with no truncation"
    rows = [(title, answer), ("Proven bounds", bounds)]
    if result.discount_rate is not None:
        rows.append(("Discount rate", f"{result.discount_rate:g}"))
    if result.gain is None or result.gain.min() < result.gain.max():
        first = 0 if result.start is None else int(result.start.argmax())
        rows.append(("Starting from", _assigned(dict(grid[first]).items())))
    return rows


def solution_rows(result: Solution, *, optimal: bool = True) -> list[Row]:
    """The `cost_rows`, and the policy and the effort."""
    from mdpsolve.mdp.solution import at_start
    from mdpsolve.optimum.events.result import ProvenSolution

    rows = cost_rows(result, optimal=optimal)
    if (
        optimal
        and isinstance(result, ProvenSolution)
        and result.upper is not None
        and result.stop != "diverging"
    ):
        claim = "proven to cost at most the upper bound"
        if result.discount_rate is None:
            claim = "proven stable, and to cost at most the upper bound"
        proven = math.isfinite(at_start(result, result.upper, 1))
        rows.append(("Policy", claim if proven else "nothing is proven of it"))
    if result.settled is not None:
        rows.append(("Settled", f"values and actions for {box_text(result.settled)} (an estimate)"))
    states = max([result.states, *(step.states for step in result.history)])
    rows.append(("Effort", f"{states:,} states, {result.seconds:.2f} s"))
    if result.advice and result.stop is None:  # with a stop, it is the warning
        rows.append(("Note", result.advice))
    return rows
