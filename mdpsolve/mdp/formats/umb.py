"""Reading UMB, the binary format of Storm and PRISM: a tar file of arrays, with an index in JSON.

The ``umbi`` package decodes item by item. It took 10 s on a file that Storm reads in 0.05 s.
"""

import json
import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Bools, Floats, Ints, expand
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import MAX_TEXT_BYTES, PathLike, keep_reading
from mdpsolve._core.files.packed import tar_members
from mdpsolve.mdp.formats.explicit import BYTES_PER_ITEM, Explicit, chosen_reward

#: Bytes read at a time.
_BLOCK = 2**18
_DAMAGE = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


class _Members(dict[str, bytes]):
    """The archive's files. An array that is left out holds zeros, unless a method says otherwise."""

    def __init__(self, path: PathLike, budget: Budget) -> None:
        self.budget, total = budget, 0
        for name, source in tar_members(path):
            parts = []
            while part := source.read(_BLOCK):
                if len(part) == _BLOCK:
                    keep_reading(budget)
                if not name.startswith("valuations/"):  # these are large, and never used
                    total += len(part)
                    budget.require_memory(4 * total, "reading the file")
                    parts.append(part)
            self[name] = b"".join(parts)

    def __missing__(self, name: str) -> bytes:
        raise InputError(f"this is not a whole UMB file: it has no {name}")

    def array(self, name: str, kind: str, count: int) -> Any:
        if name not in self:
            return np.zeros(count, kind)
        if len(self[name]) != count * np.dtype(kind).itemsize:
            raise InputError(f"{name} does not hold the {count:,} items that the index promises")
        return np.frombuffer(self[name], kind)

    def starts(self, name: str, runs: int, total: int) -> Ints:
        """Where each run begins. Without the file, each has one item."""
        starts = self.array(name, "<i8", runs + 1) if name in self else np.arange(runs + 1)
        if starts[0] != 0 or starts[-1] != total or np.any(starts[1:] < starts[:-1]):
            raise InputError(f"{name} must rise from 0 to {total:,}")
        return starts

    def bits(self, name: str, count: int) -> Bools:
        if name not in self:
            return np.zeros(count, bool)
        if 8 * len(self[name]) < count:
            raise InputError(f"{name} does not hold a bit for each of {count:,} items")
        return (
            np.unpackbits(np.frombuffer(self[name], np.uint8), count=count, bitorder="little") > 0
        )

    def numbers(self, name: str, described: dict[str, Any], count: int) -> Floats:
        kind = described["type"]
        size = described.get("size", 128 if kind == "rational" else 64) // 8
        if kind in ("double", "int", "uint"):
            return self.array(name, f"<{kind[0].replace('d', 'f')}{size}", count).astype(float)
        if kind != "rational":
            raise InputError(f"{name}: only plain numbers can be read, not the type {kind!r}")
        if name not in self:
            return np.zeros(count)
        distinct, places = np.unique(self.array(name, f"V{size}", count), return_inverse=True)
        return np.array([_fraction(item) for item in distinct.tolist()], float)[places]


def _fraction(item: bytes) -> float:
    """A value that is to be ignored may have 0 below the line. Elsewhere it is refused later."""
    half = len(item) // 2
    below = int.from_bytes(item[half:], "little")
    return int.from_bytes(item[:half], "little", signed=True) / below if below else math.nan


def _labels(members: _Members, count: int, choices: int) -> tuple[list[Any], Ints]:
    """The names of the actions, and each choice's place among them."""
    folder = "actions/choices/"
    codes = members.array(folder + "values.bin", "<u4", choices)
    used, codes = np.unique(codes, return_inverse=True)
    if folder + "strings.bin" not in members:
        return used.tolist(), codes
    text = members[folder + "strings.bin"]
    starts = members.starts(folder + "string-mapping.bin", min(count, len(text) + 1), len(text))
    names = [text[begin:end].decode() for begin, end in pairwise(starts.tolist())]
    return [names[code] for code in used], codes


def _reward_values(members: _Members, folder: str, model: dict[str, Any], count: int) -> Floats:
    """By state, choice or branch. Every question needs only the mean of a random reward."""
    if "probability-type" not in model:
        return members.numbers(folder + "values.bin", model["type"], count)
    mapping, total = folder + "distribution-mapping.bin", count
    if mapping in members:
        total = int(members.array(mapping, "<i8", count + 1)[-1])
        members.budget.require_memory(BYTES_PER_ITEM * total, "reading the file")
    owners, chances = expand(np.diff(members.starts(mapping, count, total)))[0], np.ones(total)
    if folder + "probabilities.bin" in members:
        chances = members.numbers(folder + "probabilities.bin", model["probability-type"], total)
    if np.any(chances < 0) or not np.allclose(np.bincount(owners, chances, count), 1):
        raise InputError(f"{folder}probabilities.bin does not hold distributions")
    values = members.numbers(folder + "values.bin", model["type"], total)
    return np.bincount(owners, chances * values, count)


