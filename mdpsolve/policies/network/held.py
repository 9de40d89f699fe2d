"""Any policy, held to changeovers or jobs that cannot be interrupted. See docs/interruptions.md.

A *commitment* is kept beside the policy's own memory: the demand point of the changeover under way,
a job in progress, or `FREE`. The policy's answer counts only while the server is free. One with a
memory still hears of every change of state, so a policy that never interrupts is left as it is.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import ASK, NO_TARGET, by_type, choose_each, chooser
from mdpsolve.policies.memory import Memory

FREE = NO_TARGET
#: The commitment to a job is the number of queues, plus the jobs in its queue modulo this. A policy
#: is asked after each change of state, so that is enough to tell a departure from an arrival.
JOB_MARKS = 3
#: Python's answers are kept in so many lines, a prime. The simulator's own cache knows no memory.
LINES = 16381
#: A line begins with the node plus 1, the memory, the action and the next memory. The levels follow.
HEAD = 4


class Hold(NamedTuple):
    """What a network forbids, for compiled code."""

    interrupt_switches: bool
    interrupt_jobs: bool
    phase_counts: Ints
    changeovers: Ints
    stops: Ints  # by node and demand point: where the first changeover toward that point ends
    ends: Ints  # by node: the nearest demand point
    forks: Bools  # by node: whether it is a stage that leads to several


class HeldRule(NamedTuple):
    """A held policy, for compiled code."""

    hold: Hold
    inner: Any
    listens: bool = True  # whether the policy is asked while the server is committed, too
    answers: Ints = np.zeros((0, 0), np.int64)  # if the policy may `ASK`


class Asked(NamedTuple):
    """A rule that only Python can run: ``(node, levels, memory) -> (action, memory)``."""

    answer: Callable[[int, Ints, Any], tuple[int, Any]]


chooser(Asked)(lambda rule, *state: rule.answer(*state))


@lru_cache(maxsize=4)
def hold_of(model: Dynamics) -> Hold:
    """The tables of a network."""
    size, direct = len(model.queues), model.changeovers >= 0
    forks = direct.sum(axis=1) > 1
    forks[:size] = False
    return Hold(
        model.interrupt_switches,
        model.interrupt_jobs,
        model.phase_counts,
        model.changeovers,
        np.where(direct, np.arange(size), model.first_stops),
        model.graph.travel_times[:, :size].argmin(axis=1),
        forks,
    )


@inline_kernel
def joined(memory: Any, commitment: Any, size: int) -> Any:
    """The number of a `HeldMemory`, with so many queues. This and the next take arrays too.

    It is below `NO_TARGET` just where ``memory`` is, so `lapsed` works on it as it stands.
    """
    return (memory - NO_TARGET) * (size + JOB_MARKS + 1) + commitment


@inline_kernel
def memory_and_commitment(number: Any, size: int) -> Any:
    """The parts of that number."""
    count = size + JOB_MARKS + 1
    return (number - FREE) // count + NO_TARGET, (number - FREE) % count + FREE


class HeldMemory(Memory):
    """A policy's own memory, and the server's commitment."""

    def __init__(self, inner: Memory, size: int) -> None:
        self.inner, self._size = inner, size
        self.settles, self.finite = inner.settles, inner.finite
        self.lapses, self.mostly_blank = inner.lapses, inner.mostly_blank

    def span(self, queues: int) -> int:
        return self.inner.span(queues) * (queues + JOB_MARKS + 1)

    def after_loss(self, numbers: Ints) -> Ints | None:
        memories, commitments = memory_and_commitment(numbers, self._size)
        told = self.inner.after_loss(memories)
        return None if told is None else joined(told, commitments[:, None], self._size)


@inline_kernel
def _job(hold: Hold, node: int, levels: Ints, more: int) -> int:
    """The commitment to the job at hand, if its queue held so many ``more``."""
    jobs = (levels[node] + hold.phase_counts[node] - 1) // hold.phase_counts[node]
    return int(len(levels) + (jobs + more) % JOB_MARKS)


@inline_kernel
def under_way(hold: Hold, node: int, levels: Ints, commitment: int) -> int:
    """What is left of a commitment, after a change of state."""
    if FREE < commitment < len(levels) and commitment != node:
        return commitment
    if hold.interrupt_jobs or node >= len(levels):
        return FREE
    if commitment < len(levels):  # a changeover may end at a job that was part done at the start
        begun = levels[node] % hold.phase_counts[node] > 0
    else:
        begun = commitment != _job(hold, node, levels, 1)
    return _job(hold, node, levels, 0) if begun else FREE


@inline_kernel
def destination(rule: HeldRule, node: int, levels: Ints, action: int, memory: Any) -> int:
    """The demand point that an action leads to, if the policy goes on and no job arrives.

    It is ``node`` itself if the policy would turn back, wait at a stage or circle among stages.
    It may be `ASK`.
    """
    hold = rule.hold
    for _ in range(len(hold.forks)):
        if not hold.forks[action]:
            return int(hold.stops[node, hold.ends[action]])
        stage = action
        action, memory = by_type(rule.inner, stage, levels, memory)
        if action == ASK:
            return ASK
        if action == stage:
            break
    return node


@inline_kernel
def allowed(
    rule: HeldRule, node: int, levels: Ints, action: int, memory: Any, commitment: int
) -> tuple[int, int]:
    """The action or `ASK`, and the commitment, from the policy's answer and what is `under_way`."""
    hold, size = rule.hold, len(levels)
    if commitment == FREE and not hold.interrupt_switches:
        action = destination(rule, node, levels, action, memory)
        if action == ASK:
            return ASK, FREE
        if action >= size:  # the server may not wait at a stage
            action = hold.ends[node]
        if action != node:
            commitment = action
    if commitment >= size:
        return node, commitment
    if commitment != FREE:
        return hold.changeovers[node, commitment], commitment
    if action == node and node < size and levels[node] and not hold.interrupt_jobs:
        return node, _job(hold, node, levels, 0)
    return action, FREE


