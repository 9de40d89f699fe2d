"""A sheet with a heading over each column: where it starts, and what each column means."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.layout import texts
from mdpsolve._core.spreadsheets.sheet import Sheet, column_name
from mdpsolve._core.spreadsheets.times import plain_unit, read_time
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.choices import Account, Choices, Reading
from mdpsolve.models.network.spreadsheets.headings import LABELS, MEANINGS, Counted
from mdpsolve.models.network.spreadsheets.units import Amount, check_size

#: What people write for "there is none", and for "there is no limit".
_NOTHING = {"", "-", "--", "–", "—", "x", "na", "n/a", "nan", "none", "null"}
_ENDLESS = {"inf", "infinity", "infinite", "∞", "unlimited", "forbidden"}
_Patterns = dict[str, tuple[str, ...]]


class Column(NamedTuple):
    """A column whose meaning is settled."""

    place: int
    label: str
    meaning: str
    unit: str | None
    counted: Counted | None = None


def is_blank(sheet: Sheet, row: int, column: int, *, endless: bool = False) -> bool:
    """Whether a cell says that there is none or, if that is the same, that it is ``endless``."""
    text = sheet.text(row, column).casefold()
    return text in _NOTHING or (endless and text in _ENDLESS)


def read_amount(sheet: Sheet, row: int, column: Column, cure: str) -> Amount:
    """A time, which may be 0 if it is a changeover's, or a quantity for each unit of time."""
    is_time = MEANINGS[column.meaning].dimension == "time"
    if is_time:
        number, unit = read_time(sheet, row, column.place, column.unit, cure)
    else:
        number, unit = sheet.number(row, column.place), plain_unit(column.unit)
    number = check_size(sheet, row, column.place, number, zero=column.meaning == "setup_time")
    return Amount(number, unit, is_time, column.label)


def read_cost(sheet: Sheet, row: int, column: int) -> float:
    """A cost that may be left out."""
    if is_blank(sheet, row, column):
        return 0.0
    return check_size(sheet, row, column, sheet.number(row, column), zero=True)


def describe(meaning: str, unit: str | None) -> str:
    """A meaning in words, with its unit."""
    _, dimension, description = MEANINGS[meaning]
    if dimension == "time":
        return description + (f", in {plain_unit(unit)}s" if unit else "")
    return description + (f", per {plain_unit(unit) or 'unit of time'}" if dimension else "")


class Answers:
    """The meanings that the user has given to columns, by heading or by letter."""

    def __init__(self, choices: Choices) -> None:
        self._given = {str(key): str(value) for key, value in (choices.columns or {}).items()}
        self.unused = dict.fromkeys(self._given)
        self.seen: list[str] = []
        self._keys = {tuple(headings.words(key)): key for key in self._given}
        for key, value in self._given.items():
            known = [*MEANINGS, "ignore"]
            if (meaning := self.meaning(value)) not in known:
                raise InputError(
                    f"{choices.name('columns')}: {key!r} cannot be read as {value!r}"
                    f"{suggestion(meaning, known)}; the meanings are {', '.join(known)}"
                )

    @staticmethod
    def meaning(answer: str) -> str:
        """An answer without its unit."""
        return "_".join(headings.words(re.split(r"[(\[]", answer)[0]))

    def key(self, text: str) -> str | None:
        """The key that names a heading, with or without its unit."""
        forms = (tuple(headings.words(part)) for part in (text, re.split(r"[(\[]", text)[0]))
        return next((self._keys[form] for form in forms if form in self._keys), None)

    def take(self, text: str, letter: str | None) -> str | None:
        """The answer for a column, if there is one."""
        self.seen.append(text)
        if (key := letter if letter in self._given else self.key(text)) is None:
            return None
        self.unused.pop(key, None)
        return self._given[key]


def find_header(sheet: Sheet, patterns: _Patterns, answers: Answers) -> int:
    """The row of the headings, which may be known or answered."""
    return layout.find_header(sheet, lambda t: headings.candidates(t, patterns) or answers.key(t))


