"""One step of the search on each marginal, in single precision and within the processor's cache.

An *entry* is a flat position in a marginal's axes. Every loop runs along the entries.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import kernel

ZERO, ONE = np.float32(0), np.float32(1)
# Python calls only the last kernel. Without wrappers for it, the others compile far sooner.
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
fast_kernel = kernel(_nrt=False, fastmath=True, **_INNER)


class Moves(NamedTuple):
    """The server's choices, and the pattern of the triangular factors of a system on its places."""

    sources: Ints
    targets: Ints
    rates: Floats
    weights: Floats  # by choice
    timed: Floats  # by choice: 0 for a jump, and else 1
    services: Ints  # by queue: the choice that serves it
    order: Ints  # by nonzero below the diagonal, in the order of elimination: its row and column


class Block(NamedTuple):
    """Marginals of one shape. Each array goes by marginal first."""

    members: Ints  # by axis
    values: Floats  # by place and entry: h, in double precision
    slack: Floats  # by choice and entry: the piece of f + Q h, less its share of the gain
    mass: Floats  # by choice and entry: the probability, over its weight
    weights: Floats  # by entry
    offsets: Ints  # shared by the marginals: the diagonals of the drift from arrivals
    arrivals: Floats  # by diagonal and entry
    strides: Ints  # shared, by axis
    steps: Floats  # by axis, diagonal (its own, the next) and entry: the change with a token more
    services: Floats  # the same for the drift from service
    modes: Floats  # by direction (to the modes, and back) and axis: a matrix of eigenvectors
    factors: Floats  # by nonzero, then by place for the inverse pivots; and by mode


class Exchange(NamedTuple):
    """What passes between the groups' marginals and the queues' own."""

    shapes: Floats  # by queue, message and entry of its own marginal
    # By queue, choice and message. In: the multiple of that shape to add to the slack. Out: the
    # weighted shortfall along it.
    messages: Floats
    weights: Floats  # by queue and grade
    requests: Floats  # by group, axis, choice and grade: the mean shortfall there, less ``means``
    means: Floats  # by group and choice: the mean shortfall
    corrections: (
        Floats  # by queue, choice and grade: what each of its groups gets beyond its request
    )
    surplus: Floats  # by choice: what every piece gives up
    transfers: Floats  # like ``requests``: all that has been handed over
    # Groups of three also agree on each pair of their queues. Pair j leaves out member j.
    pairs: Ints  # by group and j: the pair's number. Other groups have none
    pair_requests: Floats  # by group, j, choice and two grades: the part that no one grade explains
    pair_means: Floats  # by pair, choice and two grades: the mean of those
    pair_transfers: Floats


class Scratch(NamedTuple):
    """Working space for one thread."""

    short: Floats  # by choice and entry
    change: Floats  # by place and entry
    drift: Floats
    turns: Floats  # two flat arrays of that size
    requests: Floats  # by queue, choice and grade: the sum over this thread's groups
    pair_requests: Floats  # the same by pair


@fast_kernel
def _clear(out: Floats) -> None:
    for t in range(len(out)):
        out[t] = ZERO


@fast_kernel
def _add(out: Floats, factor: Any, values: Floats) -> None:
    for t in range(len(out)):
        out[t] += factor * values[t]


@fast_kernel
def _add_product(out: Floats, left: Floats, right: Floats) -> None:
    for t in range(len(out)):
        out[t] += left[t] * right[t]


@fast_kernel
def _add_band(out: Floats, band: Floats, values: Floats, offset: int, transposed: bool) -> None:
    """Multiply by one diagonal of an upper triangular matrix, or of its transpose."""
    count = len(out) - offset
    if transposed:
        _add_product(out[offset:], band[:count], values[:count])
    else:
        _add_product(out[:count], band[:count], values[offset:])


