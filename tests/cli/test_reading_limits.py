"""An MDP's file is read within --max-memory and --time-limit, or refused."""

import io
import json
import tarfile
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from mdpsolve import MDP
from mdpsolve._core.budget import Budget
from mdpsolve.cli.model_file import load_model

SIZE = 60_000
AFTER = (np.arange(SIZE) + 1) % SIZE


def write_umb(path):
    counts = dict.fromkeys(["#states", "#choices", "#branches"], SIZE)
    system = counts | {
        "time": "discrete",
        "#players": 1,
        "#initial-states": 0,
        "#choice-actions": 0,
    }
    index = json.dumps({"format-version": 1, "transition-system": system}).encode()
    members = {"index.json": index, "branch-to-target.bin": AFTER.astype("<i8").tobytes()}
    with tarfile.open(path, "w:gz") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


@pytest.fixture(scope="module", params=["npz", "drn", "umb"])
def ring(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("limits") / f"ring.{request.param}"
    if request.param == "umb":
        write_umb(path)
    else:
        rows = sparse.csr_array((np.ones(SIZE), AFTER, np.arange(SIZE + 1)))
        MDP(rows, states=np.arange(SIZE), costs=np.ones(SIZE)).save(path)
    return path


def test_a_file_that_cannot_fit_is_refused_within_the_limit(cli, ring):
    cli("solve", ring, "--max-memory", "1kB")  # so that no import is counted below
    tracemalloc.start()
    try:
        refusal = cli("solve", ring, "--max-memory", "5MB").err
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "reading the file needs about" in refusal
    assert peak < 5e6


def test_reading_stops_at_the_time_limit(cli, ring):
    assert "ran out while the file was read" in cli("solve", ring, "--time-limit", 1e-6).err


def test_reading_counts_against_the_time_limit(ring):
    loaded = load_model(ring, None, False, False, False, Budget(100, "30MB"))
    assert loaded.problem.state_count == SIZE
    assert loaded.time_limit < 100