@inline_kernel
def _line(node: int, levels: Ints, number: int) -> int:
    """Where the answer for a state is kept."""
    place = node + 521 * number
    for level in levels:
        place = (101 * place + level) % LINES
    return place


@inline_kernel
def _recalled(answers: Ints, node: int, levels: Ints, number: int) -> tuple[int, int]:
    """What Python last answered in this state; or `ASK`, and the number as it was."""
    line = answers[_line(node, levels, number)]
    same = line[0] == node + 1 and line[1] == number
    for queue in range(len(levels)):
        same = same and line[HEAD + queue] == levels[queue]
    return (line[2], line[3]) if same else (ASK, number)


@chooser(HeldRule)
@inline_kernel
def choose_held(rule: HeldRule, node: int, levels: Ints, number: int) -> tuple[int, int]:
    """The action and the number of a `HeldMemory`; or `ASK`, and the number as it was."""
    memory, commitment = memory_and_commitment(number, len(levels))
    action, commitment = node, under_way(rule.hold, node, levels, commitment)
    if commitment == FREE or rule.listens:
        action, memory = by_type(rule.inner, node, levels, memory)
    if action != ASK:
        action, commitment = allowed(rule, node, levels, action, memory, commitment)
    if action == ASK:
        return _recalled(rule.answers, node, levels, number)
    return action, joined(memory, commitment, len(levels))


def held(model: Dynamics, free: Behaviour) -> Behaviour:
    """The behaviour within what a network allows."""
    if model.interruptible:
        return free
    rule = HeldRule(hold_of(model), free.rule, free.memory.listens)
    memory = HeldMemory(free.memory, len(model.queues))
    if free.supervisor is None:
        return Behaviour(rule, partial(choose_each, rule), memory)

    rule = rule._replace(answers=np.zeros((LINES, HEAD + len(model.queues)), np.int64))

    def answer(node: int, levels: Ints, before: int) -> tuple[int, int]:
        actions, after = free.choose_all(np.array([node]), levels[None], np.array([before]))
        return actions[0], after[0]

    asked = rule._replace(inner=Asked(answer))

    def ask(node: int, levels: Ints, number: int) -> tuple[int, int]:
        found = choose_held(asked, node, levels, number)
        rule.answers[_line(node, levels, number)] = node + 1, number, *found, *levels
        return found

    def ask_all(nodes: Ints, levels: Ints, numbers: Ints) -> tuple[Ints, Ints]:
        states = zip(nodes.tolist(), levels, numbers.tolist(), strict=True)
        answers = np.array([ask(*state) for state in states], np.int64)
        actions, after = answers.reshape(-1, 2).T
        return actions, after

    return Behaviour(rule, ask_all, memory, free.supervisor)
