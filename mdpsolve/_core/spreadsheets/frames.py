"""A pandas or Polars data frame as a sheet. Neither library is imported."""

import contextlib
import decimal
import re
from typing import Any

import numpy as np

from mdpsolve._core.errors import InputError
from mdpsolve._core.labels import plain_text
from mdpsolve._core.spreadsheets.sheet import MAX_CELLS, Sheet
from mdpsolve._core.spreadsheets.workbook import Value, cell_value


class _Frame(Sheet):
    def where(self, row: int, column: int) -> str:
        heading = self.value(0, column)
        return f"row {row - 1} of the column {heading!r}" if row else f"the heading {heading!r}"

    def row_name(self, row: int) -> str:
        return f"row {row - 1}"


def _key(item: Any) -> Any:
    """An item with tuples for its lists and arrays."""
    return tuple(map(_key, item)) if isinstance(item, tuple | list | np.ndarray) else item


def _value(item: object, spellings: dict[Any, str]) -> Value:
    """A cell. Equal tuples, such as (1, 2) and (1.0, 2), get the first one's spelling."""
    if isinstance(item, tuple | list | np.ndarray):
        with contextlib.suppress(TypeError):  # it holds something that cannot be a label
            return spellings.setdefault(_key(item), plain_text(str(item)))
    if isinstance(item, decimal.Decimal):
        item = float(item)
    return "" if isinstance(item, float) and item != item else cell_value(item)


def frame_sheet(frame: Any, name: str) -> Sheet:
    """The frame's headings and then its rows, after its index if that holds names."""
    if not (hasattr(frame, "itertuples") or hasattr(frame, "iter_rows")):
        kind = type(frame).__name__
        raise InputError(f"{name} must be a path, or a pandas or Polars DataFrame, not {kind}")
    if frame.shape[0] * frame.shape[1] > MAX_CELLS:
        raise InputError(f"{name} has more than the limit of {MAX_CELLS:,} cells")
    headings = list(frame.columns)
    if hasattr(frame, "iter_rows"):
        rows = list(frame.iter_rows())
    else:
        index = frame.index
        counts = index.dtype.kind == "i" and index.name is None
        if not counts or set(map(str, index)) <= set(map(str, headings)):
            frame = frame.reset_index(allow_duplicates=True)
            headings = [*index.names, *headings]
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    headings = ["" if re.fullmatch(r"Unnamed: \d+", str(item)) else item for item in headings]
    spellings: dict[Any, str] = {}
    return _Frame(name, [[_value(item, spellings) for item in row] for row in (headings, *rows)])
