"""Reading UMB, the binary format of Storm and PRISM: a tar file of arrays, with an index in JSON.

The ``umbi`` package decodes item by item. It took 10 s on a file that Storm reads in 0.05 s.
"""

import json
import tarfile
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Bools, Floats, Ints, expand
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files import MAX_TEXT_BYTES, PathLike, about
from mdpsolve._core.packed import open_unpacked
from mdpsolve.mdp.formats.explicit import BYTES_PER_ITEM, Explicit, chosen_reward
from mdpsolve.mdp.table import Model

MAX_MEMBERS = 10_000
_DAMAGE = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


class _Members(dict[str, bytes]):
    """The archive's files. Nothing is written to the disk."""

    def __init__(self, path: PathLike) -> None:
        budget, total = Budget(), 0
        with open_unpacked(path) as file, tarfile.open(fileobj=file, mode="r|") as archive:
            for count, member in enumerate(archive):
                if count == MAX_MEMBERS:
                    raise InputError(f"it holds more than the limit of {MAX_MEMBERS:,} files")
                plain = member.isreg() and not member.issparse()
                if plain and "valuations/" not in member.name:
                    budget.require_memory(total := total + 4 * member.size, "reading the file")
                    source: Any = archive.extractfile(member)
                    self[member.name.removeprefix("./")] = source.read()

    def __missing__(self, name: str) -> bytes:
        raise InputError(f"this is not a whole UMB file: it has no {name}")

    def array(self, name: str, kind: str, count: int) -> Any:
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
        distinct, places = np.unique(self.array(name, f"V{size}", count), return_inverse=True)
        values = [
            int.from_bytes(item[: size // 2], "little", signed=True)
            / int.from_bytes(item[size // 2 :], "little")
            for item in distinct.tolist()
        ]
        return np.array(values, float)[places]


def _labels(members: _Members, count: int, choices: int) -> tuple[list[Any], Ints]:
    """The names of the actions, and each choice's place among them."""
    folder, codes = "actions/choices/", np.zeros(choices, np.int64)
    if folder + "values.bin" in members:
        codes = members.array(folder + "values.bin", "<u4", choices).astype(np.int64)
    used, codes = np.unique(codes, return_inverse=True)
    if folder + "strings.bin" not in members:
        return used.tolist(), codes
    text = members[folder + "strings.bin"]
    starts = members.starts(folder + "string-mapping.bin", min(count, len(text) + 1), len(text))
    names = [text[begin:end].decode() for begin, end in pairwise(starts.tolist())]
    return [names[code] for code in used], codes


def _rewards(
    members: _Members, models: dict[str, Any], reward: str | None, rows: sparse.csr_array
) -> tuple[Floats, Floats] | None:
    place = chosen_reward([item.get("alias", key) for key, item in models.items()], reward)
    if not models:
        return None
    key, item = list(models.items())[place]
    if "probability-type" in item:
        raise InputError(f"the reward model {key!r} is random, and only fixed ones can be read")
    lump, own, by_branch = (
        members.numbers(f"annotations/rewards/{key}/{where}/values.bin", item["type"], count)
        if where in item["applies-to"]
        else np.zeros(count)
        for where, count in zip(
            ("choices", "states", "branches"), (*rows.shape, rows.nnz), strict=True
        )
    )
    branches = expand(np.diff(rows.indptr))[0]
    return own, lump + np.bincount(branches, rows.data * by_branch, rows.shape[0])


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
    targets = members.array("branch-to-target.bin", "<i8", moves)
    Budget().require_memory(BYTES_PER_ITEM * (size + choices + moves), "reading the file")
    if not (0 < size <= choices and np.all((targets >= 0) & (targets < size))):
        raise InputError(f"each of its {size:,} states needs a choice, and each target must be one")
    chances = members.numbers("branch-to-probability.bin", system["branch-probability-type"], moves)
    entries = members.starts("choice-to-branches.bin", choices, moves)
    rows = sparse.csr_array((chances, targets, entries), (choices, size))
    owners, positions = expand(np.diff(members.starts("state-to-choices.bin", size, choices)))
    rates = None
    if system["time"] != "discrete":
        rates = members.numbers("state-to-exit-rate.bin", system["exit-rate-type"], size)[owners]
    if rates is not None and system["time"] != "stochastic":
        delayed = np.ones(size, bool)
        if "state-is-markovian.bin" in members:
            delayed = members.bits("state-is-markovian.bin", size)
        rates = np.where(delayed[owners] & (positions == 0), rates, np.inf)
    sets = {
        item.get("alias", key): members.bits(f"annotations/aps/{key}/states/values.bin", size)
        for key, item in notes.get("aps", {}).items()
        if "states" in item["applies-to"]
    }
    if system["#initial-states"]:
        sets["init"] = members.bits("state-is-initial.bin", size)
    return Explicit(
        rows,
        owners,
        *_labels(members, system["#choice-actions"], choices),
        _rewards(members, notes.get("rewards", {}), reward, rows),
        rates,
        sets,
    )


def read_umb(
    build: Callable[..., Model], path: PathLike, reward: str | None, maximize: bool | None
) -> Model:
    """Read an MDP, a chain or a Markov automaton."""
    with about(path):
        try:
            explicit = _explicit(_Members(path), reward)
        except InputError:
            raise
        except tarfile.TarError as error:
            raise InputError(f"this is not a UMB file, or it is cut short ({error})") from None
        except _DAMAGE as error:
            raise InputError(f"its index is faulty, or does not fit its arrays ({error})") from None
        return explicit.mdp(build, bool(maximize))
