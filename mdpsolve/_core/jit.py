"""Numba settings that every kernel shares."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from mdpsolve._core.budget import clock
from mdpsolve._core.kernel_cache import KernelCache
from mdpsolve._core.machine import core_quota

Function = TypeVar("Function", bound=Callable[..., Any])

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


class _Compiling(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        clock.nest(1)
        for watcher in clock.watchers:
            watcher()

    def on_end(self, _: object) -> None:
        clock.nest(-1)


event.register("numba:compile", _Compiling())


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


class _StepCompiler(Compiler):  # type: ignore[misc]
    """For a function that is only ever part of a kernel.

    Numba would optimise it and make its machine code, and then do both again within each caller. This
    leaves that to the outermost. If the private names change, compiling merely takes longer.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        own = target.codegen().create_library("step")

        def put_off() -> None:
            module = own._final_module  # noqa: SLF001
            shared = own._shared_module = module.clone()  # noqa: SLF001
            for copy, linkage in ((shared, "linkonce_odr"), (module, "available_externally")):
                for function in copy.functions:
                    if not function.is_declaration:
                        function.linkage = linkage

        if all(hasattr(own, name) for name in ("_final_module", "_shared_module")):
            own._optimize_final_module, library = put_off, own  # noqa: SLF001
        super().__init__(typing, target, library, *rest)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile lazily, and cache on disk where a folder is writable."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def decorate(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return np.errstate(all="ignore")(function)
        compiled = numba.njit(**options)(function)
        if hasattr(compiled, "_cache"):
            with contextlib.suppress(OSError):
                compiled._cache = KernelCache(function, options)  # noqa: SLF001
        return cast(Function, compiled)

    return decorate


INLINE: dict[str, Any] = {"_nrt": False, "forceinline": True, "pipeline_class": _StepCompiler}
#: For hot code that allocates nothing: without reference counts, a slice is free.
lean_kernel = kernel(_nrt=False)


def inline_kernel(function: Function) -> Function:
    """For a step of a hot loop, where passing a tuple of arrays would cost more than the work.

    It is compiled only as part of a kernel. Called from Python, it runs as Python.
    """
    function.is_step = True  # type: ignore[attr-defined]
    return cast(Function, register_jitable(error_model="numpy", **INLINE)(function))
