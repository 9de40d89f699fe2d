"""A large finite or truncated event model, solved with no matrix."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdpsolve._core.arrays import EPSILON, Floats, frozen
from mdpsolve._core.budget import Budget, format_count, real, tolerance
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.solution import Solution
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.deferred import DeferredMDP, grid_ends
from mdpsolve.models.events.model import (
    EventModel,
    action_labels,
    memory_needed,
    truncated_grid,
    variable_ranges,
)
from mdpsolve.models.events.operator import EventOperator
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.tracing import IrregularError, traced
from mdpsolve.optimum.search.events.shape import sweep_order, sweep_signs
from mdpsolve.optimum.search.events.sweeps import settled
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.criteria import LENIENT_RTOL, RTOL
from mdpsolve.solvers.question import Question

#: With fewer states, the matrix is quick to build, and its solvers do more.
LEAST_STATES = 30_000
#: The peak memory. A box has long rows and no halo, so it needs less than a region.
BYTES_PER_STATE = 46


def on_grid(grid: Grid, region: Rows, figures: NDArray[Any]) -> NDArray[Any]:
    """Figures by state of a box's rows, in the order of its grid."""
    turned = figures.reshape([grid.shape[axis] for axis in region.axes])
    return (
        np.flip(turned, tuple(np.flatnonzero(region.signs < 0)))
        .transpose(np.argsort(region.axes))
        .ravel()
    )


def solve_box(
    model: EventModel, truncate: Any, question: Question, rtol: float | None, budget: Budget
) -> Solution | None:
    """The average or discounted optimum; or None, if the model's matrix would do better."""
    grid = truncated_grid(model, truncate)
    if len(grid) < LEAST_STATES or set(question.given()) - {"discount_rate"}:
        return None
    found = swept_box(model, truncate, question.discount_rate, rtol, budget)
    unmet = found is not None and found.stop in ("rounding", "stalled")
    return None if unmet and memory_needed(model, grid) <= budget.max_memory else found


def swept_box(
    model: EventModel,
    truncate: Any,
    rate: float | None,
    rtol: float | None,
    budget: Budget,
    warm: Floats | None = None,
) -> Solution | None:
    """The optimum by sweeps, from ``warm`` values by state if given. None for an irregular model."""
    grid = truncated_grid(model, truncate)
    discount = 0.0 if rate is None else real(rate, "discount_rate")
    budget.require_memory(
        BYTES_PER_STATE * len(grid), f"a model of {format_count(len(grid))} states"
    )
    try:
        cells = traced(model, budget, grid.ranges)
    except (IrregularError, OutOfTimeError):
        return None
    signs, tight = sweep_signs(variable_ranges(model)), tolerance(rtol, RTOL)
    axes = sweep_order(cells, np.array(grid.shape), signs)
    region = Rows.box(axes, signs[axes], *grid_ends(grid))
    start = np.where(
        signs < 0, np.clip(0, cells.pieces.lows, cells.pieces.highs), cells.pieces.lows
    )
    operator = EventOperator(Program(cells, axes, signs[axes]), region, discount, start.astype(int))
    scale = discount or 1

    def done(bounds: Bounds) -> bool:
        budget.report(len(grid), bounds.lower / scale, bounds.upper / scale)
        return bounds.within(tight)

    values, size, first = np.zeros(operator.states), len(grid), grid.index(start.astype(int))
    if warm is not None:
        values[on_grid(grid, region, np.flatnonzero(operator.inside))] = warm - warm[first]
    found = settled(operator, done, budget, values, 0.0)
    bounds = found.bounds
    lenient = rtol is None and found.stop == "rounding" and bounds.within(LENIENT_RTOL)
    actions = on_grid(grid, region, operator.greedy(found.values)[operator.inside])
    values = on_grid(grid, region, found.values[operator.inside])
    gain, lower, upper = (np.broadcast_to(x, size) for x in (bounds.middle, *bounds[:2]))
    if discount:
        error = 4 * EPSILON * (np.abs(values).max() + max(map(abs, bounds)) / discount)
        lower, upper = (
            values + (bounds.lower / discount - error),
            values + (bounds.upper / discount + error),
        )
    values += bounds.middle / discount if discount else -values[0]
    return Solution(
        mdp=DeferredMDP(grid, functools.partial(model.to_mdp, truncate)),
        criterion="discounted" if discount else "average",
        gain=None if discount else gain,
        values=frozen(values),
        policy=frozen(action_labels(model)[actions]),
        lower=frozen(lower),
        upper=frozen(upper),
        stop=None if lenient else found.stop,
        method="value-iteration",
        iterations=found.sweeps,
        seconds=budget.seconds,
        history=(budget.report(size, lower[first], upper[first]),),
        scope="truncated" if model.unbounded else "untruncated",
        discount_rate=discount or None,
        start=frozen(1.0 * (np.arange(size) == first)) if first else None,
    )
