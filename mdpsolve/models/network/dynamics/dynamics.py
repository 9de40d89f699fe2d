"""A network's dynamics: its queues, and the graph on which the server moves.

The matrices, the matrix-free operator, the simulator and the policies all read them from here.
Nodes go by number, in *node order*: demand points first, so that node i holds queue i. A *level
vector* has a level for each queue, and several are given one per line.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, frozen
from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import label
from mdpsolve.models.network.dynamics.graph import TIE, Graph
from mdpsolve.models.network.dynamics.queue import UNLIMITED, Queue

#: Loads that sum to exactly 1 in decimals can fall this far short of it in floating point.
LOAD_ROUNDING = 1e-14


class Dynamics:
    """The server stays, which serves the queue at its node, or tries to cross an edge."""

    def __init__(
        self,
        nodes: tuple[str, ...],
        queues: Sequence[Queue],
        graph: Graph,
        interrupt_switches: bool,
        interrupt_jobs: bool,
    ) -> None:
        self.interrupt_switches, self.interrupt_jobs = interrupt_switches, interrupt_jobs
        self.interruptible = interrupt_switches and interrupt_jobs
        self.nodes, self.queues, self.graph = nodes, tuple(queues), graph
        self._numbers = {name: number for number, name in enumerate(nodes)}
        self.arrival_rates = self.each(lambda queue: queue.arrival_rate)
        self.service_rates = self.each(lambda queue: queue.service_rate)
        self.holding_costs = self.each(lambda queue: queue.holding_cost)
        self.phase_counts = self.each(lambda queue: queue.step)
        self.work_costs = frozen(self.holding_costs * self.service_rates)
        #: ρ_i, by queue.
        self.loads = self.arrival_rates / self.service_rates
        self.traffic_intensity = math.fsum(self.loads)
        self.capacities = self.each(lambda queue: queue.capacity)
        self.loss_costs = self.each(lambda queue: queue.loss_cost)
        #: By queue: whether it has a capacity, and its greatest level.
        self.buffered, self.tops = self.capacities < UNLIMITED, self.capacities * self.phase_counts
        #: The load of the queues that cannot turn jobs away.
        self.unlimited_load = math.fsum(self.loads[~self.buffered])
        self.is_stable = self.unlimited_load < 1 - LOAD_ROUNDING
        #: What this network has that the paper's model does not.
        extras = {"switching costs": graph.costs.any(), "finite buffers": self.buffered.any()}
        self.extras = [name for name, present in extras.items() if present]
        #: The greatest rate of a service phase or a switch.
        self.fastest_rate = float(max(graph.rates.max(), *(q.phase_rates.max() for q in queues)))
        self.uniformization_rate = float(self.arrival_rates.sum() + self.fastest_rate)
        variances = self.each(lambda queue: (queue.phase_rates**-2.0).sum())
        #: λ E[S²] by queue, where S is a service time.
        self.work_noise = self.arrival_rates * (self.service_rates**-2.0 + variances)
        shares = self.each(lambda queue: (queue.progress / queue.phase_rates).sum())
        #: By queue, the mean share of a job that is done, if no job is ever interrupted.
        self.mean_progress = self.arrival_rates * shares
        #: The mean cost of counting a job in service as whole, and not by its remaining work.
        self.mean_excess = float(self.holding_costs @ self.mean_progress)

    @cached_property
    def changeovers(self) -> Ints:
        """By node and demand point, the next node on the quickest path that passes only stages.

        It is -1 where there is no such path, and from a demand point to itself.
        """
        size, rates = len(self.queues), self.graph.rates.copy()
        rates[:size] = 0
        inner = Graph(rates, self.graph.costs)  # nothing leaves a demand point
        times = inner.travel_times[:, :size]
        hops = np.where(np.isfinite(times), inner.next_hops[:, :size], -1)
        for point in range(size):
            if len(near := self.graph.neighbours(point)):
                via = 1 / self.graph.rates[point, near, None] + times[near]
                least = via.min(axis=0)
                first = near[(via <= least * (1 + TIE)).argmax(axis=0)]
                hops[point] = np.where(np.isfinite(least), first, -1)
            hops[point, point] = -1
        return frozen(hops)

    @cached_property
    def first_stops(self) -> Ints:
        """By node and demand point, the first demand point on the quickest path between them."""
        size, hops = len(self.queues), self.graph.next_hops
        stops = hops[:, :size].copy()
        while (stages := stops >= size).any():
            stops[stages] = hops[stops[stages], np.nonzero(stages)[1]]
        return frozen(stops)

    @cached_property
    def allows_quickest_paths(self) -> bool:
        """Whether the server can follow every quickest path to a demand point, as polling assumes.

        Each is a series of changeovers, unless two ways are so close that they tie only in a longer one.
        """
        if self.interrupt_switches:
            return True
        nodes, stops = np.arange(len(self.nodes))[:, None], self.first_stops
        same = self.changeovers[nodes, stops] == self.graph.next_hops[:, : len(self.queues)]
        return bool(same[stops != nodes].all())

    def with_queues(self, queues: Sequence[Queue]) -> "Dynamics":
        """The same graph and restrictions, with other queues."""
        return Dynamics(
            self.nodes, queues, self.graph, self.interrupt_switches, self.interrupt_jobs
        )

    def each(self, figure: Callable[[Queue], object]) -> Floats:
        """An array with a line for each queue."""
        return frozen(np.array([figure(queue) for queue in self.queues]))

    def at(self, figure: Callable[[Queue, Ints], Floats], levels: Ints) -> Floats:
        """A method of `Queue`, by level vector and queue."""
        return np.column_stack(list(map(figure, self.queues, levels.T)))

    def after_arrival(self, levels: Ints, queue: int) -> Ints:
        """The level vectors after a job arrives. A full queue stays as it is."""
        after, own = levels.copy(), self.queues[queue]
        after[:, queue] += own.step * ~own.is_full(levels[:, queue])
        return after

    def after_service(self, levels: Ints, queue: int) -> Ints:
        """The level vectors after a phase of service. An empty queue stays empty."""
        return np.maximum(levels - (np.arange(len(self.queues)) == queue), 0)

    def jobs_and_phases(self, levels: Ints) -> tuple[Ints, Ints]:
        """The jobs in each queue, and the phases that its first job has done."""
        fewer, done = np.divmod(-levels, self.phase_counts)
        return -fewer, done

    def node_index(self, node: str | int) -> int:
        """The number of a named node."""
        name = label(node, "node")
        if name not in self._numbers:
            listed = some(list(map(repr, self.nodes)), 12)
            raise InputError(
                f"unknown node {name!r}{suggestion(name, self.nodes)}; the nodes are {listed}"
            )
        return self._numbers[name]

    def require_stable(self) -> None:
        """Raise unless some policy keeps the queues finite."""
        if not self.is_stable:
            which = " of the queues without a capacity" if self.buffered.any() else ""
            raise InputError(
                f"demand_points: the traffic intensity{which} is ρ = {self.unlimited_load:.6g} "
                "(the sum of arrival_rate / service_rate), and no policy is stable unless "
                "ρ < 1. Give queues a capacity, or solve a fixed truncation, with solve --truncate M"
            )
