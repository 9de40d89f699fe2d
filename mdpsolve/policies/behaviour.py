"""How the rest of the package runs a policy, whatever its model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mdpsolve._core.arrays import Ints
from mdpsolve.policies.memory import Memory
from mdpsolve.policies.user_code.supervisor import Supervisor


class Behaviour(NamedTuple):
    """A policy, for one job: a run, a chain or an export."""

    #: What `dispatch.choose` takes. It holds scratch space, and so serves one thread.
    rule: Any
    #: From arrays of nodes, level vectors and memories, to those of actions and next memories.
    choose_all: Callable[[Ints, Ints, Ints], tuple[Ints, Ints]]
    #: What the numbers of those memories mean.
    memory: Memory
    #: What looks after a user's function during a simulation.
    supervisor: Supervisor | None = None
