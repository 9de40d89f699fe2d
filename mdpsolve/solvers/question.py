"""A caller's question about an `MDP`, and which of its arguments go together."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdpsolve._core.budget import real
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.mdp.figures import Criterion
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.constrained import Constraint
from mdpsolve.solvers.driver import METHODS


@dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `solve` that are about an `MDP`."""

    discount: float | None = None
    discount_rate: float | None = None
    horizon: int | None = None
    terminal_values: ArrayLike | None = None
    goal: ArrayLike | None = None
    constraints: Sequence[Constraint] | None = None
    method: str | None = None
    initial_values: ArrayLike | None = None
    reach: Any = None
    share: Any = None
    maximize: bool | None = None
    start: Any = None

    def given(self) -> list[str]:
        """The names of the arguments that were given."""
        return [name for name, value in vars(self).items() if value is not None]

    @property
    def criterion(self) -> Criterion:
        """What is to be optimised. It refuses arguments that do not go together."""
        given, discounts = set(self.given()) - {"method", "start"}, {"discount", "discount_rate"}
        if "maximize" in given and not given & {"reach", "share"}:
            raise InputError(
                "maximize goes with reach or share; a model's payoffs have their own sense"
            )
        if given & {"reach", "share"} and self.maximize is None:
            raise InputError(
                "say maximize=True for the greatest chance or share, or False for the least"
            )
        totals: list[tuple[Criterion, set[str], set[str], Any]] = [
            ("total", {"goal"}, {"constraints"}, ["linear-programming"]),
            ("discounted", {"discount"}, {"constraints"}, ["linear-programming"]),
        ]
        kinds: list[tuple[Criterion, set[str], set[str], Any]] = [
            ("reach", {"reach"}, {"horizon", "maximize"}, ["policy-iteration"]),
            ("average", {"share"}, {"maximize"}, METHODS),
            (
                "finite-horizon",
                {"horizon"},
                {"discount", "terminal_values"},
                ["backward-induction"],
            ),
            *(totals if "constraints" in given else []),
            ("total", {"goal"}, set(), ["policy-iteration"]),
            ("average", {"constraints"}, set(), ["linear-programming"]),
            ("discounted", discounts, {"initial_values"}, METHODS),
            ("average", set(), {"initial_values"}, METHODS),
        ]
        criterion, keys, extras, methods = next(
            kind for kind in kinds if given & kind[1] or not kind[1]
        )
        if discounts <= given:
            raise InputError("give discount or discount_rate, not both")
        if foreign := given - keys - extras:
            asked = " or ".join(sorted(keys)) or "the average criterion"
            raise InputError(f"{min(foreign)} does not go with {asked}")
        if self.method not in (None, "auto", *methods):
            raise InputError(
                f"method: {self.method!r}{suggestion(str(self.method), methods)} is not a method for "
                f"this problem; the methods are auto, {', '.join(methods)}"
            )
        return criterion

    def with_ends(self, mdp: MDP) -> "Question":
        """A discount of 1 asks for the total until a state after which nothing is ever paid."""
        if self.discount != 1 or isinstance(self.discount, bool) or self.horizon is not None:
            return self
        if self.goal is not None:
            return replace(self, discount=None)
        paying = np.bincount(mdp.owners, mdp.payoffs != 0) > 0
        ended = ~Structure(mdp).attract(
            paying, np.ones(mdp.choice_count, bool), np.array(mdp.starts)
        )
        return replace(self, discount=None, goal=ended) if ended.any() else self

    def restart(self, mdp: MDP) -> float:
        """One minus the discount for a step. In this form a small discount rate keeps its digits."""
        if self.discount_rate is not None:
            return 1 / (1 + 1 / (real(self.discount_rate, "discount_rate") * mdp.time_step))
        if self.discount is None:
            return 0.0
        valid = isinstance(self.discount, numbers.Real) and 0 <= self.discount <= 1
        if not valid or (self.discount == 1 and self.horizon is None):
            raise InputError(
                f"discount must be at least 0 and below 1, not {self.discount!r}; leave it out for "
                "the long-run average, or give a goal or a horizon for an undiscounted total. A "
                "discount of 1 needs a state where the payoffs end"
            )
        return 1 - float(self.discount)
