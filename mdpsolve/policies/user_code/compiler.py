"""From a user's function to a callback for the simulator. What it cannot answer, Python does."""

import os
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numba

from mdpsolve.policies.dispatch import ASK
from mdpsolve.policies.memory import Memories
from mdpsolve.policies.user_code.callback import SIGNATURE
from mdpsolve.policies.user_code.snapshot import Snapshot

#: The callback finds the next memory by going through the values.
MAX_COMPILED_MEMORIES = 256
#: From a user's function to one for Numba that calls it, and has the callback's `SIGNATURE`.
Wrapper = Callable[[Any], Callable[..., int]]


class Compiled(NamedTuple):
    """A callback and the memories that it knows, in order; or why there is none."""

    callback: Any = None
    memories: tuple[Any, ...] = ()
    refusal: str | None = None


def _callback(decide: Callable[..., int]) -> Any:
    compiled = numba.njit(decide)

    def guarded(node: int, pointer: Any, memory: int) -> int:
        try:
            return compiled(node, pointer, memory)
        except Exception:  # Python will raise it again, with its traceback
            return ASK

    return numba.cfunc(SIGNATURE)(guarded)


def _complaint(error: Exception) -> str:
    """The line of Numba's long message that says what is wrong, and the place that it blames."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    lines = (line.strip() for line in text.splitlines())
    wrapping = ("Failed in", "During:", "Internal error")
    what = next((line for line in lines if line and not line.startswith(wrapping)), repr(error))
    if match := re.match(r"Untyped global name '(\w+)'.* <class '(?:[\w.]*\.)?(\w+)'>", what):
        what = f"{match[1]} is a {match[2]}, and Numba reads only numbers, text, tuples and arrays"
    places = re.findall(r'File "(.+)", line (\d+)', text)
    own = [place for place in places if not re.search(r"(numba|mdpsolve.policies)[/\\]", place[0])]
    where = f"{os.path.basename(own[0][0])}, line {own[0][1]}: " if own else ""
    return f"Numba cannot compile it ({where}{what[:200].rstrip(':.')})"


def compile_rule(snapshot: Snapshot, memories: Memories, wrap: Wrapper) -> Compiled:
    """Compile for one model, and for the memories that have been met."""
    if len(memories.values) > MAX_COMPILED_MEMORIES:
        return Compiled(refusal=f"its memory takes more than {MAX_COMPILED_MEMORIES} values")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            callback = _callback(wrap(snapshot.function))
    except Exception as error:  # Numba raises many kinds, and Python can always take over
        return Compiled(refusal=_complaint(error))
    if place := snapshot.risky_power():
        return Compiled(
            refusal=f"Numba's powers of whole numbers differ from Python's ("
            f"{os.path.basename(place.filename)}, line {place.line}); make the base a float"
        )
    return Compiled(callback, tuple(memories.values))
