"""Finite sets of an event model's states, as rows: runs of consecutive values of one variable."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import Ints, expand, offsets
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive
from mdpsolve.models.spaces.region import RegionTooWideError

#: About so many states are looked at together, which bounds the temporary arrays.
BATCH_STATES = 40_000
#: The arrays in a file, with their numbers of axes.
_PARTS = {"axes": 1, "signs": 1, "firsts": 2, "lengths": 1}


class Rows:
    """Each row runs from its first state, for ``lengths`` states, along the last of the ``axes``.

    Here a state is *turned*: its variables are in the order of ``axes``, and times their ``signs``.
    Rows are in lexicographic order, no two lie on one line, and states are numbered row by row.
    """

    def __init__(self, axes: Ints, signs: Ints, firsts: Ints, lengths: Ints) -> None:
        self.axes, self.signs, self.firsts, self.lengths = axes, signs, firsts, lengths
        if not (
            sorted(axes.tolist()) == list(range(len(axes)))
            and signs.shape == axes.shape
            and set(signs.tolist()) <= {-1, 1}
            and len(lengths)
            and firsts.shape == (len(lengths), len(axes))
            and 0 < lengths.min() <= lengths.max() < 2**31
            and -(2**50) < firsts.min() <= firsts.max() < 2**50
        ):
            raise InputError("the region's axes, rows and lengths do not fit together")
        self._least, self._most = firsts.min(axis=0)[:-1], firsts.max(axis=0)[:-1]
        shape = (self._most - self._least + 1).tolist()
        if math.prod(shape) >= 2**62:
            raise RegionTooWideError("the region spans too many variables to be indexed")
        self._strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], np.int64)
        self._keys = (firsts[:, :-1] - self._least) @ self._strides
        if (np.diff(self._keys) <= 0).any():
            raise InputError("the region's rows are not in lexicographic order")
        self.starts = offsets(lengths)
        self.size = int(self.starts[-1])

    @classmethod
    def covering(cls, axes: Ints, signs: Ints, firsts: Ints, lengths: Ints) -> "Rows":
        """The least set that holds these rows, which may be in any order and may share lines."""
        order = np.lexsort(firsts.T[::-1])
        firsts, ends = firsts[order], (firsts[:, -1] + lengths)[order]
        new = np.flatnonzero(np.append(True, (firsts[1:, :-1] != firsts[:-1, :-1]).any(axis=1)))
        return cls(axes, signs, firsts[new], np.maximum.reduceat(ends, new) - firsts[new, -1])

    @classmethod
    def box(cls, axes: Ints, signs: Ints, least: Ints, most: Ints) -> "Rows":
        """Every state between two."""
        first, last = np.sort(np.array([least, most])[:, axes] * signs, axis=0)
        *counts, length = (last - first + 1).tolist()
        firsts = first + np.indices((*counts, 1)).reshape(len(axes), -1).T
        return cls(axes, signs, firsts, np.full(len(firsts), length))

    def turned(self, states: Ints) -> Ints:
        """States, or jumps, as they are held here."""
        return states[..., self.axes] * self.signs

    def unturned(self, turned: Ints) -> Ints:
        """The inverse of `turned`."""
        return (turned * self.signs)[..., np.argsort(self.axes)]

    def find(self, turned: Ints) -> Ints:
        """The row on the line of each turned state, or -1."""
        outer = turned[:, :-1]
        keys = (outer - self._least) @ self._strides
        rows = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        within = ((self._least <= outer) & (outer <= self._most)).all(axis=1)
        return np.where(within & (self._keys[rows] == keys), rows, -1)

    def index(self, states: Ints) -> Ints:
        """The number of each state, or -1 if it is outside."""
        turned = self.turned(states)
        rows = self.find(turned)
        places = turned[:, -1] - self.firsts[rows, -1]
        inside = (rows >= 0) & (places >= 0) & (places < self.lengths[rows])
        return np.where(inside, self.starts[rows] + places, -1)

    def states(self, numbers: Ints) -> Ints:
        """The states with these numbers."""
        rows = np.searchsorted(self.starts, numbers, side="right") - 1
        turned = self.firsts[rows]
        turned[:, -1] += numbers - self.starts[rows]
        return self.unturned(turned)

    def leaving(self, jump: Ints) -> Iterator[Ints]:
        """In batches, the numbers of the states from which ``jump`` leads outside."""
        cuts = np.searchsorted(self.starts, range(0, self.size, BATCH_STATES)).tolist()
        for own in map(slice, cuts, [*cuts[1:], None]):
            after, lengths = self.firsts[own] + self.turned(jump), self.lengths[own]
            rows = self.find(after)
            begin = np.where(rows >= 0, self.firsts[rows, -1] - after[:, -1], lengths)
            end = (begin + self.lengths[rows]).clip(0, lengths)
            starts = self.starts[:-1][own]
            runs, places = expand(np.concatenate([begin.clip(0, lengths), lengths - end]))
            yield np.concatenate([starts, starts + end])[runs] + places

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        """By variable, its least and its greatest value."""
        last = (self.firsts[:, -1] + self.lengths).max() - 1
        ends = self.unturned(np.array([self.firsts.min(axis=0), [*self._most, last]]))
        return ends.min(axis=0), ends.max(axis=0)

    def stored(self, name: str) -> dict[str, Ints]:
        """The arrays for a file."""
        return {f"{name}_{part}": getattr(self, part) for part in _PARTS}

    @classmethod
    def read(cls, archive: Archive, name: str) -> "Rows":
        """From the arrays of `stored`."""
        return cls(
            *(archive.array(f"{name}_{x}", "i", n).astype(np.int64) for x, n in _PARTS.items())
        )
