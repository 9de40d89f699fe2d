"""The kernel cache, threads after a fork, and running with Numba switched off."""

import os
import subprocess
import sys

import numba
import pytest

from mdpsolve._core.compiled import kernel_cache
from mdpsolve._core.compiled.jit import kernel
from tests.cases import ROOT

SOURCE = "from mdpsolve._core.compiled.jit import kernel\n\n@kernel()\ndef scaled(x):\n    return {} * x\n"


def python(code, **environment):
    options = {"capture_output": True, "text": True, "cwd": ROOT, "env": os.environ | environment}
    ended = subprocess.run([sys.executable, "-c", code], check=False, **options)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.split()


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Call a kernel as a new process would. Return its result, and whether the cache had it."""
    (cache := tmp_path / "cache").mkdir()
    monkeypatch.setattr(kernel_cache, "_places", lambda: [cache])

    def run(factor="FACTOR", constant=2):
        (file := tmp_path / "edited.py").write_text(SOURCE.format(factor))
        module = type(sys)("edited")
        module.__file__, module.FACTOR = str(file), constant
        monkeypatch.setitem(sys.modules, "edited", module)
        kernel_cache._digest.cache_clear()
        kernel_cache._source.cache_clear()
        exec(compile(file.read_text(), file, "exec"), vars(module))
        return module.scaled(5), bool(module.scaled.stats.cache_hits)

    run.cache = cache
    return run


def test_a_kernel_is_cached_until_its_source_or_a_constant_changes(run):
    assert [run(), run(), run(constant=3), run("4")] == [(10, 0), (10, 1), (15, 0), (20, 0)]
    assert len(list(run.cache.iterdir())) == 1


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:900] + x[:899:-1]]
)
def test_a_damaged_cache_costs_one_recompile(run, damage):
    run()
    (file,) = run.cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(10, False), (10, True)]


def test_a_full_disk_is_harmless_and_never_leaves_old_code(run, monkeypatch):
    def full(path, data):
        path.touch()
        raise OSError(28, "No space left on device")

    run()
    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    assert [run("7"), run("7")] == [(35, False)] * 2
    assert not list(run.cache.iterdir())


def test_a_numba_without_the_private_parts_only_compiles(run, monkeypatch):
    run()
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_rebuild")
    assert run() == (10, False)
    assert kernel()(lambda: 3)() == 3


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP dies after a fork")
def test_a_child_forked_after_the_parents_own_threads():
    code = """
import multiprocessing, numba, numpy as np
numba.njit(parallel=True)(lambda x: (x + 1).sum())(np.ones(9))
def child():
    import mdpsolve
    print(mdpsolve.solve(mdpsolve.Network.load("models/three_points.toml"), truncate=26).converged)
process = multiprocessing.get_context("fork").Process(target=child)
process.start(), process.join(), print(process.exitcode)"""
    assert python(code) == ["True", "0"]


def test_with_numba_switched_off_the_answers_are_the_same():
    code = """
import mdpsolve as m
network = m.Network.load("models/three_points.toml")
mdp = network.to_mdp(4)
print(m.solve(network, truncate=2).average_cost, m.solve(mdp, discount=0.5).estimate,
      m.solve(mdp, goal=[0]).values[9], m.simulate(network, "2-stop", steps=2000).average_cost)"""
    plain, compiled = (list(map(float, python(code, NUMBA_DISABLE_JIT=x))) for x in "10")
    assert plain == pytest.approx(compiled, rel=1e-6)


def test_with_no_folder_for_the_cache_kernels_still_run(cli, run, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_places", lambda: [run.cache / "absent"])
    assert [run(), run()] == [(10, False)] * 2
    refused = cli("compile")
    assert (refused.status, "set NUMBA_CACHE_DIR" in refused.err) == (2, True)


def test_kernels_in_a_read_only_folder_are_used_and_others_go_to_the_next(
    run, monkeypatch, tmp_path
):
    run()
    (own := tmp_path / "own").mkdir()
    monkeypatch.setattr(kernel_cache, "_places", lambda: [run.cache, own])
    assert [run(), run(constant=3), run(constant=3)] == [(10, True), (15, False), (15, True)]
    assert len(list(own.iterdir())) == len(list(run.cache.iterdir())) == 1


def test_a_kernels_name_is_the_same_in_every_process():
    code = """
from numba.core.registry import cpu_target
from mdpsolve.optimum.search.network.modes.kernels import step
print(step._cache._file_name((), cpu_target.target_context))"""
    assert python(code, PYTHONHASHSEED="1") == python(code, PYTHONHASHSEED="2")
