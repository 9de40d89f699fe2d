"""How large the next region should be."""

from __future__ import annotations

import math
from typing import NamedTuple

LEAST, USUAL, MOST = 1.5, 3.0, 5.0


class Stage(NamedTuple):
    """A region's size, the relative gap after it, and the time that it took."""

    size: int
    gap: float
    seconds: float


def next_size(stages: list[Stage], queues: int, rtol: float, seconds_left: float) -> float:
    """Aim at the size that will close the gap, or else at the largest that there is time for."""
    last, factor = stages[-1], USUAL
    if len(stages) > 1 and last.gap < 0.9 * stages[-2].gap < math.inf:
        # The gap falls about exponentially with the region's diameter.
        before = stages[-2]
        diameter = (before.size / last.size) ** (1 / queues)
        decay = math.log(before.gap / last.gap) / (1 - diameter)
        needed = queues * math.log1p(math.log(last.gap / (0.6 * rtol)) / decay)
        if needed <= math.log(MOST):
            factor = math.exp(needed)
        elif needed <= math.log(MOST * USUAL):
            factor = math.exp(needed) / MOST * 1.25
    affordable = 0.7 * seconds_left / max(last.seconds, 1e-3)
    if affordable < factor * (1 + LEAST):
        factor = min(affordable, MOST if factor >= USUAL else factor)
    return last.size * max(factor, LEAST)
