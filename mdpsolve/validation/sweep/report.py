"""A sweep's records as tidy rows, and as a CSV file."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mdpsolve._core.display import digits
from mdpsolve._core.files.disk import cell_text, write_text
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.sweep.task import Plan

Row = dict[str, Any]
#: A row's columns, after those of the quantities.
COLUMNS = (
    *("policy", "status", "average_cost", "half_width", "lower", "upper", "gap"),
    *("holding", "switching", "losses", "lost_share", "note"),
)


def _row(plan: Plan, index: int, record: Record | None) -> Row:
    policy, point = plan.locate(index)
    if record is None:
        record = {"status": "pending"}
    elif record["error"]:
        record = {"status": "failed", "note": record["error"]}
    row = plan.grid.values(point) | {column: record.get(column) for column in COLUMNS}
    return row | {"policy": policy, "note": record.get("note", "")}


def build_rows(plan: Plan, records: Mapping[int, Record]) -> tuple[Row, ...]:
    """For each point, the optimum's row and then each policy's."""
    rows = []
    for point in range(len(plan.grid)):
        indices = range(point, len(plan), len(plan.grid))
        *others, best = (_row(plan, index, records.get(index)) for index in indices)
        for row in others:
            if best["average_cost"] and row["average_cost"] is not None:
                row["gap"] = row["average_cost"] / best["average_cost"] - 1
        rows += [best, *others]
    return tuple(rows)


def readable(row: Row) -> Row:
    """A row for a person: an optimum has only the digits that its bounds support."""
    cost, lower, upper = row["average_cost"], row["lower"], row["upper"]
    if lower is None or upper is None:
        return row
    low, high = digits.ends(lower, upper)
    text = None if cost is None else digits.bounded(cost, lower, upper)
    return row | {"average_cost": text, "lower": low, "upper": high}


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """A line for each row. A figure that is unknown leaves its cell empty."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [cell_text(cell) if isinstance(cell, str) else cell for cell in line]
        for line in (rows[0], *(row.values() for row in rows))
    )
    write_text(path, text.getvalue())
