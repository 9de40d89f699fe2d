"""Limits on memory and cores, as containers and batch systems set them."""

import sys

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mdpsolve
from mdpsolve._core import machine
from mdpsolve._core.compiled import threads
from mdpsolve.validation.batch.run import choose_workers
from tests.cases import load

MB = 10**6
V2 = "30 1 0:26 {root} {place} rw shared:4 - cgroup2 cgroup2 rw"
V1 = """31 1 0:27 {root} {place}/memory rw - cgroup cgroup rw,memory
32 1 0:28 {root} {place}/cpu rw - cgroup cgroup rw,cpu,cpuacct"""


@pytest.fixture
def within(tmp_path, monkeypatch):
    def enter(groups, mounts, files, root="/"):
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(mounts.format(root=root, place=tmp_path / "fs"))
        for name, text in files.items():
            (file := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{text}\n")
        machine.core_quota.cache_clear()
        return machine.free_memory(), machine.core_quota()

    monkeypatch.setattr(machine, "PROC", tmp_path)
    yield enter
    machine.core_quota.cache_clear()


def test_a_limit_above_a_nested_group_counts_less_what_is_in_use(within):
    files = {
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
        "job/memory.max": 500 * MB,
        "job/memory.current": 200 * MB,
        "job/memory.stat": f"anon 1\ninactive_file {50 * MB}",
        "job/cpu.max": "250000 100000",
    }
    assert within("0::/job/step", V2, files) == (350 * MB, 3)


@pytest.mark.parametrize(
    ("most", "high", "room"), [(800, "max", 600), (800, 500, 300), ("max", 500, 300)]
)
def test_cache_is_free_and_the_lower_limit_counts(within, most, high, room):
    """Of 794 MB in use, 200 are the process's own or shared, and cannot be given back."""
    counts = {"anon": 150, "shmem": 50, "file": 634, "active_file": 580, "inactive_file": 4}
    counts["slab_reclaimable"] = 10
    files = {
        "memory.max": most if most == "max" else most * MB,
        "memory.high": high if high == "max" else high * MB,
        "memory.current": 794 * MB,
        "memory.stat": "\n".join(f"{name} {size * MB}" for name, size in counts.items()),
    }
    assert within("0::/", V2, files)[0] == room * MB


def test_version_1_counts_the_cache_of_the_groups_below(within):
    files = {
        "memory/memory.limit_in_bytes": 500 * MB,
        "memory/memory.usage_in_bytes": 490 * MB,
        "memory/memory.stat": f"active_file 1\ntotal_active_file {300 * MB}\ntotal_inactive_file {MB}",
    }
    assert within("4:memory:/", V1, files)[0] == 311 * MB


def test_one_thread_means_one_worker_and_one_for_blas(monkeypatch):
    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    monkeypatch.setattr(machine, "cores", lambda: 4)
    monkeypatch.setattr(threads, "cores", lambda: 4)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert (choose_workers(None, None), choose_workers(3, None)) == (1, 3)
    network, seen = load("three_points"), set()
    with threadpool_limits(2, "blas"):
        before = blas()
        mdpsolve.solve(network, truncate=2, progress=lambda _: seen.update(blas()))
        assert blas() == before
    assert seen == ({1} if before else set())


@pytest.mark.parametrize(("root", "folder"), [("/", "box/a/"), ("/box/a", "")])
def test_version_1_from_outside_and_inside_a_container(within, root, folder):
    files = {
        f"memory/{folder}memory.limit_in_bytes": 500 * MB,
        f"memory/{folder}memory.usage_in_bytes": 100 * MB,
        f"cpu/{folder}cpu.cfs_quota_us": 50_000,
        f"cpu/{folder}cpu.cfs_period_us": 100_000,
    }
    assert within("4:memory:/box/a\n2:cpu,cpuacct:/box/a", V1, files, root) == (400 * MB, 1)
    assert machine.cores() == 1


def test_no_quota(within):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}
    assert within("2:cpu,cpuacct:/", V1, files)[1] == sys.maxsize


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space(monkeypatch):
    import resource

    limit = psutil.Process().memory_info().vms + 300 * MB
    limits = {resource.RLIMIT_AS: limit, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits[kind],) * 2)
    assert machine.free_memory() == pytest.approx(300 * MB, rel=0.1)


def test_windows_gets_no_more_workers_than_its_pool_takes(monkeypatch):
    from mdpsolve.validation.batch import workers

    def pool(packed, waiting, count):
        waiting.clear()
        yield count
        return []

    monkeypatch.setattr(workers, "_pool", pool)
    monkeypatch.setattr(workers, "sys", type("sys", (), {"platform": "win32"}))
    assert list(workers.local(print, range(200), 128, None)) == [61]
