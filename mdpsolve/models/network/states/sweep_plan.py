"""The order of a Gauss-Seidel sweep, and its division among threads.

A state's value depends on the states that come after it, so a sweep visits the nodes backwards
along a tour of the network. At each node it goes down every queue except the one in service,
which it goes up. One sweep thus carries values through a whole round of the server.
"""

import numpy as np

from mdpsolve._core.arrays import offsets
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states.stencil import Sweep
from mdpsolve.models.spaces.region import Region

#: Threads wait for each other after every slab, so thin slabs are joined into so many vectors.
SLAB_VECTORS, LEAST_SLABS = 12_000, 4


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


def plan_sweep(passes: list[int], region: Region, lanes: int, depth: int) -> Sweep:
    """Cut a sweep into tasks whose result does not depend on the number of ``lanes``.

    Consecutive passes form a pipeline, each one slab behind the one before. A slab spans at least
    ``depth`` outermost levels, the most that an arrival adds, so a pass reads no slab but its own and the
    last. A pass at the node that serves the outermost axis runs against the others, and so alone.
    """
    rows, count = region.rows, len(region.lengths)
    orders = np.empty((len(region.axes), count), np.uint32)
    orders[-1] = np.arange(count)[::-1]
    for axis in range(rows.shape[1]):
        keys = -rows
        keys[:, axis] = rows[:, axis]
        orders[axis] = np.lexsort(keys.T[::-1])
    outermost = int(region.axes[0])
    if lanes == 1:
        whole = np.zeros(len(passes), np.uint32)
        return Sweep(
            np.array(passes, np.uint32), whole, whole + count, np.array([[0, len(passes)]]), orders
        )

    cuts = offsets(np.bincount(rows[:, 0] // depth)[::-1])
    slabs_wanted = max(region.size // SLAB_VECTORS, LEAST_SLABS)
    ends = np.linspace(0, region.size, slabs_wanted + 1)
    cuts = np.unique(cuts[np.searchsorted(region.size - region.starts[count - cuts], ends)])
    sizes = np.diff(-region.starts[count - cuts]).tolist()
    steps: list[list[list[tuple[int, int, int]]]] = []
    pipeline: list[int] = []
    for node in passes:
        if node != outermost:
            pipeline.append(node)
            continue
        for step in range(len(pipeline) + len(sizes) - 1):
            slabs = range(max(step - len(pipeline) + 1, 0), min(step + 1, len(sizes)))
            steps.append([[] for _ in range(lanes)])
            work = [0] * lanes
            for slab in sorted(slabs, key=lambda slab: -sizes[slab]):
                lane = work.index(min(work))
                work[lane] += sizes[slab]
                steps[-1][lane].append((pipeline[step - slab], cuts[slab], cuts[slab + 1]))
        steps.append([[(node, 0, count)]] + [[] for _ in range(lanes - 1)])
        pipeline = []
    tasks = np.array([task for step in steps for lane in step for task in lane], np.uint32)
    ends = offsets(np.array([len(lane) for step in steps for lane in step]))
    lane_starts = ends[np.arange(len(steps))[:, None] * lanes + np.arange(lanes + 1)]
    nodes, first, last = np.ascontiguousarray(tasks.T)
    return Sweep(nodes, first, last, lane_starts, orders)
