"""The links of a network, and the checks that make them a graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import label, listed, positive
from mdpsolve.models.network.dynamics.graph import Graph


@dataclass(frozen=True)
class Edge:
    """A link between two nodes, perhaps with switching rates and costs of its own.

    Parameters
    ----------
    source, target : str
        The names of the two nodes.
    rate : float, optional
        The rate (τ) of switching from ``source`` to ``target``. By default, the network's
        ``switching_rate``.
    reverse_rate : float, optional
        The rate of switching back. By default, ``rate``.
    cost : float, optional
        What is paid when a switch from ``source`` to ``target`` completes. By default, the
        network's ``switching_cost``, or nothing.
    reverse_cost : float, optional
        The cost of switching back. By default, ``cost``.
    one_way : bool, default False
        Whether there is no way back along this edge.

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
    cost: float | None = None
    reverse_cost: float | None = None
    one_way: bool = False

    def __repr__(self) -> str:
        shown = list(vars(self).items())
        shown[4:] = [item for item in shown[4:] if item[1] is not None and item[1] is not False]
        return f"Edge({', '.join(f'{name}={value!r}' for name, value in shown)})"


_NUMBERS = ("rate", "reverse_rate", "cost", "reverse_cost")


def cleaned(edge: Edge | Sequence[Any]) -> Edge:
    """The same edge with its names and numbers checked. What was left out stays None."""
    if not isinstance(edge, Edge):
        ends = listed(edge, "edges: each edge")
        if len(ends) != 2:
            raise InputError(f"edges: {edge!r} must be a pair of names")
        edge = Edge(*ends)
    source, target = (label(end, "edges: a name") for end in (edge.source, edge.target))
    where = f"edges: {source!r} to {target!r}:"
    if not isinstance(edge.one_way, bool | np.bool_):
        raise InputError(f"{where} one_way must be true or false, not {edge.one_way!r}")
    numbers = {
        name: positive(value, f"{where} {name}", zero=name.endswith("cost"))
        for name in _NUMBERS
        if (value := getattr(edge, name)) is not None
    }
    if edge.one_way and (reverse := [name for name in numbers if name.startswith("reverse")]):
        raise InputError(f"{where} it is one_way, so it can have no {reverse[0]}")
    return Edge(source, target, **numbers, one_way=bool(edge.one_way))


def completed(edge: Edge, rate: float | None, cost: float | None) -> Edge:
    """A `cleaned` edge with the defaults filled in. One that is free both ways has no costs."""
    if (rate := edge.rate or rate) is None:
        raise InputError(
            f"edges: {edge.source!r} to {edge.target!r}: it has no rate, and switching_rate is missing"
        )
    cost = (cost or 0.0) if edge.cost is None else edge.cost
    if edge.one_way:
        return replace(edge, rate=rate, cost=cost or None)
    back = cost if edge.reverse_cost is None else edge.reverse_cost
    costs = (cost, back) if cost or back else (None, None)
    return Edge(edge.source, edge.target, rate, edge.reverse_rate or rate, *costs)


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


def connect(edges: Sequence[Edge], names: Sequence[str], points: int) -> Graph:
    """The graph of `completed` edges, on nodes whose first ``points`` must be reachable from all."""
    rates, numbers = np.zeros((len(names), len(names))), {name: i for i, name in enumerate(names)}
    costs = np.zeros_like(rates)
    for edge in edges:
        where = f"edges: {edge.source!r} to {edge.target!r}"
        for end in (edge.source, edge.target):
            if end not in numbers:
                raise InputError(f"{where}: unknown node {end!r}{suggestion(end, names)}")
        source, target = numbers[edge.source], numbers[edge.target]
        if source == target:
            raise InputError(f"{where} joins a node to itself")
        if rates[source, target] or (rates[target, source] and not edge.one_way):
            cure = "" if edge.one_way else "; one edge covers both directions"
            raise InputError(f"{where} is repeated{cure}")
        rates[source, target], costs[source, target] = edge.rate, edge.cost or 0
        if not edge.one_way:
            rates[target, source], costs[target, source] = edge.reverse_rate, edge.reverse_cost or 0
    graph = Graph(rates, costs)
    if len(apart := graph.unreachable()):
        node, shown = apart[0], some(list(map(repr, names)), 12)
        raise InputError(
            f"edges: the graph is disconnected: no path joins {names[0]!r} to {names[node]!r}; "
            f"add an edge, or look for a misspelt name among {shown}"
        )
    if graph.one_way and len(cut_off := np.argwhere(np.isinf(graph.travel_times[:, :points]))):
        node, point = cut_off[0]
        raise InputError(
            f"edges: no path leads from {names[node]!r} to {names[point]!r}; with one-way edges, "
            "every node must still reach every demand point"
        )
    return graph
