"""Numba settings that every kernel shares."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

#: Hold this around a threaded kernel: Numba's fallback threading layer is not re-entrant.
threads_lock = threading.Lock()
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def thread_count() -> int:
    """Threads that a kernel may use. GNU OpenMP aborts in a forked child, so that gets one."""
    return 1 if _forked else int(numba.get_num_threads())


@functools.cache
def _digest(module: str) -> str:
    """A digest of a module's source, and of every module that it takes compiled code from."""
    namespace = vars(sys.modules[module])
    digest = hashlib.sha256(Path(namespace["__file__"]).read_bytes())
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
            index = compiled._cache._cache_file
            index._source_stamp = (index._source_stamp, _digest(function.__module__))
        return cast(Function, compiled)

    return decorate


#: For hot code that allocates nothing: without reference counts, a slice is free.
lean_kernel = kernel(_nrt=False)
#: For a step of a hot loop, where passing a tuple of arrays would cost more than the work.
inline_kernel = kernel(_nrt=False, forceinline=True)
