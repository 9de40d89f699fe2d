"""Networks from graphs: the paper's layouts, and any NetworkX graph."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import whole
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge
from mdpsolve.models.network.network import MAX_NODES, Network

_POINT_FIELDS = ("arrival_rate", "service_rate", "service_phases", "holding_cost")


def from_networkx(graph: Any, switching_rate: float | None) -> Network:
    """See `Network.from_networkx`."""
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
        fields = {field: data.get(field) for field in (*_POINT_FIELDS, "cluster")}
        points.append(DemandPoint(name(node), **fields))
    if switching_rate is None:
        switching_rate = graph.graph.get("switching_rate")
    edges, seen = [], set()
    for source, target, rate in graph.edges(data="rate"):
        if (target, source) in seen:
            continue
        seen.add((source, target))
        if not graph.has_edge(target, source):
            raise InputError(f"edges: {source!r} to {target!r} has no edge back")
        back = graph.edges[target, source].get("rate", switching_rate)
        if back is None and rate is not None:
            raise InputError(f"edges: {target!r} to {source!r} has no rate")
        edges.append(Edge(name(source), name(target), rate, back))
    return Network(points, edges, switching_rate=switching_rate, stages=stages)


def complete_graph(demand_points: Sequence[DemandPoint], *, switching_rate: float) -> Network:
    """Every demand point adjacent to every other, with no stages."""
    edges = itertools.combinations([point.name for point in demand_points], 2)
    return Network(demand_points, edges, switching_rate=switching_rate, stages=[])


def two_clusters(
    left: Sequence[DemandPoint], right: Sequence[DemandPoint], *, stages: int, switching_rate: float
) -> Network:
    """Two clusters at the ends of a chain of stages (the paper's section 4.1).

    The points get the clusters ``"left"`` and ``"right"``.
    """
    if whole(stages, "stages", 1) > MAX_NODES:
        raise InputError(f"stages must be at most {MAX_NODES}")
    points = [
        DemandPoint(
            point.name,
            arrival_rate=point.arrival_rate,
            service_phases=point.service_phases,
            holding_cost=point.holding_cost,
            cluster=cluster,
        )
        for cluster, members in (("left", left), ("right", right))
        for point in members
    ]
    chain = _stage_names(points, stages)
    edges = [(point.name, chain[0 if point.cluster == "left" else -1]) for point in points]
    edges += itertools.pairwise(chain)
    return Network(points, edges, switching_rate=switching_rate, stages=chain)


def lattice(
    demand_points: Sequence[DemandPoint],
    positions: Sequence[tuple[int, int]],
    *,
    switching_rate: float,
) -> Network:
    """Demand points at ``positions`` on a square lattice (the paper's section 4.2).

    A stage is redundant if every distance between demand points stays the Manhattan distance
    without it. Redundant stages are removed one at a time, the farthest in total from the demand
    points first, and ties in order of position, so none is left.
    """
    import networkx as nx

    cells = [(whole(x, "positions"), whole(y, "positions")) for x, y in positions]
    if not cells or len(set(cells)) != len(cells) or len(cells) != len(demand_points):
        raise InputError("positions must give a different cell for each demand point")
    xs, ys = (range(min(values), max(values) + 1) for values in zip(*cells, strict=True))
    if len(xs) * len(ys) > MAX_NODES:
        raise InputError(f"positions span more than {MAX_NODES} cells")
    grid = nx.grid_2d_graph(xs, ys)

    def manhattan(a: tuple[int, int], b: tuple[int, int]) -> int:
        return abs(a[0] - b[0]) + abs(a[1] - b[1])

    def keeps_distances() -> bool:
        lengths = (nx.single_source_shortest_path_length(grid, cell) for cell in cells)
        return all(
            found.get(other) == manhattan(cell, other)
            for cell, found in zip(cells, lengths, strict=True)
            for other in cells
        )

    spare = sorted(set(grid) - set(cells))
    for cell in sorted(spare, key=lambda cell: -sum(manhattan(cell, other) for other in cells)):
        links = list(grid.edges(cell))
        grid.remove_node(cell)
        if not keeps_distances():
            grid.add_edges_from(links)
    kept = [cell for cell in spare if cell in grid]
    stages = _stage_names(demand_points, len(kept))
    names = dict(zip(cells + kept, [p.name for p in demand_points] + stages, strict=True))
    edges = [(names[a], names[b]) for a, b in sorted(sorted(edge) for edge in grid.edges)]
    return Network(demand_points, edges, switching_rate=switching_rate, stages=stages)


def _stage_names(points: Sequence[DemandPoint], count: int) -> list[str]:
    """Numbers that follow the demand points, as in the paper, skipping names in use."""
    taken = {point.name for point in points}
    names = (str(number) for number in itertools.count(len(points) + 1))
    return list(itertools.islice((name for name in names if name not in taken), count))
