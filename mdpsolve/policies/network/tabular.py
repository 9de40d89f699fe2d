"""A tabular policy: actions on a region, with a rule for every state beyond it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints, frozen
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.memory import NoMemory, Target
from mdpsolve.policies.network.csv_writer import write_table
from mdpsolve.policies.network.listed import spelled
from mdpsolve.policies.network.policy import Decision, Policy, own_behaviour
from mdpsolve.policies.network.polling.controller import Controller
from mdpsolve.policies.network.polling.lyapunov import (
    Coefficients,
    PollingLyapunov,
    linear_entry,
    quadratic_entry,
)
from mdpsolve.policies.network.polling.policy import TourRule, choose_visit, tour_rule
from mdpsolve.policies.network.polling.sequence import (
    ModePolicy,
    VisitSequence,
    check_tour,
)

#: The policy compares the workload with its threshold in floating point, far more closely than this.
TOLL_MARGIN = 1 + 1e-8


@dataclass(frozen=True, eq=False)
class Fallback:
    """Poll along ``tour``, and hand back to the region once ``slopes @ work < threshold``.

    The first target is the one of least Lyapunov function, for a cost of ``weights`` per unit of
    work. If ``tolled``, that function charges for switching in proportion to ``slopes @ work``.
    """

    tour: Ints
    weights: Floats
    slopes: Floats
    threshold: float
    tolled: bool = False

    @property
    def tolls(self) -> Floats | None:
        """While the fallback is in charge, ``tolls @ work`` is at least 1."""
        return self.slopes / self.threshold * TOLL_MARGIN if self.tolled else None

    def lyapunov(self, model: Dynamics) -> PollingLyapunov:
        """L, from which the policy picks its first target."""
        return PollingLyapunov(model, self.weights, self.tour, self.tolls)


class TabularRule(NamedTuple):
    """`TabularPolicy`, for compiled code."""

    axes: Ints
    rows: Ints
    starts: Ints
    actions: Ints
    move_starts: Ints
    aims: Ints
    phase_counts: Ints
    tour: Ints  # empty without a fallback
    polling: TourRule  # its visits are the demand points
    work: Floats  # by queue and phases left of one job
    spread: Floats  # the variance of that work
    lyapunov: Coefficients
    slopes: Floats
    threshold: float


@lean_kernel
def _find(rule: TabularRule, levels: Ints, clamp: bool) -> int:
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
def _remaining(rule: TabularRule, amounts: Floats, levels: Ints, queue: int) -> float:
    count = rule.phase_counts[queue]
    return float(
        levels[queue] // count * amounts[queue, count] + amounts[queue, levels[queue] % count]
    )


@lean_kernel
def _first_target(rule: TabularRule, node: int, levels: Ints) -> int:
    best, least, parts = 0, np.inf, rule.lyapunov
    for visit, target in enumerate(rule.tour):
        value = parts.constant[visit, node]
        for i in range(len(levels)):
            if not levels[i]:
                continue
            slope = linear_entry(parts, visit, node, i)
            for j in range(len(levels)):
                work = _remaining(rule, rule.work, levels, j)
                slope += quadratic_entry(parts, visit, i, j) * work
            value += slope * _remaining(rule, rule.work, levels, i)
            value += quadratic_entry(parts, visit, i, i) * _remaining(rule, rule.spread, levels, i)
        if value < least or (value == least and target < best):
            best, least = target, value
    return best


@chooser(TabularRule)
@lean_kernel
def choose_tabular(rule: TabularRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The action, and polling's target if the fallback is in charge."""
    workload = 0.0
    for queue in range(len(levels) if target != NO_TARGET else 0):
        workload += rule.slopes[queue] * _remaining(rule, rule.work, levels, queue)
    if target == NO_TARGET or workload < rule.threshold:
        vector = _find(rule, levels, not len(rule.tour))
        if vector >= 0:
            action = rule.actions[node, vector]
            return rule.aims[rule.move_starts[node] + action - 1] if action else node, NO_TARGET
    if target == NO_TARGET:
        target = _first_target(rule, node, levels)
    return choose_visit(rule.polling, node, levels, target)


def _moves(model: Dynamics, region: Region | None) -> tuple[Ints, Ints]:
    """Where each node's moves start, and their aims. With no table, the places may be too many to list."""
    if region is None or model.interrupt_switches:
        return model.graph.starts, model.graph.targets
    return places_of(model).starts, places_of(model).aims


@dataclass(frozen=True, eq=False)
class TabularActions:
    """Actions on a region, and exhaustive polling beyond it.

    ``actions[node, vector]`` is 0 to stay, or a move as `Places` numbers them. Without a
    ``region`` the policy only polls. Without a ``fallback``, as when ρ ≥ 1, a state beyond the
    region takes the action of the nearest state in it. A ``controller`` takes the place of both,
    and the fallback then only records the visit sequence that it grew from.
    """

    region: Region | None
    actions: Ints
    fallback: Fallback | None
    controller: Controller | None = None

    def holds(self, levels: Ints) -> Bools:
        """Whether each vector is in the region."""
        region = self.region
        return np.zeros(len(levels), bool) if region is None else region.index(levels) >= 0

    def check(self, model: Dynamics) -> None:
        """Refuse actions that do not fit the network."""
        region, actions, fallback = self.region, self.actions, self.fallback
        size, degrees = len(model.queues), np.diff(_moves(model, region)[0])[: len(model.nodes)]
        shape = (len(model.nodes), 0 if region is None else region.size)
        if actions.shape != shape or (region is not None and len(region.axes) != size):
            raise InputError("the table of actions does not fit its network and region")
        if region is not None and np.any(region.tops > model.tops):
            raise InputError("the table goes beyond a queue's capacity")
        if np.any(actions.max(axis=1, initial=0) > degrees) or actions.min(initial=0) < 0:
            raise InputError("the table holds an action that its node does not have")
        if fallback is None and region is None:
            raise InputError("the policy has neither a table nor a fallback")
        if fallback is not None and not (
            len(fallback.tour) > 0
            and set(fallback.tour.tolist()) <= set(range(size))
            and (region is None or len(set(fallback.tour.tolist())) == len(fallback.tour))
            and fallback.weights.shape == fallback.slopes.shape == (size,)
            and np.all(fallback.weights[fallback.tour] > 0)
            and np.all(fallback.slopes >= 0)
            and np.isfinite(fallback.weights + fallback.slopes).all()
            and (not fallback.tolled or (region is not None and fallback.threshold > 0))
            and (fallback.threshold == 0 or 1e-200 < fallback.threshold < 1e200)  # no underflow
        ):
            raise InputError("the fallback does not fit its network")
        if fallback is not None:
            check_tour(model, fallback.tour)
        if self.controller is not None:
            if region is not None:
                raise InputError("the policy has both a table and a rule with modes")
            self.controller.check(model)


