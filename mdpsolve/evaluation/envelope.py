"""What each kind of model gives `sensitivity`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mdpsolve._core.budget import Stop


class Envelope(NamedTuple):
    """An optimal policy on finitely many states, with its occupation π and its values h."""

    #: The parameters' values, by the names that a sweep takes.
    values: dict[str, float]
    #: From a changed model, to the change in the mean residual π · (f + Q h).
    change: Callable[[Any], float]
    #: The policy's cost on those states, and the most levels that they span along a variable.
    cost: float
    depth: int
    #: The ends of the range in which the solve put the optimal cost, and why it fell short.
    ends: tuple[float, float]
    stop: Stop | None
