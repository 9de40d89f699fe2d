"""Where the server is, together with what it has begun and may not interrupt.

Values go by *place*. Where everything can be interrupted, the places are the nodes. Otherwise there
are *committed* places too, each with one action: a crossing on the way to some demand point, or the
job at one. A demand point's own place is then where the server decides. docs/certificates.md has more.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints, offsets
from mdpsolve.models.network.dynamics.dynamics import Dynamics


class Move(NamedTuple):
    """A way to leave a place: a crossing, or the start of a changeover, which takes no time."""

    target: int
    rate: float
    cost: float
    #: The node that a policy names to choose it.
    aim: int

    @property
    def is_instant(self) -> bool:
        """Whether it is the start of a changeover."""
        return math.isinf(self.rate)


class Places:
    """The nodes come first, then the other crossings of changeovers, and last the jobs.

    If switches cannot be interrupted, a stage's own place is on the way to its nearest demand point.
    An action is 0 to stay, or else a move's position at the place, counted from 1.
    """

    def __init__(self, model: Dynamics) -> None:
        self._model, graph, size = model, model.graph, len(model.queues)
        self.names = list(model.nodes)
        self.moves = [
            [self._crossing(node, hop, hop, hop) for hop in graph.neighbours(node).tolist()]
            for node in range(len(model.nodes))
        ]
        #: By place in a changeover, the demand point at its end. Each comes after the next on its way.
        self.ends: dict[int, int] = {}
        if not model.interrupt_switches:
            self._add_changeovers()
        #: By demand point, the place in which it is served; and by such a place, the point.
        self.busy = list(range(size))
        if not model.interrupt_jobs:
            self.busy = [self._add(f"{name} (busy)", []) for name in model.nodes[:size]]
        self.served = {place: point for point, place in enumerate(self.busy)}
        #: The aims of the moves at place p are ``aims[starts[p] : starts[p + 1]]``.
        self.starts = offsets(np.array([len(moves) for moves in self.moves]))
        self.aims: Ints = np.array([move.aim for moves in self.moves for move in moves], np.int64)

    def __len__(self) -> int:
        return len(self.names)

    def actions(self, place: int) -> dict[int, int]:
        """Each action at a place, with the node that it aims at."""
        stay = {} if place in self.ends else {0: self.served.get(place, place)}
        return stay | {position: move.aim for position, move in enumerate(self.moves[place], 1)}

    def _add(self, name: str, moves: list[Move]) -> int:
        self.names.append(name)
        self.moves.append(moves)
        return len(self) - 1

    def _crossing(self, node: int, hop: int, target: int, aim: int) -> Move:
        graph = self._model.graph
        return Move(target, float(graph.rates[node, hop]), float(graph.costs[node, hop]), aim)

    def _add_changeovers(self) -> None:
        model, size, hops = self._model, len(self._model.queues), self._model.changeovers
        known = {(point, point): point for point in range(size)}
        nearest = np.where(hops >= 0, model.graph.travel_times[:, :size], np.inf).argmin(axis=1)

        def leaving(node: int, end: int) -> Move:
            """The first crossing from a node to ``end``, with a place for each stage after it."""
            path = [node, int(hops[node, end])]
            while (path[-1], end) not in known:
                path.append(int(hops[path[-1], end]))
            for stage, hop in zip(path[-2:0:-1], path[::-1], strict=False):
                enter(stage, self._crossing(stage, hop, known[hop, end], end))
            return self._crossing(node, path[1], known[path[1], end], end)

        def enter(stage: int, move: Move) -> None:
            place = stage if move.aim == nearest[stage] else self._add("", [])
            self.names[place] = f"{model.nodes[stage]} -> {model.nodes[move.aim]}"
            self.moves[place], self.ends[place] = [move], move.aim
            known[stage, move.aim] = place

        for stage, end in enumerate(nearest[size:].tolist(), size):
            if (stage, end) not in known:
                enter(stage, leaving(stage, end))
        # Changeovers that begin alike, as setups for one product do, share their first place.
        sources: dict[Move, list[int]] = {}
        for point, end in np.argwhere(hops[:size] >= 0).tolist():
            sources.setdefault(leaving(point, end), []).append(point)
        self.moves[:size] = [[] for _ in range(size)]
        for move in sorted(sources, key=lambda move: move.aim):
            origins = " or ".join(model.nodes[point] for point in sources[move])
            place = self._add(f"{origins} -> {model.nodes[move.aim]}", [move])
            self.ends[place] = move.aim
            for point in sources[move]:
                self.moves[point].append(Move(place, math.inf, 0.0, move.aim))


@lru_cache(maxsize=4)
def places_of(model: Dynamics) -> Places:
    """A network's places."""
    return Places(model)
