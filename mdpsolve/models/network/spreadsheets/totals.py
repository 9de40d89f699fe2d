"""Rows of totals and averages among the products, told by their labels and by their figures."""

import math

from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.sheet import Sheet

#: A total may have been rounded to three digits.
_ROUNDING = 0.005


def _figure(sheet: Sheet, row: int, column: int) -> float:
    try:
        return sheet.number(row, column)
    except InputError:
        return math.nan  # the fault is named if the row is read


def _sums_up(own: list[float], others: list[list[float]]) -> bool:
    """Whether the first figure is the others' sum, or else each is their sum or unequal ones' mean."""
    if len(others) < 2:
        return False
    columns = list(zip(*others, strict=True))
    pairs = [(x, sum(column)) for x, column in zip(own, columns, strict=True) if not math.isnan(x)]
    if math.isclose(own[0], sum(columns[0]), rel_tol=_ROUNDING):
        return True
    if len(set(columns[0])) < 2 or len(pairs) < 2:
        return False
    return all(
        any(math.isclose(x * count, total, rel_tol=_ROUNDING) for count in (1, len(others)))
        for x, total in pairs
    )


def without_totals(sheet: Sheet, rows: list[int], label: int, columns: list[int]) -> list[int]:
    """Drop the totals, and name any row that is kept but may be one. Demand is the first column."""
    rows, kept = layout.without_totals(sheet, rows, [label, *columns]), []
    for row in rows:
        if layout.is_total(sheet.text(row, label)):
            sheet.note("skipped as a total", sheet.row_name(row))
        else:
            kept.append(row)
    figures = {row: [_figure(sheet, row, column) for column in columns] for row in kept}
    is_worded = {row: layout.mentions_total(sheet.text(row, label)) for row in kept}
    plain = [row for row in kept if not is_worded[row]]
    for row in list(kept):
        groups = [[other for other in plain if other != row]]
        if is_worded[row]:  # a subtotal sums the rows just above it
            above = [other for other in plain if other < row]
            groups += [above[start:] for start in range(len(above))]
        adds_up = any(_sums_up(figures[row], [figures[r] for r in group]) for group in groups)
        if adds_up and (is_worded[row] or not sheet.text(row, label)):
            sheet.note("skipped as a total", sheet.row_name(row))
            kept.remove(row)
        elif adds_up or is_worded[row]:
            remark = (
                "read as a product, though it looks like a total or an average; if so, remove it"
            )
            sheet.note(remark, sheet.row_name(row))
    return kept
