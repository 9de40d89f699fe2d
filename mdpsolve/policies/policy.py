"""The interface of every decision rule."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.notebook import Shown
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.state_space import levels_of

#: The memory of a policy that is not committed to any demand point.
NO_TARGET = -1


@dataclass(frozen=True)
class Rival:
    """A route that was not chosen, its index, and why it lost."""

    route: tuple[str, ...]
    index: float
    reason: str


@dataclass(frozen=True)
class Decision(Shown):
    """What a policy does in one state, and why.

    ``action`` is the node to switch to, or the present one to stay. ``route`` lists the demand
    points that the policy means to visit, if it plans any. ``target`` is the policy's memory:
    pass it to the next call.
    """

    action: str
    route: tuple[str, ...] = ()
    target: str | None = None
    index: float | None = None
    reason: str = ""
    rivals: tuple[Rival, ...] = ()


class Policy(ABC):
    """A rule that picks the server's action from the state, and perhaps a remembered target.

    `make_policy` builds one. For a rule of your own, give it a function; do not subclass.
    """

    #: Whether the rule uses a target.
    _remembers: ClassVar[bool] = False
    #: Whether the target lapses each time that a job is completed.
    _forgets_after_job: ClassVar[bool] = False

    def __init__(self, network: Network, name: str) -> None:
        self.network, self.name = network, name

    @property
    @abstractmethod
    def _rule(self) -> Any:
        """The tuple that `dispatch.choose` compiles a decision for, or None without one."""

    @abstractmethod
    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        """`decide`, by numbers."""

    def _choose_all(self, nodes: Ints, levels: Ints, targets: Ints) -> tuple[Ints, Ints]:
        """The action and the new target in each of many states."""
        from mdpsolve.policies.dispatch import choose_all

        arrays = (np.ascontiguousarray(array, np.int64) for array in (nodes, levels, targets))
        return choose_all(self._rule, *arrays)

    def decide(
        self,
        node: str | int,
        jobs: Sequence[int],
        *,
        phases: Sequence[int] | None = None,
        target: str | int | None = None,
    ) -> Decision:
        """The decision, with its reasons, at ``node`` with ``jobs`` at each demand point.

        ``phases`` counts the finished phases of each queue's first job. ``target`` is the memory
        returned by the previous decision.
        """
        network = self.network
        aim = NO_TARGET if target is None else network.node_index(target)
        if aim >= len(network.demand_points):
            raise InputError(f"target: {target!r} is a stage, not a demand point")
        return self._decide(network.node_index(node), levels_of(network, jobs, phases), aim)

    def action(
        self,
        node: str | int,
        jobs: Sequence[int],
        *,
        phases: Sequence[int] | None = None,
        target: str | int | None = None,
    ) -> str:
        """The node to switch to, or ``node`` itself to stay. See `decide`."""
        return self.decide(node, jobs, phases=phases, target=target).action

    def to_csv(self, path: str | os.PathLike[str], *, max_jobs: int) -> int:
        """Write the action in every state with at most ``max_jobs`` jobs a queue; return their number.

        Polling and DVO get a row for each ``target`` too, with the ``next target``. For a solved
        policy, ``source`` says whether a row is from its ``table`` or from the ``fallback`` beyond it.
        """
        from mdpsolve.policies.csv_table import write_table

        return write_table(self, path, max_jobs)

    def _plain_decision(self, action: int, aim: int, reason: str) -> Decision:
        """A decision to head for, or stay at, the demand point ``aim``, if there is one."""
        names = self.network.nodes
        route = () if aim == NO_TARGET else (names[aim],)
        target = route[0] if route and self._remembers else None
        return Decision(names[action], route, target, reason=reason)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {self.network!r})"
