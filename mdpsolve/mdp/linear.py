"""Sparse linear systems that arise from Markov chains."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array, linalg

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.jit import kernel
from mdpsolve._core.errors import OutOfTimeError

#: Up to this size, an exact factorisation is quick whatever it fills in.
DIRECT_SIZE = 2000
#: Iterations between two looks at the true residual, the clock and the rate of progress.
ROUND = 120
#: A round aims at this relative residual, which is about the least that it can reach.
ROUND_RTOL = 1e-13
#: A round of LGMRES is this many cycles of this many steps. Each step holds one more vector.
LGMRES_CYCLES, LGMRES_STEPS = 10, 25
#: A round that does not divide the residual by the first number is slow, and earns a penalty of 1.
#: One that leaves the second as a share of it has stalled, and earns `ROBUST_PENALTY` at once.
GOOD_REDUCTION, STALLED_SHARE = 30, 0.9
#: The sturdier LGMRES takes over at the first total penalty, and exact factors beyond the second.
ROBUST_PENALTY, DIRECT_PENALTY = 10, 60
#: A residual within this share of the sum of its terms' sizes is all rounding. With more terms than
#: the second number, the share grows as their square root.
ROUNDING, SHORT_ROW = 16 * EPSILON, 100
#: Shares of the diagonal, small enough for refinement to undo: the least incomplete pivot, and what
#: is added, in turn, to a matrix that rounding made singular.
LEAST_PIVOT, LEAKS = 1e-12, (1e-13, 1e-11)
#: The diagonal dominates, and a search for pivots would spread the dense last columns. So a large
#: matrix keeps any diagonal pivot above this share of its column.
PIVOT_THRESHOLD = 1e-9
#: A column with this many times √size entries is dense, as in the COLAMD ordering.
DENSE_COLUMN = 10
#: A band's factors are affordable up to this much work, size × width². A sheet of states has
#: width² of the order of its size, and a solid has more than this multiple of it.
BAND_WORK, SHEET_RATIO = 2e12, 40
#: A factorisation cannot be stopped. It takes roughly the first number of seconds times the cube of
#: the band's width, and each row counts for the second number beside that cube.
FACTOR_SECONDS, FACTOR_ROW = 5e-9, 200


# SciPy's spilu has no zero-fill form. On a 3-queue policy's chain of 105,000 states, its bias and
# stationary law take 0.7 s of CPU with these kernels, and 1.2 s with spilu at the best setting tried,
# whose factors are 2.6 times as large.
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
        data[diagonal[row]] = max(data[diagonal[row]], LEAST_PIVOT * original)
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


class System:
    """A nonsingular matrix with a positive diagonal, to be solved to rounding accuracy.

    Small systems are factorised. Others get BiCGSTAB with an incomplete factorisation, which
    needs no more memory than the matrix, and are factorised only if that makes slow progress.
    Where double precision gives no solution at all, it is NaN.
    """

    def __init__(self, matrix: csr_array, budget: Budget | None = None) -> None:
        self.matrix, self._budget = matrix, budget
        matrix.sum_duplicates()
        self._direct = matrix.shape[0] <= DIRECT_SIZE

    @cached_property
    def _factors(self) -> Any:
        large = {"diag_pivot_thresh": PIVOT_THRESHOLD, "options": {"SymmetricMode": True}}
        options = large if self.matrix.shape[0] > DIRECT_SIZE else {}
        with contextlib.suppress(RuntimeError):
            return linalg.splu(self.matrix.tocsc(), **options)
        # Some set is left so seldom that rounding made it closed. The residuals will show that.
        for leak in LEAKS:
            leaky = (self.matrix + diags_array(leak * self.matrix.diagonal())).tocsc()
            for pivoting in (options, large):
                with contextlib.suppress(RuntimeError):
                    return linalg.splu(leaky, **pivoting)
        return None

    @cached_property
    def _incomplete(self) -> tuple[Ints, Ints, Floats, Ints]:
        starts = self.matrix.indptr.astype(np.uint32)
        columns = self.matrix.indices.astype(np.uint32)
        parts = starts, columns, self.matrix.data.copy(), np.zeros(len(starts) - 1, np.uint32)
        _factorise(*parts)
        return parts

    @cached_property
    def _band(self) -> int:
        """The width of the band in a good order, apart from dense columns."""
        size = self.matrix.shape[0]
        dense = np.bincount(self.matrix.indices, minlength=size) > DENSE_COLUMN * np.sqrt(size)
        core = self.matrix[~dense][:, ~dense]
        order = csgraph.reverse_cuthill_mckee(core)
        rows, columns = core[order][:, order].nonzero()
        return int(np.abs(rows - columns).max(initial=0))

    def _should_factorise(self, penalty: int) -> bool:
        """At once for a line or a sheet of states, whose factors stay sparse; but never past the limit."""
        size, band = self.matrix.shape[0], self._band
        narrow = size * band**2 < BAND_WORK and band**2 < SHEET_RATIO * size
        seconds = FACTOR_SECONDS * (band**3 + FACTOR_ROW * size)
        left = np.inf if self._budget is None else self._budget.time_limit - self._budget.seconds
        return (narrow or penalty > DIRECT_PENALTY) and seconds < left + 0.5

    def _correction(self, residual: Floats, transposed: bool, robust: bool) -> Floats:
        if self._direct:
            if self._factors is None:
                return np.full(len(residual), np.nan)
            return np.asarray(self._factors.solve(residual, "T" if transposed else "N"))

        def precondition(vector: Floats) -> Floats:
            result = np.array(vector, float).ravel()
            (_substitute_transposed if transposed else _substitute)(*self._incomplete, result)
            return result

        def look_at_clock(_: object) -> None:
            if self._budget is not None and self._budget.exhausted():
                raise OutOfTimeError

        look_at_clock(None)
        matrix, scale = self.matrix.T if transposed else self.matrix, np.abs(residual).max()
        inverse = linalg.LinearOperator(matrix.shape, precondition, dtype=float)
        right = residual / scale
        # Starting from zero, a right-hand side with few nonzeros makes BiCGSTAB break down.
        options = {"x0": precondition(right), "M": inverse, "rtol": ROUND_RTOL, "maxiter": ROUND}
        if robust:
            options.update(maxiter=LGMRES_CYCLES, inner_m=LGMRES_STEPS)
        method = linalg.lgmres if robust else linalg.bicgstab
        try:
            with np.errstate(all="ignore"):
                change, _ = method(matrix, right, callback=look_at_clock, **options)
        except ValueError:  # an overflow within the method, which counts as a stalled round
            return np.zeros(len(residual))
        return np.asarray(change * scale)

    def solve(self, right: Floats, *, transposed: bool = False, rtol: float = 0.0) -> Floats:
        """Refine until the residual is ``rtol`` times the right-hand side, or is all rounding."""
        if not np.isfinite(right).all():
            return np.full(len(right), np.nan)
        matrix = self.matrix.T if transposed else self.matrix
        solution, residual = np.zeros(len(right)), right
        size, penalty = float(np.abs(right).max(initial=0)), 0
        target, ends = rtol * size, self.matrix.indptr
        terms = (
            np.bincount(self.matrix.indices, minlength=len(right)) if transposed else np.diff(ends)
        )
        spread = np.sqrt(np.maximum(terms / SHORT_ROW, 1))
        while size > target:
            trial = solution + self._correction(residual, transposed, penalty >= ROBUST_PENALTY)
            left = right - matrix @ trial
            trial_size, before = float(np.abs(left).max()), size
            if trial_size < size or (self._direct and not solution.any()):
                solution, residual, size = trial, left, trial_size
            noise = ROUNDING * float((spread * (abs(matrix) @ np.abs(solution))).max())
            if size <= noise or (self._direct and not size < before / 2):
                break
            if not self._direct and not size < before / GOOD_REDUCTION:
                penalty += 1 if size < before * STALLED_SHARE else ROBUST_PENALTY
                self._direct = self._should_factorise(penalty)
        return solution
