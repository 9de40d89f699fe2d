"""A guard that makes any policy stable. docs/certificates.md has the proof."""

import math
import re
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.models.network.dynamics.batches import economic_batches
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import ASK, NO_TARGET, by_type, choose_each, chooser
from mdpsolve.policies.guard_name import LEAST_LIMIT
from mdpsolve.policies.memory import GuardMemory, NoMemory, guard_number, guard_place, inner_number
from mdpsolve.policies.network.csv_writer import write_table
from mdpsolve.policies.network.policy import Decision, Policy, own_behaviour, restriction
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.policy import TourRule, choose_visit, tour_rule
from mdpsolve.policies.network.polling.tour_search import short_tour

#: By default the guard takes over at so many times the mean jobs, and so many more. That mean is
#: polling's, plus half of each batch.
LIMIT_FACTOR, LIMIT_JOBS = 4, 10
MOST_LIMIT = 10**15
_TARGET = re.compile(r".*#guard(\d{1,9})", re.DOTALL)


def guard_tour(model: Dynamics) -> Ints:
    """A short tour of the queues that have no capacity, and of all if that is stable."""
    everyone = model.traffic_intensity < (1 + model.unlimited_load) / 2
    return short_tour(model, np.flatnonzero(~model.buffered | everyone))


def usual_limit(model: Dynamics) -> int:
    """A number of jobs that a good policy seldom reaches, even one that waits for large batches."""
    if model.buffered.all():
        return LIMIT_JOBS  # nothing is counted
    size, tour = len(model.queues), guard_tour(model)
    prices = model.graph.journeys(size)[2, :size].sum(axis=0) / max(size - 1, 1)
    polling = PollingLyapunov(model, model.work_costs, tour).mean_work * model.service_rates
    jobs = (polling + economic_batches(model, prices) / 2)[~model.buffered].sum()
    return math.ceil(min(LIMIT_FACTOR * jobs + LIMIT_JOBS, MOST_LIMIT))


class Watch(NamedTuple):
    """The guard's own part, for compiled code."""

    polling: TourRule
    steps: Ints  # by queue: the levels of a job, or 0 if it has a capacity
    limit: int


class GuardRule(NamedTuple):
    """`Guarded`, for compiled code."""

    watch: Watch
    inner: Any


@chooser(Watch)
@inline_kernel
def _watch(watch: Watch, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """Polling's action and memory; or `ASK`, and the memory with which the inner policy goes on."""
    jobs = 0
    for queue in range(len(levels)):
        step = watch.steps[queue]
        jobs += levels[queue] * step if step <= 1 else (levels[queue] + step - 1) // step
    visit = guard_place(memory)
    if jobs < (watch.limit if visit == NO_TARGET else watch.limit // 2):
        return ASK, inner_number(memory)
    action, visit = choose_visit(watch.polling, node, levels, visit)
    return action, guard_number(visit)


@chooser(GuardRule)
@inline_kernel
def choose_guarded(rule: GuardRule, node: int, levels: Ints, memory: int) -> tuple[int, int]:
    """The action, and the memory."""
    action, memory = _watch(rule.watch, node, levels, memory)
    if action == ASK:
        return by_type(rule.inner, node, levels, memory)
    return action, memory


class Guarded(Policy):
    """Follow ``inner`` until the queues without a capacity hold ``limit`` jobs in all.

    Then poll until they hold fewer than half as many, and begin ``inner`` afresh. A guard around a guard
    is one guard, with the lower limit.
    """

    def __init__(self, network: Network, inner: Policy, limit: int | None = None) -> None:
        prefix = "guarded:" if limit is None else f"guarded-{limit}:"
        most, held_to = MOST_LIMIT, restriction(network, inner)
        if isinstance(inner, Guarded):
            most, inner = inner.limit, inner.inner
        super().__init__(network, prefix + inner.name)
        (model := dynamics(network)).require_stable()
        self.inner: Policy = inner
        self._held_to = held_to
        self.limit: int = usual_limit(model) if limit is None else limit
        if not LEAST_LIMIT <= self.limit <= MOST_LIMIT:
            raise InputError(
                f"the guard's limit must be from {LEAST_LIMIT} to 1e15 jobs, not {limit}"
            )
        self.limit = min(self.limit, most)
        self.tour = np.zeros(1, np.int64) if model.buffered.all() else guard_tour(model)
        steps = np.where(model.buffered, 0, model.phase_counts)
        self._watch = Watch(tour_rule(model, self.tour), steps, self.limit)

    def _behaviour(self) -> Behaviour:
        inner = own_behaviour(self.inner)

        def choose_all(nodes: Ints, levels: Ints, memories: Ints) -> tuple[Ints, Ints]:
            actions, after = choose_each(self._watch, nodes, levels, memories)
            if (free := actions == ASK).any():
                states = nodes[free], levels[free], after[free]
                actions[free], after[free] = inner.choose_all(*states)
            return actions, after

        rule = GuardRule(self._watch, inner.rule)
        return Behaviour(rule, choose_all, GuardMemory(inner.memory), inner.supervisor)

    def _polling(self, node: int, levels: Ints, memory: int = NO_TARGET) -> Decision | None:
        """The guard's own decision, if it acts."""
        (action,), (after,) = choose_each(self._watch, [node], [levels], [memory])
        if action == ASK:
            return None
        reason = (
            f"the queues have reached {self.limit:,} jobs, so the guard empties them in turn "
            f"until they hold fewer than {self.limit // 2:,}"
        )
        decision = self._plain_decision(action, self.tour[visit := guard_place(after)], reason)
        return replace(decision, target=f"{decision.route[0]}#guard{visit}")

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        own = self._polling(node, levels, target)
        return own or self.inner._decide(node, levels, int(inner_number(target)))  # noqa: SLF001

    def _resume(self, node: int, levels: Ints, target: str | int) -> Decision:
        if target in self.network.nodes or not (match := _TARGET.fullmatch(str(target))):
            # It is asked even if the guard acts, so that a wrong target is always refused.
            inner = self.inner._resume(node, levels, target)  # noqa: SLF001
            return self._polling(node, levels) or inner
        if int(match[1]) >= len(self.tour):
            raise InputError(f"target: {target!r} is not one that this policy returns")
        return self._decide(node, levels, guard_number(int(match[1])))

    def _recall(self, node: int, levels: Ints, memory: Any) -> Decision:
        own = self._polling(node, levels)
        return own or self.inner._recall(node, levels, memory)  # noqa: SLF001

    def _write(self, path: PathLike, max_jobs: Any) -> int:
        own, counted = self._behaviour()._replace(memory=NoMemory()), ~self._model.buffered
        if isinstance(own_behaviour(self.inner).memory, NoMemory):

            def free(levels: Ints) -> Bools:
                return self._model.jobs_and_phases(levels)[0] @ counted < self.limit

            return write_table(path, self._model, max_jobs, own, free)
        warnings.warn(f"{path} holds the policy without its guard", stacklevel=3)
        return self.inner._write(path, max_jobs)  # noqa: SLF001
