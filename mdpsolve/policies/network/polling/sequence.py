"""Policies that go by a polling table, or by a `Controller`, and so remember their place in it."""

import csv
import io
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING, Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.memory import Memories
from mdpsolve.policies.network.csv_writer import write_table
from mdpsolve.policies.network.policy import Behaviour, Decision, Policy
from mdpsolve.policies.network.polling.controller import (
    Controller,
    ControllerRule,
    after_loss,
    choose_mode,
    controller_rule,
)
from mdpsolve.policies.network.polling.tour_search import RUNS, search_tours, short_tour

PREFIX, OPTIMISED = "polling:", "polling-table"
#: A potential has visits × demand points × nodes coefficients. A longer sequence is refused.
MOST_COEFFICIENTS, MOST_VISITS = 100_000_000, 10_000
#: The search for `OPTIMISED` keeps 2 ** runs × points² below this, which takes a few seconds.
EFFORT = 400_000


class Placed(Policy):
    """Its target reads ``point#place``. A bare demand point is emptied before the rule begins."""

    _remembers = True

    @property
    @abstractmethod
    def _places(self) -> int:
        """How many values its memory takes."""

    @abstractmethod
    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        """The action, the new place, the point that it aims at, and the reason."""

    def _behaviour(self) -> Behaviour:
        return super()._behaviour()._replace(settles=False, bounded=True)

    def _target_number(self, target: str | int) -> int:
        _, mark, place = str(target).rpartition("#")
        if target in self.network.nodes or not (mark and place.isdecimal() and len(place) < 18):
            return super()._target_number(target)
        if int(place) >= self._places:
            raise InputError(f"target: {target!r} is not one that this policy returns")
        return len(self._model.queues) + int(place)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        if 0 <= target < len(levels) and (node != target or levels[node]):
            hop = self._model.graph.next_hops[node, target]
            return self._plain_decision(hop, target, "empty the target, then begin the sequence")
        action, place, aim, reason = self._step(node, levels, max(target - len(levels), NO_TARGET))
        decision = self._plain_decision(action, aim, reason)
        point = decision.target or decision.action
        return replace(decision, target=None if place == NO_TARGET else f"{point}#{place}")


class TourRule(NamedTuple):
    """`PollingTable`, for compiled code."""

    tour: Ints
    next_hops: Ints
    firsts: Ints  # by node: the visit that is quickest to reach


@chooser(TourRule)
@lean_kernel
def choose_visit(rule: TourRule, node: int, levels: Ints, visit: int) -> tuple[int, int]:
    """The action, and the visit."""
    if visit == NO_TARGET:
        visit = rule.firsts[node]
    if node == rule.tour[visit] and levels[node] == 0:
        visit = (visit + 1) % len(rule.tour)
    return rule.next_hops[node, rule.tour[visit]], visit


class PollingTable(Placed):
    """Empty the demand points of ``tour`` in turn, for ever. One may be in it several times."""

    def __init__(self, network: Network, tour: Ints, name: str) -> None:
        super().__init__(network, name)
        self.tour = np.array(tour, np.int64)

    @property
    def _places(self) -> int:
        return len(self.tour)

    @cached_property
    def _rule(self) -> TourRule:
        graph = self._model.graph
        return TourRule(self.tour, graph.next_hops, graph.travel_times[:, self.tour].argmin(axis=1))

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, visit = choose_visit(self._rule, node, levels, place)
        reason = f"empty the point of visit {visit + 1} of {len(self.tour)}, then go to the next"
        return action, visit, self.tour[visit], reason

    def _write(self, path: PathLike, max_jobs: Any) -> int:
        memories = Memories()
        for visit in range(len(self.tour)):
            memories.number(visit)
        return write_table(path, self._model, max_jobs, self._choose_all, True, None, memories)


class ModePolicy(Placed):
    """Follow a `Controller`."""

    _name = "optimal"

    def __init__(self, network: Network, controller: Controller) -> None:
        super().__init__(network)
        self.controller = controller

    @property
    def _places(self) -> int:
        return len(self.controller.nodes) * (len(self._model.queues) + 2)

    def _behaviour(self) -> Behaviour:
        told = partial(after_loss, len(self._model.queues))
        return super()._behaviour()._replace(after_loss=told)

    @cached_property
    def _rule(self) -> ControllerRule:
        return controller_rule(self._model, self.controller)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, place = choose_mode(self._rule, node, levels, place)
        if place == NO_TARGET:
            return action, place, NO_TARGET, "go to where the rule begins"
        rule, mode = self.controller, place // (len(levels) + 2)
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


def spelled(names: list[str]) -> str:
    """The name of the policy that polls these points in turn."""
    csv.writer(text := io.StringIO()).writerow(names)
    return PREFIX + text.getvalue().removesuffix("\r\n")


def _listed(network: Network, text: str) -> PollingTable:
    model = dynamics(network)
    try:
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        names = []
    if not names or not all(names):
        raise InputError(f"after {PREFIX} list demand points with commas, as in {PREFIX}a,b,a,c")
    tour = np.array([model.node_index(name) for name in names])
    if tour.max() >= len(model.queues):
        raise InputError(f"the polling sequence has {model.nodes[tour.max()]!r}, which is a stage")
    if (missed := np.setdiff1d(np.flatnonzero(~model.buffered), tour)).size:
        raise InputError(
            f"the polling sequence leaves out {model.nodes[missed[0]]!r}, whose queue has no "
            "capacity and would grow without limit"
        )
    check_tour(model, tour)
    return PollingTable(network, tour, spelled(names))


def _optimised(network: Network) -> PollingTable:
    model = dynamics(network)
    if model.traffic_intensity >= 1 - LOAD_ROUNDING:
        raise InputError(
            f"{OPTIMISED} needs a load below 1, and this is {model.traffic_intensity:.6g}; "
            f"list a sequence of your own, as in {PREFIX}a,b,a,c"
        )
    best = short_tour(model, np.arange(len(model.queues)))
    for found in search_tours(model, best, int(np.clip(np.log2(EFFORT / len(best) ** 2), 1, RUNS))):
        best = best if found is None else found
    return PollingTable(network, best, OPTIMISED)


def parse_sequence(name: str) -> Callable[[Network], Policy] | None:
    """What makes the optimised table, or one that is spelled out."""
    if name.startswith(PREFIX):
        return lambda network: _listed(network, name.removeprefix(PREFIX))
    return _optimised if name == OPTIMISED else None
