"""A network's optimum, as a conjecture sees it."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models import window
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import box_jobs, levels_of
from mdpsolve.models.network.states.transitions import Transitions, with_room
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.optimum.network.window import widening

#: Values that still move by more than this share of their range are of no use.
USABLE = 1e-3
#: The optimum gets these shares of the time and of the memory.
TIME_SHARE, MEMORY_SHARE = 0.25, 0.05
#: There is a state around the window for each so many bytes that are allowed.
BYTES = 1000


class Optimality:
    """The optimal bias and actions of a network, in states far from any truncation.

    `verify` builds one, and passes it to a conjecture as its first argument. It reaches three jobs
    beyond ``max_jobs`` in each queue. A conjecture that looks further is inconclusive.

    Attributes
    ----------
    network : Network
        The model.
    tolerance : float
        About how accurate the values are, judged by how far they moved when the truncation was
        last enlarged. Allow for it when you compare them.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> def more_jobs_cost_more(optimal, node, jobs):
    ...     more = (jobs[0] + 1, jobs[1])
    ...     return optimal.value(node, more) >= optimal.value(node, jobs) - optimal.tolerance
    >>> mdpsolve.verify(network, more_jobs_cost_more, max_jobs=2)[0].verdict
    'holds'
    """

    def __init__(self, network: Network, box: Region, values: Floats, tolerance: float) -> None:
        self.network, self.tolerance, self._values, self._box = network, tolerance, values, box
        moves = Transitions(dynamics(network), box)
        nodes = range(len(network.nodes))
        regrets = (moves.regrets(values, node, np.arange(box.size)) for node in nodes)
        self._optimal = [part <= dynamics(network).fastest_rate * tolerance for part in regrets]

    def _vector(self, jobs: Sequence[int]) -> int:
        model = dynamics(self.network)
        if len(jobs) == len(model.queues) and np.any(np.array(jobs) > model.capacities):
            raise window.NoSuchStateError
        levels = levels_of(dynamics(self.network), jobs)
        if (with_room(model, levels) > self._box.tops).any():
            raise window.UnsettledError(window.TOO_FAR)
        return int(np.ravel_multi_index(tuple(levels), tuple(self._box.tops + 1)))

    def value(self, node: str | int, jobs: Sequence[int]) -> float:
        """Look up the bias: how much more it costs in total to start here than in the first state.

        The first state is the empty one, with the server at the first node. Both totals are
        those of an optimal policy.

        Parameters
        ----------
        node : str or int
            The name of the node where the server is (v).
        jobs : sequence of int
            The number of jobs at each demand point (x), in node order.

        Returns
        -------
        float
            The bias, good to about ``tolerance``.

        Raises
        ------
        InputError
            If a node is unknown, or the state does not fit the network.
        """
        return float(self._values[self.network.node_index(node), self._vector(jobs)])

    def actions(self, node: str | int, jobs: Sequence[int]) -> set[str]:
        """Find every action that is optimal in a state, or too close to the best to tell.

        Parameters
        ----------
        node : str or int
            The name of the node where the server is (v).
        jobs : sequence of int
            The number of jobs at each demand point (x), in node order.

        Returns
        -------
        set of str
            The nodes to switch to, with ``node`` itself if it is optimal to stay. If switches
            cannot be interrupted, they are the demand points at which changeovers end.

        Raises
        ------
        InputError
            If a node is unknown, or the state does not fit the network.
        """
        here = self.network.node_index(node)
        actions = places_of(dynamics(self.network)).actions(here).values()
        best = itertools.compress(actions, self._optimal[here][:, self._vector(jobs)])
        return {self.network.nodes[action] for action in best}


def settled_window(network: Network, max_jobs: int, budget: Budget) -> window.Window:
    """See `System.window`."""
    if not network.is_stable:
        raise window.UnstableError("ρ < 1")
    model, best = dynamics(network), None
    first = Budget(TIME_SHARE * budget.time_limit, int(MEMORY_SHARE * budget.max_memory))
    optimum = solve_network(network, None, None, first, "table")
    tops = with_room(model, np.minimum((max_jobs + window.REACH) * model.phase_counts, model.tops))
    for before, values, region in widening(
        optimum, tops, window.RTOL, budget.max_memory // BYTES, budget
    ):
        moved, scale = float(np.abs(values - before).max()), float(np.ptp(values))
        if moved <= USABLE * scale:
            best = values, window.settling_error(moved, scale)
            room = int((region.tops // network.phase_counts).min())
        if moved <= window.SETTLED * scale:
            break
    if best is None:
        raise window.UnsettledError(window.UNSETTLED)

    def describe(node: str, jobs: tuple[int, ...]) -> tuple[str, dict[str, Any]]:
        return f"{node!r} with jobs {jobs}", {"node": node, "jobs": jobs, "truncate": room}

    vectors = sorted(itertools.product(*(range(n + 1) for n in box_jobs(model, max_jobs))), key=sum)
    deciding = network.nodes if model.interrupt_switches else network.nodes[: len(model.queues)]
    states = [(node, jobs) for jobs in vectors for node in deciding]
    scope = f"with at most {max_jobs} jobs a queue, solved with room for {room}"
    return window.Window(Optimality(network, Region.box(tops), *best), states, describe, scope)
