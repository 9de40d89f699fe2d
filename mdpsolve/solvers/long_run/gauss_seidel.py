"""Accelerated relative value iteration: Gauss-Seidel sweeps, a steered gain, extrapolation.

A sweep needs a trial gain. If that is too low the values drift up, and if too high, down, so the
drift steers it. None of this is sure to converge, and none of it needs to be: the bounds come
from exact passes, and plain iteration takes over if they stop closing.
"""

from __future__ import annotations

import math

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.solvers.bellman.operator import Operator
from mdpsolve.solvers.long_run import extrapolation
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate, Watch, relative_value_iteration

BYTES_PER_STATE = 8 + extrapolation.BYTES_PER_STATE
SWEEPS_PER_PASS, BRACKET_SWEEPS = 3, 150
PATIENCE = 5000
#: Full foresight is quickest on most models, but on some it sets the values swinging for ever. So
#: the next level takes over whenever this many sweeps leave this share of the bounds' width. With
#: less patience, models that are merely slow lose their foresight, and become far slower.
FORESIGHTS, SWING_SWEEPS, SWING_SHARE = (1.0, 0.7, 0.0), 180, 0.7


class _Steering:
    """The trial gain. It answers a drift more gently each time that the drift changes sign."""

    def __init__(self, gain: float, bracket: tuple[float, float]) -> None:
        self.gain, self.bracket, self.lower, self.upper = gain, bracket, -math.inf, math.inf
        self.inertia = self.least_inertia = 1.0
        self._drift = 0.0

    def narrow(self, lower: float, upper: float) -> None:
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
        self.set(self.gain)

    def set(self, gain: float) -> None:
        likely = min(max(gain, self.bracket[0]), self.bracket[1])
        self.gain = min(max(likely, self.lower), self.upper)

    def follow(self, drift: float) -> None:
        turned = drift * self._drift < 0
        self.inertia = (
            self.inertia * 1.5 if turned else max(self.inertia / 1.03, self.least_inertia)
        )
        self._drift = drift
        self.set(self.gain + drift / self.inertia)


def gauss_seidel(
    operator: Operator,
    done: Done,
    budget: Budget,
    values: Floats | None = None,
    *,
    gain: float = 0.0,
    bracket: tuple[float, float] = (-math.inf, math.inf),
) -> Iterate:
    """Sweep until ``done``, starting from ``values``, which it overwrites.

    ``gain`` is a first guess and ``bracket`` a likely range, which holds the guesses steady while
    the first sweeps smooth out the start. Neither affects the validity of the bounds.
    """
    values = np.zeros(operator.states) if values is None else values
    bounds = operator.bellman(values)
    if (finished := done(bounds)) or budget.exhausted():
        return Iterate(values, bounds, 0, None if finished else budget.exhausted())
    steering = _Steering(gain, bracket)
    steering.narrow(bounds.lower, bounds.upper)
    foresight, *safer = FORESIGHTS

    # The time that a sweep looks ahead is the response of the first value to the trial gain.
    operator.relax(values, steering.gain, foresight)  # the first sweep may also change the policy
    probe, nudge = values.copy(), 1e-3 * bounds.width or 1.0
    operator.relax(probe, steering.gain + nudge, foresight)
    operator.relax(values, steering.gain, foresight)
    horizon = max(float(values[0] - probe[0]) / nudge, 1 / operator.rate)
    del probe
    steering.inertia, steering.least_inertia = 3 * horizon, horizon / 10
    values -= values[0]
    extrapolator = extrapolation.Extrapolator(values, nudge * horizon)

    watch, swings, sweeps = Watch(PATIENCE), Watch(SWING_SWEEPS, SWING_SHARE), 3
    while True:
        for _ in range(SWEEPS_PER_PASS):
            before = float(values[0])
            operator.relax(values, steering.gain, foresight)
            steering.follow(float(values[0]) - before)
        sweeps += SWEEPS_PER_PASS
        steering.set(extrapolator.advance(values, steering.gain, values[0]))
        bounds = operator.bellman(values)
        if done(bounds):
            return Iterate(values, bounds, sweeps, None)
        if stop := budget.exhausted() or watch.verdict(bounds, sweeps):
            break
        if safer and swings.verdict(bounds, sweeps):
            foresight, swings = safer.pop(0), Watch(SWING_SWEEPS, SWING_SHARE)
        if sweeps > BRACKET_SWEEPS:
            steering.bracket = (-math.inf, math.inf)
        steering.narrow(bounds.lower, bounds.upper)
    if stop != "stalled":
        return Iterate(values, bounds, sweeps, stop)
    del extrapolator
    if not math.isfinite(bounds.width) or bounds.width > 1e3 * nudge:
        values[:] = 0
    plain = relative_value_iteration(operator, done, budget, values)
    return plain._replace(sweeps=sweeps + plain.sweeps)
