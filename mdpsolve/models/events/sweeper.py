"""An event model's Gauss-Seidel sweep, in single precision. No bound rests on it.

It works on a correction to the values, item by item as they are kept. Each exact pass leaves its
residuals and its greedy actions, and the sweeps keep to those until the next. So they read no costs,
and neither their time nor their memory grows with the number of actions.

They do not look ahead, as a network's do. With two queues in service at once, or one that feeds
another, any useful over-relaxation makes errors grow by many powers of ten as they cross the region.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mdpsolve._core.arrays import Floats, Ints, offsets
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import (
    WIDE,
    WIDTH,
    Pack,
    first,
    gather,
    if_less,
    lane,
    lanes_less,
    load,
    load_rough,
    repeat,
    shift,
    store,
)
from mdpsolve._core.compiled.threads import Pacer
from mdpsolve.models.events.kernels import (
    BEGIN,
    BEHIND,
    BLOCK,
    COST,
    END,
    FACTOR,
    KIND,
    LINK,
    LOCAL,
    MOVE,
    ORIGIN,
    PROFILE,
    SHIFT,
    Greedy,
    Stencil,
)
from mdpsolve.solvers.bellman.operator import Bounds

#: An exact pass that fills a `Greedy`. It returns the bounds, and each anchor's *slack*: how far its
#: value is from setting the offset of the halo.
ExactPass = Callable[[Floats, Greedy], tuple[Bounds, Floats]]
NEVER, LARGEST = np.float32(np.inf), float(np.finfo(np.float32).max)


class Moves(NamedTuple):
    """The moves of a `Stencil`, with rates as shares of the greatest total.

    A list has its terms of kind `MOVE`, then those `BEHIND`, and then a `COST` that only marks the
    end. With a count, the compiler would unroll the loops, which costs more than it saves.
    """

    rows: Ints
    links: Ints
    blocks: Ints
    lists: Ints
    terms: Ints  # a rate's only FACTOR is a local coordinate, so this is its column in rows, or 0
    profiles: Floats
    discount: float
    floor: float  # the least divisor, for states that nothing leaves
    residuals: Ints  # this and the next two are as in `Greedy`
    choices: Ints
    marks: Floats


@inline_kernel
def _rate(m: Moves, row: int, place: int, term: int, taken: Any) -> Pack:
    """A term's rate where ``taken[0] < taken[1]``, and 0 in other lanes."""
    rate = load(m.profiles, m.terms[term, PROFILE] + place, WIDE, 0.0)
    if m.terms[term, FACTOR]:
        rate = rate * np.float32(m.rows[row, np.uintp(m.terms[term, FACTOR])])
    return rate if taken is None else if_less(taken[0], taken[1], rate, 0.0)


@inline_kernel
def _add(m: Moves, d: Floats, at: Any, taken: Any, sums: Any) -> Any:
    """Add a list's moves to the rates times the corrections there, the total rate and that `BEHIND`."""
    row, place, number = at
    inflow, total, behind = sums
    # With unsigned indices, Numba does not test each for being negative.
    term = np.uintp(m.lists[np.uintp(number)])
    while m.terms[term, KIND] == MOVE:
        rate = _rate(m, row, place, term, taken)
        target = m.links[row, np.uintp(m.terms[term, LINK])] + m.terms[term, SHIFT] + place
        inflow, total = inflow + rate * load(d, target, WIDE, 0.0), total + rate
        term += np.uintp(1)
    while m.terms[term, KIND] == BEHIND:
        behind = behind + _rate(m, row, place, term, taken)
        term += np.uintp(1)
    return inflow, total, behind


@inline_kernel
def _chained(own: Pack, share: Pack, before: float) -> Pack:
    """Solve ``x[k] = own[k] + share[k] * x[k - 1]`` by doubling."""
    own, share = own + share * shift(0.0, own, 15), share * shift(1.0, share, 15)
    own, share = own + share * shift(0.0, own, 14), share * shift(1.0, share, 14)
    own, share = own + share * shift(0.0, own, 12), share * shift(1.0, share, 12)
    own, share = own + share * shift(0.0, own, 8), share * shift(1.0, share, 8)
    return own + share * before


@lean_kernel
def relax_rows(m: Moves, d: Floats, constant: float, slab: Ints) -> None:
    """Solve for each state of a slab in turn, with a ``constant`` added to its residual."""
    zero, spare = repeat(np.float32(0)), slab[2]
    for row in range(np.uintp(slab[0]), np.uintp(slab[1])):
        origin, block = np.int64(m.rows[row, ORIGIN]), np.uintp(m.rows[row, BLOCK])
        place, end = np.int64(m.rows[row, BEGIN]), np.int64(m.rows[row, END])
        common, before = np.int64(m.blocks[block]), d[np.uintp(origin + place - 1)]
        while place < end:
            item = origin + place
            sums = load_rough(m.residuals, item + spare) + constant, zero + m.discount, zero
            sums = _add(m, d, (row, place, common), None, sums)
            waiting, rank = first(end - place, load_rough(m.choices, item + spare), NEVER), 0
            while lanes_less(waiting, NEVER):
                rank += 1
                mark = m.marks[np.uintp(rank)]
                if lanes_less(waiting, mark):
                    sums = _add(m, d, (row, place, common + rank), (waiting, mark), sums)
                    waiting = if_less(waiting, mark, NEVER, waiting)
            inflow, total, behind = sums
            total = total + behind
            divisor = if_less(total, m.floor, m.floor, total)
            inflow, time = inflow + (divisor - total) * load(d, item, WIDE, 0.0), 1.0 / divisor
            solved = _chained(inflow * time, behind * time, before)
            store(d, item, end - place, solved)
            before = lane(solved, WIDE - 1)
            place += WIDE


