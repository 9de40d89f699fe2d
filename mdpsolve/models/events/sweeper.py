"""An event model's Gauss-Seidel sweep, in single precision. No bound rests on it.

It works on a correction to the values, item by item as they are kept. Each exact pass leaves its
residuals and its greedy actions, and the sweeps keep to those until the next. So they read no costs,
and skip the actions that are not taken.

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
    Stencil,
    Wanted,
)
from mdpsolve.solvers.bellman.operator import Bounds

#: An exact pass for the sweeps. It returns the bounds, and each anchor's *slack*: how far its
#: value is from setting the offset of the halo.
ExactPass = Callable[[Floats, Wanted], tuple[Bounds, Floats]]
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
    discount: np.float32
    floor: np.float32  # the least divisor, for states that nothing leaves
    residuals: Ints  # this and the next two are as in `Wanted`
    choices: Ints
    marks: Floats


@inline_kernel
def _rate(m: Moves, row: int, place: int, term: Any, taken: Any) -> Pack:
    """A term's rate where ``taken[0] < taken[1]``, and 0 in other lanes."""
    rate = load(m.profiles, m.terms[term, PROFILE] + place, WIDE, 0.0)
    if m.terms[term, FACTOR]:
        rate = rate * np.float32(m.rows[row, np.uintp(m.terms[term, FACTOR])])
    return rate if taken is None else if_less(taken[0], taken[1], rate, 0.0)


@inline_kernel
def _add(m: Moves, d: Floats, at: Any, taken: Any, sums: Any, pushed: Any) -> Any:
    """Add a list's moves to the rates times ``d`` at their targets, the total rate and that `BEHIND`.

    With a ``pushed`` pack, add the rates times that to ``d`` at the targets instead.
    """
    row, place, number = at
    ahead, total, behind = sums
    # With unsigned indices, Numba does not test each for being negative.
    term = np.uintp(m.lists[np.uintp(number)])
    while m.terms[term, KIND] == MOVE:
        rate = _rate(m, row, place, term, taken)
        target = m.links[row, np.uintp(m.terms[term, LINK])] + m.terms[term, SHIFT] + place
        if pushed is None:
            ahead = ahead + rate * load(d, target, WIDE, 0.0)
        else:
            store(d, target, WIDE, load(d, target, WIDE, 0.0) + rate * pushed)
        total, term = total + rate, term + np.uintp(1)
    while m.terms[term, KIND] == BEHIND:
        behind, term = behind + _rate(m, row, place, term, taken), term + np.uintp(1)
    return ahead, total, behind


@inline_kernel
def _sums(m: Moves, d: Floats, row: int, place: Any, spare: int, pushed: Any) -> Any:
    """`_add` for the greedy actions of a pack. The total has the discount and the rate `BEHIND` too."""
    zero, common = repeat(np.float32(0)), np.int64(m.blocks[np.uintp(m.rows[row, BLOCK])])
    sums = _add(m, d, (row, place, common), None, (zero, zero + m.discount, zero), pushed)
    choices = load_rough(m.choices, m.rows[row, ORIGIN] + place + spare)
    waiting, rank = first(m.rows[row, END] - place, choices, NEVER), 0
    while lanes_less(waiting, NEVER):
        rank += 1
        mark = m.marks[np.uintp(rank)]
        if lanes_less(waiting, mark):
            sums = _add(m, d, (row, place, common + rank), (waiting, mark), sums, pushed)
            waiting = if_less(waiting, mark, NEVER, waiting)
    return sums[0], sums[1] + sums[2], sums[2]


@inline_kernel
def _chained(own: Pack, share: Pack, before: np.float32) -> Pack:
    """Solve ``x[k] = own[k] + share[k] * x[k - 1]`` by doubling."""
    own, share = own + share * shift(0.0, own, 15), share * shift(1.0, share, 15)
    own, share = own + share * shift(0.0, own, 14), share * shift(1.0, share, 14)
    own, share = own + share * shift(0.0, own, 12), share * shift(1.0, share, 12)
    own, share = own + share * shift(0.0, own, 8), share * shift(1.0, share, 8)
    return own + share * before


