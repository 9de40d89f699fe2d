"""A table of actions on a region, with a rule for every state beyond it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints, frozen
from mdpsolve._core.errors import InputError
from mdpsolve._core.jit import lean_kernel
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.policy import NO_TARGET, Decision, Policy
from mdpsolve.policies.polling.potential import PollingPotential


@dataclass(frozen=True, eq=False)
class Fallback:
    """Poll along ``tour``, and hand back to the table once ``slopes @ work < threshold``.

    The first target is the one of least potential, for a cost of ``weights`` per unit of work.
    """

    tour: Ints
    weights: Floats
    slopes: Floats
    threshold: float


class TableRule(NamedTuple):
    """`TablePolicy`, for compiled code."""

    axes: Ints
    rows: Ints
    starts: Ints
    actions: Ints
    edge_starts: Ints
    edge_targets: Ints
    next_hops: Ints
    phase_counts: Ints
    successors: Ints  # empty without a fallback
    work: Floats  # by queue and phases left of one job
    spread: Floats  # the variance of that work
    quadratic: Floats
    linear: Floats
    constant: Floats
    slopes: Floats
    threshold: float


@lean_kernel
def _find(rule: TableRule, levels: Ints, clamp: bool) -> int:
    """The number of a vector, or -1. With ``clamp``, of the nearest one that is nowhere above."""
    begin, end = 0, len(rule.rows)
    if not end:
        return -1
    for axis in range(len(rule.axes) - 1):
        column, level = rule.rows[begin:end, axis], levels[rule.axes[axis]]
        if level > column[-1] and not clamp:
            return -1
        level = min(level, column[-1])
        begin, end = begin + _count_below(column, level), begin + _count_below(column, level + 1)
    at, last = rule.starts[begin] + levels[rule.axes[-1]], rule.starts[begin + 1] - 1
    return int(min(at, last) if clamp or at <= last else -1)


@lean_kernel
def _count_below(column: Ints, level: int) -> int:
    low, high = 0, len(column)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if column[middle] < level else (low, middle)
    return low


@lean_kernel
def _remaining(rule: TableRule, table: Floats, levels: Ints, queue: int) -> float:
    count = rule.phase_counts[queue]
    return float(levels[queue] // count * table[queue, count] + table[queue, levels[queue] % count])


@lean_kernel
def _first_target(rule: TableRule, node: int, levels: Ints) -> int:
    best, least = 0, np.inf
    for target in range(len(levels)):
        value = rule.constant[target, node]
        for i in range(len(levels)):
            slope = rule.linear[target, node, i]
            for j in range(len(levels)):
                slope += rule.quadratic[target, i, j] * _remaining(rule, rule.work, levels, j)
            value += slope * _remaining(rule, rule.work, levels, i)
            value += rule.quadratic[target, i, i] * _remaining(rule, rule.spread, levels, i)
        if value < least:
            best, least = target, value
    return best


@lean_kernel
def choose_table(rule: TableRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The action, and polling's target if the fallback is in charge."""
    load = 0.0
    for queue in range(len(levels) if target != NO_TARGET else 0):
        load += rule.slopes[queue] * _remaining(rule, rule.work, levels, queue)
    if target == NO_TARGET or load < rule.threshold:
        vector = _find(rule, levels, not len(rule.successors))
        if vector >= 0:
            action = rule.actions[node, vector]
            return (
                rule.edge_targets[rule.edge_starts[node] + action - 1] if action else node
            ), NO_TARGET
    if target == NO_TARGET:
        target = _first_target(rule, node, levels)
    if node == target and levels[node] == 0:
        target = rule.successors[target]
    return rule.next_hops[node, target], target


class TablePolicy(Policy):
    """The policy that `solve` returns: a table, and exhaustive polling beyond it.

    ``actions[node, vector]`` is 0 to stay, or a neighbour's position counted from 1. Without a
    ``region`` the policy only polls. Without a ``fallback``, as when ρ ≥ 1, a state beyond the
    table takes the action of the nearest state in it.
    """

    _remembers = True

    def __init__(
        self, network: Network, region: Region | None, actions: Ints, fallback: Fallback | None
    ) -> None:
        super().__init__(network, "optimal")
        self._region, self._fallback = region, fallback
        size, degrees = len(network.demand_points), np.diff(network._graph.starts)
        shape = (len(network.nodes), 0 if region is None else region.size)
        if actions.shape != shape or (region is not None and len(region.axes) != size):
            raise InputError("the table of actions does not fit its network and region")
        if np.any(actions.max(axis=1, initial=0) > degrees) or actions.min(initial=0) < 0:
            raise InputError("the table holds an action that its node does not have")
        self._actions = frozen(np.ascontiguousarray(actions, np.uint16))
        if fallback is None and region is None:
            raise InputError("the policy has neither a table nor a fallback")
        if fallback is not None and not (
            sorted(fallback.tour.tolist()) == list(range(size))
            and fallback.weights.shape == fallback.slopes.shape == (size,)
            and np.all((fallback.weights > 0) & (fallback.slopes >= 0))
            and np.isfinite(fallback.weights + fallback.slopes).all()
            and (fallback.threshold == 0 or 1e-200 < fallback.threshold < 1e200)  # no underflow
        ):
            raise InputError("the fallback does not fit its network")

    @cached_property
    def _potential(self) -> PollingPotential | None:
        if self._fallback is None:
            return None
        return PollingPotential(self.network, self._fallback.weights, self._fallback.tour)

    @cached_property
    def _rule(self) -> TableRule:
        network, region, potential = self.network, self._region, self._potential
        levels, none = np.arange(network.phase_counts.max() + 1), np.zeros(0, np.int64)
        times = [(point, 1 / np.array(point.service_phases)) for point in network.demand_points]
        return TableRule(
            none if region is None else region.axes,
            none.reshape(0, 0) if region is None else region.rows,
            none if region is None else region.starts,
            self._actions,
            network._graph.starts,
            network._graph.targets,
            network._graph.next_hops,
            network.phase_counts,
            none if potential is None else potential.successors,
            np.array([point._service.remaining(time, levels) for point, time in times]),
            np.array([point._service.remaining(time**2, levels) for point, time in times]),
            np.zeros((0, 0, 0)) if potential is None else potential.quadratic,
            np.zeros((0, 0, 0)) if potential is None else np.ascontiguousarray(potential.linear),
            np.zeros((0, 0)) if potential is None else potential.constant,
            np.zeros(len(times)) if self._fallback is None else np.array(self._fallback.slopes),
            np.inf if self._fallback is None else float(self._fallback.threshold),
        )

    def _holds(self, levels: Ints) -> Bools:
        """Whether each vector is in the table."""
        if self._region is None:
            return np.zeros(len(levels), bool)
        return self._region.index(levels) >= 0

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        action, aim = choose_table(self._rule, node, levels, target)
        if aim != NO_TARGET:
            reason = "beyond the table, poll the demand points in turn until the queues are short"
        elif not self._holds(levels[None])[0]:
            reason = "beyond the table, take the action of its nearest state"
        else:
            reason = "the table's action for this state"
        return self._plain_decision(action, aim, reason)

    def __repr__(self) -> str:
        return f"TablePolicy(states={self._actions.size}, fallback={self._fallback is not None})"
