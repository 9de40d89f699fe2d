"""Damaged input is read or refused, and never crashes. EXPLORE=N tries N damaged copies of each file."""

import gzip
import io
import json
import os
import random
import re
import tarfile
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mdpsolve
from mdpsolve import MDP, InputError, Network
from tests.cases import ROOT, load, point

STORED, LINES = ROOT / "tests/stored", ROOT / "models/lines"
TANDEM = STORED / "event-model-tandem-1.toml"
COPIES = int(os.environ.get("EXPLORE", 60))
NUMBERS = "nan inf -inf -1 0 1e308 1e-320 1/0 1/3 1,5 ٣ ² 0x7f 1_0 1979-05-27"
WORDS = [*NUMBERS.split(), *"\"'[]{}=,;:.\n\r\t\0@#%\ufeff", "", '""', '"a"', "true", "{}", "[[1]]"]
WORDS += ["9" * 19, "9" * 400, "9" * 5000, "0x" + "f" * 5000, "[" * 2000]
VALUES = [None, True, -1, 0, 2**70, 1e308, 0.5, "", "x", [], [[]], [1, "a"], {}, {"a": 1}]
TABLE = "state,action,next state,probability,cost\na,go,b,0.5,1\na,go,a,1/2,2\nb,go,a,1,0\n"


def damaged_text(data, rng):
    parts = re.findall(rb"[\w.+-]+|.", data, re.DOTALL) or [b""]
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, other = rng.randrange(len(parts) + 1), rng.randrange(len(parts) + 1)
        new = rng.choice([[rng.choice(WORDS).encode()]] * 3 + [parts[other : other + 9], []])
        parts[at : at + rng.choice([0, 1, 1, 1, 12])] = new
    return b"".join(parts)


def damaged_bytes(data, rng):
    at = rng.randrange(len(data) + 1)
    return data[:at] + rng.choice([b"", rng.randbytes(1) + data[at + 1 :], data[at + 8 :]])


def damaged_json(item, rng):
    if not item or not isinstance(item, dict | list) or rng.random() < 0.1:
        return rng.choice(VALUES)
    key = rng.choice(list(item) if isinstance(item, dict) else range(len(item)))
    item[key] = damaged_json(item[key], rng)
    return item


def damaged_arrays(data, rng):
    arrays = dict(np.load(io.BytesIO(data)))
    name = rng.choice(["header", rng.choice(list(arrays))])
    array = arrays.pop(name)
    if name == "header":
        text = json.dumps(damaged_json(json.loads(array.tobytes()), rng))
        arrays[name] = np.frombuffer(text.encode(), np.uint8)
    elif array.size and rng.random() < 0.6:
        value = np.array(rng.choice([-1, 0, 99, 2**31 - 1, 2**62, np.nan, np.inf]))
        with np.errstate(all="ignore"):
            array.flat[rng.randrange(array.size)] = value.astype(array.dtype)
        arrays[name] = array
    elif array.ndim:
        arrays[name] = rng.choice([array[:0], array[1:], array[..., :-1], array.ravel()])
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def damaged_workbook(data, rng):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        chosen = rng.choice(["xl/worksheets/sheet1.xml", rng.choice(old.namelist())])
        for name in old.namelist():
            part = old.read(name)
            new.writestr(name, damaged_text(part, rng) if name == chosen else part)
    return file.getvalue()


def damaged_umb(data, rng):
    with (
        tarfile.open(fileobj=io.BytesIO(data)) as old,
        tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as new,
    ):
        members = [member for member in old if member.isreg()]
        chosen = rng.choice(["index.json", rng.choice(members).name])
        for member in members:
            part = old.extractfile(member).read()
            if member.name == chosen == "index.json":
                part = json.dumps(damaged_json(json.loads(part), rng)).encode()
            elif member.name == chosen:
                part = damaged_bytes(part, rng)
            member.size = len(part)
            new.addfile(member, io.BytesIO(part))
    return file.getvalue()


def workbook():
    import openpyxl

    book = openpyxl.Workbook()
    for row in (LINES / "products8.csv").read_text().splitlines():
        book.active.append(row.split(","))
    book.save(file := io.BytesIO())
    return file.getvalue()


def products(file):
    return Network.from_tables(file, changeovers=LINES / "changeover8.csv")


def policy(file):
    points = [point("=größe", 0.1, 1), point("007", 0.1, [2, 2])]
    edges = [("=größe", "a, b"), ("a, b", "007")]
    return mdpsolve.make_policy(Network(points, edges, stages=["a, b"], switching_rate=1), file)


def rechecked(file):
    return mdpsolve.recheck(mdpsolve.Optimum.load(file))


