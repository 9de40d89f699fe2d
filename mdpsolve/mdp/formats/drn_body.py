"""The states, actions and transitions of a DRN file. Each kind of line is parsed in bulk."""

import bisect
import contextlib
import io
import re
from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import keep_reading
from mdpsolve.mdp.formats.explicit import BYTES_PER_ITEM

#: Characters read at a time, which is also the limit on a line's length.
BATCH = 1_000_000
_REWARDS = rb"[ \t]*+(?:\[([^\]\n]*+)\])?+"
_STATE = re.compile(
    rb"(?m)^[ \t]*+state[ \t]++(\d++)[ \t]*+(?:!([^\s\[]++))?+" + _REWARDS + rb"(?!\[)(.*+)\n"
)
_ACTION = re.compile(
    rb"(?m)^[ \t]*+action[ \t]++(\S++)" + _REWARDS + rb"(?:(?!//)[^\[\n])*+(?://.*+)?+\n"
)
_BLANK = np.isin(np.arange(256), list(b" \t"))
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def _number(text: bytes) -> float:
    top, slash, bottom = text.partition(b"/")
    if slash and top.strip().lstrip(b"-").isdigit() and bottom.strip().isdigit():
        return int(top) / int(bottom)  # an exact model's terms may be beyond double precision
    return float(top) / float(bottom) if slash else float(top)


def _parsed(texts: Sequence[Any], parse: Callable[[Any], Any], kind: type) -> Any:
    """An array of what ``parse`` gives. Each distinct text is parsed once."""
    if texts and texts[0] == texts[-1] and texts.count(texts[0]) == len(texts):
        return np.full(len(texts), parse(texts[0]), kind)
    known = {text: parse(text) for text in dict.fromkeys(texts)}
    return np.fromiter(map(known.__getitem__, texts), kind, len(texts))


def _fields(pattern: re.Pattern[bytes], lines: bytes) -> list[list[Any]]:
    """For each group of the pattern, its text in every line."""
    parts, step = pattern.split(lines), pattern.groups + 1
    if any(parts[::step]):
        raise ValueError
    return [parts[group::step] for group in range(1, step)]


def _moves(lines: bytes) -> tuple[Ints, Floats]:
    if not lines:
        return np.empty(0, np.int64), np.empty(0)
    fractions: Any = {1: lambda text: _number(text.encode())} if b"/" in lines else None
    pairs = np.loadtxt(
        io.StringIO(lines.decode()), "i8,f8", None, ":", fractions, ndmin=1, encoding="utf-8"
    )
    return pairs["f0"], pairs["f1"]


class Body:
    """``column`` gives the place of the chosen reward model, from the number that a line holds."""

    def __init__(
        self, file: IO[str], line: int, column: Callable[[int], int], budget: Budget
    ) -> None:
        self._choose, self._parts = column, list[dict[str, Any]]()
        self.states = self.choices = self.moves = 0
        #: The number of reward models, and the chosen one, once a line has shown them.
        self.rewards = self._column = 0
        self.labels, self.sets = dict[bytes, int](), dict[str, list[Ints]]()
        #: The last line, if it has no end.
        self.unended = ""
        while text := file.read(BATCH):
            if len(text) == BATCH:
                keep_reading(budget)
            rest = file.readline(BATCH)
            if len(rest) == BATCH:
                raise InputError(f"a line is longer than the limit of {BATCH:,} characters")
            text += rest
            self.unended = text.rpartition("\n")[2]
            data = (f"{text}\n" if self.unended else text).encode()
            self._add(data, line)
            line += data.count(b"\n")
            items = self.states + self.choices + self.moves
            budget.require_memory(BYTES_PER_ITEM * items, "reading the file")
        self.lines = line
        self._add(b"\n", line)

    def __getitem__(self, name: str) -> Any:
        """One of the arrays of `_parse`, for the whole file."""
        return np.concatenate([part[name] for part in self._parts])

    def _reward(self, text: bytes | None) -> float:
        if not text or text.isspace():
            return 0.0
        parts = text.split(b",")
        if not self.rewards:
            self.rewards, self._column = len(parts), self._choose(len(parts))
        if len(parts) != self.rewards:
            raise ValueError
        return _number(parts[self._column])

    def _rewards(self, texts: list[Any]) -> Floats:
        with contextlib.suppress(TypeError, ValueError):
            if self.rewards == 1:
                return np.fromiter(map(float, texts), float, len(texts))
        return _parsed(texts, self._reward, float)

    def _parse(self, data: bytes) -> dict[str, Any] | None:
        """None if some line is at fault."""
        codes = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(codes == ord("\n")) + 1
        lengths = np.diff(ends, prepend=0)
        places = ends - lengths
        blank = np.arange(len(ends))
        while len(blank := blank[_BLANK[codes[places[blank]]]]):
            places[blank] += 1
        first = codes[places]
        state, action = first == ord("s"), first == ord("a")
        note = (first == ord("/")) & (codes[np.minimum(places + 1, len(codes) - 1)] == ord("/"))
        move = ~(state | action | note | (first == ord("\n")))
        owners, before = self.states + np.cumsum(state) - 1, self.choices + np.cumsum(action)
        states, actions, moves = (
            codes[np.repeat(x, lengths)].tobytes() for x in (state, action, move)
        )
        try:
            numbers, rates, own, rest = _fields(_STATE, states)
            labels, lump = _fields(_ACTION, actions)
            columns, chances = _moves(moves)
            orphans = np.any(before[move] == 0) or np.any(owners[action] < 0) or np.any(columns < 0)
            counted = np.fromstring(b" ".join(numbers), np.int64, sep=" ")
            if orphans or np.any(counted != owners[state]):
                return None
            return {
                "own": _parsed(own, self._reward, float),
                "lump": self._rewards(lump),
                "rates": _parsed(rates, lambda text: _number(text or b"0"), float),
                "codes": _parsed(
                    labels, lambda x: self.labels.setdefault(x, len(self.labels)), int
                ),
                "owners": owners[action],
                "starts": self.moves + np.cumsum(move)[action],
                "columns": columns,
                "chances": chances,
                "rest": rest,
            }
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return None

    def _add(self, data: bytes, line: int) -> None:
        if (part := self._parse(data)) is None:
            lines = data.splitlines(keepends=True)
            fault = bisect.bisect(
                range(len(lines)), False, key=lambda n: not self._parse(b"".join(lines[: n + 1]))
            )
            raise InputError(
                f"line {line + fault + 1} is not the next state, an action or a transition: "
                f"{lines[fault].decode().strip()[:60]!r}"
            )
        kinds = dict[bytes, int]()
        codes = _parsed(part.pop("rest"), lambda text: kinds.setdefault(text, len(kinds)), int)
        groups = np.split(np.argsort(codes), np.cumsum(np.bincount(codes)))
        for text, members in zip(kinds, groups, strict=False):
            for quoted, word in _LABEL.findall(text.decode().partition("//")[0]):
                self.sets.setdefault(quoted or word, []).append(self.states + members)
        self._parts.append(part)
        self.states, self.choices = self.states + len(codes), self.choices + len(part["owners"])
        self.moves += len(part["columns"])
