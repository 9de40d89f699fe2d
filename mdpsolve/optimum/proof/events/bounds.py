"""The kinds of proof of an event model's bounds, each with its conditions and its arrays in a file.

Each gives a function W on all the states, and bounds the *residuals* f + Q W - discount * W. Such a
bound is one on the average cost. With a discount, a state's value is within W + bound / discount.
Residuals are worked out here from `Cells.steps`, and not by the kernels that found the values.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, Self

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive
from mdpsolve.models.events.cells import Cells, Steps
from mdpsolve.models.events.region import Rows
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.proof.events.lyapunov import Lyapunov, Minorant, Piecewise, least_drift
from mdpsolve.optimum.proof.events.polynomials import rounded_up

#: From states to the values of W, and bounds on their errors.
Values = Callable[[Ints], tuple[Floats, Floats]]


def residuals(steps: Steps, states: Ints, values: Values, discount: float) -> tuple[Floats, Floats]:
    """By choice in these states, the residual and a bound on its error."""
    (here, error), (there, errors) = values(states), values(steps.targets)
    here, error, count = here[steps.states], error[steps.states], len(steps.states)
    changes = there - here[steps.choices]
    found = steps.costs + np.bincount(steps.choices, steps.rates * changes, count) - discount * here
    moving = np.bincount(steps.choices, steps.rate_sizes * np.abs(changes), count)
    sizes = moving + steps.cost_sizes + discount * np.abs(here)
    inherited = np.bincount(
        steps.choices, steps.rate_sizes * (errors + error[steps.choices]), count
    )
    roundings = np.bincount(steps.choices, minlength=count) + states.shape[1] + steps.cost_roundings
    return found, (roundings + 4) * EPSILON * sizes + 2 * (inherited + discount * error)


def _batches(cells: Cells, region: Rows) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Some numbers of the region's states; those states; and which of them are entries."""
    for numbers in cells.batches(region.size):
        states, entries = region.states(numbers), np.zeros(len(numbers), bool)
        for jump in cells.jumps:
            entries |= cells.pieces.holds(states - jump) & (region.index(states - jump) < 0)
        yield numbers, states, entries


def _joined(region: Rows, inside: Floats, beyond: Values, states: Ints) -> tuple[Floats, Floats]:
    numbers = region.index(states)
    values, errors = inside[numbers], np.zeros(len(states))
    values[numbers < 0], errors[numbers < 0] = beyond(states[numbers < 0])
    return values, errors


def _strays(cells: Cells, region: Rows) -> int:
    return int((~cells.pieces.holds(np.array(region.ends))).sum())


def _read_values(archive: Archive, name: str, cells: Cells) -> tuple[Rows, Floats, float, float]:
    region = Rows.read(archive, name)
    values = archive.array(f"{name}_values", "f", 1).astype(float, copy=False)
    offset, stretch = (float(archive.array(f"{name}_{x}", "f", 0)) for x in ("offset", "stretch"))
    if len(region.axes) != len(cells.pieces.shape) or _strays(cells, region):
        raise InputError(f"the {name} region does not fit the model")
    if len(values) != region.size or not (
        np.isfinite(values).all() and math.isfinite(offset + stretch)
    ):
        raise InputError(f"{name}_values does not fit its region")
    return region, values, offset, stretch


@dataclass(frozen=True, eq=False)
class LeastCost:
    """A lower bound from W = 0: no state costs less."""

    kind: ClassVar[str] = "least-cost"

    def values(self, states: Ints) -> tuple[Floats, Floats]:
        """See `Values`."""
        return np.zeros(len(states)), np.zeros(len(states))

    def conditions(self, cost: CostRate, discount: float, bound: float) -> Iterator[Condition]:
        """That no residual is below ``bound``."""
        yield Condition("least-cost", "lower <= every cost", bound, cost.least_outside(None))

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        return {}

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> Self:
        """From the arrays of `stored`."""
        return cls()


