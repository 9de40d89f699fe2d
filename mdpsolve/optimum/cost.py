"""A long-run average cost with its bounds, and how a person is shown it."""

from dataclasses import dataclass, field
from typing import Any, Literal

from mdpsolve._core.budget import STOP_ADVICE, Stop
from mdpsolve._core.display import digits
from mdpsolve._core.display.notebook import Shown, as_html
from mdpsolve.mdp.figures import Scope

#: Where to turn when the bounds are wide. The command and the function have the same name.
WHEN_WIDE = "To find a good policy and what it costs, use recommend"
#: Bounds this close, relatively, differ by rounding alone.
EXACT_WIDTH = 1e-9
#: An estimate that its bounds say little about is shown to this many digits.
ROUGH_DIGITS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Cost(Shown):
    """A long-run average cost per unit of time.

    ``average_cost_kind`` says what ``average_cost`` is. ``lower`` and ``upper`` are proven bounds,
    or None where none is proven. They hold for the box ``0..truncate``, or without a truncation
    for the infinite system. ``stop`` and ``advice`` say why the tolerance was not met, and are
    None if it was.
    """

    average_cost: float | None
    lower: float | None
    upper: float | None
    truncate: int | tuple[int, ...] | None
    stop: Stop | None
    states: int
    seconds: float
    advice: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        advice = None if self.stop is None else self.advice or STOP_ADVICE[self.stop]
        object.__setattr__(self, "advice", advice)

    @property
    def average_cost_kind(self) -> Literal["exact", "estimate", "midpoint"] | None:
        """What ``average_cost`` is. The midpoint of wide bounds estimates nothing."""
        cost, lower, upper = self.average_cost, self.lower, self.upper
        if cost is None or lower is None or upper is None:
            return None if cost is None else "estimate"
        if digits.is_wide(lower, upper) and cost == (lower + upper) / 2:
            return "midpoint"
        return "exact" if upper - lower <= EXACT_WIDTH * lower else "estimate"

    @property
    def scope(self) -> Scope:
        """Which system the figures are about."""
        return "untruncated" if self.truncate is None else "truncated"

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.stop is None

    @property
    def relative_width(self) -> float | None:
        """``(upper - lower) / lower``, where both are known and the quotient exists."""
        if self.lower is None or self.upper is None or self.lower <= 0:
            return None
        return (self.upper - self.lower) / self.lower

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        names = (
            "average_cost average_cost_kind lower upper relative_width scope truncate converged "
            "stop advice states seconds"
        )
        return {name: getattr(self, name) for name in names.split()}

    def __repr__(self) -> str:
        shown = readable(self)
        parts = [f"{name}={shown[name]}" for name in ("average_cost", "lower", "upper")]
        names = "policy", "truncate", "stop", "growing_queues", "states"
        parts += [f"{name}={shown[name]!r}" for name in names if shown.get(name)]
        return f"{type(self).__name__}({', '.join(parts[self.average_cost_kind == 'midpoint' :])})"

    def _repr_html_(self) -> str:
        return as_html(readable(self) | {"next": next_step(self)})


def cost_text(cost: Cost) -> str | None:
    """``average_cost`` in the digits that its bounds support, or only the bounds if none."""
    value, lower, upper = cost.average_cost, cost.lower, cost.upper
    if value is None:
        return None
    if lower is None or upper is None:
        return f"{value:.{ROUGH_DIGITS + cost.converged}g}"
    if cost.average_cost_kind == "estimate" and digits.is_wide(lower, upper):
        return f"{value:.{ROUGH_DIGITS}g}"
    return digits.bounded(value, lower, upper)


def readable(cost: Cost) -> dict[str, Any]:
    """``to_dict`` for a person: bounds are rounded outward, and a mere midpoint is left out."""
    shown = cost.to_dict() | {"average_cost": cost_text(cost)}
    if cost.lower is not None and cost.upper is not None:
        shown["lower"], shown["upper"] = digits.ends(cost.lower, cost.upper)
    if cost.relative_width is not None:
        shown["relative_width"] = f"{cost.relative_width:.2g}"
    if cost.average_cost_kind == "midpoint":
        shown["average_cost"] = shown["average_cost_kind"] = None
    return shown


def next_step(cost: Cost) -> str | None:
    """Where to turn if there is no figure. Other commands are no help with a truncation."""
    if cost.average_cost_kind != "midpoint":
        return None
    if cost.converged:
        return "The tolerance was met; for closer bounds, ask for a smaller one"
    return WHEN_WIDE if cost.truncate is None else None


def full_advice(cost: Cost) -> str:
    """The cause of a stop, and then the `next_step`."""
    return ". ".join(filter(None, (cost.advice, next_step(cost))))
