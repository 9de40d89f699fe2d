"""The shapes that a growing region takes. No bound depends on them.

``tops`` holds each queue's greatest level, which is vast if the queue is unlimited.
"""

import math

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve.models.spaces.region import Region

#: The share of a region, its likeliest part, whose shape the next region takes.
CORE = 0.7
#: A simplex's size is counted to within about one part in this many of each intercept.
BINS = 500
#: Each step of fitting a simplex shrinks it by at least this factor, so that it ends promptly.
SHRINK = 0.97


def simplex_size(intercepts: Floats, tops: Ints) -> float:
    """Roughly the number of vectors in `Region.simplex`, without building it."""
    counts = np.zeros(BINS + 1)
    counts[0] = 1
    for intercept, top in zip(intercepts, tops, strict=True):
        reached = np.floor((np.arange(BINS + 1) + 0.5) / BINS * intercept).clip(0, top) + 1
        counts = np.minimum(np.convolve(counts, np.diff(reached, prepend=0))[: BINS + 1], 1e100)
    return float(counts.sum())


def fitted_simplex(tops: Ints, intercepts: Floats, size: float, axes: Ints | None = None) -> Region:
    """The simplex with these intercepts, within ``tops``, shrunk if need be to about ``size`` vectors."""
    while (found := simplex_size(intercepts, tops)) > max(size, 1.5):
        intercepts = intercepts * min((size / found) ** (1 / len(intercepts)), SHRINK)
    return Region.simplex(intercepts, axes, tops)


def union(first: Region, *others: Region) -> Region:
    """The union of regions that have the same axes."""
    regions = (first, *others)
    rows = np.concatenate([region.rows for region in regions])
    return Region.from_rows(
        first.axes, rows, np.concatenate([region.lengths for region in regions])
    )


def whole_box(tops: Ints, most: float, axes: Ints | None = None) -> Region | None:
    """Every vector, if there are at ``most`` so many."""
    if math.prod((tops + 1).tolist()) > most:
        return None
    return Region.simplex(np.full(len(tops), 2.0 * tops.sum()), axes, tops)


def filled(region: Region, queue: int, top: int, most: float = math.inf) -> Region | None:
    """The region with a queue's levels ``0..top`` beside every vector, unless that is over ``most``."""
    axis, rows, lengths = region.axes.tolist().index(queue), region.rows, region.lengths
    inner = axis == rows.shape[1]
    if (len(lengths) if inner else lengths[rows[:, axis] == 0].sum()) * (top + 1.0) > most:
        return None
    if inner:
        return Region.from_rows(region.axes, rows, np.full_like(lengths, top + 1))
    rows, lengths = (
        np.repeat(part[rows[:, axis] == 0], top + 1, axis=0) for part in (rows, lengths)
    )
    rows[:, axis] = np.arange(len(rows)) % (top + 1)
    return Region.from_rows(region.axes, rows, lengths)


def reoriented(region: Region, gain: float) -> tuple[Region, Ints] | None:
    """The same set with the fewest rows, and each vector's old number, if they are ``gain`` times fewer."""
    counts = np.empty(len(region.axes))
    counts[region.axes] = [*(region.lengths @ (region.rows == 0)), len(region.lengths)]
    if gain * counts.min() >= len(region.lengths):
        return None
    axes = np.argsort(-counts, kind="stable")
    vectors = region.vectors()
    turned = Region.from_rows(axes, vectors[:, axes[:-1]], vectors[:, axes[-1]] + 1)
    return turned, region.index(turned.vectors())


@lean_kernel
def _sum_tails(starts: Ints, above: Ints, shares: Floats) -> None:
    """Add to each vector's share those of all the vectors that are nowhere below it."""
    for higher_rows in above:
        for row in range(len(starts) - 2, -1, -1):
            higher = higher_rows[row]
            for t in range(starts[higher + 1] - starts[higher] if higher >= 0 else 0):
                shares[starts[row] + t] += shares[starts[higher] + t]
    for row in range(len(starts) - 1):
        for at in range(starts[row + 1] - 2, starts[row] - 1, -1):
            shares[at] += shares[at + 1]


def likely_core(region: Region, shares: Floats, part: float = CORE) -> Region:
    """The ``part`` that is most often reached or exceeded, given the vectors' ``shares`` of the time."""
    tails = shares.copy()
    _sum_tails(region.starts, region.rows_ahead, tails)
    likely = tails >= max(np.quantile(tails, 1 - part), min(tails[0], 1e-200))
    return Region.from_rows(
        region.axes, region.rows, np.add.reduceat(likely, region.starts[:-1], dtype=np.int64)
    )


def dilated(tops: Ints, region: Region, factor: float) -> Region:
    """The region scaled about the origin, with its surface interpolated, within ``tops``.

    The log of a rare state's probability is about proportional to its distance from the origin,
    so a set of likely states scales into a larger set of likely states.
    """
    unit = 1024  # in fixed point the interpolation is exactly monotone, so the set stays closed
    heights = np.floor(region.lengths * factor * unit).astype(np.int64)
    for axis in range(len(region.axes) - 1):
        ahead = np.append(heights, 0)[region.shifted(axis, 1)]
        levels = region.rows[:, axis]
        begins = np.ceil(levels * factor).astype(np.int64)
        ends = np.minimum(np.ceil((levels + 1) * factor), tops[region.axes[axis]] + 1)
        parent, offset = expand(np.maximum(ends.astype(np.int64) - begins, 0))
        rows = region.rows[parent]
        rows[:, axis] = begins[parent] + offset
        share = (np.clip(rows[:, axis] / factor - levels[parent], 0, 1) * unit).astype(np.int64)
        heights = ((unit - share) * heights[parent] + share * ahead[parent]) // unit
        order = np.lexsort(rows.T[::-1])
        order = order[heights[order] >= unit // 2]
        region, heights = Region(region.axes, rows[order], np.ones_like(order)), heights[order]
    lengths = np.minimum((heights + unit // 2) // unit, tops[region.axes[-1]] + 1)
    return Region(region.axes, region.rows, lengths)


def embedded(masses: Floats, old: Region, new: Region) -> Floats:
    """Masses on a larger region with the same axes, with none on the new vectors."""
    row, inner = expand(old.lengths)
    result = np.zeros((len(masses), new.size), masses.dtype)
    result[:, new.starts[new.find_rows(old.rows)][row] + inner] = masses
    return result
