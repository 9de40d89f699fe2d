"""Changeovers as the edges and stages of a network."""

from itertools import combinations, pairwise

from mdpsolve._core.errors import InputError
from mdpsolve.models.network.edges import Edge
from mdpsolve.models.network.spreadsheets.changeovers import Pair
from mdpsolve.models.network.spreadsheets.choices import Choices


def check_connected(names: list[str], rates: dict[Pair, float], choices: Choices) -> None:
    """Refuse changeovers that leave the server no way from one product to another."""
    for way in (1, -1):
        reached = [names[0]]
        for name in reached:
            reached += {other for other in names if (name, other)[::way] in rates} - set(reached)
        if apart := [name for name in names if name not in reached]:
            source, target = (names[0], apart[0])[::way]
            cause = "a blank or missing time forbids a changeover"
            if rates and not any(pair[::-1] in rates for pair in rates):
                symmetric = choices.spell("symmetric", True)
                cause += f". Does each time hold both ways? Then use {symmetric}"
            raise InputError(
                f"no changeovers lead from {source!r} to {target!r}, even by way of other products: "
                + cause
            )


def direct_edges(
    names: list[str], rates: dict[Pair, float], costs: dict[Pair, float]
) -> list[Edge]:
    """An edge for each pair of products with a changeover, in one direction or in both."""
    edges = []
    for pair in combinations(names, 2):
        ways = [way for way in (pair, pair[::-1]) if way in rates]
        if len(ways) == 2:
            there, back = ways
            charges = costs.get(there, 0), costs.get(back, 0)
            cost, cost_back = charges if any(charges) else (None, None)
            edges.append(Edge(*there, rates[there], rates[back], cost, cost_back))
        elif ways:
            cost = costs.get(ways[0]) or None
            edges.append(Edge(*ways[0], rates[ways[0]], cost=cost, one_way=True))
    return edges


def _route(names: list[str], rates: dict[Pair, float], source: str, target: str) -> str:
    """A name for all the changeovers to ``target`` that take as long as that from ``source``."""
    sources = [name for name in names if (name, target) in rates]
    alike = [name for name in sources if rates[name, target] == rates[source, target]]
    if alike == sources:
        return f"to {target}"
    return f"{source} to {target}" if len(alike) == 1 else f"{alike[0]} etc. to {target}"


def staged_edges(
    names: list[str],
    rates: dict[Pair, float],
    costs: dict[Pair, float],
    choices: Choices,
    most: int,
) -> tuple[list[Edge], list[str]]:
    """Each changeover as a one-way path of equal phases, and its stages: at ``most`` so many nodes.

    Changeovers to a product share their stages if they take the same time. So the cost is on the
    first edge, after which the server cannot turn back.
    """
    phases = choices.changeover_phases
    routes = {(a, b): _route(names, rates, a, b) for a in names for b in names if (a, b) in rates}
    count = len(set(routes.values()))
    if (nodes := len(names) + count * (phases - 1)) > most:
        raise InputError(
            f"{choices.spell('changeover_phases', phases)} needs {nodes:,} nodes, and the limit is "
            f"{most:,}; these changeovers allow at most {1 + (most - len(names)) // count}"
        )
    edges: dict[Pair, Edge] = {}
    for pair, route in routes.items():
        path = [pair[0], *(f"{route} {done}/{phases}" for done in range(1, phases)), pair[1]]
        for step in pairwise(path):
            cost = (costs.get(pair) or None) if step[0] == pair[0] else None
            edges[step] = Edge(*step, rates[pair] * phases, cost=cost, one_way=True)
    return list(edges.values()), list(dict.fromkeys(b for _, b in edges if b not in names))
