"""Storm's explicit text format, DRN, for MDPs."""

import os
import re
import sys
import urllib.parse
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import IO, Any

import numpy as np
from scipy import sparse

from mdpsolve._core.archive import check_version
from mdpsolve._core.errors import InputError
from mdpsolve._core.files import PathLike, about, atomic, open_text
from mdpsolve.mdp.formats.peers import from_rates
from mdpsolve.mdp.inputs import ROW_SUM_ROUNDING
from mdpsolve.mdp.table import ChoiceTable, Model, without_payoffs

VERSION = 1
#: In place of a name, for a question that needs no rewards. No name holds a space.
ANY_REWARD = "any reward"
#: States written at a time, and characters read at a time. Both bound the memory in use.
_BATCH, _LONGEST_LINE = 20_000, 1_000_000
#: No real header has this many lines, so a file of another kind is refused early.
_LONGEST_HEADER = 1000
_ITEM = re.compile(r"(state|action)\s+([^\s\[]+)\s*(?:![^\s\[]+\s*)?(?:\[([^\]]*)\])?(.*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_KINDS = {"U": ", text labels", "f": ", real labels"}
_SECTIONS = ("type", "value_type", "parameters", "reward_models", "nr_states", "nr_choices")


def write_drn(mdp: ChoiceTable, path: PathLike) -> None:
    """Write the payoffs as one reward model, named ``cost`` or ``reward`` by the objective."""
    matrix, name = mdp.transitions, "reward" if mdp.maximize else "cost"
    names, codes = np.unique(mdp.actions, return_inverse=True)
    labels = [_escaped(label) for label in names.tolist()]
    header = (
        f"// mdpsolve format {VERSION}{_KINDS.get(names.dtype.kind, '')}\n"
        f"@type: MDP\n@parameters\n\n@reward_models\n{name}\n"
        f"@nr_states\n{mdp.state_count}\n@nr_choices\n{mdp.choice_count}\n@model\n"
    )
    marks: dict[int, str] = {}
    for mark, members in {"init": [0], **mdp.state_sets}.items():
        for state in np.asarray(members).tolist():
            marks[state] = f"{marks.get(state, '')} {_escaped(mark)}"
    with atomic(path) as file:
        file.write(header.encode())
        for begin in range(0, mdp.state_count, _BATCH):
            starts = mdp.starts[begin : begin + _BATCH + 1]
            block = slice(starts[0], starts[-1])
            rows = matrix[block]
            moves = [
                f"\t\t{j} : {p!r}\n"
                for j, p in zip(rows.indices.tolist(), rows.data.tolist(), strict=True)
            ]
            choices = [
                f"\taction {labels[code]} [{payoff!r}]\n" + "".join(moves[first:last])
                for code, payoff, (first, last) in zip(
                    codes[block].tolist(),
                    mdp.payoffs[block].tolist(),
                    pairwise(rows.indptr.tolist()),
                    strict=True,
                )
            ]
            states = (
                f"state {state} [0]{marks.get(state, '')}\n" + "".join(choices[first:last])
                for state, (first, last) in enumerate(
                    pairwise((starts - starts[0]).tolist()), begin
                )
            )
            file.write("".join(states).encode())


def _escaped(label: Any) -> str:
    """A label as one word: other characters become %XX, as in a URL."""
    return urllib.parse.quote(str(label), safe="") or "%00"


def _number(text: str) -> float:
    top, slash, bottom = text.partition("/")
    return float(top) / float(bottom) if slash else float(top)


def _is_real(text: str) -> bool:
    return bool(re.fullmatch(r"-?([0-9]+\.?[0-9]*(e[+-]?[0-9]+)?|inf)", text))


def _lines(file: IO[str]) -> Iterator[tuple[int, str]]:
    return enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)


def _read_header(lines: Iterator[tuple[int, str]]) -> dict[str, str]:
    header, section = dict.fromkeys((*_SECTIONS, "comments"), ""), ""
    for number, text in lines:
        if (line := text.strip()) == "@model":
            break
        if line.startswith("@"):
            section, _, line = line[1:].partition(":")
        if line.startswith("//"):
            header["comments"] += line
        elif section.strip() == "reward_models" and line:
            # Storm ends each name with a space, so an empty name shows only in the spacing.
            header["reward_models"] += (
                " " * bool(header["reward_models"]) + text.rpartition("@reward_models:")[2].rstrip()
            )
        elif section.strip() in _SECTIONS:
            header[section.strip()] = f"{header[section.strip()]} {line}".strip()
        elif line or number > _LONGEST_HEADER:
            raise InputError(
                f"line {number}: this is not part of a DRN header that mdpsolve reads: {line[:60]!r}"
            )
    else:
        raise InputError("this is not a DRN file, or it is cut short: it has no @model line")
    if (
        header["type"] not in ("MDP", "DTMC", "CTMC")
        or header["parameters"]
        or "interval" in header["value_type"].lower()
    ):
        raise InputError(
            f"@type: only an MDP, a DTMC or a CTMC with plain numbers can be read, "
            f"not this {header['type']!r}"
        )
    for section, pattern in ("nr_states", r"[0-9]{1,18}"), ("nr_choices", r"[0-9]{0,18}"):
        if not re.fullmatch(pattern, header[section]):
            raise InputError(f"@{section} must be a count, not {header[section][:60]!r}")
    return header


