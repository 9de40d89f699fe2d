"""What `solve` and `evaluate` return for an `MDP`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Progress, Stop
from mdpsolve._core.errors import InputError
from mdpsolve._core.notebook import Shown
from mdpsolve.mdp.figures import Criterion, Truncation
from mdpsolve.mdp.figures import Scope as Scope
from mdpsolve.mdp.model import MDP, mixed_chain


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """A policy and what it achieves, by state, in the model's own sign and action labels.

    For the average criterion, ``gain`` is the long-run average, and ``values`` are relative values.
    Otherwise ``gain`` is None and ``values`` are expected totals. ``lower`` and ``upper`` are proven
    bounds on the gain if there is one, and else on the values. They are None if unbounded variables
    were given room until the answer settled, since the figures are then estimates. ``history``
    follows the bounds at state 0.
    """

    mdp: MDP
    criterion: Criterion
    gain: Floats | None
    values: Floats
    #: An action label by state; with a horizon, by step and state.
    policy: NDArray[Any]
    lower: Floats | None
    upper: Floats | None
    stop: Stop | None
    method: str
    iterations: int
    seconds: float
    history: tuple[Progress, ...]
    #: With constraints: by choice, its chance in its state. ``policy`` then holds the likeliest.
    action_chances: Floats | None = None
    truncations: tuple[Truncation, ...] = ()
    #: For an `EventModel`: whether ``truncate`` cut it down. None for an `MDP`, which is as given.
    scope: Scope | None = None
    #: The arguments that set the criterion. ``goal`` holds state numbers.
    discount: float | None = None
    discount_rate: float | None = None
    horizon: int | None = None
    goal: tuple[int, ...] | None = None

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.stop is None

    @property
    def estimate(self) -> float:
        """The gain at state 0 if there is one, and else its value."""
        return float((self.values if self.gain is None else self.gain)[0])

    @property
    def average_cost(self) -> float | None:
        """The gain at state 0, if there is one. It is a reward if the model maximises."""
        return None if self.gain is None else self.estimate

    @property
    def states(self) -> int:
        """The number of states."""
        return self.mdp.state_count

    def action(self, state: Any) -> Any:
        """The action in the state with this label; with a horizon, at the first step."""
        labels: Sequence[Any] = self.mdp.state_labels
        try:
            index = labels.index(state)
        except ValueError as error:
            raise InputError(f"unknown state {state!r}: {error}") from None
        return np.atleast_2d(self.policy)[0, index].item()

    def occupation(self, start: int = 0) -> Floats:
        """By choice, the long-run share of time that the policy spends on it, from state ``start``."""
        if self.policy.ndim > 1:
            raise InputError("a policy with a horizon has no long-run occupation")
        mdp, chances = self.mdp, self.action_chances
        if chances is None:
            chances = np.bincount(mdp.choices(self.policy), minlength=mdp.choice_count).astype(
                float
            )
        shares = mixed_chain(mdp, chances, mdp.payoffs).stationary_distribution(start)
        return shares[mdp.owners] * chances

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them. Single ones are for state 0."""
        arguments = "discount", "discount_rate", "horizon", "goal"
        return {
            "criterion": self.criterion,
            "maximize": self.mdp.maximize,
            **{name: getattr(self, name) for name in arguments},
            "average_cost": self.average_cost,
            "value": self.estimate if self.gain is None else None,
            "lower": None if self.lower is None else float(self.lower[0]),
            "upper": None if self.upper is None else float(self.upper[0]),
            "scope": self.scope,
            "converged": self.converged,
            "states": self.states,
            **{name: getattr(self, name) for name in ("stop", "method", "iterations", "seconds")},
            "gain": None if self.gain is None else self.gain.tolist(),
            "values": self.values.tolist(),
            "policy": self.policy.tolist(),
            "truncations": [dataclasses.asdict(item) for item in self.truncations],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and the solution to one NumPy archive, whatever its name, atomically."""
        from mdpsolve.mdp.formats.npz import write_solution

        write_solution(vars(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Solution:
        """Read a file written by `save`."""
        from mdpsolve.mdp.formats.npz import read_solution

        return Solution(**read_solution(MDP, path))

    def __repr__(self) -> str:
        figures = self.values if self.gain is None else self.gain
        shown = np.array2string(figures, precision=6, threshold=6, separator=", ")
        return (
            f"Solution(criterion={self.criterion!r}, {'values' if self.gain is None else 'gain'}={shown}, "
            f"states={self.mdp.state_count}, method={self.method!r}, converged={self.converged})"
        )
