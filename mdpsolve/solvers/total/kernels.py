"""Compiled steps on one block of a `Graph`, given the values of the earlier blocks.

Elimination never subtracts: a pivot is the sum of the chances of going on (Grassmann, Taksar and
Heyman). So it keeps its relative accuracy, however long the way to the goal.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.jit import inline_kernel, kernel, lean_kernel
from mdpsolve.solvers.total.graph import Graph

#: A block is solved within the kernel if elimination takes at most so many operations for each group.
CHEAP_WORK = 300
#: With more groups, a block could keep the kernel from returning in good time.
CHEAP_SIZE = 2000
#: The kernel returns after about so many groups.
SLICE = 200_000
#: Policy iteration takes at most so many steps, and one more for each group. Beyond that it is
#: circling among ties.
MOST_STEPS = 30


class Solving(NamedTuple):
    """The costs by choice, and by group the values and the choices so far."""

    costs: Floats
    values: Floats
    picks: Ints


@inline_kernel
def residual(graph: Graph, at: Solving, group: int, choice: int) -> tuple[float, float, float]:
    """The cost plus drift, the sum of its terms' sizes, and the chance of leaving the group."""
    total, own = at.costs[choice], at.values[group]
    size, leaving = abs(total), 0.0
    for entry in range(np.uint64(graph.entries[choice]), np.uint64(graph.entries[choice + 1])):
        column = np.uint32(graph.columns[entry])
        term = graph.chances[entry] * (at.values[column] - own)
        total, size = total + term, size + abs(term)
        leaving += graph.chances[entry] * (column != group)
    return total, size, leaving


@inline_kernel
def rounding(graph: Graph, choice: int, size: float) -> float:
    """A bound on the error in a `residual`."""
    return float((graph.entries[choice + 1] - graph.entries[choice] + 3) * EPSILON * size)


@inline_kernel
def _settle(graph: Graph, at: Solving, group: int) -> float:
    """Give a group its best choice and value, with the others' values as they are. Return the change."""
    best = np.inf
    for row in range(graph.firsts[group], graph.firsts[group + 1]):
        total, _, leaving = residual(graph, at, group, graph.rows[row])
        if leaving > 0 and total < best * leaving:
            best, at.picks[group] = total / leaving, graph.rows[row]
    at.values[group] += best
    return abs(best)


@lean_kernel
def sweep(graph: Graph, at: Solving, begin: int, end: int) -> tuple[float, float]:
    """Gauss-Seidel, down and then up. Return the last pass's greatest change, and greatest value."""
    change, size = 0.0, 0.0
    for group in range(end - 1, begin - 1, -1):
        _settle(graph, at, group)
    for group in range(begin, end):
        change, size = max(change, _settle(graph, at, group)), max(size, abs(at.values[group]))
    return change, size


@lean_kernel
def improve(graph: Graph, at: Solving, begin: int, end: int) -> int:
    """Change each choice that another beats by more than rounding. Return how many."""
    changes = 0
    for group in range(begin, end):
        best, first = 0.0, at.picks[group]
        for row in range(graph.firsts[group], graph.firsts[group + 1]):
            choice = graph.rows[row]
            total, size, leaving = residual(graph, at, group, choice)
            total += rounding(graph, choice, size) + 2 * EPSILON * leaving * abs(at.values[group])
            if leaving > 0 and total < best * leaving:
                best, at.picks[group] = total / leaving, choice
        changes += at.picks[group] != first
    return changes


@lean_kernel
def bands(graph: Graph, begin: int, end: int) -> tuple[int, int]:
    """How far back, and how far ahead, any choice leads within the block."""
    below = above = 0
    for group in range(begin, end):
        for choice in graph.rows[graph.firsts[group] : graph.firsts[group + 1]]:
            for column in graph.columns[graph.entries[choice] : graph.entries[choice + 1]]:
                if column >= begin:
                    below, above = max(below, group - column), max(above, column - group)
    return below, above


@lean_kernel
def policy_residuals(graph: Graph, at: Solving, begin: int, out: Floats) -> None:
    """Those of the present choices, from the group ``begin`` on."""
    for place in range(len(out)):
        out[place] = residual(graph, at, begin + place, at.picks[begin + place])[0]


