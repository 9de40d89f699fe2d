"""The quantities of a network that a sweep can vary, by name."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.network.network import Network, description, dynamics

MOST_SEARCHED = 10_000
NETWORK_FIELDS = ("load", "switching_rate", "switching_cost", "switching_speed")
POINT_FIELDS = ("arrival_rate", "service_rate", "holding_cost", "capacity", "loss_cost")
EDGE_FIELDS = ("rate", "reverse_rate", "cost", "reverse_cost")
_OPPOSITE = {"rate": "reverse_rate", "cost": "reverse_cost"}
_OPPOSITE |= {back: forth for forth, back in _OPPOSITE.items()}


class Quantity(NamedTuple):
    """A ``field`` of the network, of some demand ``points``, or of an ``edge``."""

    field: str
    points: tuple[str, ...] = ()
    edge: tuple[str, str] | None = None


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


def find(network: Network, name: str) -> Quantity:
    found = {quantity for known, quantity in _quantities(network) if known == name}
    if len(found) > 1:
        raise InputError("that fits several edges; write FROM->TO.FIELD, in quotes")
    if not found:
        # A dense network has millions of names, so only the first are searched for a likeness.
        some = (known for known, _ in itertools.islice(_quantities(network), MOST_SEARCHED))
        raise InputError(
            f"this model has no such quantity{suggestion(name, some)}. Choose from "
            f"{', '.join(NETWORK_FIELDS)}; {', '.join(POINT_FIELDS)}, alone or as POINT.FIELD; "
            f"or FROM-TO.FIELD with an edge's {', '.join(EDGE_FIELDS)}"
        )
    return found.pop()


def aligned(network: Network, quantity: Quantity, other: Quantity) -> Quantity:
    """Name a two-way edge as ``other`` does, or else the change to one way would undo the other's."""
    if quantity.edge is None or quantity.edge[::-1] != other.edge:
        return quantity
    if any(edge.one_way and (edge.source, edge.target) == other.edge for edge in network.edges):
        return quantity
    return Quantity(_OPPOSITE[quantity.field], edge=other.edge)


def changed(network: Network, values: Mapping[Quantity, float]) -> Network:
    """The network with other values. One demand point's value prevails over that for all."""
    changes: dict[str, Any] = {}
    for quantity in sorted(values, key=lambda quantity: -len(quantity.points)):
        change = {quantity.field: None if math.isinf(values[quantity]) else values[quantity]}
        for node in quantity.points:
            changes.setdefault("demand_points", {}).setdefault(node, {}).update(change)
        if quantity.edge:
            changes.setdefault("edges", {}).setdefault(quantity.edge, {}).update(change)
        elif not quantity.points:
            changes |= change
    # A loss_cost is idle where a capacity is unlimited. `why_idle` judges the whole sweep.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return network.replace(**changes)


def why_idle(network: Network, quantity: Quantity, varied: Sequence[Quantity]) -> str | None:
    """Why one of the ``varied`` quantities would give the same cost at each of its values."""
    limited = {point.name for point in network.demand_points if point.capacity is not None}
    limited.update(*(other.points for other in varied if other.field == "capacity"))
    if quantity.field == "loss_cost" and limited.isdisjoint(quantity.points):
        return "no job is lost without a capacity"
    if quantity.field.startswith("switching") and not network.edges:
        return "the model has no edges"
    everywhere = len(quantity.points) == len(network.demand_points)
    if quantity.field == "arrival_rate" and everywhere and Quantity("load") in varied:
        return "load scales the arrivals"
    return None


def present_values(network: Network) -> dict[str, float]:
    """By name, the value of each quantity that has one. Edges go by the ends as they are listed."""
    values, graph = {"load": network.traffic_intensity}, dynamics(network).graph
    if network.edges:
        values["switching_speed"] = 1.0
        for field, amounts in (("rate", graph.rates), ("cost", graph.costs)):
            default = getattr(description(network), f"switching_{field}")
            own = set(amounts[graph.rates > 0].tolist())
            if default is not None or len(own) == 1:
                values[f"switching_{field}"] = own.pop() if default is None else default
    for field in POINT_FIELDS:
        points = network.demand_points
        if field in ("capacity", "loss_cost"):
            points = tuple(point for point in points if point.capacity is not None)
        if points == network.demand_points and len({getattr(p, field) for p in points}) == 1:
            values[field] = getattr(points[0], field)
        values |= {f"{point.name}.{field}": getattr(point, field) for point in points}
    for edge in network.edges:
        ends = network.node_index(edge.source), network.node_index(edge.target)
        link = "->" if "-" in edge.source + edge.target else "-"
        for field, amounts in (("rate", graph.rates), ("cost", graph.costs)):
            values[f"{edge.source}{link}{edge.target}.{field}"] = float(amounts[ends])
            if not edge.one_way:
                values[f"{edge.source}{link}{edge.target}.reverse_{field}"] = float(amounts.T[ends])
    return values
