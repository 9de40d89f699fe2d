"""What becomes of an arrival that would leave a region. docs/certificates.md has the proofs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.dynamics.queue import Queue
from mdpsolve.models.spaces.region import Region


@dataclass(frozen=True)
class Block:
    """The job is lost, as in the paper's truncation."""


@dataclass(frozen=True)
class Projection:
    """The vector is projected onto the region, by setting work aside.

    The optimum is a lower bound for any ``price``.

    Work at the outer queues is lost, innermost first, so that cheap jobs cannot keep dear ones
    out. Inner work is hidden instead: it costs ``price`` per unit, which is refunded if it is
    served. That takes away the gain from abandoning the inner queue, however cheap it is.

    An outer queue's work is hidden too if it has a price, in ``outer_prices`` by axis. See `mispriced`.
    """

    price: float = 0.0
    outer_prices: tuple[float, ...] = ()

    def by_queue(self, region: Region) -> Floats:
        """Every queue's price."""
        prices = np.zeros(len(region.axes))
        prices[region.axes[: len(self.outer_prices)]] = self.outer_prices
        prices[region.axes[-1]] = self.price
        return prices


@dataclass(frozen=True)
class Exit:
    """The system pays a lump and restarts empty, at the first node.

    ``lumps`` maps vectors outside the region to an array of lumps, by place and vector.
    """

    lumps: Callable[[Ints], Floats]


class Reentry(Exit):
    """The system goes at once, and for nothing, to the best state by which it could come back.

    The optimum, or ``least_cost`` if that is less, is a lower bound. This serves where a `Projection`
    does not: see `loses_safely`.
    """

    def __init__(self, model: Dynamics, region: Region) -> None:
        super().__init__(lambda levels: np.zeros((len(places_of(model)), len(levels))))
        entries, costs = [], []
        for queue in range(len(model.queues)):
            vectors = edge_vectors(model, region, queue, 1)
            entries.append(queue * region.size + vectors)
            outside = region.vectors(vectors)
            outside[:, queue] += 1
            costs.append(model.at(Queue.cost, outside).sum(axis=1))
        #: Those states, and a proven least cost of any other vector than the region's.
        self.entries = np.concatenate(entries)
        self.least_cost = float(np.concatenate(costs).min(initial=np.inf)) * (1 - 1e-12)


Boundary = Block | Projection | Exit


def rows_above(region: Region, axis: int, step: int, boundary: Boundary) -> Ints:
    """For each row, the row after an arrival on an outer axis; -1 if the job is not admitted."""
    above = region.shifted(axis, step)
    if isinstance(boundary, Projection):
        missing = np.flatnonzero(above < 0)
        wanted = region.rows[missing]
        wanted[:, axis] += step
        nearest = region.nearest_rows(wanted)
        # In a longer row, hidden work would show, and the outcome would depend on how much it is.
        longer = region.lengths[nearest] > region.lengths[missing]
        lost = (nearest == missing) | (longer & (boundary.price != 0))
        above[missing] = np.where(lost, -1, nearest)
    return above


def edge_vectors(model: Dynamics, region: Region, queue: int, step: int) -> Ints:
    """The vectors from which ``step`` more levels of a queue, within its capacity, leave the region."""
    axis, lengths = region.axes.tolist().index(queue), region.lengths
    if axis == region.rows.shape[1]:
        inside = np.maximum(lengths - step, 0)
    else:
        above = region.shifted(axis, step)
        inside = np.where(above >= 0, lengths[above], 0)
    row, offset = expand(lengths - inside)
    fits = region.join(row, inside[row] + offset)[:, queue] + step <= model.tops[queue]
    return (region.starts[row] + inside[row] + offset)[fits]


def loses_safely(model: Dynamics) -> bool:
    """Whether less work is never worse. It can be if a job in phases, once begun, binds the server."""
    return model.interrupt_jobs or bool(model.phase_counts.max() == 1)


def disordered(model: Dynamics, region: Region) -> list[int]:
    """The queues that keep a `Projection` from proving anything.

    With phases and a capacity, less work can be worse: it may let in a job that would have been
    lost. So such a queue must stop at its first full level, or else never lose work at all.
    """
    return [
        i
        for i, queue in enumerate(model.queues)
        if region.tops[i] > queue.full_level and not region.spans(i, model.tops[i])
    ]


def mispriced(model: Dynamics, region: Region, boundary: Projection) -> list[int]:
    """The queues that have a price and may not: finite ones, and outer ones whose top level varies."""
    return [
        i
        for i in np.flatnonzero(boundary.by_queue(region)).tolist()
        if model.buffered[i] or not (i == region.axes[-1] or region.spans(i, region.tops[i]))
    ]


def is_whole(model: Dynamics, region: Region) -> bool:
    """Whether the region holds every state, so that nothing leaves it."""
    return np.array_equal(region.tops, model.tops) and region.size == math.prod(
        (model.tops + 1).tolist()
    )
