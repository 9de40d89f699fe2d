"""The rule that every table follows: a cell is used, or named as unused, or the cause of a question.

The readers of products, changeovers, policies and MDPs say what their headings mean. Which rows
hold figures, and what is said of the rest, is decided here.
"""

import difflib
import re
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise

from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets.sheet import Sheet, column_name

#: How far down the headings are looked for, in rows that hold something.
TITLE_ROWS = 50
#: Four times the columns of the largest matrix.
MAX_COLUMNS = 1000
_TOTAL = (
    r"(?:grand |sub[ -]?|sous-)?tota(?:l[se]?|al|ux)|sum|summe|suma|summa|somm[ae]|soma|σ|∑|overall"
    r"|(?:ins)?gesamt(?:summe)?|zwischensumme|(?:weighted )?(?:average|avg|mean)|median|mittelwert"
    r"|durchschnitt|moyenne|promedio|razem|итого|всего|合计|合計|总计|all (?:products|items)"
)
#: Such a word with only a colon, a count or a remark in brackets; and such a word among others.
_IS_TOTAL = re.compile(rf"(?i)\W*(?:{_TOTAL})[\s:.*=-]*(?:\(.*\)|(?:of )?\d+ (?:products|items))?")
_HAS_TOTAL = re.compile(rf"(?i)(?<![^\W_])(?:{_TOTAL})(?![^\W_])")
_FIGURE = re.compile(r"\W{0,2}\d[\d\W]*(?:[eE][+-]?\d+)?")
_SPLIT = "does a comma in a number, or a stray separator, split a cell?"


def is_total(label: str) -> bool:
    """Whether a label says that its row is a total or an average, and nothing else."""
    return bool(_IS_TOTAL.fullmatch(label))


def mentions_total(label: str) -> bool:
    """Whether a label may be that of a total, as "Line 2 total" and "Total Care" both may."""
    return bool(_HAS_TOTAL.search(label))


def is_figure(cell: object) -> bool:
    """Whether a cell looks like a number or a time."""
    return bool(_FIGURE.fullmatch(str(cell)[:60]))


def respelt(word: str, known: Collection[str]) -> str:
    """The known word of which ``word`` may be a slip, or else ``word``."""
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.8) if len(word) > 2 else []
    return close[0] if close else word


def texts(sheet: Sheet, row: int) -> dict[int, str]:
    """The words and numbers of a row, by column."""
    columns = sheet.filled_columns(row)
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"row {row + 1} has more than the limit of {MAX_COLUMNS:,} columns")
    return {c: sheet.text(row, c) for c in columns if isinstance(sheet.value(row, c), str | float)}


def find_header(sheet: Sheet, is_known: Callable[[str], object]) -> int:
    """The first of the rows with the most known headings, or else with the most cells."""
    if not (rows := sheet.filled_rows(TITLE_ROWS)):
        raise InputError("it is empty")

    def merit(row: int) -> tuple[int, int]:
        cells = [text for text in texts(sheet, row).values() if not is_figure(text)]
        known = sum(bool(is_known(text)) for text in cells)
        return (known, 0) if known > 1 else (0, len(cells))

    return max(rows, key=merit)


def note_titles(sheet: Sheet, header: int, used: Collection[tuple[int, int]] = ()) -> None:
    """Name what stands above the headings, but for a title with no figure and no sign of a unit."""
    for row in range(header):
        cells = {c: text for c, text in texts(sheet, row).items() if (row, c) not in used}
        if len(cells) > 1 or re.search(r"(?i)[\d(\[/%]|\b(in|per)\b", "".join(cells.values())):
            sheet.note("not used, above the headings", sheet.row_name(row))


