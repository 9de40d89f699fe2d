"""The shape of an event model's region: for every mode, the same downward-closed set of levels.

There is one such set for each *orthant*: each choice of sides for the variables that have two.
"""

import itertools
import math

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.pieces import Ranges
from mdpsolve.models.events.region import Rows
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.proof.events.costs import CostRate

#: No level of a region is greater.
TOP = 2**30
#: The cost is followed along each variable from so many of the cheapest vertices, at these levels.
CHEAPEST, LEVELS = 30, np.unique(np.round(1.1 ** np.arange(218))).astype(np.int64)


def sweep_signs(ranges: Ranges) -> Ints:
    """By variable, the way in which it is swept. One with no least value goes down, as a backlog grows."""
    return np.array([-1 if low is None else 1 for low, _ in ranges.values()])


def sweep_order(cells: Cells, extents: Floats, signs: Ints) -> Ints:
    """The variables from the outermost to the inner one, which has the greatest extent that it can.

    A sweep passes news on at once only along jumps to earlier states. So a queue goes before those
    that it feeds. Modes go just before the inner variable, if nothing says otherwise.
    """
    pieces, left, order = cells.pieces, list(range(len(extents))), []
    jumps, flows = cells.jumps * signs, np.zeros(len(cells.jumps))
    np.maximum.at(flows, cells.kinds, np.abs(cells.rates).sum(axis=1))
    flows *= (jumps > 0).any(axis=1) & (jumps * ~pieces.is_mode < 0).any(axis=1)
    while left:
        wide = [i for i in left if not pieces.is_mode[i]]
        free = [i for i in left if wide != [i]] or left
        order.append(
            min(free, key=lambda i: (flows @ (jumps[:, i] > 0), pieces.is_mode[i], extents[i]))
        )
        left.remove(order[-1])
        flows *= jumps[:, order[-1]] == 0
    return np.array(order)


