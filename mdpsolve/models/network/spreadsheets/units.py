"""The conversion of times and rates to the model's one unit."""

from fractions import Fraction

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import positive
from mdpsolve._core.spreadsheets.times import HOURS, UNITS, plain_unit
from mdpsolve.models.network.spreadsheets.account import Account
from mdpsolve.models.network.spreadsheets.cells import Amount

_DAYS = {"day": Fraction(1), "week": Fraction(7), "month": Fraction(365, 12), "year": Fraction(365)}


def unit_named(word: object, field: str) -> str:
    """The unit that an option names."""
    if (unit := UNITS.get(str(word).strip().casefold())) is None:
        known = ", ".join([*HOURS, "shift", *_DAYS])
        raise InputError(f"{field} must be one of {known}, not {word!r}")
    return unit


class Clock:
    """The model's unit of time: the one asked for, or else the first that the tables state."""

    def __init__(self, amounts: list[Amount], account: Account) -> None:
        choices = account.choices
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
                assumed = f"no unit of time is stated for {silent}, so the {self.unit} was assumed"
                account.notes.append(
                    f"{assumed}; if that is wrong, use {choices.name('time_unit')}"
                )
        account.assume(self.unit)
        self._hours = _lengths({*stated, self.unit} - {None}, account)

    def convert(self, amount: Amount) -> float:
        """An amount in the model's unit."""
        if amount.unit in (None, self.unit):
            return amount.number
        ratio = self._hours[amount.unit] / self._hours[self.unit]
        return float(Fraction(amount.number) * (ratio if amount.is_time else 1 / ratio))

    def rate(self, amount: Amount, phases: int = 1) -> float:
        """The rate of each of some equal ``phases``, from the mean time or the rate of the whole."""
        return phases / self.convert(amount) if amount.is_time else phases * self.convert(amount)


def _lengths(used: set[str | None], account: Account) -> dict[str | None, Fraction]:
    """The hours in each unit. Whether a day is a working day is not for a table to say."""
    choices, field, given = account.choices, account.choices.name("hours_per"), {}
    for word, number in (choices.hours_per or {}).items():
        if (unit := unit_named(word, field)) not in (*_DAYS, "shift"):
            raise InputError(f"{field} is for a shift, day, week, month or year, not {word!r}")
        given[unit] = Fraction(positive(number, f"{field} {word}"))
    if given and (len(used) < 2 or used <= set(HOURS)):
        raise InputError(f"{field} has no effect: no shift, day or longer unit is converted")
    days = {unit: count * given.get("day", 24) for unit, count in _DAYS.items()}
    hours: dict[str | None, Fraction] = dict((HOURS | days | given).items())
    if len(used) > 1 and "shift" in used - set(given):
        answer = choices.spell("hours_per", {"shift": 8})
        raise InputError(f"how many hours has a shift? Answer as in {answer}")
    for unit in (unit for unit in _DAYS if len(used) > 1 and unit in used - set(given)):
        cure = f"if the line runs for fewer, use {choices.spell('hours_per', {unit: 'HOURS'})}"
        account.notes.append(f"a {unit} was taken as {float(hours[unit]):g} hours; {cure}")
    return hours
