"""Policies that go by a visit sequence, or by a `Controller`, and so remember their place in it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING, Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.memory import Place
from mdpsolve.policies.network.listed import listed_tour, spelled
from mdpsolve.policies.network.policy import Decision, Policy
from mdpsolve.policies.network.polling.controller import (
    Controller,
    ModeMemory,
    choose_mode,
    controller_rule,
    mode_and_checksum,
)
from mdpsolve.policies.network.polling.policy import choose_visit, tour_rule
from mdpsolve.policies.network.polling.tour_search import RUNS, search_tours, short_tour

PREFIX, OPTIMISED = "polling:", "polling-table"
#: A Lyapunov function has visits × demand points × nodes coefficients. More are refused.
MOST_COEFFICIENTS, MOST_VISITS = 100_000_000, 10_000
#: The search for `OPTIMISED` keeps 2 ** runs × points² below this, which takes a few seconds.
EFFORT = 400_000


class Placed(Policy):
    """Its target reads ``point#place``. A bare demand point is emptied before the rule begins."""

    _memory: Place

    @abstractmethod
    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        """The action, the new place, the point that it aims at, and the reason."""

    def _resume(self, node: int, levels: Ints, target: str | int) -> Decision:
        _, mark, place = str(target).rpartition("#")
        if target not in self.network.nodes and mark and place.isdecimal() and len(place) < 18:
            if int(place) >= self._memory.count:
                raise InputError(f"target: {target!r} is not one that this policy returns")
            return self._decide(node, levels, int(place))
        if (point := self._point(target)) == node and not levels[node]:
            return self._decide(node, levels, NO_TARGET)
        hop = self._model.graph.next_hops[node, point]
        return self._plain_decision(hop, point, "empty the target, then begin the sequence")

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        action, place, aim, reason = self._step(node, levels, target)
        decision = self._plain_decision(action, aim, reason)
        point = decision.target or decision.action
        return replace(decision, target=None if place == NO_TARGET else f"{point}#{place}")


class VisitSequence(Placed):
    """Empty the demand points of ``tour`` in turn, for ever. One may be in it several times."""

    def __init__(self, network: Network, tour: Ints, name: str) -> None:
        super().__init__(network, name)
        self.tour = np.array(tour, np.int64)
        self._memory, self._rule = Place(len(tour)), tour_rule(self._model, self.tour)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, visit = choose_visit(self._rule, node, levels, place)
        reason = f"empty the point of visit {visit + 1} of {len(self.tour)}, then go to the next"
        return action, visit, self.tour[visit], reason


class ModePolicy(Placed):
    """Follow a `Controller`."""

    _name = "optimal"

    def __init__(self, network: Network, controller: Controller) -> None:
        super().__init__(network)
        self.controller = controller
        self._memory = ModeMemory(len(controller.nodes), len(self._model.queues))
        self._rule = controller_rule(self._model, controller)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, place = choose_mode(self._rule, node, levels, place)
        if place == NO_TARGET:
            return action, place, NO_TARGET, "go to where the rule begins"
        rule, (mode, _) = self.controller, mode_and_checksum(place, len(levels))
        if action == node:
            busy = rule.serves[mode] and levels[node]
            reason = f"mode {mode}: {'empty this queue' if busy else 'wait for a job to arrive'}"
            return action, place, node if busy else NO_TARGET, reason
        ahead = rule.following[mode, -1]
        for _ in self._model.nodes:
            ahead = ahead if rule.serves[ahead] else rule.following[ahead, -1]
        aim = rule.nodes[ahead] if rule.serves[ahead] else NO_TARGET
        return action, place, aim, f"mode {mode}: move on, unless an arrival changes the plan"


def check_tour(model: Dynamics, tour: Ints) -> None:
    """Refuse a sequence of demand points that is too long, or that stands still."""
    most = min(MOST_COEFFICIENTS // (len(model.queues) * len(model.nodes)), MOST_VISITS)
    if len(tour) > (most := max(most, len(model.queues))):
        raise InputError(f"the polling sequence has {len(tour):,} visits; the limit is {most:,}")
    if len(tour) > 1 and (twice := tour[tour == np.roll(tour, 1)]).size:
        raise InputError(
            f"the polling sequence visits {model.nodes[twice[0]]!r} twice in a row; list one "
            "round, and do not end with the point that it begins with"
        )


def _listed(network: Network, text: str) -> VisitSequence:
    tour = listed_tour(dynamics(network), "polling", text, "the polling sequence")
    check_tour(dynamics(network), tour)
    return VisitSequence(network, tour, spelled("polling", [network.nodes[i] for i in tour]))


def _optimised(network: Network) -> VisitSequence:
    model = dynamics(network)
    if model.traffic_intensity >= 1 - LOAD_ROUNDING:
        raise InputError(
            f"{OPTIMISED} needs a load below 1, and this is {model.traffic_intensity:.6g}; "
            f"list a sequence of your own, as in {PREFIX}a,b,a,c"
        )
    best = short_tour(model, np.arange(len(model.queues)))
    for found in search_tours(model, best, int(np.clip(np.log2(EFFORT / len(best) ** 2), 1, RUNS))):
        best = best if found is None else found
    return VisitSequence(network, best, OPTIMISED)


def parse_sequence(name: str) -> Callable[[Network], Policy] | None:
    """What makes the optimised sequence, or one that is spelled out."""
    if name.startswith(PREFIX):
        return lambda network: _listed(network, name.removeprefix(PREFIX))
    return _optimised if name == OPTIMISED else None
