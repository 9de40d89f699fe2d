"""One event of a network, for the simulator's runs and for the walks that learning samples."""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.dynamics.dynamics import Dynamics


class Rates(NamedTuple):
    """A network, for compiled code."""

    arrivals: Floats  # cumulative, by queue
    services: Floats  # by queue, and the phases that its first job has done
    switches: Floats  # by node and node
    switch_costs: Floats
    phase_counts: Ints
    full_levels: Ints
    edge_starts: Ints
    edge_targets: Ints


def rates_of(model: Dynamics, unit: float = 1.0) -> Rates:
    """The rates per ``unit`` of time. With a unit of Δ they are the chances in one step."""
    done = np.arange(model.phase_counts.max())
    return Rates(
        np.cumsum(model.arrival_rates) * unit,
        model.each(lambda queue: queue.phase_rate(queue.step - done)) * unit,
        model.graph.rates * unit,
        model.graph.costs,
        model.phase_counts,
        model.each(lambda queue: queue.full_level),
        model.graph.starts,
        model.graph.targets,
    )


@inline_kernel
def own_rate(rates: Rates, node: int, action: int, levels: Ints) -> float:
    """The rate of the server's own event: a switch, or a phase of service."""
    if action != node:
        return float(rates.switches[node, action])
    if 0 <= node < len(levels) and levels[node]:
        phases = rates.phase_counts[node]  # dividing is slow, and one phase needs none
        return float(rates.services[node, 0 if phases == 1 else -levels[node] % phases])
    return 0.0


@inline_kernel
def take_event(
    rates: Rates, node: int, action: int, levels: Ints, draw: float
) -> tuple[int, int, int]:
    """Change the levels by the event of a draw below the total rate, in which arrivals come first.

    Return the server's node, the queue concerned if any, and the jobs that it admitted.
    """
    if draw < rates.arrivals[len(levels) - 1]:
        queue = 0
        for other in range(len(levels)):
            queue += draw >= rates.arrivals[other]
        admitted = int(levels[queue] < rates.full_levels[queue])
        levels[queue] += admitted * rates.phase_counts[queue]
        return node, queue, admitted
    if action == node and node < len(levels) and levels[node]:
        levels[node] -= 1
        return node, node, 0
    return action, 0, 0
