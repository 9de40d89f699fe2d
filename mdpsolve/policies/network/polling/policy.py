"""The step of every exhaustive polling system; and cyclic polling, with its closed forms."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.state_space import levels_of
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.memory import Target
from mdpsolve.policies.network.policy import Decision, Policy
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov


class TourRule(NamedTuple):
    """A visit sequence, for compiled code."""

    points: Ints  # by visit: its demand point
    successors: Ints  # by visit: the next one
    firsts: Ints  # by node: the visit that is quickest to reach
    hops: Ints  # by node and visit: the next node on the way


def tour_rule(model: Dynamics, tour: Ints | None = None) -> TourRule:
    """By default every demand point in node order, so that a visit is the number of its point."""
    points = np.arange(len(model.queues)) if tour is None else tour
    firsts = model.graph.travel_times[:, points].argmin(axis=1)
    hops = np.ascontiguousarray(model.graph.next_hops[:, points])
    return TourRule(points, np.roll(np.arange(len(points)), -1), firsts, hops)


@chooser(TourRule)
@inline_kernel
def choose_visit(rule: TourRule, node: int, levels: Ints, visit: int) -> tuple[int, int]:
    """The action, and the visit."""
    if visit == NO_TARGET:
        visit = rule.firsts[node]
    if node == rule.points[visit] and levels[node] == 0:
        visit = rule.successors[visit]
    return rule.hops[node, visit], visit


class Polling(Policy):
    """Empty each demand point in node order, for ever, serving none on the way.

    The target is the point to be emptied next. Without one, it is the nearest.
    """

    _name, _memory = "polling", Target()

    @cached_property
    def _rule(self) -> TourRule:
        return tour_rule(self._model)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        action, aim = choose_visit(self._rule, node, levels, target)
        return self._plain_decision(action, aim, "empty the target, then move to the next in turn")

    @cached_property
    def _lyapunov(self) -> PollingLyapunov:
        if self._model.buffered.any():
            raise InputError("polling has a closed form only with unlimited queues; use evaluate")
        return PollingLyapunov(self._model, self._model.work_costs)

    @property
    def mean_jobs(self) -> Floats:
        """The long-run mean number of jobs at each demand point, with unlimited queues."""
        return self._lyapunov.mean_work * self.network.service_rates + self._model.mean_progress

    @property
    def average_cost(self) -> float:
        """The long-run average cost, with unlimited queues."""
        return float(self._lyapunov.gain + self._model.mean_excess)

    def bias(
        self,
        node: str | int,
        jobs: Sequence[int],
        *,
        phases: Sequence[int] | None = None,
        target: str | int | None = None,
    ) -> float:
        """The expected total cost from this state, less that from the empty one at the first node."""
        network = self.network
        aim = network.node_index(str(self.decide(node, jobs, phases=phases, target=target).target))
        levels = levels_of(dynamics(network), jobs, phases)
        return self._bias(network.node_index(node), levels, aim) - self._bias(0, 0 * levels, 0)

    def _bias(self, node: int, levels: Ints, target: int) -> float:
        """The Lyapunov function prices work. Add the part of each job that is done but still charged."""
        model, size = self._model, len(levels)
        total, clock = float(self._lyapunov.values(levels[None], target)[node, 0]), 0.0
        for queue in np.roll(np.arange(size), -target).tolist():
            point, level = model.queues[queue], levels[queue : queue + 1]
            clock += model.graph.travel_times[node, queue]
            waiting = point.progress[-level[0] % point.step] * clock
            serving = point.remaining(point.progress / point.phase_rates, level)[0]
            total += point.holding_cost * (waiting + serving)
            clock = (clock + point.work(level)[0]) / (1 - model.loads[queue])
            node = queue
        return float(total)
