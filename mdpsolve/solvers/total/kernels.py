"""Compiled steps on one block of a `Graph`, given the values of the earlier blocks.

Elimination never subtracts: a pivot is the sum of the chances of going on (Grassmann, Taksar and
Heyman). So it keeps its relative accuracy, however long the way to the goal.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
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
    total, own = at.costs[np.uint32(choice)], at.values[np.uint32(group)]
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
    best, rate, pick = np.inf, 1.0, at.picks[group]
    for row in range(graph.firsts[group], graph.firsts[group + 1]):
        total, _, leaving = residual(graph, at, group, graph.rows[row])
        better = (leaving > 0) & (total * rate < best * leaving)
        best, rate = total if better else best, leaving if better else rate
        pick = np.int64(graph.rows[row]) if better else pick
    at.values[group], at.picks[group] = at.values[group] + best / rate, pick
    return abs(best / rate)


@lean_kernel
def sweep(graph: Graph, at: Solving, begin: int, end: int, up: bool) -> tuple[float, float]:
    """Gauss-Seidel, up or down. Return the greatest change, and the greatest value."""
    change, size = 0.0, 0.0
    for step in range(end - begin):
        group: Any = np.uint32(begin + step if up else end - 1 - step)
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
                    ahead = int(np.int64(column)) - group
                    below, above = max(below, -ahead), max(above, ahead)
    return below, above


@lean_kernel
def policy_residuals(graph: Graph, at: Solving, begin: int, out: Floats) -> None:
    """Those of the present choices, from the group ``begin`` on."""
    for place in range(len(out)):
        out[place] = residual(graph, at, begin + place, at.picks[begin + place])[0]


@lean_kernel
def evaluate(
    graph: Graph, at: Solving, begin: int, end: int, below: int, above: int, room: Floats
) -> bool:
    """Find the values of the present choices. False if those never leave the block, or overflow.

    ``room`` takes the pivots, the right-hand side, and the band: row i has column j at ``i * step + j``.
    """
    size, step = end - begin, below + above
    pivots, right, band = room[:size], room[size : 2 * size], room[2 * size :]
    for place in range(size * (step + 3)):
        room[place] = 0.0
    for row in range(size):
        choice = at.picks[begin + row]
        for entry in range(graph.entries[choice], graph.entries[choice + 1]):
            column = int(np.int64(graph.columns[entry])) - begin
            if column < 0:
                pivots[row] += graph.chances[entry]  # for now, the chance of leaving the block
            else:
                band[row * step + column] += graph.chances[entry]
    for row in range(size):
        out = pivots[row]
        ahead = band[row * step + row + 1 : row * step + min(row + above + 1, size)]
        for chance in ahead:
            pivots[row] += chance
        if not pivots[row] > 0:
            return False
        for later in range(row + 1, min(row + below + 1, size)):
            if band[later * step + row] > 0:
                share = band[later * step + row] = band[later * step + row] / pivots[row]
                pivots[later] += share * out
                target = band[later * step + row + 1 :]
                for place in range(len(ahead)):
                    target[place] += share * ahead[place]
    for group in range(begin, end):
        at.values[group] = 0.0
    for _ in range(2):  # the second time takes up the rounding of the first
        policy_residuals(graph, at, begin, right)
        for row in range(size):
            total = right[row]
            for column in range(max(row - below, 0), row):
                total += band[np.uint64(row * step + column)] * right[np.uint64(column)]
            right[row] = total
        for row in range(size - 1, -1, -1):
            total = right[row]
            for column in range(row + 1, min(row + above + 1, size)):
                total += band[np.uint64(row * step + column)] * right[np.uint64(column)]
            right[row] = total / pivots[row]
            at.values[begin + row] += right[row]
    return bool(np.isfinite(right[0]))


@lean_kernel
def cheap_blocks(
    graph: Graph, at: Solving, block: int, last: int, room: Floats, before: Ints
) -> tuple[int, bool]:
    """Solve blocks from this one to the group ``last``. Return the next, and whether it is too hard."""
    while block < len(graph.blocks) - 1 and graph.blocks[block] < last:
        begin, end = graph.blocks[block], graph.blocks[block + 1]
        if end == begin + 1:
            _settle(graph, at, begin)
            _settle(graph, at, begin)  # a small correction has a small error
        else:
            below, above = bands(graph, begin, end) if end - begin <= CHEAP_SIZE else (end, end)
            if (below + 1) * (above + 1) > CHEAP_WORK:
                return block, True
            for place in range(end - begin):
                before[place] = at.picks[begin + place]
            settled = False
            for _ in range(MOST_STEPS):
                if not evaluate(graph, at, begin, end, below, above, room):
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


@lean_kernel
def relative_residual(graph: Graph, at: Solving, least: float) -> float:
    """The greatest share of a chosen cost, or else of ``least``, that its residual may amount to."""
    share = 0.0
    for group in range(1, len(at.values)):
        choice = at.picks[group]
        total, size, leaving = residual(graph, at, group, choice)
        total = (
            abs(total) + rounding(graph, choice, size) + EPSILON * leaving * abs(at.values[group])
        )
        share = max(share, total / max(abs(at.costs[choice]), least))
    return share


@lean_kernel
def proves(graph: Graph, at: Solving, errors: Floats, upper: bool, tries: int) -> bool:
    """Whether the values pass the check, after so many ``tries`` a block at moving those that fail.

    For an ``upper`` bound every chosen residual must surely be at most 0, and else every one at least 0.
    """
    sign = 1.0 if upper else -1.0
    for block in range(1, len(graph.blocks) - 1):
        begin, end = graph.blocks[block], graph.blocks[block + 1]
        for done in range(tries + 1):
            passes = True
            for step in range(end - begin):
                group = begin + step if done % 2 else end - 1 - step
                for row in range(graph.firsts[group], graph.firsts[group + 1]):
                    choice = graph.rows[row]
                    if upper and choice != at.picks[group]:
                        continue
                    total, size, leaving = residual(graph, at, group, choice)
                    allowance = rounding(graph, choice, size) + errors[choice]
                    if not (size < np.inf and -sign * total >= allowance):
                        if done == tries:
                            return False
                        move = (sign * total + 2 * allowance) / leaving
                        at.values[group] += sign * (move + 2 * EPSILON * abs(at.values[group]))
                        passes = False
            if passes:
                break
    return True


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
