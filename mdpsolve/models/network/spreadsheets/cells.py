"""A column whose meaning is settled, and the figures in its cells."""

from typing import NamedTuple

from mdpsolve._core.fields import LARGEST, SMALLEST
from mdpsolve._core.spreadsheets.sheet import Sheet
from mdpsolve._core.spreadsheets.times import plain_unit, read_time
from mdpsolve.models.network.spreadsheets.headings import MEANINGS, Counted

#: What people write for "there is none", and for "there is no limit".
_NOTHING = {"", "-", "--", "–", "—", "x", "na", "n/a", "nan", "none", "null"}
_ENDLESS = {"inf", "infinity", "infinite", "∞", "unlimited", "forbidden"}


class Amount(NamedTuple):
    """A time, or a quantity for each unit of time, and where it was read."""

    number: float
    unit: str | None
    is_time: bool
    column: str


class Column(NamedTuple):
    """A column of a table or of a matrix. Each method reads its cell in one row."""

    sheet: Sheet
    place: int
    label: str
    meaning: str
    unit: str | None
    #: How the user can say what 1:30 means here.
    cure: str
    counted: Counted | None = None

    def is_blank(self, row: int, *, endless: bool = False) -> bool:
        """Whether it says that there is none or, if that is the same, that it is ``endless``."""
        text = self.sheet.text(row, self.place).casefold()
        return text in _NOTHING or (endless and text in _ENDLESS)

    def amount(self, row: int, part: str | None = None) -> Amount:
        """A time; or a quantity, which may be for each unit of time, and in a ``part`` of the cell."""
        sheet, place = self.sheet, self.place
        if is_time := MEANINGS[self.meaning].dimension == "time":
            number, unit = read_time(sheet, row, place, self.unit, f"as in {self.cure}")
        else:
            number, unit = sheet.number(row, place, part), plain_unit(self.unit)
        may_be_zero = self.meaning in ("setup_time", "setup_cost", "loss_cost")
        if number < 0 or (number == 0 and not may_be_zero):
            rule = "0 or more" if may_be_zero else "positive"
            raise sheet.error(row, place, f"must be {rule}, not {sheet.text(row, place)}")
        if number and not SMALLEST <= number <= LARGEST:
            raise sheet.error(row, place, f"must lie between {SMALLEST:g} and {LARGEST:g}")
        return Amount(abs(number), unit, is_time, self.label)

    def whole(self, row: int, most: int, advice: str) -> int:
        """A whole number from 1 to ``most``."""
        number = self.sheet.number(row, self.place)
        if not (number.is_integer() and 1 <= number <= most):
            raise self.sheet.error(row, self.place, f"must be {advice}, not {number:g}")
        return int(number)
