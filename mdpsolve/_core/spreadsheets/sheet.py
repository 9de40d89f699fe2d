"""A CSV file or an Excel sheet as a grid of cells, however it was saved.

Rows and columns count from 0, and none is dropped, so that a message can name a cell as a
spreadsheet does. Errors do not name the file: work inside ``about(sheet.name)``.
"""

import csv
import io
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from mdpsolve._core.budget import Budget
from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import MAX_TEXT_BYTES, PathLike, about, unicode_encoding
from mdpsolve._core.spreadsheets.workbook import Item, Unreadable, Value, paced, read_workbook

#: Twice the rows of an Excel sheet, whose formatting often runs to the last of them.
MAX_CELLS = 2_100_000
#: The most memory that a cell of text takes, from the file to the model made of it.
_CELL_BYTES = 150
#: In order of preference: a comma may also be a decimal mark.
_SEPARATORS = "\t;|,"
#: Enough text to hold a title, a header and some rows of the widest table.
_SAMPLE_CHARACTERS = 50_000
#: No number is longer, and the patterns below take quadratic time.
_LONGEST_NUMBER = 60
_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
#: A number that no decimal mark or grouping can make into another.
_PLAIN = re.compile(r"-?(?:[0-9]+|0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))")
#: A row and a column.
Cell = tuple[int, int]
_CURRENCY = "$€£¥₹"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class TableNote(UserWarning):
    """What was assumed, or left unused, in reading a table."""


def column_name(column: int) -> str:
    """A column's letters: A for 0, and AA for 26."""
    before, last = divmod(column, 26)
    return (column_name(before - 1) if before else "") + chr(ord("A") + last)


def _readings(text: str) -> dict[str, float]:
    """The number that ``text`` spells, for each decimal mark with which it spells one."""
    if len(text) > _LONGEST_NUMBER:
        return {}
    if _PLAIN.fullmatch(text):
        return dict.fromkeys("." if "." in text else ".,", float(text))
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip(_CURRENCY + " ")
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def value_text(value: Value) -> str:
    """A value as text, without the apostrophe that `files.cell_text` may have put before it."""
    if isinstance(value, Unreadable):
        raise InputError(value.cause)
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    text = str(value)
    return unicodedata.normalize("NFC", text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text)


