"""Reading the arrays that describe an `MDP`, and checking what they say."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, frozen, offsets
from mdpsolve._core.errors import InputError
from mdpsolve._core.simd import WIDTH
from mdpsolve.mdp.table import LONGEST_STAY, ChoiceTable, RowSummary, describe

#: A row may miss a sum of 1 by this much, as single precision does. It is then rescaled.
ROW_SUM_TOLERANCE = 1e-5
#: A sum this near to 1 is as near as double precision gets, so its row is kept as given.
ROW_SUM_ROUNDING = 1e-14
#: With at most this many actions in a state, comparing every pair is far quicker than sorting.
FEW_ACTIONS = 8


def as_matrix(matrix: Any, field: str) -> sparse.csr_array:
    """A private, canonical copy of a dense or sparse matrix."""
    try:
        source = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if source.ndim != 2 or source.dtype.kind not in "biuf":
            raise ValueError(f"it has {source.ndim} axes and the type {source.dtype}")
        if hasattr(source, "check_format"):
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


def check_choices(mdp: ChoiceTable, field: str) -> None:
    """Every state needs an action, no action may be repeated, and every payoff must be finite."""
    counts, owners = np.diff(mdp.starts), mdp.owners
    for state in np.flatnonzero(counts == 0)[:1].tolist():
        raise InputError(f"state {mdp.state_labels[state]!r} has no action")
    for choice in np.flatnonzero(~np.isfinite(mdp.payoffs)):
        raise InputError(f"{describe(mdp, choice)}: its {field[:-1]} is {mdp.payoffs[choice]}")
    few = counts.max() <= FEW_ACTIONS
    order = slice(None) if few else np.lexsort((mdp.actions, owners))
    labels = mdp.actions[order]
    for gap in range(1, counts.max() if few else 2):
        for at in np.flatnonzero((owners[gap:] == owners[:-gap]) & (labels[gap:] == labels[:-gap])):
            raise InputError(f"{describe(mdp, np.arange(len(labels))[order][at])} is given twice")


def normalise_rows(mdp: ChoiceTable) -> None:
    """Check that each row is a distribution, and rescale those that miss by rounding."""
    matrix = mdp.transitions
    for entry in np.flatnonzero(~(matrix.data >= 0)):
        choice = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        raise InputError(
            f"{describe(mdp, choice)}: the probability of moving to state "
            f"{mdp.state_labels[matrix.indices[entry]]!r} is {matrix.data[entry]}"
        )
    sums = matrix @ np.ones(mdp.state_count)
    for choice in np.flatnonzero(~(np.abs(sums - 1) <= ROW_SUM_TOLERANCE))[:1].tolist():
        raise InputError(
            f"{describe(mdp, choice)}: its probabilities sum to {sums[choice]:.9g}, not 1"
        )
    inexact = np.abs(sums - 1) > ROW_SUM_ROUNDING
    if inexact.any():
        matrix.data /= np.repeat(np.where(inexact, sums, 1.0), np.diff(matrix.indptr))


def row_summary(mdp: ChoiceTable, owners: Ints, reordered: bool) -> RowSummary:
    """Measure the rows, once they are checked."""
    entries = mdp.transitions.indptr
    moves, leaving = without_loops(mdp.transitions, owners)
    # A choice needs room for its moves, and for a step that stays put if its stay may be capped.
    # The extra tenth is a margin for rounding.
    room = np.add.reduceat(moves.data > 0, entries[:-1], dtype=np.int64)
    room += leaving <= 1.1 / LONGEST_STAY * leaving.max()
    blocks = WIDTH * offsets(np.maximum.reduceat(room, mdp.starts[:-1:WIDTH]))
    longest = int(np.diff(entries).max())
    return RowSummary(frozen(leaving), float(leaving.max()), longest, blocks, reordered)
