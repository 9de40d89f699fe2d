"""An MDP as a table with a row for each outcome, from a file or a data frame."""

import os
import re
import unicodedata
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about
from mdpsolve._core.labels import plain_text
from mdpsolve._core.spreadsheets import layout
from mdpsolve._core.spreadsheets.frames import frame_sheet
from mdpsolve._core.spreadsheets.sheet import Sheet, read_sheet
from mdpsolve._core.spreadsheets.times import HOURS, UNITS, plain_unit, read_time
from mdpsolve.mdp.formats.outcomes import Outcomes
from mdpsolve.mdp.formats.peers import Arguments

MAX_BYTES, MAX_CELLS = 200_000_000, 30_000_000
#: By meaning, the headings that have it, in lower case and with only their letters and digits.
HEADINGS = {
    "state": "state s from fromstate source currentstate",
    "action": "action a decision choice",
    "next state": "next nextstate snext to tostate target successor newstate s2",
    "probability": "probability p prob chance",
    "cost": "cost costs",
    "reward": "reward rewards r",
    "payoff": "payoff",
    "duration": "duration time meantime meanduration sojourntime",
}
_MEANINGS = {word: meaning for meaning, words in HEADINGS.items() for word in words.split()}
_NEEDED = ("state", "action", "next state", "probability")
#: The start of a cell that may hold a duration: a figure, but not a date.
_AMOUNT = re.compile(r"(?!\d{4}-\d\d-)\W*\d")


def _parts(heading: str) -> tuple[str, list[str]]:
    """A heading's name, and the words of its unit: those in brackets, or a last unit of time."""
    name, *unit = re.split(r"[(\[]", heading[:120].casefold(), maxsplit=1)
    name = re.sub(r"['’′]$", "next", name.strip())
    words, tail = re.findall(r"[^\W_]+", name), re.findall(r"[^\W_]+(?::\w+)*|[%/]", "".join(unit))
    if len(words) > 1 and words[-1] in UNITS and "".join(words) not in _MEANINGS:
        stem = words[:-2] if words[-2] == "in" else words[:-1]
        if _MEANINGS.get("".join(stem)) == "duration":
            return "".join(stem), [words[-1], *tail]
    return "".join(words), ["%", *tail] if "%" in name else tail


def _meaning(heading: str) -> str | None:
    return _MEANINGS.get(_parts(heading)[0])


def _is_nearly_duration(heading: str) -> bool:
    known = [*HEADINGS["duration"].split(), "sojourn", "seconds", "minutes", "hours", "days"]
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:120]).casefold())
    has_unit = any(word in UNITS for word in _parts(heading)[1][:1])
    return has_unit or any(layout.respelt(word, known) in known for word in words)


def _columns(sheet: Sheet, head: int) -> dict[str, int]:
    """Each meaning's column. A heading with no unit goes before one with."""
    titles = layout.texts(sheet, head)
    bare = {_meaning(title) for title in titles.values() if not _parts(title)[1]}
    columns: dict[str, int] = {}
    for column, title in titles.items():
        meaning, unit = _meaning(title), _parts(title)[1]
        if meaning is None or (unit and meaning in bare):
            continue
        if columns.setdefault(meaning, column) != column:
            raise sheet.error(head, column, f"is a second column for the {meaning}")
        if {"per", "/"} & set(unit) and any(word in UNITS for word in unit):
            cause = f"holds {title!r}: is that a rate? Give each outcome's whole {meaning}"
            raise sheet.error(head, column, f"{cause}, and head the column {meaning!r}")
    if missing := [name for name in _NEEDED if name not in columns]:
        raise InputError(
            f"there is no column for the {missing[0]}; the headings must be state, action, next "
            "state, probability, and cost or reward"
        )
    if len({"cost", "reward", "payoff"} & set(columns)) != 1:
        raise InputError(
            "there must be one column headed cost, to minimise, or reward, to maximise"
        )
    return columns


def _rows(sheet: Sheet, head: int, columns: dict[str, int]) -> list[int]:
    """The rows of outcomes. All else is named, or asked about."""
    layout.note_titles(sheet, head)
    keys = [columns[meaning] for meaning in ("state", "action", "next state")]
    rows = layout.without_totals(sheet, layout.body(sheet, head), keys)
    spare = layout.spare_columns(sheet, head, rows, columns.values())
    for column in spare if "duration" not in columns else ():
        title = str(sheet.value(head, column))
        cells = (str(sheet.value(row, column)) for row in sheet.paced(rows))
        if _is_nearly_duration(title) and any(map(_AMOUNT.match, cells)):
            cause = f"holds {title!r}: is that each outcome's duration? If so, head it 'duration'"
            raise sheet.error(head, column, f"{cause}; if not, rename or remove the column")
    layout.note_columns(sheet, head, spare)
    sheet.take_figures_from(rows, set(columns.values()) - set(keys))
    return rows


def _numbers(sheet: Sheet, rows: list[int], column: int, *, percent: float | None) -> list[float]:
    """A column's numbers. If it may hold percentages, one with no sign is divided by ``percent``."""
    known: dict[Any, float] = {}
    for row in sheet.paced(rows):
        if (cell := sheet.value(row, column)) in known:
            continue
        if percent is not None and isinstance(cell, str) and cell.endswith("%"):
            known[cell] = sheet.number(row, column, cell[:-1]) / 100
        else:
            known[cell] = sheet.number(row, column) / (percent or 1)
    return [known[sheet.rows[row][column]] for row in sheet.paced(rows)]