@kernel(parallel=True)
def relax_threaded(m: Moves, d: Floats, constant: float, slabs: Ints) -> None:
    """`relax_rows` for each of the ``slabs``. No move may lead from one of them to another."""
    for part in prange(len(slabs)):
        relax_rows(m, d, constant, slabs[part])


@lean_kernel
def _move_halo(d: Floats, gaps: Ints, anchors: Ints, slack: Floats, side: float) -> None:
    """Fill the ``gaps`` with the change in the offset, which is a maximum if the ``side`` is 1."""
    most, furthest = repeat(-NEVER), -NEVER
    for at in range(0, len(anchors), WIDE):
        moved = gather(d, anchors, at) * side - load(slack, at, WIDE, 0.0)
        most = if_less(most, moved, moved, most)
    for index in range(WIDE):
        furthest = max(furthest, lane(most, index))
    for gap in range(len(gaps)):
        item, end = np.int64(gaps[gap, 0]), np.int64(gaps[gap, 1])
        while item < end:
            store(d, item, end - item, repeat(side * furthest))
            item += WIDE


class EventSweeper:
    """A `Sweeper`. Rates are in units of ``rate``, and costs in units of ``cost``.

    The ``anchors`` set the offset, from above if it is ``upper``, and the last of them is the start.
    They compete after every sweep: to keep to one until the next exact pass can make them cycle.
    """

    def __init__(
        self,
        s: Stencil,
        slabs: Ints,
        anchors: Ints,
        upper: bool,
        exact: ExactPass,
        rate: float,
        cost: float,
    ) -> None:
        self._start, self._exact, self.unit = anchors[-1], exact, cost / rate
        self._anchors, self._side = (
            np.pad(anchors, (0, -len(anchors) % WIDE)),
            np.float32(1 if upper else -1),
        )
        self._slack = np.full(len(self._anchors), NEVER)
        self._turns = [slabs[turn::2].copy() for turn in range(min(len(slabs), 2))]
        self._pacer, self._correction = Pacer(len(slabs) > 1), np.zeros(s.items, np.float32)
        runs = s.rows[:, [BEGIN, END]] + s.rows[:, [ORIGIN]]
        gaps = np.concatenate([[0], runs.ravel(), [s.items]], dtype=np.int32).reshape(-1, 2)
        #: The runs of items that are not in the region.
        self._gaps = gaps[gaps[:, 0] < gaps[:, 1]]
        # Successive rough numbers, from the least that has all its digits.
        marks = (np.arange(128, 128 + np.diff(s.blocks).max(), dtype=np.uint32) << 16).view("f4")
        residuals, choices = np.zeros((2, s.items + WIDTH * len(slabs)), np.uint16)
        self._greedy = Greedy(residuals, choices, marks, 0.0, 1 / cost)
        self._moves = Moves(
            s.rows,
            s.links,
            s.blocks,
            *_lists_of_moves(s),
            (s.profiles / rate).clip(-LARGEST, LARGEST).astype(np.float32),
            np.float32(s.discount / rate),
            np.float32(s.floor / rate),
            residuals,
            choices,
            marks,
        )

    def begin(self, values: Floats, gain: float) -> Bounds:
        """See `Sweeper`."""
        self._greedy = self._greedy._replace(gain=float(gain))
        self.restart()
        bounds, slack = self._exact(values, self._greedy)
        self._slack[: len(slack)] = np.minimum(slack / self.unit, LARGEST)
        return bounds

    def restart(self) -> None:
        """See `Sweeper`."""
        self._correction[:] = 0

    def relax(self, gain: float, lookahead: float) -> float:
        """See `Sweeper`. Every other slab goes first, which only puts some of them a sweep ahead."""
        d, moves, greedy = self._correction, self._moves, self._greedy
        before = float(d[self._start])
        constant = np.float32((greedy.gain - gain) * greedy.scale + moves.discount * before)

        def serial() -> None:
            for slabs in self._turns:
                for slab in slabs:
                    relax_rows(moves, d, constant, slab)

        def threaded() -> None:
            for slabs in self._turns:
                relax_threaded(moves, d, constant, slabs)

        self._pacer.run(serial, threaded)
        _move_halo(d, self._gaps, self._anchors, self._slack, self._side)
        return (float(d[self._start]) - before) * self.unit

    def read(self, out: Floats) -> None:
        """See `Sweeper`."""
        np.subtract(self._correction, self._correction[self._start], out=out)


def _lists_of_moves(s: Stencil) -> tuple[Ints, Ints]:
    """The ``lists`` and ``terms`` of `Moves`."""
    count, is_move = len(s.lists) - 1, s.terms[:, KIND] != COST
    moves, ends = s.terms[is_move], np.full((count, s.terms.shape[1]), COST)
    moves[:, FACTOR] = (s.powers @ (LOCAL + np.arange(s.powers.shape[1])))[moves[:, FACTOR]]
    owners = np.append(np.repeat(np.arange(count), np.diff(s.lists))[is_move], np.arange(count))
    terms = np.vstack([moves, ends])
    return offsets(np.bincount(owners)), terms[np.lexsort((-terms[:, KIND], owners))]
