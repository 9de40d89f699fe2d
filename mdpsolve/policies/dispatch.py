"""One compiled entry to every rule. A rule is a named tuple, and its type picks its kernel."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba.extending import overload

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import INLINE, Function, inline_kernel, kernel

#: The kernels here take in code from these files, so their cache must be renewed with them.
KERNEL_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
#: A memory's number at the start: the policy is committed to nothing. See `memory.Memory`.
NO_TARGET = -1
#: The action with which compiled code hands a decision back to Python.
ASK = -1
_KERNELS: dict[type, Any] = {}


def chooser(rule: type) -> Callable[[Function], Function]:
    """Make ``(rule, node, levels, memory) -> (action, memory)`` the kernel of a type of rule."""
    return lambda function: _KERNELS.setdefault(rule, function)


def by_type(rule: Any, node: int, levels: Ints, memory: int) -> Any:
    """`choose`, for a rule within a rule: Numba would take a second call of that for recursion."""
    return _KERNELS[type(rule)](rule, node, levels, memory)


@overload(by_type, jit_options=INLINE)
def _select(rule, node, levels, memory):  # type: ignore[no-untyped-def]
    chosen = _KERNELS[rule.instance_class]
    return lambda rule, node, levels, memory: chosen(rule, node, levels, memory)


@inline_kernel
def choose(rule: Any, node: int, levels: Ints, memory: int) -> Any:
    """The action, and the number of the next memory."""
    return by_type(rule, node, levels, memory)


@kernel()
def _choose_each(rule: Any, nodes: Ints, levels: Ints, memories: Ints) -> tuple[Ints, Ints]:
    actions, after = np.empty(len(nodes), np.int64), np.empty(len(nodes), np.int64)
    for state in range(len(nodes)):
        actions[state], after[state] = choose(rule, nodes[state], levels[state], memories[state])
    return actions, after


def choose_each(rule: Any, *states: Any) -> tuple[Ints, Ints]:
    """`choose` in each of many states, given as their nodes, level vectors and memories."""
    return _choose_each(rule, *(np.ascontiguousarray(part, np.int64) for part in states))
