"""One policy's rows in single precision, packed for vector instructions, and steps of that policy.

Sixteen consecutive states make a *block*, with a lane each. A block's transitions are held in
*slots* of sixteen chances. Where states are numbered along a grid, most moves of a block go one of
a few distances. Each distance then gets a slot, a *diagonal*, whose successors lie side by side
and take one read. Other blocks list every successor, which takes sixteen.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import (
    WIDE,
    aligned_zeros,
    first,
    gather,
    if_less,
    lane,
    load,
    repeat,
    store,
)

#: A block may have this many diagonals for each transition of its longest row.
DIAGONALS = 3
#: A distance's diagonal is looked up in a table of this prime size. A collision only wastes a slot.
TABLE = 1021


class Packed(NamedTuple):
    """The states are divided into *parts*, a thread each, and so are the slots."""

    cuts: Ints  # by part: its first state, which begins a block
    room: Ints  # by block: the most slots that the blocks before it can need
    free: Ints  # by part: its first unused slot
    tables: Ints  # by part and distance: the slot that it had last
    held: Ints  # by state: the choice that is packed
    starts: Ints  # by block: its first slot
    counts: Ints  # by block: the slots that it uses
    owned: Ints  # by block: the slots that it may use
    listed: Bools  # by block: whether it has `columns`, and not `bases`
    bases: Ints  # by slot: where a diagonal's successors begin in a correction
    columns: Ints  # by slot and lane: where the successor is in a correction
    chances: Floats  # by slot and lane

    @classmethod
    def empty(cls, cuts: Ints, lengths: Ints) -> "Packed":
        """``lengths`` is the running sum of each block's longest row. Unused slots stay untouched."""
        room, blocks = DIAGONALS * lengths, len(lengths) - 1
        return cls(
            cuts=cuts,
            room=room,
            free=room[cuts[:-1] // WIDE],
            tables=np.zeros((len(cuts) - 1, TABLE), np.int64),
            held=np.full(cuts[-1], 2**32 - 1, np.uint32),
            starts=np.zeros(blocks, np.uint32),
            counts=np.zeros(blocks, np.uint32),
            owned=np.zeros(blocks, np.uint32),
            listed=np.zeros(blocks, bool),
            bases=np.empty(room[-1], np.uint32),
            columns=np.empty(room[-1] * WIDE, np.uint32),
            chances=aligned_zeros((room[-1] * WIDE,), np.float32),
        )


@inline_kernel
def _as_diagonals(m: Any, p: Packed, part: int, begin: int, end: int, most: Any) -> int:
    """Write some states' chosen rows to the free slots. Return how many they take, or -1 if too many."""
    start = top = p.free[part]
    for state in range(np.uint32(begin), np.uint32(end)):
        choice, place = m.chosen[state], state - begin
        for entry in range(m.entries[choice], m.entries[choice + 1]):
            if m.columns[entry] == state:
                continue
            base = np.uint32(m.columns[entry] + WIDE - place)
            key = np.uint32(base % np.uint32(TABLE))
            slot = p.tables[part, key]
            if slot < start or slot >= top or p.bases[np.uint64(slot)] != base:
                if top - start == most:
                    return -1
                slot = p.tables[part, key] = top
                p.bases[slot], top = base, top + 1
                store(p.chances, slot * WIDE, WIDE, repeat(np.float32(0)))
            p.chances[np.uint64(slot * WIDE + place)] += m.chances[entry]
    return int(top - start)


@inline_kernel
def _as_lists(m: Any, p: Packed, start: Any, count: Any, begin: int, end: int) -> None:
    for state in range(begin, begin + WIDE):
        place = np.uint64(start * WIDE + state - begin)
        if state < end:
            choice = m.chosen[state]
            for entry in range(m.entries[choice], m.entries[choice + 1]):
                p.columns[place], p.chances[place] = m.columns[entry] + WIDE, m.chances[entry]
                place += np.uint64(WIDE)
        while place < np.uint64((start + count) * WIDE):
            p.columns[place], p.chances[place] = 0, 0
            place += np.uint64(WIDE)


@inline_kernel
def pack(m: Any, p: Packed, part: int, begin: int, end: int) -> bool:
    """Bring a block up to date with the `Rows` ``m``, unless its part has run out of slots.

    It stays in its place if it fits there, and else takes free slots.
    """
    block, changed, count = begin // WIDE, False, np.int64(0)
    for state in range(np.uint32(begin), np.uint32(end)):
        changed |= p.held[state] != m.chosen[state]
    if not changed and p.owned[block]:
        return True
    for state in range(np.uint32(begin), np.uint32(end)):
        choice = p.held[state] = m.chosen[state]
        count = max(count, np.int64(m.entries[choice + 1] - m.entries[choice]))
    free = p.free[part]
    if free + DIAGONALS * count > p.room[(p.cuts[part + 1] + WIDE - 1) // WIDE]:
        return False
    diagonals = _as_diagonals(m, p, part, begin, end, DIAGONALS * count)
    p.listed[block] = diagonals < 0
    count = p.counts[block] = count if diagonals < 0 else np.int64(diagonals)
    if count > p.owned[block]:
        p.starts[block], p.owned[block], p.free[part] = free, count, free + count
    start = np.int64(p.starts[block])
    if diagonals < 0:
        _as_lists(m, p, start, count, begin, end)
    for slot in range(diagonals):
        p.bases[start + slot] = p.bases[free + slot]
        chances = load(p.chances, (free + slot) * WIDE, WIDE, np.float32(0))
        store(p.chances, (start + slot) * WIDE, WIDE, chances)
    return True


@inline_kernel
def release(p: Packed, part: int) -> None:
    """Free all of a part's slots."""
    p.free[part] = p.room[p.cuts[part] // WIDE]
    for block in range(p.cuts[part] // WIDE, (p.cuts[part + 1] + WIDE - 1) // WIDE):
        p.owned[block] = 0


class Step(NamedTuple):
    """A step adds ``residuals + speed * drift - decay * correction`` to the correction."""

    residuals: Floats
    speed: np.float32
    decay: np.float32
    #: Two, which take turns. Each has a block of margin at either end, for idle lanes to read.
    corrections: Floats


@inline_kernel
def _follow(p: Packed, s: Step, turn: int, part: Any, ends: Floats) -> None:
    """Step from one correction to the other, and write the extreme changes to ``ends``."""
    h, out, zero = s.corrections[turn], s.corrections[1 - turn], np.float32(0)
    low, high, origin = repeat(np.float32(np.inf)), repeat(np.float32(-np.inf)), h[WIDE]
    for at in range(p.cuts[part], p.cuts[part + 1], WIDE):
        block, count = np.uint64(at // WIDE), p.cuts[part + 1] - at
        own, drift = load(h, at + WIDE, WIDE, zero), repeat(zero)
        slot, end = np.int64(p.starts[block]), np.int64(p.starts[block] + p.counts[block])
        if p.listed[block]:
            for place in range(slot * WIDE, end * WIDE, WIDE):
                ahead = gather(h, p.columns, place)
                drift = drift + load(p.chances, place, WIDE, zero) * (ahead - own)
        else:
            while slot < end:
                ahead = load(h, p.bases[np.uint64(slot)], WIDE, zero)
                drift = drift + load(p.chances, slot * WIDE, WIDE, zero) * (ahead - own)
                slot += 1
        change = load(s.residuals, at, WIDE, zero) - origin - own * s.decay + drift * s.speed
        store(out, at + WIDE, count, own + change)
        low = first(count, if_less(change, low, change, low), low)
        high = first(count, if_less(high, change, change, high), high)
    ends[0], ends[1] = np.inf, -np.inf
    for index in range(WIDE):
        ends[0], ends[1] = min(ends[0], lane(low, index)), max(ends[1], lane(high, index))


@lean_kernel
def follow_serial(p: Packed, s: Step, pairs: int, ends: Floats) -> None:
    """Take pairs of steps, from the first correction and back to it."""
    for step in range(2 * pairs):
        for part in range(len(ends)):
            _follow(p, s, step % 2, part, ends[part])


@kernel(parallel=True)
def follow_threaded(p: Packed, s: Step, pairs: int, ends: Floats) -> None:
    """`follow_serial`, with a thread for each part."""
    for step in range(2 * pairs):
        for part in prange(len(ends)):
            _follow(p, s, step % 2, np.int64(part), ends[part])


@lean_kernel
def begin_steps(s: Step, before: Floats, after: Floats, centre: float, unit: float) -> None:
    """Take the residuals, and the first correction, from an exact step of value iteration."""
    correction = s.corrections[0, WIDE:]
    for state in range(len(before)):
        s.residuals[state] = correction[state] = (after[state] - before[state] - centre) / unit


@lean_kernel
def correct(values: Floats, correction: Floats, unit: float) -> None:
    """Add a correction to the values, but leave the first as it is."""
    origin = np.float64(correction[0])
    for state in range(len(values)):
        values[state] += unit * (correction[state] - origin)
