"""The arrays of a finite MDP, as its checks, its structure and its file formats see them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, first_true, run_of
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.figures import Step


class RowSummary(NamedTuple):
    """What the solvers need to know about the rows, worked out once."""

    leaving: Floats  # by choice: the chance of a change of state
    most_leaving: float
    longest: int  # the most nonzeros in a row
    room: Ints  # by block of 16 states: the summed lengths of the earlier blocks' longest rows
    reordered: bool  # whether the caller gave the choices in another order


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Choices:
    """A row for each choice, stored by state. `MDP` fills it in, and adds the methods."""

    transitions: sparse.csr_array
    #: By choice, in the caller's sign: the costs, or the rewards if ``maximize``.
    payoffs: Floats
    maximize: bool
    #: The choices of state s are ``starts[s]`` to ``starts[s + 1]``.
    starts: Ints
    actions: NDArray[Any]
    state_labels: Sequence[Any]
    #: By name, the numbers of some states.
    state_sets: Mapping[str, Ints]
    time_step: float
    #: Whether a step is a tick of the clock that uniformizes a model in continuous time.
    _uniformized: bool
    _summary: RowSummary

    @property
    def state_count(self) -> int:
        """The number of states."""
        return len(self.starts) - 1

    @property
    def choice_count(self) -> int:
        """The number of state-action pairs."""
        return len(self.payoffs)

    @property
    def owners(self) -> Ints:
        """The state of each choice: the argument ``states``, in the stored order."""
        return np.repeat(np.arange(self.state_count), np.diff(self.starts))


Model = TypeVar("Model", bound=Choices)


def summary(mdp: Choices) -> RowSummary:
    """A model's `RowSummary`, which is no part of its public interface."""
    return mdp._summary  # noqa: SLF001


def without_payoffs(mdp: Model) -> Model:
    """Mark a model whose payoffs of 0 only stand for the lack of any."""
    vars(mdp)["_unpaid"] = True
    return mdp


def lacks_payoffs(mdp: Choices) -> bool:
    """See `without_payoffs`."""
    return bool(vars(mdp).get("_unpaid"))


def timed(mdp: Model, times: Floats | None) -> Model:
    """Give each choice a duration, perhaps 0. Its payoff is then for the whole of that."""
    vars(mdp)["_durations"] = times
    return mdp


def durations(mdp: Choices) -> Floats | None:
    """Those from `timed`. None for an ordinary model, whose steps all last ``time_step``."""
    return vars(mdp).get("_durations")


def period(mdp: Choices) -> float:
    """What a payoff is multiplied by, to give that of one step. With durations it is so already."""
    return mdp.time_step if durations(mdp) is None else 1.0


def step_kind(mdp: Choices) -> Step:
    """What a horizon counts, and a discount discounts."""
    if durations(mdp) is not None:
        return "decision"
    return "uniformized" if mdp._uniformized else "period"  # noqa: SLF001


def require_payoffs(mdp: Choices) -> None:
    """Refuse to optimise what was never given."""
    if lacks_payoffs(mdp):
        raise InputError(
            "the file has no reward model, so there is no cost to find; export it with one"
        )


def typical_payoff(mdp: Choices) -> float:
    """A scale for the payoffs that a few large penalties do not affect."""
    sizes = np.abs(mdp.payoffs[mdp.payoffs != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def least_payoff(payoffs: Floats) -> float:
    """The scale on which a figure of 0 is judged: the least size of a payoff that is not 0."""
    sizes = np.abs(payoffs)
    return float(sizes.min(where=sizes > 0, initial=sizes.max()))


def describe(mdp: Choices, choice: Any) -> str:
    """A choice's state and action, for a message."""
    label = mdp.state_labels[run_of(mdp.starts, choice)]
    return f"state {label!r}, action {mdp.actions[choice].item()!r}"


def policy_rows(mdp: Choices, policy: ArrayLike) -> Ints:
    """See `MDP.choices`."""
    labels = np.asarray(policy)
    if not labels.ndim:
        raise InputError(
            "policy must list an action for each state in order, as a Solution's policy does, "
            f"and cannot be a {type(policy).__name__}"
        )
    if labels.shape != (mdp.state_count,):
        raise InputError(
            f"policy needs one action for each of {mdp.state_count} states, "
            f"but has the shape {labels.shape}"
        )
    owners, rows = mdp.owners, np.full(mdp.state_count, -1)
    matching = np.flatnonzero(mdp.actions == labels[owners])
    rows[owners[matching]] = matching
    if (state := first_true(rows < 0)) is not None:
        action = labels.tolist()[state]
        raise InputError(f"policy: state {mdp.state_labels[state]!r} has no action {action!r}")
    return rows


def payoff_argument(mdp: Choices, payoffs: Floats) -> dict[str, Any]:
    """The keyword with which another model gets these payoffs, in the same sense."""
    return {"rewards" if mdp.maximize else "costs": payoffs}
