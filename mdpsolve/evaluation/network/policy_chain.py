"""The Markov chain of a policy on a region, over the states that it reaches from the first."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.mdp.chain import MarkovChain, limited
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.transitions import Transitions, event_matrix
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.behaviour import Behaviour
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.memory import NoMemory, lapsed
from mdpsolve.policies.network.held import HeldMemory
from mdpsolve.policies.network.policy import Policy, behaviour

#: Measured: for a state that might be reached, for one that is, and for each of its arrivals.
BYTES_PER_CODE, BYTES_PER_STATE, BYTES_PER_EVENT = 10, 200, 90
#: For a state's entries in the dictionaries that a user's memory needs.
BYTES_PER_ENTRY = 400
#: A user's memory may multiply the states by so much, or raise them to so many. More than both is
#: most likely a count without an end, which would otherwise run until the machine is full.
MEMORY_FACTOR, MEMORY_STATES = 200, 500_000


class EndlessMemoryError(InputError):
    """A rule's memory takes too many values for a chain."""


class _NoRoomError(InputError, MemoryError):
    """A chain has outgrown its budget, which ends a search among growing regions."""


class PolicyChain(NamedTuple):
    """A chain, and for each of its states the node, vector number and action."""

    chain: MarkovChain
    start: int
    nodes: Ints
    vectors: Ints
    actions: Ints
    jobs: Ints  # by vector and queue
    blocked: Floats  # by vector and queue: 1 where an arrival would leave the region, and is lost
    memories: Ints  # after the decision
    entries: Ints  # the numbers of the further states that were asked for


def memory_needed(network: Network, policy: Policy, vectors: int) -> int:
    """Bytes to build and solve a chain, if every node is used, or two targets at each."""
    queues, nodes = len(network.demand_points), len(network.nodes)
    memory = behaviour(policy).memory
    codes = nodes * memory.span(queues)
    states = nodes if isinstance(memory, NoMemory) else 2 * nodes
    if isinstance(memory, HeldMemory):  # a state for each changeover that a node lies on
        states += int((dynamics(network).changeovers >= 0).sum())
    each = BYTES_PER_STATE + BYTES_PER_EVENT * queues
    return vectors * (BYTES_PER_CODE * codes + states * each)


class _Sparse(dict[int, int]):
    """An array of -1 with no end, for codes whose range is not known beforehand."""

    def __getitem__(self, codes: Any) -> Any:
        found = map(self.get, np.ravel(codes).tolist(), itertools.repeat(-1))
        return np.fromiter(found, np.int64, np.size(codes)).reshape(np.shape(codes))

    def __setitem__(self, codes: Any, values: Any) -> None:
        self.update(zip(codes.tolist(), np.broadcast_to(values, codes.shape).tolist(), strict=True))