class TabularPolicy(Policy):
    """The policy that `solve` returns."""

    _name = "optimal"

    def __init__(self, network: Network, table: TabularActions) -> None:
        super().__init__(network)
        table.check(self._model)
        self._table = replace(table, actions=frozen(np.ascontiguousarray(table.actions, np.uint16)))
        tour = [] if table.fallback is None else table.fallback.tour.tolist()
        #: The policy that acts for it, if it must remember more than a demand point.
        self._deputy: Policy | None = None
        if table.controller is not None:
            self._deputy = ModePolicy(network, table.controller)
        elif len(set(tour)) < len(tour):
            self._deputy = VisitSequence(network, np.array(tour), self.name)
        # A table's proof has it choose polling's target, and hand back, only where the server is free.
        self._memory = Target(listens=self._deputy is not None)

    def _behaviour(self) -> Behaviour:
        return own_behaviour(self._deputy) if self._deputy else super()._behaviour()

    def _resume(self, node: int, levels: Ints, target: str | int) -> Decision:
        if self._deputy:
            return self._deputy._resume(node, levels, target)  # noqa: SLF001
        return super()._resume(node, levels, target)

    @cached_property
    def _rule(self) -> TabularRule:
        model, region, fallback = self._model, self._table.region, self._table.fallback
        levels, none = np.arange(model.phase_counts.max() + 1), np.zeros(0, np.int64)
        tour = none if fallback is None else np.array(fallback.tour, np.int64)
        successors = np.full(len(model.queues), tour[0] if fallback else 0)
        successors[tour] = np.roll(tour, -1)
        polling = tour_rule(model)._replace(successors=successors)
        if not model.interrupt_switches:
            polling = polling._replace(hops=model.first_stops.copy())
        return TabularRule(
            none if region is None else region.axes,
            none.reshape(0, 0) if region is None else region.rows,
            none if region is None else region.starts,
            self._table.actions,
            *_moves(model, region),
            model.phase_counts,
            tour,
            polling,
            model.each(lambda queue: queue.work(levels)),
            model.each(lambda queue: queue.work_variance(levels)),
            fallback.lyapunov(model).coefficients() if fallback else Coefficients.none(),
            np.zeros(len(model.queues)) if fallback is None else np.array(fallback.slopes),
            np.inf if fallback is None else float(fallback.threshold),
        )

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        if self._deputy:
            return self._deputy._decide(node, levels, target)  # noqa: SLF001
        action, aim = choose_tabular(self._rule, node, levels, target)
        if aim != NO_TARGET:
            reason = "beyond the table, poll the demand points in turn until the queues are short"
        elif not self._table.holds(levels[None])[0]:
            reason = "beyond the table, take the action of its nearest state"
        else:
            reason = "the table's action for this state"
        return self._plain_decision(action, aim, reason)

    def _write(self, path: PathLike, max_jobs: int) -> int:
        # It remembers only beyond its region, so its rows are marked and not multiplied.
        afresh = self._behaviour()._replace(memory=NoMemory())
        return write_table(path, self._model, max_jobs, afresh, self._table.holds)

    def __repr__(self) -> str:
        table = self._table
        return f"TabularPolicy(states={table.actions.size}, fallback={table.fallback is not None})"


def actions_of(policy: TabularPolicy) -> TabularActions:
    """The internal interface of a solved policy."""
    return policy._table  # noqa: SLF001


def acting(policy: TabularPolicy) -> Policy:
    """The policy that makes a solved one's decisions: itself, or one that needs no region."""
    return policy._deputy or policy  # noqa: SLF001


def polling_fields(policy: TabularPolicy) -> dict[str, Any] | None:
    """For a solved policy with no region: its ``sequence``, and its number of ``modes``.

    With modes, the sequence is the one that they grew from. Without, it is the whole policy.
    """
    table = actions_of(policy)
    if table.region is not None or table.fallback is None:
        return None
    names = [policy.network.nodes[point] for point in table.fallback.tour]
    modes = None if table.controller is None else len(table.controller.nodes)
    return {"sequence": names, "policy": spelled("polling", names), "modes": modes}


def polling_rows(policy: TabularPolicy) -> list[tuple[str, str]]:
    """The same, as lines for a person to read."""
    if (fields := polling_fields(policy)) is None:
        return []
    rule = "empty each point of this sequence in turn"
    if fields["modes"]:
        rule = f"a rule with {fields['modes']:,} modes, which adapts this sequence as jobs arrive"
    return [("Policy", rule), ("Sequence", fields["policy"])]
