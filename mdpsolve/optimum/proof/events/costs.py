"""What the cells say of the model far out: that they are well formed, and how much it costs there."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.events.cells import MAX_DEGREE, Cells
from mdpsolve.models.events.region import Rows
from mdpsolve.optimum.proof.events.polynomials import Polynomial, derivative, exact, spans


def malformed_moves(cells: Cells) -> int:
    """The moves whose rate may be negative, or that take a cell out of range or into two zones."""
    pieces, owners = cells.pieces, cells.cells[cells.choices]
    widths, slopes = pieces.widths[owners], cells.rates[:, 1:]
    falls = (slopes * np.where(slopes < 0, widths, 0)).sum(axis=1)
    falls *= 1 + (len(pieces.shape) + 2) * EPSILON
    near = pieces.corners[owners] + cells.jumps[cells.kinds]
    far = near + pieces.ways[owners] * widths
    one_zone = ((near < pieces.start) == (far < pieces.start)).all(axis=1)
    sound = (cells.rates[:, 0] + falls >= 0) & pieces.holds(near) & pieces.holds(far) & one_zone
    return int((~sound).sum())


class CostRate:
    """The cost rate f of a model's cells."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def _distinct(self) -> Iterator[tuple[Polynomial, Floats]]:
        """Each choice's cost and its cell's widths, without repeats. The constant does not matter."""
        cells = self.cells
        varying = cells.powers.any(axis=1)
        both = np.hstack([cells.pieces.widths[cells.cells], cells.costs[:, varying]])
        for line in np.unique(both, axis=0):
            widths, costs = np.split(line, [cells.powers.shape[1]])
            yield exact(cells.powers[varying], costs), widths

    @cached_property
    def falling(self) -> list[int]:
        """The variables along which some choice's cost may both rise and fall, or fall for ever."""
        found = set()
        for cost, widths in self._distinct():
            for axis in np.flatnonzero(widths).tolist():
                least, most = zip(*spans(derivative(cost, axis), widths).values(), strict=True)
                if min(least) < 0 and (max(most) > 0 or math.isinf(widths[axis])):
                    found.add(axis)
        return sorted(found)

    @cached_property
    def growth(self) -> Floats:
        """By variable, a power of it as fast as which every choice's cost grows in its tails."""
        found = np.full(len(self.cells.pieces.shape), math.inf)
        for cost, widths in self._distinct():
            terms = spans(cost, widths).items()
            rising = [p for p, (least, _) in terms if least > 0 and sum(p) == max(p)]
            powers = np.array([(0,) * len(found), *rising]).max(axis=0)
            found = np.minimum(found, np.where(np.isinf(widths), powers, math.inf))
        found[self.falling] = 0
        return found

    @property
    def flat(self) -> list[int]:
        """The variables with which some choice's cost may not grow without bound."""
        return np.flatnonzero(self.growth == 0).tolist()

    @property
    def minorant_degree(self) -> int:
        """The greatest degree of a function whose rate of change is at most a multiple of the cost."""
        cells, least = self.cells, int(min(self.growth.min(), MAX_DEGREE))
        tails = np.isinf(cells.pieces.widths[cells.cells[cells.choices]])
        return least if not least or cells.rates[:, 1:][tails].any() else least + 1

    def at(self, states: Ints) -> Floats:
        """By state, a number at or below the cost of each of its actions."""
        owners, choices, local = self.cells.choices_in(states)
        costs, sizes = self.cells.cost_rates(choices, local)
        least = np.full(len(states), np.inf)
        np.minimum.at(least, owners, costs - self.cells.cost_roundings * EPSILON * sizes)
        return least

    def vertices(self) -> Iterator[Ints]:
        """In batches, the states at which every variable is at an end of its piece."""
        pieces = self.cells.pieces
        ends = [np.unique(pieces.ends(i)) for i in range(len(pieces.shape))]
        ends = [own[np.isfinite(own)].astype(np.int64) for own in ends]
        shape = [len(own) for own in ends]
        for numbers in self.cells.batches(math.prod(shape)):
            places = np.unravel_index(numbers, shape)
            yield np.column_stack([own[at] for own, at in zip(ends, places, strict=True)])

    def beside(self, region: Rows) -> Iterator[Ints]:
        """In batches, the states outside a region that are one step from it."""
        units = np.eye(len(region.axes), dtype=np.int64)
        for step in (*units, *-units):
            for numbers in region.leaving(step):
                for batch in self.cells.batches(len(numbers)):
                    states = region.states(numbers[batch]) + step
                    yield states[self.cells.pieces.holds(states)]

    def least_outside(self, region: Rows | None) -> float:
        """A number at or below every cost outside the region.

        From any state there, walk within its cell so that the cost does not rise. That ends at a
        vertex, or beside the region.
        """
        if self.falling:
            return -math.inf
        least = math.inf
        for states in self.vertices():
            outside = states if region is None else states[region.index(states) < 0]
            least = np.min(self.at(outside), initial=least)
        for states in () if region is None else self.beside(region):
            least = np.min(self.at(states), initial=least)
        return -math.inf if math.isnan(least) else float(least)
