"""What the edges of a table of changeovers may name: products or their families, and depots."""

import difflib
import re
from collections.abc import Iterable

from mdpsolve._core.display.words import some
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.spreadsheets.sheet import Cell, Sheet, value_text

#: The places before and after a changeover.
Pair = tuple[str, str]
#: A place with such a name is a depot, unless it is a product.
DEPOT = re.compile(
    r"(?i)(\w+ )?d[eé]p[oô]t( \w+)?|((main|central|head|home) )?"
    r"(base|home|hub|hq|headquarters|office|warehouse|workshop|garage|yard)( \d+)?"
)


def _look(name: str) -> str:
    return "".join(name.casefold().split())


class Names:
    """Some names, which a table may spell with other case or spaces, and the ``members`` of each.

    A product is its own one member. A table needs ``all`` of these, and may add depots.
    """

    def __init__(self, members: dict[str, list[str]], depots: list[str], noun: str) -> None:
        self.members, self.all, self.depots, self.noun = members, list(members), depots, noun
        names = [*members, *depots]
        looks = list(map(_look, names))
        self._known = {k: name for k, name in zip(looks, names, strict=True) if looks.count(k) == 1}
        self._known |= {name: name for name in names}

    def find(self, text: str) -> str | None:
        """The name that some text spells."""
        name = self._known.get(text) or self._known.get(_look(text))
        if name is None and DEPOT.fullmatch(text):
            name = self._known[_look(text)] = text
            self.depots.append(name)
        return name

    def share_in(self, sheet: Sheet) -> float:
        """The share of the names that stand anywhere in a sheet."""
        cells = {cell for row in sheet.rows for cell in row if isinstance(cell, str | float)}
        looks = {_look(value_text(cell)) for cell in cells}
        return sum(_look(name) in looks for name in self.all) / len(self.all)

    def pairs(self, source: str, target: str) -> list[Pair]:
        """The changeovers that an entry from one name to another stands for."""
        sources, targets = (self.members.get(name, [name]) for name in (source, target))
        return [(a, b) for a in sources for b in targets if a != b]

    def at(self, sheet: Sheet, row: int, column: int) -> str:
        """The name that a cell must hold."""
        if not (text := sheet.text(row, column)):
            raise sheet.error(row, column, f"is blank, and needs a {self.noun}'s name")
        if (name := self.find(text)) is None:
            hint = suggestion(text[:60], self.all)
            raise sheet.error(row, column, f"holds {text[:60]!r}, which is not a {self.noun}{hint}")
        return name

    def nearest(self, text: str) -> str | None:
        """The name that some text spells, or of which it may be a slip."""
        return self.find(text) or next(iter(difflib.get_close_matches(text[:60], self.all)), None)

    def edge(self, sheet: Sheet, cells: Iterable[Cell], kind: str) -> dict[str, Cell]:
        """The cells of each name, which must stand once. If all do, any other cell is left out."""
        found, given = dict[str, Cell](), {cell: self.find(sheet.text(*cell)) for cell in cells}
        is_whole = set(given.values()) >= set(self.all)
        for cell in (cell for cell in given if given[cell] or not is_whole):
            if found.setdefault(name := self.at(sheet, *cell), cell) != cell:
                raise sheet.error(*cell, f"repeats {name!r}, of {sheet.where(*found[name])}")
        if not is_whole:
            missing = [repr(name) for name in self.all if name not in found]
            raise InputError(f"it has no {kind} for {some(missing)}")
        return found

    def note_unknown(self, sheet: Sheet, *places: str) -> None:
        """Name what a table says of others."""
        cure = "a depot needs a row with no demand among the products"
        sheet.note(f"not used, as it is not a {self.noun}; {cure}", *places)

    def rows(self, sheet: Sheet, rows: list[int], column: int) -> dict[str, int]:
        """The row of each name in a column. The others are named as unused."""
        cells = self.edge(sheet, ((row, column) for row in rows), "row")
        found = {name: row for name, (row, _) in cells.items()}
        for row in sorted(set(rows) - set(found.values())):
            self.note_unknown(sheet, f"{sheet.row_name(row)} ({sheet.text(row, column)[:60]!r})")
        return found
