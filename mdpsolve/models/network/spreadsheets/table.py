"""A sheet with a heading over each column: where it starts, and what each column means."""

import re
from collections.abc import Iterable, Sequence

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.layout import texts
from mdpsolve._core.spreadsheets.sheet import Sheet, column_name
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.account import ASKED, Account, meaning_of
from mdpsolve.models.network.spreadsheets.cells import Amount, Column
from mdpsolve.models.network.spreadsheets.headings import LABELS, MEANINGS, Patterns, describe


def find_header(sheet: Sheet, patterns: Patterns, account: Account) -> int:
    """The row of the headings, which may be known or answered."""
    return layout.find_header(sheet, lambda t: headings.candidates(t, patterns) or account.key(t))


class Table:
    """The ``rows`` of a sheet, and its ``columns`` by role."""

    def __init__(self, sheet: Sheet, patterns: Patterns, account: Account) -> None:
        self.sheet, self._choices, self._account = sheet, account.choices, account
        header = find_header(sheet, patterns, account)
        layout.note_titles(sheet, header)
        self.rows, self._titles = layout.body(sheet, header), texts(sheet, header)
        self._take_units_row()
        if not self.rows:
            raise InputError(f"it has no figures below the headings in row {header + 1}")
        places = set(self._titles).union(*map(sheet.filled_columns, self.rows))
        self._titles = {place: self._titles.get(place, "") for place in sorted(places)}
        if len(self._titles) < 2:
            raise InputError("it has one column; separate cells by commas, semicolons or tabs")
        self.columns: dict[str, Column] = {}
        self._ignored: dict[int, str] = {}
        #: The role that each empty column would have had.
        self._empty: dict[int, str] = {}
        self._settle(patterns)
        used = [column.place for column in self.columns.values()]
        asked = [place for place, reason in self._ignored.items() if reason == ASKED]
        for place in layout.spare_columns(sheet, header, self.rows, [*used, *asked]):
            if place not in self._ignored:
                self._ask_if_near(place, patterns)
        self._choose_figures()

    def _choose_figures(self) -> None:
        figures = [c.place for c in self.columns.values() if c.meaning not in LABELS]
        self.sheet.take_figures_from(self.rows, figures)

    def _ask_if_near(self, place: int, patterns: Patterns) -> None:
        """A column of figures may be one that the table lacks, under a heading not quite known."""
        title = self._titles.get(place, "")
        meanings = headings.nearly(title, patterns)
        is_lacking = meanings and not any(MEANINGS[m].role in self.columns for m in meanings)
        if is_lacking and any(re.search(r"\d", str(self.sheet.value(r, place))) for r in self.rows):
            raise self._question(place, [meanings[0], "ignore"])

    def _question(self, place: int, meanings: Sequence[str], doubt: str = "") -> InputError:
        """Ask which of some meanings a column has."""
        kinds = "; or ".join(describe(meaning) for meaning in meanings if meaning in MEANINGS)
        said = f"It {doubt}. Answer as in" if doubt else f"It could be {kinds}. Answer with"
        question = f"what does the column {self._titles[place]!r} hold?"
        return InputError(f"{question} {said} {self.answer(place, meanings)}")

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

    def _settle(self, patterns: Patterns) -> None:
        allowed, guesses = set[str]().union(*patterns.values()), {}
        for place, title in self._titles.items():
            letter = column_name(place) if patterns is headings.PRODUCTS else None
            if (answer := self._account.answer(title, letter)) is None:
                guesses[place] = headings.candidates(title, patterns)
            elif (meaning := meaning_of(answer)) == "ignore":
                self._ignored[place] = ASKED
            elif meaning not in allowed:
                raise InputError(f"the column {title!r} cannot be {meaning} in this table")
            else:
                self._adopt(place, meaning, answer if re.search(r"[(\[]", answer) else title)
        answered = set(self.columns)
        # A loose heading gives way to any other. So does a first column with none, which may hold
        # the names, and last of all if it only numbers the rows.
        ranks = {place: int(headings.is_loose(self._titles[place], patterns)) for place in guesses}
        first = next(iter(self._titles))
        if first in guesses and not self._titles[first]:
            guesses[first] = ("name",)
            ranks[first] = 2 if layout.is_figure(self.sheet.value(self.rows[0], first)) else 1
        for place in sorted(guesses, key=lambda place: (ranks[place], len(guesses[place]))):
            found = guesses[place]
            roles = [MEANINGS[meaning].role for meaning in found if meaning != "ignore"]
            if not roles:
                continue
            if not any(self.sheet.value(row, place) != "" for row in self.rows):
                self._ignored[place], self._empty[place] = "it is empty", roles[0]
            elif roles[0] in (answered if len(found) == 1 and not ranks[place] else self.columns):
                self._ignored[place] = f"{self.columns[roles[0]].label} is used"
            elif len(found) == 1:
                self._adopt(place, found[0], self._titles[place])
            else:
                raise self._question(place, found)

    def _adopt(self, place: int, meaning: str, wording: str) -> None:
        """Give a column its meaning, and the unit that ``wording`` states."""
        role, dimension, _ = MEANINGS[meaning]
        heading = headings.parse(wording)
        if (rival := self.columns.get(role)) is not None:
            raise InputError(
                f"which column gives the {role}, {rival.label} or {self._key(place)!r}? Answer with "
                f"{self.answer(place, ['ignore'])} or {self.answer(rival.place, ['ignore'])}"
            )
        if len(heading.counted) > 1 and role != "size":
            heading.strange.extend(sorted(heading.counted))
        if meaning not in LABELS and (heading.strange or not headings.fits(meaning, heading)):
            example = {"time": "hours", "per time": "per hour", None: ""}[dimension]
            options = [f"{meaning} ({example})"]
            if not heading.strange:
                roles = (role, "processing") if role == "capacity" else (role,)
                fitting = (m for m in MEANINGS if headings.fits(m, heading))
                options[:0] = [m for m in fitting if MEANINGS[m].role in roles]
            doubt = repr(" ".join(heading.strange)) if heading.strange else "its unit"
            doubt = f"would be {describe(meaning)}, but for {doubt}"
            raise self._question(place, [*options, "ignore"], doubt)
        label, unit = repr(self._key(place)), heading.unit if dimension else None
        cure = self.answer(place, [f"{meaning} (mm:ss)", f"{meaning} (h:mm)"])
        counted = min(heading.counted, default=None)
        self.columns[role] = Column(self.sheet, place, label, meaning, unit, cure, counted)

    def require(self, role: str) -> Column:
        """The column with a role, which the table must have."""
        if role not in self.columns:
            if empty := [place for place, own in self._empty.items() if own == role]:
                raise InputError(f"the column {self._key(empty[0])!r} is empty")
            used = {column.place for column in self.columns.values()}
            spare = [repr(self._key(place)) for place in self._titles if place not in used]
            meanings = [name for name, meaning in MEANINGS.items() if meaning.role == role]
            answers = " or ".join(self._choices.spell("columns", {"HEADING": m}) for m in meanings)
            cure = f"The unused ones are {some(spare, 12)}. Answer with {answers}"
            cure = cure if spare else f"Add one headed {meanings[0]}"
            raise InputError(f"which column gives {meanings[0]!r}? {cure}")
        return self.columns[role]

    def drop(self, role: str, reason: str) -> None:
        """Leave a column unread, if it is there."""
        if (column := self.columns.pop(role, None)) is not None:
            self._ignored[column.place] = reason
            self._choose_figures()

    def report(self, amounts: Iterable[Amount]) -> None:
        """Add each column's reading to the account, with the unit of the ``amounts`` read from it."""
        account, name = self._account, self.sheet.name
        columns = {column.place: column for column in self.columns.values()}
        stated = {(amount.column, amount.unit) for amount in amounts}
        for place in self._titles:
            if (column := columns.get(place)) is None:
                reason = self._ignored.get(place, "its heading is not known")
                account.ignore(name, self._key(place), reason)
                continue
            units = {unit for label, unit in stated if label == column.label} or {column.unit}
            account.read(name, self._key(place), column.meaning, units)
            if column.meaning.endswith("_cost"):
                cells = [self._titles[place], *(self.sheet.value(row, place) for row in self.rows)]
                account.see_money(cells, f"{column.label} of {name}")
