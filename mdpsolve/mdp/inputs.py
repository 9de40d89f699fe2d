"""Reading the arrays that describe an `MDP`, and checking what they say."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, first_true, frozen, offsets, run_of
from mdpsolve._core.compiled.simd import WIDE
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.choices import Choices, RowSummary, describe

#: A row may miss a sum of 1 by this much, as single precision does. It is then rescaled.
ROW_SUM_TOLERANCE = 1e-5
#: A sum this near to 1 is as near as double precision gets, so its row is kept as given.
ROW_SUM_ROUNDING = 1e-14
#: With at most this many actions in a state, comparing every pair is far quicker than sorting.
FEW_ACTIONS = 8
EPISODIC = "if that ends the process, pass episodic=True"


def as_matrix(matrix: Any, field: str) -> sparse.csr_array:
    """A private, canonical copy of a dense or sparse matrix."""
    try:
        source: Any = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if source.ndim != 2 or source.dtype.kind not in "biuf":
            raise ValueError(f"it has {source.ndim} axes and the type {source.dtype}")
        if hasattr(source, "check_format"):
            # SciPy skips this check if the last pointer is 0, and would then write out of bounds.
            if np.any(source.indptr[1:] < source.indptr[:-1]):
                raise ValueError("its indptr must never fall")
            source.check_format()
        result = sparse.csr_array(source, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} must be a matrix of numbers: {error}") from None
    result.sum_duplicates()
    result.eliminate_zeros()
    if max(result.nnz, *result.shape) >= 2**31:
        raise InputError(f"{field} is beyond the limit of 2**31 rows, columns or nonzeros")
    result.indices, result.indptr = (
        part.astype(np.int32, copy=False) for part in (result.indices, result.indptr)
    )
    return result


def per_choice(values: Any, choices: int, field: str, kinds: str) -> NDArray[Any]:
    """An array with an item for each choice, of one of NumPy's ``kinds``."""
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:
        array = np.empty((0, 0))
    if array.shape != (choices,) or (choices and array.dtype.kind not in kinds):
        kind = {"biuf": "number", "f": "number", "iu": "integer", "iufU": "number or text"}[kinds]
        raise InputError(
            f"{field} needs one {kind} for each of the {choices} rows of transitions, "
            f"but has the shape {array.shape} and the type {array.dtype}"
        )
    return array


def vector(values: Any, size: int, field: str) -> Floats:
    """A private copy of ``size`` finite numbers."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.shape != (size,) or not np.isfinite(array).all():
        raise InputError(f"{field} must be {size} finite numbers")
    return array


def without_loops(matrix: sparse.csr_array, owners: Ints) -> tuple[sparse.csr_array, Floats]:
    """The rows with 0 for each one's own state, and their sums."""
    moving = matrix.indices != np.repeat(owners, np.diff(matrix.indptr))
    rest = sparse.csr_array(
        (np.where(moving, matrix.data, 0.0), matrix.indices, matrix.indptr), matrix.shape
    )
    return rest, rest @ np.ones(matrix.shape[1])


def mean_payoffs(matrix: sparse.csr_array, given: Any, field: str) -> Floats:
    """By choice, from payoffs by choice, or by choice and next state."""
    try:
        by_outcome = np.shape(given) == matrix.shape
    except ValueError:
        by_outcome = False
    if not by_outcome:
        return per_choice(given, matrix.shape[0], field, "biuf")
    moves = matrix.tocoo()
    earned = moves.data * as_matrix(given, field)[moves.row, moves.col] if moves.nnz else moves.data
    sums = np.bincount(moves.row, moves.data, matrix.shape[0])
    return np.bincount(moves.row, earned, matrix.shape[0]) / np.where(sums > 0, sums, 1)


