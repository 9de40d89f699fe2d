"""Changeover times and costs: from a matrix, a from/to list, or a column beside the products."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.layout import TITLE_ROWS, texts
from mdpsolve._core.spreadsheets.sheet import Sheet
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.captions import Captions, Cell
from mdpsolve.models.network.spreadsheets.choices import Account, Choices, Reading
from mdpsolve.models.network.spreadsheets.table import (
    Answers,
    Column,
    Table,
    explain,
    find_header,
    is_blank,
    read_amount,
    read_cost,
)
from mdpsolve.models.network.spreadsheets.units import Amount, unit_named

#: The products before and after a changeover.
Pair = tuple[str, str]
_NO_PRODUCT = "not used, as it is not among the products"


class Changeovers(NamedTuple):
    """What one table gives, or None for what it does not. A pair without a time is forbidden."""

    times: dict[Pair, Amount] | None
    costs: dict[Pair, float] | None


def _look(name: str) -> str:
    return "".join(name.casefold().split())


class Names:
    """The products' names, which another table may spell with other case or spaces."""

    def __init__(self, names: list[str]) -> None:
        self.all, looks = names, [_look(name) for name in names]
        self._known = {k: name for k, name in zip(looks, names, strict=True) if looks.count(k) == 1}
        self._known |= {name: name for name in names}

    def find(self, text: str) -> str | None:
        """The product that some text names."""
        return self._known.get(text) or self._known.get(_look(text))

    def at(self, sheet: Sheet, row: int, column: int) -> str:
        """The product that a cell must name."""
        if not (text := sheet.text(row, column)):
            raise sheet.error(row, column, "is blank, and needs a product's name")
        if (name := self.find(text)) is None:
            cause = f"holds {text[:60]!r}, which is not a product{suggestion(text[:60], self.all)}"
            raise sheet.error(row, column, cause)
        return name

    def rows(self, sheet: Sheet, rows: list[int], column: int) -> list[int]:
        """The rows that name a product in a column. Once every product has one, any other is unused."""
        found = {row: self.find(sheet.text(row, column)) for row in rows}
        if not set(found.values()) >= set(self.all):
            return rows
        for row in rows:
            if found[row] is None:
                sheet.note(_NO_PRODUCT, f"{sheet.row_name(row)} ({sheet.text(row, column)[:60]!r})")
        return [row for row in rows if found[row] is not None]

    def nearest(self, text: str) -> str | None:
        """The product that some text names, or of which it may be a slip."""
        return self.find(text) or next(iter(difflib.get_close_matches(text[:60], self.all)), None)

    def edge(self, sheet: Sheet, cells: Iterable[tuple[int, int]], kind: str) -> list[str]:
        """The names in some cells, which must be every product's, once."""
        found: dict[str, tuple[int, int]] = {}
        for cell in cells:
            if found.setdefault(name := self.at(sheet, *cell), cell) != cell:
                raise sheet.error(*cell, f"repeats {name!r}, of {sheet.where(*found[name])}")
        if missing := [repr(name) for name in self.all if name not in found]:
            raise InputError(f"it has no {kind} for {some(missing)}")
        return list(found)


def _note_diagonal(sheet: Sheet, cells: list[Cell]) -> None:
    for cell in cells:
        if re.search("[1-9]", str(sheet.value(*cell))):
            sheet.note("not used, as staying with a product is free", sheet.where(*cell))


