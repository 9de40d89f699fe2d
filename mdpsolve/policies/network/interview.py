"""Putting a network's states to a user's function, and reading its answers."""

import contextlib
import inspect
import reprlib
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.errors import InputError
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import State
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.memory import Memories
from mdpsolve.policies.user_code.interview import Answer, InconsistentError, Interview, Question

#: A trial walk has a leg of so many steps for each chance of an arrival: the queues stay short,
#: fill, and drain again. A slow function gets a shorter walk.
LEG, ARRIVAL_CHANCES, WALK_SECONDS = 200, (0.15, 0.3, 0.7, 0.05), 0.5


class Form(NamedTuple):
    """What a function takes, besides the node and the jobs."""

    phases: bool
    network: bool
    memory: bool
    first_memory: Any


def form_of(function: Callable[..., Any], name: str) -> Form:
    """Read a function's parameters, and refuse one that cannot be called as a rule."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        raise InputError(f"policy {name} must be a Python function of (node, jobs)") from None
    defaults = {key: parameter.default for key, parameter in signature.parameters.items()}
    first = defaults.get("memory")
    # A dictionary or a list as the default is the function's own cache.
    remembers = "memory" in defaults and isinstance(first, Hashable)
    first = first if remembers and first is not signature.empty else None
    form = Form("phases" in defaults, defaults.get("network") is signature.empty, remembers, first)
    keywords = {key: None for key in ("phases", "network", "memory") if getattr(form, key)}
    try:
        signature.bind("node", "jobs", **keywords)
    except TypeError as error:
        raise InputError(
            f"policy {name} must take (node, jobs), and then any of phases, memory and network, "
            f"but it takes ({', '.join(defaults)}): {error}"
        ) from None
    return form


class NetworkInterview(Interview):
    """An interview about the server's node and the jobs."""

    def __init__(
        self, network: Network, function: Callable[..., Any], name: str, form: Form
    ) -> None:
        self.model, self.form = dynamics(network), form
        #: By node, the other nodes that an answer may name.
        self.nameable = self.model.graph.rates > 0
        if not self.model.interrupt_switches:
            self.nameable[:, : len(self.model.queues)] = True
        edges = self.model.nodes, self.nameable.tobytes()
        super().__init__(Memories(form.first_memory), self.model.phase_counts, edges)
        if form.network:
            self.obstacle = "it takes the network, which Numba cannot read"
        self._function, self._name = function, name
        self._fixed = {"network": network} if form.network else {}
        self._numbers = {node: number for number, node in enumerate(network.nodes)}
        self._steps = self.model.phase_counts.tolist()
        self._phased = max(self._steps) > 1

    def _state(self, question: Question) -> State:
        node, levels, _ = question
        if not self._phased:
            return State(self.model.nodes[node], levels)
        parts = [divmod(-level, step) for level, step in zip(levels, self._steps, strict=True)]
        jobs, done = tuple(-fewer for fewer, _ in parts), tuple(done for _, done in parts)
        return State(self.model.nodes[node], jobs, done)

    def where(self, question: Question) -> str:
        memory = f" with memory {self.memories[question[2]]!r}" if self.form.memory else ""
        return f"in {self._state(question)}{memory}"

    def _read(self, node: int, reply: Any) -> Answer:
        paired, memory = isinstance(reply, tuple | list) and len(reply) == 2, NO_TARGET
        if paired != self.form.memory:
            raise InputError(
                "to keep memory, give it a parameter named memory, whose default is no list or dict"
                if paired
                else "a rule with memory must return (node, memory)"
            )
        if paired:
            reply, memory = reply[0], self.memories.number(reply[1])
        action = self._numbers.get(reply) if isinstance(reply, str) else None
        action = self.model.node_index(reply) if action is None else action
        if action != node and not self.nameable[node, action]:
            against = self.model.graph.rates[action, node] > 0
            one_way = "the edge to that node is one-way, in the other direction"
            raise InputError(one_way if against else "that node is not adjacent")
        return action, memory

    def put(self, question: Question) -> Answer:
        state, more = self._state(question), dict[str, Any](self._fixed)
        if self.form.phases:
            more["phases"] = state.phases or (0,) * len(state.jobs)
        if self.form.memory:
            more["memory"] = self.memories[question[2]]
        reply = self._function(state.node, state.jobs, **more)
        try:
            return self._read(question[0], reply)
        except InputError as error:
            raise InputError(
                f"policy {self._name} returned {reprlib.repr(reply)} {self.where(question)}: {error}"
            ) from None

    def _inconsistency(self, question: Question, *answers: Answer) -> str:
        nodes, remembers = self.model.nodes, self.form.memory
        first, second = (
            (nodes[action], self.memories[memory]) if remembers else nodes[action]
            for action, memory in answers
        )
        cure = (
            "Keep all that it remembers in its memory"
            if remembers
            else "To remember something, write it as rule(node, jobs, memory=FIRST_VALUE) and "
            "return (node, memory)"
        )
        return (
            f"policy {self._name} answered {first!r} and then {second!r} {self.where(question)}, "
            f"so it has hidden state or is random. {cure}; break ties by a fixed order, not by chance"
        )

    def walk(self) -> None:
        """Try the function along a path of its own, so that even a single decision is checked."""
        node, levels, memory = 0, np.zeros(len(self._steps), np.int64), NO_TARGET
        answers, deadline = dict[Question, Answer](), time.process_time() + WALK_SECONDS
        for chance in np.repeat(ARRIVAL_CHANCES, LEG):
            question = node, tuple(levels.tolist()), memory
            with self._trying():
                if question in answers:
                    self.confirm(question, answers[question])
                else:
                    answers[question] = self.ask(question)
            if question not in answers or time.process_time() > deadline:
                break
            action, memory = answers[question]
            idle = action == node and not (node < len(levels) and levels[node])
            arrived = self.model.after_arrival(levels[None], self._random.randrange(len(levels)))[0]
            if (idle or self._random.random() < chance) and (arrived != levels).any():
                levels = arrived
            elif idle:
                memory = question[2]  # nothing has happened
            elif action == node:
                levels = self.model.after_service(levels, node)
            node = node if levels is arrived else action
        with self._trying():
            self.review(len(answers))

    @staticmethod
    @contextlib.contextmanager
    def _trying() -> Iterator[None]:
        """A function may fail in a state that the job at hand will never put to it."""
        try:
            yield
        except InconsistentError:
            raise
        except Exception:
            return
