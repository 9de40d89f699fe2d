"""Units of time, and the cells that hold a time."""

import datetime
import re
from fractions import Fraction

from mdpsolve._core.spreadsheets.sheet import Sheet
from mdpsolve._core.spreadsheets.workbook import TwoPartTime

#: A lone m could be a minute or a month. A heading's ``mm:ss`` says how to read ``1:30``.
UNITS = {
    word: spellings.split()[0]
    for spellings in (
        "second seconds sec secs s",
        "minute minutes min mins",
        "m:ss mm:ss min:sec",
        "hour hours hr hrs h hourly h:mm hh:mm h:mm:ss hh:mm:ss",
        "shift shifts",
        "day days d daily",
        "week weeks wk wks weekly",
        "month months mo monthly",
        "year years yr yrs y annum annual yearly",
    )
    for word in spellings.split()
}
HOURS = {"second": Fraction(1, 3600), "minute": Fraction(1, 60), "hour": Fraction(1)}


def plain_unit(unit: str | None) -> str | None:
    """A unit without the way that it is written."""
    return "minute" if unit == "m:ss" else unit


def read_time(
    sheet: Sheet, row: int, column: int, unit: str | None, cure: str
) -> tuple[float, str | None]:
    """A cell such as ``0.5``, ``30 min`` or ``0:30:00``, and its unit: by default, ``unit``."""
    value, text = sheet.value(row, column), sheet.text(row, column)
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
        has_two_parts = isinstance(value, TwoPartTime)
        looks_short = unit == "m:ss" or (unit in ("minute", "second") and has_two_parts)
        if unit == "m:ss" and has_two_parts:
            seconds /= 60
        elif looks_short and seconds >= 3600 and seconds % 60 == 0:
            cause = f"is stored as {seconds / 3600:.4g} hours: was it typed as h:mm or mm:ss?"
            raise sheet.error(row, column, f"{cause} Retype it as a number, or say so, {cure}")
    elif clock := re.fullmatch(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?", text):
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2])
        if clock[3]:
            seconds += float(clock[3].replace(",", "."))
        elif unit == "m:ss":
            seconds /= 60
        elif unit != "hour":
            raise sheet.error(row, column, f"holds {text!r}: is that h:mm or mm:ss? Say so, {cure}")
    elif (own := re.fullmatch(r"(.*\d)\s*([a-z]+)\.?", text[:80].casefold())) and own[2] in UNITS:
        return sheet.number(row, column, own[1]), UNITS[own[2]]
    else:
        return sheet.number(row, column), plain_unit(unit)
    unit = plain_unit(unit)
    unit = unit if unit in HOURS else "hour"
    return seconds / float(3600 * HOURS[unit]), unit
