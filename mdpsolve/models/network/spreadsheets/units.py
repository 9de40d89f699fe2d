"""The conversion of times and rates to the model's one unit."""

from fractions import Fraction
from typing import NamedTuple

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import LARGEST, SMALLEST, positive
from mdpsolve._core.spreadsheets.sheet import Sheet
from mdpsolve._core.spreadsheets.times import HOURS, UNITS, plain_unit
from mdpsolve.models.network.spreadsheets.choices import Account, Choices

_DAYS = {"day": Fraction(1), "week": Fraction(7), "month": Fraction(365, 12), "year": Fraction(365)}


class Amount(NamedTuple):
    """A time, or a quantity for each unit of time, and where it was read."""

    number: float
    unit: str | None
    is_time: bool
    column: str


def unit_named(word: object, field: str) -> str:
    """The unit that an option names."""
    if (unit := UNITS.get(str(word).strip().casefold())) is None:
        known = ", ".join([*HOURS, "shift", *_DAYS])
        raise InputError(f"{field} must be one of {known}, not {word!r}")
    return unit


def check_size(sheet: Sheet, row: int, column: int, number: float, *, zero: bool) -> float:
    """A cell's number, if it is positive or an allowed ``zero``."""
    if number < 0 or (number == 0 and not zero):
        rule = "0 or more" if zero else "positive"
        raise sheet.error(row, column, f"must be {rule}, not {sheet.text(row, column)}")
    if number and not SMALLEST <= number <= LARGEST:
        raise sheet.error(row, column, f"must lie between {SMALLEST:g} and {LARGEST:g}")
    return abs(number)


class Clock:
    """The model's unit of time: the one asked for, or else the first that the tables state."""

    def __init__(self, amounts: list[Amount], choices: Choices, account: Account) -> None:
        stated = list(dict.fromkeys(amount.unit for amount in amounts if amount.unit))
        silent = some(list(dict.fromkeys(amount.column for amount in amounts if not amount.unit)))
        if choices.time_unit is not None:
            self.unit = plain_unit(unit_named(choices.time_unit, choices.name("time_unit")))
        elif len(stated) > 1 and silent:
            raise InputError(
                f"the tables mix {' and '.join(f'{unit}s' for unit in stated)}, so in which unit of "
                f"time is {silent}? Put it in brackets in each heading, or use "
                f"{choices.name('changeover_unit')} for a matrix, or answer for all of them, as in "
                + choices.spell("time_unit", stated[0])
            )
        else:
            self.unit = next(iter(stated), None)
            if stated and silent:
                account.notes.append(
                    f"no unit of time is stated for {silent}, so the {self.unit} was assumed; "
                    f"if that is wrong, use {choices.name('time_unit')}"
                )
        account.time_unit = self.unit
        self._hours = _lengths({*stated, self.unit} - {None}, choices, account)

    def convert(self, amount: Amount) -> float:
        """An amount in the model's unit."""
        if amount.unit in (None, self.unit):
            return amount.number
        ratio = self._hours[amount.unit] / self._hours[self.unit]
        return float(Fraction(amount.number) * (ratio if amount.is_time else 1 / ratio))

    def rate(self, amount: Amount, phases: int = 1) -> float:
        """The rate of each of some equal ``phases``, from the mean time or the rate of the whole."""
        return phases / self.convert(amount) if amount.is_time else phases * self.convert(amount)


def _lengths(
    used: set[str | None], choices: Choices, account: Account
) -> dict[str | None, Fraction]:
    """The hours in each unit. Whether a day is a working day is not for a table to say."""
    field, given = choices.name("hours_per"), {}
    for word, number in (choices.hours_per or {}).items():
        if (unit := unit_named(word, field)) not in (*_DAYS, "shift"):
            raise InputError(f"{field} is for a shift, day, week, month or year, not {word!r}")
        given[unit] = Fraction(positive(number, f"{field} {word}"))
    if given and (len(used) < 2 or used <= set(HOURS)):
        raise InputError(f"{field} has no effect: no shift, day or longer unit is converted")
    days = {unit: count * given.get("day", 24) for unit, count in _DAYS.items()}
    hours: dict[str | None, Fraction] = dict((HOURS | days | given).items())
    if len(used) > 1:
        if "shift" in used and "shift" not in given:
            answer = choices.spell("hours_per", {"shift": 8})
            raise InputError(f"how many hours has a shift? Answer as in {answer}")
        for unit in (unit for unit in _DAYS if unit in used and unit not in given):
            answer = choices.spell("hours_per", {unit: "HOURS"})
            account.notes.append(
                f"a {unit} was taken as {float(hours[unit]):g} hours; if the line runs for fewer, "
                f"use {answer}"
            )
    return hours
