"""What `solve` returns for an event model with unbounded variables, where it has proven something."""

import functools
import operator
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdpsolve._core.arrays import Bools, Floats, Ints, frozen
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.solution import Solution, is_settled
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.deferred import DeferredMDP, by_state, cells_mdp, grid_states
from mdpsolve.models.events.model import EventModel, action_labels, from_description
from mdpsolve.models.events.tracing import IrregularError, traced
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.events.bounds import LowerValues, residuals
from mdpsolve.optimum.proof.events.certificate import Certificate

#: An action is in doubt if the lower bound's values make it dearer than another by this share of the gain.
DOUBTFUL = 1e-3
#: A stored coefficient is its formula's to this share, since machines round a power differently.
SAME = 1e-14


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProvenSolution(Solution):
    """A `Solution` with a certificate. Its arrays are for a box, and its bounds for the whole model."""

    _certificate: Certificate
    #: By the number of each of the model's actions, its label.
    _labels: NDArray[Any]
    #: The model as its file has it, unless it has functions.
    _description: dict[str, Any] | None

    @functools.cached_property
    def unreliable(self) -> Bools:
        """See `Solution`. The two proofs err on opposite sides, so where they agree is safe."""
        certificate, grid = self._certificate, self.mdp.state_labels
        lower, upper = certificate.lower_proof, certificate.upper_proof
        if not isinstance(lower, LowerValues) or upper is None:
            return super().unreliable
        assert isinstance(grid, Grid)
        actions, doubts = action_numbers(self._labels, self.policy), []
        for numbers in certificate.cells.batches(len(grid)):
            states = grid_states(grid, numbers)
            steps = certificate.cells.steps(states)
            found = residuals(steps, states, lower.values, certificate.discount)[0]
            best = np.minimum.reduceat(found, np.searchsorted(steps.states, range(len(states))))
            regrets = found[steps.actions == actions[numbers][steps.states]] - best
            doubts.append(
                (regrets > DOUBTFUL * abs(certificate.upper)) | (lower.region.index(states) < 0)
            )
        return frozen(np.concatenate(doubts) & ~is_settled(self))

    def action(self, state: Any) -> Any:
        """See `Solution`. With an upper bound, the policy acts in every state."""
        proof, cells = self._certificate.upper_proof, self._certificate.cells
        values = _state_values(state, list(cells.pieces.ranges))
        if proof is None or values is None or _in_box(self.mdp.state_labels, values):
            return super().action(state)
        if not cells.pieces.holds(values):
            raise InputError(f"action: {state!r} is outside the ranges {cells.pieces.ranges}")
        number = int(proof.tabulated(values[None])[0])
        if number < 0:
            number = proof.lyapunov.greedy(cells, proof.stretch, values)
        return self._labels[number].item()

    def save(self, path: str | os.PathLike[str]) -> None:
        """See `Solution`. The file holds the certificate."""
        from mdpsolve.optimum.events.result_file import write_result

        write_result(vars(self), action_numbers(self._labels, self.policy), path)


def _state_values(state: Any, names: list[str]) -> Ints | None:
    """A state that is given by name or in order, or None if it is neither."""
    if isinstance(state, Mapping):
        state = [state.get(name) for name in names]
    try:
        values = [operator.index(x) for x in (state if np.iterable(state) else [state])]
    except TypeError:
        return None
    if max(map(abs, values), default=0) > 10**15:
        raise InputError("action: a variable must be within 1e15 of 0")
    return np.array(values) if len(values) == len(names) else None


def _in_box(grid: Any, values: Ints) -> bool:
    return all(low <= x <= top for x, (low, top) in zip(values, grid.ranges.values(), strict=True))


def action_numbers(labels: NDArray[Any], policy: NDArray[Any]) -> Ints:
    """The places of a policy's actions among the ``labels``."""
    order = np.argsort(labels)
    return order[np.searchsorted(labels[order], policy).clip(max=len(labels) - 1)]


