"""The server's choices, as the marginals see them.

They are the actions at its `Places`. It enters a commitment by a *jump*, a choice that takes no time,
and from a committed place a single choice leads on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import Places, places_of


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

    If jobs cannot be interrupted, each phase is a place, and a queue counts only whole jobs.
    """

    def __init__(self, model: Dynamics) -> None:
        queues = model.queues
        if not model.interrupt_jobs:
            queues = tuple(replace(queue, phase_rates=queue.phase_rates[-1:]) for queue in queues)
        super().__init__(
            model.nodes, queues, model.graph, model.interrupt_switches, model.interrupt_jobs
        )
        self.original = model
        places = places_of(model)
        #: The number of places.
        self.places = len(places)
        free = model.nodes if model.interrupt_switches else queues
        listed = [Choice(node, node) for node in range(len(free))]
        listed += self._services(places) + _switches(places)
        #: The fields of `Choice`, by choice.
        self.sources, self.targets, self.rates, self.cost_rates, self.jobs, serves, self.timed = (
            np.array(field) for field in zip(*listed, strict=True)
        )
        #: By queue and choice, whether it takes the queue's tokens; and by queue, the one that does.
        self.serving: Bools = serves & (self.jobs == np.arange(len(queues))[:, None])
        self.services: Ints = self.serving.argmax(axis=1)

    def _services(self, places: Places) -> list[Choice]:
        if self.interrupt_jobs:
            return [Choice(i, i, job=i, serves=True) for i in range(len(self.queues))]
        listed = []
        for i, queue in enumerate(self.original.queues):
            rates = queue.phase_rates.tolist()
            way = [places.busy[i], *range(self.places, self.places + len(rates) - 1), i]
            self.places += len(rates) - 1
            listed.append(Choice(i, way[0], rates[0], job=i, timed=False))
            for place, after, rate in zip(way[:-1], way[1:], rates, strict=True):
                listed.append(Choice(place, after, rate, job=i, serves=after == i))
        return listed


def _switches(places: Places) -> list[Choice]:
    return [
        Choice(place, move.target, places.moves[move.target][0].rate, timed=False)
        if move.is_instant
        else Choice(place, move.target, move.rate, move.rate * move.cost)
        for place, moves in enumerate(places.moves)
        for move in moves
    ]