class Table:
    """The ``rows`` of a sheet, and its ``columns`` by role."""

    def __init__(
        self,
        sheet: Sheet,
        patterns: _Patterns,
        choices: Choices,
        answers: Answers,
        account: Account,
    ) -> None:
        self.sheet, self._choices, self._account = sheet, choices, account
        header = find_header(sheet, patterns, answers)
        layout.note_titles(sheet, header)
        self.rows, self._titles = layout.body(sheet, header), texts(sheet, header)
        self._take_units_row()
        if not self.rows:
            raise InputError(f"it has no figures below the headings in row {header + 1}")
        for place in {column for row in self.rows for column in sheet.filled_columns(row)}:
            self._titles.setdefault(place, "")
        self._titles = dict(sorted(self._titles.items()))
        if len(self._titles) < 2:
            raise InputError("it has one column; separate cells by commas, semicolons or tabs")
        self.columns: dict[str, Column] = {}
        self._ignored: dict[int, str] = {}
        #: The role that each empty column would have had.
        self._empty: dict[int, str] = {}
        self._settle(patterns, answers)
        used = [column.place for column in self.columns.values()]
        asked = [place for place, reason in self._ignored.items() if reason == "as asked"]
        for place in layout.spare_columns(sheet, header, self.rows, [*used, *asked]):
            if place not in self._ignored:
                self._ask_if_near(place, patterns)
        self._choose_figures()

    def _choose_figures(self) -> None:
        figures = [c.place for c in self.columns.values() if c.meaning not in LABELS]
        self.sheet.take_figures_from(self.rows, figures)

    def _ask_if_near(self, place: int, patterns: _Patterns) -> None:
        """A column of figures may be one that the table lacks, under a heading not quite known."""
        title = self._titles.get(place, "")
        meanings = headings.nearly(title, patterns)
        if any(MEANINGS[meaning].role in self.columns for meaning in meanings) or not meanings:
            return
        if any(re.search(r"\d", str(self.sheet.value(row, place))) for row in self.rows):
            raise InputError(
                f"what does the column {title!r} hold? It could be {describe(meanings[0], None)}. "
                f"Answer with {self.answer(place, [meanings[0], 'ignore'])}"
            )

    def _take_units_row(self) -> None:
        below = texts(self.sheet, self.rows[0]) if self.rows else {}
        stated = any(headings.parse(f"({text})").unit for text in below.values())
        if stated and not any(re.search(r"\d(?!/[^\W\d])", text) for text in below.values()):
            for place in below.keys() & self._titles.keys():
                if below[place] != self._titles[place]:  # a heading may be merged over both rows
                    self._titles[place] += f" ({below[place].strip('()[]')})"
            del self.rows[0]

    def _key(self, place: int) -> str:
        """What the user can call a column."""
        title = self._titles[place]
        unique = title and list(self._titles.values()).count(title) == 1
        return " ".join(title.split()) if unique else column_name(place)

    def answer(self, place: int, meanings: Iterable[str]) -> str:
        """How to give a column one of some meanings."""
        return " or ".join(self._choices.spell("columns", {self._key(place): m}) for m in meanings)

    def _settle(self, patterns: _Patterns, answers: Answers) -> None:
        allowed, guesses = headings.offered(patterns), {}
        for place, title in self._titles.items():
            letter = column_name(place) if patterns is headings.PRODUCTS else None
            if (answer := answers.take(title, letter)) is None:
                guesses[place] = headings.candidates(title, patterns)
            elif (meaning := answers.meaning(answer)) == "ignore":
                self._ignored[place] = "as asked"
            elif meaning not in allowed:
                raise InputError(f"the column {title!r} cannot be {meaning} in this table")
            else:
                self._adopt(place, meaning, answer if re.search(r"[(\[]", answer) else title)
        answered = set(self.columns)
        for place, found in sorted(guesses.items(), key=lambda item: len(item[1])):
            roles = [MEANINGS[meaning].role for meaning in found if meaning != "ignore"]
            if not roles:
                continue
            if not any(self.sheet.value(row, place) != "" for row in self.rows):
                self._ignored[place], self._empty[place] = "it is empty", roles[0]
            elif roles[0] in (answered if len(found) == 1 else self.columns):
                self._ignored[place] = f"{self.columns[roles[0]].label} is used"
            elif len(found) == 1:
                self._adopt(place, found[0], self._titles[place])
            else:
                kinds = (describe(meaning, None) for meaning in found if meaning != "ignore")
                raise InputError(
                    f"what does the column {self._titles[place]!r} hold? It could be "
                    f"{'; or '.join(kinds)}. Answer with {self.answer(place, found)}"
                )
        first = next(iter(self._titles))
        if first in guesses and not self._titles[first] and not {"name", "from"} & {*self.columns}:
            self._adopt(first, "name", "")

    def _adopt(self, place: int, meaning: str, wording: str) -> None:
        """Give a column its meaning, and the unit that ``wording`` states."""
        role, dimension, _ = MEANINGS[meaning]
        heading, title = headings.parse(wording), self._titles[place]
        if (rival := self.columns.get(role)) is not None:
            raise InputError(
                f"which column gives the {role}, {rival.label} or {self._key(place)!r}? Answer with "
                f"{self.answer(place, ['ignore'])} or {self.answer(rival.place, ['ignore'])}"
            )
        if len(heading.counted) > 1 and role != "size":
            heading.strange.extend(sorted(heading.counted))
        if meaning not in LABELS and (heading.strange or not headings.fits(meaning, heading)):
            unit = {"time": "hours", "per time": "per hour", None: ""}[dimension]
            options = [f"{meaning} ({unit})"]
            if not heading.strange:
                roles = (role, "processing") if role == "capacity" else (role,)
                fitting = (m for m in MEANINGS if headings.fits(m, heading))
                options[:0] = [m for m in fitting if MEANINGS[m].role in roles]
            doubt = repr(" ".join(heading.strange)) if heading.strange else "its unit"
            raise InputError(
                f"what does the column {title!r} hold? It would be {describe(meaning, None)}, "
                f"but for {doubt}. Answer as in {self.answer(place, [*options, 'ignore'])}"
            )
        label = repr(self._key(place))
        unit_of_time = heading.unit if dimension else None
        counted = min(heading.counted, default=None)
        self.columns[role] = Column(place, label, meaning, unit_of_time, counted)

    def require(self, role: str) -> Column:
        """The column with a role, which the table must have."""
        if role not in self.columns:
            if empty := [place for place, own in self._empty.items() if own == role]:
                raise InputError(f"the column {self._key(empty[0])!r} is empty")
            used = {column.place for column in self.columns.values()}
            spare = [repr(self._key(place)) for place in self._titles if place not in used]
            meanings = [name for name, meaning in MEANINGS.items() if meaning.role == role]
            answers = (self._choices.spell("columns", {"HEADING": name}) for name in meanings)
            raise InputError(
                f"which column gives {meanings[0]!r}? "
                + (f"The unused ones are {some(spare, 12)}. Answer with " if spare else "")
                + (" or ".join(answers) if spare else f"Add one headed {meanings[0]}")
            )
        return self.columns[role]

    def drop(self, role: str, reason: str) -> None:
        """Leave a column unread, if it is there."""
        if (column := self.columns.pop(role, None)) is not None:
            self._ignored[column.place] = reason
            self._choose_figures()

    def amount(self, row: int, column: Column) -> Amount:
        """See `read_amount`."""
        is_clock = ":" in self.sheet.text(row, column.place)
        forms = [f"{column.meaning} ({form})" for form in ("mm:ss", "h:mm")]
        cure = self.answer(column.place, forms) if is_clock else ""
        return read_amount(self.sheet, row, column, f"as in {cure}")

    def report(self, amounts: Iterable[Amount]) -> None:
        """Add each column's reading to the account, with the unit of the ``amounts`` read from it."""
        columns = {column.place: column for column in self.columns.values()}
        units: dict[str, set[str | None]] = {}
        for amount in amounts:
            units[amount.column] = {amount.unit} | units.get(amount.column, set())
        for place in self._titles:
            if (column := columns.get(place)) is None:
                reason = self._ignored.get(place, "its heading is not known")
                how: tuple[str | None, str | None, str] = (None, None, f"IGNORED: {reason}")
            else:
                how = explain(column.meaning, units.get(column.label, {plain_unit(column.unit)}))
            self._account.readings.append(Reading(self.sheet.name, self._key(place), *how))


def explain(meaning: str, units: set[str | None]) -> tuple[str, str | None, str]:
    """The meaning, unit and description of a reading, given the units of its cells."""
    if len(units) > 1:
        return meaning, None, f"{describe(meaning, None)}, in each cell's unit"
    unit = next(iter(units), None)
    return meaning, unit, describe(meaning, unit)
