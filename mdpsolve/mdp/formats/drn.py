"""Storm's explicit text format, DRN, for MDPs, Markov chains and Markov automata."""

import os
import re
import urllib.parse
from collections.abc import Iterable
from itertools import pairwise
from typing import IO, Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, first_true, run_of
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import check_version
from mdpsolve._core.files.disk import PathLike, atomic, open_text
from mdpsolve._core.files.packed import MAX_UNPACKING
from mdpsolve.mdp.choices import Choices, lacks_payoffs
from mdpsolve.mdp.formats.drn_body import BATCH, Body
from mdpsolve.mdp.formats.explicit import (
    ANY_REWARD,
    BYTES_PER_ITEM,
    Explicit,
    chosen_reward,
    export_advice,
)
from mdpsolve.mdp.inputs import ROW_SUM_ROUNDING

VERSION = 1
#: States written at a time, which bounds the memory in use.
_BATCH = 20_000
#: No real header has this many lines, so a file of another kind is refused early.
_LONGEST_HEADER = 1000
#: How far rates may miss their stated sum. Storm once wrote 6 digits, and PRISM writes 16.
_ROUNDING, _PRISM_ROUNDING = 2e-5, 1e-9
_USE_UMB = "export the model as UMB instead"
_KINDS = {"U": ", text labels", "f": ", real labels"}
_SECTIONS = ("type", "value_type", "parameters", "reward_models", "nr_states", "nr_choices")


def write_drn(mdp: Choices, path: PathLike) -> None:
    """Write the payoffs as one reward model, named ``cost`` or ``reward`` by the objective."""
    matrix, name = mdp.transitions, "reward" if mdp.maximize else "cost"
    name, payoff_text = ("", "") if lacks_payoffs(mdp) else (name, " [{!r}]")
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
                f"\taction {labels[code]}{payoff_text.format(payoff)}\n"
                + "".join(moves[first:last])
                for code, payoff, (first, last) in zip(
                    codes[block].tolist(),
                    mdp.payoffs[block].tolist(),
                    pairwise(rows.indptr.tolist()),
                    strict=True,
                )
            ]
            states = (
                f"state {state}{payoff_text.format(0)}{marks.get(state, '')}\n"
                + "".join(choices[first:last])
                for state, (first, last) in enumerate(
                    pairwise((starts - starts[0]).tolist()), begin
                )
            )
            file.write("".join(states).encode())


def _escaped(label: Any) -> str:
    """A label as one word: other characters become %XX, as in a URL."""
    return urllib.parse.quote(str(label), safe="") or "%00"


def _is_real(text: str) -> bool:
    return bool(re.fullmatch(r"-?([0-9]+\.?[0-9]*(e[+-]?[0-9]+)?|inf)", text))


def _read_header(file: IO[str]) -> tuple[dict[str, str], int]:
    """The sections, and the number of lines."""
    header, section = dict.fromkeys((*_SECTIONS, "comments"), ""), ""
    for number, text in enumerate(iter(lambda: file.readline(BATCH), ""), 1):
        if (line := text.strip()) == "@model":
            break
        if number > _LONGEST_HEADER:
            raise InputError(f"this is not a DRN file: it has no @model in {number - 1:,} lines")
        if line.startswith("@"):
            section, _, line = map(str.strip, line[1:].partition(":"))
        if line.startswith("//"):
            header["comments"] += line
        elif section == "reward_models" and line:
            # Storm ends each name with a space, so an empty name shows only in the spacing.
            if header["reward_models"]:
                header["reward_models"] += " "
            header["reward_models"] += text.rpartition("@reward_models:")[2].rstrip()
        elif section in _SECTIONS:
            header[section] = f"{header[section]} {line}".strip()
        elif line:
            raise InputError(
                f"line {number}: this is not part of a DRN header that mdpsolve reads: {line[:60]!r}"
            )
    else:
        raise InputError("this is not a DRN file, or it is cut short: it has no @model line")
    is_known = header["type"] in ("MDP", "DTMC", "CTMC", "Markov Automaton", "MA")
    if not is_known or header["parameters"] or "interval" in header["value_type"].lower():
        raise InputError(
            f"@type: only an MDP, a DTMC, a CTMC or a Markov automaton with plain numbers "
            f"can be read, not this {header['type']!r}"
        )
    for section, pattern in ("nr_states", r"[0-9]{1,18}"), ("nr_choices", r"[0-9]{0,18}"):
        if not re.fullmatch(pattern, header[section]):
            raise InputError(f"@{section} must be a count, not {header[section][:60]!r}")
    return header, number


def _reward_column(listed: str, columns: int, reward: str | None) -> int:
    """The place of the chosen reward model among so many ``columns``, of which one may have no name."""
    names = listed.split()
    if reward == ANY_REWARD:
        return 0
    if columns == len(names) + 1:
        spaced = listed.split(" ")
        if spaced.count("") > 1:
            raise InputError("@reward_models: one has no name, and the spacing does not show which")
        names.insert(spaced.index("") if "" in spaced else len(names), "")
    elif columns != len(names):
        raise InputError(
            f"@reward_models names {len(names)}, but the states have {columns} rewards"
        )
    return chosen_reward(names, reward)


