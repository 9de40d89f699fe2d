"""Adjacency and shortest paths of a network, by node number."""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from mdpsolve._core.arrays import Floats, Ints, frozen, offsets

#: Numbers this close, relatively, are equal: rounding must not break a tie.
TIE = 1e-12


class Graph:
    """``rates[v, w]`` is the switching rate from node v to node w, or 0 without an edge.

    ``costs[v, w]`` is paid when that switch completes.
    """

    def __init__(self, rates: Floats, costs: Floats) -> None:
        self.rates, self.costs = frozen(rates), frozen(costs)
        #: The cost per unit of time of trying to switch.
        self.cost_rates = frozen(rates * costs)
        self.one_way = not np.array_equal(rates > 0, rates.T > 0)
        sources, targets = np.nonzero(rates)
        #: The neighbours of v, in node order, are ``targets[starts[v] : starts[v + 1]]``.
        self.starts = offsets(np.bincount(sources, minlength=len(rates)))
        self.targets = np.ascontiguousarray(targets)
        self.edge_rates = rates[sources, targets]

    def neighbours(self, node: int) -> Ints:
        """The nodes adjacent to ``node``, in node order."""
        return self.targets[self.starts[node] : self.starts[node + 1]]

    def actions(self, node: int) -> list[int]:
        """Where the server may aim from ``node``. A tabular policy holds positions in this list."""
        return [node, *self.neighbours(node).tolist()]

    def unreachable(self) -> Ints:
        """The nodes that no edges join to the first, in either direction."""
        _, component = csgraph.connected_components(csr_array(self.rates))
        return np.flatnonzero(component != component[0])

    @cached_property
    def _trees(self) -> tuple[Floats, Ints]:
        """By target and node: the least time, and the next node in a tree of quickest paths."""
        backward = csr_array(self.rates.T)
        backward.data = 1 / backward.data
        return csgraph.dijkstra(backward, return_predecessors=True)

    @cached_property
    def travel_times(self) -> Floats:
        """The least expected time from v to w: the paper's δ(v, w) / τ."""
        return frozen(np.ascontiguousarray(self._trees[0].T))

    @cached_property
    def next_hops(self) -> Ints:
        """The first neighbour of v, in node order, on a quickest path to w; v itself if v = w,
        or if there is no path.
        """
        times = self.travel_times
        hops = np.zeros(times.shape, np.int64)
        for node in range(len(times)):
            near = self.neighbours(node)
            if len(near):
                via = 1 / self.rates[node, near, None] + times[near]
                quickest = via <= via.min(axis=0) * (1 + TIE)
                # An edge so fast that it vanishes in the rounding must not lead away, or in a circle.
                closer = quickest & (times[near] < times[node])
                hops[node] = np.where(
                    closer.any(axis=0), near[closer.argmax(axis=0)], self._trees[1][:, node]
                )
            hops[node, np.isinf(times[node])] = hops[node, node] = node
        return frozen(hops)

    def along(self, amounts: Floats, targets: int) -> Floats:
        """By node and each of the first ``targets`` nodes, the sum over the quickest path's edges.

        ``amounts`` is by the node that an edge leaves, and the target.
        """
        totals, columns = np.zeros((len(self.rates), targets)), np.arange(targets)
        hops = self.next_hops[:, :targets]
        ahead = hops, columns
        totals[:] = np.where(hops == np.arange(len(hops))[:, None], 0, amounts)
        for _ in range(len(hops).bit_length()):  # each step doubles the edges that are summed
            totals, ahead = totals + totals[ahead], (ahead[0][ahead], columns)
        return totals

    def journeys(self, targets: int) -> Floats:
        """By node and each of the first ``targets`` nodes, for the quickest path of duration T:
        E[T], E[T²] / 2, the cost, and the mean integral over time of the cost still to be paid.
        """
        nodes, hops = np.arange(len(self.rates))[:, None], self.next_hops[:, :targets]
        rates = np.where(hops == nodes, 1, self.rates[nodes, hops])
        times, costs = self.travel_times[:, :targets], self.along(self.costs[nodes, hops], targets)
        squares, owed = (self.along(part / rates, targets) for part in (times, costs))
        return np.array([times, squares, costs, owed])

    def path(self, source: int, target: int) -> list[int]:
        """The nodes of the quickest path, both ends included."""
        nodes = [source]
        while nodes[-1] != target:
            nodes.append(int(self.next_hops[nodes[-1], target]))
        return nodes
