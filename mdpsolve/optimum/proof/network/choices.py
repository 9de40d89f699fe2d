"""The server's choices, as the marginals see them.

The server is at a *place*: a node at which it is free to decide, or a *committed* one, from which a
single choice leads on. It enters a commitment by a *jump*, a choice that takes no time.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics


class Choice(NamedTuple):
    """At a place, head for ``target`` at ``rate``. A jump's rate only sets its scale."""

    place: int
    target: int
    rate: float = 0.0
    cost_rate: float = 0.0
    #: The queue whose job it belongs to, or -1; and whether it takes tokens out of that queue.
    job: int = -1
    serves: bool = False
    timed: bool = True


class Counted(Dynamics):
    """A network whose choices are listed: to idle at each free node, and then all the others.

    If jobs cannot be interrupted, their phases are places, and a queue counts only whole jobs.
    """

    def __init__(self, model: Dynamics) -> None:
        queues = model.queues
        if not model.interrupt_jobs:
            queues = tuple(replace(queue, phase_rates=queue.phase_rates[-1:]) for queue in queues)
        super().__init__(
            model.nodes, queues, model.graph, model.interrupt_switches, model.interrupt_jobs
        )
        self.original = model
        #: The number of places.
        self.places = len(model.nodes if model.interrupt_switches else queues)
        listed = [Choice(node, node) for node in range(self.places)]
        listed += self._services() + self._switches()
        sources, targets, rates, costs, jobs, serves, timed = map(
            np.array, zip(*listed, strict=True)
        )
        #: The fields of `Choice`, by choice.
        self.sources: Ints = sources
        self.targets: Ints = targets
        self.rates: Floats = rates
        self.cost_rates: Floats = costs
        self.jobs: Ints = jobs
        self.timed: Bools = timed
        #: By queue and choice, whether it takes the queue's tokens; and by queue, the one that does.
        self.serving: Bools = serves & (jobs == np.arange(len(queues))[:, None])
        self.services: Ints = self.serving.argmax(axis=1)

    def _new_place(self) -> int:
        self.places += 1
        return self.places - 1

    def _services(self) -> list[Choice]:
        if self.interrupt_jobs:
            return [Choice(i, i, job=i, serves=True) for i in range(len(self.queues))]
        listed = []
        for i, queue in enumerate(self.original.queues):
            after = i
            for rate in queue.phase_rates[::-1]:
                listed.append(Choice(self._new_place(), after, rate, job=i, serves=after == i))
                after = listed[-1].place
            listed.append(Choice(i, after, listed[-1].rate, job=i, timed=False))
        return listed

    def _switches(self) -> list[Choice]:
        rates, costs = self.graph.rates, self.graph.cost_rates
        if self.interrupt_switches:
            return [Choice(a, b, rates[a, b], costs[a, b]) for a, b in np.argwhere(rates)]
        # Changeovers share their places from where all that is left of them is alike.
        places: dict[tuple[int, float, float], int] = {}
        jumps = []
        for point, goal in np.argwhere(self.changeovers[: len(self.queues)] >= 0):
            path, after = [point], goal
            while path[-1] != goal:
                path.append(self.changeovers[path[-1], goal])
            for edge in reversed(list(itertools.pairwise(path))):
                if (rest := (after, rates[edge], costs[edge])) not in places:
                    places[rest] = self._new_place()
                after = places[rest]
            jumps.append(Choice(point, after, rates[point, path[1]], timed=False))
        return [Choice(place, *rest) for rest, place in places.items()] + jumps
