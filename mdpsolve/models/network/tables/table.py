"""A sheet with a heading over each column: where it starts, and what each column means."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.sheet import Sheet, column_name
from mdpsolve.models.network.tables import headings
from mdpsolve.models.network.tables.choices import Account, Choices, Reading, some
from mdpsolve.models.network.tables.headings import MEANINGS
from mdpsolve.models.network.tables.units import Amount, check_size, plain_unit, read_time

#: How far down the headings are looked for, in rows that hold something.
TITLE_ROWS = 30
#: Four times the columns of the largest matrix.
MAX_COLUMNS = 1000
#: What people write for "there is none", and for "there is no limit".
_NOTHING = {"", "-", "--", "–", "—", "x", "na", "n/a", "nan", "none", "null"}
_ENDLESS = {"inf", "infinity", "infinite", "∞", "unlimited", "forbidden"}
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum):?")
_Patterns = dict[str, tuple[str, ...]]


class Column(NamedTuple):
    """A column whose meaning is settled."""

    place: int
    label: str
    meaning: str
    unit: str | None


def is_blank(sheet: Sheet, row: int, column: int, *, endless: bool = False) -> bool:
    """Whether a cell says that there is none or, if that is the same, that it is ``endless``."""
    text = sheet.text(row, column).casefold()
    return text in _NOTHING or (endless and text in _ENDLESS)


def texts(sheet: Sheet, row: int) -> dict[int, str]:
    """The words and numbers of a row, by column."""
    columns = sheet.filled_columns(row)
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"row {row + 1} has more than the limit of {MAX_COLUMNS:,} columns")
    return {c: sheet.text(row, c) for c in columns if isinstance(sheet.value(row, c), str | float)}


def body(sheet: Sheet, header: int, account: Account) -> list[int]:
    """The rows below a header, without its repeats, remarks after a # or a gap, or a last total."""
    rows = [r for r in sheet.filled_rows() if r > header and sheet.rows[r] != sheet.rows[header]]
    lone = {row for row in rows if len(sheet.filled_columns(row)) == 1}
    last = max(set(rows) - lone, default=header)
    while last + 1 in lone:
        last += 1
    skipped = {r for r in rows if r > last or (r in lone and str(sheet.rows[r][0]).startswith("#"))}
    if skipped:
        cells = [sheet.where(row, sheet.filled_columns(row)[0]) for row in sorted(skipped)]
        account.notes.append(f"{sheet.name}: skipped as a remark: {some(cells)}")
    rows = [row for row in rows if row not in skipped]
    if rows and any(_TOTAL.fullmatch(text) for text in texts(sheet, rows[-1]).values()):
        account.notes.append(f"{sheet.name}: skipped as a total: row {rows.pop() + 1}")
    width = sheet.filled_columns(header)[-1] + 1
    for row in rows if sheet.separator == "," else ():
        last = sheet.filled_columns(row)[-1]
        if last >= len(sheet.rows[header]) or (last >= width and sheet.text(row, last).isdigit()):
            cause = "has no heading; does a decimal comma, or a comma in a name, split a cell?"
            raise sheet.error(row, last, cause)
    return rows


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
    """The first of the rows with the most known headings, or else with the most cells."""
    if not (rows := sheet.filled_rows()[:TITLE_ROWS]):
        raise InputError("it is empty")

    def merit(row: int) -> tuple[int, int]:
        cells = [text for text in texts(sheet, row).values() if not text[0].isdigit()]
        known = sum(bool(headings.candidates(t, patterns) or answers.key(t)) for t in cells)
        return (known, 0) if known > 1 else (0, len(cells))

    return max(rows, key=merit)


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
        self.rows, self._titles = body(sheet, header, account), texts(sheet, header)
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
        self._note_units_above(header)

    def _note_units_above(self, header: int) -> None:
        """A title's unit could be meant for any of the columns, so it is applied to none."""
        if any(MEANINGS[c.meaning].dimension and not c.unit for c in self.columns.values()):
            for row in range(header):
                for place, text in texts(self.sheet, row).items():
                    if re.search(r"(?i)\b(in|per) (sec|min|hour|shift|day|week|month|year)", text):
                        self._account.notes.append(
                            f"{self.sheet.name}: the unit in {self.sheet.where(row, place)} was not "
                            "applied; put it in brackets in the headings"
                        )

    def _take_units_row(self) -> None:
        below = texts(self.sheet, self.rows[0]) if self.rows else {}
        stated = any(headings.parse(f"({text})").unit for text in below.values())
        if stated and not any(re.search(r"\d(?!/[^\W\d])", text) for text in below.values()):
            for place in below.keys() & self._titles.keys():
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
        is_text = role in ("name", "cluster", "from", "to")
        if not is_text and (heading.strange or not headings.fits(meaning, heading)):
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
        self.columns[role] = Column(place, label, meaning, heading.unit if dimension else None)

    def require(self, role: str) -> Column:
        """The column with a role, which the table must have."""
        if role not in self.columns:
            for place in (place for place, empty in self._empty.items() if empty == role):
                raise InputError(f"the column {self._key(place)!r} is empty")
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

    def amount(self, row: int, column: Column) -> Amount:
        """See `read_amount`."""
        is_clock = ":" in self.sheet.text(row, column.place)
        cure = self.answer(column.place, [f"{column.meaning} (mm:ss)"]) if is_clock else ""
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
