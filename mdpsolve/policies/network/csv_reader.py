"""Reading the cells of a policy's table, as exported or as a spreadsheet has saved it."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import PathLike
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.sheet import Sheet, column_name, open_sheet, value_text
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.memory import Memories, Memory, memory_from_text
from mdpsolve.policies.network.csv_writer import KIND, KINDS, MAX_ROWS

#: Rows are turned into numbers so many at a time: few enough to stay in the processor's cache.
BLOCK = 2000
MAX_BYTES, MAX_CELLS = 1_000_000_000, 200_000_000
_NAMED = ("node", "action", "target", "next target", "memory", "next memory", KIND)
#: A blank cell states no kind of memory, so that rows can be added without it.
_UNSTATED = -1
_COUNTED = re.compile(r"(jobs|phases[ _]done)[ _]at[ _](.+)", re.IGNORECASE | re.DOTALL)

#: What a column holds: one of `_NAMED`, or else "jobs" or "phases done" and a queue.
Heading = str | tuple[str, int]


class Lines(NamedTuple):
    """A table's lines, by numbers. Without a target or a memory, those are all `NO_TARGET`."""

    rows: Ints  # as a spreadsheet numbers them
    nodes: Ints
    levels: Ints
    before: Ints
    actions: Ints
    after: Ints
    heading: str | None  # "target" or "memory", if it has such columns
    stated: type[Memory] | None  # the kind of memory, if it says
    memories: Memories


def _loose(name: str) -> str | float:
    """What is left of a name when a spreadsheet has taken 007 for 7, or a person a for A."""
    is_number = re.fullmatch(r"[+-]?\d+([.,]\d+)?", name)
    return float(name.replace(",", ".")) if is_number else name.casefold()


def _node(model: Dynamics, text: str) -> int:
    if text not in model.nodes:
        alike = [name for name in model.nodes if _loose(name) == _loose(text)]
        text = alike[0] if len(alike) == 1 else text
    if not text:
        raise InputError("it is blank, and needs a node")
    return model.node_index(text)


def _queue(model: Dynamics, text: str) -> int:
    if (node := _node(model, text)) >= len(model.queues):
        raise InputError(f"{text!r} is a stage, not a demand point")
    return node


def _count(text: str) -> int:
    # A spreadsheet may add decimals or an exponent. Three last digits could be thousands.
    spelt = re.fullmatch(r"\+?\d{1,7}([.,](?!\d{3}$)\d*)?([eE]\+?0?\d)?", text)
    if not spelt or not (number := float(text.replace(",", "."))).is_integer():
        raise InputError(f"it must be a count such as 0 or 12, not {text[:40]!r}")
    return int(number)


def _plain(cell: Any) -> str:
    return " ".join(str(cell).replace("_", " ").casefold().split())


def _kind(text: str, heading: str | None) -> int:
    """The place in `KINDS` of a kind of memory, which must suit the column that holds it."""
    words = list(KINDS.values())
    if text and _plain(text) not in words:
        raise InputError(f"it must be one of {', '.join(map(repr, words))}, not {text[:40]!r}")
    if text and heading != (needed := "memory" if _plain(text) == KINDS[Memories] else "target"):
        raise InputError(f"{text!r} needs the columns {needed!r} and 'next {needed}'")
    return words.index(_plain(text)) if text else _UNSTATED


def _headings(model: Dynamics, cells: Sequence[Any], row: int) -> dict[Heading, int]:
    """The column of each heading that matters. One that is nearly such is a question."""
    columns: dict[Heading, int] = {}
    near: dict[str, str] = {}
    for column, cell in enumerate(cells):
        heading: Heading = _plain(cell)
        where = f"cell {column_name(column)}{row}"
        if match := _COUNTED.fullmatch(str(cell).strip()):
            try:
                heading = _plain(match[1]), _queue(model, value_text(match[2].strip()))
            except InputError as error:
                raise InputError(f"{where}: {error}. Is the table for another model?") from None
        elif heading not in _NAMED:
            meant = layout.respelt(re.split(r" ?[(\[]", _plain(cell))[0], _NAMED)
            near[meant] = f"{where} holds {cell!r}: is that {meant!r}? Rename it, or remove it"
            continue
        if columns.setdefault(heading, column) != column:
            raise InputError(f"{where}: there are two columns for {cell!r}")
    if doubts := [near[name] for name in _NAMED if name in near and name not in columns]:
        raise InputError(doubts[0])
    needed: dict[Heading, str] = {}
    for queue, count in enumerate(model.phase_counts):
        needed["jobs", queue] = f"jobs at {model.nodes[queue]}"
        if count > 1:
            needed["phases done", queue] = f"phases done at {model.nodes[queue]}"
    for pair in (_NAMED[2:4], _NAMED[4:6]):
        needed |= {name: name for name in pair if columns.keys() & pair}
    if missing := [name for heading, name in needed.items() if heading not in columns]:
        raise InputError(f"the header, in row {row}, has no column {missing[0]!r}")
    if "target" in columns and "memory" in columns:
        raise InputError("a table may have a target or a memory, but not both")
    return columns


