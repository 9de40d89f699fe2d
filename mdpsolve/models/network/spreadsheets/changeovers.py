"""Changeover times and costs: from a matrix, a from/to list, or a column beside the products."""

import re
from collections.abc import Iterable

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.layout import TITLE_ROWS, texts
from mdpsolve._core.spreadsheets.sheet import Cell, Sheet
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.account import Account
from mdpsolve.models.network.spreadsheets.captions import Captions
from mdpsolve.models.network.spreadsheets.cells import Amount, Column
from mdpsolve.models.network.spreadsheets.names import Names, Pair
from mdpsolve.models.network.spreadsheets.table import Table, find_header
from mdpsolve.models.network.spreadsheets.units import unit_named

#: A table's times and costs, or None for what it does not give. A pair without a time is forbidden.
Changeovers = tuple[dict[Pair, Amount] | None, dict[Pair, float] | None]
#: The row and the column of each changeover's figure.
_Cells = dict[Pair, tuple[int, Column]]


class ChangeoverReader:
    """Reads the changeovers of one sheet, in any of their layouts."""

    def __init__(self, sheet: Sheet, names: Names, account: Account) -> None:
        self.sheet, self.names, self.account, self.choices = sheet, names, account, account.choices

    def read(self, *, costs: bool) -> Changeovers:
        """A table of times, which may also list costs, or else a table of ``costs``."""
        sheet, patterns = self.sheet, headings.CHANGEOVERS
        if costs:  # here, a column that could be a cost is one
            patterns = {p: ("setup_cost",) if "setup_cost" in m else m for p, m in patterns.items()}
        titles = texts(sheet, find_header(sheet, patterns, self.account)).values()
        known = [t for t in titles if headings.candidates(t, patterns) or self.account.key(t)]
        if sum(self.names.find(title) is None for title in known) < 2:
            return self._matrix(costs)
        table = Table(sheet, patterns, self.account)
        if costs:
            table.drop("setup", "this table is read for its costs")
        table.require("setup cost" if costs else "setup")
        is_list = "from" in table.columns or not {"name", "to"} & {*table.columns}
        times, charges = self._list(table) if is_list else self.by_product(table)
        table.report((times or {}).values())
        return times, charges

    def by_product(self, table: Table) -> Changeovers:
        """A row for each product, about changing over to it from any other."""
        place = (table.columns.get("name") or table.columns["to"]).place
        rows = self.names.rows(self.sheet, table.rows, place)
        column = table.columns.get("setup") if len(rows) > 1 else None
        if column and (blank := [rows[n] for n in self.names.all if column.is_blank(rows[n])]):
            raise self.sheet.error(blank[0], column.place, "is blank, and needs a setup time")
        return self._rows(table, {(a, b): rows[b] for a in rows for b in rows if a != b})

    def _list(self, table: Table) -> Changeovers:
        sheet, names, rows = self.sheet, self.names, dict[Pair, int]()
        start, end = table.require("from").place, table.require("to").place
        table.drop("name", "from and to name the products")
        kept = layout.without_totals(sheet, table.rows, [start, end])
        named = {row: (sheet.text(row, start), sheet.text(row, end)) for row in kept}
        given = {tuple(map(names.find, ends)) for ends in named.values()}
        nearest = {text: names.nearest(text) for text in set().union(*named.values())}
        for row, ends in named.items():
            if all(ends) and not all(map(names.find, ends)):
                # A slip in a name would leave a pair with no row. If none lacks one, it is no slip.
                meant = nearest[ends[0]], nearest[ends[1]]
                if None in meant or meant in given or meant[0] == meant[1]:
                    names.note_unknown(sheet, *(repr(t[:60]) for t in ends if not names.find(t)))
                    continue
            pair = names.at(sheet, row, start), names.at(sheet, row, end)
            if rows.setdefault(pair, row) != row:
                first = sheet.where(rows[pair], start)
                raise sheet.error(row, start, f"repeats {pair[0]!r} to {pair[1]!r}, of {first}")
        return self._rows(table, rows)

    def _rows(self, table: Table, rows: dict[Pair, int]) -> Changeovers:
        times = costs = None
        if (column := table.columns.get("setup")) is not None:
            times = self._times({pair: (row, column) for pair, row in rows.items()})
        if (column := table.columns.get("setup cost")) is not None:
            costs = self._costs({pair: (row, column) for pair, row in rows.items()})
        return times, costs

    def _filled(self, cells: _Cells, *, endless: bool) -> _Cells:
        """From the cells of a table's names, those of the pairs of products that have a figure."""
        filled: _Cells = {}
        for entry, (row, column) in cells.items():
            pairs = self.names.pairs(*entry)
            if pairs and not column.is_blank(row, endless=endless):
                filled |= dict.fromkeys(pairs, (row, column))
            elif not pairs and re.search("[1-9]", str(self.sheet.value(row, column.place))):
                place = self.sheet.where(row, column.place)
                self.sheet.note("not used, as staying with a product is free", place)
        return filled

    def _costs(self, cells: _Cells) -> dict[Pair, float]:
        cells = self._filled(cells, endless=False)
        return {pair: column.amount(row).number for pair, (row, column) in cells.items()}

    def _times(self, cells: _Cells) -> dict[Pair, Amount]:
        choices, unit, times = self.choices, None, {}
        if choices.changeover_unit is not None:
            unit = unit_named(choices.changeover_unit, choices.name("changeover_unit"))
        answer = f"{choices.spell('zero_time', 'TIME')}, in the unit of the changeovers"
        cure = f"What short time should stand for none? Answer with {answer}"
        for pair, (row, column) in self._filled(cells, endless=True).items():
            times[pair] = column._replace(unit=unit or column.unit).amount(row)
            if times[pair].number == 0 and choices.zero_time is None:
                cause = f"is 0, but a changeover takes some time, and a blank forbids it. {cure}"
                raise self.sheet.error(row, column.place, cause)
        # Within a family, a blank more likely means no time than no way.
        for family in self.names.all if times else ():
            if (pairs := self.names.pairs(family, family)) and pairs[0] not in times:
                if choices.zero_time is None:
                    cause = f"it has no time from {family!r} to {family!r}, within that family"
                    raise InputError(f"{cause}; give one, unless there is none. {cure}")
                times |= dict.fromkeys(pairs, next(iter(times.values()))._replace(number=0.0))
        return times

    def _frame(self) -> Cell:
        """The row and the column that hold a matrix's names."""
        sheet, names = self.sheet, self.names

        def named(cells: Iterable[str]) -> int:
            return len(set(map(names.find, cells)) - {None})

        rows = {row: texts(sheet, row) for row in sheet.filled_rows(TITLE_ROWS)}
        header = max(rows, key=lambda row: named(rows[row].values()))
        if named(rows[header].values()) < min(2, (len(names.all) + 1) // 2):
            raise InputError(
                f"no row names the products ({some(names.all)}), or families given in their table. "
                "Give a matrix with the names on both edges, or a list headed from, to and time or cost"
            )
        below = [cells for row, cells in rows.items() if row > header]
        others = {c for cells in below for c in cells if not names.find(rows[header].get(c, ""))}
        counts = {c: named(cells.get(c, "") for cells in below) for c in sorted(others)}
        if not any(counts.values()):
            cause = "names the products, but no column does; a matrix needs both"
            raise InputError(f"row {header + 1} {cause}")
        return header, max(counts, key=counts.__getitem__)

    def _matrix(self, costs: bool) -> Changeovers:
        sheet, account, (header, side) = self.sheet, self.account, self._frame()
        titled = [(header, place) for place in sheet.filled_columns(header) if place != side]
        tops = self.names.edge(sheet, titled, "column")
        for cell in (cell for cell in titled if cell not in tops.values()):
            account.ignore(sheet.name, sheet.text(*cell), f"it is not a {self.names.noun}")
        places = [place for _, place in tops.values()]
        captions = Captions(sheet, header, side, places)
        unit, from_columns = captions.read(self.choices, costs=costs)
        down, cells = self.names.rows(sheet, layout.body(sheet, header), side), {}
        layout.spare_columns(sheet, header, list(down.values()), [side, *places])
        sheet.take_figures_from(list(down.values()), places)
        meaning = "setup_cost" if costs else "setup_time"
        cure = self.choices.spell("changeover_unit", "h:mm")
        for left, row in down.items():
            for place in sheet.filled_columns(row):
                if place > side and sheet.value(header, place) == "":
                    raise sheet.error(row, place, "has no product's name above it")
            for top, place in zip(tops, places, strict=True):
                column = Column(sheet, place, sheet.name, meaning, unit, cure)
                cells[(top, left) if from_columns else (left, top)] = row, column
        times = {} if costs else self._times(cells)
        direction = "from column to row" if from_columns else "from row to column"
        account.read(sheet.name, direction, meaning, {time.unit for time in times.values()})
        if not costs:
            return times, None
        figures = (sheet.value(row, place) for row in down.values() for place in places)
        account.see_money([*captions.cells.values(), *figures], sheet.name)
        return None, self._costs(cells)
