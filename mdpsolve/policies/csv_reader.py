"""Reading the cells of a policy's table, as exported or as a spreadsheet has saved it."""

import csv
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.files import MAX_TEXT_BYTES, PathLike, unicode_encoding
from mdpsolve._core.sheet import Sheet, column_name, read_sheet
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.policies.csv_table import MAX_ROWS
from mdpsolve.policies.dispatch import NO_TARGET
from mdpsolve.policies.memory import Memories, memory_from_text

#: A title and notes may take so many rows above the header.
HEADER_ROWS = 50
#: Rows are turned into numbers so many at a time: few enough to stay in the processor's cache.
BLOCK = 2000
#: A workbook is read whole, at about 100 bytes a cell.
MAX_BOOK_BYTES, MAX_BOOK_CELLS = 60_000_000, 12_000_000
_NAMED = ("node", "action", "target", "next target", "memory", "next memory")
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
    kind: str | None  # "target" or "memory", if it has such columns
    memories: Memories


def _text(cell: Any) -> str:
    try:
        return Sheet("", [[cell.strip() if isinstance(cell, str) else cell]]).text(0, 0)
    except InputError as error:
        raise InputError(str(error).removeprefix("cell A1 ")) from None


def _streamed(path: PathLike) -> Iterator[Sequence[Any]]:
    """A text file too large to hold as cells. Its header shows its separator."""
    with open(path, "rb") as file:
        start = file.read(MAX_TEXT_BYTES)
    encoding = unicode_encoding(start[:4])
    if encoding == "utf-8-sig" and "\ufffd" in start.decode(encoding, "replace")[:-1]:
        encoding = "cp1252"
    found = re.search(
        r'(?i)action"? *([\t;|,])|([\t;|,]) *"?action', start.decode(encoding, "ignore")
    )
    with open(path, encoding=encoding, errors="replace", newline="") as text:
        reader = csv.reader(text, delimiter=found[1] or found[2] if found else ",")
        try:
            yield from reader
        except csv.Error:
            raise InputError(
                f"line {reader.line_num}: a cell is too long; is a quote open?"
            ) from None


def _rows(path: PathLike) -> Iterator[Sequence[Any]]:
    if os.path.isfile(path) and os.path.getsize(path) > MAX_TEXT_BYTES:
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                return _streamed(path)
    sheet = read_sheet(
        path, likely="polic|rule", max_bytes=MAX_BOOK_BYTES, max_cells=MAX_BOOK_CELLS
    )
    return iter(sheet.rows)


def _loose(name: str) -> str | float:
    """What is left of a name when a spreadsheet has taken 007 for 7, or a person a for A."""
    return (
        float(name.replace(",", "."))
        if re.fullmatch(r"[+-]?\d+([.,]\d+)?", name)
        else name.casefold()
    )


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


def _headings(model: Dynamics, cells: Sequence[Any], row: int) -> dict[Heading, int]:
    """The column of each heading that matters. Others, such as notes, are passed over."""
    columns: dict[Heading, int] = {}
    for column, cell in enumerate(cells):
        heading: Heading = _plain(cell)
        where = f"cell {column_name(column)}{row}"
        if match := _COUNTED.fullmatch(str(cell).strip()):
            try:
                heading = _plain(match[1]), _queue(model, _text(match[2]))
            except InputError as error:
                raise InputError(f"{where}: {error}. Is the table for another model?") from None
        elif heading not in _NAMED:
            continue
        if columns.setdefault(heading, column) != column:
            raise InputError(f"{where}: there are two columns for {cell!r}")
    needed: dict[Heading, str] = {}
    for queue, count in enumerate(model.phase_counts):
        for kind in ("jobs", "phases done")[: 1 + (count > 1)]:
            needed[kind, queue] = f"{kind} at {model.nodes[queue]}"
    for pair in (_NAMED[2:4], _NAMED[4:]):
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

    def blank(self) -> Any:
        return np.array([not str(cell).strip() for cell in self._codes], bool)[
            np.concatenate(self._blocks)
        ]

    def read(self, meaning: Callable[[str], int], places: Ints, first_row: int) -> Ints:
        codes, cells = np.concatenate(self._blocks)[places], list(self._codes)
        numbers = np.zeros(len(cells), np.int64)
        for code in np.flatnonzero(np.bincount(codes)):
            try:
                numbers[code] = meaning(_text(cells[code]))
            except InputError as error:
                row = first_row + places[np.argmax(codes == code)]
                raise InputError(f"cell {column_name(self.place)}{row}: {error}") from None
        return numbers[codes]


def _columns(path: PathLike, model: Dynamics) -> tuple[dict[Heading, _Column], int]:
    """The columns, and the number of their first row."""
    rows = _rows(path)
    top = enumerate(itertools.islice(rows, HEADER_ROWS), 1)
    found = next((pair for pair in top if {"node", "action"} <= set(map(_plain, pair[1]))), None)
    if found is None:
        raise InputError(
            "this is not a network's result saved by mdpsolve solve, nor a policy's table: no row "
            "has the headings 'node' and 'action'. export --policy writes such a table"
        )
    columns = {key: _Column(place) for key, place in _headings(model, found[1], found[0]).items()}
    count = 0
    while block := list(itertools.islice(rows, BLOCK)):
        if (count := count + len(block)) > MAX_ROWS + BLOCK:
            raise InputError(f"the table has more than the limit of {MAX_ROWS:,} rows")
        cells = list(itertools.zip_longest(*block, fillvalue=""))
        for column in columns.values():
            column.extend(cells[column.place] if column.place < len(cells) else [""] * len(block))
    return columns, found[0] + 1


def read_lines(path: PathLike, model: Dynamics) -> Lines:
    """The lines of a table, each of which names a state that the model has."""
    columns, first_row = _columns(path, model)
    places = np.flatnonzero(~np.logical_and.reduce([column.blank() for column in columns.values()]))
    if not len(places):
        raise InputError("the table has no rows below its header")

    def read(heading: Heading, meaning: Callable[[str], int], absent: int = 0) -> Ints:
        if heading not in columns:
            return np.full(len(places), absent)
        return columns[heading].read(meaning, places, first_row)

    levels = np.empty((len(places), len(model.queues)), np.int64)
    for queue, count in enumerate(model.phase_counts):
        jobs, done = read(("jobs", queue), _count), read(("phases done", queue), _count)
        for line in np.flatnonzero(done >= np.where(jobs > 0, count, 1))[:1]:
            raise InputError(
                f"row {first_row + places[line]}: no job at {model.nodes[queue]!r} can have "
                f"finished {done[line]} of its phases there"
            )
        levels[:, queue] = jobs * count - done
    kind, memories = next((key for key in ("target", "memory") if key in columns), None), Memories()

    def remembered(text: str) -> int:
        if not text:
            return NO_TARGET
        return _queue(model, text) if kind == "target" else memories.number(memory_from_text(text))

    nodes, actions = (read(key, lambda text: _node(model, text)) for key in ("node", "action"))
    before, after = (read(f"{word}{kind}", remembered, NO_TARGET) for word in ("", "next "))
    return Lines(first_row + places, nodes, levels, before, actions, after, kind, memories)
