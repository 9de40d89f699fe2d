"""An event model as a `System`, whose docstrings say what each member means.

What a solve does not need is imported when it is used, which keeps start-up short.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.events.model import EventModel, description
from mdpsolve.models.events.outcomes import namespace
from mdpsolve.models.system import Exactly, Parameter, PolicySpec, Simulator
from mdpsolve.models.window import Window
from mdpsolve.optimum.events.solve import RTOL, solve_model, why_unstable

if TYPE_CHECKING:
    from mdpsolve.policies.events.policy import EventPolicy

#: The most policies that a picture can tell apart.
FEW = 4
#: A model with functions is recognised by their values in so many states.
PROBES = 2000
#: The tolerance of a policy's cost in a comparison.
COMPARED_RTOL = 1e-3


class EventSystem:
    """A user's own model, for the tools."""

    rtol, steps_per_arrival = RTOL, 1.0

    def __init__(self, model: EventModel) -> None:
        self.model = model
        self.part_names = tuple(f"mean {name}" for name in model.variables)

    @functools.cached_property
    def why_unstable(self) -> str | None:
        return why_unstable(self.model)

    def require_stable(self) -> None:
        if self.why_unstable:
            raise InputError(self.why_unstable)

    def named_policies(self, *, few: bool = False) -> list[str]:
        return list(self.model.policies)[: FEW if few else None]

    def is_built_in(self, name: str) -> bool:
        return False

    def is_named(self, name: str) -> bool:
        from mdpsolve.evaluation.events.policy_spec import is_file
        from mdpsolve.policies.guard_name import split_guard

        if isinstance(self.model.policies.get(name), FunctionType):
            return False  # a sweep must see the code, to notice an edit
        return not is_file(self.model, (split_guard(name) or (name,))[0])

    def policy(self, spec: PolicySpec | Solution) -> EventPolicy:
        from mdpsolve.evaluation.events.policy_spec import make_policy

        return make_policy(self.model, spec)

    def guard(self, policy: EventPolicy, limit: int | None) -> EventPolicy:
        from mdpsolve.evaluation.events.policy_spec import guarded

        return guarded(policy, limit)

    def simulator(self, policy: EventPolicy, seed: int, planned: int = 0, /) -> Simulator:
        from mdpsolve.simulation.events.simulator import Simulator

        return Simulator(self.model, policy, seed, planned)

    def require_first_bounds(self, budget: Budget) -> None:
        """The first bound, which is the least cost rate, takes no budget."""

    def optimum(
        self, rtol: float | None, budget: Budget, truncate: Any = None, **options: Any
    ) -> Solution:
        if (levels := options.pop("settle", None)) is not None:
            from mdpsolve.optimum.events.settle import solve_settled

            return solve_settled(self.model, levels, options, rtol, budget)
        return solve_model(self.model, truncate, options, rtol, budget)

    def with_parts(self, optimum: Solution, budget: Budget) -> Solution:
        return optimum

    def cost_parts(self, result: Any) -> dict[str, float | None]:
        return {f"mean {each.name}": each.mean for each in getattr(result, "variables", ())}

    def evaluate(
        self, spec: PolicySpec, rtol: float | None, budget: Budget, truncate: Any, **options: Any
    ) -> Solution:
        from mdpsolve.evaluation.events.evaluate import evaluate_events

        return evaluate_events(self.model, self.simulator, spec, truncate, options, rtol, budget)

    def exact_cost(
        self, policy: EventPolicy, budget: Budget, *, try_chain: bool
    ) -> tuple[Exactly, Solution] | None:
        if try_chain:
            try:
                found = self.evaluate(policy, COMPARED_RTOL, budget, None)
            except (InputError, MemoryError):  # its first truncation may not fit
                return None
            if found.converged:
                return "chain", found
        return None

    def window(self, levels: int, discount_rate: float | None, budget: Budget) -> Window:
        from mdpsolve.evaluation.events.window import settled_window

        return settled_window(self.model, levels, discount_rate, budget, self.policy)

    def parameter(self, name: str, earlier: Sequence[Parameter]) -> Parameter:
        self.model.replace(**{name: self.model.parameters.get(name, 0)})  # refuses an unknown name
        return Parameter(name, is_signed=True)

    def why_idle(self, parameter: Parameter, varied: Sequence[Parameter]) -> str | None:
        return None

    def replace(self, values: Mapping[Parameter, float]) -> EventModel:
        return self.model.replace(**{each.key: value for each, value in values.items()})

    def description(self) -> dict[str, Any]:
        model = self.model
        return description(model) or {
            "variables": {name: list(ends) for name, ends in model.variables.items()},  # type: ignore[arg-type]
            "actions": list(map(str, model.actions)),
            "parameters": dict(model.parameters),
            "policies": list(model.policies),
            "functions": _fingerprint(model),
        }


def _fingerprint(model: EventModel) -> str:
    """A digest of the functions' values in states near and far, to fewer digits than machines differ in."""
    from mdpsolve.policies.events.policy import sample_states

    states, digest = sample_states(model, PROBES, 10_000), hashlib.sha256()

    def values(formula: Any, states: Any, action: Any) -> Any:
        found = formula(namespace(model, states), action) if callable(formula) else formula
        return np.broadcast_to(np.asarray(found, np.float32), len(states))

    parts = [x for event in model.events for x in (event.rate, event.cost, *event.effect.values())]
    digest.update(repr([list(event.effect) for event in model.events]).encode())
    for action in model.actions:
        allowed = states[values(model.allowed, states, action) != 0]
        digest.update(allowed.tobytes())
        for formula in (model.cost, *parts):
            digest.update(values(formula, allowed, action).tobytes())
    return digest.hexdigest()
