"""Two textbook rules that ignore distance: serve the longest queue, and the cμ rule."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve.models.network.dynamics.graph import TIE
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.network.policy import Decision, Policy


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


@chooser(PriorityRule)
@lean_kernel
def choose_priority(rule: PriorityRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The step toward the favourite queue."""
    best = _favourite(rule, node, levels)
    return (node if best == NO_TARGET else rule.next_hops[node, best]), NO_TARGET


class _Priority(Policy):
    _by_cost: bool
    _reason: str

    @cached_property
    def _rule(self) -> PriorityRule:
        priorities = np.array(self._model.work_costs if self._by_cost else [])
        return PriorityRule(self._model.graph.next_hops, self._model.phase_counts, priorities)

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        best = _favourite(self._rule, node, levels)
        action, _ = choose_priority(self._rule, node, levels, target)
        reason = "every queue is empty, so the server waits" if best == NO_TARGET else self._reason
        return self._plain_decision(action, best, reason)


class LongestQueue(_Priority):
    """Empty the queue at hand, then step toward the one with most jobs. Ties go to node order."""

    _name, _by_cost, _reason = "longest-queue", False, "empty this queue, then go to the longest"


class CMu(_Priority):
    """Always step toward the waiting job of greatest cμ. Ties go to staying, then node order."""

    _name, _by_cost, _reason = "c-mu", True, "that queue has the greatest cμ among those with jobs"
