"""Solving an `EventModel` on growing truncations, until the answer settles: an estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget, format_count
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.chain import discounted_system, limited
from mdpsolve.mdp.figures import Truncation
from mdpsolve.mdp.solution import Solution
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.divergence import diverging
from mdpsolve.models.events.deferred import by_state
from mdpsolve.models.events.model import (
    EventModel,
    memory_needed,
    origin,
    truncated_grid,
    variable_ranges,
)
from mdpsolve.models.spaces.growth import Growth
from mdpsolve.solvers.criteria import solve_mdp
from mdpsolve.solvers.question import Question

#: A variable's room on an open side starts small, and grows by a factor, so that the last
#: few truncations take most of the time.
FIRST_ROOM, GROWTH = 10, 1.5
#: Each truncation is solved this many times more tightly than the tolerance, and at least to the
#: second number, so that a change in the answer comes from the room and not from the solver.
SOLVER_MARGIN, LOOSEST_RTOL = 20, 1e-5
#: The edge is the top one of this many equal parts of a range. Smaller shares of time than the
#: second number are not resolved.
EDGE_PARTS, SHARE_RTOL = 5, 1e-9
#: A variable gets no more room while its time at the edge is the first factor below the tolerance,
#: and the second below that of the most crowded variable.
BELOW_TOLERANCE, BELOW_WORST = 10, 100
#: A variable diverges if its mean keeps pace with its room over this many truncations, and rises by
#: this share of the last room. A null-recurrent queue fills half of its room; a stable M/M/1 queue
#: fills this share only if its load is above about 0.9998.
PATIENCE, LEAST_RISE = 17, 0.37


def _start_of(solution: Solution) -> int:
    return 0 if solution.start is None else int(solution.start.argmax())


def _time_shares(solution: Solution, discount_rate: float | None, budget: Budget) -> Floats:
    """By state, the share of time, or of discounted time, from the start."""
    chain = limited(solution.mdp.chain(solution.policy), budget)
    first = _start_of(solution)
    if discount_rate is None:
        return chain.stationary_distribution(first, rtol=SHARE_RTOL)
    start = discount_rate * np.eye(1, chain.state_count, first)[0]
    system = discounted_system(chain, 1.0, discount_rate, budget)
    return system.solve(start, transposed=True, rtol=SHARE_RTOL)


def _limits(model: EventModel, sides: list[tuple[str, int]], rooms: Floats) -> dict[str, Any]:
    """The truncation that leaves so much room on each open side."""
    ranges, limits = variable_ranges(model), dict[str, Any]()
    room = dict(zip(sides, rooms.tolist(), strict=True))
    for name in model.unbounded:
        low, high = ranges[name]
        top = (low or 0) + room[name, 1] if high is None else high
        limits[name] = (min(top, 0) - room[name, -1], top) if low is None else top
    return limits


def _marginal(shares: Floats, grid: Grid, side: tuple[str, int], room: int) -> Floats:
    """The share of time at each step into a variable's room on one side."""
    name, way = side
    others = tuple(axis for axis, other in enumerate(grid.ranges) if other != name)
    return shares.reshape(grid.shape).sum(axis=others)[::way][-room - 1 :]


def _unstable(means: Floats, rooms: Floats) -> bool:
    """Whether some variable, given more room at each of these truncations, kept filling it."""
    grown = (np.diff(rooms, axis=0) > 0).all(axis=0)
    return bool((grown & diverging(means, rooms[-1] / rooms[0] - 1, LEAST_RISE * rooms[-1])).any())


def continued(values: Floats, old: Grid, new: Grid) -> Floats:
    """Values on a larger grid, continued by point reflection, as a warm start."""
    pairs = zip(old.ranges.values(), new.ranges.values(), strict=True)
    widths = [(before[0] - after[0], after[1] - before[1]) for before, after in pairs]
    return np.pad(values.reshape(old.shape), widths, "reflect", reflect_type="odd").ravel()


def _with_only(model: EventModel, actions: Ints) -> EventModel:
    """The model for one grid, with these actions by state and no others."""
    return replace(model, allowed=lambda _, action: actions == model.actions.index(action))


def estimated(
    model: EventModel,
    question: Question,
    rtol: float,
    budget: Budget,
    policy: Callable[[Ints], Ints] | None = None,
) -> Solution:
    """Grow each unbounded variable that presses on its truncation, until none does.

    With a ``policy``, from states to the numbers of actions, only those are taken.
    """
    names = model.unbounded
    solver_rtol = min(rtol / SOLVER_MARGIN, LOOSEST_RTOL)
    ranges = variable_ranges(model)
    sides = [(name, way) for name in names for way in (-1, 1) if ranges[name][way > 0] is None]

    def grid_of(rooms: Floats) -> Grid:
        return truncated_grid(model, _limits(model, sides, rooms))

    grid = grid_of(first := np.full(len(sides), FIRST_ROOM))
    what = f"a model of {format_count(len(grid))} states"
    budget.require_memory(memory_needed(model, grid), what)
    solved: list[Truncation] = []
    history: list[Floats] = []  # by truncation: the variables' means, and their rooms
    best, growth = None, Growth[Floats](budget)
    for rooms in growth.regions(first, lambda rooms: memory_needed(model, grid_of(rooms))):
        limits, old, grid = _limits(model, sides, rooms), grid, grid_of(rooms)
        if best is not None:
            question = replace(question, initial_values=continued(best.values, old, grid))
        question = replace(question, start=origin(model, grid))
        own = model if policy is None else _with_only(model, by_state(grid, policy))
        found = solve_mdp(own.to_mdp(limits), question, solver_rtol, budget)
        if found.stop is not None and best is not None:
            return replace(best, stop=found.stop, seconds=budget.seconds)
        solved.append(Truncation(limits, len(grid), found.estimate))
        best = replace(found, lower=None, upper=None, history=())
        best = replace(best, scope="untruncated", truncations=tuple(solved))
        assert found.lower is not None and found.upper is not None
        allowed = rtol * abs(found.estimate) + 4 * (found.upper[0] - found.lower[0])
        settled = len(solved) > 1 and abs(found.estimate - solved[-2].estimate) <= allowed
        try:
            shares = _time_shares(found, question.discount_rate, budget)
        except OutOfTimeError:
            break
        laws = [_marginal(shares, grid, *each) for each in zip(sides, rooms, strict=True)]
        edges = np.array([law[-max(len(law) // EDGE_PARTS, 1) :].sum() for law in laws])
        # A cheap queue left full changes the answer little, so the edge must be empty too.
        settled = settled and edges.max() <= rtol
        # An action that is not taken may be better than the truncation lets it look.
        doubtful = settled and found.stop is None and best.unreliable[_start_of(found)]
        if found.stop is not None or (settled and not doubtful):
            return replace(best, seconds=budget.seconds)
        history.append(np.array([[law @ np.arange(len(law)) for law in laws], rooms]))
        judged = question.discount_rate is None and len(history) >= PATIENCE
        if judged and _unstable(*np.swapaxes(history[-PATIENCE:], 0, 1)):
            return replace(best, stop="diverging", seconds=budget.seconds)
        crowded = edges >= min(rtol / BELOW_TOLERANCE, edges.max() / BELOW_WORST)
        growing = crowded | (edges.max() <= SHARE_RTOL) | doubtful
        growth.proposed = np.where(growing, np.ceil(rooms * GROWTH), rooms).astype(np.int64)
    assert best is not None
    return replace(best, stop=growth.stop, seconds=budget.seconds)
