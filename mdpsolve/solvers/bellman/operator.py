"""The small interface through which a solver sees an average-cost problem.

Action a in state s has the cost rate ``f(s, a)`` and a row of a generator ``Q_a``. (In discrete
time, ``Q_a = P_a - I``.) The *residual* of values h is ``min_a (f + Q_a h)``. For any h, the least
residual is at most the optimal gain of every state, and the greedy policy's gain is at most the
greatest residual (Puterman, *Markov Decision Processes*, theorem 8.5.5).
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from mdpsolve._core.arrays import Floats, Ints


class Bounds(NamedTuple):
    """Proven bounds on a gain, each already widened by ``rounding``."""

    lower: float
    upper: float
    rounding: float = 0.0

    @classmethod
    def widened(cls, lower: float, upper: float, rounding: float) -> Bounds:
        """Allow for rounding in computed extremes. Anything not finite proves nothing."""
        if not all(map(math.isfinite, (lower, upper, rounding))):
            return cls(-math.inf, math.inf)
        return cls(float(lower - rounding), float(upper + rounding), float(rounding))

    @property
    def width(self) -> float:
        """``upper - lower``."""
        return self.upper - self.lower

    @property
    def middle(self) -> float:
        """The midpoint."""
        return (self.lower + self.upper) / 2

    def within(self, rtol: float, atol: float = 0.0) -> bool:
        """Whether the width is at most ``atol``, or ``rtol`` times the bound nearer to zero."""
        return self.width <= max(atol, rtol * max(self.lower, -self.upper, 0.0))


class Operator(Protocol):
    """A minimisation problem on the states ``0 .. states - 1``."""

    #: The number of states.
    states: int
    #: At least the total transition rate of every state and action.
    rate: float

    def bellman(self, values: Floats, step: float = 0.0, out: Floats | None = None) -> Bounds:
        """Bound the gain, and write ``values - values[0] + step * residual`` to ``out``."""

    def greedy(self, values: Floats) -> Ints:
        """For each state, the position among its actions of one that attains the residual."""

    def sweeper(self) -> Sweeper:
        """What Gauss-Seidel sweeps need. It holds much memory, so drop it when they are over."""


class Sweeper(Protocol):
    """Gauss-Seidel sweeps on a *correction* to the values, which single precision can hold.

    The values stay in double precision. Each exact pass leaves their residuals here, so the
    correction needs only a few digits, and each round of sweeps adds as many to the values.
    """

    #: The value that a correction of 1 stands for.
    unit: float

    def begin(self, values: Floats, gain: float) -> Bounds:
        """Make an exact pass, and set the correction to 0. The sweeps' gains will be near ``gain``."""

    def restart(self) -> None:
        """Set the correction to 0 again."""

    def relax(self, gain: float, lookahead: float) -> float:
        """Sweep once toward a residual of ``gain``. Return how much the first value has changed.

        A sweep may guess how states that it has yet to reach will change. ``lookahead``, from 0
        to 1, is the weight of that guess.
        """

    def read(self, out: Floats) -> None:
        """Write the correction by state, less that of the first."""
