"""The optimum of an event model with unbounded variables: proven where it can be, and else estimated."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, frozen
from mdpsolve._core.budget import STOP_ADVICE, Budget, Stop, real, tolerance
from mdpsolve._core.compiled.threads import limited_blas
from mdpsolve._core.display import digits
from mdpsolve._core.errors import InputError, OutOfTimeError
from mdpsolve.mdp.figures import Truncation
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.solution import Solution, is_cut_short
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.deferred import by_state
from mdpsolve.models.events.model import (
    EventModel,
    action_labels,
    description,
    origin,
    variable_ranges,
)
from mdpsolve.models.events.operator import EventOperator, Outside
from mdpsolve.models.events.pieces import truncation_limits
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.tracing import IrregularError, described, traced
from mdpsolve.optimum.events.result import ProvenSolution, box_fields
from mdpsolve.optimum.events.truncated import solve_box
from mdpsolve.optimum.proof.events.bounds import (
    Greedy,
    LeastCost,
    LowerValues,
    Overload,
    UpperValues,
)
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.proof.events.costs import CostRate, malformed_moves
from mdpsolve.optimum.search.events.estimate import estimated
from mdpsolve.optimum.search.events.lyapunov import (
    find_lyapunov,
    find_overload,
    is_overloaded_far_out,
)
from mdpsolve.optimum.search.events.regions import FIRST_LEVELS, FIRST_STATES, RegionSearch
from mdpsolve.solvers.criteria import solve_mdp
from mdpsolve.solvers.question import Question

#: The default tolerance, looser than an `MDP`'s since each digit needs more room.
RTOL = 1e-4
#: A solution's arrays are for a box of at most so many states, which take the second number of bytes each.
BOX_STATES, BOX_BYTES = 200_000, 100
#: The share of the time that the search for a Lyapunov function may take.
LYAPUNOV_SHARE = 0.5
#: An estimate's policy gives way to a proven one whose bound is within this share of the estimate.
NEARLY_OPTIMAL = 0.01
Estimator = Callable[[], Solution]


def _has_one_policy(cells: Cells) -> bool:
    return len(cells.cells) == cells.pieces.size


def _box(certificate: Certificate, budget: Budget) -> Grid:
    """The box around the proof's region, shrunk toward the start if it is large."""
    pieces = certificate.cells.pieces
    least, most, size = pieces.start - FIRST_LEVELS, pieces.start + FIRST_LEVELS, FIRST_STATES
    for proof in (certificate.lower_proof, certificate.upper_proof):
        if isinstance(proof, LowerValues | UpperValues):
            (least, most), size = proof.region.ends, max(2 * proof.region.size, FIRST_STATES)
    limits, ends = np.array([pieces.lows, pieces.highs]), np.array([least, most])
    for scale in 0.95 ** np.arange(500):
        shrunk = pieces.start + np.trunc(scale * (ends - pieces.start))
        least, most = np.where(np.isinf(limits), shrunk, limits).astype(np.int64)
        if math.prod((most - least + 1).tolist()) <= min(
            size, BOX_STATES, budget.max_memory / BOX_BYTES
        ):
            break
    return Grid(
        dict(zip(pieces.ranges, zip(least.tolist(), most.tolist(), strict=True), strict=True))
    )


def _greedy_on(grid: Grid, cells: Cells, values: Any) -> Ints:
    """By state of a box, the action of least f + Q W, where ``values`` gives W in any states."""
    axes = np.arange(len(grid.shape))
    region = Rows.box(axes, np.ones_like(axes), *np.transpose(list(grid.ranges.values())))
    operator = EventOperator(Program(cells, axes, region.signs), region)
    operator.set_outside(Outside(upper=True, limit=-math.inf, shape=values))
    every = np.zeros(operator.states)
    every[operator.inside] = by_state(grid, values)[0]
    return operator.greedy(every)[operator.inside]


def policy_on(grid: Grid, certificate: Certificate) -> Ints:
    """The proven policy's actions; or with no such policy, those that the lower bound suggests."""
    proof, cells = certificate.upper_proof, certificate.cells
    if proof is None:
        return _greedy_on(grid, cells, certificate.lower_proof.values)
    function = proof.lyapunov.function
    greedy = _greedy_on(grid, cells, lambda states: function.stretched(states, proof.stretch, 0.0))
    tabulated = by_state(grid, proof.tabulated)
    return np.where(tabulated >= 0, tabulated, greedy)


