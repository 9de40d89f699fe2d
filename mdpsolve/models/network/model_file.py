"""The TOML model file. Its schema checks the shape, and `Network` checks the values."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pydantic import Field, model_validator

from mdpsolve._core.schema import Table, parse
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge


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


def arguments(table: Any) -> dict[str, Any]:
    """The arguments of the `Network` that a parsed model file describes."""
    model = parse(_Model, table)
    points = [DemandPoint(**dict(point)) for point in model.demand_points]
    return dict(model, demand_points=points, edges=[Edge(**dict(edge)) for edge in model.edges])


def to_table(
    points: Sequence[DemandPoint], stages: Sequence[str], edges: Sequence[Edge]
) -> dict[str, Any]:
    """The inverse of `arguments`, in plain lists and dictionaries."""
    table: dict[str, Any] = {}
    for rate, _ in Counter(edge.rate for edge in edges).most_common(1):
        table["switching_rate"] = rate
    table["stages"] = list(stages)
    table["edges"] = [
        [edge.source, edge.target]
        if edge.rate == edge.reverse_rate == table["switching_rate"]
        else _Edge.model_construct(**vars(edge)).model_dump(by_alias=True)
        for edge in edges
    ]
    table["demand_points"] = []
    for point in points:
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


def model_text(table: dict[str, Any], comment: str = "") -> str:
    """The file's text, with an edge to a line."""
    import tomlkit

    def edge_line(edge: Any) -> str:
        item = tomlkit.inline_table() if isinstance(edge, dict) else tomlkit.array()
        (item.update if isinstance(edge, dict) else item.extend)(edge)  # type: ignore[union-attr]
        return f"    {item.as_string()},\n"

    head = tomlkit.dumps(
        {key: table[key] for key in table if key not in ("edges", "demand_points")}
    )
    edges = f"edges = [\n{''.join(map(edge_line, table['edges']))}]\n\n"
    points = tomlkit.dumps({"demand_points": table["demand_points"]})
    return "".join(f"# {line}\n" for line in comment.splitlines()) + head + edges + points
