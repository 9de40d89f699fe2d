"""A user's own Python function as a policy."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.jit import lean_kernel
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.state_space import state_at
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.policy import Decision, Policy

#: The action with which compiled code hands a decision back to Python.
ASK = -1


class AskRule(NamedTuple):
    """A rule that compiled code cannot evaluate."""

    answer: int = ASK


@chooser(AskRule)
@lean_kernel
def choose_ask(rule: AskRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """Decline to choose."""
    return rule.answer, NO_TARGET


class FunctionPolicy(Policy):
    """``function(node, jobs)`` returns the node to switch to, or ``node`` itself to stay.

    A function with a parameter named ``phases`` gets those too. It must depend on the state
    alone, since its answers are cached.
    """

    def __init__(self, network: Network, function: Callable[..., str | int]) -> None:
        super().__init__(network, getattr(function, "__name__", "function"))
        self._function = function
        self._wants_phases = "phases" in inspect.signature(function).parameters

    @property
    def _rule(self) -> AskRule:
        return AskRule()

    def _ask(self, node: int, levels: Ints) -> int:
        state = state_at(self._model, node, levels)
        extra = {"phases": state.phases or (0,) * len(levels)} if self._wants_phases else {}
        answer = self._function(state.node, state.jobs, **extra)
        try:
            action = self.network.node_index(answer)
            if action != node and not self._model.graph.rates[node, action]:
                raise InputError("that node is not adjacent")
        except InputError as error:
            raise InputError(
                f"policy {self.name} returned {answer!r} in {state}: {error}"
            ) from None
        return action

    def _choose_all(self, nodes: Ints, levels: Ints, targets: Ints) -> tuple[Ints, Ints]:
        actions = np.fromiter(map(self._ask, nodes.tolist(), levels), np.int64, len(nodes))
        return actions, np.full(len(nodes), NO_TARGET)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        return self._plain_decision(self._ask(node, levels), NO_TARGET, "the function's answer")