class _Column:
    """A column's cells, of which each different one is read only once."""

    def __init__(self, place: int) -> None:
        self.place = place
        self._codes: defaultdict[Any, int] = defaultdict(itertools.count().__next__)
        self._blocks = [np.zeros(0, np.int32)]

    def extend(self, cells: Sequence[Any]) -> None:
        self._blocks.append(np.fromiter(map(self._codes.__getitem__, cells), np.int32, len(cells)))

    def read(self, meaning: Callable[[str], int], rows: Ints) -> Ints:
        codes, cells = np.concatenate(self._blocks), list(self._codes)
        numbers = np.zeros(len(cells), np.int64)
        for code in range(len(cells)):
            try:
                numbers[code] = meaning(value_text(cells[code]))
            except InputError as error:
                row = rows[np.argmax(codes == code)]
                raise InputError(f"cell {column_name(self.place)}{row}: {error}") from None
        return numbers[codes]


def _columns(path: PathLike, model: Dynamics) -> tuple[dict[Heading, _Column], Ints]:
    """The columns, and the numbers of their rows. The sheet holds the header and one block."""
    sheet, rest = open_sheet(path, "polic|rule", MAX_BYTES, MAX_CELLS)
    sheet.rows = list(itertools.islice(rest, BLOCK))
    header = layout.find_header(sheet, lambda text: _plain(text) in _NAMED)
    titles = sheet.rows[header]
    if not {"node", "action"} <= set(map(_plain, titles)):
        raise InputError(
            "this is not a network's result saved by mdpsolve solve, nor a policy's table: no row "
            "has the headings 'node' and 'action'. export --policy writes such a table"
        )
    layout.note_titles(sheet, header)
    columns = {key: _Column(place) for key, place in _headings(model, titles, header + 1).items()}
    # An export says in the column "source" where each action came from.
    known = [column.place for column in columns.values()]
    known += [place for place, title in enumerate(titles) if _plain(title) == "source"]
    keys, numbers = [columns["node"].place, columns["action"].place], []
    sheet.rows, sheet.offset = sheet.rows[header:], header
    while len(sheet.rows) > 1:
        if sheet.offset > MAX_ROWS + BLOCK:
            raise InputError(f"the table has more than the limit of {MAX_ROWS:,} rows")
        rows = layout.without_totals(sheet, layout.body(sheet, 0), keys)
        layout.note_columns(sheet, 0, layout.spare_columns(sheet, 0, rows, known))
        rows = _with_states(sheet, rows, known)
        cells = list(itertools.zip_longest(titles, *(sheet.rows[r] for r in rows), fillvalue=""))
        for column in columns.values():
            column.extend(cells[column.place][1:])
        numbers.append(np.array(rows, np.int64) + sheet.offset + 1)
        sheet.offset += len(sheet.rows) - 1
        sheet.rows = [titles, *itertools.islice(rest, BLOCK)]
    if not sum(map(len, numbers)):
        raise InputError("the table has no rows below its header")
    sheet.warn()
    return columns, np.concatenate(numbers)


def _with_states(sheet: Sheet, rows: list[int], known: list[int]) -> list[int]:
    """Drop the rows that hold something only in unused columns."""
    blank = [row for row in rows if sheet.value(row, known[0]) == ""]
    remarks = {row for row in blank if not set(known) & set(sheet.filled_columns(row))}
    for row in sorted(remarks):
        sheet.note("skipped as a remark", sheet.row_name(row))
    return [row for row in rows if row not in remarks]


def read_lines(path: PathLike, model: Dynamics) -> Lines:
    """The lines of a table, each of which names a state that the model has."""
    columns, rows = _columns(path, model)

    def read(heading: Heading, meaning: Callable[[str], int], absent: int = 0) -> Ints:
        if heading not in columns:
            return np.full(len(rows), absent)
        return columns[heading].read(meaning, rows)

    levels = np.empty((len(rows), len(model.queues)), np.int64)
    for queue, count in enumerate(model.phase_counts):
        jobs, done = read(("jobs", queue), _count), read(("phases done", queue), _count)
        if (wrong := done >= np.where(jobs > 0, count, 1)).any():
            line = wrong.argmax()
            raise InputError(
                f"row {rows[line]}: no job at {model.nodes[queue]!r} can have "
                f"finished {done[line]} of its phases there"
            )
        levels[:, queue] = jobs * count - done
    name, memories = next((key for key in ("target", "memory") if key in columns), None), Memories()

    def remembered(text: str) -> int:
        if not text:
            return NO_TARGET
        return _queue(model, text) if name == "target" else memories.number(memory_from_text(text))

    kinds = read(KIND, lambda text: _kind(text, name), _UNSTATED)
    stating, stated = np.flatnonzero(kinds != _UNSTATED), None
    if len(stating):
        if len(others := stating[kinds[stating] != kinds[stating[0]]]):
            raise InputError(f"rows {rows[stating[0]]} and {rows[others[0]]} differ in {KIND!r}")
        stated = list(KINDS)[kinds[stating[0]]]
    nodes, actions = (read(key, lambda text: _node(model, text)) for key in ("node", "action"))
    before, after = (read(f"{word}{name}", remembered, NO_TARGET) for word in ("", "next "))
    return Lines(rows, nodes, levels, before, actions, after, name, stated, memories)
