"""A sweep's quantities, and the model at each of its points."""

import functools
import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.kinds import Model, system_of
from mdpsolve.models.system import Parameter
from mdpsolve.validation.sweep.values import MAX_POINTS, read_values

#: Each value of a second quantity gets a panel, and more could not be read.
MAX_PANELS = 25
_FIGURES = "policy", "status", "average_cost", "half_width", "lower", "upper", "gap"


class Axis(NamedTuple):
    """A quantity, the name that the user gave it, and its values."""

    name: str
    quantity: Parameter
    values: tuple[float, ...]


@dataclass(frozen=True)
class Grid:
    """A model and the axes along which it changes. The first axis varies fastest."""

    model: Model
    axes: tuple[Axis, ...]

    def __len__(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """A row's columns, after those of the quantities."""
        return (*_FIGURES, *system_of(self.model).part_names, "note")

    def values(self, point: int) -> dict[str, float]:
        """Each quantity's value at a point."""
        values = {}
        for axis in self.axes:
            point, place = divmod(point, len(axis.values))
            values[axis.name] = axis.values[place]
        return values

    def at(self, point: int) -> Model:
        """The model at a point."""
        values = self.values(point)
        return system_of(self.model).replace(
            {axis.quantity: values[axis.name] for axis in self.axes}
        )

    def corners(self) -> list[Model]:
        """The valid models nearest to the corners of the grid."""
        count, row = len(self), len(self.axes[0].values)
        paths: list[Sequence[int]] = [range(count), range(count)[::-1]]
        if row < count:
            paths += [[*range(row)[::-1], *paths[0]], [*range(count - row, count), *paths[1]]]
        return list(map(self._first_valid, paths))

    def _first_valid(self, points: Sequence[int]) -> Model:
        errors = []
        for point in points:
            try:
                return self.at(point)
            except InputError as error:
                errors.append(error)
        raise InputError(f"vary: no point gives a valid model: {errors[0]}")


def _check_effect(model: Model, axes: list[Axis]) -> None:
    """Refuse a quantity that would give the same cost at each of its values."""
    quantities = [axis.quantity for axis in axes]
    if len(set(quantities)) < len(quantities):
        raise InputError(f"vary: {axes[0].name} and {axes[1].name} are the same quantity")
    for axis in axes:
        if cause := system_of(model).why_idle(axis.quantity, quantities):
            raise InputError(f"vary: {axis.name} would have no effect, since {cause}")


def make_grid(model: Model, vary: Mapping[str, Any]) -> Grid:
    """The grid that a user describes by names and values."""
    system = system_of(model)
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise InputError("vary must name one or two quantities, each with its values")
    axes: list[Axis] = []
    for given, values in vary.items():
        name = unicodedata.normalize("NFC", str(given)).strip()
        try:
            quantity = system.parameter(name, [axis.quantity for axis in axes])
            axes.append(Axis(name, quantity, read_values(values, quantity)))
        except InputError as error:
            raise InputError(f"vary: {name}: {error}") from None
    _check_effect(model, axes)
    if len(grid := Grid(model, tuple(axes))) > MAX_POINTS:
        raise InputError(f"vary: that is {len(grid):,} points, and the limit is {MAX_POINTS:,}")
    if taken := [axis.name for axis in axes if axis.name in grid.columns]:
        raise InputError(f"vary: {taken[0]} is also a column of the table; rename the parameter")
    if len(axes) > 1 and len(axes[1].values) > MAX_PANELS:
        raise InputError(
            f"vary: each value of the second quantity gets a panel, and the limit is {MAX_PANELS}; "
            f"put {axes[1].name} first, or give it fewer values"
        )
    return grid
