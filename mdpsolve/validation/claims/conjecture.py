"""Checking a user's own statement about optimal values or actions."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import box_jobs, levels_of
from mdpsolve.models.network.states.transitions import Transitions
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.optimum.network.window import widening
from mdpsolve.validation.claims.finding import (
    SOLVE_SECONDS,
    Finding,
    Subject,
    UnmetError,
    finding,
    require,
)

#: How many jobs beyond the checked states a conjecture may look.
REACH = 3
#: Regions stop growing once the values in reach move by less than the first share of their range.
#: Those that move by more than the second are of no use.
SETTLED, USABLE = 1e-7, 1e-3
#: The tolerance is this many times the last move, plus what solving to `RTOL` leaves.
SAFETY, RTOL = 4, 1e-9
#: For each of the subject's states: the bytes for the optimum, and the states around the window.
BYTES, STATES = 10_000, 200


class _BeyondCapacityError(Exception):
    """A conjecture looked at a state that does not exist, and so says nothing where it stood."""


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
        regrets = (moves.regrets(values, node, np.arange(box.size)) for node in range(len(values)))
        self._optimal = [part <= dynamics(network).fastest_rate * tolerance for part in regrets]

    def _vector(self, jobs: Sequence[int]) -> int:
        model = dynamics(self.network)
        if len(jobs) == len(model.queues) and np.any(np.array(jobs) > model.capacities):
            raise _BeyondCapacityError
        levels = levels_of(dynamics(self.network), jobs)
        if (levels > self._box.tops).any():
            raise UnmetError(
                "inconclusive", f"the conjecture looks more than {REACH} jobs beyond max_jobs"
            )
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
            The nodes to switch to, with ``node`` itself if it is optimal to stay.

        Raises
        ------
        InputError
            If a node is unknown, or the state does not fit the network.
        """
        here = self.network.node_index(node)
        actions = dynamics(self.network).graph.actions(here)
        best = itertools.compress(actions, self._optimal[here][:, self._vector(jobs)])
        return {self.network.nodes[action] for action in best}


#: Returns whether the statement is true in one state, or None if it says nothing there.
Conjecture = Callable[[Optimality, str, tuple[int, ...]], bool | None]


def _settled_values(subject: Subject) -> tuple[Optimality, int]:
    """The values, and the jobs that each queue had room for."""
    network, best = subject.network, None
    optimum = solve_network(
        network, None, None, Budget(SOLVE_SECONDS, BYTES * subject.max_states), "table"
    )
    tops = np.minimum((subject.max_jobs + REACH) * network.phase_counts, dynamics(network).tops)
    budget = Budget(3 * SOLVE_SECONDS)
    for before, values, region in widening(
        optimum, tops, RTOL, STATES * subject.max_states, budget
    ):
        moved, scale = float(np.abs(values - before).max()), float(np.ptp(values))
        if moved <= USABLE * scale:
            best = (
                values,
                SAFETY * moved + 10 * RTOL * scale,
                (region.tops // network.phase_counts).min(),
            )
        if moved <= SETTLED * scale:
            break
    if best is None:
        raise UnmetError(
            "inconclusive", "the values did not settle in any region that fits; lower max_jobs"
        )
    return Optimality(network, Region.box(tops), *best[:2]), int(best[2])


def check_conjecture(subject: Subject, conjecture: Conjecture) -> Finding:
    """Put the conjecture to every state with at most ``max_jobs`` jobs a queue."""
    network, checked = subject.network, 0
    require(network.is_stable, "ρ < 1")
    optimality, truncate = _settled_values(subject)
    vectors = sorted(
        itertools.product(*(range(n + 1) for n in box_jobs(dynamics(network), subject.max_jobs))),
        key=sum,
    )
    for jobs, node in itertools.product(vectors, network.nodes):
        try:
            answer = conjecture(optimality, node, jobs)
        except _BeyondCapacityError:
            continue
        if answer is None:
            continue
        checked += 1
        if not answer:
            best = sorted(optimality.actions(node, jobs))
            witness = {"node": node, "jobs": jobs, "optimal_actions": best, "truncate": truncate}
            summary = f"it is false at {node!r} with jobs {jobs}"
            return finding("fails", summary, witness, tolerance=optimality.tolerance)
    require(checked > 0, "the conjecture says something about some state")
    summary = f"{checked:,} states with at most {subject.max_jobs} jobs a queue, "
    summary += f"solved with room for {truncate}"
    return finding("holds", summary, checked=checked, tolerance=optimality.tolerance)
