"""Functions that are a polynomial in each zone, and what their drift proves. All in exact fractions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import Archive
from mdpsolve.models.events.cells import MAX_DEGREE, Cells, monomials
from mdpsolve.models.events.pieces import Pieces
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.events import polynomials
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.proof.events.polynomials import Polynomial, combined, exact, rounded_up


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial in the levels: by zone, a coefficient for each line of ``powers``."""

    pieces: Pieces
    powers: Ints
    coefficients: Floats

    def values(self, states: Ints) -> tuple[Floats, Floats]:
        """By state, the value in floating point, and a bound on its error."""
        terms = monomials(self.pieces.levels(states), self.powers)
        terms = terms * self.coefficients[self.pieces.zones(states)]
        roundings = len(self.powers) + self.powers.sum(axis=1).max() + 2
        return terms.sum(axis=1), roundings * EPSILON * np.abs(terms).sum(axis=1)

    def stretched(self, states: Ints, stretch: float, offset: float) -> tuple[Floats, Floats]:
        """As `values`, for the function times ``stretch``, plus ``offset``."""
        values, errors = self.values(states)
        rounding = 4 * EPSILON * (np.abs(stretch * values) + abs(offset))
        return stretch * values + offset, abs(stretch) * errors + rounding

    def stored(self, name: str) -> dict[str, Any]:
        """The arrays for a file."""
        return {f"{name}_powers": self.powers, f"{name}_coefficients": self.coefficients}

    @classmethod
    def read(cls, archive: Archive, name: str, pieces: Pieces) -> "Piecewise":
        """From the arrays of `stored`."""
        powers = archive.array(f"{name}_powers", "i", 2).astype(np.int64)
        coefficients = archive.array(f"{name}_coefficients", "f", 2).astype(float)
        if not (
            powers.size
            and powers.shape[1] == len(pieces.shape)
            and 0 <= powers.min() <= powers.max() <= powers.sum(axis=1).max() <= MAX_DEGREE + 2
            and coefficients.shape == (len(pieces.zone_tails), len(powers))
            and np.isfinite(coefficients).all()
        ):
            raise InputError(f"the {name} function does not fit the model")
        return cls(pieces, powers, coefficients)


