"""Cutting each variable's range into pieces. A *cell* is a product of pieces, one for each variable.

A variable's *start* is its least value, or else the one nearest 0. Its *level* is its distance from
the start; or below the start, from the value before it. Within a cell, polynomials are in the
*local* coordinates t ≥ 0: the distances from the cell's *corner*, which is its state of least levels.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Bools, Floats, Ints

Ranges = Mapping[str, tuple[int | None, int | None]]


def truncation_limits(ranges: Ranges, least: Ints, most: Ints) -> dict[str, Any]:
    """The ``truncate`` that keeps the unbounded variables between these values."""
    ends = zip(ranges.items(), least.tolist(), most.tolist(), strict=True)
    return {name: (a, b) if own[0] is None else b for (name, own), a, b in ends if None in own}


class Pieces:
    """``cuts`` gives, by variable, the least value of every piece but the first."""

    def __init__(self, ranges: Ranges, cuts: Iterable[Iterable[int]]) -> None:
        self.ranges = dict(ranges)
        self.lows = np.array([-math.inf if low is None else low for low, _ in ranges.values()])
        self.highs = np.array([math.inf if top is None else top for _, top in ranges.values()])
        self.start = np.where(np.isinf(self.lows), np.minimum(self.highs, 0), self.lows).astype(int)
        ends = zip(cuts, self.start.tolist(), self.lows, self.highs, strict=True)
        self.cuts = [
            np.array(sorted({int(x) for x in (*own, start) if low < x <= high}), np.int64)
            for own, start, low, high in ends
        ]
        self.shape = tuple(len(own) + 1 for own in self.cuts)
        self.size = math.prod(self.shape)

    def refined(self, cuts: Iterable[Iterable[int]]) -> "Pieces":
        """With these cuts too."""
        return Pieces(self.ranges, ([*old, *new] for old, new in zip(self.cuts, cuts, strict=True)))

    def ends(self, variable: int) -> tuple[Floats, Floats]:
        """The least and greatest value of each of a variable's pieces."""
        cuts = self.cuts[variable]
        return np.append(self.lows[variable], cuts), np.append(cuts - 1, self.highs[variable])

    @cached_property
    def _boxes(self) -> Floats:
        places = np.unravel_index(np.arange(self.size), self.shape)
        return np.transpose(
            [np.array(self.ends(i))[:, at] for i, at in enumerate(places)], (1, 2, 0)
        )

    @cached_property
    def ways(self) -> Ints:
        """By cell and variable, 1 if it lies at or above the start, and else -1."""
        return np.where(self._boxes[1] < self.start, -1, 1)

    @cached_property
    def corners(self) -> Ints:
        """By cell and variable."""
        return np.where(self.ways > 0, self._boxes[0], self._boxes[1]).astype(np.int64)

    @cached_property
    def widths(self) -> Floats:
        """By cell and variable, the greatest local coordinate. It is infinite in a *tail*."""
        return self._boxes[1] - self._boxes[0]

    @cached_property
    def is_mode(self) -> Bools:
        """By variable, whether each of its values is a piece."""
        return np.array(self.shape) == self.highs - self.lows + 1

    def locate(self, states: Ints) -> tuple[Ints, Ints]:
        """The cell of each state, and its local coordinates."""
        pairs = zip(self.cuts, states.T, strict=True)
        places = [np.searchsorted(cuts, values, side="right") for cuts, values in pairs]
        cells = np.ravel_multi_index(places, self.shape)
        return cells, np.abs(states - self.corners[cells])

    def holds(self, states: Ints) -> Bools:
        """Whether each state is within the ranges."""
        return np.asarray(((self.lows <= states) & (states <= self.highs)).all(axis=-1))

    def levels(self, states: Ints) -> Ints:
        """By state and variable."""
        return np.where(states < self.start, self.start - 1 - states, states - self.start)

    @cached_property
    def zone_shape(self) -> tuple[int, ...]:
        """A *zone* fixes the value of each mode, and the side of its start for every other variable."""
        return tuple(np.where(self.is_mode, self.shape, 1 + np.isinf(self.lows)).tolist())

    def zones(self, states: Ints) -> Ints:
        """The zone of each state."""
        places = np.where(self.is_mode, states - self.start, states < self.start)
        return np.ravel_multi_index(tuple(places.T), self.zone_shape)

    @cached_property
    def zone_tails(self) -> Bools:
        """By zone and variable, whether the level is unbounded."""
        tails = np.zeros((math.prod(self.zone_shape), len(self.shape)), bool)
        np.logical_or.at(tails, self.zones(self.corners), np.isinf(self.widths))
        return tails
