"""The compiled passes of `EventOperator`. They run a `Program`, so no model needs compiling."""

from typing import Any, NamedTuple

import numba
import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import (
    WIDTH,
    first,
    if_less,
    lane,
    load,
    repeat,
    store,
    store_rough,
)

#: What a term is: part of the cost, a move to the state before in the same row, or any other move.
COST, BEHIND, MOVE = range(3)
#: The columns of ``terms``, and those of ``rows`` before the local coordinates of the outer variables.
KIND, PROFILE, FACTOR, LINK, SHIFT = range(5)
ORIGIN, BEGIN, END, BLOCK, LOCAL = range(5)


class Stencil(NamedTuple):
    """A `Program` on a region. A state is a row and a *place*: its inner variable less a constant.

    A term's coefficient is a *profile*, by place, times a *factor*, which is a product of the row's
    local coordinates. Each cell of the outer variables has a *block* of lists of terms: first those
    that all actions share, and then a list for each action.
    """

    rows: Ints  # a state's value is at ORIGIN + place, for places from BEGIN up to END
    links: Ints  # by row and jump of the outer variables: the ORIGIN of the row that it leads to
    blocks: Ints  # each block's first list, and then the number of lists
    lists: Ints  # each list's first term, and then the number of terms
    labels: Ints  # by list: the profile of its action's number
    terms: Ints
    profiles: Floats
    powers: Ints  # by factor and outer variable
    discount: float
    floor: float  # a sweep divides by no smaller rate
    items: int  # the number of values
    fixed: Floats | None  # by value, the only action that may be taken


class Greedy(NamedTuple):
    """What an exact pass leaves for the sweeps, as rough numbers by item.

    Whole packs are written, so each *slab* of rows has its items moved up by some spare ones. A slab
    is its first row, the row after its last, and that number.
    """

    residuals: Ints  # less the gain, and times the scale
    choices: Ints  # the mark of the best list
    marks: Floats  # rising, by the place of a list among those of its block's actions
    gain: float
    scale: float


@inline_kernel
def _factors(s: Stencil, row: int, factors: Floats) -> None:
    for factor in range(len(s.powers)):
        product = 1.0
        for axis in range(s.powers.shape[1]):
            for _ in range(s.powers[factor, axis]):
                product *= s.rows[row, LOCAL + axis]
        factors[factor] = product


@inline_kernel
def _add(s: Stencil, values: Floats, factors: Floats, at: Any, own: Any, residual: Any) -> Any:
    """Add a list's terms to the residual of a pack of states."""
    row, place, number = at
    # With unsigned indices, Numba does not test each for being negative.
    links = s.links[np.uintp(row)]
    for term in range(np.uintp(s.lists[np.uintp(number)]), np.uintp(s.lists[np.uintp(number + 1)])):
        kind, profile, factor = s.terms[term, KIND], s.terms[term, PROFILE], s.terms[term, FACTOR]
        size = load(s.profiles, profile + place, WIDTH, 0.0) * factors[np.uintp(factor)]
        if kind != COST:
            target = links[np.uintp(s.terms[term, LINK])] + s.terms[term, SHIFT] + place
            size = size * (load(values, target, WIDTH, 0.0) - own)
        residual = residual + size
    return residual


@inline_kernel
def _if_open(s: Stencil, fixed: Floats | None, at: Any, worth: Any) -> Any:
    """A list's ``worth``, but infinity where another action is ``fixed``. With None it compiles away."""
    if fixed is None:
        return worth
    row, place, number = at
    named = load(s.profiles, s.labels[number] + place, WIDTH, 0.0)
    difference = named - load(fixed, s.rows[row, ORIGIN] + place, WIDTH, 0.0)
    return if_less(difference * difference, 0.5, worth, repeat(np.inf))


class Wanted(NamedTuple):
    """What an exact pass fills. An empty array is not wanted."""

    step: float = 0.0
    out: Floats = np.empty(0)
    actions: Ints = np.empty(0, np.uint16)
    greedy: Greedy = Greedy(*np.empty((2, 0), np.uint16), np.empty(0, np.float32), 0.0, 0.0)