def _labels(words: Iterable[bytes], comments: str) -> list[Any]:
    labels = [word.decode() for word in words]
    labels = list(map(urllib.parse.unquote, labels)) if "mdpsolve format" in comments else labels
    if "text labels" not in comments and all(re.fullmatch(r"-?[0-9]{1,18}", x) for x in labels):
        return list(map(int, labels))
    real = "real labels" in comments and all(map(_is_real, labels))
    return list(map(float, labels)) if real else labels


def _rows(body: Body, header: dict[str, str]) -> sparse.csr_array:
    size, columns, chances, starts = body.states, body["columns"], body["chances"], body["starts"]
    # A last line without its end may have lost digits, unless its row still sums to 1.
    unended = body.choices and re.search(r"\.[0-9]{4,}\Z", body.unended[-40:])
    if unended and abs(chances[starts[-1] :].sum() - 1) > ROW_SUM_ROUNDING:
        raise InputError(
            f"line {body.lines} has no line end; is the file cut short? If it is whole, add one"
        )
    stated = int(header["nr_states"]), int(header["nr_choices"] or body.choices)
    if (size, body.choices) != stated:
        raise InputError(
            f"it holds {size:,} states and {body.choices:,} choices, "
            "not what its header says; is it cut short?"
        )
    if np.any(columns >= size):
        raise InputError(
            f"a transition leads to state {columns.max()}, but there are {size:,} states"
        )
    return sparse.csr_array((chances, columns, np.append(starts, body.moves)), (body.choices, size))


def _check_sums(sums: Floats, stated: Floats, owners: Ints, by_prism: bool) -> None:
    """A chain's rows against their exit rates, or 1. A rate of 0 is one that is not stated."""
    rounding = _PRISM_ROUNDING if by_prism else _ROUNDING
    wrong = (stated != 0) & ~(np.abs(sums - stated) <= rounding * stated)
    if (row := first_true(wrong)) is not None:
        cause = "is a line missing?"
        if by_prism:
            cause = f"PRISM's DRN can drop one of two transitions to the same state, so {_USE_UMB}"
        raise InputError(
            f"state {owners[row]}: its transitions sum to {sums[row]:.12g}, "
            f"not {stated[row]:.12g}; {cause}"
        )


def _warn_of_prism(path: PathLike, header: dict[str, str], reward: str | None) -> None:
    """What PRISM's exporter gets wrong with no trace in the file."""
    names, faults = header["reward_models"].split(), []
    if header["type"] in ("DTMC", "CTMC"):
        faults.append("can leave out or misplace the rewards of a chain's transitions")
    if len(names) > 1 and names == sorted(names, reverse=True) and reward != ANY_REWARD:
        faults.append("in some versions sorts the names of the reward models, but not their values")
    if faults:
        warn_caller(f"{path}: PRISM's DRN {', and '.join(faults)}; {_USE_UMB}")


def read_drn(path: PathLike, reward: str | None, budget: Budget) -> Explicit:
    """Read a file, compressed or not. A choice's payoff is its state's reward plus its action's."""
    if advice := export_advice(path):
        raise InputError(advice)
    with open_text(path) as file:
        header, lines = _read_header(file)
        listed, size = header["reward_models"], int(header["nr_states"])
        if size > MAX_UNPACKING * os.path.getsize(path) > 0:
            raise InputError(
                f"@nr_states claims {size:,} states, which a file of this size cannot hold"
            )
        # Each state has a choice. The body is measured as it is read.
        budget.require_memory(BYTES_PER_ITEM * 2 * size, "reading the file")
        if ours := re.search(r"mdpsolve format ([0-9]{1,9})", header["comments"]):
            check_version(int(ours[1]), VERSION)
        body = Body(file, lines, lambda columns: _reward_column(listed, columns, reward), budget)
        if not body.rewards:
            chosen_reward(listed.split(), reward)
        rows, owners, rates = _rows(body, header), body["owners"], None
        by_prism = "exported by prism" in header["comments"].lower()
        if header["type"] == "DTMC" and by_prism:
            _check_sums(rows.sum(axis=1), np.sign(np.diff(rows.indptr)), owners, by_prism)
        if header["type"] == "CTMC":
            if (move := first_true(~np.isfinite(rows.data) | (rows.data < 0))) is not None:
                state, rate = owners[run_of(rows.indptr, move)], rows.data[move]
                raise InputError(f"state {state}: it has a transition at the rate {rate}")
            rates = rows.sum(axis=1)
            # A state has one exit rate, so it can be checked only where there is one choice.
            alone = np.bincount(owners)[owners] == 1
            _check_sums(rates, np.where(alone, body["rates"][owners], 0), owners, by_prism)
            rows = sparse.csr_array(sparse.diags_array(1 / np.where(rates, rates, 1)) @ rows)
        elif header["type"] not in ("MDP", "DTMC"):
            rates = body["rates"][owners]  # that of a state's first choice
            rates = np.where((rates != 0) & (np.diff(owners, prepend=-1) > 0), rates, np.inf)
        sets = {name: np.concatenate(states) for name, states in body.sets.items()}
        if by_prism:
            _warn_of_prism(path, header, reward)
        return Explicit(
            rows,
            owners,
            _labels(body.labels, header["comments"]),
            body["codes"],
            (body["own"], body["lump"]) if body.rewards or listed.split() else None,
            rates,
            {urllib.parse.unquote(name): sets[name] for name in sets} if ours else sets,
            sets.get("deadlock", np.empty(0, int)),
            maximize=bool(ours) and listed.split() == ["reward"],
        )