def _reward_column(listed: str, columns: int, reward: str | None) -> int:
    """The place of the chosen reward model among so many ``columns``, of which one may have no name."""
    names = listed.split()
    if not columns and reward != ANY_REWARD:
        raise InputError("it has no reward model to choose with --reward")
    if columns == len(names) + 1:
        spaced = listed.split(" ")
        if spaced.count("") > 1:
            raise InputError("@reward_models: one has no name, and the spacing does not show which")
        names.insert(spaced.index("") if "" in spaced else len(names), "")
    elif columns != len(names):
        raise InputError(
            f"@reward_models names {len(names)}, but the states have {columns} rewards"
        )
    if reward == ANY_REWARD:
        return 0
    if reward not in names and (reward is not None or len(names) > 1):
        shown = ", ".join(name or '"" (it has no name)' for name in names)
        raise InputError(f"choose one of its reward models, {shown}, with --reward")
    return 0 if reward is None else names.index(reward)


class _Body:
    """The states, actions and transitions, in arrays that grow with what is really in the file."""

    def __init__(self, lines: Iterable[tuple[int, str]], names: str, reward: str | None) -> None:
        self.columns, self.chances, self.starts = array("q"), array("d"), array("q")
        self.owners, self.payoffs, self.labels = array("q"), array("d"), list[str]()
        self.state_payoffs, self.sets = array("d"), dict[str, Any]()
        self.states, own, number, text = 0, 0.0, 0, ""
        # The number of reward models, and the chosen one, once a line has shown them.
        self.rewards = column = 0
        for number, text in lines:
            line = text.strip()
            try:
                if line[:1].isdigit() and self.starts:
                    target, _, chance = line.partition(":")
                    self.chances.append(_number(chance))
                    self.columns.append(int(target))
                elif line and not line.startswith("//"):
                    kind, label, rewards, rest = _ITEM.fullmatch(line).groups()  # type: ignore[union-attr]
                    parts = rewards.split(",") if rewards and rewards.strip() else []
                    if parts and not self.rewards:
                        self.rewards, column = len(parts), _reward_column(names, len(parts), reward)
                    if parts and len(parts) != self.rewards:
                        raise ValueError
                    payoff = _number(parts[column]) if parts else 0.0
                    if kind == "action":
                        self.starts.append(len(self.columns))
                        self.owners.append(self.states - 1)
                        self.payoffs.append(payoff)
                        self.state_payoffs.append(own)
                        self.labels.append(sys.intern(label))
                    elif int(label) == self.states:
                        self.states, own = self.states + 1, payoff
                        for quoted, word in _LABEL.findall(rest.partition("//")[0]):
                            self.sets.setdefault(quoted or word, array("q")).append(int(label))
                    else:
                        raise ValueError
            except InputError:
                raise
            except (ArithmeticError, AttributeError, IndexError, ValueError):
                raise InputError(
                    f"line {number} is not the next state, an action or a transition: {line[:60]!r}"
                ) from None
        # A last line without its end may have lost digits, unless its row still sums to 1.
        unended = self.starts and re.search(r"\.[0-9]{4,}\Z", text[-40:])
        if unended and abs(sum(self.chances[self.starts[-1] :]) - 1) > ROW_SUM_ROUNDING:
            raise InputError(
                f"line {number} has no line end; is the file cut short? If it is whole, add one"
            )
        self.starts.append(len(self.columns))


def read_drn(
    build: Callable[..., Model], path: PathLike, reward: str | None, maximize: bool | None
) -> Model:
    """Read an MDP or a chain. A choice's payoff is its state's reward plus its action's."""
    with about(path), open_text(path) as file:
        lines = _lines(file)
        header = _read_header(lines)
        names, size = header["reward_models"].split(), int(header["nr_states"])
        if size > os.fstat(file.fileno()).st_size > 0:
            raise InputError(
                f"@nr_states claims {size:,} states, which a file of this size cannot hold"
            )
        ours = re.search(r"mdpsolve format ([0-9]{1,9})", header["comments"])
        if ours:
            check_version(int(ours[1]), VERSION)
        body = _Body(lines, header["reward_models"], reward)
        if not body.rewards and (names or reward is not None):
            _reward_column(" ".join(names), len(names), reward)
        counts = body.states, len(body.owners)
        if counts != (size, int(header["nr_choices"] or counts[1])):
            raise InputError(
                f"it holds {counts[0]:,} states and {counts[1]:,} choices, "
                "not what its header says; is it cut short?"
            )
        owners = np.array(body.owners)
        words, codes = np.unique(body.labels, return_inverse=True)
        labels: Any = [urllib.parse.unquote(word) if ours else word for word in words.tolist()]
        integers = all(re.fullmatch(r"-?[0-9]{1,18}", label) for label in labels)
        if integers and "text labels" not in header["comments"]:
            labels = list(map(int, labels))
        elif "real labels" in header["comments"] and all(map(_is_real, labels)):
            labels = list(map(float, labels))
        # Storm lets several actions of a state share a label. They are then told apart by position.
        distinct = len(np.unique(owners * len(words) + codes)) == len(owners)
        if np.any(np.array(body.columns) >= size):
            raise InputError(
                f"a transition leads to state {max(body.columns)}, but there are {size:,} states"
            )
        sense = (bool(ours) and names == ["reward"]) if maximize is None else maximize
        rows = sparse.csr_array(
            (body.chances, body.columns, body.starts), shape=(len(owners), size)
        )
        actions, payoffs = np.array(labels)[codes] if distinct else None, np.array(body.payoffs)
        arguments = {"transitions": rows, "states": owners, "actions": actions}
        if header["type"] == "CTMC":  # an action's reward is for each jump, and a state's for time
            arguments, payoffs = from_rates(rows, owners, actions), payoffs * rows.sum(axis=1)
        arguments["rewards" if sense else "costs"] = payoffs + body.state_payoffs
        mdp = build(
            **arguments,
            state_sets={urllib.parse.unquote(n) if ours else n: s for n, s in body.sets.items()},
        )
    return mdp if body.rewards or names else without_payoffs(mdp)
