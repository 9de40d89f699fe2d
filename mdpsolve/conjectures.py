"""Ready-made conjectures, for `mdpsolve.verify` and `mdpsolve.find_counterexamples`.

A conjecture takes the optimal solution and a state. It returns whether it is true there, or None
if it says nothing about that state. The three here are about networks. Those that are imported
each make a conjecture about an event model.
"""

from mdpsolve.validation.claims.conjecture import Optimality
from mdpsolve.validation.claims.structure import (
    convex_value,
    monotone_policy,
    monotone_value,
    rule_is_optimal,
    supermodular_value,
    threshold_policy,
)

__all__ = [
    "convex_bias",
    "convex_value",
    "exhaustive_at_top_queue",
    "monotone_policy",
    "monotone_value",
    "rule_is_optimal",
    "supermodular_value",
    "threshold_policy",
    "threshold_switching",
]


def _more(jobs: tuple[int, ...], queue: int, count: int = 1) -> tuple[int, ...]:
    return (*jobs[:queue], jobs[queue] + count, *jobs[queue + 1 :])


def exhaustive_at_top_queue(optimal: Optimality, node: str, jobs: tuple[int, ...]) -> bool | None:
    """Conjecture that at a queue with the greatest cμ, it is optimal to stay until it is empty.

    Here cμ is the holding cost times the service rate.

    Parameters
    ----------
    optimal : Optimality
        The network's optimal values and actions.
    node : str
        The name of the node where the server is (v).
    jobs : tuple of int
        The number of jobs at each demand point (x), in node order.

    Returns
    -------
    bool or None
        Whether it is optimal to stay. None unless the server is at such a queue, with jobs in it.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> conjecture = mdpsolve.conjectures.exhaustive_at_top_queue
    >>> mdpsolve.verify(network, conjecture, max_jobs=2)[0].verdict
    'holds'
    """
    here, rewards = optimal.network.node_index(node), optimal.network.work_costs
    if here >= len(jobs) or rewards[here] < rewards.max() or not jobs[here]:
        return None
    return node in optimal.actions(node, jobs)


def threshold_switching(optimal: Optimality, node: str, jobs: tuple[int, ...]) -> bool | None:
    """Conjecture that if the server must leave an empty queue, it may with one more job elsewhere.

    Parameters
    ----------
    optimal : Optimality
        The network's optimal values and actions.
    node : str
        The name of the node where the server is (v).
    jobs : tuple of int
        The number of jobs at each demand point (x), in node order.

    Returns
    -------
    bool or None
        Whether some switch is still optimal after one job is added to any other queue. None
        unless the server is at an empty queue where staying is not optimal.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> conjecture = mdpsolve.conjectures.threshold_switching
    >>> mdpsolve.verify(network, conjecture, max_jobs=2)[0].verdict
    'holds'
    """
    here = optimal.network.node_index(node)
    if here >= len(jobs) or jobs[here] or node in optimal.actions(node, jobs):
        return None
    others = (queue for queue in range(len(jobs)) if queue != here)
    return all(optimal.actions(node, _more(jobs, queue)) != {node} for queue in others)


def convex_bias(optimal: Optimality, node: str, jobs: tuple[int, ...]) -> bool | None:
    """Conjecture that each further job in a queue adds at least as much to the bias as the last.

    The bias is the optimal total cost from a state, less that from the first state.

    Parameters
    ----------
    optimal : Optimality
        The network's optimal values and actions.
    node : str
        The name of the node where the server is (v).
    jobs : tuple of int
        The number of jobs at each demand point (x), in node order.

    Returns
    -------
    bool
        Whether, in every queue, a second added job costs at least as much as the first, to
        within ``optimal.tolerance``.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> mdpsolve.verify(network, mdpsolve.conjectures.convex_bias, max_jobs=2)[0].verdict
    'holds'
    """
    lines = (
        [optimal.value(node, _more(jobs, queue, n)) for n in range(3)] for queue in range(len(jobs))
    )
    return all(last - 2 * middle + first >= -optimal.tolerance for first, middle, last in lines)
