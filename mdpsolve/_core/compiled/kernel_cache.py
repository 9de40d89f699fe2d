"""Compiled kernels on the disk. Any fault here costs only a recompile.

Numba's own cache has an index for each function, which a failed write or a second process can put out
of step with the data, and it watches only the function's own file. Here a kernel is one checked file,
whose name is a digest of everything that went into it.

This uses private parts of Numba, so every use is guarded, and a test confirms that the cache works.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_CHECK_BYTES = hashlib.sha256().digest_size


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _places() -> list[Path]:
    """Where to look for kernels: the candidates, up to the first that can be written."""
    home = Path(__file__).parents[2]
    user = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    places = [
        home / "__pycache__/kernels",
        Path(os.path.expanduser(user), _PACKAGE, _hashed(str(home))),
    ]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.insert(0, Path(chosen, _PACKAGE))
    for count, place in enumerate(places, 1):
        with contextlib.suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            if os.access(place, os.W_OK):
                return places[:count]
    return places


def folder() -> Path | None:
    """Where a kernel that is compiled now will be kept, if anywhere."""
    return _places()[-1] if os.access(_places()[-1], os.W_OK) else None


@functools.cache
def _source(file: str | Path) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()


def _is_constant(item: object) -> bool:
    if isinstance(item, tuple):
        return all(map(_is_constant, item))
    return isinstance(item, int | float | str | np.generic)


def _suppliers(namespace: dict[str, Any]) -> Iterator[str]:
    """The modules from which this one may take compiled code, or the layout of a tuple."""
    for item in list(namespace.values()):
        if isinstance(item, ModuleType):
            yield item.__name__
        elif type(item).__module__.startswith("numba") or any(
            hasattr(item, mark) for mark in ("is_step", "_fields")
        ):
            yield str(getattr(item, "__module__", ""))


@functools.cache
def _digest(module: str) -> str:
    """Of a module's source and constants, and those of its suppliers.

    A module that takes code without importing it lists those files in ``KERNEL_SOURCES``.
    """
    namespace = vars(sys.modules[module])
    sources = [namespace["__file__"], *namespace.get("KERNEL_SOURCES", ())]
    constants = [pair for pair in namespace.items() if pair[0].isupper() and _is_constant(pair[1])]
    others = {name for name in _suppliers(namespace) if name.startswith(f"{_PACKAGE}.")} - {module}
    return _hashed(*map(_source, sources), constants, *map(_digest, sorted(others)))


def _layouts(kind: Any) -> Iterator[str]:
    """The modules that define the named tuples within a type."""
    if hasattr(kind, "instance_class") and kind.instance_class.__module__.startswith(_PACKAGE):
        yield kind.instance_class.__module__
    for part in getattr(kind, "types", ()):
        yield from _layouts(part)


class KernelCache:
    """The cache of one function, with the methods that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._module = function.__module__
        self._options = sorted(  # a set's order differs from one process to the next
            (name, sorted(value) if isinstance(value, set | frozenset) else value)
            for name, value in options.items()
        )
        self._name = f"{self._module}.{function.__name__}"
        _source(str(sys.modules[self._module].__file__))  # as it is now, whatever is edited later

    @property
    def cache_path(self) -> str:
        """For the dispatcher's statistics."""
        return str(folder())

    def _file_name(self, signature: Any, context: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = numba.config.BOUNDSCHECK, numba.config.OPT, context.codegen().magic_tuple()
        layouts = [_digest(module) for kind in signature for module in _layouts(kind)]
        variant = _hashed(str(signature), tools, str(settings))
        version = _hashed(
            _digest(self._module), _digest(f"{_PACKAGE}._core.compiled.jit"), layouts, self._options
        )
        return f"{self._name}-{variant}-{version}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None."""
        for place in _places():
            with contextlib.suppress(Exception):
                data = (place / self._file_name(signature, context)).read_bytes()
                if hashlib.sha256(data[_CHECK_BYTES:]).digest() != data[:_CHECK_BYTES]:
                    continue
                from numba.core.compiler import CompileResult
                from numba.core.runtime import rtsys

                # Numba would also load all that it needs to compile, which takes a third of a second.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(data[_CHECK_BYTES:]))  # noqa: SLF001
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep the compiled function, in place of any from older sources."""
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            if (place := folder()) is None or result.library.has_dynamic_globals:
                return
            file = place / self._file_name(signature, result.target_context)
            data = dumps(result._reduce())  # noqa: SLF001
            for older in file.parent.glob(f"{file.name.rpartition('-')[0]}-*"):
                older.unlink(missing_ok=True)
            draft = file.with_name(f".{secrets.token_hex(8)}.tmp")
            try:
                draft.write_bytes(hashlib.sha256(data).digest() + data)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """Nothing: a file is never out of date under its own name."""
