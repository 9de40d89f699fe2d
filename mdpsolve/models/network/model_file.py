"""The TOML model file. Its schema checks the shape, and `Network` checks the values."""

import re
from typing import Any

from pydantic import Field, model_validator

from mdpsolve._core.errors import InputError
from mdpsolve._core.files.schema import Schema, parse
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.description import Description
from mdpsolve.models.network.edges import Edge


class _Point(Schema):
    name: Any
    arrival_rate: Any
    service_rate: Any = None
    service_phases: Any = None
    holding_cost: Any
    cluster: Any = None
    capacity: Any = None
    loss_cost: Any = 0.0

    @classmethod
    def hint(cls, key: str) -> str:
        if match := re.match(r"(?:mean_)?(service|(?:inter)?arrival)_time", key.lower()):
            return f"; give {match[1].removeprefix('inter')}_rate, which is 1 over the mean time"
        misplaced = key in _Model.model_fields
        return "; move it above the first [[demand_points]]" if misplaced else ""


class _Edge(Schema):
    source: Any = Field(alias="from")
    target: Any = Field(alias="to")
    rate: Any = None
    reverse_rate: Any = None
    cost: Any = None
    reverse_cost: Any = None
    one_way: Any = False

    @model_validator(mode="before")
    @classmethod
    def _accept_pair(cls, data: Any) -> Any:
        if isinstance(data, list) and len(data) == 2:
            return {"from": data[0], "to": data[1]}
        if not isinstance(data, dict):
            raise ValueError(
                f'must be a pair of names, as in ["a", "b"], or keys in braces, not {data!r}'
            )
        return data


class _Model(Schema):
    switching_rate: Any = None
    switching_cost: Any = None
    interrupt_switches: Any = True
    interrupt_jobs: Any = True
    time_unit: Any = None
    currency: Any = None
    stages: list[Any] | None = None
    edges: list[_Edge] = Field(default_factory=list)
    demand_points: list[_Point]

    @classmethod
    def hint(cls, key: str) -> str:
        return "; a study file is for mdpsolve study" if key in ("layout", "instances") else ""


def arguments(document: Any) -> dict[str, Any]:
    """The arguments of the `Network` that a parsed model file describes."""
    if isinstance(document, dict) and "events" in document and "demand_points" not in document:
        raise InputError(
            "this is an event model, and a network is needed here. An event model is for solve "
            "and export, and verify takes its saved result (in Python, use EventModel.load)"
        )
    model = parse(_Model, document)
    points = [DemandPoint(**dict(point)) for point in model.demand_points]
    return dict(model, demand_points=points, edges=[Edge(**dict(edge)) for edge in model.edges])


def _edge_entry(edge: Edge, rate: float | None) -> Any:
    """A pair of names, or a section of what the defaults do not already say."""
    entry = _Edge.model_construct(**vars(edge)).model_dump(by_alias=True, exclude_defaults=True)
    for field in ("rate", "cost"):
        if field in entry and entry.get(f"reverse_{field}") == entry[field]:
            del entry[f"reverse_{field}"]
    if rate is not None:
        del entry["rate"]
    return entry if len(entry) > 2 else [edge.source, edge.target]


def _point_entry(point: DemandPoint) -> dict[str, Any]:
    fields = vars(point).copy()
    if len(point.service_phases) == 1:
        fields["service_rate"] = fields.pop("service_phases")[0]
    else:
        fields["service_phases"] = list(point.service_phases)
    return {name: fields[name] for name in _Point.model_fields if fields.get(name)}


def to_document(network: Description) -> dict[str, Any]:
    """The inverse of `arguments`, in plain lists and dictionaries."""
    rates = {edge.rate for edge in network.edges}
    shared = rates.pop() if len(rates) == 1 else None  # a rate that all edges have is said once
    document = {
        "switching_rate": shared or network.switching_rate,
        "switching_cost": network.switching_cost,
        "interrupt_switches": None if network.interrupt_switches else False,
        "interrupt_jobs": None if network.interrupt_jobs else False,
        "time_unit": network.time_unit,
        "currency": network.currency,
        "stages": None if network.stages is None else list(network.stages),
        "edges": [_edge_entry(edge, shared) for edge in network.edges],
        "demand_points": list(map(_point_entry, network.demand_points)),
    }
    return {key: value for key, value in document.items() if value is not None}


def model_text(document: dict[str, Any], comment: str = "") -> str:
    """The file's text, with an edge to a line."""
    import tomlkit

    def edge_line(edge: Any) -> str:
        item = tomlkit.inline_table() if isinstance(edge, dict) else tomlkit.array()
        (item.update if isinstance(edge, dict) else item.extend)(edge)  # type: ignore[union-attr]
        return f"    {item.as_string()},\n"

    head = tomlkit.dumps(
        {key: document[key] for key in document if key not in ("edges", "demand_points")}
    )
    edges = f"edges = [\n{''.join(map(edge_line, document['edges']))}]\n\n"
    points = tomlkit.dumps({"demand_points": document["demand_points"]})
    return "".join(f"# {line}\n" for line in comment.splitlines()) + head + edges + points
