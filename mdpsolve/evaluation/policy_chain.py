"""The Markov chain of a policy on a region, over the states that it reaches from the first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.linear import OutOfTimeError
from mdpsolve.models.dynamics.queue import jobs_and_phases
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.region import Region
from mdpsolve.policies.policy import NO_TARGET, Policy


class PolicyChain(NamedTuple):
    """A chain, and for each of its states the node, vector number and action."""

    chain: MarkovChain
    start: int
    nodes: Ints
    vectors: Ints
    actions: Ints
    jobs: Ints  # by vector and queue
    blocked: Floats  # by vector and queue: 1 where an arrival is lost


def memory_needed(network: Network, policy: Policy, vectors: int) -> int:
    """Bytes to build and solve a chain, if every node is used, or two targets at each."""
    queues, nodes = len(network.demand_points), len(network.nodes)
    modes = nodes * (queues + 1 if policy._remembers else 1)
    return vectors * (10 * modes + nodes * (1 + policy._remembers) * (200 + 90 * queues))


class _Explorer:
    """A state's code is ``((target + 1) * nodes + node) * region.size + vector``."""

    def __init__(self, network: Network, policy: Policy, region: Region) -> None:
        self.network, self.policy, self.size = network, policy, region.size
        self.levels, self.node_count = region.vectors(), len(network.nodes)
        steps, units = network.phase_counts, np.eye(len(network.demand_points), dtype=np.int64)
        self.above = np.column_stack([region.index(self.levels + step) for step in units * steps])
        self.below = np.column_stack([region.index(self.levels - unit) for unit in units])
        points = zip(network.demand_points, self.levels.T, strict=True)
        self.service = np.column_stack(
            [point._service.phase_rate(level) for point, level in points]
        )
        codes = self.node_count * region.size * (len(units) + 1 if policy._remembers else 1)
        self.actions, self.targets = np.full(codes, -1, np.int16), np.empty(codes, np.int16)

    def split(self, codes: Ints) -> tuple[Ints, Ints, Ints]:
        modes, vectors = np.divmod(codes, self.size)
        return modes // self.node_count - 1, modes % self.node_count, vectors

    def settle(self, codes: Ints) -> Ints:
        """The states once the policy has updated its target. Each is put to it only once."""
        new = np.unique(codes[self.actions[codes] < 0])
        targets, nodes, vectors = self.split(new)
        actions, aims = self.policy._choose_all(nodes, self.levels[vectors], targets)
        stride = self.node_count * self.size
        for where in (new, new + (aims - targets) * stride):
            self.actions[where], self.targets[where] = actions, aims
        return np.asarray((self.targets[codes].astype(np.int64) + 1) * stride + codes % stride)

    def successors(self, codes: Ints) -> tuple[Ints, Floats]:
        """The states after each arrival, and last after the server's own event, with their rates."""
        network, queues = self.network, self.levels.shape[1]
        (targets, nodes, vectors), actions = self.split(codes), self.actions[codes]
        following = np.empty((len(codes), queues + 1), np.int64)
        rates = np.empty((len(codes), queues + 1))
        above = self.above[vectors]
        following[:, :-1] = codes[:, None] + np.where(above >= 0, above - vectors[:, None], 0)
        following[:, -1] = codes + (actions - nodes) * self.size
        rates[:, :-1], rates[:, -1] = network.arrival_rates, network._graph.rates[nodes, actions]
        at = np.flatnonzero((actions == nodes) & (nodes < queues))
        at = at[self.below[vectors[at], nodes[at]] >= 0]
        place = vectors[at], nodes[at]
        following[at, -1] += self.below[place] - vectors[at]
        rates[at, -1] = self.service[place]
        if self.policy._forgets_after_job:
            done = at[(self.levels[place] - 1) % network.phase_counts[nodes[at]] == 0]
            following[done, -1] += (NO_TARGET - targets[done]) * self.node_count * self.size
        return self.settle(following), rates


def policy_chain(network: Network, policy: Policy, region: Region, budget: Budget) -> PolicyChain:
    """Explore from the empty state at the first node. Arrivals that would leave are lost."""
    explorer = _Explorer(network, policy, region)
    numbers = np.full(len(explorer.actions), -1, np.int32)
    frontier = first = explorer.settle(np.zeros(1, np.int64))
    layers = []
    while len(frontier):
        numbers[frontier] = 0
        following, rates = explorer.successors(frontier)
        layers.append((frontier, following, rates))
        frontier = np.unique(following[numbers[following] < 0])
        if budget.exhausted():
            raise OutOfTimeError
    codes, following, rates = map(np.concatenate, zip(*layers, strict=True))
    del layers

    # In this order most transitions lead forward, which suits an incomplete factorisation:
    # by node, with every queue rising except the one in service.
    _, nodes, vectors = explorer.split(codes)
    levels, keys = explorer.levels, codes // region.size
    for queue in region.axes:
        level = levels[vectors, queue]
        keys = keys * (region.tops[queue] + 1) + np.where(
            nodes == queue, region.tops[queue] - level, level
        )
    order = np.argsort(keys, kind="stable")
    numbers[codes[order]] = np.arange(len(codes))
    parts = (
        rates[order].ravel(),
        numbers[following[order]].ravel(),
        np.arange(len(codes) + 1) * rates.shape[1],
    )
    jobs, _ = jobs_and_phases(network, levels)
    costs = (jobs @ network.holding_costs)[vectors[order]]
    chain = MarkovChain(sparse.csr_array(parts, shape=(len(codes), len(codes))), costs)._limited(
        budget
    )
    actions, blocked = explorer.actions[codes[order]], (explorer.above < 0).astype(float)
    return PolicyChain(
        chain, int(numbers[first[0]]), nodes[order], vectors[order], actions, jobs, blocked
    )
