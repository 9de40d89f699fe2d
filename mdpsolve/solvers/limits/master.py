"""The master program: the cheapest mixture of a few known policies that keeps within the limits.

It is solved by the simplex method in fractions, since any tolerance would hide a small side cost.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.solvers.limits.exact import fractions

#: A reduced cost above this share of its terms is positive whatever the rounding.
SURELY_POSITIVE = 1e-9


class Mixture(NamedTuple):
    """If it is not ``feasible``, it is the nearest, and the prices are those of the excess."""

    feasible: bool
    cost: Fraction
    weights: dict[int, float]  # by the number of the column, where positive
    prices: Floats  # of the cost, which is 1 or 0, and then of each limit


class Master:
    """A column holds a cost, the side costs, and then 1 for a policy or 0 for a cycle.

    The variables are each limit's slack, each limit's excess, and then the columns' weights.
    The ``first`` column must be a policy's. Columns may hold fractions.
    """

    def __init__(self, limits: Floats, first: Floats, sizes: Floats) -> None:
        count = self._count = len(limits)
        slacks = np.eye(count, count + 2, 1)
        self._columns = np.vstack([slacks, -slacks, first])
        self._penalties = 1 / np.where(sizes > 0, sizes, 1)
        over = first[1:-1] > limits
        self._basis = [*(np.arange(count) + count * over).tolist(), 2 * count]
        self._inverse: Any = np.eye(count + 1, dtype=object)  # integers are quicker than fractions
        self._inverse[:-1, -1] = -fractions(first[1:-1])
        self._inverse[:-1][over] *= -1
        self._levels = self._times(np.append(limits, 1))

    def _times(self, column: Floats) -> Any:
        """The inverse times a column. Most limits are slack, so most of the inverse is 0."""
        rows, places = np.nonzero(self._inverse)
        product = fractions(np.zeros(len(column)))
        np.add.at(product, rows, self._inverse[rows, places] * fractions(column)[places])
        return product

    def add(self, columns: list[Floats]) -> None:
        """The next `solve` goes on from the present basis."""
        self._columns = np.vstack([self._columns, *columns])

    def _is_excess(self, variable: int) -> bool:
        return self._count <= variable < 2 * self._count

    def _feasible(self) -> bool:
        """Whether no excess is left, once each excess of 0 has made way for its slack."""
        for row, variable in enumerate(self._basis):
            if self._is_excess(variable) and not self._levels[row]:
                self._basis[row] -= self._count
                self._inverse[row] *= -1
        return not any(map(self._is_excess, self._basis))

    def _entering(self, costs: Floats, duals: Any, in_order: bool) -> int | None:
        """A variable that lowers the cost: the first if ``in_order``, which rules out cycling."""
        paid, prices, entries = (
            part.astype(float) for part in (costs, duals, self._columns[:, 1:])
        )
        reduced = paid - entries @ prices
        hopeful = reduced <= SURELY_POSITIVE * (np.abs(paid) + np.abs(entries) @ np.abs(prices))
        hopeful[self._basis] = hopeful[self._count : 2 * self._count] = False
        candidates = np.flatnonzero(hopeful)
        if not in_order:
            candidates = candidates[np.argsort(reduced[candidates])]
        for variable in candidates.tolist():
            if Fraction(costs[variable]) < duals @ fractions(self._columns[variable, 1:]):
                return int(variable)
        return None

    def _pivot(self, variable: int) -> bool:
        """Bring a variable into the basis. Return whether the mixture stayed as it was."""
        change = self._times(self._columns[variable, 1:])
        falling = np.flatnonzero(change > 0).tolist()
        if not falling:
            raise InputError(
                "a cycle can be repeated for an ever better total within the constraints, "
                "so the problem has no optimum"
            )
        row = min(falling, key=lambda row: (self._levels[row] / change[row], self._basis[row]))
        step, line = self._levels[row] / change[row], self._inverse[row] / change[row]
        self._levels -= step * change
        rows, columns = np.flatnonzero(change), np.flatnonzero(line)
        self._inverse[np.ix_(rows, columns)] -= np.outer(change[rows], line[columns])
        self._levels[row], self._inverse[row], self._basis[row] = step, line, variable
        return not step

    def solve(self, budget: Budget) -> Mixture:
        """Get rid of the excess, and then lower the cost."""
        count, stuck = self._count, False
        while not budget.exhausted():
            feasible, costs = self._feasible(), self._columns[:, 0].copy()
            if not feasible:
                costs[:] = 0
                costs[count : 2 * count] = self._penalties
            paid = np.flatnonzero(costs[self._basis])
            duals = fractions(costs[self._basis][paid]) @ self._inverse[paid]
            if (variable := self._entering(costs, duals, stuck)) is None:
                levels = zip(self._basis, self._levels, strict=True)
                weights = {v - 2 * count: float(w) for v, w in levels if v >= 2 * count and w}
                cost = fractions(self._columns[self._basis, 0]) @ self._levels
                prices = np.append(feasible, -duals[:-1].astype(float))
                return Mixture(feasible, cost, weights, prices)
            stuck = self._pivot(variable)
        raise OutOfTimeError
