"""What the words around a matrix say of its unit, and of its direction."""

import re
from collections.abc import Collection

from mdpsolve._core.errors import InputError
from mdpsolve._core.spreadsheets.layout import note_titles, texts
from mdpsolve._core.spreadsheets.sheet import Cell, Sheet
from mdpsolve._core.spreadsheets.times import UNITS
from mdpsolve.models.network.spreadsheets import headings
from mdpsolve.models.network.spreadsheets.choices import Choices

#: What a corner may say that its matrix holds.
_KINDS = {"time", "times", "cost", "costs", "rate", "rates"}
_LENGTHS = {"km", "miles", "distance", "distances"}
#: After "in", or at the end, these name a period more often than a unit: "in week 12".
_PERIODS = ("shift", "day", "week", "month", "year")
_ENDS = dict.fromkeys(("from", "previous", "before", "source", "origin", "von", "de"), "from")
_ENDS |= dict.fromkeys(("to", "next", "after", "target", "destination", "nach", "vers"), "to")
_STATED = re.compile(r"(?:[(\[](?:in )?|\bunits?: ?)([a-z:]+)\.?(?:[)\],;]|$| per )")
_ROWS, _COLUMNS = r"(rows?|down|left|↓)", r"(col(umn)?s?|across|top|→)"
_LINK = r"( (the|each|are|is|product|family|site))* "


class Captions:
    """The cells above a matrix's ``header`` row, in its corner, and left of its ``side`` column."""

    def __init__(self, sheet: Sheet, header: int, side: int, figures: Collection[int]) -> None:
        self.sheet, self.header, self.side = sheet, header, side
        self.cells: dict[Cell, str] = {}
        for row in sheet.filled_rows():
            for column, text in texts(sheet, row).items():
                is_beside = column < side and column not in figures
                if row < header or (row, column) == (header, side) or is_beside:
                    self.cells[row, column] = text
        self.corner = self.cells.get((header, side), "")

    def read(self, choices: Choices, *, costs: bool) -> tuple[str | None, bool]:
        """The matrix's unit, and whether it goes from column to row. Other captions are named."""
        sheet, corner = self.sheet, (self.header, self.side)
        stated, directions = {} if costs else self._units(), self._directions()
        units = sorted(set().union(*stated.values()))
        said = set(headings.words(self.corner)) & (_KINDS if costs or units else _KINDS | _LENGTHS)
        if said and not any(word.startswith("cost" if costs else "time") for word in said):
            wanted = "costs" if costs else "mean times"
            raise sheet.error(*corner, f"says {self.corner!r}, but this matrix must hold {wanted}")
        if len(units) > 1 and choices.changeover_unit is None:
            answers = " or ".join(choices.spell("changeover_unit", unit) for unit in units)
            raise InputError(f"its captions name several units of time. Answer with {answers}")
        used = {*stated, *directions, corner}
        note_titles(sheet, self.header, used)
        for cell in self.cells:
            if cell[0] >= self.header and cell not in used:
                sheet.note("not used, beside the matrix", sheet.where(*cell))
        if from_columns := any(directions.values()):
            sheet.note("as its labels say, it was read FROM the column TO the row")
        return units[0] if units else None, from_columns

    def _units(self) -> dict[Cell, set[str]]:
        """The units of time that the corner and the titles state."""
        found = {}
        for cell, text in self.cells.items():
            text = text[:200].casefold()
            words = _STATED.findall(text)
            loose = re.findall(r"\bin ([a-z:]+)(?![\w/])", text)
            if cell == (self.header, self.side):
                words, loose = [*words, text], [*loose, *headings.words(text)[-1:]]
            words += [word for word in loose if word not in _PERIODS]
            if cell[0] <= self.header and (units := {UNITS[w] for w in words if w in UNITS}):
                found[cell] = units - {"minute"} if "m:ss" in units else units
        return found

    def _says_from_columns(self, cell: Cell, text: str) -> bool | None:
        """Whether a caption says that changeovers go from the column, if it says either."""
        words = re.findall(r"[^\W_]+|[↓→]", text[:200].casefold())
        phrase = " ".join(_ENDS.get(word, word) for word in words)
        ends = [_ENDS[word] for word in words if word in _ENDS]
        # Both "from row, to column" and "rows: to, columns: from" pair words as their first two do.
        leads = re.search(rf"(^| )({_ROWS}|{_COLUMNS}|from|to)( |$)", phrase)
        end_first = leads is not None and leads[2] in ("from", "to")
        meanings = ("from", _COLUMNS, True), ("from", _ROWS, False), ("to", _ROWS, True)
        for end, axis, answer in meanings:
            pattern = f"{end}{_LINK}{axis}" if end_first else f"{axis}{_LINK}{end}"
            if re.search(rf"(^| ){pattern}( |$)", phrase):
                return answer
        if len(ends) == 1 and len(words) <= 3:
            if cell[0] < self.header and cell[1] > self.side:
                return ends == ["from"]
            if cell[0] > self.header:
                return ends == ["to"]
        if cell == (self.header, self.side) and len(ends) == 2 and "\\" in text:
            return ends == ["to", "from"]  # rows \ columns
        return None

    def _directions(self) -> dict[Cell, bool]:
        """For each caption that gives a direction, whether that is from the column to the row."""
        said = {cell: self._says_from_columns(cell, text) for cell, text in self.cells.items()}
        found = {cell: answer for cell, answer in said.items() if answer is not None}
        ends = [_ENDS[word] for word in headings.words(self.corner) if word in _ENDS]
        if len(set(found.values())) > 1 or (not found and ends == ["to", "from"]):
            cells = " and ".join(self.sheet.where(*c) for c in found or [(self.header, self.side)])
            raise InputError(
                f"does a changeover go from the row or from the column? That is in doubt, by {cells}. "
                "Let the corner alone say it, with 'from row to column' or 'from column to row'"
            )
        if not found and ends == ["to"]:
            remark = f"its corner says {self.corner!r}, and it was read FROM the row TO the column"
            self.sheet.note(remark)
        return found
