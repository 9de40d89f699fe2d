"""The memory and cores that this process may use, within a container's or a batch job's limits."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")
#: In control groups of version 2 and 1: the limit, the use, and the prefix of the counts that take in
#: the groups below. Past ``memory.high`` a process is not ended, but is slowed to a crawl.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
#: The parts of that use which the kernel gives back on demand. Shared memory is in none of them.
_RECLAIMABLE = ("active_file", "inactive_file", "slab_reclaimable")
#: Version 1 writes a number above this where there is no limit.
_NO_LIMIT = 2**62


@functools.cache
def _groups(proc: Path, controller: str) -> tuple[Path, ...]:
    """The folders of this process's control group and those above it: each can set a limit.

    They are kept, since finding them takes as long as a small solve.
    """
    try:
        memberships = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (proc / "mountinfo").read_text().splitlines()]
    except (OSError, ValueError):
        return ()
    folders: list[Path] = []
    for _, controllers, group in memberships:
        for _, _, _, root, place, *_, kind, _, options in mounts:
            both = set(controllers.split(",")) & set(options.split(","))
            if (kind == "cgroup" and controller in both) or (kind == "cgroup2" and not controllers):
                path = PurePosixPath(group)
                inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
                folders += (Path(place, step) for step in (inner, *inner.parents))
    return tuple(folders)


def _room_in_groups() -> Iterator[int]:
    for folder in _groups(PROC, "memory"):
        for limit, use, prefix in _MEMORY_FILES:
            try:
                room = int((folder / limit).read_text())
            except (OSError, ValueError):  # no such file, or "max"
                continue
            if room >= _NO_LIMIT:
                continue
            with contextlib.suppress(OSError, ValueError):
                room -= int((folder / use).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                room += sum(int(counts.get(prefix + name, 0)) for name in _RECLAIMABLE)
            yield room


def free_memory() -> int:
    """The bytes that this process can still take."""
    import psutil

    rooms = [psutil.virtual_memory().available, *_room_in_groups()]
    if sys.platform == "linux":
        import resource

        taken = psutil.Process().memory_info()
        for kind, used in ((resource.RLIMIT_AS, taken.vms), (resource.RLIMIT_DATA, taken.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                rooms.append(limit - used)
    return max(int(min(rooms)), 0)


def _quotas() -> Iterator[int]:
    for folder in _groups(PROC, "cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)


@functools.cache
def core_quota() -> int:
    """How many cores' worth of time this process may use."""
    return min(_quotas(), default=sys.maxsize)


def cores() -> int:
    """The cores that this process can keep busy."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), core_quota())
    return os.cpu_count() or 1


def allowed_cores() -> int:
    """Those of the cores that ``NUMBA_NUM_THREADS`` allows."""
    try:
        return max(min(cores(), int(os.environ["NUMBA_NUM_THREADS"])), 1)
    except (KeyError, ValueError):
        return cores()
