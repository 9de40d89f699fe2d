"""Checking a user's own statement about optimal values or actions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.state_space import box_size, levels_of
from mdpsolve.optimum.solve import solve_network
from mdpsolve.validation.claims.finding import Finding, Subject, UnmetError, finding, require

#: How many jobs beyond the checked states a conjecture may look.
REACH = 3
#: Boxes stop growing once the values in reach move by less than this share of their range.
SETTLED, USABLE = 1e-7, 1e-3


class Optimality:
    """The optimal bias and actions of a network, in states far from any truncation.

    Values are good to about ``tolerance``: that much is how far they moved when the truncation
    was last enlarged. Allow for it when you compare them.
    """

    def __init__(self, network: Network, values: Floats, tolerance: float) -> None:
        self.network, self.tolerance, self._values = network, tolerance, values

    def _at(self, node: int, levels: Sequence[int]) -> float:
        if any(level >= top for level, top in zip(levels, self._values.shape[1:], strict=True)):
            raise UnmetError(
                "inconclusive", f"the conjecture looks more than {REACH} jobs beyond max_jobs"
            )
        return float(self._values[(node, *levels)])

    def value(self, node: str | int, jobs: Sequence[int]) -> float:
        """The bias: the optimal total cost from this state, less that from the first."""
        return self._at(self.network.node_index(node), levels_of(self.network, jobs).tolist())

    def actions(self, node: str | int, jobs: Sequence[int]) -> set[str]:
        """Every action that is optimal, or too close to the best to tell."""
        network, levels = self.network, levels_of(self.network, jobs).tolist()
        here = network.node_index(node)
        own, drifts = self._at(here, levels), {here: 0.0}
        for other in network._graph.neighbours(here):
            drifts[other] = network._graph.rates[here, other] * (self._at(other, levels) - own)
        if here < len(levels) and levels[here]:
            levels[here] -= 1
            drifts[here] = network.demand_points[here].service_phases[0] * (
                self._at(here, levels) - own
            )
        limit = min(drifts.values()) + network._fastest_rate * self.tolerance
        return {network.nodes[action] for action, drift in drifts.items() if drift <= limit}


#: Returns whether the statement is true in one state, or None if it says nothing there.
Conjecture = Callable[[Optimality, str, tuple[int, ...]], bool | None]


def _settled_values(subject: Subject) -> tuple[Optimality, int]:
    network, top = subject.network, subject.max_jobs + REACH
    limit = solve_network(network, None, None, Budget(20, 10_000 * subject.max_states))
    truncate, before, best = top + 4, None, None
    while len(network.nodes) * box_size(network, truncate) <= 200 * subject.max_states:
        result = solve_network(network, truncate, 1e-9, Budget(20))
        table, shape = result._certificate.lower, truncate * network.phase_counts + 1
        if table is None or result.stop not in (None, "rounding"):
            break
        window = tuple(slice(count + 1) for count in top * network.phase_counts)
        values = (table.values - table.values[0, 0]).reshape(-1, *shape)[(slice(None), *window)]
        # A box that is cheaper than the true optimum has abandoned a queue, however settled it looks.
        if before is not None and result.upper >= limit.lower:
            moved, scale = float(np.abs(values - before).max()), float(np.ptp(values))
            if moved <= USABLE * scale:
                best = Optimality(network, values, 4 * moved + 1e-8 * scale), truncate
            if moved <= SETTLED * scale:
                break
        truncate, before = truncate + max(3, truncate // 4), values
    if best is None:
        raise UnmetError(
            "inconclusive", "the values did not settle in any box that fits; lower max_jobs"
        )
    return best


def check_conjecture(subject: Subject, conjecture: Conjecture) -> Finding:
    """Put the conjecture to every state with at most ``max_jobs`` jobs a queue."""
    network, checked = subject.network, 0
    require(network.is_stable, "ρ < 1")
    optimality, truncate = _settled_values(subject)
    vectors = sorted(
        itertools.product(range(subject.max_jobs + 1), repeat=len(network.demand_points)), key=sum
    )
    for jobs, node in itertools.product(vectors, network.nodes):
        answer = conjecture(optimality, node, jobs)
        checked += answer is not None
        if answer is not None and not answer:
            witness = {
                "node": node,
                "jobs": jobs,
                "optimal_actions": sorted(optimality.actions(node, jobs)),
                "truncate": truncate,
            }
            return finding(
                "fails",
                f"it is false at {node!r} with jobs {jobs}",
                witness,
                tolerance=optimality.tolerance,
            )
    require(checked > 0, "the conjecture says something about some state")
    summary = (
        f"{checked:,} states with at most {subject.max_jobs} jobs a queue, in the box 0..{truncate}"
    )
    return finding("holds", summary, checked=checked, tolerance=optimality.tolerance)
