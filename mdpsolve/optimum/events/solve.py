"""The optimum of an event model with unbounded variables: proven where it can be, and else estimated."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget, Stop, real, tolerance
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.solution import Solution, is_cut_short
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.model import (
    EventModel,
    origin,
    variable_ranges,
)
from mdpsolve.models.events.tracing import IrregularError, described, traced
from mdpsolve.optimum.events.listing import BOX_BYTES, proven, searched, unproven, with_bounds
from mdpsolve.optimum.events.result import ProvenSolution
from mdpsolve.optimum.events.truncated import solve_box
from mdpsolve.optimum.proof.events.bounds import (
    Greedy,
    LeastCost,
    Overload,
)
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate, malformed_moves
from mdpsolve.optimum.search.events.estimate import estimated
from mdpsolve.optimum.search.events.lyapunov import (
    find_lyapunov,
    find_overload,
    is_overloaded_far_out,
)
from mdpsolve.optimum.search.events.regions import FIRST_STATES, RegionSearch
from mdpsolve.solvers.criteria import solve_mdp
from mdpsolve.solvers.question import Question

#: The default tolerance, looser than an `MDP`'s since each digit needs more room.
RTOL = 1e-4
#: The share of the time that the search for a Lyapunov function may take.
LYAPUNOV_SHARE = 0.5
Estimator = Callable[[], Solution]


def _overload(model: EventModel, cost: CostRate, budget: Budget) -> ProvenSolution | None:
    """The result for a model that is proven to have no stable policy."""
    cells = cost.cells
    if (work := find_overload(cells, budget)) is None:
        return None
    lower = cost.least_outside(None) if cost.flat else math.inf
    slopes: Floats = np.abs(work.coefficients).max(axis=0) @ work.powers
    names = [name for name, slope in zip(model.variables, slopes, strict=True) if slope]
    total = names[0] if len(names) == 1 else f"a weighted sum of {', '.join(names)}"
    verdict = "no policy is stable: whatever is done,"
    if len(model.actions) > 1 and cells.has_one_policy:
        verdict = "the policy is unstable:"
    advice = f"{verdict} {total} drifts without limit, which is proven"
    certificate = Certificate(cells, 0.0, lower, Overload(work))
    return proven(model, certificate, budget, stop="diverging", advice=advice)


def _why_not_growing(model: EventModel, cost: CostRate, discount: float) -> str | None:
    names, formula = list(model.variables), described("the cost", model.cost)
    if cost.falling:
        return f"{formula} may fall without limit as {names[cost.falling[0]]!r} grows"
    if cost.flat and not discount:
        return (
            f"{formula} does not grow without limit with {names[cost.flat[0]]!r} under every action"
        )
    return None


def why_unstable(model: EventModel) -> str | None:
    """Why no policy is stable, if that can be proven."""
    with contextlib.suppress(IrregularError, MemoryError):
        if model.unbounded:
            found = _overload(model, CostRate(cells_of(model, Budget())), Budget())
            return None if found is None else found.advice
    return None


def posed(model: EventModel, truncate: Any, options: dict[str, Any]) -> tuple[MDP, Question]:
    """The finite model, and what is asked of it. It starts at its origin by default."""
    mdp = model.to_mdp(truncate)
    if options.get("start") is None:
        options = options | {"start": origin(model, mdp.state_labels)}
    return mdp, Question(**options)


def scoped(solution: Solution, model: EventModel) -> Solution:
    """The solution of `posed`'s model, marked if that was cut down."""
    return replace(solution, scope="truncated" if model.unbounded else "untruncated")


@limited_blas()
def solve_model(
    model: EventModel, truncate: Any, options: dict[str, Any], rtol: float | None, budget: Budget
) -> Solution:
    """`solve` for any event model, whether finite, truncated or neither."""
    if model.unbounded and truncate is None:
        return solve_events(model, Question(**options), rtol, budget)
    found = solve_box(model, truncate, Question(**options), rtol, budget)
    return found or scoped(solve_mdp(*posed(model, truncate, options), rtol, budget), model)


