"""Extended precision, by moving known values into the costs.

Adding the drift of any values h to each choice's cost changes no gain, and lowers every value by h.
If h is nearly right, what is left to find is small, and so is its rounding. Only the new costs need
more than double precision.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import kernel, lean_kernel
from mdpsolve.mdp.choices import Choices, period
from mdpsolve.mdp.derived import restricted
from mdpsolve.mdp.model import MDP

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
    first_high = first_high - (first_high - first)
    second_high = second_high - (second_high - second)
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
    times: Floats,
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
            restarts = _add_product((0.0, 0.0, 0.0), decay, times[choice])
            for part in _two_sum(values[0], -values[state]):
                total = _add_product(_add_product(total, restarts[0], part), restarts[1], part)
            costs[choice], lost = _two_sum(total[0], total[1])
            errors[choice] += 2 * (total[2] + abs(lost))  # twice, for this sum's own rounding


def shaped(
    mdp: Choices,
    costs: Floats,
    errors: Floats,
    values: Floats,
    speed: float = 1,
    decay: float = 0,
    times: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The costs plus the drift of ``values``, and bounds on their errors, which are 0 if exact.

    Steps come at the rate ``speed``, and restarts at state 0 at the rate ``decay``. With
    ``times``, a choice's restarts are those in so long a time.
    """
    rows, costs, errors = mdp.transitions, np.array(costs), np.array(errors)
    arrays = mdp.starts, rows.indptr, rows.indices, rows.data, np.array(values)
    times = np.ones(len(costs)) if times is None else np.array(times)
    _shape(*arrays, float(speed), float(decay), times, costs, errors)
    return costs, errors


class Original(NamedTuple):
    """A long-run problem as it was posed, before its rates and its discount were rounded.

    A pass in double precision allows for those roundings. Extended precision must start from here.
    """

    mdp: MDP
    #: By choice, if payoffs are for the whole of these durations and not for a unit of time.
    times: Floats | None = None
    discount: float = 1.0
    discount_rate: float = 0.0

    def step_discount(self, time_step: float) -> float:
        """The discount over one even step."""
        return self.discount / (1 + self.discount_rate * time_step)

    def shaped(
        self, costs: Floats, errors: Floats, values: Floats, time_step: float
    ) -> tuple[Floats, Floats]:
        """`shaped`, for values that were found in even steps of ``time_step``."""
        mdp, step = self.mdp, period(self.mdp)
        if self.discount_rate:
            values = values * self.step_discount(time_step)
            return shaped(mdp, costs, errors, values, 1 / step, self.discount_rate, self.times)
        restart = 1 - self.discount
        costs, errors = shaped(mdp, costs, errors, values, self.discount / step, restart / step)
        if lost := (1 - restart) - self.discount:
            return shaped(mdp, costs, errors, values, 0, lost / step)
        return costs, errors

    def per_time(self, amounts: Floats) -> Floats:
        """Costs by choice, or their errors, for a unit of time."""
        return amounts if self.times is None else amounts / self.times

    def restricted(self, rows: Ints) -> "Original":
        """See `restricted`."""
        times = None if self.times is None else self.times[rows]
        return self._replace(mdp=restricted(self.mdp, rows), times=times)
