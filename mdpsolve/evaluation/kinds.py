"""The one place that tells the kinds of model apart. Tools take their types from here too.

Each branch imports what it needs, which keeps start-up short.
"""

from __future__ import annotations

import functools
import os
from typing import TYPE_CHECKING, Any, overload

from mdpsolve._core.errors import InputError
from mdpsolve.models.events.model import EventModel, from_description
from mdpsolve.models.network.as_events import NetworkEvents
from mdpsolve.models.network.network import Network

if TYPE_CHECKING:
    from mdpsolve._core.budget import Budget
    from mdpsolve.evaluation.envelope import Envelope
    from mdpsolve.evaluation.network.evaluate import Evaluation
    from mdpsolve.models.system import System
    from mdpsolve.optimum.network.result import Optimum
    from mdpsolve.optimum.proof.condition import Condition
    from mdpsolve.policies.events.policy import EventPolicy
    from mdpsolve.policies.network.policy import Policy
    from mdpsolve.simulation.runs import Start

__all__ = ["Evaluation", "EventModel", "EventPolicy", "Model", "Network", "Optimum", "Policy"]
#: The kinds that have a `System`.
Model = Network | EventModel
#: A model, or its file.
ModelOrFile = Model | str | os.PathLike[str]


@overload
def system_of(model: Network) -> System[Network, Policy, Optimum, Evaluation]: ...
@overload
def system_of(model: Model) -> System[Any, Any, Any, Any]: ...
def system_of(model: Model) -> System[Any, Any, Any, Any]:
    """The model, as the tools see it."""
    if isinstance(model, NetworkEvents):
        from mdpsolve.evaluation.network.on_events import NetworkEventSystem

        return NetworkEventSystem(model)
    if isinstance(model, EventModel):
        from mdpsolve.evaluation.events.system import EventSystem

        return EventSystem(model)
    if not isinstance(model, Network):
        raise InputError(f"network must be a Network or an EventModel, not {type(model).__name__}")
    from mdpsolve.evaluation.network.system import NetworkSystem

    return NetworkSystem(model)


def detailed_simulator(network: Network, *, fixed: bool) -> Start:
    """What begins a run that follows each job, which only a network has."""
    from mdpsolve.simulation.network.simulator import Simulator

    return functools.partial(Simulator, network, detailed=True, fixed=fixed)


def envelope_of(
    model: Model, rtol: float, budget: Budget, truncate: Any, **options: Any
) -> Envelope:
    """See `sensitivity`."""
    from mdpsolve.evaluation.events.envelope import event_envelope
    from mdpsolve.evaluation.network.envelope import network_envelope

    solve = functools.partial(system_of(model).optimum, rtol, budget, truncate, **options)
    if isinstance(model, Network):
        return network_envelope(solve(method="table"))
    if not model.parameters:
        raise InputError("the model has no parameters; name its numbers in parameters")
    return event_envelope(model, solve())


def model_from(given: ModelOrFile) -> Model:
    """A model; or the one in a file, of the kind that its keys show."""
    from mdpsolve._core.files.disk import about
    from mdpsolve._core.files.toml_file import read_toml
    from mdpsolve.models.events.model_file import is_event_model
    from mdpsolve.models.network.model_file import arguments

    if isinstance(given, Model):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"network must be a Network or an EventModel, or its file, not {type(given).__name__}"
        )
    with about(given):
        document = read_toml(given)
        return (
            from_description(document)
            if is_event_model(document)
            else Network(**arguments(document))
        )


def conditions_of(result: object) -> list[Condition]:
    """See `recheck`."""
    from mdpsolve.mdp.solution import Solution
    from mdpsolve.optimum.network import result as network

    if isinstance(result, network.Optimum):
        return network.conditions(result)
    from mdpsolve.optimum.events import result as events

    if isinstance(result, events.ProvenSolution):
        return events.conditions(result)
    if isinstance(result, Solution) and result.advice:
        raise InputError(f"this result has no certificate: {result.advice}")
    raise InputError(
        "only a network's Optimum, or the Solution of an event model with unlimited queues, has a "
        f"certificate, and not this {type(result).__name__}"
    )