def with_ends(
    matrix: sparse.csr_array, owners: Ints, payoffs: Floats, labels: Any, names: Sequence[Any]
) -> tuple[sparse.csr_array, Ints, Floats, Any, Sequence[Any]]:
    """The same arguments, where a state with no action, and a row of zeros, end the process.

    A state with nothing else to do stays put at no cost. Any other such row leads to one more state.
    """
    size, blank = matrix.shape[1], np.diff(matrix.indptr) == 0
    goes_on = np.bincount(owners, ~blank | (payoffs != 0), size) > 0
    if (blank & goes_on[owners]).any():
        last = "end" if "end" not in names else "end of the episode"
        names = range(size + 1) if names == range(size) else [*names, last]
    idle = np.setdiff1d(np.arange(len(names)), owners)
    rows = np.append(np.flatnonzero(blank), len(owners) + np.arange(len(idle)))
    columns = np.append(np.where(goes_on[owners], size, owners)[blank], idle)
    shape = len(owners) + len(idle), len(names)
    matrix.resize(shape)
    matrix = as_matrix(matrix + sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape), "")
    if labels is not None:
        labels = np.append(labels, np.full(len(idle), "end" if labels.dtype.kind == "U" else 0))
    return matrix, np.append(owners, idle), np.append(payoffs, np.zeros(len(idle))), labels, names


def check_choices(mdp: Choices, field: str) -> None:
    """Every state needs an action, no action may be repeated, and every payoff must be finite."""
    counts, owners = np.diff(mdp.starts), mdp.owners
    if (state := first_true(counts == 0)) is not None:
        raise InputError(f"state {mdp.state_labels[state]!r} has no action; {EPISODIC}")
    if (choice := first_true(~np.isfinite(mdp.payoffs))) is not None:
        raise InputError(f"{describe(mdp, choice)}: its {field[:-1]} is {mdp.payoffs[choice]}")
    few = counts.max() <= FEW_ACTIONS
    order = slice(None) if few else np.lexsort((mdp.actions, owners))
    labels = mdp.actions[order]
    for gap in range(1, counts.max() if few else 2):
        repeated = (owners[gap:] == owners[:-gap]) & (labels[gap:] == labels[:-gap])
        if (at := first_true(repeated)) is not None:
            raise InputError(f"{describe(mdp, np.arange(len(labels))[order][at])} is given twice")


def normalise_rows(mdp: Choices, rescale: bool) -> None:
    """Check that each row is a distribution, and rescale those that miss by rounding, or if asked."""
    matrix = mdp.transitions
    if (entry := first_true(~(matrix.data >= 0))) is not None:
        row = run_of(matrix.indptr, entry)
        raise InputError(
            f"{describe(mdp, row)}: the probability of moving to state "
            f"{mdp.state_labels[matrix.indices[entry]]!r} is {matrix.data[entry]}"
        )
    sums = matrix @ np.ones(mdp.state_count)
    usable = (sums > 0) & (sums < np.inf)
    accepted = usable if rescale else np.abs(sums - 1) <= ROW_SUM_TOLERANCE
    if (choice := first_true(~accepted)) is not None:
        fault = f"{describe(mdp, choice)}: its probabilities sum to {sums[choice]:.9g}, not 1"
        if usable[choice]:
            fault += "; rescale=True (--rescale) divides each row by its sum"
        elif sums[choice] < np.inf:
            fault += f"; {EPISODIC}"
        raise InputError(fault)
    inexact = np.abs(sums - 1) > ROW_SUM_ROUNDING
    if inexact.any():
        matrix.data /= np.repeat(np.where(inexact, sums, 1.0), np.diff(matrix.indptr))


def row_summary(mdp: Choices, owners: Ints, reordered: bool) -> RowSummary:
    """Measure the rows, once they are checked."""
    lengths, (_, leaving) = np.diff(mdp.transitions.indptr), without_loops(mdp.transitions, owners)
    room = offsets(np.maximum.reduceat(lengths, mdp.starts[:-1:WIDE]))
    return RowSummary(frozen(leaving), float(leaving.max()), int(lengths.max()), room, reordered)
