"""Numba settings that every kernel shares."""

import contextlib
import functools
import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mdpsolve._core.budget import clock

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's fallback threading layer is not re-entrant.
_threads_lock = threading.Lock()
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class _Compiling(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        clock.nest(1)

    def on_end(self, _: object) -> None:
        clock.nest(-1)


event.register("numba:compile", _Compiling())


def thread_count() -> int:
    """Threads that a kernel may use. GNU OpenMP aborts in a forked child, so that gets one."""
    return 1 if _forked else int(numba.get_num_threads())


@contextlib.contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Let the kernels of the calling thread use no more threads than this."""
    if count >= (usual := thread_count()):
        yield
        return
    numba.set_num_threads(count)
    try:
        yield
    finally:
        numba.set_num_threads(usual)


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
            use_threads, self._trial = (
                not use_threads,
                self._trial + min(2 * self._trial, TRIAL_SPACING),
            )
        began = time.perf_counter()
        if use_threads and _threads_lock.acquire(blocking=False):
            try:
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


@functools.cache
def _digest(module: str) -> str:
    """A digest of a module's source, and of every module that it takes compiled code from.

    A module that takes code without importing it lists those files in ``KERNEL_SOURCES``.
    """
    namespace = vars(sys.modules[module])
    sources = [Path(namespace["__file__"]), *namespace.get("KERNEL_SOURCES", ())]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    compiled = [item for item in namespace.values() if type(item).__module__.startswith("numba")]
    for other in sorted({str(item.__module__) for item in compiled} - {module}):
        if other.startswith("mdpsolve"):
            digest.update(_digest(other).encode())
    return digest.hexdigest()


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile lazily, and cache on disk where a folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return cast(Function, numba.njit(**options)(function))
        # Numba's cache watches one file. Have it watch those of the kernels called, too.
        with contextlib.suppress(AttributeError, OSError):
            index = compiled._cache._cache_file  # noqa: SLF001
            index._source_stamp = (index._source_stamp, _digest(function.__module__))  # noqa: SLF001
        return cast(Function, compiled)

    return decorate


#: For hot code that allocates nothing: without reference counts, a slice is free.
lean_kernel = kernel(_nrt=False)
#: For a step of a hot loop, where passing a tuple of arrays would cost more than the work.
inline_kernel = kernel(_nrt=False, forceinline=True)
