"""Sparse linear systems that arise from Markov chains."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array, linalg

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.jit import kernel

#: Up to this size, an exact factorisation is quick whatever it fills in.
DIRECT_SIZE = 2000
#: Iterations between two looks at the true residual, the clock and the rate of progress.
ROUND = 120


@kernel()
def _factorise(starts: Ints, columns: Ints, data: Floats, diagonal: Ints) -> None:
    """Incomplete LU in place, with no fill. Columns are sorted, and no diagonal is missing."""
    position = np.full(len(diagonal), -1)
    for row in range(len(diagonal)):
        for entry in range(starts[row], starts[row + 1]):
            position[columns[entry]] = entry
            if columns[entry] == row:
                diagonal[row] = entry
        original = data[diagonal[row]]
        for entry in range(starts[row], diagonal[row]):
            pivot = columns[entry]
            data[entry] /= data[diagonal[pivot]]
            for other in range(diagonal[pivot] + 1, starts[pivot + 1]):
                if position[columns[other]] >= 0:
                    data[position[columns[other]]] -= data[entry] * data[other]
        # These matrices have positive pivots, unless rounding cancels one.
        data[diagonal[row]] = max(data[diagonal[row]], 1e-12 * original)
        for entry in range(starts[row], starts[row + 1]):
            position[columns[entry]] = -1


@kernel()
def _substitute(starts: Ints, columns: Ints, data: Floats, diagonal: Ints, x: Floats) -> None:
    for row in range(len(x)):
        value = x[row]
        for entry in range(starts[row], diagonal[row]):
            value -= data[entry] * x[columns[entry]]
        x[row] = value
    for row in range(len(x) - 1, -1, -1):
        value = x[row]
        for entry in range(diagonal[row] + 1, starts[row + 1]):
            value -= data[entry] * x[columns[entry]]
        x[row] = value / data[diagonal[row]]


@kernel()
def _substitute_transposed(
    starts: Ints, columns: Ints, data: Floats, diagonal: Ints, x: Floats
) -> None:
    for row in range(len(x)):
        x[row] /= data[diagonal[row]]
        for entry in range(diagonal[row] + 1, starts[row + 1]):
            x[columns[entry]] -= data[entry] * x[row]
    for row in range(len(x) - 1, -1, -1):
        for entry in range(starts[row], diagonal[row]):
            x[columns[entry]] -= data[entry] * x[row]


class OutOfTimeError(Exception):
    """The budget ran out in the middle of a linear solve."""


class System:
    """A nonsingular matrix with a positive diagonal, to be solved to rounding accuracy.

    Small systems are factorised. Others get BiCGSTAB with an incomplete factorisation, which
    needs no more memory than the matrix, and are factorised only if that makes slow progress.
    """

    def __init__(self, matrix: csr_array, budget: Budget | None = None) -> None:
        self.matrix, self._budget = matrix, budget
        matrix.sum_duplicates()
        self._direct = matrix.shape[0] <= DIRECT_SIZE

    @cached_property
    def _factors(self) -> Any:
        # The diagonal dominates, and a search for pivots would spread the dense last columns.
        large = {"diag_pivot_thresh": 1e-9, "options": {"SymmetricMode": True}}
        options = large if self.matrix.shape[0] > DIRECT_SIZE else {}
        try:
            return linalg.splu(self.matrix.tocsc(), **options)
        except RuntimeError:
            # Some set is left so seldom that rounding made it closed. The residuals will show that.
            leaky = self.matrix + diags_array(1e-13 * self.matrix.diagonal())
            return linalg.splu(leaky.tocsc(), **options)

    @cached_property
    def _incomplete(self) -> tuple[Ints, Ints, Floats, Ints]:
        starts, columns = (
            part.astype(np.uint32) for part in (self.matrix.indptr, self.matrix.indices)
        )
        parts = starts, columns, self.matrix.data.copy(), np.zeros(len(starts) - 1, np.uint32)
        _factorise(*parts)
        return parts

    @cached_property
    def _is_narrow(self) -> bool:
        """Whether the states form a line or a sheet, so that a factorisation stays sparse."""
        size = self.matrix.shape[0]
        dense = np.bincount(self.matrix.indices, minlength=size) > 10 * np.sqrt(size)
        core = self.matrix[~dense][:, ~dense]
        order = csgraph.reverse_cuthill_mckee(core)
        rows, columns = core[order][:, order].nonzero()
        band = int(np.abs(rows - columns).max(initial=0))
        return size * band**2 < 2e12 and band**2 < 40 * size

    def _correction(self, residual: Floats, transposed: bool, robust: bool) -> Floats:
        if self._direct:
            return np.asarray(self._factors.solve(residual, "T" if transposed else "N"))

        def precondition(vector: Floats) -> Floats:
            result = np.array(vector, float).ravel()
            (_substitute_transposed if transposed else _substitute)(*self._incomplete, result)
            return result

        def look_at_clock(_: object) -> None:
            if self._budget is not None and self._budget.exhausted():
                raise OutOfTimeError

        matrix, scale = self.matrix.T if transposed else self.matrix, np.abs(residual).max()
        inverse = linalg.LinearOperator(matrix.shape, precondition, dtype=float)
        # Starting from zero, a right-hand side with few nonzeros makes BiCGSTAB break down.
        start = precondition(residual / scale)
        options = {"x0": start, "M": inverse, "rtol": 1e-13, "callback": look_at_clock}
        with np.errstate(all="ignore"):
            if robust:
                change, _ = linalg.lgmres(
                    matrix, residual / scale, maxiter=10, inner_m=25, **options
                )
            else:
                change, _ = linalg.bicgstab(matrix, residual / scale, maxiter=ROUND, **options)
        return np.asarray(change * scale)

    def solve(self, right: Floats, *, transposed: bool = False, rtol: float = 0.0) -> Floats:
        """Refine until the residual is ``rtol`` times the right-hand side, or is all rounding."""
        matrix = self.matrix.T if transposed else self.matrix
        solution, residual = np.zeros(len(right)), right
        size, failures = float(np.abs(right).max(initial=0)), 0
        target = rtol * size
        while size > target:
            trial = solution + self._correction(residual, transposed, robust=failures >= 10)
            left = right - matrix @ trial
            trial_size, before = float(np.abs(left).max()), size
            if trial_size < size or (self._direct and not solution.any()):
                solution, residual, size = trial, left, trial_size
            noise = 16 * EPSILON * float((abs(matrix) @ np.abs(solution)).max())
            if size <= noise or (self._direct and not size < before / 2):
                break
            if not self._direct and not size < before / 30:
                failures += 1 if size < before * 0.9 else 10
                self._direct = failures > 60 or self._is_narrow
        return solution
