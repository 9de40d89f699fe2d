"""A rule that was named on the command line, where a fault gets a message and no traceback."""

import os
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mdpsolve._core.errors import InputError

_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[2]) + os.sep,
    "<",  # frozen modules, and generated code
)


def fault(error: BaseException) -> str:
    """The error in one line, after the last place in the user's own code that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    places = [(frame.filename, frame.lineno) for frame in own or frames[1:]]
    text = str(error).strip().partition("\n")[0]
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        places, text = [(error.filename, error.lineno)], error.msg
    what = type(error).__name__ + (f": {text}" if text else "")
    if not places or places[-1][0].startswith(_LIBRARIES[-2:]):
        return what
    return f"{places[-1][0].removeprefix(os.getcwd() + os.sep)}, line {places[-1][1]}: {what}"


class NamedRule:
    """A function under the name that the user typed, whose errors become `InputError`."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.__wrapped__, self.__name__ = getattr(function, "py_func", function), name
        self.function = function

    def __call__(self, *given: Any, **more: Any) -> Any:
        try:
            return self.__wrapped__(*given, **more)
        except (Exception, SystemExit) as error:
            state = dict(
                zip(("node", "jobs") if len(given) > 1 else ("state",), given, strict=True)
            )
            state |= more
            asked = ", ".join(f"{k}={v!r}" for k, v in state.items() if k != "network")
            raise InputError(f"policy {self.__name__} failed at {asked}: {fault(error)}") from None
