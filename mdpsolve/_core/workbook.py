"""The values of one sheet of an Excel workbook. No formula is ever evaluated."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mdpsolve._core.errors import InputError, suggestion

#: A list of all the changeovers among 250 products unpacks to about 12 MB.
MAX_UNPACKED_BYTES = 32_000_000
_UNCALCULATED = "is a formula with no saved result; open the workbook in a spreadsheet and save it"


@dataclass(frozen=True)
class Unreadable:
    """A cell with no usable value. It is an error only where its value is needed."""

    cause: str


#: A blank cell is the empty string.
Value = str | float | datetime.timedelta | Unreadable


def cell_value(item: object) -> Value:
    """A cell of a workbook or a data frame, as a `Value`."""
    if isinstance(item, datetime.time):
        day = datetime.date.min
        return datetime.datetime.combine(day, item, None) - datetime.datetime.min
    if isinstance(item, datetime.date):
        return Unreadable(f"is a date, {item:%Y-%m-%d}; format the cell as a number, and retype it")
    if isinstance(item, float | datetime.timedelta):
        return item
    return "" if item is None else str(item).strip()


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it would drop
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a malformed part
        cause = str(error).partition("\n")[0][:80]
        raise InputError(f"the workbook is damaged or cut short ({cause})") from None


def _awaits_calculation(data: bytes) -> bool:
    """Check the archive, and say whether its writer left the formulas for Excel to work out."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is not an .xlsx workbook; save it as .xlsx or CSV")
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
                "save the sheet alone, or as CSV"
            )
        for part in parts:
            # Only deflate unpacks in bounded steps, and a bounded read exposes an understated size.
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("it is not compressed as a workbook is")
            with archive.open(part) as file:
                content = file.read(part.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise zipfile.BadZipFile("it defines XML entities")
        return bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))


def _choose(book: Any, wanted: str | None, likely: str) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    listing = f"its sheets are {', '.join(map(repr, titles))}"
    if wanted is not None:
        for title in titles:
            if title.strip().casefold() == wanted.strip().casefold():
                return title
        raise InputError(f"it has no sheet {wanted!r}{suggestion(wanted, titles)}; {listing}")
    filled = [
        sheet.title
        for sheet in book.worksheets
        if sheet.sheet_state == "visible" and next(sheet.iter_rows(), None) is not None
    ] or titles[:1]
    if len(filled) > 1:
        named = [title for title in filled if likely and re.search(likely, title, re.IGNORECASE)]
        if len(named) != 1:
            raise InputError(
                f"which sheet is meant? Add its name to the file's, as in FILE.xlsx:{filled[0]}; "
                + listing
            )
        return named[0]
    return filled[0]


def _value(cell: Any, written: Any, stale: bool) -> Value:
    """A cell's value, from its saved result and from what was ``written`` in it."""
    from openpyxl.utils.datetime import to_excel

    if written.data_type == "f":
        # A program that cannot calculate saves nothing, or 0. Either would pass for an answer.
        unsaved = cell.value is None and cell.data_type != "str"
        if unsaved or (stale and cell.value in (0, datetime.time(), datetime.timedelta())):
            return Unreadable(_UNCALCULATED)
    if cell.data_type == "e":
        return Unreadable(f"holds the error {cell.value}")
    if isinstance(cell.value, datetime.datetime):
        shown = re.sub(r'\[.*?\]|".*?"', "", cell.number_format.lower())
        if re.search("[hs]", shown) and not re.search("[dy]", shown):  # a time of over a day
            return datetime.timedelta(days=to_excel(cell.value, cell.parent.parent.epoch))
    return cell_value(cell.value)


def read_workbook(
    data: bytes, wanted: str | None, likely: str, max_cells: int
) -> tuple[str, list[list[Value]]]:
    """A sheet's title and rows: the ``wanted`` one, the only one, or the only ``likely`` one."""
    import openpyxl

    with _damage_reported():
        stale = _awaits_calculation(data)
        books = [
            openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=results, keep_links=False
            )
            for results in (True, False)
        ]
        for sheet in (sheet for book in books for sheet in book.worksheets):
            sheet.reset_dimensions()  # some programs state the wrong ones
        title = _choose(books[0], wanted, likely)
        rows, count = [], 0
        for cells, written in zip(*(book[title].iter_rows() for book in books), strict=True):
            count += max(len(cells), 1)
            if count > max_cells:
                raise InputError(f"the sheet {title!r} spans more than {max_cells:,} cells")
            rows.append([_value(*pair, stale) for pair in zip(cells, written, strict=True)])
        return title, rows