@dataclass
class ChangeoverReader:
    """Reads the changeovers among some products, in any of their layouts."""

    names: Names
    choices: Choices
    answers: Answers
    account: Account

    def read(self, sheet: Sheet, *, costs: bool) -> Changeovers:
        """A table of times, which may also list costs, or else a table of ``costs``."""
        patterns = headings.CHANGEOVERS
        if costs:  # here, a column that could be a cost is one
            patterns = {p: ("setup_cost",) if "setup_cost" in m else m for p, m in patterns.items()}
        titles = texts(sheet, find_header(sheet, patterns, self.answers)).values()
        known = [t for t in titles if headings.candidates(t, patterns) or self.answers.key(t)]
        if sum(self.names.find(title) is None for title in known) < 2:
            return self._matrix(sheet, costs)
        table = Table(sheet, patterns, self.choices, self.answers, self.account)
        if costs:
            table.drop("setup", "this table is read for its costs")
        table.require("setup cost" if costs else "setup")
        is_list = "from" in table.columns or not {"name", "to"} & {*table.columns}
        found = self._list(table) if is_list else self.by_product(table)
        table.report((found.times or {}).values())
        return found

    def by_product(self, table: Table) -> Changeovers:
        """A row for each product, about changing over to it from any other."""
        place = (table.columns.get("name") or table.columns["to"]).place
        table.rows = self.names.rows(table.sheet, table.rows, place)
        targets = self.names.edge(table.sheet, ((row, place) for row in table.rows), "row")
        rows = dict(zip(targets, table.rows, strict=True))
        if (column := table.columns.get("setup")) is not None:
            blank = [row for row in table.rows if is_blank(table.sheet, row, column.place)]
            if blank and len(targets) > 1:
                raise table.sheet.error(blank[0], column.place, "is blank, and needs a setup time")
        return self._rows(table, {(a, b): rows[b] for a in targets for b in targets if a != b})

    def _list(self, table: Table) -> Changeovers:
        sheet, start, end = table.sheet, table.require("from").place, table.require("to").place
        table.drop("name", "from and to name the products")
        rows: dict[Pair, int] = {}
        named = {
            row: (sheet.text(row, start), sheet.text(row, end))
            for row in layout.without_totals(sheet, table.rows, [start, end])
        }
        given = {tuple(map(self.names.find, ends)) for ends in named.values()}
        nearest = {text: self.names.nearest(text) for text in set().union(*named.values())}
        for row, ends in named.items():
            if all(ends) and not all(map(self.names.find, ends)):
                # A slip in a name would leave a pair with no row. If none lacks one, it is no slip.
                meant = nearest[ends[0]], nearest[ends[1]]
                if None in meant or meant in given or meant[0] == meant[1]:
                    sheet.note(_NO_PRODUCT, *(repr(t[:60]) for t in ends if not self.names.find(t)))
                    continue
            pair = self.names.at(sheet, row, start), self.names.at(sheet, row, end)
            if rows.setdefault(pair, row) != row:
                first = sheet.where(rows[pair], start)
                raise sheet.error(row, start, f"repeats {pair[0]!r} to {pair[1]!r}, of {first}")
        figures = [c.place for role, c in table.columns.items() if role.startswith("setup")]
        for place in figures:
            _note_diagonal(sheet, [(row, place) for (a, b), row in rows.items() if a == b])
        return self._rows(table, {pair: row for pair, row in rows.items() if pair[0] != pair[1]})

    def _rows(self, table: Table, rows: dict[Pair, int]) -> Changeovers:
        sheet, times, costs = table.sheet, None, None
        if (column := table.columns.get("setup")) is not None:
            column = column._replace(unit=self._unit(column.unit))
            times = {
                pair: self._timed(sheet, row, column, table.amount(row, column))
                for pair, row in rows.items()
                if not is_blank(sheet, row, column.place, endless=True)
            }
        if (column := table.columns.get("setup cost")) is not None:
            place = column.place
            given = {pair: row for pair, row in rows.items() if not is_blank(sheet, row, place)}
            costs = {pair: read_cost(sheet, row, place) for pair, row in given.items()}
        return Changeovers(times, costs)

    def _unit(self, stated: str | None) -> str | None:
        if self.choices.changeover_unit is None:
            return stated
        return unit_named(self.choices.changeover_unit, self.choices.name("changeover_unit"))

    def _timed(self, sheet: Sheet, row: int, column: Column, amount: Amount) -> Amount:
        if amount.number == 0 and self.choices.zero_time is None:
            raise sheet.error(
                row,
                column.place,
                "is 0, but every changeover takes some time in this model. What short time should "
                f"stand for 0? Answer with {self.choices.spell('zero_time', 'TIME')}, in the unit of "
                "the changeovers. If the changeover is forbidden, leave its cell blank",
            )
        return amount

    def _frame(self, sheet: Sheet) -> tuple[int, int]:
        """The row and the column that hold a matrix's names."""

        def named(cells: Iterable[str]) -> int:
            return len({self.names.find(text) for text in cells} - {None})

        rows = {row: texts(sheet, row) for row in sheet.filled_rows(TITLE_ROWS)}
        header = max(rows, key=lambda row: named(rows[row].values()))
        if named(rows[header].values()) < min(2, (len(self.names.all) + 1) // 2):
            raise InputError(
                f"no row names the products ({some(self.names.all)}). Give a matrix with their "
                "names on both edges, or a list headed from, to and time or cost"
            )
        below = [cells for row, cells in rows.items() if row > header]
        others = {
            c for cells in below for c in cells if not self.names.find(rows[header].get(c, ""))
        }
        counts = {c: named(cells.get(c, "") for cells in below) for c in sorted(others)}
        if not any(counts.values()):
            raise InputError(
                f"row {header + 1} names the products, but no column does; a matrix needs both"
            )
        return header, max(counts, key=counts.__getitem__)

    def _places(self, sheet: Sheet, header: int, side: int) -> list[int]:
        """The columns of a matrix. Once every product has one, any other is ignored."""
        places = [place for place in sheet.filled_columns(header) if place != side]
        found = {place: self.names.find(sheet.text(header, place)) for place in places}
        if not set(found.values()) >= set(self.names.all):
            return places
        for place in (place for place in places if found[place] is None):
            ignored = (sheet.text(header, place), None, None, "IGNORED: it is not a product")
            self.account.readings.append(Reading(sheet.name, *ignored))
        return [place for place in places if found[place] is not None]

    def _read_captions(self, captions: Captions, costs: bool) -> tuple[str | None, bool]:
        """A matrix's unit, and whether it goes from column to row. Other captions are named."""
        sheet, header, side, cells = captions
        corner = cells.get((header, side), "")
        said = set(headings.words(corner)) & {"time", "times", "cost", "costs", "rate", "rates"}
        if said and not any(word.startswith("cost" if costs else "time") for word in said):
            wanted = "costs" if costs else "mean times"
            raise sheet.error(header, side, f"says {corner!r}, but this matrix must hold {wanted}")
        stated, directions = {} if costs else captions.units(), captions.directions()
        units = sorted(set().union(*stated.values()))
        if len(units) > 1 and self.choices.changeover_unit is None:
            answers = " or ".join(self.choices.spell("changeover_unit", unit) for unit in units)
            raise InputError(f"its captions name several units of time. Answer with {answers}")
        used = {*stated, *directions, (header, side)}
        layout.note_titles(sheet, header, used)
        for cell in cells:
            if cell[0] >= header and cell not in used:
                sheet.note("not used, beside the matrix", sheet.where(*cell))
        if from_columns := any(directions.values()):
            sheet.note("as its labels say, it was read FROM the column TO the row")
        return self._unit(units[0] if units else None), from_columns

    def _matrix(self, sheet: Sheet, costs: bool) -> Changeovers:
        header, side = self._frame(sheet)
        places = self._places(sheet, header, side)
        captions = Captions.around(sheet, header, side, places)
        unit, from_columns = self._read_captions(captions, costs)
        rows = self.names.rows(sheet, layout.body(sheet, header), side)
        across = self.names.edge(sheet, ((header, place) for place in places), "column")
        down = self.names.edge(sheet, ((row, side) for row in rows), "row")
        layout.spare_columns(sheet, header, rows, [side, *places])
        sheet.take_figures_from(rows, places)
        cells = {}
        for row, left in zip(rows, down, strict=True):
            for place in sheet.filled_columns(row):
                if place > side and sheet.value(header, place) == "":
                    raise sheet.error(row, place, "has no product's name above it")
            for place, top in zip(places, across, strict=True):
                if left == top:
                    _note_diagonal(sheet, [(row, place)])
                elif not is_blank(sheet, row, place, endless=not costs):
                    cells[(top, left) if from_columns else (left, top)] = row, place
        if costs:
            found = Changeovers(None, {p: read_cost(sheet, *cell) for p, cell in cells.items()})
            meaning, unit, words = explain("setup_cost", set())
        else:
            times, cure = {}, f"as in {self.choices.spell('changeover_unit', 'h:mm')}"
            for pair, (row, place) in cells.items():
                column = Column(place, sheet.name, "setup_time", unit)
                times[pair] = self._timed(sheet, row, column, read_amount(sheet, row, column, cure))
            found = Changeovers(times, None)
            meaning, unit, words = explain("setup_time", {time.unit for time in times.values()})
        direction = "from column to row" if from_columns else "from row to column"
        self.account.readings.append(Reading(sheet.name, direction, meaning, unit, words))
        return found
