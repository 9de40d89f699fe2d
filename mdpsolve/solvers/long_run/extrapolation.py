"""Reduced-rank extrapolation: jump to where a slowly converging sequence is heading.

The latest terms are kept in single precision, less the first. The combination of their differences that has
least norm, with weights that sum to 1, cancels the slowest modes (Sidi, *Vector Extrapolation Methods
with Applications*, 2017). Nothing proven rests on this: bounds come from an exact pass.
"""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.compiled.jit import kernel, lean_kernel

#: The differences that are combined. Each costs memory, and cancels one more slow mode.
DEPTH = 4
#: This share is added to the Gram matrix's diagonal, since the differences are nearly parallel.
RIDGE = 1e-6
_UPPER = np.triu_indices(DEPTH)


@kernel(fastmath=True, _nrt=False)
def _gram(items: Floats, gram: Floats) -> None:
    """The upper triangle of the Gram matrix of the differences of 0 and the four items."""
    aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = 0.0
    for state in range(items.shape[1]):
        first, second, third, fourth = (
            items[0, state],
            items[1, state],
            items[2, state],
            items[3, state],
        )
        a, b = np.float64(first), np.float64(second - first)
        c, d = np.float64(third - second), np.float64(fourth - third)
        aa, ab, ac, ad, bb = aa + a * a, ab + a * b, ac + a * c, ad + a * d, bb + b * b
        bc, bd, cc, cd, dd = bc + b * c, bd + b * d, cc + c * c, cd + c * d, dd + d * d
    for place, total in enumerate((aa, ab, ac, ad, bb, bc, bd, cc, cd, dd)):
        gram[place] = total


@lean_kernel
def _add(values: Floats, items: Floats, weights: Floats) -> None:
    for state in range(len(values)):
        change = 0.0
        for item in range(DEPTH):
            change += weights[item] * items[item, state]
        values[state] += change


def extrapolate(values: Floats, items: Floats, unit: float) -> Floats:
    """Move ``values`` to the limit of a sequence that begins with them. Return the items' weights.

    Its next terms are ``values + unit * items[k]``. If they have no limit in sight, take the last.
    """
    gram, triangle, weights = np.empty((DEPTH, DEPTH)), np.empty(len(_UPPER[0])), np.eye(DEPTH)[-1]
    _gram(items, triangle)
    gram[_UPPER] = gram.T[_UPPER] = triangle
    # Steps that still grow are a wave passing through the states, not a decaying mode.
    if np.isfinite(gram).all() and 0 < gram[-1, -1] < gram[-2, -2] and gram.diagonal().all():
        weights = np.linalg.solve(gram + RIDGE * np.diag(gram.diagonal()), np.ones(DEPTH))
        weights /= weights.sum()
    _add(values, items, unit * weights)
    return weights


@lean_kernel
def _record(values: Floats, origin: Floats, scale: float, item: Floats) -> None:
    for state in range(len(values)):
        item[state] = (values[state] - origin[state]) * scale


class Extrapolator:
    """Follows a sequence of values in double precision. ``unit`` is about the size of its steps."""

    def __init__(self, values: Floats, unit: float) -> None:
        self._origin, self._unit, self._count = values.copy(), unit, 0
        self._items = np.empty((DEPTH, len(values)), np.float32)

    def advance(self, values: Floats) -> None:
        """Take the next term. Every few terms, change it in place to the limit."""
        _record(values, self._origin, 1 / self._unit, self._items[self._count])
        self._count = (self._count + 1) % DEPTH
        if not self._count:
            extrapolate(self._origin, self._items, self._unit)
            values[:] = self._origin