@dataclass(frozen=True, eq=False)
class Overload(LeastCost):
    """An affine function that drifts upward whatever is done. So no policy is stable."""

    kind: ClassVar[str] = "overload"
    work: Piecewise

    def conditions(self, cost: CostRate, discount: float, bound: float) -> Iterator[Condition]:
        """That the drift is positive, and that the average cost is infinite if it is said to be."""
        degree = int(self.work.powers.sum(axis=1).max())
        yield Condition("overload-form", "the work's degree <= 1", degree, 1)
        drift = least_drift(cost.cells, self.work)
        yield Condition("overload-drift", "0 < the work's drift", math.ulp(0), drift)
        if discount or cost.flat:
            yield from super().conditions(cost, discount, bound)

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        return self.work.stored("work")

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> Self:
        """From the arrays of `stored`."""
        return cls(Piecewise.read(archive, "work", cells.pieces))


@dataclass(frozen=True, eq=False)
class LowerValues:
    """A lower bound from values on a region, and ``stretch * L + offset`` outside. L may be 0."""

    kind: ClassVar[str] = "region"
    region: Rows
    inside: Floats
    offset: float
    minorant: Minorant | None = None
    stretch: float = 0.0

    def _beyond(self, states: Ints) -> tuple[Floats, Floats]:
        if self.minorant is None:
            return np.full(len(states), self.offset), np.zeros(len(states))
        return self.minorant.function.stretched(states, self.stretch, self.offset)

    def values(self, states: Ints) -> tuple[Floats, Floats]:
        """See `Values`."""
        return _joined(self.region, self.inside, self._beyond, states)

    def outside(self, least_cost: float, discount: float) -> float:
        """A number at or below every residual outside, if no cost there is below ``least_cost``."""
        if math.isinf(least_cost):
            return least_cost
        least = Fraction(least_cost) - Fraction(discount) * Fraction(self.offset)
        if self.minorant is not None:
            least += Fraction(self.stretch) * (Fraction(self.minorant.bound) - Fraction(least_cost))
        return -rounded_up(-least)

    def conditions(self, cost: CostRate, discount: float, bound: float) -> Iterator[Condition]:
        """That no residual is below ``bound``."""
        if self.minorant is not None:
            yield from self.minorant.conditions(cost)
            misuse = int(discount > 0 or not 0 <= self.stretch <= 1)
            yield Condition(
                "lower-stretch", "a discount, or a stretch beyond [0, 1] <= 0", misuse, 0
            )
        least, entry = math.inf, -math.inf
        for numbers, states, entries in _batches(cost.cells, self.region):
            found, errors = residuals(cost.cells.steps(states), states, self.values, discount)
            least = np.min(found - errors, initial=least)
            beyond, errors = self._beyond(states[entries])
            entry = np.max(beyond + errors - self.inside[numbers[entries]], initial=entry)
        outside = self.outside(cost.least_outside(self.region), discount)
        yield Condition("lower-residuals", "lower <= every residual in the region", bound, least)
        yield Condition("lower-entries", "the value from outside less an entry's <= 0", entry, 0)
        yield Condition("lower-outside", "lower <= every residual outside", bound, outside)

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        own = {
            "lower_values": self.inside,
            "lower_offset": self.offset,
            "lower_stretch": self.stretch,
        }
        return self.region.stored("lower") | own | (self.minorant.stored() if self.minorant else {})

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> Self:
        """From the arrays of `stored`."""
        region, inside, offset, stretch = _read_values(archive, "lower", cells)
        minorant = Minorant.read(archive, cells) if "minorant_bound" in archive.names else None
        return cls(region, inside, offset, minorant, stretch)


