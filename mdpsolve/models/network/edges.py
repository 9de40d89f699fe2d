"""The links of a network, and the checks that make them a graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import label, listed, positive
from mdpsolve.models.dynamics.graph import Graph


@dataclass(frozen=True)
class Edge:
    """A two-way link between nodes, perhaps with switching rates of its own.

    Parameters
    ----------
    source, target : str
        The names of the two nodes.
    rate : float, optional
        The rate (τ) of switching from ``source`` to ``target``. By default, the network's
        ``switching_rate``.
    reverse_rate : float, optional
        The rate of switching back. By default, ``rate``.

    Examples
    --------
    >>> import mdpsolve
    >>> a, b, c = (
    ...     mdpsolve.DemandPoint(name, arrival_rate=0.1, service_rate=1, holding_cost=1)
    ...     for name in "abc"
    ... )
    >>> edges = [mdpsolve.Edge("a", "b", rate=1, reverse_rate=3), ("b", "c")]
    >>> mdpsolve.Network([a, b, c], edges, switching_rate=2).edges[1]
    Edge(source='b', target='c', rate=2.0, reverse_rate=2.0)
    """

    source: str
    target: str
    rate: float | None = None
    reverse_rate: float | None = None


def completed(edge: Edge | Sequence[Any], default: float | None) -> Edge:
    """The same edge with clean names and both rates filled in."""
    if not isinstance(edge, Edge):
        ends = listed(edge, "edges: each edge")
        if len(ends) != 2:
            raise InputError(f"edges: {edge!r} must be a pair of names")
        edge = Edge(*ends)
    source, target = (label(end, "edges: a name") for end in (edge.source, edge.target))
    where = f"edges: {source!r} to {target!r}:"
    if edge.rate is None and default is None:
        raise InputError(f"{where} it has no rate, and switching_rate is missing")
    rate = positive(default if edge.rate is None else edge.rate, f"{where} rate")
    back = rate if edge.reverse_rate is None else edge.reverse_rate
    return Edge(source, target, rate, positive(back, f"{where} reverse_rate"))


def implied_stages(edges: Sequence[Edge], points: Sequence[str]) -> list[str]:
    """The other names in ``edges``. One that only looks like another node's is a slip."""

    def look(name: str) -> str:
        return "".join(c for c in name.casefold() if c.isprintable() and not c.isspace())

    ends = dict.fromkeys(end for edge in edges for end in (edge.source, edge.target))
    stages, seen = [end for end in ends if end not in points], {look(name): name for name in points}
    for stage in stages:
        if (twin := seen.setdefault(look(stage), stage)) != stage:
            raise InputError(
                f"edges: {stage!r} and {twin!r} differ only in letter case or spaces; "
                "spell them alike, or list stages if they are two nodes"
            )
    return stages


def connect(edges: Sequence[Edge], names: Sequence[str]) -> Graph:
    """The graph of `completed` edges, on the nodes that ``names`` lists. It must be connected."""
    rates, numbers = np.zeros((len(names), len(names))), {name: i for i, name in enumerate(names)}
    for edge in edges:
        where = f"edges: {edge.source!r} to {edge.target!r}"
        for end in (edge.source, edge.target):
            if end not in numbers:
                raise InputError(f"{where}: unknown node {end!r}{suggestion(end, names)}")
        source, target = numbers[edge.source], numbers[edge.target]
        if source == target:
            raise InputError(f"{where} joins a node to itself")
        if rates[source, target]:
            raise InputError(f"{where} is repeated; one edge covers both directions")
        rates[source, target], rates[target, source] = edge.rate, edge.reverse_rate
    graph = Graph(rates)
    for node in graph.unreachable():
        shown = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
        raise InputError(
            f"edges: the graph is disconnected: no path joins {names[0]!r} to {names[node]!r}; "
            f"add an edge, or look for a misspelt name among {shown}"
        )
    return graph