def body(sheet: Sheet, header: int) -> list[int]:
    """The rows below a header, without its repeats, and remarks after a # or below a gap."""
    rows = []
    for row in sheet.paced(range(header + 1, len(sheet.rows))):
        cells = sheet.rows[row]
        if cells.count("") == len(cells):
            continue
        if cells == sheet.rows[header]:
            sheet.note("skipped as a repeat of the headings", sheet.row_name(row))
        elif not str(cells[0]).startswith("#"):
            rows.append(row)
        elif any(map(is_figure, cells[1:])):
            sheet.note("read in spite of its #, since it holds figures", sheet.row_name(row))
            rows.append(row)
        else:
            sheet.note("skipped as a remark", sheet.row_name(row))
    end = len(rows)
    while end and len(sheet.filled_columns(rows[end - 1])) == 1:
        end -= 1
    while end < len(rows) and rows[end] == (rows[end - 1] if end else header) + 1:
        end += 1
    for row in rows[end:]:
        sheet.note("skipped as a remark", sheet.row_name(row))
    if sheet.separator is not None:
        _check_lengths(sheet, header, rows[:end])
    return rows[:end]


def _may_hold_thousands(sheet: Sheet, row: int) -> bool:
    """Whether two cells side by side may be the halves of a number such as 1,200."""
    pairs = (f"{left},{right}" for left, right in pairwise(sheet.rows[row]))
    spelt = re.compile(r"\W{0,2}[1-9]\d{0,2},\d{3}(\.\d*)?\W{0,2}").fullmatch
    return sheet.separator == "," and any(map(spelt, pairs))


def _check_lengths(sheet: Sheet, header: int, rows: list[int]) -> None:
    """A separator too many or too few moves the cells after it under other headings."""
    length, width = len(sheet.rows[header]), sheet.filled_columns(header)[-1] + 1
    is_ragged = len({len(sheet.rows[row]) for row in rows}) > 1
    for row in sheet.paced(rows):
        cells = sheet.rows[row]
        if len(cells) == length == width:
            continue
        last = sheet.filled_columns(row)[-1]
        if last >= length or (last >= width and sheet.separator == "," and is_figure(cells[last])):
            raise sheet.error(row, last, f"has no heading; {_SPLIT} If not, give it a heading")
        if len(cells) > length and is_ragged and _may_hold_thousands(sheet, row):
            raise InputError(f"{sheet.row_name(row)} has more cells than the header; {_SPLIT}")
        if len(cells) != length and (is_ragged or _may_hold_thousands(sheet, row)):
            more = "more" if len(cells) > length else "fewer"
            remark = f"has {more} cells than the header, so check its columns"
            sheet.note(remark, sheet.row_name(row))


def spare_columns(sheet: Sheet, header: int, rows: list[int], used: Collection[int]) -> list[int]:
    """The columns that hold something and are not ``used``.

    One after the used ones may have caught the end of a row in which 1,200 was split. That is a
    question if only such rows have a figure there.
    """
    width = max(len(sheet.rows[row]) for row in (header, *rows))
    spare = []
    for column in sorted(set(range(width)) - set(used)):
        filled = [row for row in sheet.paced(rows) if sheet.value(row, column) != ""]
        if filled or sheet.value(header, column) != "":
            spare.append(column)
        if sheet.separator == "," and column > max(used, default=width):
            figures = [row for row in sheet.paced(filled) if is_figure(sheet.value(row, column))]
            if 0 < len(figures) < len(rows) and all(_may_hold_thousands(sheet, r) for r in figures):
                cause = f"holds a figure in a column that is not used; {_SPLIT}"
                raise sheet.error(figures[0], column, f"{cause} If not, remove the column")
    return spare


def note_columns(sheet: Sheet, header: int, columns: Iterable[int]) -> None:
    """Name some columns as unused."""
    for column in columns:
        title = str(sheet.value(header, column))[:60]
        sheet.note("not used", f"the column {repr(title) if title else column_name(column)}")


def without_totals(sheet: Sheet, rows: list[int], keys: Collection[int]) -> list[int]:
    """Drop each row that speaks of a total, and is blank in one of the ``keys`` that a row needs."""
    kept = []
    for row in sheet.paced(rows):
        cells = sheet.rows[row]
        is_full = "" not in cells and len(cells) > max(keys)
        lacks = not is_full and any(sheet.value(row, key) == "" for key in keys)
        if lacks and any(mentions_total(str(cell)) for cell in cells):
            sheet.note("skipped as a total", sheet.row_name(row))
        else:
            kept.append(row)
    return kept
