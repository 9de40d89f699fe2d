"""Changeover times and costs: from a matrix, a from/to list, or a column beside the products."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.sheet import Sheet
from mdpsolve.models.network.tables import headings
from mdpsolve.models.network.tables.choices import Account, Choices, Reading, some
from mdpsolve.models.network.tables.table import (
    TITLE_ROWS,
    Answers,
    Column,
    Table,
    body,
    explain,
    find_header,
    is_blank,
    read_amount,
    read_cost,
    texts,
)
from mdpsolve.models.network.tables.units import UNITS, Amount, unit_named

#: The products before and after a changeover.
Pair = tuple[str, str]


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

    def edge(self, sheet: Sheet, cells: Iterable[tuple[int, int]], kind: str) -> list[str]:
        """The names in some cells, which must be every product's, once."""
        found: dict[str, tuple[int, int]] = {}
        for cell in cells:
            if found.setdefault(name := self.at(sheet, *cell), cell) != cell:
                raise sheet.error(*cell, f"repeats {name!r}, of {sheet.where(*found[name])}")
        if missing := [repr(name) for name in self.all if name not in found]:
            raise InputError(f"it has no {kind} for {some(missing)}")
        return list(found)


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
        targets = self.names.edge(table.sheet, ((row, place) for row in table.rows), "row")
        rows = dict(zip(targets, table.rows, strict=True))
        if (column := table.columns.get("setup")) is not None and len(targets) > 1:
            for row in (r for r in table.rows if is_blank(table.sheet, r, column.place)):
                raise table.sheet.error(row, column.place, "is blank, and needs a setup time")
        return self._rows(table, {(a, b): rows[b] for a in targets for b in targets if a != b})

    def _list(self, table: Table) -> Changeovers:
        sheet, start, end = table.sheet, table.require("from").place, table.require("to").place
        table.drop("name", "from and to name the products")
        rows: dict[Pair, int] = {}
        for row in table.rows:
            pair = self.names.at(sheet, row, start), self.names.at(sheet, row, end)
            if rows.setdefault(pair, row) != row:
                first = sheet.where(rows[pair], start)
                raise sheet.error(row, start, f"repeats {pair[0]!r} to {pair[1]!r}, of {first}")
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

        rows = {row: texts(sheet, row) for row in sheet.filled_rows()[:TITLE_ROWS]}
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

    def _caption_unit(self, sheet: Sheet, header: int, side: int, costs: bool) -> str | None:
        """The unit in a matrix's corner, or in its title, which must not contradict its use."""
        corner = texts(sheet, header).get(side, "")
        said = set(headings.words(corner)) & {"time", "times", "cost", "costs", "rate", "rates"}
        if said and not any(word.startswith("cost" if costs else "time") for word in said):
            wanted = "costs" if costs else "mean times"
            raise sheet.error(header, side, f"says {corner!r}, but this matrix must hold {wanted}")
        if [word for word in headings.words(corner) if word in ("from", "to")] == ["to", "from"]:
            self.account.notes.append(
                f"{sheet.name}: its corner says {corner!r}, and it was read FROM the row TO the column"
            )
        above = [row for row in sheet.filled_rows() if row < header]
        for text in (corner, *(t for row in reversed(above) for t in texts(sheet, row).values())):
            stated = re.findall(r"(?i)(?:[(\[]|\bin |\bunits?: ?)([a-z:]+)(?![\w/])", text)
            for word in [*stated, *headings.words(text)[-1:] * (text == corner)]:
                if not costs and word.casefold() in UNITS:
                    return UNITS[word.casefold()]
        return None

    def _matrix(self, sheet: Sheet, costs: bool) -> Changeovers:
        header, side = self._frame(sheet)
        unit = self._unit(self._caption_unit(sheet, header, side, costs))
        rows = body(sheet, header, self.account)
        places = self._places(sheet, header, side)
        targets = self.names.edge(sheet, ((header, place) for place in places), "column")
        sources = self.names.edge(sheet, ((row, side) for row in rows), "row")
        cells, diagonal = {}, []
        for row, source in zip(rows, sources, strict=True):
            for place in sheet.filled_columns(row):
                if place > side and sheet.value(header, place) == "":
                    raise sheet.error(row, place, "has no product's name above it")
            for place, target in zip(places, targets, strict=True):
                if source != target and not is_blank(sheet, row, place, endless=not costs):
                    cells[source, target] = row, place
                elif source == target and re.search("[1-9]", str(sheet.value(row, place))):
                    diagonal.append(sheet.where(row, place))
        if diagonal:
            self.account.notes.append(
                f"{sheet.name}: staying with a product is free, so ignored: {some(diagonal)}"
            )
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
        self.account.readings.append(
            Reading(sheet.name, "from row to column", meaning, unit, words)
        )
        return found
