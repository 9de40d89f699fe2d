"""Numba settings that every kernel shares."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from mdpsolve._core.budget import clock
from mdpsolve._core.compiled.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Compiling(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        clock.nest(1)
        for watcher in clock.watchers:
            watcher()

    def on_end(self, _: object) -> None:
        clock.nest(-1)


event.register("numba:compile", _Compiling())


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
