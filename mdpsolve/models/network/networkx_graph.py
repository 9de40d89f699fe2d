"""A network from a NetworkX graph."""

import numbers
from typing import Any

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge

_POINT_FIELDS = ("arrival_rate", "service_rate", "service_phases", "holding_cost")


def networkx_arguments(graph: Any, switching_rate: float | None) -> dict[str, Any]:
    """The arguments of `Network`; see `Network.from_networkx`."""
    import networkx as nx

    if not isinstance(graph, nx.Graph) or graph.is_multigraph():
        raise InputError("graph must be a NetworkX Graph or DiGraph, without parallel edges")

    def name(node: Any) -> Any:
        return node if isinstance(node, str | numbers.Integral) else str(node)

    points, stages = [], []
    for node, data in graph.nodes(data=True):
        if not any(field in data for field in _POINT_FIELDS):
            for key in data:
                if hint := suggestion(str(key), _POINT_FIELDS):
                    raise InputError(f"node {node!r}: unknown attribute {key!r}{hint}")
            stages.append(name(node))
            continue
        fields = {field: data.get(field) for field in (*_POINT_FIELDS, "cluster", "capacity")}
        fields["loss_cost"] = data.get("loss_cost", 0.0)
        points.append(DemandPoint(name(node), **fields))
    if switching_rate is None:
        switching_rate = graph.graph.get("switching_rate")
    edges, seen = [], set()
    for source, target, data in graph.edges(data=True):
        if (target, source) in seen:
            continue
        seen.add((source, target))
        ends, rate, cost = (name(source), name(target)), data.get("rate"), data.get("cost")
        if not graph.has_edge(target, source):
            if not data.get("one_way"):
                raise InputError(
                    f"edges: {source!r} to {target!r} has no edge back; add one, or set one_way=True"
                )
            edges.append(Edge(*ends, rate, cost=cost, one_way=True))
            continue
        back = graph.edges[target, source]
        back_rate = back.get("rate", None if rate is None else switching_rate)
        if back_rate is None and rate is not None:
            raise InputError(f"edges: {target!r} to {source!r} has no rate")
        edges.append(Edge(*ends, rate, back_rate, cost, back.get("cost", cost and 0.0)))
    return dict(  # noqa: C408
        demand_points=points, edges=edges, switching_rate=switching_rate, stages=stages
    )
