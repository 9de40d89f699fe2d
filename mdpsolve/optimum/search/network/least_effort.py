"""The time and memory that a large network takes before there is any result to stop with.

Every upper bound starts from a polling system's Lyapunov function, which cannot be cut short.
"""

import math

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics

#: Measured: the time to find and check a coefficient of a Lyapunov function, and the memory of the
#: work on one, for each demand point and node.
SECONDS_PER_COEFFICIENT, BYTES_PER_PAIR = 9e-9, 300
#: Any limit may be passed by this much, so that a small network always gets its closed forms.
GRACE_SECONDS, GRACE_BYTES = 0.5, 10_000_000
#: Besides the solve's, learning takes the time, and then the memory, of so many Lyapunov functions.
LEARNING_TIMES, LEARNING_COPIES = 5, 3


def lyapunov_seconds(model: Dynamics) -> float:
    """About the time to find and check the Lyapunov function of one round."""
    size = len(model.queues)
    return SECONDS_PER_COEFFICIENT * size**2 * (size + len(model.nodes))


def tour_seconds(model: Dynamics) -> float:
    """The same for a proven bound: a second try clears rounding, and losses need their own two."""
    return lyapunov_seconds(model) * (4 if model.buffered.any() else 2)


def lyapunov_bytes(model: Dynamics) -> int:
    """The memory to set aside for the work on one Lyapunov function."""
    size = BYTES_PER_PAIR * len(model.queues) * len(model.nodes)
    return size if size > GRACE_BYTES else 0


def require(model: Dynamics, budget: Budget, seconds: float, size: int) -> None:
    """Refuse at once a budget with less than these ``seconds``, or this ``size`` in bytes."""
    what = f"a first result for {len(model.queues)} demand points and {len(model.nodes):,} nodes"
    budget.require_memory(size, what)
    if seconds > budget.time_limit + GRACE_SECONDS:
        raise InputError(
            f"{what} needs a time limit of about {math.ceil(seconds)} s, "
            f"and the limit is {budget.time_limit:g} s"
        )


def require_first_bounds(model: Dynamics, budget: Budget) -> None:
    """Refuse a budget that is too small for any bounds on the optimum."""
    require(model, budget, tour_seconds(model), lyapunov_bytes(model))


def set_aside_for_learning(model: Dynamics, budget: Budget) -> None:
    """Refuse a budget that is too small for any learning, and take the memory that it always holds."""
    held = LEARNING_COPIES * lyapunov_bytes(model)
    seconds = tour_seconds(model) + LEARNING_TIMES * lyapunov_seconds(model)
    require(model, budget, seconds, held + lyapunov_bytes(model))
    budget.max_memory -= held