@lean_kernel
def relax_rows(m: Moves, d: Floats, constant: np.float32, slab: Ints) -> None:
    """Solve for each state of a slab in turn, with a ``constant`` added to its residual."""
    for row in range(np.uintp(slab[0]), np.uintp(slab[1])):
        place, end = np.int64(m.rows[row, BEGIN]), np.int64(m.rows[row, END])
        before = d[0]  # as everywhere outside the region
        while place < end:
            item = m.rows[row, ORIGIN] + place
            ahead, total, behind = _sums(m, d, row, place, slab[2], None)
            own = load_rough(m.residuals, item + slab[2]) + constant + ahead
            total = first(end - place, total, 1.0)
            if lanes_less(total, m.floor):
                divisor = if_less(total, m.floor, m.floor, total)
                own, total = own + (divisor - total) * load(d, item, WIDE, 0.0), divisor
            time = 1.0 / total
            solved = _chained(own * time, behind * time, before)
            if end - place >= WIDE:  # a masked write would hold up the reads that follow it
                store(d, item, WIDE, solved)
            else:
                store(d, item, end - place, solved)
            before = lane(solved, WIDE - 1)
            place += WIDE


@lean_kernel
def _drift_rows(m: Moves, d: Floats, out: Floats, share: np.float32, slab: Ints) -> None:
    """Write the generator times ``d``, and a ``share`` of the residuals."""
    for row in range(np.uintp(slab[0]), np.uintp(slab[1])):
        for place in range(m.rows[row, BEGIN], m.rows[row, END], WIDE):
            item = m.rows[row, ORIGIN] + place
            ahead, total, behind = _sums(m, d, row, place, slab[2], None)
            drift = ahead + behind * load(d, item - 1, WIDE, 0.0) - total * load(d, item, WIDE, 0.0)
            store(out, item, WIDE, drift + share * load_rough(m.residuals, item + slab[2]))


@lean_kernel
def _push_rows(m: Moves, masses: Floats, out: Floats, slab: Ints) -> None:
    """Add ``masses`` times the generator."""
    for row in range(np.uintp(slab[0]), np.uintp(slab[1])):
        for place in range(m.rows[row, BEGIN], m.rows[row, END], WIDE):
            item = m.rows[row, ORIGIN] + place
            own = first(m.rows[row, END] - place, load(masses, item, WIDE, 0.0), 0.0)
            _, total, behind = _sums(m, out, row, place, slab[2], own)
            store(out, item - 1, WIDE, load(out, item - 1, WIDE, 0.0) + behind * own)
            store(out, item, WIDE, load(out, item, WIDE, 0.0) - total * own)


@kernel(parallel=True)
def relax_threaded(m: Moves, d: Floats, constant: np.float32, slabs: Ints) -> None:
    """`relax_rows` for each of the ``slabs``. No move may lead from one of them to another."""
    for part in prange(len(slabs)):
        relax_rows(m, d, constant, slabs[part])


@lean_kernel
def _offset(d: Floats, anchors: Ints, slack: Floats, side: np.float32) -> np.float32:
    """The change in the halo's offset, which is a maximum if the ``side`` is 1."""
    most, furthest = repeat(-NEVER), -NEVER
    for at in range(0, len(anchors), WIDE):
        moved = gather(d, anchors, at) * side - load(slack, at, WIDE, 0.0)
        most = if_less(most, moved, moved, most)
    for index in range(WIDE):
        furthest = max(furthest, lane(most, index))
    return side * furthest