def _durations(sheet: Sheet, head: int, rows: list[int], column: int) -> Floats:
    """A column of times, in the unit of its heading, or else in the first that a cell states."""
    stated = next((UNITS[w] for w in _parts(sheet.text(head, column))[1] if w in UNITS), None)
    cure = "as in the heading 'duration (h:mm)'"
    times = [read_time(sheet, row, column, stated, cure) for row in sheet.paced(rows)]
    unit = plain_unit(stated) or next((own for _, own in times if own), None)
    if unit is not None and stated is None:
        sheet.note(f"the durations are in {unit}s, so an average is for each {unit}")
    numbers = np.empty(len(rows))
    for place, (number, own) in enumerate(sheet.paced(times)):
        if number < 0:
            raise sheet.error(rows[place], column, "must not be negative")
        if own != unit and not (own in HOURS and unit in HOURS):
            raise sheet.error(rows[place], column, f"is not in {unit}s; give the column one unit")
        numbers[place] = number if own == unit else number * HOURS[str(own)] / HOURS[str(unit)]
    return numbers


def _names(
    sheet: Sheet, rows: list[int], columns: dict[str, int], *meanings: str
) -> list[list[Any]]:
    """Columns of names, which are numbers if all of them are whole."""
    texts = [
        [plain_text(sheet.text(row, columns[name])) for row in sheet.paced(rows)]
        for name in meanings
    ]
    for meaning, column in zip(meanings, texts, strict=True):
        if "" in column:
            raise sheet.error(rows[column.index("")], columns[meaning], f"needs the {meaning}")
    distinct = sheet.paced(set().union(*texts))
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in distinct)
    return [list(map(int, sheet.paced(column))) for column in texts] if whole else texts


def _note_odd_names(sheet: Sheet, states: set[str], afters: set[str]) -> None:
    """Name a state that nothing leads to, if it looks like a total or like another state."""

    def look(name: str) -> str:
        return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")

    unreached = sorted(states - afters)
    reached = {look(name): name for name in sheet.paced(afters)} if unreached else {}
    for state in sheet.paced(unreached):
        if look(state) in reached:
            remark = "read as two states, though they are spelt nearly alike"
            sheet.note(remark, f"{state!r} and {reached[look(state)]!r}")
        elif layout.mentions_total(state):
            sheet.note("read as a state, though it looks like a total", repr(state))


def _read(sheet: Sheet, maximize: bool | None) -> tuple[Arguments, Floats | None, list[Any]]:
    head = layout.find_header(sheet, _meaning)
    columns = _columns(sheet, head)
    kind = next(name for name in ("cost", "reward", "payoff") if name in columns)
    if kind == "payoff" and maximize is None:
        raise InputError("is a payoff to be minimised or maximised? Head its column cost or reward")
    rows = _rows(sheet, head, columns)
    states, afters = _names(sheet, rows, columns, "state", "next state")
    (actions,) = _names(sheet, rows, columns, "action")
    scale = 100 if "%" in sheet.text(head, columns["probability"]) else 1
    chances = _numbers(sheet, rows, columns["probability"], percent=scale)
    if scale == 100 and max(chances, default=1) <= 0.01:  # Excel stores 90% as 0.9
        chances = _numbers(sheet, rows, columns["probability"], percent=1)
    payoffs = _numbers(sheet, rows, columns[kind], percent=None)
    numbered = all(isinstance(state, int) for state in states[:1])
    found = Outcomes(sheet.paced(sorted({*states, *afters}) if numbered else states))
    outcomes = zip(states, actions, afters, chances, payoffs, strict=True)
    choices = [found.add(*outcome) for outcome in sheet.paced(outcomes)]
    arguments = found.arguments(kind == "reward" if maximize is None else maximize)
    labels = arguments["state_labels"]
    ends = np.setdiff1d(np.arange(len(labels)), arguments["states"])
    if ending := [labels[end] for end in ends]:
        remark = "a next state with no row of its own, so the process ends there"
        sheet.note(f"{remark}; is it spelt right?", *map(repr, ending))
    if not numbered:
        _note_odd_names(sheet, set(states), set(afters))
    if "duration" not in columns:
        return arguments, None, ending
    times = _durations(sheet, head, rows, columns["duration"])
    means = np.bincount(choices, chances * times) / np.bincount(choices, chances)
    # The model stores its choices by state, and gives each state that ends the process one more.
    order = np.argsort(np.append(arguments["states"], ends), kind="stable")
    durations = np.append(means, np.full(len(ends), means.max()))[order]
    return arguments, durations, ending


def table_sheet(table: Any, budget: Budget | None = None) -> Sheet:
    """The cells of a file or a data frame, within the limits for a table of outcomes."""
    if not isinstance(table, str | os.PathLike):
        return frame_sheet(table, "table")
    likely = "mdp|transition|outcome"
    return read_sheet(table, likely=likely, max_bytes=MAX_BYTES, max_cells=MAX_CELLS, budget=budget)


def has_next_states(sheet: Sheet) -> bool:
    """Whether a sheet has a column of next states, and so is no list of products."""
    with about(sheet.name):
        titles = layout.texts(sheet, layout.find_header(sheet, _meaning))
    return "next state" in map(_meaning, titles.values())


def from_sheet(build: Any, sheet: Sheet, maximize: bool | None, rescale: bool) -> tuple[Any, Any]:
    """A sheet's MDP, and the states that end it, with a warning for each note.

    ``build`` is the constructor of `MDP`.
    """
    with about(sheet.name):
        arguments, durations, ends = _read(sheet, maximize)
        mdp = build(**arguments, rescale=rescale)
        mdp = mdp if durations is None else mdp.with_durations(durations)
    sheet.warn()
    return mdp, ends