@dataclass
class Sheet:
    """Cells by row and column. Rows may differ in length, and a blank cell is the empty string."""

    name: str
    rows: list[list[Value]]
    #: What was assumed or left unused, for the user to check, and the places where it was.
    notes: dict[str, dict[str, None]] = field(default_factory=dict)
    separator: str | None = None
    #: The decimal mark, if the user has stated it.
    decimal: str | None = None
    #: How many of the file's rows have been let go, where it is read a block at a time.
    offset: int = 0
    budget: Budget | None = None
    _figures: tuple[Sequence[int], Collection[int]] | None = None
    _marks: set[str] | None = None

    def note(self, remark: str, *places: str) -> None:
        """Keep a remark for the user, with any places that it is about."""
        self.notes.setdefault(remark, {}).update(dict.fromkeys(places))

    def told(self) -> list[str]:
        """The notes, as their user reads them."""
        return [
            f"{self.name}: {some(list(places))}: {remark}" if places else f"{self.name}: {remark}"
            for remark, places in self.notes.items()
        ]

    def warn(self) -> None:
        """Give each note as a warning."""
        for note in self.told():
            warn_caller(note, TableNote)

    def paced(self, items: Iterable[Item]) -> Iterator[Item]:
        """The same items, for as long as the sheet's budget lasts."""
        return paced(items, self.budget)

    def filled_rows(self, most: int | None = None) -> list[int]:
        """The rows that hold something, or at ``most`` so many of the first."""
        filled = (row for row, cells in enumerate(self.rows) if cells.count("") < len(cells))
        return list(itertools.islice(filled, most))

    def filled_columns(self, row: int) -> list[int]:
        """The columns in which a row holds something."""
        return [column for column, cell in enumerate(self.rows[row]) if cell != ""]

    def value(self, row: int, column: int) -> Value:
        """What a cell holds."""
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def where(self, row: int, column: int) -> str:
        """A cell's name for a message, such as ``cell B3``."""
        return f"cell {column_name(column)}{self.offset + row + 1}"

    def row_name(self, row: int) -> str:
        """A row's name for a message."""
        return f"row {self.offset + row + 1}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        """An error about a cell, whose ``cause`` begins with a verb."""
        return InputError(f"{self.where(row, column)} {cause}")

    def text(self, row: int, column: int) -> str:
        """A cell as text."""
        try:
            return value_text(self.value(row, column))
        except InputError as error:
            raise self.error(row, column, str(error)) from None

    def number(self, row: int, column: int, part: str | None = None) -> float:
        """A cell, or a ``part`` of its text, as a finite number. A fraction is one."""
        text = self.text(row, column) if part is None else part
        if part is None and isinstance(value := self.value(row, column), float):
            number = value
        elif text.count("/") == 1 and not re.search(r"\d\s+\d", text):
            top, bottom = (self._spelt(row, column, side) for side in text.split("/"))
            number = top / bottom if bottom else math.inf
        else:
            number = self._spelt(row, column, text)
        if not math.isfinite(number):
            raise self.error(row, column, f"must be a finite number, not {text!r}")
        return number

    def _spelt(self, row: int, column: int, text: str) -> float:
        readings, whole = _readings(text), self.text(row, column)[:_LONGEST_NUMBER]
        if self.decimal is not None and readings:
            if self.decimal not in readings:
                cause = f"holds {whole!r}, but the decimal mark was given as {self.decimal!r}"
                raise self.error(row, column, cause)
            return readings[self.decimal]
        if not readings:
            cause = f"must be a number, not {whole!r}" if whole else "is blank, and needs a number"
            if whole.startswith("="):
                cause += "; save the formula's result in its place"
            raise self.error(row, column, cause)
        if len(set(readings.values())) == 1:
            return readings.popitem()[1]
        if len(marks := self._evident_marks()) != 1:
            low, high = sorted(readings.values())
            question = f"is that {low:g} or {high:g}?"
            raise AmbiguousNumber(f"{self.where(row, column)} holds {whole!r}: {question}")
        return readings[next(iter(marks))]

    def take_figures_from(self, rows: Sequence[int], columns: Collection[int]) -> None:
        """Say which cells are read as numbers, so that no other settles the decimal mark."""
        self._figures, self._marks = (rows, columns), None

    def _evident_marks(self) -> set[str]:
        """The decimal marks of the figures that can be read in only one way."""
        if self._marks is None:
            everything = range(len(self.rows)), range(max(map(len, self.rows)))
            rows, columns = self._figures or everything
            cells = {self.value(row, column) for row in self.paced(rows) for column in columns}
            texts = [cell.rstrip(".,% ") for cell in self.paced(cells) if isinstance(cell, str)]
            readings = map(_readings, self.paced(texts))
            self._marks = {next(iter(found)) for found in readings if len(found) == 1}
            has_commas = any("," in text and _readings(text) for text in texts)
            if not self._marks and self.separator == "," and not has_commas:
                self._marks = {"."}
        return self._marks


class AmbiguousNumber(InputError):
    """A number such as 1,200, in a sheet that does not show its decimal mark."""


def split_sheet_name(path: PathLike) -> tuple[str, str | None]:
    """The file and the sheet of ``book.xlsx:Sheet``. Excel allows no colon in a sheet's name."""
    text = os.fspath(path)
    match = re.fullmatch(r"(.+\.xls[xm]):([^:/\\]+)", text, re.IGNORECASE)
    return (match[1], match[2]) if match and not os.path.exists(text) else (text, None)


