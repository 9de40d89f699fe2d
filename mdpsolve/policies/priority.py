"""Two textbook rules that ignore distance: serve the longest queue, and the cμ rule."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.jit import lean_kernel
from mdpsolve.models.dynamics.graph import TIE
from mdpsolve.models.network.network import Network
from mdpsolve.policies.policy import NO_TARGET, Decision, Policy


class PriorityRule(NamedTuple):
    """Either rule, for compiled code."""

    next_hops: Ints
    phase_counts: Ints
    priorities: Floats  # empty to go by the number of jobs, and serve exhaustively


@lean_kernel
def _favourite(rule: PriorityRule, node: int, levels: Ints) -> int:
    best, most = NO_TARGET, 0.0
    if node < len(levels) and levels[node]:
        best, most = node, rule.priorities[node] if len(rule.priorities) else np.inf
    for queue in range(len(levels)):
        jobs = (levels[queue] + rule.phase_counts[queue] - 1) // rule.phase_counts[queue]
        score = rule.priorities[queue] * (jobs > 0) if len(rule.priorities) else jobs
        if score > most * (1 + TIE):
            best, most = queue, score
    return best


@lean_kernel
def choose_priority(rule: PriorityRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The step toward the favourite queue."""
    best = _favourite(rule, node, levels)
    return (node if best == NO_TARGET else rule.next_hops[node, best]), NO_TARGET


class _Priority(Policy):
    _priorities: Floats
    _reason: str

    @cached_property
    def _rule(self) -> PriorityRule:
        return PriorityRule(
            self.network._graph.next_hops, self.network.phase_counts, self._priorities
        )

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        best = _favourite(self._rule, node, levels)
        action, _ = choose_priority(self._rule, node, levels, target)
        reason = "every queue is empty, so the server waits" if best == NO_TARGET else self._reason
        return self._plain_decision(action, best, reason)


class LongestQueue(_Priority):
    """Empty the queue at hand, then step toward the one with most jobs. Ties go to node order."""

    def __init__(self, network: Network) -> None:
        super().__init__(network, "longest-queue")
        self._priorities, self._reason = np.zeros(0), "empty this queue, then go to the longest"


class CMu(_Priority):
    """Always step toward the waiting job of greatest cμ. Ties go to staying, then node order."""

    def __init__(self, network: Network) -> None:
        super().__init__(network, "c-mu")
        self._priorities = np.array(network.work_costs)
        self._reason = "that queue has the greatest cμ among those with jobs"
