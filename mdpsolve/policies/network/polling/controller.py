"""A rule with finitely many modes, which skips, waits and turns back as it sees jobs arrive."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.memory import Place

#: A pause that lasts for so many arrivals is steady enough.
TIMER_ARRIVALS = 12


@dataclass(frozen=True, eq=False)
class Controller:
    """In mode m the server is at ``nodes[m]``. If ``serves[m]``, it first empties the queue there.

    Then it tries to cross to ``actions[m]``, or waits if that is its own node. An arrival at queue
    i now leads to the mode ``following[m, i]``, and the end of the crossing to ``following[m, -1]``.
    Arrivals during service leave the mode as it is, which is what keeps its Lyapunov function
    quadratic.
    The rule is blind to a queue that no mode serves.
    """

    nodes: Ints
    serves: Bools
    actions: Ints
    following: Ints

    def polled(self, model: Dynamics) -> Bools:
        """By queue, whether some mode serves it."""
        return np.isin(np.arange(len(model.queues)), self.nodes[self.serves])

    def interruptions(self, model: Dynamics) -> int:
        """The modes that may abandon what the network does not let them, or leave a changeover."""
        nodes, actions, size = self.nodes, self.actions, len(model.queues)
        waits, faults = actions == nodes, np.zeros(len(nodes), bool)
        if not model.interrupt_jobs:  # waiting begins any job there, and an arrival ends the wait
            faults |= waits & ~self.serves & (nodes < size)
        if not model.interrupt_switches:
            goals, after = destinations(nodes, self.following, size), self.following[:, :-1]
            hops = model.changeovers[nodes, np.minimum(goals, size - 1)]
            turns = (goals[after] != goals[:, None]) | waits[after]
            empty = self.serves[:, None] & (np.arange(size) != nodes[:, None])  # its own queue
            turns |= self.serves[after] & ~empty
            faults |= np.where(waits, nodes >= size, (actions != hops) | turns.any(axis=1))
            faults |= goals >= size
        return int(faults.sum())

    def check(self, model: Dynamics) -> None:
        """Refuse a rule that the network's server cannot follow."""
        nodes, serves, actions, following = self.nodes, self.serves, self.actions, self.following
        count, size = len(nodes), len(model.queues)
        if not (
            nodes.shape == serves.shape == actions.shape == (count,)
            and following.shape == (count, size + 1)
            and serves.any()
            and np.isin([nodes, actions], np.arange(len(model.nodes))).all()
            and np.isin(following, np.arange(count)).all()
            and np.all(nodes[serves] < size)
            and np.all((actions == nodes) | (model.graph.rates[nodes, actions] > 0))
            and np.all(nodes[following[:, :-1]] == nodes[:, None])
            and np.all(nodes[following[:, -1]] == actions)
            and np.isfinite(model.graph.travel_times[:, nodes[0]]).all()  # any start can get there
        ):
            raise InputError("the rule's modes do not fit its network")


def destinations(nodes: Ints, following: Ints, size: int) -> Ints:
    """By mode, the first of ``size`` demand points that its crossings lead to; or else some stage."""
    ahead = following[:, -1]
    for _ in range(len(nodes).bit_length()):  # each step doubles the crossings
        ahead = np.where(nodes[ahead] < size, ahead, ahead[ahead])
    return nodes[ahead]


def _timer(model: Dynamics, point: int, pause: float, most: int) -> tuple[Ints, int]:
    """The queues whose arrivals measure a pause at a point, and how many arrivals it lasts."""
    seen = np.union1d(np.flatnonzero(~model.buffered), [point])
    seen = seen[np.argsort(model.arrival_rates[seen], kind="stable")]
    counts = np.cumsum(model.arrival_rates[seen]) * pause
    last = min(int(np.searchsorted(counts, min(TIMER_ARRIVALS, most / 2))), len(seen) - 1)
    return seen[: last + 1], min(round(counts[last]), most)


