"""A user's own Python function as a policy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.models.network.network import Network
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.network.csv_writer import write_table
from mdpsolve.policies.network.interview import Interview, form_of
from mdpsolve.policies.network.policy import Behaviour, Decision, Policy
from mdpsolve.policies.user_code.named import NamedRule
from mdpsolve.policies.user_code.supervisor import Supervisor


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

    def _interview(self) -> Interview:
        return Interview(self.network, self._function, self.name, self._form)

    def _asker(self, interview: Interview) -> Callable[[Ints, Ints, Ints], tuple[Ints, Ints]]:
        """The trial waits for a first question, which a rule that is already compiled is spared."""

        def ask_all(nodes: Ints, levels: Ints, memories: Ints) -> tuple[Ints, Ints]:
            self._try_once()
            return interview.ask_all(nodes, levels, memories)

        return ask_all

    def _try_once(self) -> None:
        if not self._tried:
            self._interview().walk()
            self._tried = True

    @property
    def _rule(self) -> Any:
        return self._behaviour().rule

    def _behaviour(self) -> Behaviour:
        interview, remembers = self._interview(), self._form.memory
        supervisor = Supervisor(interview, self._given)
        return Behaviour(
            supervisor.rule, self._asker(interview), remembers, False, not remembers, supervisor
        )

    def _write(self, path: PathLike, max_jobs: int) -> int:
        interview, remembers = self._interview(), self._form.memory
        memories = interview.memories if remembers else None
        return write_table(
            path, self._model, max_jobs, self._asker(interview), remembers, None, memories
        )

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
