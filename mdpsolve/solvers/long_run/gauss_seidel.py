"""Accelerated relative value iteration: Gauss-Seidel sweeps, a steered gain, extrapolation.

A sweep needs a trial gain. If that is too low the values drift up, and if too high, down, so the
drift steers it. None of this is sure to converge, and none of it needs to be: the bounds come
from exact passes, and plain iteration takes over if they stop closing.
"""

import math

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.solvers.bellman.operator import Operator, Sweeper
from mdpsolve.solvers.long_run import extrapolation
from mdpsolve.solvers.long_run.value_iteration import (
    Done,
    Iterate,
    StallDetector,
    relative_value_iteration,
)

#: The values, and the corrections that extrapolation keeps. The sweeper's own memory comes on top.
BYTES_PER_STATE = 8 + 4 * extrapolation.DEPTH
#: The sweeps for each of those corrections. An exact pass comes after the last.
SWEEPS_PER_PASS = 3
#: A caller may allow more, up to the sweeps so far over this number. Slow problems extrapolate better so.
SLOW_PASSES = 40
#: After the first number of sweeps the caller's bracket is dropped, since it may be wrong. After
#: the second without progress, plain iteration takes over.
BRACKET_SWEEPS, PATIENCE = 150, 5000
#: Full lookahead is quickest on most models, but on some it makes the values oscillate for ever. So
#: the next level takes over whenever this many sweeps leave this share of the bounds' width. With
#: less patience, models that are merely slow lose their lookahead, and become far slower.
LOOKAHEADS, LEVEL_SWEEPS, LEVEL_SHARE = (1.0, 0.7, 0.0), 180, 0.7
#: The gain is perturbed by this share of the bounds' width: little enough to keep the policy.
PROBE_SHARE = 1e-3
#: The gain moves by the drift over an inertia. In units of a sweep's horizon, where 1 would cancel
#: the drift at once, that starts cautiously at the first number, and may fall to the second.
FIRST_INERTIA, LEAST_INERTIA = 3, 0.1
#: Inertia rises quickly after an overshoot and falls slowly otherwise, so oscillations die out.
INERTIA_RISE, INERTIA_FALL = 1.5, 1.03


class _TrialGain:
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
        if drift * self._drift < 0:
            self.inertia *= INERTIA_RISE
        else:
            self.inertia = max(self.inertia / INERTIA_FALL, self.least_inertia)
        self._drift = drift
        self.set(self.gain + drift / self.inertia)


def _horizon(sweeper: Sweeper, gain: float, nudge: float) -> float:
    """The time that a sweep looks ahead: the response of the first value to the trial gain."""
    drifts = []
    for second in (gain + nudge, gain):
        sweeper.restart()
        sweeper.relax(gain, LOOKAHEADS[0])  # the first sweep may also change the policy
        drifts.append(sweeper.relax(second, LOOKAHEADS[0]))
    return (drifts[1] - drifts[0]) / nudge


def gauss_seidel(
    operator: Operator,
    done: Done,
    budget: Budget,
    values: Floats | None = None,
    *,
    gain: float = 0.0,
    bracket: tuple[float, float] = (-math.inf, math.inf),
    most_sweeps_per_pass: int = SWEEPS_PER_PASS,
) -> Iterate:
    """Sweep until ``done``, starting from ``values``, which it overwrites.

    ``gain`` is a first guess and ``bracket`` a likely range, which holds the guesses steady while
    the first sweeps smooth out the start. Neither affects the validity of the bounds.
    """
    values = np.zeros(operator.states) if values is None else values
    sweeper = operator.sweeper()
    bounds = sweeper.begin(values, gain)
    if (finished := done(bounds)) or budget.exhausted():
        return Iterate(values, bounds, 0, None if finished else budget.exhausted())
    trial, widest = _TrialGain(gain, bracket), bounds.width
    trial.narrow(bounds.lower, bounds.upper)
    # The residuals are kept to only a few digits of their distance from the gain that was given.
    if abs(trial.gain - gain) > widest:
        sweeper.begin(values, trial.gain)
    lookahead, *safer = LOOKAHEADS
    horizon = max(_horizon(sweeper, trial.gain, PROBE_SHARE * widest or 1.0), 1 / operator.rate)
    trial.inertia, trial.least_inertia = FIRST_INERTIA * horizon, LEAST_INERTIA * horizon
    steps = np.empty((extrapolation.DEPTH, len(values)), np.float32)

    stall, level_stall = StallDetector(PATIENCE), StallDetector(LEVEL_SWEEPS, LEVEL_SHARE)
    sweeps = 4  # those for the horizon
    while True:
        count = min(max(sweeps // SLOW_PASSES, SWEEPS_PER_PASS), most_sweeps_per_pass)
        gains = []
        for step in steps:
            if not budget.exhausted():
                for _ in range(count):
                    trial.follow(sweeper.relax(trial.gain, lookahead))
                sweeps += count
            sweeper.read(step)
            gains.append(trial.gain)
        trial.set(float(extrapolation.extrapolate(values, steps, sweeper.unit) @ gains))
        bounds = sweeper.begin(values, trial.gain)
        if done(bounds):
            return Iterate(values, bounds, sweeps, None)
        if stop := budget.exhausted() or stall.stop_reason(bounds, sweeps):
            break
        if safer and level_stall.stop_reason(bounds, sweeps):
            lookahead, level_stall = safer.pop(0), StallDetector(LEVEL_SWEEPS, LEVEL_SHARE)
        if sweeps > BRACKET_SWEEPS:
            trial.bracket = (-math.inf, math.inf)
        trial.narrow(bounds.lower, bounds.upper)
    if stop != "stalled":
        return Iterate(values, bounds, sweeps, stop)
    del steps, sweeper
    # Values whose bounds are wider than at the start are worse than none.
    if not math.isfinite(bounds.width) or bounds.width > widest:
        values[:] = 0
    plain = relative_value_iteration(operator, done, budget, values)
    return plain._replace(sweeps=sweeps + plain.sweeps)
