"""From a certificate, an estimate or both, to a solution that lists a box of states."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Ints, frozen
from mdpsolve._core.budget import STOP_ADVICE, Budget, Stop
from mdpsolve._core.display import digits
from mdpsolve.mdp.figures import Truncation
from mdpsolve.mdp.solution import Solution
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.deferred import by_state, grid_ends
from mdpsolve.models.events.model import (
    EventModel,
    action_labels,
    description,
    variable_ranges,
)
from mdpsolve.models.events.operator import EventOperator, Outside
from mdpsolve.models.events.pieces import truncation_limits
from mdpsolve.models.events.program import Program
from mdpsolve.models.events.region import Rows
from mdpsolve.optimum.events.result import ProvenSolution, box_fields
from mdpsolve.optimum.proof.events.bounds import (
    LowerValues,
    UpperValues,
)
from mdpsolve.optimum.proof.events.certificate import Certificate
from mdpsolve.optimum.search.events.regions import FIRST_LEVELS, FIRST_STATES, RegionSearch

#: A solution's arrays are for a box of at most so many states, which take the second number of bytes each.
BOX_STATES, BOX_BYTES = 200_000, 100
#: An estimate's policy gives way to a proven one whose bound is within this share of the estimate.
NEARLY_OPTIMAL = 0.01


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
    region = Rows.box(axes, np.ones_like(axes), *grid_ends(grid))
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


def proven(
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
        limits = truncation_limits(variable_ranges(model), *grid_ends(grid))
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
    return proven(
        model, search.claim, search.budget, stop=stop, iterations=search.problems.sweeps, **effort
    )


def with_bounds(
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
    if close or certificate.cells.has_one_policy:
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


def _after_stop(estimate: Solution, advice: str | None) -> str | None:
    """The advice on the proof, after the reason why the estimate fell short, if it did."""
    reasons = [STOP_ADVICE[estimate.stop] if estimate.stop else None, advice]
    return "; ".join(filter(None, reasons)) or None


def unproven(estimate: Solution, advice: str) -> Solution:
    """An estimate with infinite bounds, and the reason for that."""
    none = np.broadcast_to(math.inf, estimate.states)
    why = _after_stop(estimate, f"no bound is proven, since {advice}")
    return replace(estimate, lower=frozen(-none), upper=none, advice=why)