def box_fields(certificate: Certificate, labels: NDArray[Any], grid: Grid) -> dict[str, Any]:
    """The fields of a solution on a box that follow from its certificate."""
    build = functools.partial(cells_mdp, certificate.cells, labels, grid)
    lower, upper = map(frozen, by_state(grid, certificate.at))
    first = grid.index(certificate.cells.pieces.start)
    return {
        "mdp": DeferredMDP(grid, build),
        "criterion": "discounted" if certificate.discount else "average",
        "discount_rate": certificate.discount or None,
        "scope": "untruncated",
        "start": frozen(1.0 * (np.arange(len(grid)) == first)) if first else None,
        "lower": lower,
        "upper": upper,
        "_certificate": certificate,
        "_labels": labels,
    }


def load_proven(path: str | os.PathLike[str]) -> ProvenSolution:
    """See `Solution.load`."""
    from mdpsolve.optimum.events.result_file import read_result

    certificate, grid, fields = read_result(path)
    return ProvenSolution(**fields | box_fields(certificate, fields["_labels"], grid))


def certificate_of(solution: ProvenSolution) -> Certificate:
    """The proof of a solution's bounds."""
    return solution._certificate  # noqa: SLF001


def model_of(solution: ProvenSolution) -> EventModel | None:
    """The model that was solved, unless it has functions."""
    document = solution._description  # noqa: SLF001
    return None if document is None else from_description(document)


def _differences(solution: ProvenSolution, model: EventModel) -> int:
    """How many of the certificate's arrays are not what the model's formulas give on its cuts."""
    cells, labels = certificate_of(solution).cells, solution._labels  # noqa: SLF001
    same_states = list(model.variables.items()) == list(cells.pieces.ranges.items())
    if not (same_states and action_labels(model).tolist() == labels.tolist()):
        return len(cells.stored())
    try:
        fresh = traced(model, Budget(), cuts=cells.pieces.cuts).stored()
    except IrregularError:
        return len(cells.stored())
    return sum(
        array.shape != fresh[name].shape or not np.allclose(array, fresh[name], SAME, atol=0)
        for name, array in cells.stored().items()
    )


def _beyond(claimed: Floats | None, proven: Floats, way: int) -> int:
    return 0 if claimed is None else int((~(way * claimed >= way * proven)).sum())


def _figures(solution: ProvenSolution) -> Iterator[Condition]:
    """Whether the solution claims no more than its certificate does."""
    certificate, grid = certificate_of(solution), solution.mdp.state_labels
    assert isinstance(grid, Grid)
    states = grid_states(grid)
    lower, upper = certificate.at(states)
    closer = _beyond(solution.lower, lower, -1) + _beyond(solution.upper, upper, 1)
    yield Condition("bounds", "states whose bounds are closer than the proven ones <= 0", closer, 0)
    figures = solution.values if solution.gain is None else solution.gain
    strays = int(((figures < lower) | (figures > upper)).sum())
    yield Condition("estimate", "states whose figure is outside its bounds <= 0", strays, 0)
    actions = action_numbers(solution._labels, solution.policy)  # noqa: SLF001
    batches = certificate.cells.batches(len(grid))
    excess = np.max([certificate.least_excess(states[batch], actions[batch]) for batch in batches])
    yield Condition("policy", "the listed actions' residuals less upper <= 0", float(excess), 0)


def conditions(solution: ProvenSolution) -> list[Condition]:
    """Every condition behind a solution's bounds, its figures and its policy."""
    with np.errstate(all="ignore"):
        found = list(certificate_of(solution).conditions())
        if found[0].holds:
            found += _figures(solution)
    if (model := model_of(solution)) is not None:
        statement = "arrays of the cells that the model's formulas do not give <= 0"
        found.append(Condition("formulas", statement, _differences(solution, model), 0))
    return found
