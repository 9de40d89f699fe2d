"""How large the next region should be."""

import math
from typing import NamedTuple

#: Factors of growth. Small steps repeat work, and large ones lose the warm start and the shape.
LEAST, USUAL, MOST = 1.5, 3.0, 5.0
#: The gap is extrapolated once it has fallen to the first share. The aim is the second share of the
#: tolerance, so that a slightly slower fall needs no further region.
FALLING, AIM = 0.9, 0.6
#: With two regions to go, the first is this much more than the least, so that the second is enough.
SURPLUS = 1.25
#: The share of the time left to plan for, since larger regions also take more sweeps.
TIME_SHARE = 0.7


class Attempt(NamedTuple):
    """A region's size, the relative gap after it, and the time that it took."""

    size: int
    gap: float
    seconds: float


def next_size(attempts: list[Attempt], queues: int, rtol: float, seconds_left: float) -> float:
    """Aim at the size that will close the gap, or else at the largest that there is time for."""
    last, factor = attempts[-1], USUAL
    if len(attempts) > 1 and last.gap < FALLING * attempts[-2].gap < math.inf:
        # The gap falls about exponentially with the region's diameter.
        before = attempts[-2]
        diameter = (before.size / last.size) ** (1 / queues)
        decay = math.log(before.gap / last.gap) / (1 - diameter)
        needed = queues * math.log1p(math.log(last.gap / (AIM * rtol)) / decay)
        if needed <= math.log(MOST):
            factor = math.exp(needed)
        elif needed <= math.log(MOST * USUAL):
            factor = math.exp(needed) / MOST * SURPLUS
    affordable = TIME_SHARE * seconds_left / max(last.seconds, 1e-3)
    if affordable < factor * (1 + LEAST):
        factor = min(affordable, MOST if factor >= USUAL else factor)
    return last.size * max(factor, LEAST)
