"""Rows of totals and averages among the products, told by their labels and by their figures."""

import functools
import math

from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.sheet import Sheet

#: A total may have been rounded to three digits.
_is_near = functools.partial(math.isclose, rel_tol=0.005)


def _figure(sheet: Sheet, row: int, column: int) -> float:
    try:
        return sheet.number(row, column)
    except InputError:
        return math.nan  # the fault is named if the row is read


def _sums_up(own: list[float], others: list[list[float]]) -> bool:
    """Whether the first figure is the others' sum, or else each is their sum or unequal ones' mean."""
    if len(others) < 2:
        return False
    totals, firsts = map(sum, zip(*others, strict=True)), {figures[0] for figures in others}
    pairs = [(x, total) for x, total in zip(own, totals, strict=True) if not math.isnan(x)]
    if _is_near(own[0], sum(figures[0] for figures in others)):
        return True
    each = all(_is_near(x, total) or _is_near(x * len(others), total) for x, total in pairs)
    return each and len(firsts) > 1 and len(pairs) > 1


def without_totals(sheet: Sheet, rows: list[int], label: int, columns: list[int]) -> list[int]:
    """Drop the totals, and name any row that is kept but may be one. Demand is the first column."""
    rows = layout.without_totals(sheet, rows, [label, *columns])
    labels = {row: sheet.text(row, label) for row in rows}
    figures = {row: [_figure(sheet, row, column) for column in columns] for row in rows}
    plain, kept = [row for row in rows if not layout.mentions_total(labels[row])], []
    for row in rows:
        groups, is_worded = [[other for other in plain if other != row]], row not in plain
        if is_worded:  # a subtotal sums the rows just above it
            above = [other for other in plain if other < row]
            groups += [above[start:] for start in range(len(above))]
        adds_up = any(_sums_up(figures[row], [figures[r] for r in group]) for group in groups)
        if layout.is_total(labels[row]) or (adds_up and (is_worded or not labels[row])):
            sheet.note("skipped as a total", sheet.row_name(row))
            continue
        kept.append(row)
        if is_worded or adds_up:
            remark = "though it looks like a total or an average; if so, remove it"
            sheet.note(f"read as a product, {remark}", sheet.row_name(row))
    return kept