@dataclass(frozen=True, eq=False)
class Greedy:
    """An upper bound from W = V. The policy takes an action of least f + ``stretch`` * Q V."""

    kind: ClassVar[str] = "lyapunov"
    lyapunov: Lyapunov
    stretch: float = 1.0

    def values(self, states: Ints) -> tuple[Floats, Floats]:
        """See `Values`."""
        return self.lyapunov.function.values(states)

    def tabulated(self, states: Ints) -> Ints:
        """By state, the number of its action, or -1 where that is the greedy one."""
        return np.full(len(states), -1)

    def _premises(self, cost: CostRate, discount: float) -> Iterator[Condition]:
        yield from self.lyapunov.conditions(cost.cells, discount)
        if not discount:
            statement = "variables with which the cost may not grow <= 0"
            yield Condition("cost-growth", statement, len(cost.flat), 0)

    def conditions(self, cost: CostRate, discount: float, bound: float) -> Iterator[Condition]:
        """That no residual of the policy is above ``bound``."""
        yield from self._premises(cost, discount)
        yield Condition("upper-outside", "V's bound <= upper", self.lyapunov.bound, bound)

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        return self.lyapunov.stored()

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> Self:
        """From the arrays of `stored`."""
        return cls(Lyapunov.read(archive, cells))


@dataclass(frozen=True, eq=False, kw_only=True)
class UpperValues(Greedy):
    """An upper bound from values and actions on a region, and ``stretch * V + offset`` outside."""

    kind: ClassVar[str] = "region"
    region: Rows
    inside: Floats
    actions: Ints
    offset: float

    def _beyond(self, states: Ints) -> tuple[Floats, Floats]:
        return self.lyapunov.function.stretched(states, self.stretch, self.offset)

    def values(self, states: Ints) -> tuple[Floats, Floats]:
        """See `Values`."""
        return _joined(self.region, self.inside, self._beyond, states)

    def tabulated(self, states: Ints) -> Ints:
        """See `Greedy`."""
        numbers = self.region.index(states)
        return np.where(numbers >= 0, self.actions[numbers].astype(int), -1)

    def outside(self, least_cost: float, discount: float) -> float:
        """A number at or above the policy's residuals outside, if no cost there is below ``least_cost``."""
        if math.isinf(least_cost):
            return -least_cost
        stretch = Fraction(self.stretch)
        most = stretch * Fraction(self.lyapunov.bound) - (stretch - 1) * Fraction(least_cost)
        return rounded_up(most - Fraction(discount) * Fraction(self.offset))

    def conditions(self, cost: CostRate, discount: float, bound: float) -> Iterator[Condition]:
        """That no residual of the policy is above ``bound``."""
        yield from self._premises(cost, discount)
        yield Condition("upper-stretch", "1 <= V's stretch", 1, self.stretch)
        most, entry, missing = -math.inf, -math.inf, self.region.size
        for numbers, states, entries in _batches(cost.cells, self.region):
            steps = cost.cells.steps(states)
            taken = steps.actions == self.actions[numbers][steps.states]
            found, errors = residuals(steps, states, self.values, discount)
            most, missing = np.max((found + errors)[taken], initial=most), missing - taken.sum()
            beyond, errors = self._beyond(states[entries])
            entry = np.max(self.inside[numbers[entries]] - (beyond - errors), initial=entry)
        outside = self.outside(cost.least_outside(self.region), discount)
        yield Condition("upper-actions", "actions that are not allowed <= 0", int(missing), 0)
        yield Condition(
            "upper-residuals", "the policy's residuals in the region <= upper", most, bound
        )
        yield Condition("upper-entries", "an entry's value less that from V <= 0", entry, 0)
        yield Condition("upper-outside", "the policy's residuals outside <= upper", outside, bound)

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        own = {"values": self.inside, "actions": self.actions, "offset": self.offset}
        named = {f"upper_{name}": x for name, x in (own | {"stretch": self.stretch}).items()}
        return super().stored() | self.region.stored("upper") | named

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> Self:
        """From the arrays of `stored`."""
        region, inside, offset, stretch = _read_values(archive, "upper", cells)
        actions = archive.array("upper_actions", "u", 1)
        if len(actions) != region.size:
            raise InputError("upper_actions does not fit its region")
        parts = {"region": region, "inside": inside, "actions": actions, "offset": offset}
        return cls(Lyapunov.read(archive, cells), stretch, **parts)  # type: ignore[arg-type]


LOWER_KINDS = {kind.kind: kind for kind in (LeastCost, Overload, LowerValues)}
UPPER_KINDS = {kind.kind: kind for kind in (Greedy, UpperValues)}
