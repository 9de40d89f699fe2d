"""What a tool may ask of a model with unlimited queues.

Each kind of model implements `System`, and `evaluation.kinds.system_of` picks the implementation.
How a kind lays out its states and proves its bounds is its own affair: a tool asks for the outcome.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.models.window import Window

NO_DISCOUNTING = (
    "discount_rate is for an event model or an MDP, and a network is solved for its average cost; "
    "in Python, Network.to_events() makes an event model of it"
)


class Named(Protocol):
    """A policy, of which a tool knows only the name."""

    name: str


class HasPolicy(Protocol):
    """A result that may stand for its policy."""

    @property
    def policy(self) -> Named:
        """That policy."""


PolicySpec = Named | HasPolicy | str | os.PathLike[str] | Callable[..., Any]
#: A kind's own types: its model, its policies, its optimum, and a policy's evaluation.
Model = TypeVar("Model", covariant=True)
Rule = TypeVar("Rule", bound=Named)
Best = TypeVar("Best")
Evaluated = TypeVar("Evaluated", covariant=True)
#: How a policy's cost was found without simulating.
Exactly = Literal["closed-form", "chain"]


def is_optimal(spec: PolicySpec) -> bool:
    """Whether the policy has to be solved for."""
    return isinstance(spec, str) and spec.strip().lower() == "optimal"


class Batches(NamedTuple):
    """The statistics of a stretch of a run; or of several, along a first axis.

    A *queue* is any count that is never negative. A variable that takes both signs makes two.
    """

    areas: Floats  # by queue: its integral over time
    times: Floats  # by activity, if the kind has several: they sum to the duration
    least: Ints  # by queue, and last for their total
    most: Ints
    counts: Ints  # by event
    paid: Floats  # costs that the other fields do not determine


class Simulator(Protocol):
    """One policy's run. With the same seed, every policy meets the same random numbers."""

    #: The queues' names, and for each about the chance that a step adds to it.
    queues: tuple[str, ...]
    arrival_chances: Floats
    #: Whether it is known that no policy is stable.
    overloaded: bool

    @property
    def why_not_compiled(self) -> str | None:
        """Why Python makes the decisions, if it does."""

    def advance(self, steps: int) -> None:
        """Take some steps."""

    def advance_within(self, steps: int, budget: Budget) -> None:
        """`advance`, but give up partway if the budget runs out."""

    def end_batch(self) -> Batches:
        """The statistics since the last call."""

    def filled(self, found: Batches) -> Bools:
        """By queue: whether it met a limit in these batches, and so can grow no further."""

    def costs(self, found: Batches) -> Floats:
        """By batch and part of the cost: the integral of its rate."""

    def performance(self, found: Batches) -> dict[str, Any]:
        """The fields of a `Simulation` that are the kind's own, such as each queue's mean."""


class Parameter(NamedTuple):
    """Something in a model that a sweep can vary."""

    #: What it is, in the kind's own terms. Two names for one thing have the same key.
    key: Any
    #: Whether its values are whole numbers or unlimited.
    is_capacity: bool = False
    #: Whether they may be negative.
    is_signed: bool = False


class System(Protocol[Model, Rule, Best, Evaluated]):
    """A model, as the tools see it."""

    #: The optimum's default relative tolerance.
    rtol: float
    #: About how many simulated steps pass between two arrivals.
    steps_per_arrival: float
    #: The keys that `cost_parts` may have.
    part_names: tuple[str, ...]

    @property
    def why_unstable(self) -> str | None:
        """Why no policy is stable, if that is known."""

    def require_stable(self) -> None:
        """Raise, with advice, if there is a `why_unstable`."""

    def named_policies(self, *, few: bool = False) -> list[str]:
        """The policies worth comparing; or so ``few`` that a picture can tell them apart."""

    def is_built_in(self, name: str) -> bool:
        """Whether this names one of the kind's own heuristics, in capitals or not."""

    def is_named(self, name: str) -> bool:
        """Whether this names a policy that is made afresh for each model, and not a file."""

    def policy(self, spec: PolicySpec) -> Rule:
        """A policy from any of the forms that the kind accepts."""

    def guard(self, policy: Rule, limit: int | None) -> Rule:
        """The policy, handing over to a stabilising one when the queues reach the limit."""

    def simulator(self, policy: Rule, seed: int, planned: int = 0, /) -> Simulator:
        """A fresh run. The ``planned`` steps tell whether compiling a user's function pays."""

    def require_first_bounds(self, budget: Budget) -> None:
        """Refuse a budget that is too small for any bounds on the optimum."""

    def optimum(
        self, rtol: float | None, budget: Budget, truncate: Any = None, **options: Any
    ) -> Best:
        """The best bounds that the budget allows. The ``options`` are those of `solve`."""

    def with_parts(self, optimum: Best, budget: Budget) -> Best:
        """The optimum, with what makes up its cost."""

    def cost_parts(self, result: Any) -> dict[str, float | None]:
        """Those parts of an optimum or a simulation that are known, as a sweep's columns."""

    def evaluate(
        self, spec: PolicySpec, rtol: float | None, budget: Budget, truncate: Any, **options: Any
    ) -> Evaluated:
        """A policy's cost, as well as the budget allows. The ``options`` are those of `evaluate`."""

    def exact_cost(
        self, policy: Rule, budget: Budget, *, try_chain: bool
    ) -> tuple[Exactly, Evaluated] | None:
        """A policy's cost, if there is a quicker way to it than simulation."""

    def window(self, levels: int, discount_rate: float | None, budget: Budget) -> Window:
        """The states up to these levels, with settled values; or an error from `models.window`."""

    def parameter(self, name: str, earlier: Sequence[Parameter]) -> Parameter:
        """The parameter of this name, which is to vary together with the ``earlier`` ones."""

    def why_idle(self, parameter: Parameter, varied: Sequence[Parameter]) -> str | None:
        """Why one of the ``varied`` parameters would have no effect, if that is so."""

    def replace(self, values: Mapping[Parameter, float]) -> Model:
        """The model with other values."""

    def description(self) -> dict[str, Any]:
        """The model as JSON values, by which a folder of results recognises it."""
