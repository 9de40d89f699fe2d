"""The paper's layouts."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.network import MAX_NODES, Network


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