@fast_kernel
def _gradient(m: Moves, b: Block, g: int, w: Scratch) -> None:
    """Add ``w.short`` to the slack, update the masses, and put the gradient in ``w.change``."""
    nodes, entries, weights = w.change.shape[0], w.change.shape[1], b.weights[g]
    for node in range(nodes):
        _clear(w.change[node])
        _clear(w.drift[node])
    for c in range(len(m.sources)):
        own, held, lacking, weight = b.slack[g, c], b.mass[g, c], w.short[c], m.weights[c]
        for t in range(entries):
            own[t] += lacking[t]
            held[t] = max(held[t] - own[t], ZERO)
            lacking[t] = max(held[t] - own[t], ZERO) * weights[t] * weight
        _add(w.drift[m.sources[c]], m.timed[c], lacking)
        if m.rates[c]:
            _add(w.change[m.targets[c]], m.rates[c], lacking)
            _add(w.change[m.sources[c]], -m.rates[c], lacking)
    for axis in range(len(b.strides)):
        c = m.services[b.members[g, axis]]
        node = m.sources[c]
        for k in range(2):
            lacking, offset = w.short[c], k * b.strides[axis]
            _add_band(w.drift[node], b.steps[g, axis, k], lacking, offset, True)
            _add_band(w.change[node], b.services[g, axis, k], lacking, offset, True)
    for node in range(nodes):
        for k in range(len(b.offsets)):
            _add_band(w.change[node], b.arrivals[g, k], w.drift[node], b.offsets[k], True)


@fast_kernel
def _substitute(m: Moves, factors: Floats, values: Floats) -> None:
    """Solve each mode's system on the places, in place."""
    links = len(m.order)
    for k in range(links):
        _add_product(values[m.order[k, 0]], factors[k], values[m.order[k, 1]])
    for node in range(len(values)):
        own, pivot = values[node], factors[links + node]
        for t in range(len(own)):
            own[t] *= pivot[t]
    for k in range(links - 1, -1, -1):
        _add_product(values[m.order[k, 1]], factors[k], values[m.order[k, 0]])


@fast_kernel
def _apply(m: Moves, b: Block, g: int, w: Scratch) -> None:
    """Add ``w.change`` to h, and its drift to the slack. Put the new shortfall in ``w.short``."""
    nodes, entries, weights = w.change.shape[0], w.change.shape[1], b.weights[g]
    for node in range(nodes):
        _clear(w.drift[node])
        _add(b.values[g, node], 1.0, w.change[node])
        for k in range(len(b.offsets)):
            _add_band(w.drift[node], b.arrivals[g, k], w.change[node], b.offsets[k], False)
    for axis in range(len(b.strides)):
        c = m.services[b.members[g, axis]]
        node = m.sources[c]
        for k in range(2):
            own, offset = b.slack[g, c], k * b.strides[axis]
            _add_band(own, b.steps[g, axis, k], w.drift[node], offset, False)
            _add_band(own, b.services[g, axis, k], w.change[node], offset, False)
    for c in range(len(m.sources)):
        own, held, lacking, rate = b.slack[g, c], b.mass[g, c], w.short[c], m.rates[c]
        here, there, arriving = (
            w.change[m.sources[c]],
            w.change[m.targets[c]],
            w.drift[m.sources[c]],
        )
        timed = m.timed[c]
        for t in range(entries):
            own[t] += timed * arriving[t] + rate * (there[t] - here[t])
        for t in range(entries):
            lacking[t] = max(held[t] - own[t], ZERO) * weights[t]