class _Explorer:
    """A state's code is made of a memory's number, and of its own number in `Transitions`.

    That memory is the one after the decision, or the one before it if it does not settle.
    """

    def __init__(self, model: Dynamics, policy: Behaviour, region: Region) -> None:
        self.moves, self.policy = Transitions(model, region), policy
        self.stride = len(model.nodes) * region.size
        codes = self.stride * policy.memory.span(len(model.queues))
        stores: list[Any] = [
            np.full(codes, -1, kind) if policy.memory.settles else _Sparse()
            for kind in (np.int16, np.int32, np.int32)
        ]
        self.actions, self.memories, self.numbers = stores

    def check_size(self, name: str, budget: Budget) -> None:
        """Refuse to go on if a user's memory has made too many states."""
        if self.policy.memory.settles:
            return
        states, events = len(self.actions), len(self.moves.model.queues)
        most = max(MEMORY_FACTOR * self.stride, MEMORY_STATES)
        if not self.policy.memory.finite and states > most:
            raise EndlessMemoryError(
                f"the memory of policy {name} takes too many values for a Markov chain: over "
                f"{states // self.stride:,} for each state. Cap what it counts, or simulate it"
            )
        each = BYTES_PER_ENTRY + BYTES_PER_STATE + BYTES_PER_EVENT * events
        if states * each > budget.max_memory:
            raise _NoRoomError(
                f"with what it remembers, policy {name} reaches over {states:,} states, which is "
                "more than max_memory allows"
            )

    def code(self, memories: Ints, states: Ints) -> Ints:
        return (memories.astype(np.int64) - NO_TARGET) * self.stride + states

    def split(self, codes: Ints) -> tuple[Ints, Ints, Ints]:
        return codes // self.stride + NO_TARGET, *np.divmod(codes % self.stride, self.moves.size)

    def settle(self, codes: Ints) -> Ints:
        """The states once the policy has updated its memory. Each is put to it only once."""
        new = np.unique(codes[self.actions[codes] < 0])
        before, nodes, vectors = self.split(new)
        actions, after = self.policy.choose_all(nodes, self.moves.levels[vectors], before)
        if not self.policy.memory.settles:
            self.actions[new], self.memories[new] = actions, after
            return codes
        for where in (new, self.code(after, new % self.stride)):
            self.actions[where], self.memories[where] = actions, after
        return self.code(self.memories[codes], codes % self.stride)

    def successors(self, codes: Ints) -> tuple[Ints, Floats]:
        """The states after each arrival, and last after the server's own event, with their rates."""
        moves, states = self.moves, codes % self.stride
        following, rates = moves.events(states, self.actions[codes].astype(np.int64))
        held, kept = self.split(codes)[0], self.memories[codes].astype(np.int64)
        # Where nothing happens, as when an arrival is lost, the policy is not asked again.
        memory = np.where(following == states[:, None], held[:, None], kept[:, None])
        if (told := self.policy.memory.after_loss(kept)) is not None:
            lost = moves.above[states % moves.size] < 0  # a loss at a capacity goes unseen
            memory[:, :-1][lost] = told[lost]
        if self.policy.memory.lapses:
            before, after = (
                moves.model.jobs_and_phases(moves.levels[s % moves.size])[0]
                for s in (states, following[:, -1])
            )
            done = (after < before).any(axis=1)
            memory[done, -1] = lapsed(memory[done, -1])
        return self.settle(self.code(memory, following)), rates


def policy_chain(
    network: Network,
    policy: Policy,
    region: Region,
    budget: Budget,
    entries: tuple[Ints, Ints, Ints] | None = None,
) -> PolicyChain:
    """Explore from the empty state at the first node. Arrivals that would leave are lost.

    With ``entries``, as memories, nodes and vectors, explore from those states too. Such an arrival
    then leads back to the start.
    """
    explorer = _Explorer(dynamics(network), behaviour(policy), region)
    numbers, first = explorer.numbers, np.zeros(1, np.int64)
    if entries is not None:
        memories, nodes, vectors = entries
        first = np.append(first, explorer.code(memories, nodes * region.size + vectors))
    frontier, layers = np.unique(first := explorer.settle(first)), []
    while len(frontier):
        numbers[frontier] = 0
        following, rates = explorer.successors(frontier)
        if entries is not None:
            following[:, :-1][explorer.moves.above[frontier % region.size] < 0] = first[0]
        layers.append((frontier, following, rates))
        frontier = np.unique(following[numbers[following] < 0])
        explorer.check_size(policy.name, budget)
        if budget.exhausted():
            raise OutOfTimeError
    codes, following, rates = map(np.concatenate, zip(*layers, strict=True))
    del layers

    # In this order most transitions lead forward, which suits an incomplete factorisation:
    # by node, with every queue rising except the one in service.
    _, nodes, vectors = explorer.split(codes)
    levels, keys = explorer.moves.levels, codes // region.size
    for queue in region.axes:
        level, top = levels[vectors, queue], region.tops[queue]
        keys = keys * (top + 1) + np.where(nodes == queue, top - level, level)
    order = np.argsort(keys, kind="stable")
    codes, nodes, vectors = codes[order], nodes[order], vectors[order]
    numbers[codes] = np.arange(len(codes))
    matrix = event_matrix(numbers[following[order]], rates[order], len(codes))
    actions, memories = explorer.actions[codes], explorer.memories[codes]
    costs = explorer.moves.action_costs(codes % explorer.stride, actions)
    chain = limited(MarkovChain(matrix, costs), budget)
    jobs, _ = dynamics(network).jobs_and_phases(levels)
    blocked = (explorer.moves.above < 0).astype(float)
    start, entered = int(numbers[first[0]]), numbers[first[1:]]
    return PolicyChain(chain, start, nodes, vectors, actions, jobs, blocked, memories, entered)
