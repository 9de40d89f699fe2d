"""Reduced-rank extrapolation: jump to where a slowly converging sequence is heading.

The latest differences of the sequence are kept in single precision. Their combination of least
norm, with weights that sum to 1, cancels the slowest modes (Sidi, *Vector Extrapolation Methods
with Applications*, 2017). Nothing proven rests on this: bounds come from an exact pass.
"""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.compiled.jit import kernel, lean_kernel

#: The differences that are combined. Each costs memory, and cancels one more slow mode.
DEPTH = 4
#: States taken at a time, so that all their differences stay in the processor's cache.
CHUNK = 2048
#: This share is added to the Gram matrix's diagonal, since the differences are nearly parallel.
RIDGE = 1e-6
#: Memory for each item of the sequence, besides the item itself.
BYTES_PER_STATE = 8 + 4 * DEPTH


@lean_kernel
def _record(values: Floats, shift: float, previous: Floats, scale: float, step: Floats) -> None:
    for state in range(len(values)):
        value = values[state] - shift
        step[state] = (value - previous[state]) * scale
        values[state] = previous[state] = value


@kernel(fastmath=True, _nrt=False)
def _gram(steps: Floats, gram: Floats) -> None:
    for begin in range(0, steps.shape[1], CHUNK):
        for i in range(DEPTH):
            for j in range(i + 1):
                left, right, total = steps[i, begin : begin + CHUNK], steps[j, begin:], 0.0
                for state in range(len(left)):
                    total += np.float64(left[state]) * right[state]
                gram[i, j] = gram[j, i] = gram[i, j] + total


@lean_kernel
def _jump(values: Floats, previous: Floats, steps: Floats, weights: Floats) -> None:
    for state in range(len(values)):
        value = values[state]
        for i in range(1, DEPTH):
            value -= weights[i] * steps[i, state]
        values[state] = previous[state] = value


class Extrapolator:
    """Follows a sequence of values, each with one number (its gain) carried along."""

    def __init__(self, values: Floats, scale: float) -> None:
        self._previous, self._scale = values.copy(), 1 / scale
        self._steps = np.empty((DEPTH, len(values)), np.float32)
        self._gains: list[float] = []

    def advance(self, values: Floats, gain: float, shift: float = 0.0) -> float:
        """Take the next item, less ``shift``. Every few items, change it in place to the limit."""
        _record(values, shift, self._previous, self._scale, self._steps[len(self._gains)])
        self._gains.append(gain)
        if len(self._gains) < DEPTH:
            return gain
        gains, self._gains, gram = self._gains, [], np.zeros((DEPTH, DEPTH))
        _gram(self._steps, gram)
        # Steps that still grow are a wave passing through the states, not a decaying mode.
        if not (
            np.isfinite(gram).all() and 0 < gram[-1, -1] < gram[-2, -2] and gram.diagonal().all()
        ):
            return gain
        weights = np.linalg.solve(gram + RIDGE * np.diag(gram.diagonal()), np.ones(DEPTH))
        weights /= weights.sum()
        _jump(values, self._previous, self._steps, (np.cumsum(weights) - weights) / self._scale)
        return float(weights @ gains)
