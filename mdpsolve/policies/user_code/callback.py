"""The simulator's link to a user's function. It holds an address, so one kernel serves them all."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.policies.dispatch import ASK, NO_TARGET, chooser

#: A callback takes the node, the jobs followed by the phases, and the memory's number. It returns
#: `ASK`, or the action in the low bits and the place of the next memory above them.
SIGNATURE = types.int64(types.int64, types.CPointer(types.int64), types.int64)
ACTION_BITS = 16
#: Every so many answers, one is logged for Python to check. A prime keeps out of step with cycles.
LOG_SPACING = 61
#: A line of the log: the node, the memory, the action, the next memory, and then the levels.
LOG_HEAD = 4


class FunctionRule(NamedTuple):
    """A user's function, for compiled code."""

    address: Ints  # of its callback; 0 while Python must answer
    answered: Ints  # how often the callback has
    phase_counts: Ints
    state: Ints  # scratch space for the callback's argument
    log: Ints  # a ring


def _call_at(context: Any, address: Any, node: Any, state: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        data = context.make_array(state)(context, builder, values[2]).data
        kind = ir.FunctionType(word, [word, data.type, word])
        callback = builder.inttoptr(values[0], kind.as_pointer())
        return builder.call(callback, [values[1], data, values[3]])

    return types.int64(types.int64, types.int64, state, types.int64), generate


_call = intrinsic(_call_at)


@chooser(FunctionRule)
@inline_kernel
def choose_function(rule: FunctionRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The callback's action and memory, or `ASK` and the memory as it was."""
    if not rule.address[0]:
        return ASK, target
    size = len(levels)
    for queue in range(size):
        step = rule.phase_counts[queue]
        jobs = levels[queue] if step == 1 else (levels[queue] + step - 1) // step
        rule.state[queue], rule.state[size + queue] = jobs, jobs * step - levels[queue]
    answer = _call(rule.address[0], node, rule.state, target)
    if answer == ASK:
        return ASK, target
    action, memory = answer & ((1 << ACTION_BITS) - 1), (answer >> ACTION_BITS) + NO_TARGET
    if rule.answered[0] % LOG_SPACING == 0:
        line = rule.log[rule.answered[0] // LOG_SPACING % len(rule.log)]
        line[0], line[1], line[2], line[3] = node, target, action, memory
        for queue in range(size):
            line[LOG_HEAD + queue] = levels[queue]
    rule.answered[0] += 1
    return action, memory
