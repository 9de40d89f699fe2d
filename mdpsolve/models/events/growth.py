"""Solving an `EventModel` on growing truncations, until the answer settles: an estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget, format_count, tolerance
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import discounted_system, limited
from mdpsolve.mdp.linear import OutOfTimeError
from mdpsolve.mdp.solution import Solution, Truncation
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.model import EventModel
from mdpsolve.solvers.criteria import Question, solve_mdp

RTOL, FIRST_ROOM, GROWTH = 1e-4, 10, 1.5
#: An average that is still held up by the truncation after this many stages is taken to diverge.
PATIENCE = 16


def _time_shares(solution: Solution, discount_rate: float | None, budget: Budget) -> Floats:
    """By state, the share of time, or of discounted time, from the first state."""
    chain = limited(solution.mdp.chain(solution.policy), budget)
    if discount_rate is None:
        return chain.stationary_distribution(rtol=1e-9)
    start = discount_rate * (np.arange(chain.state_count) == 0)
    return discounted_system(chain, 1.0, discount_rate, budget).solve(
        start, transposed=True, rtol=1e-9
    )


def _edge_shares(shares: Floats, grid: Grid, names: tuple[str, ...]) -> Floats:
    """For each named variable, the share of time in the top fifth of its range."""
    laws = (
        np.moveaxis(shares.reshape(grid.shape), list(grid.ranges).index(name), 0) for name in names
    )
    return np.array([law[-max(len(law) // 5, 1) :].sum() for law in laws])


def _continued(values: Floats, old: Grid, new: Grid) -> Floats:
    """Values on a larger grid, continued by point reflection, as a warm start."""
    widths = [(0, after - before) for before, after in zip(old.shape, new.shape, strict=True)]
    return np.pad(values.reshape(old.shape), widths, "reflect", reflect_type="odd").ravel()


def solve_events(
    model: EventModel, question: Question, rtol: float | None, budget: Budget
) -> Solution:
    """Grow each unbounded variable that presses on its truncation, until none does."""
    names, rtol = model.unbounded, tolerance(rtol, RTOL)
    if unsuited := set(question.given()) - {"discount_rate", "method"}:
        raise InputError(
            f"{min(unsuited)} needs a fixed set of states and steps: give truncate. "
            "With unbounded variables, solve for the average or with a discount_rate"
        )
    lows = np.array([model._ranges[name][0] for name in names])
    rooms = np.full(len(names), FIRST_ROOM)
    stages: list[Truncation] = []
    best, pressed = None, 0
    while True:
        limits = dict(zip(names, (lows + rooms).tolist(), strict=True))
        grid = model._grid(limits)
        if best is None:
            budget.require_memory(
                model._memory(grid), f"a model of {format_count(len(grid))} states"
            )
        elif model._memory(grid) > budget.max_memory:
            return replace(best, stop="memory-limit", seconds=budget.seconds)
        else:
            old = model._grid(stages[-1].limits)
            question = replace(question, initial_values=_continued(best.values, old, grid))
        found = solve_mdp(model.to_mdp(limits), question, min(rtol / 20, 1e-5), budget)
        if found.stop is not None and best is not None:
            return replace(best, stop=found.stop, seconds=budget.seconds)
        stages.append(Truncation(limits, len(grid), found.estimate))
        best = replace(found, lower=None, upper=None, history=())
        best = replace(best, scope="untruncated", truncations=tuple(stages))
        assert found.lower is not None and found.upper is not None
        allowed = rtol * abs(found.estimate) + 4 * (found.upper[0] - found.lower[0])
        settled = len(stages) > 1 and abs(found.estimate - stages[-2].estimate) <= allowed
        try:
            shares = _edge_shares(_time_shares(found, question.discount_rate, budget), grid, names)
        except OutOfTimeError:
            return replace(best, stop=budget.exhausted(), seconds=budget.seconds)
        # A cheap queue left full changes the answer little, so the edge must be empty too.
        if found.stop is not None or (settled and shares.max() <= rtol):
            return replace(best, seconds=budget.seconds)
        pressed = pressed + 1 if shares.max() > 0.1 else 0
        if pressed > PATIENCE and question.discount_rate is None:
            return replace(best, stop="diverging", seconds=budget.seconds)
        growing = (shares >= min(rtol / 10, shares.max() / 100)) | (shares.max() <= 1e-9)
        rooms = np.where(growing, np.ceil(rooms * GROWTH), rooms).astype(np.int64)