class Shapes:
    """Makes and changes the sets of levels, which come as a list by orthant."""

    def __init__(self, cost: CostRate) -> None:
        self.cost, self.pieces = cost, cost.cells.pieces
        pieces = self.pieces
        self.wide = np.flatnonzero(~pieces.is_mode)
        sides = [(1, -1) if np.isinf(pieces.lows[i]) else (1,) for i in self.wide]
        #: By orthant and wide variable: the way in which levels rise, the value at level 0, the top.
        self.ways = np.array(list(itertools.product(*sides)))
        self.origins = pieces.start[self.wide] - (self.ways < 0)
        room = np.minimum(pieces.highs - pieces.start, TOP)[self.wide]
        self.tops = np.where(self.ways > 0, room, TOP).astype(np.int64)
        counts = np.where(pieces.is_mode, pieces.shape, 1).tolist()
        self.modes = (pieces.start + np.indices(counts).reshape(len(counts), -1).T) * pieces.is_mode
        self._profiles = self._cost_profiles()

    def _cost_profiles(self) -> Floats:
        """By orthant, wide variable and `LEVELS`, about the least cost at that level or beyond."""
        vertices = np.vstack(list(self.cost.vertices()))
        vertices = vertices[np.argsort(self.cost.at(vertices))[:CHEAPEST]]
        profiles = np.full((*self.ways.shape, len(LEVELS)), np.inf)
        for orthant, axis in np.ndindex(self.ways.shape):
            levels = LEVELS[self.tops[orthant, axis] >= LEVELS]
            states = np.repeat(vertices[None], len(levels), axis=0)
            values = self.origins[orthant, axis] + self.ways[orthant, axis] * levels
            states[:, :, self.wide[axis]] = values[:, None]
            costs = self.cost.at(states.reshape(-1, states.shape[2])).reshape(states.shape[:2])
            profiles[orthant, axis, : len(levels)] = costs.min(axis=1)
        return np.minimum.accumulate(profiles[..., ::-1], axis=2)[..., ::-1]

    def intercepts(self, cost: float) -> Floats:
        """By orthant and wide variable, the level from which the cost is at least so much."""
        levels = np.append(LEVELS, TOP)[(self._profiles < cost).sum(axis=2)]
        return np.where(levels > self.tops, TOP, levels).astype(float)

    def simplex_size(self, intercepts: Floats) -> float:
        """About the number of states within these intercepts."""
        return len(self.modes) * sum(map(shapes.simplex_size, intercepts, self.tops))

    def size(self, sets: list[Region]) -> int:
        """The number of states."""
        return len(self.modes) * sum(own.size for own in sets)

    def wide_axes(self, axes: Ints) -> Ints:
        """The places among the wide variables of those in ``axes``."""
        return np.searchsorted(self.wide, axes[~self.pieces.is_mode[axes]])

    def simplices(self, intercepts: Floats, size: float, axes: Ints) -> list[Region]:
        """With these intercepts, shrunk if need be to about ``size`` states."""
        share = min(size / self.simplex_size(intercepts), 1)
        return [
            shapes.fitted_simplex(
                tops, own, share * shapes.simplex_size(own, tops), self.wide_axes(axes)
            )
            for own, tops in zip(intercepts, self.tops, strict=True)
        ]

    def axes(self, tops: Floats) -> Ints:
        """The order of sweeping for sets with these greatest levels, by orthant."""
        extents = np.array(self.pieces.shape, float)
        extents[self.wide] = np.minimum(tops, self.tops).max(axis=0)
        return sweep_order(self.cost.cells, extents, sweep_signs(self.pieces.ranges))

    def turned(self, sets: list[Region], axes: Ints) -> list[Region]:
        """The same sets, with their rows along other axes."""
        order = self.wide_axes(axes)
        every = (own.vectors() for own in sets)
        return [Region.from_rows(order, v[:, order[:-1]], v[:, order[-1]] + 1) for v in every]

    def rows(self, sets: list[Region], axes: Ints) -> Rows:
        """The states."""
        signs = sweep_signs(self.pieces.ranges)[axes]
        firsts, lengths = [], []
        for own, ways, origin in zip(sets, self.ways, self.origins, strict=True):
            inner = 0 * own.lengths if ways[own.axes[-1]] == signs[-1] else own.lengths - 1
            states = np.zeros((len(inner), len(axes)), np.int64)
            states[:, self.wide] = origin + ways * own.join(np.arange(len(inner)), inner)
            firsts.append((states[:, None] + self.modes).reshape(-1, len(axes))[:, axes] * signs)
            lengths.append(np.repeat(own.lengths, len(self.modes)))
        return Rows.covering(axes, signs, np.vstack(firsts), np.concatenate(lengths))

    def cores(self, sets: list[Region], region: Rows, visits: Ints) -> list[Region]:
        """The likeliest part of each set, given the ``visits`` to the states of its ``region``."""
        shares, seen = [np.zeros(own.size) for own in sets], np.flatnonzero(visits)
        for batch in self.cost.cells.batches(len(seen)):
            states = region.states(seen[batch])[:, self.wide]
            for own, share, ways, origin in zip(sets, shares, self.ways, self.origins, strict=True):
                numbers = own.index((states - origin) * ways)
                np.add.at(share, numbers[numbers >= 0], visits[seen[batch]][numbers >= 0])
        for share in shares:
            share[0] += 1
        return list(map(shapes.likely_core, sets, shares))

    def grown(self, parts: list[list[Region]], cores: list[Region], size: float) -> list[Region]:
        """The ``parts`` together with the ``cores``, which are scaled to give about ``size`` states."""
        low, high, factor = 1.0, math.inf, (size / self.size(cores)) ** (1 / len(self.wide))
        for _ in range(8):
            scaled = [shapes.dilated(*pair, factor) for pair in zip(self.tops, cores, strict=True)]
            sets = list(map(shapes.union, *parts, scaled))
            if 0.85 * size <= self.size(sets) <= size:
                break
            low, high = (factor, high) if self.size(sets) < size else (low, factor)
            factor *= (0.93 * size / self.size(sets)) ** (1 / len(self.wide))
            factor = factor if low < factor < high else math.sqrt(low * high)
        return sets
