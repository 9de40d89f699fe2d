"""A CSV file or an Excel sheet as a grid of cells, however it was saved.

Rows and columns count from 0, and none is dropped, so that a message can name a cell as a
spreadsheet does. Errors do not name the file: work inside ``about(sheet.name)``.
"""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from mdpsolve._core.errors import InputError
from mdpsolve._core.files import MAX_TEXT_BYTES, PathLike, about, unicode_encoding
from mdpsolve._core.workbook import Unreadable, Value, read_workbook

#: Twice the rows of an Excel sheet, whose formatting often runs to the last of them.
MAX_CELLS = 2_100_000
#: In order of preference: a comma may also be a decimal mark.
_SEPARATORS = "\t;|,"
#: Enough text to hold a title, a header and some rows of the widest table.
_SAMPLE_CHARACTERS = 50_000
#: No number is longer, and the patterns below take quadratic time.
_LONGEST_NUMBER = 60
_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_CURRENCY = "$€£¥₹"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def column_name(column: int) -> str:
    """A column's letters: A for 0, and AA for 26."""
    before, last = divmod(column, 26)
    return (column_name(before - 1) if before else "") + chr(ord("A") + last)


def _readings(text: str) -> dict[str, float]:
    """The number that ``text`` spells, for each decimal mark with which it spells one."""
    if len(text) > _LONGEST_NUMBER:
        return {}
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip(_CURRENCY + " ")
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


@dataclass
class Sheet:
    """Cells by row and column. Rows may differ in length, and a blank cell is the empty string."""

    name: str
    rows: list[list[Value]]
    #: What was assumed in reading the file, for its user to check.
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    #: The decimal mark, if the user has stated it.
    decimal: str | None = None

    def filled_rows(self) -> list[int]:
        """The rows that hold something."""
        return [row for row, cells in enumerate(self.rows) if cells.count("") < len(cells)]

    def filled_columns(self, row: int) -> list[int]:
        """The columns in which a row holds something."""
        return [column for column, cell in enumerate(self.rows[row]) if cell != ""]

    def value(self, row: int, column: int) -> Value:
        """What a cell holds."""
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def where(self, row: int, column: int) -> str:
        """A cell's name for a message, such as ``cell B3``."""
        return f"cell {column_name(column)}{row + 1}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        """An error about a cell, whose ``cause`` begins with a verb."""
        return InputError(f"{self.where(row, column)} {cause}")

    def text(self, row: int, column: int) -> str:
        """A cell as text, without the apostrophe that `files.cell_text` may have put before it."""
        value = self.value(row, column)
        if isinstance(value, Unreadable):
            raise self.error(row, column, value.cause)
        if isinstance(value, float):
            return str(value).removesuffix(".0")
        return unicodedata.normalize("NFC", re.sub(r"^'(?=[=+\-@])", "", str(value)))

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
        if self._evident_mark is None:
            low, high = sorted(readings.values())
            raise AmbiguousNumber(
                f"{self.where(row, column)} holds {whole!r}: is that {low:g} or {high:g}?"
            )
        return readings[self._evident_mark]

    @cached_property
    def _evident_mark(self) -> str | None:
        """The decimal mark of the numbers that can be read in only one way, if they agree."""
        texts = {cell for cells in self.rows for cell in cells if isinstance(cell, str)}
        marks = {next(iter(found)) for found in map(_readings, texts) if len(found) == 1}
        if not marks and self.separator == ",":
            return None if any("," in text and _readings(text) for text in texts) else "."
        return marks.pop() if len(marks) == 1 else None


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
    return text.translate(_INVISIBLE), notes


def _split(text: str, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield [cell.strip() for cell in cells]
    except csv.Error:
        raise InputError(f"line {reader.line_num}: a cell is too long; is a quote open?") from None


def _separator(text: str) -> str:
    """The separator that frees the most numbers, or else that splits the most rows."""
    rows = {mark: list(_split(text[:_SAMPLE_CHARACTERS], mark)) for mark in _SEPARATORS}
    numeric = re.compile(r"\W?\d[^\t;|,]*(,\d[^\t;|,]*)?").fullmatch

    def merit(mark: str) -> tuple[int, int]:
        split = [cells for cells in rows[mark] if len(cells) > 1]
        numbers = sum(bool(numeric(cell)) for cells in split for cell in cells)
        return numbers, 0 if numbers else len(split)

    return max(_SEPARATORS, key=merit)


def read_sheet(
    path: PathLike, *, likely: str = "", max_bytes: int = MAX_TEXT_BYTES, max_cells: int = MAX_CELLS
) -> Sheet:
    """Read a CSV file or a sheet of a workbook. The content, and not the suffix, says which.

    Of several sheets, it takes the one named as in ``book.xlsx:Sheet``, or else the only one whose
    title matches the pattern ``likely``.
    """
    file, wanted = split_sheet_name(path)
    with about(file):
        with open(file, "rb") as stream:
            data = stream.read(max_bytes + 1)
        if len(data) > max_bytes:
            raise InputError(f"the file is larger than the limit of {max_bytes // 10**6} MB")
        if data.startswith(_OLD_EXCEL):
            raise InputError("this is an .xls file, or has a password; save it as .xlsx or CSV")
        if data.startswith(_ZIP) or wanted is not None:
            title, rows = read_workbook(data, wanted, likely, max_cells)
            return Sheet(f"{file}:{title}", rows)
        text, notes = _decode(data)
        if stated := re.match(r'"?sep=([^\w\r\n"])"?(?=[\r\n])', text):  # Excel's own hint
            text = text[stated.end() :]
        separator = stated[1] if stated else _separator(text)
        if text.count(separator) + max(text.count("\n"), text.count("\r")) > max_cells:
            raise InputError(f"the file has more than the limit of {max_cells:,} cells")
        return Sheet(file, [list(cells) for cells in _split(text, separator)], notes, separator)
