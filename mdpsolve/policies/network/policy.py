"""The interface of every decision rule."""

import copy
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.display.notebook import Shown
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import levels_of
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import NO_TARGET, choose_each
from mdpsolve.policies.memory import Memory, NoMemory
from mdpsolve.policies.network.csv_writer import write_table
from mdpsolve.policies.network.held import (
    FREE,
    Asked,
    HeldRule,
    allowed,
    destination,
    held,
    hold_of,
    memory_and_commitment,
    under_way,
)

#: A number for each demand point, in order or by name.
Counts = Sequence[int] | Mapping[str, int]
#: During a changeover that cannot be abandoned, a target names its end, and then the policy's own.
_CHANGEOVER = re.compile(r"(.+?)#changeover(?::(.+))?", re.DOTALL)


@dataclass(frozen=True)
class Rival:
    """A route that was not chosen, its index, and why it lost."""

    route: tuple[str, ...]
    index: float
    reason: str


@dataclass(frozen=True)
class Decision(Shown):
    """What a policy does in one state, and why, from `Policy.decide`.

    Attributes
    ----------
    action : str
        The node to switch to, or the present one to stay.
    route : tuple of str
        The demand points that the policy means to visit, if it plans any.
    target : str or None
        The policy's memory, if it has one. Pass it to the next call.
    index : float or None
        The index of the chosen route (ψ for K-stop), if the policy has indices.
    reason : str
        Why, in words.
    rivals : tuple
        Routes that were not chosen, each with its ``route``, its ``index`` and the ``reason``
        why it lost.
    memory : object
        What a rule of your own remembers, if it has a ``memory``. Pass it to the next call.
    destination : str or None
        The demand point that the server changes over to: the first that it will reach, if no job
        arrives meanwhile. None if it stays, or only goes to wait at a stage.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> decision = mdpsolve.make_policy(network, "1-stop").decide("a", (0, 3))
    >>> decision.action, decision.route, round(decision.index, 3)
    ('b', ('b',), 0.871)
    """

    action: str
    route: tuple[str, ...] = ()
    target: str | None = None
    index: float | None = None
    reason: str = ""
    rivals: tuple[Rival, ...] = ()
    memory: Any = None
    destination: str | None = None


def _overruled(decision: Decision, reason: str) -> Decision:
    """Only what the policy remembers is kept."""
    return Decision(decision.action, target=decision.target, reason=reason, memory=decision.memory)


