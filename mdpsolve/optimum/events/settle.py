"""Optimal values and actions in a window of an event model's states, however rare those are.

A proven policy need only be right where the system spends its time. Here the model is truncated
with more and more room around the window, until the answer there stops changing: an estimate.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, frozen
from mdpsolve._core.budget import STOP_ADVICE, Budget, Stop, tolerance
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import whole
from mdpsolve.mdp.edge import EDGE
from mdpsolve.mdp.lookahead import choice_values
from mdpsolve.mdp.solution import Solution, at_start
from mdpsolve.mdp.variables import Grid
from mdpsolve.models import window
from mdpsolve.models.events.deferred import grid_ends, grid_states
from mdpsolve.models.events.model import (
    EventModel,
    action_labels,
    memory_needed,
    origin,
    truncated_grid,
    variable_ranges,
)
from mdpsolve.models.events.operator import EventOperator
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.spaces.growth import Growth
from mdpsolve.optimum.events.listing import policy_on
from mdpsolve.optimum.events.result import (
    ProvenSolution,
    action_numbers,
    box_fields,
    certificate_of,
)
from mdpsolve.optimum.events.solve import RTOL, solve_model
from mdpsolve.optimum.events.truncated import BYTES_PER_STATE, swept_box
from mdpsolve.optimum.proof.events.bounds import UpperValues, residuals
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.search.events.estimate import FIRST_ROOM, GROWTH, continued
from mdpsolve.optimum.search.events.problems import Problems
from mdpsolve.optimum.search.events.shape import sweep_signs
from mdpsolve.solvers.criteria import solve_mdp
from mdpsolve.solvers.question import Question

#: A truncation whose cost is off the optimum by this share is too small, or has abandoned a queue.
FAITHFUL = 3e-3
#: The most regions on which to seek a proof for the settled policy.
PROOF_REGIONS = 5
#: From this many states on, sweeps with no matrix are the quicker way to solve a truncation.
SWEPT_STATES = 3000
#: For each state: the sweeps' own arrays, the last solution, and the warm start.
SETTLING_BYTES = 2 * BYTES_PER_STATE


def window_of(model: EventModel, levels: int | Mapping[str, Any]) -> Grid:
    """The states up to some levels, given as for a truncation. One that is left out is the least given."""
    ranges = variable_ranges(model)
    given = levels if isinstance(levels, Mapping) else dict.fromkeys(model.unbounded, levels)
    if unknown := [name for name in given if name not in ranges]:
        raise InputError(
            f"settle: unknown variable {unknown[0]!r}{suggestion(str(unknown[0]), ranges)}"
        )
    limits, usual = {}, min((x for x in given.values() if isinstance(x, Integral)), default=0)
    for name in model.unbounded:
        (low, high), level = ranges[name], given.get(name, usual)
        if low is not None or not isinstance(level, tuple | list):
            level = whole(level, f"settle for {name!r}", 0)
            level = max(level, low) if low is not None else (min(high or 0, 0) - level, level)
        limits[name] = level
    return truncated_grid(model, limits)


def _around(model: EventModel, inner: Grid, room: int) -> dict[str, Any]:
    """The truncation that leaves so much room on each open side."""
    limits: dict[str, Any] = {}
    for name in model.unbounded:
        (low, top), least = inner.ranges[name], variable_ranges(model)[name][0]
        limits[name] = (min(low, 0) - room, max(top, 0) + room) if least is None else top + room
    return limits


def places(inner: Grid, grid: Any) -> Ints:
    """The numbers that the states of one grid have in a larger one."""
    pairs = zip(inner.ranges.values(), grid.ranges.values(), strict=True)
    offsets = [np.arange(low, top + 1) - least for (low, top), (least, _) in pairs]
    return np.ravel_multi_index(np.ix_(*offsets), grid.shape).ravel()


def _solved(
    model: EventModel, limits: Any, rate: float | None, last: Any, budget: Budget
) -> Solution:
    """The optimum of a truncation, starting from that of the ``last`` one."""
    grid = truncated_grid(model, limits)
    warm = None if last is None else continued(last.values, last.mdp.state_labels, grid)
    fits, found = memory_needed(model, grid) <= budget.max_memory, None
    if len(grid) >= SWEPT_STATES or not fits:
        found = swept_box(model, limits, rate, window.RTOL, budget, warm)
    if found is not None and not (found.stop == "stalled" and fits):
        return found
    if not fits:
        raise MemoryError
    question = Question(discount_rate=rate, start=origin(model, grid), initial_values=warm)
    return solve_mdp(model.to_mdp(limits), question, window.RTOL, budget)


def _cut_down(model: EventModel, found: Any, mdp: Any) -> Solution:
    """A solution on the states of a smaller truncation. A bias is 0 at the start."""
    kept, start = places(mdp.state_labels, found.mdp.state_labels), origin(model, mdp.state_labels)
    names = ("values", "policy", "lower", "upper", "gain", "start")
    fields = {name: x[kept] for name in names if (x := getattr(found, name)) is not None}
    if found.gain is not None:
        fields["values"] -= fields["values"][start or 0]
    return replace(found, mdp=mdp, **{name: frozen(x) for name, x in fields.items()})


class Settled(NamedTuple):
    """The truncation that settled a window."""

    whole: Solution
    #: The same on the window and the states one move from it, which is all that action values need.
    near: Solution


def settled_truncation(
    model: EventModel, optimum: Solution, inner: Grid, budget: Budget
) -> Settled | Stop:
    """The first truncation that agrees with the last on ``inner``, or else why there is none."""

    def memory(room: int) -> int:
        states = len(truncated_grid(model, _around(model, inner, room)))
        return memory_needed(model, inner) + SETTLING_BYTES * states

    before: Floats | float = math.inf
    last, moves, reach = None, [math.inf], 1
    near_mdp = functools.cache(lambda room: model.to_mdp(_around(model, inner, room)))

    def is_clear(mdp: Any) -> bool:
        return not np.isin(mdp.state_sets.get(EDGE, ()), places(inner, mdp.state_labels)).any()

    with Growth[int](budget) as growth:
        for room in growth.regions(FIRST_ROOM, memory):
            growth.proposed = math.ceil(GROWTH * room)
            while reach <= room and not is_clear(near_mdp(reach)):
                reach *= 2
            if reach > room:
                continue
            found = _solved(model, _around(model, inner, room), optimum.discount_rate, last, budget)
            if found.stop not in (None, "rounding"):
                return found.stop
            near: Any = _cut_down(model, found, near_mdp(reach))
            inside = places(inner, near.mdp.state_labels)
            figures = choice_values(near, np.flatnonzero(np.isin(near.mdp.owners, inside)))[0]
            figures = np.nan_to_num(figures, posinf=0, neginf=0)
            moves.append(moved := float(np.abs(figures - before).max()))
            scale = np.abs(near.values[inside]).max() or np.abs(figures).max()
            slack = FAITHFUL * abs(optimum.estimate) + _width(found) + _width(optimum)
            faithful = abs(found.estimate - optimum.estimate) <= slack
            if moved <= window.SETTLED * scale and faithful:
                error = window.settling_error(moved, float(scale))
                marks: Any = {"stop": None, "settled": inner.ranges, "settling_error": error}
                whole_box = _cut_down(model, found, found.mdp)
                return Settled(replace(whole_box, **marks), replace(near, **marks))
            if found.stop == "rounding" and faithful and moves[-2] <= moved < math.inf:
                return "rounding"
            before, last = figures, found
    return growth.stop


def _width(solution: Any) -> float:
    """The gap between the bounds at the start, or 0 if one is not proven."""
    gap = at_start(solution, solution.upper) - at_start(solution, solution.lower)
    return gap if math.isfinite(gap) else 0.0


def _taking(claim: Certificate, states: Ints, actions: Ints) -> Certificate | None:
    """The claim for the policy that takes these actions instead, if its region has their states."""
    proof = claim.upper_proof
    if not isinstance(proof, UpperValues) or (numbers := proof.region.index(states)).min() < 0:
        return None
    steps, listed = claim.cells.steps(states), proof.actions.copy()
    found, errors = residuals(steps, states, proof.values, claim.discount)
    upper = (found + 2 * errors)[steps.actions == actions[steps.states]].max(initial=claim.upper)
    listed[numbers] = actions
    return replace(claim, upper=float(upper), upper_proof=replace(proof, actions=listed))


def _proof_for(
    model: EventModel, claim: Certificate, found: Solution, inner: Grid, rtol: float, budget: Budget
) -> Certificate | None:
    """A claim as close as the tolerance asks, about a policy that takes the settled actions."""
    states, old = grid_states(inner), claim.upper_proof
    assert old is not None
    grid: Any = found.mdp.state_labels
    actions = action_numbers(action_labels(model), found.policy[places(inner, grid)])
    ceiling = max(claim.upper, claim.lower + rtol * max(claim.lower, -claim.upper))
    axes = old.region.axes if isinstance(old, UpperValues) else np.arange(len(inner.shape))
    signs = sweep_signs(variable_ranges(model))[axes]
    room = max(np.subtract(grid.shape, inner.shape))
    for attempt in itertools.count():
        if (taken := _taking(claim, states, actions)) and taken.upper <= ceiling:
            return taken
        box = truncated_grid(model, _around(model, inner, math.ceil(room * GROWTH**attempt)))
        if (
            attempt == PROOF_REGIONS
            or budget.exhausted()
            or BYTES_PER_STATE * len(box) > budget.max_memory
        ):
            break
        region = Rows.box(axes, signs, *grid_ends(box))
        if isinstance(old, UpperValues):
            firsts = np.vstack([region.firsts, old.region.firsts])
            region = Rows.covering(
                axes, signs, firsts, np.append(region.lengths, old.region.lengths)
            )
        least = CostRate(claim.cells).least_outside(region)
        if claim.discount or least > old.lyapunov.bound:
            problems = Problems(replace(claim, upper=ceiling), window.RTOL, budget, lambda _: None)
            problems.upper(
                EventOperator(Program(claim.cells, axes, signs), region, claim.discount), least
            )
            claim = problems.claim
    return None


def _short(optimum: Solution, stop: Stop, what: str) -> Solution:
    return replace(optimum, stop=stop, advice=f"{what}: {STOP_ADVICE[stop]}. Fewer levels may help")


def solve_settled(
    model: EventModel, levels: Any, options: dict[str, Any], rtol: float | None, budget: Budget
) -> Solution:
    """`solve_model`, with the values and actions up to some levels settled too."""
    inner = window_of(model, levels)
    optimum = solve_model(model, None, options, rtol, budget)
    if not (optimum.converged and model.unbounded):
        return optimum
    settled = settled_truncation(model, optimum, inner, budget)
    if not isinstance(settled, Settled):
        return _short(optimum, settled, "the values did not settle")
    # A proven policy acts in every state, and any other only in those of its box.
    acts = isinstance(optimum, ProvenSolution) and certificate_of(optimum).upper_proof is not None
    found = settled.near if acts else settled.whole
    grid: Any = found.mdp.state_labels
    names = "mdp", "start", "gain", "values", "policy", "settled", "settling_error"
    fields = {name: getattr(found, name) for name in names}
    fields |= {
        "lower": frozen(np.full(len(grid), -np.inf)),
        "upper": frozen(np.full(len(grid), np.inf)),
    }
    if isinstance(optimum, ProvenSolution):
        claim, labels = certificate_of(optimum), action_labels(model)
        if claim.upper_proof is not None:
            proven = _proof_for(model, claim, settled.whole, inner, tolerance(rtol, RTOL), budget)
            if proven is None:
                what = "the values settled, but no bound was proven for their policy"
                return _short(optimum, budget.exhausted() or "stalled", what)
            claim, fields["policy"] = proven, frozen(labels[policy_on(grid, proven)])
        fields |= box_fields(claim, labels, grid) | {"mdp": found.mdp}
        name = "values" if claim.discount else "gain"
        fields[name] = frozen(np.clip(fields[name], fields["lower"], fields["upper"]))
    return replace(optimum, **fields, seconds=budget.seconds)