@fast_kernel
def _transpose(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        for j in range(len(source)):
            target[i, j] = source[j, i]


@kernel(**_INNER)
def _turn(w: Scratch, modes: Floats) -> None:
    """Multiply ``w.change`` by a matrix along each axis of its entries."""
    size, source = modes.shape[1], w.change.reshape(-1)
    for axis in range(len(modes) - 1, -1, -1):  # each product moves the last axis to the front
        target = w.turns[axis % 2]
        np.dot(modes[axis], source.reshape(-1, size).T, target.reshape(size, -1))
        source = target
    _transpose(source.reshape(-1, len(w.change)), w.change)


@fast_kernel
def _receive(b: Block, e: Exchange, g: int, w: Scratch) -> None:
    """Spread what a group is handed over its entries, into ``w.short``."""
    grades = e.weights.shape[1]
    for c in range(len(w.short)):
        out = w.short[c]
        out[0], size = e.means[g, c] - e.surplus[c], 1
        for axis in range(len(b.strides) - 1, -1, -1):
            handed = e.requests[g, axis, c]
            _add(handed, ONE, e.corrections[b.members[g, axis], c])
            _add(e.transfers[g, axis, c], ONE, handed)
            for k in range(grades - 1, -1, -1):
                start, amount = np.uint64(k * size), handed[k]
                for t in range(np.uint64(size if k else 0)):
                    out[start + t] = out[t] + amount
            amount = handed[0]
            for t in range(np.uint64(size)):
                out[t] += amount
            size *= grades


@fast_kernel
def _request(b: Block, e: Exchange, g: int, w: Scratch) -> None:
    """Sum a group's shortfall, which is in ``w.short``, over all but one axis at a time."""
    grades = e.weights.shape[1]
    for c in range(len(w.short)):
        rest = w.short[c]
        for axis in range(len(b.strides)):
            asked, size = e.requests[g, axis, c], np.uint64(b.strides[axis])
            for k in range(grades):
                start, total = np.uint64(k) * size, ZERO
                for t in range(size):
                    total += rest[start + t]
                asked[k] = total
                for t in range(size if k else np.uint64(0)):
                    rest[t] += rest[start + t]
        e.means[g, c] = mean = rest[0]
        for axis in range(len(b.strides)):
            asked, weights = e.requests[g, axis, c], e.weights[b.members[g, axis]]
            for k in range(grades):
                asked[k] = asked[k] / weights[k] - mean
            _add(w.requests[b.members[g, axis], c], ONE, asked)


@fast_kernel
def _receive_pairs(e: Exchange, g: int, w: Scratch) -> None:
    """Add to ``w.short`` what a group of three asked for each pair, less what all of them asked."""
    grades = np.uint64(e.weights.shape[1])
    for c in range(len(w.short)):
        for j in range(3):
            _add(e.pair_requests[g, j, c], -ONE, e.pair_means[e.pairs[g, j], c])
            _add(e.pair_transfers[g, j, c], ONE, e.pair_requests[g, j, c])
        without_second, without_third = e.pair_requests[g, 1, c], e.pair_requests[g, 2, c]
        for i in range(grades):
            out = w.short[c, i * grades * grades : (i + np.uint64(1)) * grades * grades]
            _add(out, ONE, e.pair_requests[g, 0, c])
            for j in range(grades):
                amount = without_third[i * grades + j]
                for k in range(grades):
                    out[j * grades + k] += amount + without_second[i * grades + k]


@fast_kernel
def _sum_pairs(e: Exchange, g: int, w: Scratch) -> None:
    """Sum the shortfall of a group of three over each axis."""
    grades = np.uint64(e.weights.shape[1])
    for c in range(len(w.short)):
        without_second, without_third = e.pair_requests[g, 1, c], e.pair_requests[g, 2, c]
        _clear(e.pair_requests[g, 0, c])
        _clear(without_second)
        for i in range(grades):
            sheet = w.short[c, i * grades * grades : (i + np.uint64(1)) * grades * grades]
            _add(e.pair_requests[g, 0, c], ONE, sheet)
            for j in range(grades):
                total = ZERO
                for k in range(grades):
                    total += sheet[j * grades + k]
                    without_second[i * grades + k] += sheet[j * grades + k]
                without_third[i * grades + j] = total


@fast_kernel
def _request_pairs(b: Block, e: Exchange, g: int, w: Scratch) -> None:
    """Turn those sums into means, less the parts that `_request` has asked for."""
    grades = np.uint64(e.weights.shape[1])
    for j in range(3):
        first, second = int(j == 0), 2 - int(j == 2)
        rows, columns = e.weights[b.members[g, first]], e.weights[b.members[g, second]]
        for c in range(len(w.short)):
            asked, across = e.pair_requests[g, j, c], e.requests[g, second, c]
            for i in range(grades):
                weight, known = rows[i], e.requests[g, first, c, i] + e.means[g, c]
                for k in range(grades):
                    asked[i * grades + k] = (
                        asked[i * grades + k] / (weight * columns[k]) - known - across[k]
                    )
            _add(w.pair_requests[e.pairs[g, j], c], ONE, asked)


@kernel()
def step_marginals(m: Moves, b: Block, w: Scratch, e: Exchange, share: Ints) -> None:
    """One step on a ``share`` of a block's marginals: the queues' own, or the groups'."""
    single, tied = len(b.strides) == 1, len(b.strides) == 3
    for g in share:
        if single:
            np.dot(e.messages[g], e.shapes[g], w.short)
        else:
            _receive(b, e, g, w)
        if tied:
            _receive_pairs(e, g, w)
        _gradient(m, b, g, w)
        for back in range(2):
            _turn(w, b.modes[g, back])
            if not back:
                _substitute(m, b.factors[g], w.change)
        _apply(m, b, g, w)
        if tied:
            _sum_pairs(e, g, w)
        if single:
            np.dot(w.short, e.shapes[g].T, e.messages[g])
        else:
            _request(b, e, g, w)
        if tied:
            _request_pairs(b, e, g, w)
