import subprocess
import sys

from mdpsolve._core.compiled import kernel_cache
from mdpsolve.cli import warming
from tests.cases import path

COUNT = """
import sys, mdpsolve
from numba.core.event import install_recorder
with install_recorder("numba:compile") as compiled:
    mdpsolve.simulate(mdpsolve.Network.load(sys.argv[1]), "dvo", steps=10_000)
print(len(compiled.buffer))
"""


def test_after_compile_a_new_process_compiles_nothing(cli, tmp_path, monkeypatch):
    kernel_cache.folder()  # so that this process keeps its own
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(warming, "JOBS", {"dvo": None})
    assert set(cli("compile", "--json").json) == {"folder", "seconds"}
    command = [sys.executable, "-c", COUNT, path("detour")]
    assert subprocess.run(command, capture_output=True, check=True).stdout.split() == [b"0"]


def test_a_part_that_fails_is_named(cli, monkeypatch):
    monkeypatch.setattr(warming, "JOBS", {"unknown": None})
    run = cli("compile")
    assert (run.status, "compiling for unknown failed" in run.err) == (2, True)