class Policy(ABC):
    """A rule that picks the server's action from the state, and perhaps a remembered target.

    `make_policy` builds one. For a rule of your own, give it a function; do not subclass.

    Attributes
    ----------
    network : Network
        The model that the policy is for.
    name : str
        What results call it, such as ``"2-stop"``.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> policy = mdpsolve.make_policy(network, "longest-queue")
    >>> policy.name, policy.action("a", (0, 2))
    ('longest-queue', 'b')
    """

    # Subclasses set these: the name that users know, if it is fixed, and see `Behaviour`.
    _name: ClassVar[str]
    _rule: Any
    _memory: Memory = NoMemory()

    def __init__(self, network: Network, name: str = "") -> None:
        self.network, self.name, self._model = network, name or self._name, dynamics(network)
        #: The dynamics whose ``interrupt_switches`` and ``interrupt_jobs`` it keeps to.
        self._held_to = self._model

    @abstractmethod
    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        """`decide`, by numbers. ``target`` is that of its memory, as its kernel takes it."""

    def _point(self, target: str | int) -> int:
        if (aim := self._model.node_index(target)) >= len(self._model.queues):
            raise InputError(f"target: {target!r} is a stage, not a demand point")
        return aim

    def _resume(self, node: int, levels: Ints, target: str | int) -> Decision:
        """`decide`, with a target as a `Decision` gives it."""
        return self._decide(node, levels, self._point(target))

    def _recall(self, node: int, levels: Ints, memory: Any) -> Decision:
        """`decide`, with a user's memory."""
        cure = "" if isinstance(self._memory, NoMemory) else "; give its target instead"
        raise InputError(f"memory: policy {self.name} takes none{cure}")

    def _answer(self, node: int, levels: Ints, target: str | int | None, memory: Any) -> Decision:
        """`decide`, as if everything could be interrupted."""
        if target is not None and memory is not None:
            raise InputError("give a target or a memory, but not both")
        if target is not None:
            return self._resume(node, levels, target)
        if memory is not None:
            return self._recall(node, levels, memory)
        return self._decide(node, levels, NO_TARGET)

    def _follow_on(self, node: int, levels: Ints, last: Decision) -> tuple[int, Decision]:
        """The policy as an `Asked` rule, whose memory is its last decision."""
        decision = self._answer(node, levels, last.target, last.memory)
        return self._model.node_index(decision.action), decision

    def _split_target(self, node: int, target: str | int | None) -> tuple[int, str | int | None]:
        """The commitment in a target, and the policy's own part."""
        if target in self.network.nodes or not (match := _CHANGEOVER.fullmatch(str(target))):
            return FREE, target
        end, model = self._point(match[1]), self._held_to
        if model.interrupt_switches or (end != node and model.changeovers[node, end] < 0):
            raise InputError(f"target: no changeover to {match[1]!r} can be under way here")
        return end, match[2]

    def _held_answer(
        self, node: int, levels: Ints, target: str | int | None, memory: Any
    ) -> Decision:
        """`decide`. At a demand point, a job counts as begun only if it has finished a phase."""
        names, hold = self.network.nodes, hold_of(self._held_to)
        rule = HeldRule(hold, Asked(self._follow_on))
        before, target = self._split_target(node, target)
        before = under_way(hold, node, levels, before)
        own = self._answer(node, levels, target, memory)
        if before != FREE and not self._behaviour().memory.listens:
            own = replace(own, target=None if target is None else str(target))
        wish = self._model.node_index(own.action)
        action, commitment = allowed(rule, node, levels, wish, own, before)
        if before >= len(levels) and wish != node:
            own = _overruled(own, "a job that has begun is finished")
        elif FREE < before < len(levels):
            own = _overruled(own, "a changeover that has begun runs to its end")
        elif action == node != wish:
            own = _overruled(own, "it would wait or turn back at a stage, so no changeover begins")
        own = replace(own, action=names[action])
        if action == node:
            return own
        if hold.interrupt_switches:
            end = destination(rule, node, levels, action, own)
            return replace(own, destination=None if end == node else names[end])
        target = ":".join(filter(None, [f"{names[commitment]}#changeover", own.target]))
        return replace(own, target=target, destination=names[commitment])

    def _behaviour(self) -> Behaviour:
        return Behaviour(self._rule, partial(choose_each, self._rule), self._memory)

    def decide(
        self,
        node: str | int,
        jobs: Counts,
        *,
        phases: Counts | None = None,
        target: str | int | None = None,
        memory: Any = None,
    ) -> Decision:
        """Give the policy's decision in one state, with its reasons.

        If jobs cannot be interrupted, ask between jobs: one counts as begun only if ``phases``
        says so. If switches cannot, the ``target`` holds the server to its changeover.

        Parameters
        ----------
        node : str or int
            The name of the node where the server is (v).
        jobs : sequence of int or dict
            The number of jobs at each demand point (x), in node order; or by name, with none at
            the others.
        phases : sequence of int or dict, optional
            For each queue, how many service phases its first job has finished. By default, none.
        target : str or int, optional
            A built-in policy's memory: the ``target`` of its previous `Decision`.
        memory : object, optional
            For a rule of your own that has one: the ``memory`` of its previous `Decision`. By
            default, what it starts with.

        Returns
        -------
        Decision
            The action, the planned route and the memory for the next call.

        Raises
        ------
        InputError
            If a node is unknown, the state does not fit the network, or ``target`` is a stage.

        Examples
        --------
        Polling remembers which queue it is to empty next:

        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> policy = mdpsolve.make_policy(network, "polling")
        >>> first = policy.decide("a", (0, 2))
        >>> first.action, first.target
        ('b', 'b')
        >>> policy.decide("a", (1, 2), target=first.target).action
        'b'
        """
        state = state_of(self._model, node, jobs, phases)
        return self._held_answer(*state, target, memory)

    def action(
        self,
        node: str | int,
        jobs: Counts,
        *,
        phases: Counts | None = None,
        target: str | int | None = None,
        memory: Any = None,
    ) -> str:
        """Give the policy's action in one state. `decide` gives the reasons too.

        Parameters
        ----------
        node : str or int
            The name of the node where the server is (v).
        jobs : sequence of int or dict
            The number of jobs at each demand point (x), in node order; or by name, with none at
            the others.
        phases : sequence of int or dict, optional
            For each queue, how many service phases its first job has finished. By default, none.
        target : str or int, optional
            A built-in policy's memory: the ``target`` of its previous `Decision`.
        memory : object, optional
            For a rule of your own that has one: the ``memory`` of its previous `Decision`. By
            default, what it starts with.

        Returns
        -------
        str
            The node to switch to, or ``node`` itself to stay.

        Raises
        ------
        InputError
            If a node is unknown, the state does not fit the network, or ``target`` is a stage.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> mdpsolve.make_policy(network, "2-stop").action("a", (1, 3))
        'a'
        """
        state = state_of(self._model, node, jobs, phases)
        answer = self._answer if self._held_to.interruptible else self._held_answer
        return answer(*state, target, memory).action

    def to_csv(
        self, path: str | os.PathLike[str], *, max_jobs: int | Sequence[int] | Mapping[str, int]
    ) -> int:
        """Write the policy's action in every state of a box to a CSV file.

        Polling and DVO get a row for each ``target`` too, with the ``next target``, and a rule
        of your own likewise for each ``memory``; ``memory kind`` says which it is. For a solved
        policy, the column ``source`` says ``table`` within its region, and ``fallback`` beyond it.
        `make_policy` reads the file back.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        max_jobs : int, sequence of int or dict
            The most jobs in every queue, or in each, in order or by name.

        Returns
        -------
        int
            The number of rows written, besides the header.

        Raises
        ------
        InputError
            If ``max_jobs`` is invalid, or the file cannot be written.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> mdpsolve.make_policy(network, "2-stop").to_csv("policy.csv", max_jobs=3)
        32
        """
        return self._write(path, max_jobs)

    def _write(self, path: PathLike, max_jobs: Any) -> int:
        return write_table(path, self._model, max_jobs, self._behaviour())

    def _plain_decision(self, action: int, aim: int, reason: str) -> Decision:
        """A decision to head for, or stay at, the demand point ``aim``, if there is one."""
        names = self.network.nodes
        route = () if aim == NO_TARGET else (names[aim],)
        target = route[0] if route and not isinstance(self._memory, NoMemory) else None
        return Decision(names[action], route, target, reason=reason)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {self.network!r})"