def _reward_key(models: dict[str, Any], reward: str | None) -> str | None:
    """A model goes by its alias, or else by its identifier. One with no alias is also ``""``."""
    names = [item.get("alias", key) for key, item in models.items()]
    nameless = [key for key, item in models.items() if "alias" not in item]
    if reward not in names and reward in models:
        return reward
    if reward not in names and reward == "" and len(nameless) == 1:
        return nameless[0]
    place = chosen_reward(names, reward)
    return list(models)[place] if models else None


def _rewards(
    members: _Members, models: dict[str, Any], reward: str | None, rows: sparse.csr_array
) -> tuple[Floats, Floats] | None:
    if (key := _reward_key(models, reward)) is None:
        return None
    folder, model = f"annotations/rewards/{key}/", models[key]
    lump, own, by_branch = (
        _reward_values(members, f"{folder}{where}/", model, count)
        if where in model["applies-to"]
        else np.zeros(count)
        for where, count in zip(
            ("choices", "states", "branches"), (*rows.shape, rows.nnz), strict=True
        )
    )
    branches = expand(np.diff(rows.indptr))[0]
    return own, lump + np.bincount(branches, rows.data * by_branch, rows.shape[0])


def _rows(members: _Members, system: dict[str, Any]) -> sparse.csr_array:
    size, choices, moves = (system[name] for name in ("#states", "#choices", "#branches"))
    targets = members.array("branch-to-target.bin", "<i8", moves)
    if not (size > 0 and np.all((targets >= 0) & (targets < size))):
        raise InputError(f"it has {size:,} states, and each target must be one of them")
    entries = members.starts("choice-to-branches.bin", choices, moves)
    # Where no choice has two branches, the targets may all be 0 and the probabilities must be 1.
    for name in ("branch-to-target.bin", "branch-to-probability.bin"):
        if name not in members and size > 1 and np.any(np.diff(entries) > 1):
            raise InputError(f"this is not a whole UMB file: it has no {name}")
    chances = np.ones(moves)
    if "branch-to-probability.bin" in members:
        kind = system["branch-probability-type"]
        chances = members.numbers("branch-to-probability.bin", kind, moves)
    return sparse.csr_array((chances, targets, entries), (choices, size))


def _explicit(members: _Members, reward: str | None) -> Explicit:
    if len(members["index.json"]) > MAX_TEXT_BYTES:
        raise InputError(f"its index is larger than the limit of {MAX_TEXT_BYTES // 10**6} MB")
    index = json.loads(members["index.json"])
    if index["format-version"] != 1:
        raise InputError(f"only version 1 of UMB can be read, not {index['format-version']!r}")
    system, notes = index["transition-system"], index.get("annotations", {})
    if system["#players"] > 1 or system.get("#observations"):
        raise InputError("this is a game or has hidden states, and so is not an MDP")
    size, choices, moves = (system[name] for name in ("#states", "#choices", "#branches"))
    members.budget.require_memory(BYTES_PER_ITEM * (size + choices + moves), "reading the file")
    rows = _rows(members, system)
    owners, positions = expand(np.diff(members.starts("state-to-choices.bin", size, choices)))
    if system["time"] not in ("discrete", "stochastic", "urgent-stochastic"):
        raise InputError(f"its time is of the unknown kind {system['time']!r}")
    rates = None
    if system["time"] != "discrete":
        kind = system.get("exit-rate-type", {"type": "double"})
        rates = members.numbers("state-to-exit-rate.bin", kind, size)[owners]
    if rates is not None and system["time"] == "urgent-stochastic":
        # Storm also calls a state Markovian if instant choices follow its first.
        delayed = members.bits("state-is-markovian.bin", size)
        rates = np.where(delayed[owners] & (positions == 0), rates, np.inf)
    sets = {
        item.get("alias", key): members.bits(f"annotations/aps/{key}/states/values.bin", size)
        for key, item in notes.get("aps", {}).items()
        if "states" in item["applies-to"]
    }
    initial = members.bits("state-is-initial.bin", size)
    if system["#initial-states"] and not initial.any():
        raise InputError("its index promises an initial state, but state-is-initial.bin has none")
    if initial.any():
        sets["init"] = initial
    return Explicit(
        rows,
        owners,
        *_labels(members, system["#choice-actions"], choices),
        _rewards(members, notes.get("rewards", {}), reward, rows),
        rates,
        sets,
        np.arange(size),
    )


def read_umb(path: PathLike, reward: str | None, budget: Budget) -> Explicit:
    """Read an MDP, a chain or a Markov automaton."""
    try:
        return _explicit(_Members(path, budget), reward)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"its index is faulty, or does not fit its arrays ({error})") from None