def _proven(
    model: EventModel, certificate: Certificate, budget: Budget, **fields: Any
) -> ProvenSolution:
    """The solution that a certificate alone gives."""
    grid, labels = _box(certificate, budget), action_labels(model)
    fields = {"iterations": 0, "history": (), "truncations": (), **fields}
    fields |= box_fields(certificate, labels, grid)
    with np.errstate(invalid="ignore"):
        middle = frozen((fields["lower"] + fields["upper"]) / 2)
    values = middle
    if not certificate.discount:
        proof = certificate.upper_proof or certificate.lower_proof
        values = by_state(grid, proof.values)[0]
        values = frozen(values - values[0])
    if math.isfinite(estimate := middle[grid.index(certificate.cells.pieces.start)]):
        limits = truncation_limits(
            variable_ranges(model), *np.transpose(list(grid.ranges.values()))
        )
        fields["truncations"] += (Truncation(limits, len(grid), float(estimate)),)
    return ProvenSolution(
        **fields,
        gain=None if certificate.discount else middle,
        values=values,
        policy=frozen(labels[policy_on(grid, certificate)]),
        method="value-iteration",
        seconds=budget.seconds,
        _description=description(model),
    )


def searched(model: EventModel, search: RegionSearch, stop: Stop | None) -> ProvenSolution:
    """The solution that a search's claim gives."""
    effort = {"history": tuple(search.history), "truncations": tuple(search.regions)}
    return _proven(
        model, search.claim, search.budget, stop=stop, iterations=search.problems.sweeps, **effort
    )


def _with_bounds(
    model: EventModel,
    estimate: Solution,
    certificate: Certificate,
    advice: str | None,
    budget: Budget,
) -> ProvenSolution:
    """An estimate, with the bounds that are proven. Its policy stays unless a proven one is as good."""
    grid, labels, upper = estimate.mdp.state_labels, action_labels(model), certificate.at_start[1]
    assert isinstance(grid, Grid)
    fields = {name: getattr(estimate, name) for name in Solution.__dataclass_fields__}
    close = upper - estimate.estimate <= NEARLY_OPTIMAL * abs(estimate.estimate)
    if close or _has_one_policy(certificate.cells):
        fields["policy"] = frozen(labels[policy_on(grid, certificate)])
    elif certificate.upper_proof is not None:
        certificate = replace(certificate, upper=math.inf, upper_proof=None)
        other = f"another policy than this one is proven to cost at most {digits.ends(None, upper, 4)[1]}"
        advice = f"{advice}; {other}" if advice else other
    fields |= box_fields(certificate, labels, grid)
    fields |= {"mdp": estimate.mdp, "advice": _after_stop(estimate, advice)}
    name = "values" if certificate.discount else "gain"
    fields[name] = frozen(np.clip(fields[name], fields["lower"], fields["upper"]))
    fields["seconds"] = budget.seconds
    return ProvenSolution(**fields, _description=description(model))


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
    if len(model.actions) > 1 and _has_one_policy(cells):
        verdict = "the policy is unstable:"
    advice = f"{verdict} {total} drifts without limit, which is proven"
    certificate = Certificate(cells, 0.0, lower, Overload(work))
    return _proven(model, certificate, budget, stop="diverging", advice=advice)


def _why_not_growing(model: EventModel, cost: CostRate, discount: float) -> str | None:
    names, formula = list(model.variables), described("the cost", model.cost)
    if cost.falling:
        return f"{formula} may fall without limit as {names[cost.falling[0]]!r} grows"
    if cost.flat and not discount:
        return (
            f"{formula} does not grow without limit with {names[cost.flat[0]]!r} under every action"
        )
    return None


def _after_stop(estimate: Solution, advice: str | None) -> str | None:
    """The advice on the proof, after the reason why the estimate fell short, if it did."""
    reasons = [STOP_ADVICE[estimate.stop] if estimate.stop else None, advice]
    return "; ".join(filter(None, reasons)) or None


def unproven(estimate: Solution, advice: str) -> Solution:
    """An estimate with infinite bounds, and the reason for that."""
    none = np.broadcast_to(math.inf, estimate.states)
    why = _after_stop(estimate, f"no bound is proven, since {advice}")
    return replace(estimate, lower=frozen(-none), upper=none, advice=why)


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
            return _proven(model, claim, budget, stop="diverging", advice=_ESCAPES)
    if why is not None:
        advice = f"no close bound is proven, since {why}"
        return _with_bounds(model, estimator(), claim, advice, budget)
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
            return _with_bounds(model, estimate, search.claim, _WHY_WIDE.get(stop), budget)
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
        is_cut_short(estimate) or _has_one_policy(search.claim.cells)
    ):
        advice += "; there is none if no policy is stable"
    return _with_bounds(model, estimate, search.claim, advice, search.budget)
