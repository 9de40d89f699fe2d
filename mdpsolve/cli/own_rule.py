"""``--policy FILE.py:FUNCTION`` and ``MODULE:FUNCTION``: the only place that imports a user's code."""

import contextlib
import hashlib
import importlib
import inspect
import os
import sys
from pathlib import Path
from types import ModuleType

import cloudpickle

from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.files.disk import about, read_text
from mdpsolve._core.spreadsheets.sheet import split_sheet_name
from mdpsolve.policies.user_code.named import NamedRule, fault


def names_code(text: str) -> bool:
    """Whether ``--policy`` names Python code. A file that exists under the whole name is data."""
    if text.lower().endswith(".py"):
        return True
    source, _, name = text.rpartition(":")
    if os.path.exists(split_sheet_name(text)[0]) or not source:
        return False
    if source in ("sheet", "wheel") and not os.path.exists(f"{source}.py"):
        return False  # these begin a policy's name, unless the user has such a module
    # In C:best.npz, the letter is a drive.
    words = [*source.split("."), name]
    return source.lower().endswith(".py") or all(map(str.isidentifier, words))


def _run_file(path: Path, source: str | bytes) -> ModuleType:
    # Under a name of its own, a file called random.py takes the place of nothing.
    name = f"_rule_{hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    return module


def _load(source: str) -> ModuleType:
    is_file = source.lower().endswith(".py")
    path, before = Path(source).expanduser(), set(sys.modules)
    folder = path.resolve().parent if is_file else Path.cwd()
    code: str | bytes = b""
    if is_file:
        with about(source):
            code = path.read_bytes()  # Python itself reads a declared encoding, but not UTF-16
            code = read_text(path) if b"\0" in code else code
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that no file there hides a library
    importlib.invalidate_caches()
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output is for the result
            module = _run_file(path, code) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{source}.".startswith(f"{error.name}."):
            raise InputError(
                f"no module is named {source!r}, here or among those installed; "
                "for a file, write FILE.py:FUNCTION"
            ) from None
        raise InputError(f"cannot load {source}: {fault(error)}") from None
    # A worker on another machine cannot import the user's files, so their code travels to it.
    for name in set(sys.modules) - before | {module.__name__}:
        file = getattr(sys.modules[name], "__file__", None)
        if (
            file
            and name.partition(".")[0] != "mdpsolve"
            and folder in Path(file).parents[: name.count(".") + 2]
        ):
            cloudpickle.register_pickle_by_value(sys.modules[name])
    return module


def load_rule(text: str) -> NamedRule:
    """The function that ``text`` names."""
    source, _, name = text.rpartition(":")
    if text.lower().endswith(".py") or not name:
        raise InputError(f"--policy: name the function too, as in {text.rstrip(':')}:rule")
    module = _load(source)
    if not hasattr(module, name):
        own = [
            key
            for key, item in vars(module).items()
            if callable(item) and getattr(item, "__module__", None) == module.__name__
        ]
        listed = f"; it defines {', '.join(own[:12])}" if own else ""
        raise InputError(f"{source} has no function {name!r}{suggestion(name, own)}{listed}")
    function = getattr(module, name)
    if not callable(function) or inspect.isclass(function):
        kind = "class" if inspect.isclass(function) else type(function).__name__
        raise InputError(f"{text} must be a function of the state, and it is of type {kind}")
    return NamedRule(function, text)
