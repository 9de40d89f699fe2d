"""What the solvers of each criterion return, before it is put in the caller's terms."""

from typing import NamedTuple

import numpy as np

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


def is_tight(figures: Floats, lower: Floats, upper: Floats, rtol: float, least: float) -> bool:
    """Whether each state's bounds are within ``rtol`` of its own figure, or of a usual one.

    That is the median of the figures that are surely not 0, or the first of them if it is less. So
    a penalty that is avoided sets no scale. If all may be 0, it is the ``least`` payoff.
    """
    with np.errstate(invalid="ignore"):
        widths, sizes = upper - lower, np.abs(figures)
    known = sizes[(lower > 0) | (upper < 0)]
    usual = min(np.median(known), known[0]) if len(known) else least
    return bool(np.all(widths <= rtol * np.maximum(sizes, usual)))
