"""The order of a Gauss-Seidel sweep, and its division among threads.

A state's value depends on the states that come after it, so a sweep visits the nodes backwards
along a tour of the network. At each node it goes down every queue except the one in service,
which it goes up. One sweep thus carries values through a whole round of the server.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import Ints, expand, offsets
from mdpsolve._core.compiled.simd import WIDE
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.spaces.region import Region

#: Threads wait for each other after every slab, so thin slabs are joined into so many packs.
SLAB_PACKS, LEAST_SLABS = 1000, 4
#: Diagonals pay while a sweep has at most so many packs, which stay in the cache, and a row so few.
CACHED_PACKS, SHORT_ROW = 100_000, 1.5
#: A node, and where its slab begins and ends in its order of packs.
Task = tuple[int, int, int]


def node_passes(model: Dynamics, last: int) -> list[int]:
    """A walk that covers every node, in the order of updating, and ends at node ``last``.

    Changeovers that cannot be abandoned follow their ends. A busy place goes with its demand point.
    """
    graph, size = model.graph, len(model.queues)
    if not model.interrupt_switches:
        ends, passes = places_of(model).ends, []
        for point in ((last - offset) % size for offset in range(size)):
            passes += [point, *(place for place, end in ends.items() if end == point)]
        return [*passes[1:], last]
    walk = [last]
    for offset in range(1, size + 1):
        walk += graph.path(walk[-1], (last + offset) % size)[1:]
    passes = (walk[:-1] or walk)[::-1]
    nearest = graph.travel_times[:, :size].min(axis=1)
    aside = [node for node in np.argsort(nearest, kind="stable").tolist() if node not in walk]
    return aside + passes


def row_packs(region: Region) -> Ints:
    """By row, the packs that it takes in a sweep."""
    return -(-region.lengths // WIDE)


class SweepPlan:
    """Cuts the ``passes`` into tasks, each a node on a *slab* of rows. Every plan has the same result.

    A slab spans at least ``depth`` outermost levels, the most that an arrival adds, so a pass reads no
    slab but its own and the last. The last pass serves the outermost axis. It runs against the others,
    and so alone.
    """

    def __init__(self, passes: list[int], region: Region, depth: int, lanes: int) -> None:
        self._rows, self.lanes = region.rows, lanes
        sizes = self.sizes = row_packs(region)
        packs, outermost = int(sizes.sum()), int(region.axes[0])
        cuts = np.array([0, packs])
        if region.rows.shape[1]:
            cuts = offsets(np.bincount(region.rows[:, 0] // depth, sizes).astype(int)[::-1])
            ends = np.linspace(0, packs, max(packs // SLAB_PACKS, LEAST_SLABS) + 1)
            cuts = np.unique(cuts[np.searchsorted(cuts, ends)])
        self._is_small = packs * len(passes) < CACHED_PACKS and packs < SHORT_ROW * len(sizes)
        self._slabs = list(itertools.pairwise(cuts.tolist()))
        self._alone = outermost, 0, packs
        #: The passes between one at the outermost queue and the next.
        self._runs: list[list[int]] = [[]]
        for node in passes[:-1]:
            if node == outermost:
                self._runs.append([])
            else:
                self._runs[-1].append(node)

    def _row_order(self, served: int) -> Ints:
        """Down every outer axis but the one ``served``."""
        count, outer = self._rows.shape
        rows = np.arange(count)[::-1]
        levels = self._rows[::-1] * np.where(np.arange(outer) == served, 1, -1)
        if outer >= 3 and self._is_small:
            # A short row waits for the one before. Rows on a diagonal of two axes do not.
            return rows[np.lexsort((levels[:, -2] + levels[:, -1], *levels.T[-3::-1]))]
        if served < outer:
            groups = np.cumsum((self._rows[:, served:] == 0).all(axis=1))[::-1]
            return rows[np.lexsort((levels[:, served], -groups))]
        return rows

    def orders(self) -> Ints:
        """By axis served, and then for stages, the packs in the order of updating."""
        ends, outer = offsets(self.sizes)[1:], self._rows.shape[1]
        orders = np.empty((outer + 2, ends[-1]), np.uint32)
        for axis in range(outer + 2):
            rows = self._row_order(axis)
            which, places = expand(self.sizes[rows])
            if axis != outer:
                orders[axis] = ends[rows][which] - 1 - places
            else:
                orders[axis] = (ends - self.sizes)[rows][which] + places
        return orders

    def _steps(self, lags_of: Callable[[list[int]], Sequence[int]]) -> Iterator[list[Task]]:
        """The tasks of each step, if each pass is so many slabs behind the first of its run."""
        for run in self._runs:
            lags = lags_of(run)
            for step in range(max(lags, default=0) + len(self._slabs)):
                places = ((node, step - lag) for node, lag in zip(run, lags, strict=True))
                yield [
                    (n, *self._slabs[slab]) for n, slab in places if 0 <= slab < len(self._slabs)
                ]
            yield [self._alone]

    @cached_property
    def serial(self) -> Ints:
        """Tasks that keep to one slab for as long as they can, so that it stays in the cache."""

        def lags(run: list[int]) -> list[int]:
            latest, found = dict[int, int](), [0]
            for node in run:  # a node's next pass must leave the slab that this one has yet to read
                found.append(max(found[-1], latest.get(node, -1) + 1))
                latest[node] = found[-1]
            return found[1:]

        return np.array([task for step in self._steps(lags) for task in step])

    @cached_property
    def threaded(self) -> tuple[Ints, Ints]:
        """Tasks, and their cuts by step. Each pass is a slab behind the last, so none waits in a step."""
        tasks: list[Task] = []
        cuts = []
        for step in self._steps(lambda run: range(len(run))):
            shares: list[list[Task]] = [[] for _ in range(self.lanes)]
            work = [0] * self.lanes
            for task in sorted(step, key=lambda task: task[1] - task[2]):
                lane = work.index(min(work))
                work[lane] += task[2] - task[1]
                shares[lane].append(task)
            cuts.append(list(itertools.accumulate(map(len, shares), initial=len(tasks))))
            tasks += itertools.chain(*shares)
        return np.array(tasks), np.array(cuts)
