"""Users' own functions: sending them to workers, and noticing that they were edited.

A worker may be unable to import a user's module, or may find another version of it. So all code
that is not installed travels by value. Pickles pass only between our own processes: a folder stores
a digest.
"""

import contextlib
import dis
import functools
import hashlib
import itertools
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from mdpsolve._core.errors import InputError

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
#: cloudpickle has one list, for the whole process, of the modules that travel by value.
_REGISTRY = threading.Lock()
#: Fixed, so that a digest does not change with Python's default.
_PROTOCOL = 4
#: From Python 3.13 a class knows its line, and from 3.14 the functions of its annotations can see it.
_LINE, _ANNOTATIONS = "__firstlineno__", ("__annotate__", "__annotate_func__")


@functools.cache
def _is_own_file(file: str) -> bool:
    path = Path(file).resolve()
    return path.suffix == ".py" and not any(
        path.is_relative_to(Path(place).resolve()) for place in _INSTALLED
    )


def _is_own(name: str | None) -> bool:
    """Whether a module is the user's: a script, a notebook, or a file that is not installed."""
    if name is None or name == "__main__" or name not in sys.modules:
        return True
    # Asking a lazy module for an attribute would import things.
    file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
    return name.partition(".")[0] != "mdpsolve" and isinstance(file, str) and _is_own_file(file)


def pack(task: object) -> bytes:
    """A task as bytes, from which another process can rebuild it with `pickle.loads`."""
    with _REGISTRY, contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            named = isinstance(module, ModuleType) and _is_own(name) and module.__name__ == name
            if named and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(task)
        except Exception as error:  # an object may refuse in any way that it likes
            raise InputError(
                f"policies: a rule uses something that cannot be sent to a worker ({error}); "
                "create that inside the function, or use one worker"
            ) from None


def _names(code: CodeType) -> set[str]:
    """The globals and attributes that some code, or code within it, mentions."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def _used(namespace: dict[str, Any], names: set[str], within: tuple[str, ...] = ()) -> list[Any]:
    """The named members of a namespace, looking into the user's modules for the same names."""
    found = []
    for name in sorted(names & namespace.keys()):
        item = namespace[name]
        if isinstance(item, ModuleType) and _is_own(item.__name__) and item.__name__ not in within:
            item = _used(vars(item), names, (*within, item.__name__))
        found.append((name, item))
    return found


def _cells(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            yield cell.cell_contents


def _class_body(code: CodeType) -> list[tuple[str, Any]]:
    """The instructions that make a class, without the one that loads its line."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    return [
        (step.opname, step.argval)
        for step, following in itertools.pairwise(steps)
        if (following.opname, following.argval) != ("STORE_NAME", _LINE)
    ]


def _parts(item: Any, with_lines: bool) -> Any:
    """What decides how an object behaves, leaving out its place in a file or in memory."""
    if isinstance(item, CodeType) and _LINE in item.co_names and not with_lines:
        return _class_body(item)
    if isinstance(item, CodeType):
        arguments = item.co_varnames[: item.co_argcount + item.co_kwonlyargcount]
        return item.co_code, item.co_consts, item.co_names, arguments
    if isinstance(item, ModuleType):
        return item.__name__
    if isinstance(item, FunctionType | type) and not _is_own(item.__module__):
        wrapped = vars(item).get("__wrapped__") if isinstance(item, FunctionType) else None
        return item.__module__, item.__qualname__, wrapped
    if isinstance(item, FunctionType):
        used = _used(item.__globals__, _names(item.__code__))
        return item.__code__, item.__defaults__, item.__kwdefaults__, list(_cells(item)), used
    if isinstance(item, type):
        members = [(k, v) for k, v in vars(item).items() if with_lines or k not in _ANNOTATIONS]
        return item.__bases__, [(k, v) for k, v in members if callable(v) or k[:2] != "__"]
    if isinstance(item, property | functools.cached_property):
        return item.fget if isinstance(item, property) else item.func
    if callable(item) and hasattr(item, "__wrapped__"):  # by Numba, or by a cache
        return item.__wrapped__
    try:
        reduced = item.__reduce_ex__(_PROTOCOL)
    except Exception:  # a lock or an open file, say
        return type(item).__qualname__
    if isinstance(reduced, str):
        return reduced
    maker, given, state, entries, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):  # a cached property appears only once it has been used
        lazy = functools.cached_property
        state = {
            k: v for k, v in state.items() if not isinstance(getattr(type(item), k, None), lazy)
        }
    return maker, given, state, list(entries or ()), list(pairs or ())


def _digest(item: Any, open_items: tuple[int, ...], with_lines: bool) -> str:
    if id(item) in open_items:  # it refers to itself
        return f"up {open_items[::-1].index(id(item))}"
    if item is None or isinstance(item, str | bytes | int | float | complex):
        return repr(item)
    inner = (*open_items, id(item))
    if isinstance(item, np.ndarray) and not item.dtype.hasobject:
        parts = [f"{item.dtype} {item.shape}", hashlib.sha256(item.tobytes()).hexdigest()]
    elif isinstance(item, set | frozenset):  # their order differs from one process to the next
        parts = sorted(_digest(member, inner, with_lines) for member in item)
    elif type(item) in (list, tuple, dict):
        # A copy, since looking into a member can add to the namespace of its class.
        members = list(item.items() if type(item) is dict else item)
        parts = [_digest(member, inner, with_lines) for member in members]
    else:
        parts = [_digest(_parts(item, with_lines), inner, with_lines)]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def fingerprint(rule: object, *, with_lines: bool = False) -> str:
    """A digest of a rule's code, and of the values and the user's other code that it refers to.

    It is the same in every process, wherever the file is and whatever its comments say. That is
    not true of a pickle. Some stored folders hold the digest ``with_lines``, which from Python 3.13
    can depend on the line at which a class begins.
    """
    return _digest(rule, (), with_lines)
