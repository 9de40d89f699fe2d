"""A *regular* model, as finitely many polynomials. It is all that a proof knows of the model.

In each cell an action is allowed throughout or not at all. A *choice* is a cell with one of its
allowed actions. It has a polynomial cost rate, and *moves*, each a constant jump at an affine rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive
from mdpsolve.models.events.pieces import Pieces, Ranges

#: Limits on the cells, on a polynomial's degree, and on the size of a jump.
MAX_CELLS, MAX_DEGREE, MAX_JUMP = 50_000, 6, 100_000
#: The arrays in a file, with their kinds and numbers of axes.
_ARRAYS = dict.fromkeys(("cells", "actions", "choices", "kinds"), ("i", 1))
_ARRAYS |= {"costs": ("f", 2), "rates": ("f", 2), "powers": ("i", 2), "jumps": ("i", 2)}


def _within(numbers: Ints, count: int) -> bool:
    return bool(((numbers >= 0) & (numbers < count)).all())


def monomials(points: Ints, powers: Ints) -> Floats:
    """By point and line of ``powers``, the product of the point's coordinates to those powers."""
    columns, result = np.asarray(points.T, float, order="C"), np.ones((len(powers), len(points)))
    for line, power in zip(result, powers.tolist(), strict=True):
        for column, count in zip(columns, power, strict=True):
            for _ in range(count):
                line *= column
    return result.T


class Steps(NamedTuple):
    """The choices open in some states, in order of state, and the moves of those choices."""

    #: By choice: its state's number among those given, its action, its cost rate, and the sum of
    #: the sizes of that rate's terms.
    states: Ints
    actions: Ints
    costs: Floats
    cost_sizes: Floats
    #: By move: its choice's number here, its rate, the sum of that rate's terms, and the next state.
    choices: Ints
    rates: Floats
    rate_sizes: Floats
    targets: Ints
    #: The most operations that are rounded in working out a cost rate.
    cost_roundings: int


@dataclass(frozen=True, eq=False)
class Cells:
    """Choices are in order of cell, and moves in order of choice. Polynomials are local."""

    pieces: Pieces
    #: By choice: its cell, its action, and its cost's coefficient for each line of ``powers``.
    cells: Ints
    actions: Ints
    costs: Floats
    powers: Ints
    #: By move: its choice; its rate's constant, and then slopes; and its line of ``jumps``.
    choices: Ints
    rates: Floats
    kinds: Ints
    jumps: Ints

    @cached_property
    def first_choices(self) -> Ints:
        """By cell, and then the number of choices."""
        return np.searchsorted(self.cells, np.arange(self.pieces.size + 1))

    @cached_property
    def first_moves(self) -> Ints:
        """By choice, and then the number of moves."""
        return np.searchsorted(self.choices, np.arange(len(self.cells) + 1))

    @cached_property
    def degrees(self) -> Ints:
        """By variable, the cost's greatest power of it in a tail."""
        tails = np.isinf(self.pieces.widths[self.cells])
        return (((self.costs != 0).T @ tails) * self.powers).max(axis=0)

    @cached_property
    def cost_roundings(self) -> int:
        """See `Steps`."""
        return len(self.powers) + int(self.powers.sum(axis=1).max()) + 1

    @property
    def has_one_policy(self) -> bool:
        """Whether no state has a choice of actions."""
        return len(self.cells) == self.pieces.size

    def choices_in(self, states: Ints) -> tuple[Ints, Ints, Ints]:
        """For each choice in these states: its state's number, its own, and the local coordinates."""
        cells, local = self.pieces.locate(states)
        owners, places = expand(np.diff(self.first_choices)[cells])
        return owners, self.first_choices[cells[owners]] + places, local[owners]

    def cost_rates(self, choices: Ints, local: Ints) -> tuple[Floats, Floats]:
        """The cost rates of choices at local coordinates, and the sums of their terms' sizes."""
        terms = monomials(local, self.powers) * self.costs[choices]
        return terms.sum(axis=1), np.abs(terms).sum(axis=1)

    def steps(self, states: Ints) -> Steps:
        """All that can happen in these states."""
        owners, choices, local = self.choices_in(states)
        movers, places = expand(np.diff(self.first_moves)[choices])
        moves = self.first_moves[choices[movers]] + places
        rates = sizes = self.rates[moves, 0]
        for variable in np.flatnonzero(self.rates[:, 1:].any(axis=0)):
            term = self.rates[moves, 1 + variable] * local[movers, variable]
            rates, sizes = rates + term, sizes + np.abs(term)
        targets = states[owners[movers]] + self.jumps[self.kinds[moves]]
        costs = self.cost_rates(choices, local)
        actions = self.actions[choices]
        return Steps(owners, actions, *costs, movers, rates, sizes, targets, self.cost_roundings)

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        cuts = {f"cuts_{i}": own for i, own in enumerate(self.pieces.cuts)}
        return cuts | {f"model_{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def read(cls, archive: Archive, ranges: Ranges, actions: int) -> "Cells":
        """From the arrays of `stored`, for a model with so many ``actions``."""
        cuts = [archive.array(f"cuts_{i}", "i", 1).astype(np.int64) for i in range(len(ranges))]
        if math.prod(len(own) + 1 for own in cuts) > MAX_CELLS:
            raise InputError(f"the model has more than the limit of {MAX_CELLS:,} cells")
        arrays = {name: archive.array(f"model_{name}", *form) for name, form in _ARRAYS.items()}
        wide = {
            name: x.astype(float if x.dtype.kind == "f" else np.int64) for name, x in arrays.items()
        }
        own, size = cls(Pieces(ranges, cuts), **wide), len(ranges)
        choices, moves = len(own.cells), len(own.choices)
        fits = (
            [own.actions.shape, own.costs.shape, own.powers.shape[1:], own.jumps.shape[1:]]
            == [(choices,), (choices, len(own.powers)), (size,), (size,)]
            and (own.rates.shape, own.kinds.shape) == ((moves, size + 1), (moves,))
            and np.array_equal(np.unique(own.cells), np.arange(own.pieces.size))
            and _within(own.actions, actions)
            and (np.diff(own.cells * actions + own.actions) > 0).all()
            and (np.diff(own.choices) >= 0).all()
            and _within(own.choices, choices)
            and _within(own.kinds, len(own.jumps))
            and own.powers.size
            and _within(own.powers, MAX_DEGREE + 1)
            and _within(own.powers.sum(axis=1), MAX_DEGREE + 1)
            and _within(own.jumps + MAX_JUMP, 2 * MAX_JUMP + 1)
            and all(_within(x + 2**50, 2**51) for x in cuts)
            and np.isfinite(own.costs).all()
            and np.isfinite(own.rates).all()
        )
        if not fits:
            raise InputError("the arrays of the model's cells do not fit together")
        return own

    def batches(self, count: int) -> Iterator[Ints]:
        """The numbers up to ``count``, in lots whose `steps` take some tens of megabytes."""
        moves = np.diff(self.first_moves[self.first_choices]).max()
        size = max(200_000 // max(int(moves), 1), 1)
        return (np.arange(first, min(first + size, count)) for first in range(0, count, size))