@lean_kernel
def _fill(d: Floats, runs: Ints, value: np.float32) -> None:
    for run in range(len(runs)):
        item, end = np.int64(runs[run, 0]), np.int64(runs[run, 1])
        while item < end:
            store(d, item, end - item, repeat(value))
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
        self.start, self._exact, self.unit = anchors[-1], exact, cost / rate
        self._anchors, self._side = (
            np.pad(anchors, (0, -len(anchors) % WIDE)),
            np.float32(1 if upper else -1),
        )
        self._slack = np.full(len(self._anchors), NEVER)
        self.rows, self._slabs = s.rows, slabs
        self._turns = [slabs[turn::2].copy() for turn in range(min(len(slabs), 2))]
        self._pacer, self.correction = Pacer(len(slabs) > 1), np.zeros(s.items, np.float32)
        runs = s.rows[:, [BEGIN, END]] + s.rows[:, [ORIGIN]]
        gaps = np.concatenate([[0], runs.ravel(), [s.items]], dtype=np.int32).reshape(-1, 2)
        #: The runs of items that are not in the region.
        self._gaps = gaps[gaps[:, 0] < gaps[:, 1]]
        # Successive rough numbers, from the least that has all its digits.
        marks = (np.arange(128, 128 + np.diff(s.blocks).max(), dtype=np.uint32) << 16).view("f4")
        residuals, choices = np.zeros((2, s.items + WIDTH * len(slabs)), np.uint16)
        self._wanted = Wanted(residuals=residuals, choices=choices, marks=marks, scale=1 / cost)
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
        self._wanted = self._wanted._replace(gain=float(gain))
        self.restart()
        bounds, slack = self._exact(values, self._wanted)
        self._slack[: len(slack)] = np.minimum(slack / self.unit, LARGEST)
        return bounds

    @property
    def anchor(self) -> int:
        """The item that set the offset at the exact pass."""
        return int(self._anchors[self._slack.argmin()])

    def restart(self, halo: float = 0.0) -> None:
        """See `Sweeper`. The correction outside the region may be another."""
        self.correction[:] = 0
        if halo:
            _fill(self.correction, self._gaps, np.float32(halo))

    def move_halo(self) -> None:
        """Make the correction outside the region agree with that within."""
        change = _offset(self.correction, self._anchors, self._slack, self._side)
        _fill(self.correction, self._gaps, np.float32(change))

    def drift(self, out: Floats, residuals: bool) -> None:
        """Write the greedy policy's generator times the correction, and add the ``residuals`` if wanted."""
        for slab in self._slabs:
            _drift_rows(self._moves, self.correction, out, np.float32(residuals), slab)

    def gain_at(self, drift: float) -> float:
        """The gain that a `drift` with the residuals stands for."""
        drift += float(self._moves.discount * self.correction[self.start])
        return self._wanted.gain + drift / self._wanted.scale

    def push(self, masses: Floats, out: Floats) -> None:
        """Write ``masses`` times that generator."""
        out[:] = 0
        for slab in self._slabs:
            _push_rows(self._moves, masses, out, slab)

    def relax(self, gain: float, lookahead: float) -> float:
        """See `Sweeper`. Every other slab goes first, which only puts some of them a sweep ahead."""
        d, moves, wanted = self.correction, self._moves, self._wanted
        before = float(d[self.start])
        constant = np.float32((wanted.gain - gain) * wanted.scale + moves.discount * before)

        def serial() -> None:
            for slabs in self._turns:
                for slab in slabs:
                    relax_rows(moves, d, constant, slab)

        def threaded() -> None:
            for slabs in self._turns:
                relax_threaded(moves, d, constant, slabs)

        self._pacer.run(serial, threaded)
        self.move_halo()
        return (float(d[self.start]) - before) * self.unit

    def read(self, out: Floats) -> None:
        """See `Sweeper`."""
        np.subtract(self.correction, self.correction[self.start], out=out)


def _lists_of_moves(s: Stencil) -> tuple[Ints, Ints]:
    """The ``lists`` and ``terms`` of `Moves`."""
    count, is_move = len(s.lists) - 1, s.terms[:, KIND] != COST
    moves, ends = s.terms[is_move], np.full((count, s.terms.shape[1]), COST)
    moves[:, FACTOR] = (s.powers @ (LOCAL + np.arange(s.powers.shape[1])))[moves[:, FACTOR]]
    owners = np.append(np.repeat(np.arange(count), np.diff(s.lists))[is_move], np.arange(count))
    terms = np.vstack([moves, ends])
    return offsets(np.bincount(owners)), terms[np.lexsort((-terms[:, KIND], owners))]
