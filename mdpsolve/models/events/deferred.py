"""A truncated event model as an `MDP` whose matrix is built only if someone asks for it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mdpsolve._core.arrays import Ints
from mdpsolve.mdp.edge import EDGE
from mdpsolve.mdp.formats.peers import from_rates
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.cells import Cells


class DeferredMDP(MDP):
    """It knows its states, and gets all else from ``build`` on first use."""

    def __init__(self, grid: Grid, build: Callable[[], MDP]) -> None:
        self.__dict__.update(state_labels=grid, maximize=False, _build=build)

    @property
    def state_count(self) -> int:
        """The number of states."""
        return len(self.state_labels)

    def _built(self) -> dict[str, Any]:
        if build := vars(self).get("_build"):
            self.__dict__.update(vars(build()) | vars(self), _build=None)
        return vars(self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name not in self._built():
            raise AttributeError(f"'MDP' object has no attribute {name!r}")
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return self._built()


def grid_ends(grid: Grid) -> Ints:
    """The least value of each variable, and on a second line the greatest."""
    return np.transpose(list(grid.ranges.values()))


def grid_states(grid: Grid, numbers: Ints | None = None) -> Ints:
    """The states with these numbers, or all of them, one on each line."""
    if numbers is None:
        numbers = np.arange(len(grid))
    return np.column_stack(np.unravel_index(numbers, grid.shape)) + grid_ends(grid)[0]


def by_state(grid: Grid, figure: Callable[[Ints], Any]) -> NDArray[Any]:
    """A function of states on a whole grid, a batch at a time. States are the result's last axis."""
    batches = np.array_split(np.arange(len(grid)), len(grid) // 10_000 + 1)
    return np.concatenate([figure(grid_states(grid, numbers)) for numbers in batches], axis=-1)


def cells_mdp(cells: Cells, labels: NDArray[Any], grid: Grid) -> MDP:
    """As `EventModel.to_mdp`, from the cells."""
    steps = cells.steps(grid_states(grid))
    least, most = grid_ends(grid)
    stopped, edge = steps.targets.clip(least, most), np.zeros(len(grid), bool)
    edge[steps.states[steps.choices[(stopped != steps.targets).any(axis=1)]]] = True
    targets = np.ravel_multi_index(tuple((stopped - least).T), grid.shape)
    matrix = sparse.csr_array(
        (steps.rates, (steps.choices, targets)), (len(steps.states), len(grid))
    )
    return MDP(
        **from_rates(matrix, steps.states, labels[steps.actions]),
        costs=steps.costs,
        state_labels=grid,
        state_sets={EDGE: edge},
    )
