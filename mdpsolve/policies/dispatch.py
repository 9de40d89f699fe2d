"""One compiled entry to every rule. A new policy adds its rule's type and kernel to `KERNELS`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import overload

from mdpsolve._core.arrays import Ints
from mdpsolve._core.jit import inline_kernel, kernel
from mdpsolve.policies.dvo import DvoRule, choose_dvo
from mdpsolve.policies.function import AskRule, choose_ask
from mdpsolve.policies.k_stop.fast import RouteRule, choose_route
from mdpsolve.policies.polling.policy import PollingRule, choose_polling
from mdpsolve.policies.priority import PriorityRule, choose_priority
from mdpsolve.policies.table import TableRule, choose_table

KERNELS: dict[type, Any] = {
    AskRule: choose_ask,
    DvoRule: choose_dvo,
    PollingRule: choose_polling,
    PriorityRule: choose_priority,
    RouteRule: choose_route,
    TableRule: choose_table,
}


def _by_type(rule: Any, node: int, levels: Ints, target: int) -> Any:
    return KERNELS[type(rule)](rule, node, levels, target)


@overload(_by_type, jit_options={"_nrt": False, "forceinline": True})
def _select(rule, node, levels, target):  # type: ignore[no-untyped-def]
    chosen = KERNELS[rule.instance_class]
    return lambda rule, node, levels, target: chosen(rule, node, levels, target)


@inline_kernel
def choose(rule: Any, node: int, levels: Ints, target: int) -> Any:
    """The action and the new target. Choosing again with that target changes neither."""
    return _by_type(rule, node, levels, target)


@kernel()
def choose_all(rule: Any, nodes: Ints, levels: Ints, targets: Ints) -> tuple[Ints, Ints]:
    """`choose` in each of many states."""
    actions, aims = np.empty(len(nodes), np.int64), np.empty(len(nodes), np.int64)
    for state in range(len(nodes)):
        actions[state], aims[state] = choose(rule, nodes[state], levels[state], targets[state])
    return actions, aims
