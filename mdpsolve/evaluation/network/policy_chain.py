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
from mdpsolve.policies.network.policy import Behaviour, Policy, behaviour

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
    remembers = behaviour(policy).remembers
    codes, states = nodes * (1 + queues * remembers), nodes * (1 + remembers)
    return vectors * (
        BYTES_PER_CODE * codes + states * (BYTES_PER_STATE + BYTES_PER_EVENT * queues)
    )


class _Sparse(dict[int, int]):
    """An array of -1 with no end, for codes whose range is not known beforehand."""

    def __getitem__(self, codes: Any) -> Any:
        found = map(self.get, np.ravel(codes).tolist(), itertools.repeat(-1))
        return np.fromiter(found, np.int64, np.size(codes)).reshape(np.shape(codes))

    def __setitem__(self, codes: Any, values: Any) -> None:
        self.update(zip(codes.tolist(), np.broadcast_to(values, codes.shape).tolist(), strict=True))


class _Explorer:
    """A state's code is ``(target + 1) * stride`` plus its number in `Transitions`.

    That target is the one after the decision, or the one before it if the policy does not settle.
    """

    def __init__(self, model: Dynamics, policy: Behaviour, region: Region) -> None:
        self.table, self.policy = Transitions(model, region), policy
        self.stride = len(model.nodes) * region.size
        codes = self.stride * (len(model.queues) + 1 if policy.remembers else 1)
        stores: list[Any] = [
            np.full(codes, -1, kind) if policy.settles else _Sparse()
            for kind in (np.int16, np.int16, np.int32)
        ]
        self.actions, self.targets, self.numbers = stores

    def check_size(self, name: str, budget: Budget) -> None:
        """Refuse to go on if a user's memory has made too many states."""
        if self.policy.settles:
            return
        states, events = len(self.actions), len(self.table.model.queues)
        if not self.policy.bounded and states > max(MEMORY_FACTOR * self.stride, MEMORY_STATES):
            raise EndlessMemoryError(
                f"the memory of policy {name} takes too many values for a Markov chain: over "
                f"{states // self.stride:,} for each state. Cap what it counts, or simulate it"
            )
        if (
            states * (BYTES_PER_ENTRY + BYTES_PER_STATE + BYTES_PER_EVENT * events)
            > budget.max_memory
        ):
            raise _NoRoomError(
                f"with what it remembers, policy {name} reaches over {states:,} states, which is "
                "more than max_memory allows"
            )

    def split(self, codes: Ints) -> tuple[Ints, Ints, Ints]:
        return codes // self.stride - 1, *np.divmod(codes % self.stride, self.table.size)

    def settle(self, codes: Ints) -> Ints:
        """The states once the policy has updated its target. Each is put to it only once."""
        new = np.unique(codes[self.actions[codes] < 0])
        targets, nodes, vectors = self.split(new)
        actions, aims = self.policy.choose_all(nodes, self.table.levels[vectors], targets)
        if not self.policy.settles:
            self.actions[new], self.targets[new] = actions, aims
            return codes
        for where in (new, new + (aims - targets) * self.stride):
            self.actions[where], self.targets[where] = actions, aims
        return (self.targets[codes].astype(np.int64) + 1) * self.stride + codes % self.stride

    def successors(self, codes: Ints) -> tuple[Ints, Floats]:
        """The states after each arrival, and last after the server's own event, with their rates."""
        table, states = self.table, codes % self.stride
        following, rates = table.events(states, self.actions[codes].astype(np.int64))
        kept = (self.targets[codes].astype(np.int64) + 1) * self.stride
        # Where nothing happens, as when an arrival is lost, the policy is not asked again.
        memory = np.where(following == states[:, None], (codes - states)[:, None], kept[:, None])
        if self.policy.after_loss:
            told = self.policy.after_loss(self.targets[codes].astype(np.int64))
            lost = table.above[states % table.size] < 0  # a loss at a capacity goes unseen
            memory[:, :-1][lost] = (told[lost] + 1) * self.stride
        if self.policy.forgets_after_job:
            before, after = (
                table.model.jobs_and_phases(table.levels[s % table.size])[0]
                for s in (states, following[:, -1])
            )
            done = (after < before).any(axis=1)
            memory[done, -1] = np.minimum(memory[done, -1], 0)  # a guard does not forget
        return self.settle(memory + following), rates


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
        first = np.append(first, (memories + 1) * explorer.stride + nodes * region.size + vectors)
    frontier, layers = np.unique(first := explorer.settle(first)), []
    while len(frontier):
        numbers[frontier] = 0
        following, rates = explorer.successors(frontier)
        if entries is not None:
            following[:, :-1][explorer.table.above[frontier % region.size] < 0] = first[0]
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
    levels, keys = explorer.table.levels, codes // region.size
    for queue in region.axes:
        level = levels[vectors, queue]
        keys = keys * (region.tops[queue] + 1) + np.where(
            nodes == queue, region.tops[queue] - level, level
        )
    order = np.argsort(keys, kind="stable")
    numbers[codes[order]] = np.arange(len(codes))
    matrix = event_matrix(numbers[following[order]], rates[order], len(codes))
    actions = explorer.actions[codes[order]]
    costs = explorer.table.action_costs(codes[order] % explorer.stride, actions)
    chain = limited(MarkovChain(matrix, costs), budget)
    jobs, _ = dynamics(network).jobs_and_phases(levels)
    blocked = (explorer.table.above < 0).astype(float)
    return PolicyChain(
        chain,
        int(numbers[first[0]]),
        nodes[order],
        vectors[order],
        actions,
        jobs,
        blocked,
        explorer.targets[codes[order]],
        numbers[first[1:]],
    )
