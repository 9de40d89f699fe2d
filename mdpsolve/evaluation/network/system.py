"""A network as a `System`, whose docstrings say what each member means.

What a solve does not need is imported when it is used, which keeps start-up short.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.models.network import quantities
from mdpsolve.models.network.network import Network, description, dynamics
from mdpsolve.models.system import NO_DISCOUNTING, Exactly, Parameter, PolicySpec
from mdpsolve.models.window import Window
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.solve import UNTRUNCATED_RTOL, solve_network
from mdpsolve.optimum.search.network.least_effort import require_first_bounds
from mdpsolve.policies.network.policy import Policy

if TYPE_CHECKING:
    from mdpsolve.evaluation.network.evaluate import Evaluation
    from mdpsolve.simulation.network.simulator import Simulator

#: With more demand points, a policy's chain takes far longer than a simulation.
MAX_EXACT_QUEUES = 4
FEW_POLICIES = ("1-stop", "2-stop", "dvo", "polling")
OVERLOADED = "the unlimited queues have a load of 1 or more, so no policy is stable"


def _refuse(options: dict[str, Any]) -> None:
    if options.get("discount_rate") is not None:
        raise InputError(NO_DISCOUNTING)
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(
            f"{given[0]} is for an MDP, and a network is solved for its average cost; "
            "use to_mdp or export"
        )


class NetworkSystem:
    """The paper's model, for the tools."""

    def __init__(self, network: Network) -> None:
        self.network, self.model, self.rtol = network, dynamics(network), UNTRUNCATED_RTOL
        self.steps_per_arrival = network.uniformization_rate / float(network.arrival_rates.sum())
        self.part_names: tuple[str, ...] = "holding", "switching", "losses", "lost_share"
        self.why_unstable = None if network.is_stable else OVERLOADED

    def require_stable(self) -> None:
        self.model.require_stable()

    def named_policies(self, *, few: bool = False) -> list[str]:
        from mdpsolve.evaluation.network.policy_spec import default_policies

        names = default_policies(self.network)
        return [name for name in names if name in FEW_POLICIES or not few]

    def is_named(self, name: str) -> bool:
        from mdpsolve.policies.network.registry import built_in

        return built_in(name) is not None

    is_built_in = is_named

    def policy(self, spec: PolicySpec) -> Policy:
        from mdpsolve.evaluation.network.policy_spec import make_policy

        return make_policy(self.network, spec)

    def guard(self, policy: Policy, limit: int | None) -> Policy:
        from mdpsolve.evaluation.network.policy_spec import guarded

        return guarded(self.network, policy, limit)

    def simulator(self, policy: Policy, seed: int, planned: int = 0, /) -> Simulator:
        from mdpsolve.simulation.network.simulator import Simulator

        return Simulator(self.network, policy, seed, planned)

    def require_first_bounds(self, budget: Budget) -> None:
        require_first_bounds(self.model, budget)

    def optimum(
        self, rtol: float | None, budget: Budget, truncate: Any = None, **options: Any
    ) -> Optimum:
        method = options.pop("method", None) or "auto"
        _refuse(options)
        return solve_network(self.network, truncate, rtol, budget, method)

    def with_parts(self, optimum: Optimum, budget: Budget) -> Optimum:
        if not self.model.extras:
            return optimum
        from mdpsolve.evaluation.network.parts import with_parts

        return with_parts(optimum, budget)

    def cost_parts(self, result: Any) -> dict[str, float | None]:
        if not self.model.extras:
            return {
                "holding": result.average_cost,
                "switching": 0.0,
                "losses": 0.0,
                "lost_share": 0.0,
            }
        if result.costs is None:
            return {}
        shares = [queue.lost_share for queue in result.queues]
        lost = float(np.average(shares, weights=self.model.arrival_rates))
        return dataclasses.asdict(result.costs) | {"lost_share": lost}

    def evaluate(
        self, spec: PolicySpec, rtol: float | None, budget: Budget, truncate: Any, **options: Any
    ) -> Evaluation:
        from mdpsolve.evaluation.network.evaluate import evaluate_network

        _refuse(options)
        return evaluate_network(self.network, spec, truncate, rtol, budget)

    def exact_cost(
        self, policy: Policy, budget: Budget, *, try_chain: bool
    ) -> tuple[Exactly, Evaluation] | None:
        from mdpsolve.evaluation.network.evaluate import evaluate_policy
        from mdpsolve.evaluation.network.policy_chain import EndlessMemoryError
        from mdpsolve.policies.network.polling.policy import Polling
        from mdpsolve.policies.network.polling.sequence import VisitSequence

        polls = isinstance(policy, Polling | VisitSequence) and policy.network == self.network
        closed = polls and not self.model.buffered.any()
        if closed or (try_chain and len(self.model.queues) <= MAX_EXACT_QUEUES):
            with contextlib.suppress(EndlessMemoryError):
                exact = evaluate_policy(self.network, policy, None, None, budget)
                if exact.converged or exact.diverging:
                    return "closed-form" if closed else "chain", exact
        return None

    def window(self, levels: int, discount_rate: float | None, budget: Budget) -> Window:
        from mdpsolve.evaluation.network.window import settled_window

        return settled_window(self.network, levels, budget)

    def parameter(self, name: str, earlier: Sequence[Parameter]) -> Parameter:
        quantity = quantities.find(self.network, name)
        for other in earlier:
            quantity = quantities.aligned(self.network, quantity, other.key)
        return Parameter(quantity, quantity.field == "capacity")

    def why_idle(self, parameter: Parameter, varied: Sequence[Parameter]) -> str | None:
        return quantities.why_idle(self.network, parameter.key, [other.key for other in varied])

    def replace(self, values: Mapping[Parameter, float]) -> Network:
        return quantities.changed(self.network, {each.key: values[each] for each in values})

    def description(self) -> dict[str, Any]:
        from mdpsolve.models.network.model_file import to_document

        return to_document(description(self.network))
