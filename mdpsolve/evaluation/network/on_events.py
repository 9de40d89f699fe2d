"""A network's policies, on the event model that `Network.to_events` made of it.

An event model's policy sees the state alone. So one with a memory runs on a copy of the model whose
last variable holds that memory, and whose actions also set it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.events.system import EventSystem
from mdpsolve.evaluation.network.system import NetworkSystem
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.events.model import Event, EventModel
from mdpsolve.models.network.as_events import Layout, NetworkEvents
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.system import Simulator
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.events.policy import EventPolicy
from mdpsolve.policies.events.rules import Guard
from mdpsolve.policies.guard_name import split_guard
from mdpsolve.policies.memory import NoMemory, Place, Target
from mdpsolve.policies.network.held import FREE, JOB_MARKS, joined, memory_and_commitment
from mdpsolve.policies.network.policy import Policy, behaviour, own_behaviour
from mdpsolve.policies.network.registry import built_in


@dataclass(frozen=True)
class NetworkRule:
    """A network's policy as an event model's rule. Its memory takes ``memories`` values."""

    policy: Policy
    layout: Layout
    memories: int

    def numbers(self, model: EventModel, states: Ints) -> Ints:
        """The action in each state."""
        columns, levels = dict(zip(model.variables, states.T, strict=True)), []
        for line, count in zip(self.layout.lines, self.policy.network.phase_counts, strict=True):
            done = sum(columns[phase] for phase in line.phases)
            levels.append(np.maximum(count * columns[line.jobs] - done, 0))
        before = states[:, -1] if self.memories > 1 else np.zeros(len(states), np.int64)
        state = columns[self.layout.nodes[0]], np.column_stack(levels), before + NO_TARGET
        if self.layout.commitments:
            actions, after = self._held(*state, columns[self.layout.commitments[0]] - 1)
        else:
            actions, after = behaviour(self.policy).choose_all(*state)
        return actions if self.memories == 1 else actions * self.memories + after - NO_TARGET

    def _held(self, nodes: Ints, levels: Ints, memories: Ints, points: Ints) -> tuple[Ints, Ints]:
        """The actions and memories of a server that is committed to these ``points``, or to -1."""
        model, size = dynamics(self.layout.network), levels.shape[1]
        jobs = model.jobs_and_phases(levels)[0][np.arange(len(nodes)), points]
        commitments = np.full(len(nodes), FREE)
        if not model.interrupt_switches:
            moving = (points >= 0) & (model.changeovers[nodes, points] >= 0)
            commitments[moving] = points[moving]
        if not model.interrupt_jobs:
            busy = (points == nodes) & (jobs > 0)
            commitments[busy] = size + jobs[busy] % JOB_MARKS
        numbers = joined(memories, commitments, size)
        actions, numbers = behaviour(self.policy).choose_all(nodes, levels, numbers)
        after, ends = memory_and_commitment(numbers, size)
        return np.where((ends > FREE) & (ends < size), ends, actions), after


@dataclass(frozen=True)
class _OfMove:
    """A formula of the model without memory, which sees only the node that an action aims at."""

    formula: Any

    def __call__(self, states: Any, action: tuple[str, int]) -> Any:
        return self.formula(states, action[0]) if callable(self.formula) else self.formula


def _with_memory(model: EventModel, count: int, lapses: bool) -> EventModel:
    """If the memory ``lapses``, a job's completion clears it. A lost arrival goes unseen."""
    memory, events = "memory", []
    while memory in model.variables:
        memory += "_"
    for event in model.events:
        effect: dict[str, Any] = {name: _OfMove(x) for name, x in event.effect.items()}
        if lapses and event.name.startswith("service"):
            effect[memory] = lambda states, action: -getattr(states, memory)
        elif effect:
            effect[memory] = lambda states, action: action[1] - getattr(states, memory)
        events.append(Event(event.name, _OfMove(event.rate), effect, _OfMove(event.cost)))
    return EventModel(
        variables={**model.variables, memory: count - 1},
        actions=[(node, after) for node in model.actions for after in range(count)],
        events=events,
        cost=_OfMove(model.cost),
        allowed=_OfMove(model.allowed),
        parameters=model.parameters,
    )


class NetworkEventSystem(EventSystem):
    """An `EventSystem` that also takes a network's policies."""

    model: NetworkEvents

    def named_policies(self, *, few: bool = False) -> list[str]:
        if len(self.model.layout.nodes) > 1:
            return []
        return NetworkSystem(self.model.network()).named_policies(few=few)

    def _is_for_network(self, spec: Any) -> bool:
        if isinstance(spec, str):
            return built_in(spec) is not None
        if isinstance(spec, EventPolicy):
            rule = spec.rule.inner if isinstance(spec.rule, Guard) else spec.rule
            return isinstance(rule, NetworkRule)
        return isinstance(getattr(spec, "policy", spec), Policy)

    def policy(self, spec: Any) -> EventPolicy:
        if not self._is_for_network(spec):
            return super().policy(spec)
        if isinstance(spec, str) and (parts := split_guard(spec)):
            return self.guard(self.policy(parts[0]), parts[1])
        if not isinstance(spec, EventPolicy):
            return self._converted(spec)
        rule: Any = spec.rule
        if isinstance(rule, Guard):
            inner = self.policy(replace(spec, rule=rule.inner))
            return replace(self.guard(inner, rule.limit), name=spec.name)
        return replace(self._converted(rule.policy), name=spec.name)

    def _converted(self, spec: Any) -> EventPolicy:
        if len(self.model.layout.nodes) > 1:
            raise InputError("a network's policies are for one server; give a formula for each")
        policy = NetworkSystem(self.model.network()).policy(spec)
        match memory := own_behaviour(policy).memory:
            case NoMemory():
                count = 1
            case Target():
                count = 1 + len(self.model.layout.lines)
            case Place():
                count = 1 + memory.count
            case _:
                raise InputError(
                    f"the memory of policy {policy.name} cannot be kept in an event model. For a "
                    "guard, give guard the event model and the policy without one"
                )
        model = self.model if count == 1 else _with_memory(self.model, count, memory.lapses)
        return EventPolicy(policy.name, model, NetworkRule(policy, self.model.layout, count))  # type: ignore[arg-type]

    def simulator(self, policy: EventPolicy, seed: int, planned: int = 0, /) -> Simulator:
        return EventSystem(policy.model).simulator(policy, seed, planned)

    def evaluate(
        self, spec: Any, rtol: float | None, budget: Budget, truncate: Any, **options: Any
    ) -> Solution:
        model: EventModel = self.model
        if self._is_for_network(spec):
            spec = self.policy(spec)
            model = spec.model
        return EventSystem(model).evaluate(spec, rtol, budget, truncate, **options)
