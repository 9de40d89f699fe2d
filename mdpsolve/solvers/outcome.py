"""What the solvers of each criterion return, before it is put in the caller's terms."""

from typing import NamedTuple

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Stop


class Outcome(NamedTuple):
    """By state, in the sign that is minimised. The bounds are on ``gain`` if there is one."""

    values: Floats
    choices: Ints
    lower: Floats
    upper: Floats
    stop: Stop | None
    method: str
    iterations: int
    gain: Floats | None = None