@kernel()
def evaluate(graph: Graph, at: Solving, begin: int, end: int, below: int, above: int) -> bool:
    """Find the values of the present choices. False if those never leave the block, or overflow."""
    size = end - begin
    band, pivots, right = np.zeros((size, below + above + 1)), np.zeros(size), np.empty(size)
    for row in range(size):
        choice = at.picks[begin + row]
        for entry in range(graph.entries[choice], graph.entries[choice + 1]):
            column = graph.columns[entry] - begin
            if column < 0:
                pivots[row] += graph.chances[entry]  # for now, the chance of leaving the block
            else:
                band[row, below + column - row] += graph.chances[entry]
    for row in range(size):
        out, ahead = pivots[row], band[row, below + 1 : below + 1 + min(above, size - 1 - row)]
        for chance in ahead:
            pivots[row] += chance
        if not pivots[row] > 0:
            return False
        for step in range(1, min(below, size - 1 - row) + 1):
            if band[row + step, below - step] > 0:
                band[row + step, below - step] /= pivots[row]
                share, target = band[row + step, below - step], band[row + step, below - step + 1 :]
                pivots[row + step] += share * out
                for place in range(len(ahead)):
                    target[place] += share * ahead[place]
    for group in range(begin, end):
        at.values[group] = 0.0
    for _ in range(2):  # the second time takes up the rounding of the first
        policy_residuals(graph, at, begin, right)
        for row in range(size):
            for step in range(1, min(below, row) + 1):
                right[row] += band[row, below - step] * right[row - step]
        for row in range(size - 1, -1, -1):
            for step in range(1, min(above, size - 1 - row) + 1):
                right[row] += band[row, below + step] * right[row + step]
            right[row] /= pivots[row]
            at.values[begin + row] += right[row]
    return bool(np.isfinite(right[0]))


@kernel()
def cheap_blocks(graph: Graph, at: Solving, block: int) -> tuple[int, bool]:
    """Solve blocks from this one on. Return the next, and whether that needs other means."""
    last = graph.blocks[block] + SLICE
    while block < len(graph.blocks) - 1 and graph.blocks[block] < last:
        begin, end = graph.blocks[block], graph.blocks[block + 1]
        if end == begin + 1:
            _settle(graph, at, begin)
            _settle(graph, at, begin)  # a small correction has a small error
        else:
            below, above = bands(graph, begin, end) if end - begin <= CHEAP_SIZE else (end, end)
            if (below + 1) * (above + 1) > CHEAP_WORK:
                return block, True
            before, settled = at.picks[begin:end].copy(), False
            for _ in range(MOST_STEPS):
                if not evaluate(graph, at, begin, end, below, above):
                    break
                if not improve(graph, at, begin, end):
                    settled = True
                    break
            if not settled:
                for place in range(end - begin):
                    at.picks[begin + place] = before[place]
                return block, True
        block += 1
    return block, False


@kernel()
def margins(graph: Graph, at: Solving, slack: Floats) -> Floats:
    """By choice, about the least change in its cost that shows in the residuals of stored values."""
    result = np.zeros(len(at.costs))
    for group in range(1, len(at.values)):
        for choice in graph.rows[graph.firsts[group] : graph.firsts[group + 1]]:
            _, size, leaving = residual(graph, at, group, choice)
            stored = EPSILON * abs(at.values[group]) + slack[group]
            result[choice] = rounding(graph, choice, size) + leaving * stored
    return result


@lean_kernel
def proves(graph: Graph, at: Solving, errors: Floats, upper: bool) -> bool:
    """Whether every residual is surely at least 0; or for an ``upper`` bound, every chosen one at most."""
    for group in range(1, len(at.values)):
        for choice in graph.rows[graph.firsts[group] : graph.firsts[group + 1]]:
            if not upper or choice == at.picks[group]:
                total, size, _ = residual(graph, at, group, choice)
                if not size < np.inf:
                    return False
                if (
                    not (-total if upper else total)
                    >= rounding(graph, choice, size) + errors[choice]
                ):
                    return False
    return True
