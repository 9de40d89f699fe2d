"""Extended precision, by moving known values into the costs.

Adding the drift of any values h to each choice's cost changes no gain, and lowers every value by h.
If h is nearly right, what is left to find is small, and so is its rounding. Only the new costs need
more than double precision.
"""

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.jit import kernel, lean_kernel
from mdpsolve.mdp.table import ChoiceTable

#: Multiplying by this splits a double into halves whose products are exact.
SPLITTER = 2.0**27 + 1
#: A sum: its leading part, the next part, and a bound on the rest.
Sum = tuple[float, float, float]


@lean_kernel
def _two_sum(first: float, second: float) -> tuple[float, float]:
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


@lean_kernel
def _add(total: Sum, term: float) -> Sum:
    high, carry = _two_sum(total[0], term)
    low, lost = _two_sum(total[1], carry)
    return high, low, total[2] + abs(lost)


@lean_kernel
def _add_product(total: Sum, first: float, second: float) -> Sum:
    first_high, second_high = SPLITTER * first, SPLITTER * second
    first_high, second_high = (
        first_high - (first_high - first),
        second_high - (second_high - second),
    )
    first_low, second_low, product = first - first_high, second - second_high, first * second
    error = first_high * second_high - product + first_high * second_low + first_low * second_high
    return _add(_add(total, product), error + first_low * second_low)


@kernel()
def _shape(
    starts: Ints,
    entries: Ints,
    columns: Ints,
    chances: Floats,
    values: Floats,
    speed: float,
    decay: float,
    costs: Floats,
    errors: Floats,
) -> None:
    for state in range(len(starts) - 1):
        for choice in range(starts[state], starts[state + 1]):
            drift = 0.0, 0.0, 0.0
            for entry in range(entries[choice], entries[choice + 1]):
                for part in _two_sum(values[columns[entry]], -values[state]):
                    drift = _add_product(drift, chances[entry], part)
            total = costs[choice], 0.0, speed * drift[2]
            total = _add_product(_add_product(total, speed, drift[0]), speed, drift[1])
            for part in _two_sum(values[0], -values[state]):
                total = _add_product(total, decay, part)
            costs[choice], lost = _two_sum(total[0], total[1])
            errors[choice] += 2 * (total[2] + abs(lost))  # twice, for this sum's own rounding


def shaped(
    mdp: ChoiceTable,
    costs: Floats,
    errors: Floats,
    values: Floats,
    speed: float = 1,
    decay: float = 0,
) -> tuple[Floats, Floats]:
    """The costs plus the drift of ``values``, and bounds on their errors, which are 0 if exact.

    Steps come at the rate ``speed``, and restarts at state 0 at the rate ``decay``.
    """
    rows, costs, errors = mdp.transitions, np.array(costs), np.array(errors)
    arrays = mdp.starts, rows.indptr, rows.indices, rows.data, np.array(values)
    _shape(*arrays, float(speed), float(decay), costs, errors)
    return costs, errors