class Drift:
    """The drift of a function, as a polynomial in the local coordinates of a cell."""

    def __init__(self, cells: Cells, function: Piecewise) -> None:
        self.cells = cells
        self.zones = [exact(function.powers, line) for line in function.coefficients]
        self._known: dict[tuple[Any, ...], Polynomial] = {}

    def after(self, cell: int, jump: Ints | int) -> Polynomial:
        """The function's value after a jump."""
        pieces = self.cells.pieces
        corner = pieces.corners[cell] + jump
        slopes = np.where(corner < pieces.start, -1, 1) * pieces.ways[cell]
        slopes *= pieces.widths[cell] > 0
        key = (
            int(pieces.zones(corner)),
            tuple(pieces.levels(corner).tolist()),
            tuple(slopes.tolist()),
        )
        if key not in self._known:
            self._known[key] = polynomials.substituted(self.zones[key[0]], *key[1:])
        return self._known[key]

    def under(self, choice: int, discount: float = 0.0) -> Polynomial:
        """Q V - discount * V."""
        cells, cell = self.cells, self.cells.cells[choice]
        parts = [(-Fraction(discount), self.after(cell, 0))] if discount else []
        for move in range(*cells.first_moves[choice : choice + 2]):
            constant, *slopes = cells.rates[move].tolist()
            change = self._change(cell, cells.kinds[move])
            parts.append((Fraction(constant), change))
            if any(slopes):
                rate = exact(np.eye(len(slopes), dtype=int), cells.rates[move, 1:])
                parts.append((Fraction(1), polynomials.product(rate, change)))
        return combined(parts)

    def _change(self, cell: int, kind: int) -> Polynomial:
        if (cell, kind) not in self._known:
            after, before = self.after(cell, self.cells.jumps[kind]), self.after(cell, 0)
            self._known[cell, kind] = combined([(1, after), (-1, before)])
        return self._known[cell, kind]

    def cost(self, choice: int) -> Polynomial:
        """The cost rate f."""
        return exact(self.cells.powers, self.cells.costs[choice])


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """V, with f + Q V - discount * V <= ``bound`` under the ``mixture``: weights by choice."""

    function: Piecewise
    mixture: Floats
    bound: float

    def extremes(self, cells: Cells, discount: float) -> tuple[int, float, float]:
        """The zones where V may have no floor; and cost plus drift's greatest growth and constant."""
        drift, pieces = Drift(cells, self.function), cells.pieces
        pairs = zip(drift.zones, pieces.zone_tails.tolist(), strict=True)
        unfloored = sum(not polynomials.is_bounded_below(*pair) for pair in pairs)
        growths, constants = [Fraction(0)], list[Fraction]()
        for cell in range(pieces.size):
            choices = range(*cells.first_choices[cell : cell + 2])
            weights = {k: Fraction(self.mixture[k]) for k in choices if self.mixture[k] > 0}
            if not weights:
                return unfloored, math.inf, math.inf
            total = sum(weights.values())
            mean = combined(
                (weight / total, part)
                for k, weight in weights.items()
                for part in (drift.cost(k), drift.under(k, discount))
            )
            for power, (_, most) in polynomials.spans(mean, pieces.widths[cell]).items():
                (growths if any(power) else constants).append(most)
        return unfloored, rounded_up(max(growths)), rounded_up(max(constants))

    def conditions(self, cells: Cells, discount: float) -> Iterator[Condition]:
        """That V is bounded below, and that the inequality holds in every state."""
        unfloored, growth, constant = self.extremes(cells, discount)
        yield Condition("lyapunov-floor", "zones where V may have no floor <= 0", unfloored, 0)
        yield Condition("lyapunov-growth", "cost plus drift's growing terms <= 0", growth, 0)
        yield Condition("lyapunov-drift", "cost plus drift <= V's bound", constant, self.bound)

    def greedy(self, cells: Cells, stretch: float, state: Ints) -> int:
        """The action of least f + stretch * Q V in one state, however far out."""
        drift, (_, choices, local) = Drift(cells, self.function), cells.choices_in(state[None])

        def worth(choice: int) -> Fraction:
            total = combined([(1, drift.cost(choice)), (Fraction(stretch), drift.under(choice))])
            value = polynomials.substituted(total, local[0].tolist(), [0] * len(state))
            return sum(value.values(), Fraction(0))

        return int(cells.actions[min(choices.tolist(), key=worth)])

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        own = {"lyapunov_mixture": self.mixture, "lyapunov_bound": self.bound}
        return self.function.stored("lyapunov") | own

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> "Lyapunov":
        """From the arrays of `stored`."""
        mixture = archive.array("lyapunov_mixture", "f", 1).astype(float)
        bound = float(archive.array("lyapunov_bound", "f", 0))
        if mixture.shape != cells.cells.shape or not np.isfinite([*mixture, bound]).all():
            raise InputError("the Lyapunov function's mixture or bound does not fit the model")
        return cls(Piecewise.read(archive, "lyapunov", cells.pieces), mixture, bound)


def least_drift(cells: Cells, function: Piecewise, *, with_cost: bool = False) -> float:
    """A number at or below Q V, or f + Q V, in every state and under every action."""
    drift, constants = Drift(cells, function), []
    for choice, cell in enumerate(cells.cells):
        total = combined([(1, drift.under(choice)), (int(with_cost), drift.cost(choice))])
        terms = polynomials.spans(total, cells.pieces.widths[cell])
        if any(least < 0 for power, (least, _) in terms.items() if any(power)):
            return -math.inf
        constants.append(terms[(0,) * cells.jumps.shape[1]][0])
    return -rounded_up(-min(constants))


@dataclass(frozen=True, eq=False)
class Minorant:
    """L, with f + Q L >= ``bound`` in every state and under every action."""

    function: Piecewise
    bound: float

    def conditions(self, cost: CostRate) -> Iterator[Condition]:
        """That the inequality holds, and that L grows so slowly that the cost outweighs its steps."""
        degree, most = int(self.function.powers.sum(axis=1).max()), cost.minorant_degree
        yield Condition("minorant-degree", "L's degree <= what the cost allows", degree, most)
        least = least_drift(cost.cells, self.function, with_cost=True)
        yield Condition("minorant-drift", "L's bound <= cost plus drift", self.bound, least)

    def stored(self) -> dict[str, Any]:
        """The arrays for a file."""
        return self.function.stored("minorant") | {"minorant_bound": self.bound}

    @classmethod
    def read(cls, archive: Archive, cells: Cells) -> "Minorant":
        """From the arrays of `stored`."""
        if not math.isfinite(bound := float(archive.array("minorant_bound", "f", 0))):
            raise InputError("minorant_bound must be finite")
        return cls(Piecewise.read(archive, "minorant", cells.pieces), bound)