def _decode(data: bytes) -> tuple[str, list[str]]:
    encoding, notes = unicode_encoding(data[:4]), []
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError("it is not valid Unicode; save it as CSV UTF-8") from None
        text = data.decode("cp1252", "replace")
        notes = ["it was read as Windows-1252; if a name looks wrong, save it as CSV UTF-8"]
    if "\0" in text or (notes and "\ufffd" in text):
        raise InputError("this is not text in Unicode or Windows-1252; save it as CSV UTF-8")
    return _INVISIBLE.sub("", text), notes


def _split(text: str, separator: str) -> Iterator[list[Value]]:
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # a quarter of a StringIO's size
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield list(map(str.strip, cells))
    except csv.Error:
        raise InputError(f"line {reader.line_num}: a cell is too long; is a quote open?") from None


def _separator(text: str) -> str:
    """The separator that frees the most numbers, or else that splits the most rows."""
    rows = {mark: list(_split(text[:_SAMPLE_CHARACTERS], mark)) for mark in _SEPARATORS}
    numeric = re.compile(r"\W?\d[^\t;|,]*(,\d[^\t;|,]*)?").fullmatch

    def merit(mark: str) -> tuple[int, int]:
        split = [cells for cells in rows[mark] if len(cells) > 1]
        numbers = sum(bool(numeric(str(cell))) for cells in split for cell in cells)
        return numbers, 0 if numbers else len(split)

    return max(_SEPARATORS, key=merit)


def _content(file: str, max_bytes: int, budget: Budget | None) -> bytes:
    with open(file, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size  # 0 for a pipe
        if budget is not None:
            budget.require_memory(4 * size, "opening the table")
        data = b"" if size > max_bytes else stream.read(size or max_bytes + 1)
    if max(size, len(data)) > max_bytes:
        raise InputError(f"the file is larger than the limit of {max_bytes // 10**6} MB")
    if data.startswith(_OLD_EXCEL):
        raise InputError("this is an .xls file, or has a password; save it as .xlsx or CSV")
    return data


def open_sheet(
    path: PathLike, likely: str, max_bytes: int, max_cells: int, budget: Budget | None = None
) -> tuple[Sheet, Iterator[list[Value]]]:
    """A sheet with no rows yet, and its rows as they are parsed. See `read_sheet`."""
    file, wanted = split_sheet_name(path)
    sheet = Sheet(file, [], budget=budget)
    data = _content(file, max_bytes, budget)
    if data.startswith(_ZIP) or wanted is not None:
        title, rows, merged = read_workbook(data, wanted, likely, max_cells, budget)
        sheet.name = f"{file}:{title}"
        for span in merged:
            sheet.note("merged, so each of its cells was given the same value", span)
        return sheet, iter(rows)
    text, notes = _decode(data)
    sheet.notes = {note: {} for note in notes}
    if stated := re.match(r'"?sep=([^\w\r\n"])"?(?=[\r\n])', text):  # Excel's own hint
        text = text[stated.end() :]
    sheet.separator = stated[1] if stated else _separator(text)
    cells = text.count(sheet.separator) + max(text.count("\n"), text.count("\r"))
    if cells > max_cells:
        raise InputError(f"the file has more than the limit of {max_cells:,} cells")
    if budget is not None:
        budget.require_memory(_CELL_BYTES * cells + 2 * len(data), f"reading {cells:,} cells")
    return sheet, sheet.paced(_split(text, sheet.separator))


def read_sheet(
    path: PathLike,
    *,
    likely: str = "",
    max_bytes: int = MAX_TEXT_BYTES,
    max_cells: int = MAX_CELLS,
    budget: Budget | None = None,
) -> Sheet:
    """Read a CSV file or a sheet of a workbook. The content, and not the suffix, says which.

    Of several sheets, it takes the one named as in ``book.xlsx:Sheet``, or else the only one whose
    title matches the pattern ``likely``. Each further line of that is a pattern to try if none matches.
    """
    with about(split_sheet_name(path)[0]):
        sheet, rows = open_sheet(path, likely, max_bytes, max_cells, budget)
        sheet.rows = list(rows)
    return sheet
