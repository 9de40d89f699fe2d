"""The paper's layouts."""

import itertools
from collections.abc import Sequence
from typing import Any

from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.network import MAX_NODES, Network


def complete_graph(demand_points: Sequence[DemandPoint], *, switching_rate: float) -> Network:
    """Build a network in which every demand point is adjacent to every other, with no stages.

    Parameters
    ----------
    demand_points : sequence of DemandPoint
        The queues.
    switching_rate : float
        The rate (τ) at which the server crosses each edge.

    Returns
    -------
    Network
        The complete graph on those points.

    Raises
    ------
    InputError
        If a name is repeated, or the rate is not positive.

    Examples
    --------
    >>> import mdpsolve
    >>> a, b, c = (
    ...     mdpsolve.DemandPoint(name, arrival_rate=0.1, service_rate=1, holding_cost=1)
    ...     for name in "abc"
    ... )
    >>> mdpsolve.complete_graph([a, b, c], switching_rate=2)
    Network(demand_points=3, stages=0, edges=3, traffic_intensity=0.3)
    """
    edges = itertools.combinations([point.name for point in demand_points], 2)
    return Network(demand_points, edges, switching_rate=switching_rate, stages=[])


def two_clusters(
    left: Sequence[DemandPoint], right: Sequence[DemandPoint], *, stages: int, switching_rate: float
) -> Network:
    """Build two clusters of demand points at the ends of a chain of stages.

    This is the layout of the paper's section 4.1. Each point is adjacent to its end of the chain.

    Parameters
    ----------
    left, right : sequence of DemandPoint
        The points at each end. They get the clusters ``"left"`` and ``"right"``.
    stages : int
        The number of stages (nodes without a queue) in the chain: at least 1.
    switching_rate : float
        The rate (τ) at which the server crosses each edge.

    Returns
    -------
    Network
        Its stages are named by the numbers that follow the count of demand points.

    Raises
    ------
    InputError
        If a name is repeated, the rate is not positive, or ``stages`` is out of range.

    Examples
    --------
    >>> import mdpsolve
    >>> a, b, c = (
    ...     mdpsolve.DemandPoint(name, arrival_rate=0.1, service_rate=1, holding_cost=1)
    ...     for name in "abc"
    ... )
    >>> mdpsolve.two_clusters([a, b], [c], stages=2, switching_rate=2).nodes
    ('a', 'b', 'c', '4', '5')
    """
    if whole(stages, "stages", 1) > MAX_NODES:
        raise InputError(f"stages must be at most {MAX_NODES}")
    points = [
        DemandPoint(**dict[str, Any](vars(point), cluster=cluster))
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
    keep_stages: bool = False,
) -> Network:
    """Build a network whose demand points lie on a square lattice (the paper's section 4.2).

    The other cells become stages, and redundant ones are removed. A stage is redundant if, without
    it, the distance between every two demand points is still the Manhattan distance. They are
    removed one at a time until none is left: first the one farthest in total from the demand
    points, with ties in order of position.

    Parameters
    ----------
    demand_points : sequence of DemandPoint
        The queues.
    positions : sequence of (int, int)
        A different cell for each demand point. Coordinates are whole numbers from 0.
    switching_rate : float
        The rate (τ) at which the server crosses each edge.
    keep_stages : bool, default False
        Keep every cell of the least rectangle around the demand points.

    Returns
    -------
    Network
        The points, and the stages that remain.

    Raises
    ------
    InputError
        If ``positions`` does not give each point its own cell, or spans more than 1,000 cells.

    Examples
    --------
    >>> import mdpsolve
    >>> a, b, c = (
    ...     mdpsolve.DemandPoint(name, arrival_rate=0.1, service_rate=1, holding_cost=1)
    ...     for name in "abc"
    ... )
    >>> mdpsolve.lattice([a, b, c], [(0, 0), (2, 0), (1, 1)], switching_rate=2)
    Network(demand_points=3, stages=1, edges=3, traffic_intensity=0.3)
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
    farthest = sorted(spare, key=lambda cell: -sum(manhattan(cell, other) for other in cells))
    for cell in () if keep_stages else farthest:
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
