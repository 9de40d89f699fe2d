"""The TOML model file. Its schema checks the shape, and `Network` checks the values."""

from __future__ import annotations

import json
import re
from collections import Counter
from typing import Any

from pydantic import Field, model_validator

from mdpsolve._core.files import PathLike, about, read_toml, write_text
from mdpsolve._core.schema import Table, parse
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge
from mdpsolve.models.network.network import Network


class _Point(Table):
    name: Any
    arrival_rate: Any
    holding_cost: Any
    service_rate: Any = None
    service_phases: Any = None
    cluster: Any = None

    @classmethod
    def hint(cls, key: str) -> str:
        if match := re.match(r"(?:mean_)?(service|(?:inter)?arrival)_time", key.lower()):
            return f"; give {match[1].removeprefix('inter')}_rate, which is 1 over the mean time"
        misplaced = key in _Model.model_fields
        return "; move it above the first [[demand_points]]" if misplaced else ""


class _Edge(Table):
    source: Any = Field(alias="from")
    target: Any = Field(alias="to")
    rate: Any = None
    reverse_rate: Any = None

    @model_validator(mode="before")
    @classmethod
    def _accept_pair(cls, data: Any) -> Any:
        if isinstance(data, list) and len(data) == 2:
            return {"from": data[0], "to": data[1]}
        if not isinstance(data, dict):
            raise ValueError(f'must be a pair of names, as in ["a", "b"], or a table, not {data!r}')
        return data


class _Model(Table):
    switching_rate: Any = None
    stages: list[Any] | None = None
    edges: list[_Edge] = Field(default_factory=list)
    demand_points: list[_Point]

    @classmethod
    def hint(cls, key: str) -> str:
        return "; a study file is for mdpsolve study" if key in ("layout", "instances") else ""


def from_table(table: Any) -> Network:
    """The network that a parsed model file describes."""
    model = parse(_Model, table)
    return Network(
        [DemandPoint(**dict(point)) for point in model.demand_points],
        [Edge(**dict(edge)) for edge in model.edges],
        switching_rate=model.switching_rate,
        stages=model.stages,
    )


def to_table(network: Network) -> dict[str, Any]:
    """The inverse of `from_table`, in plain lists and dictionaries."""
    table: dict[str, Any] = {}
    for rate, _ in Counter(edge.rate for edge in network.edges).most_common(1):
        table["switching_rate"] = rate
    table["stages"] = list(network.stages)
    table["edges"] = [
        [edge.source, edge.target]
        if edge.rate == edge.reverse_rate == table["switching_rate"]
        else {
            "from": edge.source,
            "to": edge.target,
            "rate": edge.rate,
            "reverse_rate": edge.reverse_rate,
        }
        for edge in network.edges
    ]
    table["demand_points"] = []
    for point in network.demand_points:
        entry: dict[str, Any] = {"name": point.name, "arrival_rate": point.arrival_rate}
        if len(point.service_phases) == 1:
            entry["service_rate"] = point.service_rate
        else:
            entry["service_phases"] = list(point.service_phases)
        entry["holding_cost"] = point.holding_cost
        if point.cluster is not None:
            entry["cluster"] = point.cluster
        table["demand_points"].append(entry)
    return table


def read_model(path: PathLike) -> Network:
    """See `Network.load`."""
    with about(path):
        return from_table(read_toml(path))


def model_text(network: Network, comment: str = "") -> str:
    """The model file's text, laid out as a person would write it."""
    table = to_table(network)
    points = table.pop("demand_points")
    lines = [f"# {line}".rstrip() for line in comment.splitlines()]
    lines += (f"{key} = {_literal(value)}" for key, value in table.items())
    for point in points:
        lines += ["", "[[demand_points]]", *(f"{k} = {_literal(v)}" for k, v in point.items())]
    return "\n".join(lines) + "\n"


def write_model(network: Network, path: PathLike) -> None:
    """See `Network.save`."""
    write_text(path, model_text(network))


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value)) + "]"
    # JSON's numbers and strings are TOML's too, except that TOML also escapes DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
