"""Finite, downward-closed sets of queue vectors, stored as rows.

One queue is the *inner* axis. A *row* holds the vectors that agree on all the other, *outer*,
queues, and its inner level runs from 0. Rows are in lexicographic order, and vectors are
numbered row by row, so a kernel reads each row and its neighbours contiguously.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand, offsets
from mdpsolve._core.errors import InputError


class RegionTooWideError(InputError):
    """The box around a region's rows has too many cells to number with 64 bits."""


class Region:
    """A downward-closed set of level vectors.

    ``axes`` lists the queues from the outermost to the inner one. ``rows[r]`` holds row r's
    outer levels in that order, and ``lengths[r]`` its number of vectors.
    """

    def __init__(self, axes: Sequence[int] | Ints, rows: Ints, lengths: Ints) -> None:
        self.axes = np.array(axes, np.int64)
        self.rows = np.ascontiguousarray(rows, np.int64)
        self.lengths = np.ascontiguousarray(lengths, np.int64)
        if (
            sorted(self.axes.tolist()) != list(range(len(self.axes)))
            or self.lengths.ndim != 1
            or self.rows.shape != (len(self.lengths), len(self.axes) - 1)
            or not len(self.lengths)
            or self.lengths.min() < 1
            or self.lengths.max() >= 2**31
            or self.rows.min(initial=0) < 0
        ):
            raise InputError("the region's axes, rows and lengths do not fit together")
        self._shape = [int(top) + 1 for top in self.rows.max(axis=0)]
        if math.prod(self._shape) >= 2**62:
            raise RegionTooWideError("the region spans too many queues to be indexed")
        self._strides = np.array(
            [math.prod(self._shape[axis + 1 :]) for axis in range(len(self._shape))], np.int64
        )
        self._keys = self.rows @ self._strides
        if np.any(np.diff(self._keys) <= 0):
            raise InputError("the region's rows are not in lexicographic order")
        self.starts = offsets(self.lengths)
        self.size = int(self.starts[-1])
        for axis in range(len(self._shape)):
            below = self.shifted(axis, -1)
            short = (below < 0) | (self.lengths[below] < self.lengths)
            if np.any(short & (self.rows[:, axis] > 0)):
                raise InputError("the region is not closed downward")

    @classmethod
    def box(cls, tops: Sequence[int] | Ints) -> Region:
        """The vectors with ``0 <= x[i] <= tops[i]``, in lexicographic order."""
        shape = [int(top) + 1 for top in tops]
        count = math.prod(shape[:-1])
        rows = np.zeros((count, len(shape) - 1), np.int64)
        for axis, size in enumerate(shape[:-1]):
            rows[:, axis] = np.arange(count) // math.prod(shape[axis + 1 : -1]) % size
        return cls(range(len(shape)), rows, np.full(count, shape[-1]))

    @classmethod
    def simplex(
        cls, intercepts: Floats, axes: Ints | None = None, tops: Ints | None = None
    ) -> Region:
        """The vectors with ``sum(x / intercepts) <= 1`` and ``x <= tops``.

        By default the longest axis is inner.
        """
        most = np.full(len(intercepts), np.inf) if tops is None else tops
        order = (
            np.argsort(np.minimum(intercepts, most), kind="stable")
            if axes is None
            else np.array(axes)
        )
        rows, room = np.zeros((1, 0), np.int64), np.ones(1) + 1e-9
        for queue in order[:-1]:
            parent, level = expand(
                np.minimum(room * intercepts[queue], most[queue]).astype(np.int64) + 1
            )
            rows = np.column_stack([rows[parent], level])
            room = np.maximum(room[parent] - level / intercepts[queue], 0)
        return cls(
            order,
            rows,
            np.minimum(room * intercepts[order[-1]], most[order[-1]]).astype(np.int64) + 1,
        )

    @classmethod
    def from_rows(cls, axes: Sequence[int] | Ints, rows: Ints, lengths: Ints) -> Region:
        """Gather rows given in any order. A repeated row takes its greatest length."""
        rows, lengths = rows[lengths > 0], lengths[lengths > 0]
        order = np.lexsort((-lengths, *rows.T[::-1]))
        rows, lengths = rows[order], lengths[order]
        first = np.concatenate([[True], np.any(rows[1:] != rows[:-1], axis=1)])
        return cls(axes, rows[first], lengths[first])

    @cached_property
    def tops(self) -> Ints:
        """The greatest level of each queue."""
        tops = np.empty(len(self.axes), np.int64)
        tops[self.axes] = np.array([*self._shape, self.lengths[0]]) - 1
        return tops

    def spans(self, queue: int, top: int) -> bool:
        """Whether the region is a product of the levels ``0..top`` of a queue, and of the rest."""
        if queue == self.axes[-1]:
            return bool(np.all(self.lengths == top + 1))
        levels = self.rows[:, self.axes.tolist().index(queue)]
        return (
            bool(self.lengths[levels == 0].sum() == self.lengths[levels == top].sum())
            and levels.max() == top
        )

    def _search(self, keys: Ints, possible: np.ndarray) -> Ints:
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(possible & (self._keys[found] == keys), found, -1)

    def find_rows(self, rows: Ints) -> Ints:
        """The number of each row, or -1 where the region has none."""
        return self._search(
            rows @ self._strides, np.all((rows >= 0) & (rows < self._shape), axis=1)
        )

    def shifted(self, axis: int, step: int) -> Ints:
        """For each row, the row ``step`` levels further along an outer axis, or -1."""
        level = self.rows[:, axis] + step
        possible = (level >= 0) & (level < self._shape[axis])
        return self._search(self._keys + step * self._strides[axis], possible)

    @cached_property
    def rows_ahead(self) -> Ints:
        """By outer axis and row, the row one level further, or -1."""
        ahead = [self.shifted(axis, 1) for axis in range(len(self._shape))]
        return np.array(ahead, np.int32).reshape(len(self._shape), len(self.lengths))

    def nearest_rows(self, rows: Ints) -> Ints:
        """For each row, the lexicographically last row of the region that is nowhere above it."""
        found = np.zeros(len(rows), np.int64)
        for axis, stride in enumerate(self._strides):
            wanted = self._keys[found] + np.minimum(rows[:, axis], self._shape[axis] - 1) * stride
            last = np.searchsorted(self._keys, wanted, side="right") - 1
            found = np.searchsorted(self._keys, self._keys[last] // stride * stride)
        return found

    def index(self, vectors: Ints) -> Ints:
        """The number of each vector (one per line, in queue order), or -1 outside the region."""
        row = self.find_rows(vectors[:, self.axes[:-1]])
        inner = vectors[:, self.axes[-1]]
        inside = (row >= 0) & (inner >= 0) & (inner < self.lengths[row])
        return np.where(inside, self.starts[row] + inner, -1)

    def join(self, row: Ints, inner: Ints) -> Ints:
        """The vectors, in queue order, with the given row numbers and inner levels."""
        vectors = np.empty((len(row), len(self.axes)), np.int64)
        vectors[:, self.axes[:-1]] = self.rows[row]
        vectors[:, self.axes[-1]] = inner
        return vectors

    def vectors(self, numbers: Ints | None = None) -> Ints:
        """The vectors with the given numbers, or all of them, in queue order."""
        if numbers is None:
            return self.join(*expand(self.lengths))
        row = np.searchsorted(self.starts, numbers, side="right") - 1
        return self.join(row, numbers - self.starts[row])

    def __repr__(self) -> str:
        return f"Region(size={self.size}, tops={self.tops.tolist()})"
