"""Compiled steps on the present choices of one block, with their rows packed side by side."""

from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve.solvers.total.graph import Graph
from mdpsolve.solvers.total.kernels import (
    CHEAP_SIZE,
    CHEAP_WORK,
    SLICE,
    Solving,
    bands,
    cheap_blocks,
    sweep,
)

#: A small, wide block gets so many sweeps within the kernel, and twice as many of its choices before each.
QUICK_SWEEPS = 6


class Packed(NamedTuple):
    """By group of the block, its value is ``constants + weights @ values[columns]``."""

    starts: Ints
    columns: Ints
    weights: Floats
    constants: Floats
    leaves: Bools  # whether the choice may leave the block


@kernel()
def pack(graph: Graph, at: Solving, begin: int, end: int) -> Packed:
    """Each row is solved for its own value, and takes in those of earlier blocks."""
    size, room = end - begin, 0
    for group in range(begin, end):
        room += graph.entries[at.picks[group] + 1] - graph.entries[at.picks[group]]
    starts, columns = np.zeros(size + 1, np.uint32), np.empty(room, np.uint32)
    weights, constants, leaves = np.empty(room), np.empty(size), np.zeros(size, np.bool_)
    count = 0
    for place in range(size):
        choice, leaving = at.picks[begin + place], 0.0
        constant = at.costs[choice]
        for entry in range(graph.entries[choice], graph.entries[choice + 1]):
            column, chance = np.int64(graph.columns[entry]) - begin, graph.chances[entry]
            leaving += chance * (column != place)
            if column < 0:
                constant, leaves[place] = constant + chance * at.values[begin + column], True
            elif column != place:
                columns[count], weights[count], count = column, chance, count + 1
        for entry in range(starts[place], count):
            weights[entry] /= leaving
        constants[place], starts[place + 1] = constant / leaving, count
    return Packed(starts, columns, weights, constants, leaves)


@inline_kernel
def _solved(packed: Packed, values: Floats, place: Any) -> float:
    value, entry = packed.constants[place], np.uint64(packed.starts[place])
    while entry < packed.starts[place + 1]:
        value += packed.weights[entry] * values[packed.columns[entry]]
        entry += np.uint64(1)
    return float(value)


@lean_kernel
def follow(packed: Packed, values: Floats) -> float:
    """Gauss-Seidel on the block's ``values``, down and then up. Return the greatest last change."""
    change = 0.0
    place: Any
    for step in range(len(values)):
        place = np.uint32(len(values) - 1 - step)
        values[place] = _solved(packed, values, place)
    for place in range(np.uint32(0), np.uint32(len(values))):
        value = _solved(packed, values, place)
        change, values[place] = max(change, abs(value - values[place])), value
    return change


@kernel()
def stuck(packed: Packed) -> Bools:
    """By group, whether the choices can never leave the block: a search backward from those that may."""
    size = len(packed.leaves)
    latest, earlier = np.full(size, -1), np.empty((packed.starts[size], 2), np.int64)
    trapped, queue, count = np.empty(size, np.bool_), np.empty(size, np.int64), 0
    for place in range(size):
        for entry in range(packed.starts[place], packed.starts[place + 1]):
            column = packed.columns[entry]
            earlier[entry, 0], earlier[entry, 1], latest[column] = place, latest[column], entry
        trapped[place] = not packed.leaves[place]
        if packed.leaves[place]:
            queue[count], count = place, count + 1
    while count:
        count -= 1
        entry = latest[queue[count]]
        while entry >= 0:
            if trapped[earlier[entry, 0]]:
                trapped[earlier[entry, 0]] = False
                queue[count] = earlier[entry, 0]
                count += 1
            entry = earlier[entry, 1]
    return trapped


@kernel()
def quick_blocks(
    graph: Graph, at: Solving, block: int, tolerance: float, slack: Floats
) -> tuple[int, bool]:
    """`cheap_blocks`, and also the small ones that a few sweeps settle."""
    room, before = np.empty(CHEAP_SIZE * (CHEAP_WORK + 2)), np.empty(CHEAP_SIZE, np.int64)
    last = graph.blocks[block] + SLICE
    while graph.blocks[block] < min(last, graph.blocks[-1]):
        block, hard = cheap_blocks(graph, at, block, last, room, before)
        if not hard:
            break
        begin, end = graph.blocks[block], graph.blocks[block + 1]
        below, above = bands(graph, begin, end) if end - begin <= CHEAP_SIZE else (0, 0)
        if (below + 1) * (above + 1) <= CHEAP_WORK:
            return block, True
        for place in range(end - begin):
            before[place] = at.picks[begin + place]
        change, target = 1.0, 0.0
        for count in range(QUICK_SWEEPS):
            packed = pack(graph, at, begin, end)
            for _ in range(2 * QUICK_SWEEPS):
                if follow(packed, at.values[begin:end]) <= target / 2:
                    break
            change, size = sweep(graph, at, begin, end, count % 2 == 0)
            target = tolerance * size
            if change <= target:
                break
        if not change <= target < np.inf or stuck(pack(graph, at, begin, end)).any():
            for place in range(end - begin):
                at.picks[begin + place] = before[place]
            return block, True
        for group in range(begin, end):
            slack[group] = target
        block += 1
    return block, False