def event_result():
    with tempfile.TemporaryDirectory() as folder:
        mdpsolve.solve(mdpsolve.EventModel.load(TANDEM)).save(file := Path(folder, "result.npz"))
        return file.read_bytes()


def events_rechecked(file):
    return mdpsolve.recheck(mdpsolve.Solution.load(file))


#: By name: a sound file, its reader, and how to damage it.
READERS = {
    "model.toml": (STORED / "model-2.toml", Network.load, damaged_text),
    "events.toml": (TANDEM, mdpsolve.EventModel.load, damaged_text),
    "study.toml": (STORED / "study-1.toml", mdpsolve.Study.load, damaged_text),
    "products.csv": (LINES / "products8.csv", products, damaged_text),
    "products.xlsx": (workbook, products, damaged_workbook),
    "times.csv": (
        LINES / "changeover8.csv",
        lambda file: Network.from_tables(LINES / "products8.csv", changeovers=file),
        damaged_text,
    ),
    "policy.csv": (STORED / "policy-memory-1.csv", policy, damaged_text),
    "table.csv": (TABLE.encode, MDP.load, damaged_text),
    "ours.drn": (STORED / "mdp-1.drn", MDP.load, damaged_text),
    "storm.drn": (STORED / "storm.drn", MDP.load, damaged_text),
    "packed.drn.gz": (
        lambda: gzip.compress((STORED / "mdp-1.drn").read_bytes(), mtime=0),
        MDP.load,
        damaged_bytes,
    ),
    "storm.umb": (STORED / "storm.umb", lambda file: MDP.load(file, reward="cost"), damaged_umb),
    "mdp.npz": (STORED / "mdp-1.npz", MDP.load, damaged_arrays),
    "bytes.npz": (STORED / "mdp-1.npz", MDP.load, damaged_bytes),
    "solution.npz": (STORED / "solution-2.npz", mdpsolve.Solution.load, damaged_arrays),
    "result.npz": (STORED / "result-2.npz", rechecked, damaged_arrays),
    "modes.npz": (STORED / "result-modes-2.npz", rechecked, damaged_arrays),
    "events.npz": (event_result, events_rechecked, damaged_arrays),
    "best-2.npz": (STORED / "recommendation-2.npz", mdpsolve.Recommendation.load, damaged_arrays),
    "best.npz": (STORED / "recommendation-1.npz", mdpsolve.Recommendation.load, damaged_arrays),
}


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    (sample, read, damage), file, refused = READERS[name], tmp_path / name, 0
    file.write_bytes(data := sample() if callable(sample) else sample.read_bytes())
    warnings.simplefilter("ignore", UserWarning)
    read(file)
    for seed in range(COPIES):
        file.write_bytes(damage(data, random.Random(seed)))
        try:
            read(file)
        except InputError:
            refused += 1
    assert refused > COPIES / 10


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 30_000 + " = 1",
        "[" + '"a" . ' * 30_000 + "a]",
        "x = { " + "'#'." * 30_000 + "a = 1 }",
        "x = " + "[" * 30_000,
        "x = " + "{ a = " * 30_000,
    ],
    ids=["key", "header", "inline key", "arrays", "tables"],
)
@pytest.mark.parametrize("read", [Network.load, mdpsolve.Study.load, mdpsolve.EventModel.load])
def test_deep_nesting_is_refused(tmp_path, read, text):
    (file := tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match="deeper than the limit of 32"):
        read(file)


def test_dots_and_brackets_in_text_are_not_nesting(tmp_path):
    load("detour").save(file := tmp_path / "model.toml")
    file.write_text(f"# it's {'.[' * 99}\n{file.read_text()}")
    assert Network.load(file) == load("detour")
    (network := Network([point('\\"' + ".{" * 40, 0.1, 1)])).save(file)
    assert Network.load(file) == network


def test_a_header_that_unpacks_to_a_vast_size_is_refused(tmp_path):
    header = np.frombuffer(b"[" + b"[]," * 3_000_000 + b"[]]", np.uint8)
    np.savez_compressed(file := tmp_path / "vast.npz", header=header)
    with pytest.raises(InputError, match="limit of 50 times"):
        mdpsolve.Optimum.load(file)


@pytest.mark.parametrize("last", [0, -1])
def test_row_pointers_that_fall_at_the_end_are_refused(tmp_path, last):
    arrays = dict(np.load(STORED / "mdp-1.npz"))
    arrays["indptr"][-1] = last
    np.savez(file := tmp_path / "mdp.npz", **arrays)
    with pytest.raises(InputError, match="indptr must never fall"):
        MDP.load(file)
