"""A sweep's records as tidy rows, and as tables."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mdpsolve._core.display import digits, tables
from mdpsolve._core.display.units import Units
from mdpsolve._core.files.disk import write_text
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.sweep.task import Plan

Row = dict[str, Any]
TABLES = "sweep.csv", "sweep.md", "sweep.tex"


def _row(plan: Plan, index: int, record: Record | None) -> Row:
    policy, point = plan.locate(index)
    if record is None:
        record = {"status": "pending"}
    elif record["error"]:
        record = {"status": "failed", "note": record["error"]}
    row = plan.grid.values(point) | {column: record.get(column) for column in plan.grid.columns}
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
                row["gap"] *= math.copysign(1, best["average_cost"])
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


def value_text(value: float) -> str:
    """A quantity's value, for a person to read."""
    return "unlimited" if math.isinf(value) else f"{value:.6g}"


def _cell(row: Row) -> str:
    if row["status"] == "estimated":
        return f"about {digits.rough(row['average_cost'], 4)} (not proven)"
    if row["lower"] is not None:
        return digits.interval(row["lower"], row["upper"])
    if row["average_cost"] is None:
        return row["status"]
    return digits.estimate(row["average_cost"], row["half_width"])


def summary(rows: Sequence[Row], count: int) -> tables.Lines:
    """A line for each point of ``count`` quantities, with the optimum and each policy's cost."""
    names = list(rows[0])[:count]
    _, *policies = dict.fromkeys(row["policy"] for row in rows)
    lines = [
        [*map(value_text, values), *map(_cell, group)]
        for values, group in itertools.groupby(rows, lambda row: [row[name] for name in names])
    ]
    return [[*names, "optimum (proven)", *policies], *lines]


def write_tables(folder: Path, rows: Sequence[Row], count: int, units: Units) -> None:
    """Write the `TABLES`: every row as CSV, and the `summary` as Markdown and LaTeX."""
    lines = summary(rows, count)
    title = units.cost_heading("Long-run average cost")
    title += ". Policies are simulated, with 95% intervals"
    texts = (
        tables.as_csv([rows[0], *(row.values() for row in rows)]),
        tables.as_markdown(title, lines),
        tables.as_latex(title, lines, count),
    )
    for name, text in zip(TABLES, texts, strict=True):
        write_text(folder / name, text)
