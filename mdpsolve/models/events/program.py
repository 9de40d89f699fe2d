"""`Cells` as lists of terms, in the form that the kernels run. See `kernels.Stencil`."""

import itertools
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, offsets
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.kernels import BEHIND, COST, MOVE

#: A term without its profile: its kind, factor, link and shift.
Key = tuple[int, int, int, int]
#: By piece of the inner variable and power of its local coordinate, a coefficient.
Profile = tuple[tuple[int, int, float], ...]


class _Numbers(dict[Any, int]):
    """Numbers its keys as they come."""

    def __missing__(self, key: Hashable) -> int:
        return self.setdefault(key, len(self))


class Program:
    """For rows along the last of the ``axes``, with the variables times their ``signs``."""

    def __init__(self, cells: Cells, axes: Ints, signs: Ints) -> None:
        self.cells, self.axes, self.signs = cells, axes, signs
        self._profiles, self._factors, self._links = _Numbers(), _Numbers(), _Numbers()
        self._own = self._choice_terms()
        #: By choice, the action that the lists have for it: its cell's first with the same terms.
        self.listed = cells.actions.copy()
        grid = np.arange(cells.pieces.size).reshape(cells.pieces.shape).transpose(axes)
        lines = grid.reshape(-1, grid.shape[-1])
        #: The block of each cell.
        self.block_of = np.argsort(lines.ravel()) // lines.shape[1]
        blocks = [self._block(line) for line in lines.tolist()]
        lists = [terms for block in blocks for _, terms in block]
        self.blocks = offsets(np.array([len(block) for block in blocks])).astype(np.int32)
        self.lists = offsets(np.array([len(terms) for terms in lists])).astype(np.int32)
        self.labels = np.array([label for block in blocks for label, _ in block], np.int64)
        self.terms = np.array([term for terms in lists for term in terms], np.int64).reshape(-1, 5)
        outer = len(axes) - 1
        self.powers = np.array(list(self._factors), np.int64).reshape(len(self._factors), outer)
        self.links = np.array(list(self._links), np.int64).reshape(len(self._links), outer)
        #: By block and line of the cells' ``jumps``, whether some move has it.
        self.uses = np.zeros((len(blocks), len(cells.jumps)), bool)
        self.uses[self.block_of[cells.cells[cells.choices]], cells.kinds] = True

    def _choice_terms(self) -> list[list[tuple[Key, int, float]]]:
        """By choice, each term with its power of the inner coordinate, and its coefficient."""
        cells, axes = self.cells, self.axes
        found: list[list[tuple[Key, int, float]]] = [[] for _ in cells.cells]
        powers = cells.powers[:, axes].tolist()
        for choice, column in np.argwhere(cells.costs).tolist():
            *outer, inner = powers[column]
            key = COST, self._factors[tuple(outer)], 0, 0
            found[choice].append((key, inner, cells.costs[choice, column]))
        jumps = (cells.jumps[:, axes] * self.signs).tolist()
        powers = np.eye(len(axes) + 1, len(axes), -1, int)[:, axes].tolist()
        for move, column in np.argwhere(cells.rates).tolist():
            (*link, shift), (*outer, inner) = jumps[cells.kinds[move]], powers[column]
            kind = BEHIND if shift == -1 and not any(link) else MOVE
            key = kind, self._factors[tuple(outer)], self._links[tuple(link)], shift
            found[cells.choices[move]].append((key, inner, cells.rates[move, column]))
        return found

    def _block(self, line: list[int]) -> list[tuple[int, list[Any]]]:
        """The lists for the cells along a row, each with its label.

        The n-th list has each cell's n-th distinct choice, or its last if there are fewer.
        """
        firsts, options = self.cells.first_choices, []
        for cell in line:
            distinct: dict[Any, int] = {}
            for choice in range(firsts[cell], firsts[cell + 1]):
                same = distinct.setdefault(tuple(self._own[choice]), choice)
                self.listed[choice] = self.cells.actions[same]
            options.append(list(distinct.values()))
        labels, lists = [], []
        for rank in range(max(map(len, options))):
            picks = [own[min(rank, len(own) - 1)] for own in options]
            parts: dict[Key, list[tuple[int, int, float]]] = defaultdict(list)
            for piece, choice in enumerate(picks):
                for key, power, coefficient in self._own[choice]:
                    parts[key].append((piece, power, coefficient))
            lists.append({(k[0], self._profiles[tuple(x)], *k[1:]) for k, x in parts.items()})
            actions = enumerate(self.cells.actions[picks].tolist())
            labels.append(self._profiles[tuple((piece, 0, action) for piece, action in actions)])
        shared = set.intersection(*lists)
        own = [sorted(terms - shared) for terms in lists]
        return [(0, sorted(shared)), *zip(labels, own, strict=True)]

    def profiles(self, inner: Ints) -> Floats:
        """By profile, its value at each of these values of the inner variable."""
        pieces, axis = self.cells.pieces, self.axes[-1]
        states = np.tile(pieces.start, (len(inner), 1))
        states[:, axis] = inner.clip(pieces.lows[axis], pieces.highs[axis])
        cells, local = pieces.locate(states)
        places = np.unravel_index(cells, pieces.shape)[axis]
        shape = len(self._profiles), pieces.shape[axis], max(self.cells.powers.max(), 1) + 1
        coefficients, result = np.zeros(shape), np.zeros((shape[0], len(inner)))
        for number, (piece, power, coefficient) in itertools.chain.from_iterable(
            zip(itertools.repeat(number), profile) for profile, number in self._profiles.items()
        ):
            coefficients[number, piece, power] += coefficient
        for power in range(shape[2])[::-1]:
            result *= local[:, axis]
            result += coefficients[:, places, power]
        return result
