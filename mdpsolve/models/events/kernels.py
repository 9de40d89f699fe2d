"""The compiled passes of `EventOperator`. They run a `Program`, so no model needs compiling."""

from typing import Any, NamedTuple

import numba
import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel, kernel, lean_kernel
from mdpsolve._core.compiled.simd import WIDTH, first, if_less, lane, load, repeat, shift, store

#: What a term is: part of the cost, a move to an earlier state of the same row, or any other move.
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
    fixed: Floats  # by value: the only action that may be taken. It is empty if all may


@inline_kernel
def _factors(s: Stencil, row: int, factors: Floats) -> None:
    for factor in range(len(s.powers)):
        product = 1.0
        for axis in range(s.powers.shape[1]):
            for _ in range(s.powers[factor, axis]):
                product *= s.rows[row, LOCAL + axis]
        factors[factor] = product


@inline_kernel
def _add(s: Stencil, values: Floats, factors: Floats, at: Any, own: Any, sums: Any) -> Any:
    """Add a list's terms to the residual, the total rate and the rate `BEHIND`, for a pack of states."""
    row, place, number = at
    residual, rate, behind = sums
    # With unsigned indices, Numba does not test each for being negative.
    links = s.links[np.uintp(row)]
    for term in range(np.uintp(s.lists[np.uintp(number)]), np.uintp(s.lists[np.uintp(number + 1)])):
        kind, profile, factor = s.terms[term, KIND], s.terms[term, PROFILE], s.terms[term, FACTOR]
        size = load(s.profiles, profile + place, WIDTH, 0.0) * factors[np.uintp(factor)]
        if kind == COST:
            residual = residual + size
            continue
        target = links[np.uintp(s.terms[term, LINK])] + s.terms[term, SHIFT] + place
        residual = residual + size * (load(values, target, WIDTH, 0.0) - own)
        rate = rate + size
        if kind == BEHIND:
            behind = behind + size
    return residual, rate, behind


@inline_kernel
def _if_open(s: Stencil, number: int, origin: int, place: int, worth: Any) -> Any:
    """A list's ``worth`` for a pack of states; but infinity where another action is fixed."""
    named = load(s.profiles, s.labels[number] + place, WIDTH, 0.0)
    difference = named - load(s.fixed, origin + place, WIDTH, 0.0)
    return if_less(difference * difference, 0.5, worth, repeat(np.inf))


@kernel()
def bellman_rows(
    s: Stencil,
    values: Floats,
    step: float,
    out: Floats,
    actions: Ints,
    cuts: Ints,
    extremes: Floats,
) -> None:
    """The extreme residuals of the rows between two cuts. Fill ``out`` and ``actions``, if given."""
    factors, zero = np.empty(len(s.powers)), repeat(0.0)
    least, most = repeat(np.inf), repeat(-np.inf)
    for row in range(cuts[0], cuts[1]):
        _factors(s, row, factors)
        origin, end, block = s.rows[row, ORIGIN], s.rows[row, END], s.rows[row, BLOCK]
        for place in range(s.rows[row, BEGIN], end, WIDTH):
            own, common = load(values, origin + place, WIDTH, 0.0), np.int64(s.blocks[block])
            sums = s.discount * (values[0] - own), zero, zero
            sums = _add(s, values, factors, (row, place, common), own, sums)
            best, label = repeat(np.inf), zero
            for number in range(common + 1, s.blocks[block + 1]):
                residual = _add(s, values, factors, (row, place, number), own, sums)[0]
                if len(s.fixed):
                    residual = _if_open(s, number, origin, place, residual)
                if len(actions):
                    named = load(s.profiles, s.labels[number] + place, WIDTH, 0.0)
                    label = if_less(residual, best, named, label)
                best = if_less(residual, best, residual, best)
            low, high = first(end - place, best, np.inf), first(end - place, best, -np.inf)
            least, most = if_less(low, least, low, least), if_less(most, high, high, most)
            if len(out):
                store(out, origin + place, end - place, own - values[0] + step * best)
            if len(actions):
                for index in range(min(WIDTH, end - place)):
                    actions[origin + place + index] = lane(label, index)
    for index in range(WIDTH):
        extremes[0] = min(extremes[0], lane(least, index))
        extremes[1] = max(extremes[1], lane(most, index))


@inline_kernel
def _chained(change: Any, share: Any, before: float) -> Any:
    """Solve ``x[k] = change[k] + share[k] * x[k - 1]``, in three doubling steps."""
    change, share = change + share * shift(0.0, change, 7), share * shift(1.0, share, 7)
    change, share = change + share * shift(0.0, change, 6), share * shift(1.0, share, 6)
    change, share = change + share * shift(0.0, change, 4), share * shift(1.0, share, 4)
    return change + share * before


@kernel()
def relax_rows(s: Stencil, values: Floats, gain: float, cuts: Ints) -> None:
    """A Gauss-Seidel sweep over the rows between two cuts.

    It does not look ahead, as a network's does. With two queues in service at once, or one that feeds
    another, any useful over-relaxation makes errors grow by many powers of ten as they cross the region.
    """
    factors, zero = np.empty(len(s.powers)), repeat(0.0)
    changes, usual = np.empty(s.profiles.shape[1]), 0.0
    for row in range(cuts[0], cuts[1]):
        _factors(s, row, factors)
        origin, block = s.rows[row, ORIGIN], s.rows[row, BLOCK]
        begin, end, before = s.rows[row, BEGIN], s.rows[row, END], 0.0
        for place in range(begin, end, WIDTH):
            own, common = load(values, origin + place, WIDTH, 0.0), np.int64(s.blocks[block])
            sums = s.discount * (values[0] - own) - gain, repeat(s.discount), zero
            sums = _add(s, values, factors, (row, place, common), own, sums)
            best, change, share = repeat(np.inf), zero, zero
            guess = usual if place == begin else before  # of the change in the states behind
            for number in range(common + 1, s.blocks[block + 1]):
                at = row, place, number
                residual, rate, behind = _add(s, values, factors, at, own, sums)
                time = 1.0 / if_less(rate, s.floor, s.floor, rate)
                trial = (residual + behind * guess) * time
                if len(s.fixed):
                    trial = _if_open(s, number, origin, place, trial)
                change = if_less(trial, best, residual * time, change)
                share = if_less(trial, best, behind * time, share)
                best = if_less(trial, best, trial, best)
            change = _chained(first(end - place, change, 0.0), share, before)
            store(changes, place, WIDTH, change)
            before = lane(change, WIDTH - 1)
        usual = changes[begin]
        for place in range(begin, end, WIDTH):
            moved = load(values, origin + place, WIDTH, 0.0) + load(changes, place, WIDTH, 0.0)
            store(values, origin + place, end - place, moved)


@kernel(parallel=True)
def bellman_threaded(
    s: Stencil,
    values: Floats,
    step: float,
    out: Floats,
    actions: Ints,
    cuts: Ints,
    extremes: Floats,
) -> None:
    """`bellman_rows` for each pair of ``cuts``."""
    for part in numba.prange(len(cuts)):
        bellman_rows(s, values, step, out, actions, cuts[part], extremes[part])


@kernel(parallel=True)
def relax_threaded(s: Stencil, values: Floats, gain: float, cuts: Ints) -> None:
    """`relax_rows` for each pair of ``cuts``. No move may lead from one of those parts to another."""
    for part in numba.prange(len(cuts)):
        relax_rows(s, values, gain, cuts[part])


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
