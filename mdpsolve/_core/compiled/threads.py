"""How many threads a kernel may use, and whether they pay."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from mdpsolve._core.machine import allowed_cores, core_quota, cores

# Numba's fallback threading layer is not re-entrant.
_threads_lock = threading.Lock()


def _inherited_threads() -> bool:
    """Whether this process may be a fork of one that had started Numba's threads (Linux only)."""
    try:
        numba.threading_layer()
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
    except (OSError, ValueError, IndexError):
        return False
    return bool(int(flags) & 0x40)  # forked, and no new program run since


_forked = _inherited_threads()


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def thread_count() -> int:
    """Threads that a kernel may use. GNU OpenMP aborts in a forked child, so that gets one."""
    return 1 if _forked else min(int(numba.get_num_threads()), core_quota())


@contextlib.contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Let the kernels of the calling thread use no more threads than this."""
    if _forked or count >= (usual := numba.get_num_threads()):
        yield
        return
    numba.set_num_threads(count)
    try:
        yield
    finally:
        numba.set_num_threads(usual)


@functools.cache
def _thread_pools() -> Any:
    """Finding the libraries takes as long as a small solve."""
    import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def limited_blas() -> Iterator[None]:
    """Keep BLAS to one thread if ``NUMBA_NUM_THREADS`` holds any core back."""
    if allowed_cores() == cores():
        yield
        return
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


#: The form not in use is first tried at this call, and then at most this many calls apart.
FIRST_TRIAL, TRIAL_SPACING = 8, 100


class Pacer:
    """Runs the threaded or the serial form of a job, which must give the same result.

    Threads that wait for each other crawl when other programs want the cores. So now and then
    the form not in use gets a turn, and the quicker one carries on.
    """

    def __init__(self, threaded: bool) -> None:
        self._possible, self._calls, self._trial = threaded, 0, FIRST_TRIAL
        self._seconds = {True: 0.0, False: float("inf")}

    def run(self, serial: Callable[[], None], threaded: Callable[[], None]) -> None:
        """Call one of the two."""
        if not self._possible or _forked:
            return serial()
        self._calls += 1
        use_threads = self._seconds[True] < self._seconds[False]
        if trial := self._calls == self._trial:
            use_threads = not use_threads
            self._trial += min(2 * self._trial, TRIAL_SPACING)
        began = time.perf_counter()
        if use_threads and _threads_lock.acquire(blocking=False):
            try:
                with limited_threads(core_quota()):
                    threaded()
            finally:
                _threads_lock.release()
        else:
            serial()
        seconds, usual = time.perf_counter() - began, self._seconds[use_threads]
        self._seconds[use_threads] = (
            seconds if trial or self._calls <= 2 else (3 * usual + seconds) / 4
        )
        return None