def discount_of(question: Question) -> float:
    """The discount rate, or 0. Nothing else can be asked with unbounded variables."""
    if unsuited := set(question.given()) - {"discount_rate", "method"}:
        raise InputError(
            f"{min(unsuited)} needs a fixed set of states and steps: give truncate. "
            "With unbounded variables, solve for the average or with a discount_rate"
        )
    discounted = question.criterion == "discounted"
    return real(question.discount_rate, "discount_rate") if discounted else 0.0


def cells_of(model: EventModel, budget: Budget) -> Cells:
    """Cells that a proof can rest on. It may raise `IrregularError` or `OutOfTimeError`."""
    bounded = [ends for ends in variable_ranges(model).values() if None not in ends]
    budget.require_memory(
        BOX_BYTES * math.prod(top - low + 1 for low, top in bounded),
        "a model with so many values of its bounded variables",
    )
    if malformed_moves(cells := traced(model, budget)):
        raise IrregularError("a rate comes within rounding of being negative")
    return cells


def solve_events(
    model: EventModel, question: Question, rtol: float | None, budget: Budget
) -> Solution:
    """The best result that the budget allows, whether or not it meets the tolerance."""
    discount_of(question)
    rtol = tolerance(rtol, RTOL)
    estimator = functools.partial(estimated, model, question, rtol, budget)
    try:
        cells = cells_of(model, budget)
    except IrregularError as error:
        return unproven(estimator(), str(error))
    except OutOfTimeError:
        return unproven(estimator(), "the solve was stopped")
    return solve_cells(model, cells, question, rtol, budget, estimator)


def solve_cells(
    model: EventModel,
    cells: Cells,
    question: Question,
    rtol: float,
    budget: Budget,
    estimator: Estimator,
) -> Solution:
    """`solve_events` for a regular model. The ``estimator`` is called if the proofs fall short."""
    cost, lyapunov, discount = CostRate(cells), None, discount_of(question)
    claim = Certificate(cells, discount, cost.least_outside(None), LeastCost())
    why = _why_not_growing(model, cost, discount)
    with contextlib.suppress(MemoryError):
        if not discount and (unstable := _overload(model, cost, budget)):
            return unstable
        if why is None:
            lyapunov = find_lyapunov(cells, discount, claim.lower, budget.shortened(LYAPUNOV_SHARE))
        if not (discount or lyapunov) and is_overloaded_far_out(cells, budget):
            return proven(model, claim, budget, stop="diverging", advice=_ESCAPES)
    if why is not None:
        advice = f"no close bound is proven, since {why}"
        return with_bounds(model, estimator(), claim, advice, budget)
    if lyapunov is None:
        return _without_lyapunov(model, estimator, RegionSearch(claim, rtol, budget))
    search = RegionSearch(
        replace(claim, upper=lyapunov.bound, upper_proof=Greedy(lyapunov)), rtol, budget
    )
    stop = search.run()
    if budget.exhausted() or (stop is None and question.method is None):
        return searched(model, search, stop)
    with contextlib.suppress(InputError, MemoryError):  # its first truncation may not fit
        if (estimate := estimator()).converged:
            return with_bounds(model, estimate, search.claim, _WHY_WIDE.get(stop), budget)
    return searched(model, search, stop)


_ESCAPES = (
    "no policy looks stable: far out, work arrives faster than any action removes it, and no "
    "action keeps the system from getting there"
)
_WHY_WIDE: dict[Stop | None, str] = {
    "memory-limit": "the estimate has settled, but closer bounds need more memory",
    "rounding": "the estimate has settled, but rounding rules out closer bounds",
    "stalled": "the estimate has settled, but the bounds stopped closing, as they do if the "
    "long-run cost depends on the starting state",
}


def _without_lyapunov(model: EventModel, estimator: Estimator, search: RegionSearch) -> Solution:
    """An estimate, and a lower bound that comes up to it if there is time."""
    search.run(most_states=1)
    estimate = estimator()
    if estimate.converged:
        search.aim = estimate.estimate * (search.claim.discount or 1)
        search.run(most_states=max(2 * estimate.states, FIRST_STATES))
    advice = "no upper bound is proven, since no Lyapunov function was found"
    if not search.claim.discount and not (
        is_cut_short(estimate) or search.claim.cells.has_one_policy
    ):
        advice += "; there is none if no policy is stable"
    return with_bounds(model, estimate, search.claim, advice, search.budget)
