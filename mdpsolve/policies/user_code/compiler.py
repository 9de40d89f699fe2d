"""From a user's function to a callback for the simulator. What it cannot answer, Python does."""

import os
import re
import warnings
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from mdpsolve.policies.dispatch import ASK, NO_TARGET
from mdpsolve.policies.network.interview import Interview
from mdpsolve.policies.user_code.callback import ACTION_BITS, SIGNATURE
from mdpsolve.policies.user_code.snapshot import Snapshot

#: The callback finds the next memory by going through the values.
MAX_COMPILED_MEMORIES = 256
#: Stands for the number of a node whose name is no number.
_UNNUMBERED = np.iinfo(np.int64).min


class Compiled(NamedTuple):
    """A callback and the memories that it knows, in order; or why there is none."""

    callback: Any = None
    memories: tuple[Any, ...] = ()
    refusal: str | None = None


def _names_it(answer: Any, name: str, number: int) -> bool:
    """Whether an answer names a node. One named "3" may be given as 3."""
    return answer in (name, number)


@overload(_names_it)
def _names_it_by_type(answer, name, number):  # type: ignore[no-untyped-def]
    kind = answer.type if isinstance(answer, types.Optional) else answer
    if isinstance(kind, types.Integer):
        return lambda answer, name, number: answer == number
    if isinstance(answer, types.Optional):
        return lambda answer, name, number: answer is not None and str(answer) == name
    return lambda answer, name, number: answer == name


def _callback(function: Any, interview: Interview) -> Any:
    model, phased, remembers = interview.model, interview.form.phases, interview.form.memory
    names, size, starts, targets = (
        model.nodes,
        len(model.queues),
        model.graph.starts,
        model.graph.targets,
    )
    numbers = np.array(
        [
            int(name) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) else _UNNUMBERED
            for name in names
        ]
    )
    # A tuple that is indexed has one type. Python handles any other, such as None at the start.
    known = interview.memories.values if remembers else [0]
    usable = np.array([numba.typeof(value) == numba.typeof(known[-1]) for value in known])
    values = tuple(value if fits else known[-1] for value, fits in zip(known, usable, strict=True))

    def decide(node: int, pointer: Any, memory: int) -> int:
        state, place = numba.carray(pointer, 2 * size), memory - NO_TARGET
        if place >= len(usable) or not usable[place]:
            return ASK
        name, jobs = names[node], to_fixed_tuple(state, size)
        if remembers:
            if phased:
                done = to_fixed_tuple(state[size:], size)
                answer, after = function(name, jobs, phases=done, memory=values[place])
            else:
                answer, after = function(name, jobs, memory=values[place])
            if after != values[place]:
                place = 0
                while place < len(usable) and not (usable[place] and after == values[place]):
                    place += 1
                if place == len(usable):
                    return ASK
        elif phased:
            answer = function(name, jobs, phases=to_fixed_tuple(state[size:], size))
        else:
            answer = function(name, jobs)
        for edge in range(starts[node] - 1, starts[node + 1]):
            action = node if edge < starts[node] else targets[edge]
            if _names_it(answer, names[action], numbers[action]):
                return place << ACTION_BITS | action
        return ASK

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
    own = [place for place in places if not re.search(r"(numba|user_code)[/\\]", place[0])]
    where = f"{os.path.basename(own[0][0])}, line {own[0][1]}: " if own else ""
    return f"Numba cannot compile it ({where}{what[:200].rstrip(':.')})"


def compile_rule(snapshot: Snapshot, interview: Interview) -> Compiled:
    """Compile for this network, and for the memories that the interview has met."""
    if len(interview.memories.values) > MAX_COMPILED_MEMORIES:
        return Compiled(refusal=f"its memory takes more than {MAX_COMPILED_MEMORIES} values")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            callback = _callback(snapshot.function, interview)
    except Exception as error:  # Numba raises many kinds, and Python can always take over
        return Compiled(refusal=_complaint(error))
    if place := snapshot.risky_power():
        return Compiled(
            refusal=f"Numba's powers of whole numbers differ from Python's ("
            f"{os.path.basename(place.filename)}, line {place.line}); make the base a float"
        )
    return Compiled(callback, tuple(interview.memories.values))
