"""A user's own Python function as a policy."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from mdpsolve._core.arrays import Ints, offsets
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.network import Network
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import ASK, NO_TARGET
from mdpsolve.policies.network.interview import NetworkInterview, form_of
from mdpsolve.policies.network.policy import Decision, Policy
from mdpsolve.policies.user_code.callback import ACTION_BITS
from mdpsolve.policies.user_code.named import NamedRule
from mdpsolve.policies.user_code.supervisor import Supervisor

#: Stands for the number of a node whose name is no number.
_UNNUMBERED = np.iinfo(np.int64).min


def _names_it(answer: Any, name: str, number: int) -> bool:
    """Whether an answer names a node. One named "3" may be given as 3."""
    return answer in (name, number)


@overload(_names_it)
def _names_it_by_type(answer, name, number):  # type: ignore[no-untyped-def]
    kind = answer.type if isinstance(answer, types.Optional) else answer
    if isinstance(kind, types.Integer):
        return lambda answer, name, number: answer == number
    if isinstance(answer, types.Optional):
        return lambda answer, name, number: answer is not None and str(answer) == name
    return lambda answer, name, number: answer == name


def _wrap(interview: NetworkInterview, function: Any) -> Any:
    """What `compile_rule` compiles. Where it cannot answer, it leaves the decision to Python."""
    model, phased, remembers = interview.model, interview.form.phases, interview.form.memory
    names, size = model.nodes, len(model.queues)
    starts = offsets(interview.nameable.sum(axis=1))
    targets = np.ascontiguousarray(np.nonzero(interview.nameable)[1])
    numbers = np.array(
        [
            int(name) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) else _UNNUMBERED
            for name in names
        ]
    )
    # A tuple that is indexed has one type. Python handles any other, such as None at the start.
    known = interview.memories.values if remembers else [0]
    usable = np.array([numba.typeof(value) == numba.typeof(known[-1]) for value in known])
    values = tuple(value if fits else known[-1] for value, fits in zip(known, usable, strict=True))

    def decide(node: int, pointer: Any, memory: int) -> int:
        state, place = numba.carray(pointer, 2 * size), memory - NO_TARGET
        if place >= len(usable) or not usable[place]:
            return ASK
        name, jobs = names[node], to_fixed_tuple(state, size)
        if remembers:
            if phased:
                done = to_fixed_tuple(state[size:], size)
                answer, after = function(name, jobs, phases=done, memory=values[place])
            else:
                answer, after = function(name, jobs, memory=values[place])
            if after != values[place]:
                place = 0
                while place < len(usable) and not (usable[place] and after == values[place]):
                    place += 1
                if place == len(usable):
                    return ASK
        elif phased:
            answer = function(name, jobs, phases=to_fixed_tuple(state[size:], size))
        else:
            answer = function(name, jobs)
        for edge in range(starts[node] - 1, starts[node + 1]):
            action = node if edge < starts[node] else targets[edge]
            if _names_it(answer, names[action], numbers[action]):
                return place << ACTION_BITS | action
        return ASK

    return decide


class FunctionPolicy(Policy):
    """``function(node, jobs)`` returns the node to switch to, or ``node`` itself to stay.

    See `make_policy` for the other parameters that it may have.
    """

    def __init__(self, network: Network, function: Callable[..., Any]) -> None:
        super().__init__(network, getattr(function, "__name__", "function"))
        self._given = function.function if isinstance(function, NamedRule) else function
        # What a rule means is what its Python says, even if the user has given it to Numba.
        self._function = getattr(function, "py_func", function)
        self._form, self._tried = form_of(self._function, self.name), False

    def _interview(self) -> NetworkInterview:
        return NetworkInterview(self.network, self._function, self.name, self._form)

    def _try_once(self) -> None:
        if not self._tried:
            self._interview().walk()
            self._tried = True

    def _behaviour(self) -> Behaviour:
        interview = self._interview()

        def ask_all(nodes: Ints, levels: Ints, memories: Ints) -> tuple[Ints, Ints]:
            # The trial waits for a first question, which a rule that is already compiled is spared.
            self._try_once()
            return interview.ask_all(nodes, levels, memories)

        supervisor = Supervisor(interview, self._given, partial(_wrap, interview))
        memory = interview.memories if self._form.memory else self._memory
        return Behaviour(supervisor.rule, ask_all, memory, supervisor)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        if self._form.memory and target != NO_TARGET:
            raise InputError(f"target: policy {self.name} has none; give its memory instead")
        return self._recall(node, levels, None)

    def _recall(self, node: int, levels: Ints, memory: Any) -> Decision:
        if memory is not None and not self._form.memory:
            return super()._recall(node, levels, memory)
        self._try_once()
        interview = self._interview()
        action, after = interview.ask(
            (node, tuple(levels.tolist()), interview.memories.number(memory))
        )
        decision = self._plain_decision(action, NO_TARGET, "the function's answer")
        return replace(decision, memory=interview.memories[after])
