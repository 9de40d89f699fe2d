"""One reading of a line's tables: the user's answers as they are taken, and what they are told."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.spreadsheets.times import plain_unit
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.choices import Choices
from mdpsolve.models.network.spreadsheets.headings import CURRENCIES, MEANINGS, describe

#: Why a column is ignored, if its user has said so.
ASKED = "as asked"


class Reading(NamedTuple):
    """How a column, or a whole matrix, was read. Its ``meaning`` is None if it was ignored."""

    table: str
    column: str
    meaning: str | None
    unit: str | None
    description: str


def meaning_of(answer: str) -> str:
    """An answer without its unit."""
    return "_".join(headings.words(re.split(r"[(\[]", answer)[0]))


class Account:
    """How the tables were read, and what was assumed."""

    def __init__(self, choices: Choices) -> None:
        self.choices, self.readings, self.notes = choices, list[Reading](), list[str]()
        self.time_unit: str | None = None
        self._answers = {str(key): str(value) for key, value in (choices.columns or {}).items()}
        self._keys = {tuple(headings.words(key)): key for key in self._answers}
        #: Each heading so far, and the key of its answer.
        self._seen: list[tuple[str, str | None]] = []
        #: Each currency that was stated, and the first place.
        self._money: dict[str, str] = {}
        known = [*MEANINGS, "ignore"]
        for key, value in self._answers.items():
            if (meaning := meaning_of(value)) not in known:
                raise InputError(
                    f"{choices.name('columns')}: {key!r} cannot be read as {value!r}"
                    f"{suggestion(meaning, known)}; the meanings are {', '.join(known)}"
                )

    def key(self, text: str) -> str | None:
        """The key of the answer that names a heading, with or without its unit."""
        forms = (tuple(headings.words(part)) for part in (text, re.split(r"[(\[]", text)[0]))
        return next((self._keys[form] for form in forms if form in self._keys), None)

    def answer(self, text: str, letter: str | None) -> str | None:
        """What the user has said that a column means, by its heading or its letter."""
        key = letter if letter in self._answers else self.key(text)
        self._seen.append((text, key))
        return None if key is None else self._answers[key]

    def check_answers(self) -> None:
        """Refuse an answer that no column has taken."""
        titles, taken = zip(*self._seen, strict=True)
        if unused := [key for key in self._answers if key not in taken]:
            cause = f"no column is headed {unused[0]!r}{suggestion(unused[0], titles)}"
            raise InputError(f"{self.choices.name('columns')}: {cause}")

    def read(self, table: str, column: str, meaning: str, units: set[str | None]) -> None:
        """Add a column's reading, given the units of its cells."""
        unit = plain_unit(next(iter(units))) if len(units) == 1 else None
        words = describe(meaning, unit) + (", in each cell's unit" if len(units) > 1 else "")
        self.readings.append(Reading(table, column, meaning, unit, words))

    def ignore(self, table: str, column: str, reason: str) -> None:
        """Add a column that was not read."""
        self.readings.append(Reading(table, column, None, None, f"IGNORED: {reason}"))

    def note(self, remark: str, subjects: Sequence[str | tuple[str, str]]) -> None:
        """Make a remark about some names or changeovers, if there are any."""
        if named := [each if isinstance(each, str) else " to ".join(each) for each in subjects]:
            self.notes.append(f"{remark}: {some(named)}")

    def assume(self, unit: str | None) -> None:
        """Settle the model's unit of time, which is also that of the readings that stated none."""
        self.time_unit = unit
        for place, item in enumerate(self.readings):
            words = describe(item.meaning, unit) if item.meaning else ""
            if item.meaning and describe(item.meaning) == item.description != words:
                self.readings[place] = item._replace(unit=unit, description=f"{words} (assumed)")

    def see_money(self, texts: Iterable[object], place: str) -> None:
        """Note the currencies in the heading and the cells of some costs."""
        for text in dict.fromkeys(map(str, texts)):
            for currency in headings.currencies(text):
                self._money.setdefault(currency, place)

    def currency(self) -> str | None:
        """The one currency of the costs, if they state it. A code is preferred to its sign."""
        signs = {CURRENCIES.get(currency) for currency in self._money}
        stated = [currency for currency in self._money if currency not in signs]
        if len(stated) > 1:
            both = " and ".join(f"{each} ({self._money[each]})" for each in stated[:2])
            raise InputError(f"the costs mix {both}, and money is never converted")
        return next(iter(stated), None)

    def warnings(self) -> list[str]:
        """The notes, after the columns that were ignored unasked."""
        ignored = (r for r in self.readings if not r.meaning and not r.description.endswith(ASKED))
        return [*(f"{r.table}: {r.column}: {r.description}" for r in ignored), *self.notes]