@kernel()
def bellman_rows(s: Stencil, values: Floats, wanted: Wanted, slab: Ints, extremes: Floats) -> None:
    """Write the least and the greatest residual of a slab to ``extremes``."""
    step, out, actions, greedy = wanted
    factors, zero = np.empty(len(s.powers)), repeat(0.0)
    least, most = repeat(np.inf), repeat(-np.inf)
    for row in range(slab[0], slab[1]):
        _factors(s, row, factors)
        origin, end, block = s.rows[row, ORIGIN], s.rows[row, END], s.rows[row, BLOCK]
        for place in range(s.rows[row, BEGIN], end, WIDTH):
            own, common = load(values, origin + place, WIDTH, 0.0), np.int64(s.blocks[block])
            shared = s.discount * (values[0] - own)
            shared = _add(s, values, factors, (row, place, common), own, shared)
            best, label = repeat(np.inf), zero
            for number in range(common + 1, s.blocks[block + 1]):
                residual = _add(s, values, factors, (row, place, number), own, shared)
                residual = _if_open(s, s.fixed, (row, place, number), residual)
                if len(greedy.marks):
                    label = if_less(
                        residual, best, greedy.marks[np.uintp(number - common - 1)], label
                    )
                elif len(actions):
                    named = load(s.profiles, s.labels[number] + place, WIDTH, 0.0)
                    label = if_less(residual, best, named, label)
                best = if_less(residual, best, residual, best)
            low, high = first(end - place, best, np.inf), first(end - place, best, -np.inf)
            least, most = if_less(low, least, low, least), if_less(most, high, high, most)
            if len(greedy.marks):
                item = origin + place + slab[2]
                store_rough(greedy.residuals, item, (best - greedy.gain) * greedy.scale)
                store_rough(greedy.choices, item, label)
            if len(out):
                store(out, origin + place, end - place, own - values[0] + step * best)
            if len(actions):
                for index in range(min(WIDTH, end - place)):
                    actions[origin + place + index] = lane(label, index)
    for index in range(WIDTH):
        extremes[0] = min(extremes[0], lane(least, index))
        extremes[1] = max(extremes[1], lane(most, index))


@kernel(parallel=True)
def bellman_threaded(
    s: Stencil, values: Floats, wanted: Wanted, slabs: Ints, extremes: Floats
) -> None:
    """`bellman_rows` for each of the ``slabs``."""
    for part in numba.prange(len(slabs)):
        bellman_rows(s, values, wanted, slabs[part], extremes[part])


@inline_kernel
def _pick(s: Stencil, factors: Floats, place: int, numbers: Any, draw: float) -> Any:
    """The move at which the running total of the rates passes ``draw``, or -1; and that total."""
    total = 0.0
    for number in numbers:
        for term in range(s.lists[number], s.lists[number + 1]):
            if s.terms[term, KIND] != COST:
                total += (
                    s.profiles.flat[s.terms[term, PROFILE] + place] * factors[s.terms[term, FACTOR]]
                )
                if total > draw:
                    return np.int64(term), total
    return np.int64(-1), total


@lean_kernel
def walk(
    s: Stencil, owners: Ints, actions: Ints, draws: Floats, at: Ints, visits: Ints, factors: Floats
) -> None:
    """Follow the ``actions`` for a jump with each draw, and count the ``visits``.

    ``owners`` gives the row of each value, or -1 outside the region. ``at`` holds where the walk is,
    and where it begins again if it leaves the region or is discounted.
    """
    here = at[0]
    for draw in draws:
        row = owners[here]
        visits[here] += 1
        _factors(s, row, factors)
        place, common = here - s.rows[row, ORIGIN], np.int64(s.blocks[s.rows[row, BLOCK]])
        number = common + 1
        while s.profiles.flat[s.labels[number] + place] != actions[here]:
            number += 1
        total = _pick(s, factors, place, (common, number), np.inf)[1] + s.discount
        term = _pick(s, factors, place, (common, number), draw * total)[0]
        if term >= 0:
            here = s.links[row, s.terms[term, LINK]] + s.terms[term, SHIFT] + place
        if term < 0 or owners[here] < 0:
            here = at[1]
    at[0] = here