def state_of(
    model: Dynamics, node: str | int, jobs: Counts, phases: Counts | None
) -> tuple[int, Ints]:
    """The node's number and the levels, from a user's description."""

    def in_order(counts: Any, field: str) -> Any:
        if not isinstance(counts, Mapping):
            return counts
        ordered = [0] * len(model.queues)
        for name, count in counts.items():
            if (queue := model.node_index(name)) >= len(ordered):
                raise InputError(f"{field}: {name!r} is a stage, and has no queue")
            ordered[queue] = count
        return ordered

    here = model.node_index(node)
    return here, levels_of(model, in_order(jobs, "jobs"), in_order(phases, "phases"))


def behaviour(policy: Policy) -> Behaviour:
    """The internal interface of a policy for one run or chain, held to what its network allows."""
    return held(policy._held_to, own_behaviour(policy))  # noqa: SLF001


def own_behaviour(policy: Policy) -> Behaviour:
    """The same as if everything could be interrupted: for a table, or a policy within another."""
    return policy._behaviour()  # noqa: SLF001


def restriction(network: Network, policy: Policy) -> Dynamics:
    """The network's dynamics, which also forbid what those of the policy do."""
    model, own = dynamics(network), policy._held_to  # noqa: SLF001
    switches = model.interrupt_switches and own.interrupt_switches
    jobs = model.interrupt_jobs and own.interrupt_jobs
    if (switches, jobs) == (model.interrupt_switches, model.interrupt_jobs):
        return model
    return Dynamics(model.nodes, model.queues, model.graph, switches, jobs)


def held_to(network: Network, policy: Policy) -> Policy:
    """A policy that was made for another network, held to what this one allows too."""
    model = restriction(network, policy)
    if model.interruptible or model is policy._held_to:  # noqa: SLF001
        return policy
    policy = copy.copy(policy)
    policy._held_to = model  # noqa: SLF001
    return policy


def actions_at(policy: Policy, node: int, levels: Ints) -> Ints:
    """The action at one node for each level vector, with no target; or the changeover's end."""
    nodes = np.full(len(levels), node)
    actions, after = behaviour(policy).choose_all(nodes, levels, np.full_like(nodes, NO_TARGET))
    if policy._held_to.interrupt_switches:  # noqa: SLF001
        return actions
    return np.where(actions == node, node, memory_and_commitment(after, levels.shape[1])[1])


def by_name(kind: type[Policy]) -> Callable[[str], type[Policy] | None]:
    """The parser of a policy whose name is fixed."""
    return {kind._name: kind}.get  # noqa: SLF001
