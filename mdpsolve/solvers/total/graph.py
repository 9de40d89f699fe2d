"""A model's states in the order in which they can be solved.

States where one can circle for free are merged into a *group*. Group 0 is the goal. Groups that can
reach each other form a *block*, and a block leads only to itself and to earlier ones.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints, offsets
from mdpsolve._core.jit import kernel
from mdpsolve.mdp.table import ChoiceTable


class Graph(NamedTuple):
    """The choices of group g are ``rows[firsts[g] : firsts[g + 1]]``."""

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
    found, number, low = np.full(size, -1), np.full(size, -1), np.empty(size, np.int64)
    waiting, path = np.empty(size, np.int64), np.empty((size, 3), np.int64)
    count = seen = waits = 0
    for root in range(size):
        depth, new = -1, root if number[root] < 0 else -1
        while depth >= 0 or new >= 0:
            if new >= 0:
                depth += 1
                path[depth, 0], path[depth, 1], path[depth, 2] = new, graph.firsts[new], 0
                number[new] = low[new] = seen
                waiting[waits], waits, seen, new = new, waits + 1, seen + 1, -1
            group, row, taken = path[depth, 0], path[depth, 1], path[depth, 2]
            while row < graph.firsts[group + 1] and new < 0:
                entry = graph.entries[graph.rows[row]] + taken
                if entry == graph.entries[graph.rows[row] + 1]:
                    row, taken = row + 1, 0
                    continue
                other, taken = graph.columns[entry], taken + 1
                if number[other] < 0:
                    new = other
                elif found[other] < 0:
                    low[group] = min(low[group], number[other])
            path[depth, 1], path[depth, 2] = row, taken
            if new >= 0:
                continue
            if low[group] == number[group]:
                while found[group] < 0:
                    waits -= 1
                    found[waiting[waits]] = count
                count += 1
            depth -= 1
            if depth >= 0:
                low[path[depth, 0]] = min(low[path[depth, 0]], low[group])
    return found


def _grouped(mdp: ChoiceTable, groups: Ints, kept: Ints, owners: Ints, blocks: Ints) -> Graph:
    keys, matrix = groups[owners], mdp.transitions
    firsts = offsets(np.bincount(keys, minlength=groups.max() + 1))
    columns = groups.astype(np.int32)[matrix.indices]
    return Graph(firsts, kept[sorted_by(keys, firsts)], matrix.indptr, columns, matrix.data, blocks)


def ordered(mdp: ChoiceTable, open_states: Bools, merged: Ints, kept: Bools) -> tuple[Graph, Ints]:
    """The graph of the ``kept`` choices, and each state's group.

    ``merged`` numbers the sets to merge, with -1 elsewhere. States that are not open join the goal.
    """
    states, members = np.arange(len(merged)), np.flatnonzero(merged >= 0)
    leaders = np.full(merged.max() + 1, len(merged))
    np.minimum.at(leaders, merged[members], members)
    leader = states.copy()
    leader[members] = leaders[merged[members]]
    groups = np.cumsum(open_states & (leader == states))[leader] * open_states
    rows = np.flatnonzero(kept)
    owners = mdp.owners[rows]
    component = _components(_grouped(mdp, groups, rows, owners, states[:0]))
    blocks, places = offsets(np.bincount(component)), np.empty(len(component), np.int64)
    places[sorted_by(component, blocks)] = np.arange(len(component))
    return _grouped(mdp, places[groups], rows, owners, blocks), places[groups]
