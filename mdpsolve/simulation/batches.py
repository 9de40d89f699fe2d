"""A run in batches: keeping them few, and telling from them whether a queue grows."""

from collections.abc import Sequence

import numpy as np

from mdpsolve._core.arrays import Bools
from mdpsolve.models.divergence import diverging
from mdpsolve.models.system import Batches, Simulator


def joined(first: Batches, later: Batches) -> Batches:
    """Two batches as one."""
    least, most = np.minimum(first.least, later.least), np.maximum(first.most, later.most)
    return Batches(*map(np.add, first, later))._replace(least=least, most=most)


def stacked(batches: Sequence[Batches]) -> Batches:
    """Several batches along a first axis."""
    return Batches(*map(np.array, zip(*batches, strict=True)))


class Series:
    """The batches of a run whose end is not known. On reaching ``most``, they are joined in pairs.

    Each batch has a size of ``length``, except that the last has only ``begun`` if that is not 0.
    """

    def __init__(self, most: int, length: int) -> None:
        self.batches: list[Batches] = []
        self.length, self.begun, self._most = length, 0, most

    def add(self, piece: Batches, size: int) -> None:
        """Go on with a piece that does not pass the end of a batch."""
        self.batches.append(joined(self.batches.pop(), piece) if self.begun else piece)
        self.begun = (self.begun + size) % self.length
        if not self.begun and len(self.batches) == self._most:
            self.batches = list(map(joined, self.batches[::2], self.batches[1::2]))
            self.length *= 2

    def closed(self) -> Batches:
        """All the batches. A last one that is short joins the one before."""
        if self.begun:
            return stacked([*self.batches[:-2], joined(*self.batches[-2:])])
        return stacked(self.batches)


def far_from_empty(simulator: Simulator, found: Batches, last: int) -> Bools:
    """By queue, and then for all: whether it kept jobs in the ``last`` batches, yet never filled."""
    return np.append(~simulator.filled(found), True) & (found.least[-last:].min(axis=0) > 0)


def growing_queues(
    simulator: Simulator, found: Batches, steps: int, earlier: int
) -> tuple[str, ...]:
    """The queues that rise through the run, stay far from empty, and outgrow chance.

    Chance alone moves a queue by about the square root of its arrivals. The total is tested too,
    since unstable queues may take turns to empty.
    """
    means = np.where(simulator.filled(found), 0, found.areas / found.times.sum(axis=1)[:, None])
    means = np.column_stack([means, means.sum(axis=1)])
    quarters = np.array([part.mean(axis=0) for part in np.array_split(means, 4)])
    noise = np.sqrt(np.append(simulator.arrival_chances, simulator.arrival_chances.sum()) * steps)
    # The first quarter's mean dates from an eighth of the way in, or later after earlier steps.
    rise, growth = quarters[-1] - quarters[0], steps / (steps + 8 * earlier)
    growing = diverging(quarters, growth, noise) & far_from_empty(simulator, found, len(means) // 2)
    if not growing[:-1].any() and (growing[-1] or simulator.overloaded):
        growing[np.argmax(rise[:-1])] = True
    return tuple(simulator.queues[queue] for queue in np.flatnonzero(growing[:-1]))
