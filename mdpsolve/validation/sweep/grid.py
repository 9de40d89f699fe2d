"""A sweep's quantities, and the network at each of its points."""

import itertools
import math
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.network.network import Network
from mdpsolve.validation.sweep.values import MAX_POINTS, read_values

NETWORK_FIELDS = ("load", "switching_rate", "switching_cost", "switching_speed")
POINT_FIELDS = ("arrival_rate", "service_rate", "holding_cost", "capacity", "loss_cost")
EDGE_FIELDS = ("rate", "reverse_rate", "cost", "reverse_cost")
#: Each value of a second quantity gets a panel, and more could not be read.
MAX_PANELS = 25
_OPPOSITE = {"rate": "reverse_rate", "cost": "reverse_cost"}
_OPPOSITE |= {back: forth for forth, back in _OPPOSITE.items()}


class Quantity(NamedTuple):
    """A ``field`` of the network, of some demand ``points``, or of an ``edge``."""

    field: str
    points: tuple[str, ...] = ()
    edge: tuple[str, str] | None = None


class Axis(NamedTuple):
    """A quantity, the name that the user gave it, and its values."""

    name: str
    quantity: Quantity
    values: tuple[float, ...]


def _quantities(network: Network) -> Iterator[tuple[str, Quantity]]:
    """Every name. Looking one up, unlike splitting it, copes with dots and hyphens in nodes' names."""
    points = tuple(point.name for point in network.demand_points)
    yield from ((field, Quantity(field)) for field in NETWORK_FIELDS)
    for field in POINT_FIELDS:
        yield field, Quantity(field, points)
        yield from ((f"{point}.{field}", Quantity(field, (point,))) for point in points)
    for edge, link, field in itertools.product(network.edges, ("-", "->"), EDGE_FIELDS):
        ends = edge.source, edge.target
        if not (edge.one_way and field.startswith("reverse")):
            yield f"{link.join(ends)}.{field}", Quantity(field, edge=ends)
        if not edge.one_way:
            yield f"{link.join(ends[::-1])}.{field}", Quantity(field, edge=ends[::-1])


def _find(network: Network, name: str) -> Quantity:
    found = {quantity for known, quantity in _quantities(network) if known == name}
    if len(found) > 1:
        raise InputError("that fits several edges; write FROM->TO.FIELD, in quotes")
    if not found:
        # A dense network has millions of names, so only the first are searched for a likeness.
        some = (known for known, _ in itertools.islice(_quantities(network), MAX_POINTS))
        raise InputError(
            f"this model has no such quantity{suggestion(name, some)}. Choose from "
            f"{', '.join(NETWORK_FIELDS)}; {', '.join(POINT_FIELDS)}, alone or as POINT.FIELD; "
            f"or FROM-TO.FIELD with an edge's {', '.join(EDGE_FIELDS)}"
        )
    return found.pop()


def _aligned(network: Network, quantity: Quantity, other: Quantity) -> Quantity:
    """Name a two-way edge as ``other`` does, or else the change to one way would undo the other's."""
    if quantity.edge is None or quantity.edge[::-1] != other.edge:
        return quantity
    if any(edge.one_way and (edge.source, edge.target) == other.edge for edge in network.edges):
        return quantity
    return Quantity(_OPPOSITE[quantity.field], edge=other.edge)


@dataclass(frozen=True)
class Grid:
    """A network and the axes along which it changes. The first axis varies fastest."""

    network: Network
    axes: tuple[Axis, ...]

    def __len__(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    def values(self, point: int) -> dict[str, float]:
        """Each quantity's value at a point."""
        values = {}
        for axis in self.axes:
            point, place = divmod(point, len(axis.values))
            values[axis.name] = axis.values[place]
        return values

    def at(self, point: int) -> Network:
        """The network at a point. One demand point's value prevails over that for all."""
        changes: dict[str, Any] = {}
        values = self.values(point)
        for name, quantity, _ in sorted(self.axes, key=lambda axis: -len(axis.quantity.points)):
            change = {quantity.field: None if math.isinf(values[name]) else values[name]}
            for node in quantity.points:
                changes.setdefault("demand_points", {}).setdefault(node, {}).update(change)
            if quantity.edge:
                changes.setdefault("edges", {}).setdefault(quantity.edge, {}).update(change)
            elif not quantity.points:
                changes |= change
        # A loss_cost is idle where a capacity is unlimited. `_check_effect` judges the whole sweep.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self.network.replace(**changes)

    def corners(self) -> list[Network]:
        """The valid networks nearest to the corners of the grid."""
        count, row = len(self), len(self.axes[0].values)
        paths: list[Sequence[int]] = [range(count), range(count)[::-1]]
        if row < count:
            paths += [[*range(row)[::-1], *paths[0]], [*range(count - row, count), *paths[1]]]
        return list(map(self._first_valid, paths))

    def _first_valid(self, points: Sequence[int]) -> Network:
        errors = []
        for point in points:
            try:
                return self.at(point)
            except InputError as error:
                errors.append(error)
        raise InputError(f"vary: no point gives a valid model: {errors[0]}")


def _check_effect(network: Network, axes: list[Axis]) -> None:
    """Refuse a quantity that would give the same cost at each of its values."""
    quantities = [axis.quantity for axis in axes]
    if len(set(quantities)) < len(quantities):
        raise InputError(f"vary: {axes[0].name} and {axes[1].name} are the same quantity")
    limited = {point.name for point in network.demand_points if point.capacity is not None}
    limited.update(*(other.points for other in quantities if other.field == "capacity"))
    for name, (field, points, _), _ in axes:
        cause = ""
        if field == "loss_cost" and limited.isdisjoint(points):
            cause = "no job is lost without a capacity"
        elif field.startswith("switching") and not network.edges:
            cause = "the model has no edges"
        elif field == "arrival_rate" and Quantity("load") in quantities:
            cause = "load scales the arrivals" * (len(points) == len(network.demand_points))
        if cause:
            raise InputError(f"vary: {name} would have no effect, since {cause}")


def make_grid(network: Network, vary: Mapping[str, Any]) -> Grid:
    """The grid that a user describes by names and values."""
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise InputError("vary must name one or two quantities, each with its values")
    axes: list[Axis] = []
    for given, values in vary.items():
        name = unicodedata.normalize("NFC", str(given)).strip()
        try:
            quantity = _find(network, name)
            if axes:
                quantity = _aligned(network, quantity, axes[0].quantity)
            axes.append(Axis(name, quantity, read_values(values, quantity.field == "capacity")))
        except InputError as error:
            raise InputError(f"vary: {name}: {error}") from None
    _check_effect(network, axes)
    if len(grid := Grid(network, tuple(axes))) > MAX_POINTS:
        raise InputError(f"vary: that is {len(grid):,} points, and the limit is {MAX_POINTS:,}")
    if len(axes) > 1 and len(axes[1].values) > MAX_PANELS:
        raise InputError(
            f"vary: each value of the second quantity gets a panel, and the limit is {MAX_PANELS}; "
            f"put {axes[1].name} first, or give it fewer values"
        )
    return grid
