"""A model's states in the order in which they can be solved.

States where one can circle for free are merged into a *group*. Group 0 is the goal. Groups that can
reach each other form a *block*, and a block leads only to itself and to earlier ones.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints, offsets
from mdpsolve._core.compiled.jit import kernel
from mdpsolve.mdp.choices import Choices


class Graph(NamedTuple):
    """The choices of group g are ``rows[firsts[g] : firsts[g + 1]]``, in rising order.

    Unsigned indices spare a check on each use.
    """

    firsts: Ints
    rows: Ints
    entries: Ints  # by choice of the model
    columns: Ints  # groups
    chances: Floats
    blocks: Ints  # where each begins, and then the end


@kernel()
def sorted_by(keys: Ints, starts: Ints) -> Ints:
    """The stable order of small whole numbers, given where each number's run starts."""
    order, places = np.empty(len(keys), np.int64), starts.copy()
    for item in range(len(keys)):
        order[places[keys[item]]] = item
        places[keys[item]] += 1
    return order


@kernel()
def _components(graph: Graph) -> Ints:
    """Tarjan's strongly connected components, numbered so that none leads to a later one."""
    size = len(graph.firsts) - 1
    found, number = np.empty(size, np.int32), np.empty(size, np.int32)
    low, waiting, path = np.empty_like(found), np.empty_like(found), np.empty((size, 3), np.int32)
    for group in range(size):
        found[group] = number[group] = -1
    count = seen = waits = 0
    for root in range(size):
        depth, new = -1, root if number[root] < 0 else -1
        while depth >= 0 or new >= 0:
            if new >= 0:
                depth += 1
                path[depth, 0], path[depth, 1], path[depth, 2] = new, graph.firsts[new], 0
                number[new] = low[new] = seen
                waiting[waits], waits, seen, new = new, waits + 1, seen + 1, -1
            group, row, entry = path[depth, 0], path[depth, 1], path[depth, 2]
            least = low[group]
            while row < graph.firsts[group + 1] and new < 0:
                choice = graph.rows[row]
                entry, end = max(entry, graph.entries[choice]), graph.entries[choice + 1]
                while entry < end and new < 0:
                    other, entry = graph.columns[np.uint32(entry)], entry + 1
                    new = other if number[other] < 0 else -1
                    least = min(least, number[other]) if new < 0 else least
                row += new < 0
            path[depth, 1], path[depth, 2], low[group] = row, entry, least
            if new >= 0:
                continue
            if low[group] == number[group]:
                while found[group] < 0:
                    waits -= 1
                    found[waiting[waits]], number[waiting[waits]] = count, size
                count += 1
            depth -= 1
            if depth >= 0:
                low[path[depth, 0]] = min(low[path[depth, 0]], low[group])
    return found


def _grouped(mdp: Choices, groups: Ints, kept: Ints, owners: Ints, blocks: Ints) -> Graph:
    keys, matrix = groups[owners], mdp.transitions
    firsts = offsets(np.bincount(keys, minlength=groups.max() + 1))
    rows = kept if np.all(keys[:-1] <= keys[1:]) else kept[sorted_by(keys, firsts)]
    columns, entries = groups.astype(np.uint32).take(matrix.indices), matrix.indptr.view(np.uint32)
    return Graph(firsts.astype(np.uint32), rows, entries, columns, matrix.data, blocks)


def ordered(mdp: Choices, open_states: Bools, merged: Ints, kept: Bools) -> tuple[Graph, Ints]:
    """The graph of the ``kept`` choices, and each state's group.

    ``merged`` numbers the sets to merge, with -1 elsewhere. States that are not open join the goal.
    """
    states, members = np.arange(len(merged)), np.flatnonzero(merged >= 0)
    leaders = np.full(merged.max() + 1, len(merged))
    np.minimum.at(leaders, merged[members], members)
    leader = states.copy()
    leader[members] = leaders[merged[members]]
    groups = np.cumsum(open_states & (leader == states))[leader] * open_states
    rows, owners = np.flatnonzero(kept).astype(np.uint32), mdp.owners[kept]
    component = _components(_grouped(mdp, groups, rows, owners, states[:0])).astype(np.int64)
    blocks, places = offsets(np.bincount(component)), np.empty(len(component), np.int64)
    places[sorted_by(component, blocks)] = np.arange(len(component))
    groups = places[groups]
    return _grouped(mdp, groups, rows, owners, blocks), groups
