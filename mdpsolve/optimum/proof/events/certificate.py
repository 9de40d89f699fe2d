"""Bounds on an event model's optimum, with all that proves them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.events.cells import Cells
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.events.bounds import Greedy, LeastCost, LowerValues, residuals
from mdpsolve.optimum.proof.events.costs import CostRate, malformed_moves
from mdpsolve.optimum.proof.events.polynomials import rounded_up


@dataclass(frozen=True, eq=False)
class Certificate:
    """``lower`` and ``upper`` bound the residuals, as `bounds` describes. ``discount`` is a rate, or 0."""

    cells: Cells
    discount: float
    lower: float
    lower_proof: LeastCost | LowerValues
    upper: float = math.inf
    upper_proof: Greedy | None = None

    def _outward(self, bound: float, way: int) -> float:
        if not self.discount or math.isinf(bound):
            return bound
        return way * rounded_up(way * Fraction(bound) / Fraction(self.discount))

    def at(self, states: Ints) -> tuple[Floats, Floats]:
        """By state, bounds on the least average cost, or with a discount on the least total."""
        ends = []
        for bound, proof, way in (
            (self.lower, self.lower_proof, -1),
            (self.upper, self.upper_proof, 1),
        ):
            end = np.full(len(states), self._outward(bound, way))
            if self.discount and proof is not None and math.isfinite(bound):
                values, errors = proof.values(states)
                end += values + way * (errors + 4 * EPSILON * (np.abs(values) + np.abs(end)))
            ends.append(end)
        return ends[0], ends[1]

    @property
    def at_start(self) -> tuple[float, float]:
        """Those bounds in the start state."""
        lower, upper = self.at(self.cells.pieces.start[None])
        return float(lower[0]), float(upper[0])

    def conditions(self) -> Iterator[Condition]:
        """Every condition behind the bounds. All hold, or nothing is proven."""
        faults = malformed_moves(self.cells)
        yield Condition("cells", "moves that are not well formed <= 0", faults, 0)
        if faults:
            return
        cost = CostRate(self.cells)
        yield from self.lower_proof.conditions(cost, self.discount, self.lower)
        if self.upper_proof is None:
            yield Condition("no-upper", "with no proof, infinity <= upper", math.inf, self.upper)
        else:
            yield from self.upper_proof.conditions(cost, self.discount, self.upper)

    def least_excess(self, states: Ints, actions: Ints) -> float:
        """By how much the residual of one of these actions is surely above ``upper``."""
        if self.upper_proof is None:
            return 0.0
        steps = self.cells.steps(states)
        found, errors = residuals(steps, states, self.upper_proof.values, self.discount)
        taken = steps.actions == actions[steps.states]
        return (
            float((found - errors)[taken].max() - self.upper)
            if taken.sum() == len(states)
            else math.inf
        )
