"""A rule with finitely many modes, which skips, waits and turns back as it sees jobs arrive."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.dispatch import NO_TARGET, chooser


@dataclass(frozen=True, eq=False)
class Controller:
    """In mode m the server is at ``nodes[m]``. If ``serves[m]``, it first empties the queue there.

    Then it tries to cross to ``actions[m]``, or waits if that is its own node. An arrival at queue
    i now leads to the mode ``following[m, i]``, and the end of the crossing to ``following[m, -1]``.
    Arrivals during service leave the mode as it is, which is what keeps the potential quadratic.
    The rule is blind to a queue that no mode serves.
    """

    nodes: Ints
    serves: Bools
    actions: Ints
    following: Ints

    def polled(self, model: Dynamics) -> Bools:
        """By queue, whether some mode serves it."""
        return np.isin(np.arange(len(model.queues)), self.nodes[self.serves])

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


def from_tour(model: Dynamics, tour: Ints) -> Controller:
    """The rule that follows a polling table of two points or more."""
    modes = []
    for point, target in zip(tour.tolist(), np.roll(tour, -1).tolist(), strict=True):
        path = model.graph.path(point, target)
        modes += [(point, True, path[1])]
        modes += [(node, False, hop) for node, hop in itertools.pairwise(path)]
    nodes, serves, actions = map(np.array, zip(*modes, strict=True))
    numbers = np.arange(len(modes))
    following = np.repeat(numbers[:, None], len(model.queues) + 1, axis=1)
    following[:, -1] = (numbers + 1 + serves) % len(modes)
    following[serves, nodes[serves]] += 1  # a job that arrives as the server leaves has to wait
    return Controller(nodes, serves, actions, following)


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


@chooser(ControllerRule)
@lean_kernel
def choose_mode(rule: ControllerRule, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """The action, and the memory: the mode, and a checksum whose change tells where a job arrived.

    The checksum is Σ (i + 1) jobs[i] over the polled queues, modulo d + 1, or d + 1 during service.
    """
    base, total = len(levels) + 1, 0
    for queue in range(len(levels)):
        total -= rule.marks[queue] * (-levels[queue] // rule.phase_counts[queue])
    mode, before = memory // (base + 1), memory % (base + 1)
    if memory != NO_TARGET and node != rule.nodes[mode]:
        mode = rule.following[mode, base - 1]
    elif memory != NO_TARGET and before != base and total % base != before:
        mode = rule.following[mode, (total - before) % base - 1]
    if memory == NO_TARGET or node != rule.nodes[mode]:
        mode = rule.firsts[node]
    if mode < 0:
        return rule.next_hops[node, rule.nodes[0]], NO_TARGET
    if rule.serves[mode] and levels[node]:
        return node, mode * (base + 1) + base
    return rule.actions[mode], mode * (base + 1) + total % base


def after_loss(size: int, memories: Ints) -> Ints:
    """By memory and queue, the memory with which unchanged levels look like an arrival there."""
    before = memories[:, None] % (size + 2)
    shifted = memories[:, None] - before + (before - np.arange(1, size + 1)) % (size + 1)
    return np.where(before == size + 1, memories[:, None], shifted)  # as for NO_TARGET
