"""An MDP as a table with a row for each outcome, from a file or a data frame."""

import os
import re
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.errors import InputError
from mdpsolve._core.files import about
from mdpsolve._core.frames import frame_sheet
from mdpsolve._core.labels import plain_text, restore_tuples
from mdpsolve._core.sheet import Sheet, read_sheet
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


def _meaning(heading: str) -> str | None:
    return _MEANINGS.get(re.sub(r"[\W_]", "", re.sub(r"['’′]$", "next", heading.casefold())))


def _columns(sheet: Sheet) -> tuple[int, dict[str, int]]:
    """The row of the headings, which may follow a title, and each meaning's column."""
    found = [
        (row, [(_meaning(sheet.text(row, column)), column) for column in sheet.filled_columns(row)])
        for row in sheet.filled_rows()[:10]
    ]
    row, cells = max(found, key=lambda each: sum(bool(m) for m, _ in each[1]), default=(0, []))
    columns: dict[str, int] = {}
    for meaning, column in cells:
        if meaning is not None and columns.setdefault(meaning, column) != column:
            raise sheet.error(row, column, f"is a second column for the {meaning}")
    if missing := [name for name in _NEEDED if name not in columns]:
        raise InputError(
            f"there is no column for the {missing[0]}; the headings must be state, action, next "
            "state, probability, and cost or reward"
        )
    if len({"cost", "reward", "payoff"} & set(columns)) != 1:
        raise InputError(
            "there must be one column headed cost, to minimise, or reward, to maximise"
        )
    return row, columns


def is_long_table(path: Any) -> bool:
    """Whether a spreadsheet has a column of next states, and so is no list of products."""
    sheet = read_sheet(path, max_bytes=MAX_BYTES, max_cells=MAX_CELLS)
    if not (rows := sheet.filled_rows()):
        raise InputError(f"{sheet.name}: it is empty")
    cells = (cell for row in rows[:10] for cell in sheet.rows[row])
    return any(_meaning(str(cell)) == "next state" for cell in cells)


def _read(sheet: Sheet, maximize: bool | None) -> tuple[Arguments, Floats | None]:
    head, columns = _columns(sheet)
    kind = next(name for name in ("cost", "reward", "payoff") if name in columns)
    if kind == "payoff" and maximize is None:
        raise InputError("is a payoff to be minimised or maximised? Head its column cost or reward")
    rows, known = [row for row in sheet.filled_rows() if row > head], dict[Any, float]()

    def number(row: int, meaning: str) -> float:
        if (cell := sheet.value(row, columns[meaning])) not in known:
            known[cell] = sheet.number(row, columns[meaning])
        return known[cell]

    def names(*meanings: str) -> list[list[Any]]:
        texts = [
            [plain_text(sheet.text(row, columns[meaning])) for row in rows] for meaning in meanings
        ]
        for meaning, column in zip(meanings, texts, strict=True):
            if "" in column:
                raise sheet.error(rows[column.index("")], columns[meaning], f"needs the {meaning}")
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in set().union(*texts))
        return [list(map(int, column)) for column in texts] if whole else texts

    (states, afters), (actions,) = names("state", "next state"), names("action")
    numbered = all(isinstance(state, int) for state in states[:1])
    found = Outcomes(sorted({*states, *afters}) if numbered else states)
    choices = [
        found.add(state, action, after, number(row, "probability"), number(row, kind))
        for row, state, action, after in zip(rows, states, actions, afters, strict=True)
    ]
    arguments = found.arguments(kind == "reward" if maximize is None else maximize)
    if "duration" not in columns:
        return arguments, None
    chances, times = (
        np.array([number(row, name) for row in rows]) for name in ("probability", "duration")
    )
    for place in np.flatnonzero(times < 0):
        raise sheet.error(rows[place], columns["duration"], "must not be negative")
    means = np.bincount(choices, chances * times) / np.bincount(choices, chances)
    # The model stores its choices by state, and gives each state that ends the process one more.
    ends = np.setdiff1d(np.arange(len(found.states)), arguments["states"])
    order = np.argsort(np.append(arguments["states"], ends), kind="stable")
    return arguments, np.append(means, np.full(len(ends), means.max()))[order]


def from_table(build: Any, table: Any, maximize: bool | None, rescale: bool) -> Any:
    """See `MDP.from_table`. ``build`` is the constructor of `MDP`."""
    if isinstance(table, str | os.PathLike):
        sheet = read_sheet(table, max_bytes=MAX_BYTES, max_cells=MAX_CELLS)
    else:
        sheet = frame_sheet(table, "table")
    with about(sheet.name):
        arguments, durations = _read(sheet, maximize)
        if not isinstance(table, str | os.PathLike):
            restore_tuples(arguments["state_labels"], table)
        mdp = build(**arguments, rescale=rescale)
        return mdp if durations is None else mdp.with_durations(durations)
