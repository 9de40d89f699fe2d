"""The compiled walk over a table of states. It knows no formula, so no model needs compiling.

Events race by the modified next-reaction method (Anderson, 2007). Each has a stream of its own of
exponential amounts of work, does that work at its present rate, and happens when an amount is done.
So on the same streams, an event with a constant rate happens at the same times under every policy.
Work has no memory, so events may change streams with the state, and the process keeps its law.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, lean_kernel
from mdpsolve.models.system import Batches

#: The row of a state that is not in the table.
UNKNOWN = 0
#: Why `walk` returned, if not for having used up a stream or its events: then it gives the stream.
ENDED, MISSED = -1, -2


class Table(NamedTuple):
    """What happens in the states met so far, under one policy. Each has a row, from 1."""

    states: Ints  # by row and variable
    levels: Ints  # by row and queue, and last their total
    costs: Floats  # by row: the cost rate, with each lump cost at its event's rate
    events: Ints  # by row and stream: its event, or one past the last, which does nothing
    rates: Floats  # by row and stream
    jumps: Ints  # by row and effect
    links: Ints  # by row and stream: the next row, once that has been looked up
    slots: Ints  # rows by hash, with linear probing
    alike: Ints  # by pattern, which is a state held within `near`: the latest row that has it
    near: Ints  # the least and the greatest, by variable
    effect_starts: Ints  # by event, and for the one that does nothing
    effect_variables: Ints


class Run(NamedTuple):
    """Where a run is."""

    state: Ints
    work: Floats  # by stream: what is left until its event happens
    streams: Floats  # by stream: its next amounts of work
    used: Ints  # by stream: how many of those it has taken
    left: Floats  # the time, and the number of events, until the walk ends


@inline_kernel
def _pattern(table: Table, state: Ints) -> int:
    """The place in `alike`. While there is room for all, no two patterns share one."""
    place = 0
    for i, value in enumerate(state):
        least, most = table.near[0, i], table.near[1, i]
        place = place * (most - least + 1) + min(max(value, least), most) - least
    return place % (len(table.alike) - 1)


@inline_kernel
def _slot(table: Table, state: Ints) -> int:
    """Where the state is, or would go."""
    mixed = np.uint64(0)
    for value in state:
        mixed = (mixed + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    slot = int(np.int64(mixed & np.uint64(len(table.slots) - 1)))
    while table.slots[slot] != UNKNOWN:
        row, differences = table.slots[slot], 0
        for i, value in enumerate(state):
            differences += table.states[row, i] != value
        if not differences:
            break
        slot = (slot + 1) & (len(table.slots) - 1)
    return slot


@inline_kernel
def _race(table: Table, run: Run, row: int) -> tuple[int, float]:
    """Work until an event happens or time is up. Return its stream or `ENDED`, and the time taken."""
    first, span = ENDED, run.left[0]
    for stream in range(len(run.work)):
        wait = run.work[stream] / table.rates[row, stream]
        first = stream if wait < span else first
        span = wait if wait < span else span
    for stream in range(len(run.work)):
        # Rounding must not leave work below 0, which at a rate of 0 would be done at once.
        run.work[stream] = max(run.work[stream] - span * table.rates[row, stream], 0.0)
    run.left[0] -= span
    if first != ENDED:
        run.work[first] = run.streams[first, run.used[first]]
        run.used[first] += 1
    return first, span


@inline_kernel
def _jump(table: Table, state: Ints, row: int, event: int) -> None:
    for effect in range(table.effect_starts[event], table.effect_starts[event + 1]):
        state[table.effect_variables[effect]] += table.jumps[row, effect]


@lean_kernel
def enter(table: Table, states: Ints, size: int) -> int:
    """Give rows, from ``size`` on, to those of the states that have none. Return the new size."""
    for state in states:
        slot = _slot(table, state)
        if table.slots[slot] == UNKNOWN:
            table.slots[slot] = table.alike[_pattern(table, state)] = size
            for i, value in enumerate(state):
                table.states[size, i] = value
            size += 1
    return size


@lean_kernel
def walk(table: Table, run: Run, tally: Batches) -> int:
    """Go on until the end, a state that is not in the table, or the end of a stream.

    The ``tally`` has one more area, for the total, and one more count, of nothing happening.
    """
    row = table.slots[_slot(table, run.state)]
    while row != UNKNOWN:
        stream, span = _race(table, run, row)
        tally.times[0] += span
        tally.paid[0] += span * table.costs[row]
        for queue in range(len(tally.least)):
            level = table.levels[row, queue]
            tally.areas[queue] += span * level
            tally.least[queue] = min(tally.least[queue], level)
            tally.most[queue] = max(tally.most[queue], level)
        if stream == ENDED:
            return ENDED
        event = table.events[row, stream]
        tally.counts[event] += 1
        run.left[1] -= 1
        _jump(table, run.state, row, event)
        if run.used[stream] == run.streams.shape[1] or run.left[1] <= 0:
            return stream
        if table.links[row, stream] == UNKNOWN:
            table.links[row, stream] = table.slots[_slot(table, run.state)]
        row = table.links[row, stream]
    return MISSED


@lean_kernel
def scout(table: Table, run: Run, path: Ints) -> int:
    """Guess the states to come, into ``path``, using up the run. Return how many.

    A state that is not in the table is taken to behave as one that is `alike`, or else as the last.
    """
    row = 1
    for count in range(len(path)):
        for i, value in enumerate(run.state):
            path[count, i] = value
        known = table.slots[_slot(table, run.state)]
        row = known or table.alike[_pattern(table, run.state)] or row
        stream, _ = _race(table, run, row)
        if stream == ENDED or run.used[stream] == run.streams.shape[1]:
            return count + 1
        _jump(table, run.state, row, table.events[row, stream])
    return len(path)
