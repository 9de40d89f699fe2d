"""The values of one sheet of an Excel workbook. No formula is ever evaluated."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar
from xml.etree import ElementTree

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.files.disk import keep_reading

#: Work on so many rows lies between two looks at the clock.
_STRIDE = 2000
#: A list of all the changeovers among 250 products unpacks to about 12 MB.
MAX_UNPACKED_BYTES = 32_000_000
#: A sheet of few bytes may span any number of empty cells, each of which takes memory.
_MAX_CELLS, _EMPTY_BYTES = 12_000_000, 100
#: The memory that reading takes, for each unpacked byte.
_MEMORY_RATIO = 8
_ZEROS = {"0"}, {0.0}, {"0", 0.0}, {datetime.timedelta()}
_UNCALCULATED = "is a formula with no saved result; open the workbook in a spreadsheet and save it"


@dataclass(frozen=True)
class Unreadable:
    """A cell with no usable value. It is an error only where its value is needed."""

    cause: str


class TwoPartTime(datetime.timedelta):
    """A time shown as 8:15. Excel stores hours and minutes, whatever its typist meant."""


#: A blank cell is the empty string.
Value = str | float | datetime.timedelta | Unreadable
_Rows = list[list[Value]]
Item = TypeVar("Item")


def paced(items: Iterable[Item], budget: Budget | None) -> Iterator[Item]:
    """The same items, for as long as the budget lasts. A short table is never cut off."""
    rest = iter(items)
    while block := list(itertools.islice(rest, _STRIDE)):
        if budget is not None and len(block) == _STRIDE:
            keep_reading(budget, "the table")
        yield from block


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


def _awaits_calculation(data: bytes, budget: Budget | None) -> bool:
    """Check the archive, and say whether its writer left the formulas for Excel to work out."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is not an .xlsx workbook; save it as .xlsx or CSV")
        parts = archive.infolist()
        if (size := sum(part.file_size for part in parts)) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
                "save the sheet alone, or as CSV"
            )
        if budget is not None:
            budget.require_memory(_MEMORY_RATIO * size, "reading the workbook")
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
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    filled = [s.title for s in shown if next(s.iter_rows(), None) is not None] or titles[:1]
    matches = ([t for t in filled if re.search(p, t, re.IGNORECASE)] for p in likely.splitlines())
    named = next(filter(None, matches), list[str]())
    if len(filled) > 1 and len(named) != 1:
        cure = f"Add its name to the file's, as in FILE.xlsx:{filled[0]}"
        raise InputError(f"which sheet is meant? {cure}; {listing}")
    return (named or filled)[0]


def _value(cell: Any) -> Value:
    """A cell's value, or its formula's saved result."""
    from openpyxl.utils.datetime import to_excel

    if cell.data_type == "e":
        return Unreadable(f"holds the error {cell.value}")
    value = cell_value(cell.value)
    if isinstance(cell.value, datetime.datetime | datetime.time | datetime.timedelta):
        shown = re.sub(r'\[(?![hms]+\]).*?\]|".*?"', "", cell.number_format.lower())
        is_time = re.search("[hs]", shown) and not re.search("[dy]", shown)
        if isinstance(cell.value, datetime.datetime) and is_time:  # a time of over a day
            value = datetime.timedelta(days=to_excel(cell.value, cell.parent.parent.epoch))
        if isinstance(value, datetime.timedelta) and "s" not in shown:
            return TwoPartTime(seconds=value.total_seconds())
    return value


def _ranges(events: Iterable[tuple[str, ElementTree.Element]]) -> Iterator[tuple[str, str]]:
    """What openpyxl's quick reader leaves out: ranges such as ``B2:C3``, and what each holds.

    That is a formula whose result is "saved" or "unsaved", or after all those, "merged" cells.
    """
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    row = 0
    for _, element in events:
        if element.tag.endswith("}mergeCell"):
            yield element.attrib["ref"], "merged"
        elif element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 1)), 0
            for cell in element if element.find("*/{*}f") is not None else ():
                column = coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else column + 1
                if (formula := cell.find("{*}f")) is not None:
                    own = f"{get_column_letter(column)}{row}"
                    span = own if formula.get("t") == "shared" else formula.get("ref", own)
                    result = cell.findtext("{*}v", cell.findtext("{*}is"))
                    is_saved = result or (result == "" and cell.get("t") in ("str", "inlineStr"))
                    yield span, "saved" if is_saved else "unsaved"
            element.clear()


def _apply(ranges: Iterable[tuple[str, str]], rows: _Rows, stale: bool, most: int) -> list[str]:
    """Mark the formulas with no result, and fill merged cells. Return the ranges so filled."""
    from openpyxl.utils import range_boundaries

    filled = []
    for span, kind in (each for each in ranges if stale or each[1] != "saved"):
        left, top, right, bottom = range_boundaries(span)
        if (most := most - (right - left + 1) * (bottom - top + 1)) < 0:
            raise InputError(f"the range {span} takes the sheet past the limit on cells")
        rows.extend([] for _ in range(bottom - len(rows)))
        for cells in rows[top - 1 : bottom]:
            cells.extend([""] * (right - len(cells)))
        places = [(r, c) for r in range(top - 1, bottom) for c in range(left - 1, right)]
        value: Value = Unreadable(_UNCALCULATED)
        if kind == "merged":
            value = rows[top - 1][left - 1]
            if isinstance(value, str) and not re.fullmatch(r"[\d\W]+", value):
                places = places[:: right - left + 1]  # words across columns are a title
            if value == "" or len(places) == 1:
                continue
            filled.append(span)
        elif kind == "saved" and {rows[r][c] for r, c in places} - {""} not in _ZEROS:
            continue  # a program that cannot calculate saves 0, which would pass for an answer
        for row, column in places:
            rows[row][column] = value
    return filled


def read_workbook(
    data: bytes, wanted: str | None, likely: str, max_cells: int, budget: Budget | None
) -> tuple[str, _Rows, list[str]]:
    """The title, rows and merged ranges of the ``wanted``, the only, or the only ``likely`` sheet."""
    from openpyxl import load_workbook

    max_cells = min(max_cells, _MAX_CELLS)
    if budget is not None:
        max_cells = min(max_cells, budget.max_memory // _EMPTY_BYTES)
    with _damage_reported():
        stale = _awaits_calculation(data, budget)
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state the wrong ones
        title = _choose(book, wanted, likely)
        rows, count = [], 0
        for cells in paced(book[title].iter_rows(), budget):
            count += max(len(cells), 1)
            if count > max_cells:
                raise InputError(f"the sheet {title!r} spans more than {max_cells:,} cells")
            rows.append([_value(cell) for cell in cells])
        with book[title]._get_source() as source:  # noqa: SLF001
            ranges = _ranges(paced(ElementTree.iterparse(source), budget))
            return title, rows, _apply(ranges, rows, stale, max_cells)
