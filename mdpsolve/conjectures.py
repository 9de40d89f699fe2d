"""Three example conjectures, for `mdpsolve.verify` and `mdpsolve.find_counterexamples`.

A conjecture takes the optimal solution and a state. It returns whether it is true there, or None
if it says nothing about that state.
"""

from __future__ import annotations

from mdpsolve.validation.claims.conjecture import Optimality

__all__ = ["convex_bias", "exhaustive_at_top_queue", "threshold_switching"]


def _more(jobs: tuple[int, ...], queue: int, count: int = 1) -> tuple[int, ...]:
    return (*jobs[:queue], jobs[queue] + count, *jobs[queue + 1 :])


def exhaustive_at_top_queue(optimal: Optimality, node: str, jobs: tuple[int, ...]) -> bool | None:
    """At a queue with the greatest cμ, it is optimal to stay until it is empty."""
    here, rewards = optimal.network.node_index(node), optimal.network.work_costs
    if here >= len(jobs) or rewards[here] < rewards.max() or not jobs[here]:
        return None
    return node in optimal.actions(node, jobs)


def threshold_switching(optimal: Optimality, node: str, jobs: tuple[int, ...]) -> bool | None:
    """If the server must leave an empty queue, it may still do so with one more job elsewhere."""
    here = optimal.network.node_index(node)
    if here >= len(jobs) or jobs[here] or node in optimal.actions(node, jobs):
        return None
    others = (queue for queue in range(len(jobs)) if queue != here)
    return all(optimal.actions(node, _more(jobs, queue)) != {node} for queue in others)


def convex_bias(optimal: Optimality, node: str, jobs: tuple[int, ...]) -> bool | None:
    """Each further job in a queue adds at least as much to the bias as the one before."""
    lines = (
        [optimal.value(node, _more(jobs, queue, n)) for n in range(3)] for queue in range(len(jobs))
    )
    return all(last - 2 * middle + first >= -optimal.tolerance for first, middle, last in lines)
