"""Changeovers as the edges and stages of a network. A depot is a stage."""

from itertools import combinations, pairwise, permutations

from mdpsolve._core.errors import InputError
from mdpsolve.models.network.edges import Edge
from mdpsolve.models.network.spreadsheets.account import Account
from mdpsolve.models.network.spreadsheets.choices import Choices
from mdpsolve.models.network.spreadsheets.names import Pair

#: The rate and the cost of each changeover that is allowed.
Links = dict[Pair, tuple[float, float]]
#: A way through a depot is surely slower if it takes so many times as long.
_SLOWER = 1 + 1e-9


def _check_connected(places: list[str], links: Links, choices: Choices) -> None:
    """Refuse changeovers that leave the server no way from one place to another."""
    for way in (1, -1):
        reached = [places[0]]
        for name in reached:
            reached += {other for other in places if (name, other)[::way] in links} - set(reached)
        if apart := [name for name in places if name not in reached]:
            source, target = (places[0], apart[0])[::way]
            cause = "even by way of other products: a blank or missing time forbids a changeover"
            if links and not any(pair[::-1] in links for pair in links):
                cure = choices.spell("symmetric", True)
                cause += f". Does each time hold both ways? Then use {cure}"
            raise InputError(f"no changeovers lead from {source!r} to {target!r}, {cause}")


def _settle_depots(depots: list[str], links: Links, account: Account) -> list[str]:
    """The depots that stay.

    Without interruptions, a quicker way through one would replace a pair's own changeover. Then none
    stays, and each pair that has no link is given its way through them as one.
    """
    if account.choices.interruptions:
        account.note("a depot with no demand, where the server may wait", depots)
        return depots
    own = {pair for pair in links if not set(pair) & set(depots)}
    ways = {pair: (1 / rate, cost) for pair, (rate, cost) in links.items() if pair not in own}
    for depot in depots:
        for a, b in permutations({a for a, _ in links}, 2):
            if (there := ways.get((a, depot))) and (onward := ways.get((depot, b))):
                way = there[0] + onward[0], there[1] + onward[1]
                ways[a, b] = min(way, ways.get((a, b), way))
    if any(ways[pair][0] * links[pair][0] < _SLOWER for pair in own & set(ways)):
        account.note("left out, as a way through it would replace a pair's own changeover", depots)
        links |= {pair: (1 / time, cost) for pair, (time, cost) in ways.items() if pair not in own}
        return []
    account.note("a depot, where the server cannot wait, as it finishes every changeover", depots)
    return depots


def _direct_edges(places: list[str], links: Links) -> list[Edge]:
    """An edge for each pair of places with a changeover, in one direction or in both."""
    edges = []
    for pair in combinations(places, 2):
        ways = [way for way in (pair, pair[::-1]) if way in links]
        rates, costs = [links[way][0] for way in ways], [links[way][1] for way in ways]
        if len(ways) == 2:
            cost, cost_back = costs if any(costs) else (None, None)
            edges.append(Edge(*pair, rates[0], rates[1], cost, cost_back))
        elif ways:
            edges.append(Edge(*ways[0], rates[0], cost=costs[0] or None, one_way=True))
    return edges


def _staged_edges(places: list[str], links: Links, choices: Choices, most: int) -> list[Edge]:
    """Each changeover as a one-way path of equal phases, with at ``most`` so many nodes in all.

    Changeovers to one place share their stages if they take the same time. So the cost is on the
    first edge, after which the server cannot turn back.
    """
    phases, edges = choices.changeover_phases, dict[Pair, Edge]()
    links = {pair: links[pair] for pair in permutations(places, 2) if pair in links}
    sources: dict[str, dict[float, list[str]]] = {name: {} for name in places}
    for (source, target), (rate, _) in links.items():
        sources[target].setdefault(rate, []).append(source)
    count = sum(map(len, sources.values()))
    if (nodes := len(places) + count * (phases - 1)) > most:
        raise InputError(
            f"{choices.spell('changeover_phases', phases)} needs {nodes:,} nodes, and the limit is "
            f"{most:,}; these changeovers allow at most {1 + (most - len(places)) // count}"
        )
    for (source, target), (rate, cost) in links.items():
        (first, *others), route = sources[target][rate], f"to {target}"
        if len(sources[target]) > 1:
            route = f"{first} etc. {route}" if others else f"{first} {route}"
        path = [source, *(f"{route} {done}/{phases}" for done in range(1, phases)), target]
        for step in pairwise(path):
            charge = cost if cost and step[0] == source else None
            edges[step] = Edge(*step, rate * phases, cost=charge, one_way=True)
    return list(edges.values())


def edges_and_stages(
    products: list[str], depots: list[str], links: Links, most_nodes: int, account: Account
) -> tuple[list[Edge], list[str]]:
    """The graph of some changeovers, with a note on what it leaves out."""
    choices, linked = account.choices, {a for a, _ in links} & {b for _, b in links}
    account.note("skipped, with no demand and no way there and back", sorted({*depots} - linked))
    depots = [name for name in depots if name in linked]
    _check_connected(products + depots, links, choices)
    depots = _settle_depots(depots, links, account)
    forbidden = [pair for pair in permutations(products, 2) if pair not in links]
    account.note("forbidden, for want of a time", forbidden)
    if choices.changeover_phases == 1:
        return _direct_edges(products + depots, links), depots
    edges = _staged_edges(products + depots, links, choices, most_nodes)
    stages = [*depots, *(edge.target for edge in edges if edge.target not in products)]
    return edges, list(dict.fromkeys(stages))
