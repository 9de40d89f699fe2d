"""A network as its user gave it, with the defaults apart from the edges that follow them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import label, positive
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge, cleaned, completed

#: Changing one of these replaces the other.
_SERVICE = ("service_rate", "service_phases")
_POINT_FIELDS = ("arrival_rate", *_SERVICE, "holding_cost", "cluster", "capacity", "loss_cost")
_EDGE_FIELDS = ("rate", "reverse_rate", "cost", "reverse_cost", "one_way")


class Description(NamedTuple):
    """The arguments of `Network`, checked. ``stages`` is None if there are none and none were listed."""

    demand_points: tuple[DemandPoint, ...]
    edges: tuple[Edge, ...]
    switching_rate: float | None
    switching_cost: float | None
    stages: tuple[str, ...] | None
    interrupt_switches: bool
    interrupt_jobs: bool
    time_unit: str | None
    currency: str | None

    def unused(self) -> Iterator[tuple[str, str]]:
        """Each setting that has no effect, and a message that says so."""
        for field, default in (("rate", self.switching_rate), ("cost", self.switching_cost)):
            if default and self.edges and all(getattr(e, field) is not None for e in self.edges):
                name = f"switching_{field}"
                cause = f"{name} has no effect, since every edge has a {field} of its own"
                cure = "Remove it; to change the edges, use Network.replace or mdpsolve sweep"
                yield name, f"{cause}. {cure}"
        for point in self.demand_points:
            if point.loss_cost and point.capacity is None:
                yield "", f"demand point {point.name!r}: loss_cost has no effect without a capacity"

    def tidied(self) -> Self:
        """Without the defaults that no edge follows."""
        unused = {name for name, _ in self.unused() if name}
        return self._replace(**dict.fromkeys(unused))  # type: ignore[arg-type]

    def with_default(self, field: str, value: float) -> Self:
        """With another default rate or cost. If no edge follows the default, all now do."""
        changes: dict[str, Any] = {f"switching_{field}": value}
        if not self.edges:
            raise InputError(f"switching_{field} would have no effect: the network has no edges")
        if all(getattr(edge, field) is not None for edge in self.edges):
            blank: dict[str, Any] = {field: None, f"reverse_{field}": None}
            changes["edges"] = tuple(replace(edge, **blank) for edge in self.edges)
        return self._replace(**changes)

    def with_speed(self, factor: float) -> Self:
        """With every switching rate multiplied."""

        def faster(rate: float | None) -> float | None:
            return rate and rate * factor

        edges = (
            replace(e, rate=faster(e.rate), reverse_rate=faster(e.reverse_rate)) for e in self.edges
        )
        return self._replace(edges=tuple(edges), switching_rate=faster(self.switching_rate))

    def with_load(self, load: float) -> Self:
        """With the arrival rates scaled to this ρ."""
        points = self.demand_points
        factor = load / math.fsum(point.arrival_rate / point.service_rate for point in points)
        return self.with_points({p.name: {"arrival_rate": p.arrival_rate * factor} for p in points})

    def with_points(self, changes: Mapping[Any, Mapping[str, Any]]) -> Self:
        """With other fields at some demand points. A new ``service_rate`` scales all the phases."""
        points = {point.name: point for point in self.demand_points}
        for key, fields in _mapping(changes, "demand_points").items():
            if (name := label(key, "demand_points: a name")) not in points:
                raise InputError(f"unknown demand point {name!r}{suggestion(name, points)}")
            old, where = points[name], f"demand point {name!r}"
            new = vars(old) | _known(fields, _POINT_FIELDS, where)
            if "service_rate" in new and "service_phases" not in fields:
                rate = positive(new.pop("service_rate"), f"{where}: service_rate")
                new["service_phases"] = [
                    rate * (phase / old.service_rate) for phase in old.service_phases
                ]
            points[name] = DemandPoint(**new)
        return self._replace(demand_points=tuple(points.values()))

    def with_edges(self, changes: Mapping[Any, Mapping[str, Any]]) -> Self:
        """With other fields on some edges, each named by its ends in either order."""
        edges = {(edge.source, edge.target): edge for edge in self.edges}
        for key, fields in _mapping(changes, "edges").items():
            named = cleaned(key)
            ends = named.source, named.target
            where = f"edges: {named.source!r} to {named.target!r}"
            new, stored = _known(fields, _EDGE_FIELDS, where), ends if ends in edges else ends[::-1]
            if (edge := edges.get(stored)) is None or (stored != ends and edge.one_way):
                raise InputError(f"{where}: there is no such edge")
            full = completed(edge, self.switching_rate, self.switching_cost)
            # A direction that differs from the other keeps its figure when that other changes.
            for field in ("rate", "cost"):
                there, back = (getattr(full, name) or 0.0 for name in (field, f"reverse_{field}"))
                if there == back or edge.one_way:
                    edge = replace(edge, **dict[str, Any]({f"reverse_{field}": None}))
                elif stored != ends:
                    edge = replace(edge, **dict[str, Any]({field: back, f"reverse_{field}": there}))
            if new.get("one_way"):
                edge = replace(edge, reverse_rate=None, reverse_cost=None)
            edges[stored] = replace(edge, source=ends[0], target=ends[1], **new)
        return self._replace(edges=tuple(edges.values()))


def _mapping(value: Any, where: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{where}: the changes must be a dictionary, not {value!r}")
    return dict(value)


def _known(fields: Any, known: tuple[str, ...], where: str) -> dict[str, Any]:
    if unknown := [name for name in _mapping(fields, where) if name not in known]:
        hint = suggestion(str(unknown[0]), known) or f"; the fields are {', '.join(known)}"
        raise InputError(f"{where}: unknown field {unknown[0]!r}{hint}")
    return dict(fields)