def from_tour(model: Dynamics, tour: Ints, pause: float = 0.0, waits: int = 0) -> Controller:
    """The rule that follows a visit sequence of two points or more.

    At each visit it stays until it has been idle for about ``pause``, by its count of the arrivals.
    That takes a mode for each, and at most ``waits`` of them.
    """
    modes: list[tuple[int, bool, int]] = []
    following: list[Ints] = []

    def add(node: int, serves: bool, action: int, ends: Ints | list[int], skip: int = 1) -> None:
        """A mode, which gives way to the next upon an arrival at ``ends``."""
        following.append(np.full(len(model.queues) + 1, len(modes)))
        following[-1][ends] += 1
        following[-1][-1] += skip
        modes.append((node, serves, action))

    for point, target in zip(tour.tolist(), np.roll(tour, -1).tolist(), strict=True):
        path, (counted, count) = model.graph.path(point, target), _timer(model, point, pause, waits)
        for _ in range(count):
            add(point, True, point, counted, skip=0)
        add(point, True, path[1], [point], skip=2)  # a job that arrives as it leaves has to wait
        for node, hop in itertools.pairwise(path):
            add(node, False, hop, [])
    nodes, serves, actions = map(np.array, zip(*modes, strict=True))
    return Controller(nodes, serves, actions, np.array(following) % len(modes))


class ControllerRule(NamedTuple):
    """A `Controller`, for compiled code."""

    nodes: Ints
    serves: Bools
    actions: Ints
    following: Ints
    firsts: Ints  # by node: its first mode, or -1
    next_hops: Ints
    phase_counts: Ints
    marks: Ints  # by queue: what a job adds to the checksum


def controller_rule(model: Dynamics, controller: Controller) -> ControllerRule:
    """Without a memory, the server takes its node's first mode, or else heads for that of mode 0."""
    firsts = np.full(len(model.nodes), -1)
    present, places = np.unique(controller.nodes, return_index=True)
    firsts[present] = places
    parts = controller.nodes, controller.serves, controller.actions, controller.following
    # Waiting at a point that no mode serves does serve it, and a departure would pass for an arrival.
    marks = np.arange(1, len(model.queues) + 1) * controller.polled(model)
    return ControllerRule(*parts, firsts, model.graph.next_hops, model.phase_counts, marks)


class ModeMemory(Place):
    """A mode, and a checksum of the jobs, whose change tells where one has arrived.

    With d queues, the checksum is Σ (i + 1) jobs[i] over the polled ones, modulo d + 1. During
    service it is d + 1, which no arrival changes.
    """

    def __init__(self, modes: int, size: int) -> None:
        super().__init__(_mode_number(modes, 0, size))
        self._size = size

    def after_loss(self, numbers: Ints) -> Ints:
        """The memories with which unchanged levels look like an arrival at each queue."""
        size, own = self._size, numbers[:, None]
        mode, before = mode_and_checksum(own, size)
        shifted = _mode_number(mode, (before - np.arange(1, size + 1)) % (size + 1), size)
        return np.where(before == size + 1, own, shifted)  # as for NO_TARGET


@inline_kernel
def _mode_number(mode: Any, checksum: Any, size: int) -> Any:
    return mode * (size + 2) + checksum


@inline_kernel
def mode_and_checksum(number: Any, size: int) -> Any:
    """The parts of a `ModeMemory`, with so many queues."""
    return number // (size + 2), number % (size + 2)


@chooser(ControllerRule)
@lean_kernel
def choose_mode(rule: ControllerRule, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """The action, and the number of a `ModeMemory`."""
    size, base, total = len(levels), len(levels) + 1, 0
    for queue in range(size):
        total -= rule.marks[queue] * (-levels[queue] // rule.phase_counts[queue])
    mode, before = mode_and_checksum(memory, size)
    if memory != NO_TARGET and node != rule.nodes[mode]:
        mode = rule.following[mode, size]
    elif memory != NO_TARGET and before != base and total % base != before:
        mode = rule.following[mode, (total - before) % base - 1]
    if memory == NO_TARGET or node != rule.nodes[mode]:
        mode = rule.firsts[node]
    if mode < 0:
        return rule.next_hops[node, rule.nodes[0]], NO_TARGET
    if rule.serves[mode] and levels[node]:
        return node, _mode_number(mode, base, size)
    return rule.actions[mode], _mode_number(mode, total % base, size)
