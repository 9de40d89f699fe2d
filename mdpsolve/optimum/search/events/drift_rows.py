"""A function's drift on every cell, as sparse rows in its unknown coefficients.

A *row* is one coefficient of a choice's polynomial, in the basis of `proof.events.polynomials.spans`.
The choices of one cell have the same *lines*, so that a mixture of choices mixes their rows.
"""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.special import comb

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.events.cells import Cells
from mdpsolve.optimum.proof.events.lyapunov import Piecewise

#: The most entries that are built.
MAX_ENTRIES = 30_000_000


def _powers(variables: Ints, size: int, degree: int) -> Ints:
    """Every monomial of these variables, in order of degree."""
    if math.comb(len(variables) + degree, degree) > math.isqrt(MAX_ENTRIES):
        raise MemoryError
    picks = (itertools.combinations_with_replacement(variables, k) for k in range(degree + 1))
    return np.array(
        [np.bincount(np.array(p, int), minlength=size) for p in itertools.chain(*picks)]
    )


def _unit(numbers: Floats) -> float:
    """A power of 2 near the largest."""
    return 2.0 ** round(math.log2(np.abs(numbers).max(initial=0) or 1))


class DriftRows:
    """For a polynomial of this ``degree`` in each zone. Costs and rates are in units near 1.

    The terms of full degree are shared by all modes, since no change of mode could absorb a difference.
    """

    def __init__(self, cells: Cells, degree: int, discount: float = 0.0) -> None:
        self.cells, pieces = cells, cells.pieces
        wide, size = np.flatnonzero(~pieces.is_mode), len(pieces.shape)
        self.powers = _powers(wide, size, degree)
        self._local = _powers(wide, size, max(degree + 1, cells.powers.sum(axis=1).max()))
        self._place = {power: k for k, power in enumerate(map(tuple, self._local.tolist()))}
        self.cost_unit = _unit(cells.costs[:, cells.powers.any(axis=1)])
        self.rate_unit = _unit(cells.rates[:, 0])
        zones = np.arange(len(pieces.zone_tails))
        below = np.transpose(np.unravel_index(zones, pieces.zone_shape)) * ~pieces.is_mode
        shared = (below << np.arange(size)) @ (self.powers > 0).T
        owners = np.where(self.powers.sum(axis=1) == degree, shared, zones[:, None])
        keys = owners * len(self.powers) + np.arange(len(self.powers))
        #: By zone and line of ``powers``, the number of its unknown.
        self.unknowns = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        self.count = int(self.unknowns.max()) + 1
        drift = self._drift(discount / self.rate_unit)
        costs = np.zeros((len(cells.cells), len(self._local)))
        costs[:, [self._place[tuple(power)] for power in cells.powers.tolist()]] = cells.costs
        self._to_spans(sparse.hstack([drift, costs.reshape(-1, 1) / self.cost_unit], format="csr"))

    def _after(self, cells: Ints, jumps: Ints | int) -> sparse.csr_array:
        """By one of these cells and local monomial, the function's coefficient after a jump."""
        pieces, count = self.cells.pieces, len(self._local)
        corners = pieces.corners[cells] + jumps
        slopes = np.where(corners < pieces.start, -1, 1) * pieces.ways[cells]
        slopes, levels = slopes * (pieces.widths[cells] > 0), pieces.levels(corners).astype(float)
        parts, whole = np.nonzero((self.powers[:, None] <= self.powers).all(axis=2))
        if len(parts) * len(cells) > MAX_ENTRIES:
            raise MemoryError
        data = np.ones((len(cells), len(parts)))
        for i in np.flatnonzero(~pieces.is_mode):
            k, n = self.powers[parts, i], self.powers[whole, i]
            data *= comb(n, k) * levels[:, [i]] ** (n - k) * slopes[:, [i]] ** k
        rows = np.arange(len(cells))[:, None] * count + parts
        columns, kept = self.unknowns[pieces.zones(corners)][:, whole], data != 0
        shape = len(cells) * count, self.count
        return sparse.csr_array((data[kept], (rows[kept], columns[kept])), shape)

    def _drift(self, discount: float) -> sparse.csr_array:
        """By choice and local monomial."""
        cells, count, own = self.cells, len(self._local), np.arange(len(self.powers))
        pairs = np.column_stack([cells.cells[cells.choices], cells.kinds])
        pairs, pair_of = np.unique(pairs, axis=0, return_inverse=True)
        changes = self._after(pairs[:, 0], cells.jumps[pairs[:, 1]]) - self._after(pairs[:, 0], 0)
        factors = np.eye(cells.rates.shape[1], cells.jumps.shape[1], -1, int)
        raised = [
            [self._place.get(tuple(p), 0) for p in (self.powers + x).tolist()] for x in factors
        ]
        moves, columns = np.nonzero(cells.rates)
        rows = cells.choices[moves, None] * count + np.array(raised)[columns]
        sources = pair_of.ravel()[moves, None] * count + own
        rates = np.repeat(cells.rates[moves, columns] / self.rate_unit, len(own))
        shape = len(cells.cells) * count, changes.shape[0]
        drift = sparse.csr_array((rates, (rows.ravel(), sources.ravel())), shape) @ changes
        return drift - discount * self._after(cells.cells, 0) if discount else drift

    def _to_spans(self, local: sparse.csr_array) -> None:
        """Change the basis on finite pieces, and drop the rows of lines that are empty."""
        cells, count = self.cells, len(self._local)
        local.eliminate_zeros()
        used = np.diff(local.indptr).reshape(-1, count) > 0
        used = np.logical_or.reduceat(used, cells.first_choices[:-1], axis=0)
        used[:, 0] = True
        forms, form_of = np.unique(
            np.hstack([cells.pieces.widths, used]), axis=0, return_inverse=True
        )
        blocks, choices, lines, degrees, first = [], [], [], [], 0
        for number, form in enumerate(forms):
            basis, degree = self._basis(*np.split(form, [len(form) - count]))
            own = np.flatnonzero(form_of.ravel()[cells.cells] == number)
            places, ranks = np.unique(cells.cells[own], return_inverse=True)
            picked = local[(own[:, None] * count + np.arange(count)).ravel()]
            blocks.append(sparse.kron(sparse.eye_array(len(own)), basis, format="csr") @ picked)
            choices.append(np.repeat(own, len(degree)))
            lines.append((first + ranks[:, None] * len(degree) + np.arange(len(degree))).ravel())
            degrees.append(np.tile(degree, len(places)))
            first += len(places) * len(degree)
        rows = sparse.vstack(blocks, format="csr")
        #: By row: the drift's coefficients, the cost's, its choice and its line.
        self.drift, self.costs = rows[:, :-1], rows[:, [-1]].toarray().ravel()
        self.choices, self.lines = np.concatenate(choices), np.concatenate(lines)
        #: By line, its degree in the tails. Those of degree 0 bound the constant term.
        self.degrees = np.concatenate(degrees)

    def _basis(self, widths: Floats, used: Floats) -> tuple[sparse.csr_array, Ints]:
        """From local monomials to the lines of one cell, and those lines' degrees."""
        tails, powers = np.isinf(widths), self._local
        growing, group = np.unique((powers * tails)[used > 0], axis=0, return_inverse=True)
        blocks = []
        for number in range(len(growing)):
            members = np.flatnonzero(used)[group.ravel() == number]
            block = np.ones((1, len(members)))
            for axis in np.flatnonzero(~tails & powers[members].any(axis=0)):
                k = powers[members, axis]
                degree = k.max()  # the check uses no less, which is no looser
                own = comb(np.arange(degree + 1)[:, None], k) / comb(degree, k) * widths[axis] ** k
                block = (block[:, None] * own).reshape(-1, len(members))
            blocks.append(np.zeros((len(block), len(powers))))
            blocks[-1][:, members] = block
        degrees = np.repeat(growing.sum(axis=1), [len(block) for block in blocks])
        return sparse.csr_array(np.vstack(blocks)), degrees

    def mixing(self, mixture: Floats) -> sparse.csr_array:
        """From rows to lines."""
        places = self.lines, np.arange(len(self.lines))
        return sparse.csr_array(
            (mixture[self.choices], places), (len(self.degrees), len(self.lines))
        )

    def function(self, unknowns: Floats) -> Piecewise:
        """In the model's units, and rounded, so that coefficients that should be equal are."""
        mantissas, exponents = np.frexp(np.where(np.abs(unknowns) < 1e-11, 0, unknowns))
        rounded = np.ldexp(np.round(np.ldexp(mantissas, 40)), exponents - 40)
        coefficients = rounded[self.unknowns] * (self.cost_unit / self.rate_unit)
        return Piecewise(self.cells.pieces, self.powers, coefficients)
