"""Re-checking a certificate in one pass, through sparse matrices and not the fast kernel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpsolve._core.arrays import EPSILON
from mdpsolve._core.notebook import Shown
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.models.spaces.boundary import Block, Exit, Projection
from mdpsolve.models.spaces.state_space import box_size
from mdpsolve.optimum.proof import closed_forms, hand_back
from mdpsolve.optimum.proof.certificate import Claim
from mdpsolve.optimum.proof.polling_drift import polling_bound
from mdpsolve.optimum.proof.residuals import residual_range
from mdpsolve.policies.polling.potential import PollingPotential


@dataclass(frozen=True)
class Condition(Shown):
    """One inequality of a certificate: it holds if ``left <= right``."""

    name: str
    statement: str
    left: float
    right: float

    @property
    def holds(self) -> bool:
        """Whether it is met. NaN never is."""
        return bool(self.left <= self.right)

    def to_dict(self) -> dict[str, Any]:
        """The fields, and ``holds``."""
        return super().to_dict() | {"holds": self.holds}


def _truncated(model: Dynamics, claim: Claim, truncate: int) -> Iterator[Condition]:
    table, region = claim.certificate.lower, claim.table.region
    wrong = sum(
        box is None
        or box.size != box_size(model, truncate)
        or box.tops.tolist() != [truncate * count for count in model.phase_counts.tolist()]
        or box.axes.tolist() != list(range(len(box.axes)))
        for box in (region, table.region if table else None)
    )
    yield Condition("box", f"tables that do not cover the box 0..{truncate} <= 0", wrong, 0)
    if wrong or table is None or region is None:
        return
    low, _ = residual_range(model, region, Block(), table.values)
    yield Condition("lower-residuals", "lower <= every residual", claim.lower, max(low, 0.0))
    _, high = residual_range(model, region, Block(), table.values, claim.table.actions)
    high = min(high, truncate * math.fsum(model.holding_costs) * (1 + 4 * EPSILON))
    yield Condition("upper-residuals", "the policy's residuals <= upper", high, claim.upper)


def _lower(model: Dynamics, claim: Claim) -> Iterator[Condition]:
    table = claim.certificate.lower
    if table is None:
        bound = closed_forms.lower_bound(model)
        yield Condition("lower-closed-form", "lower <= the closed form", claim.lower, bound)
    else:
        low, _ = residual_range(model, table.region, Projection(table.price), table.values)
        yield Condition("lower-residuals", "lower <= every residual", claim.lower, low)


def _upper(model: Dynamics, claim: Claim) -> Iterator[Condition]:
    table, policy = claim.certificate.upper, claim.table
    fallback, region = policy.fallback, policy.region
    missing = (fallback is None) + ((table is None) != (region is None))
    yield Condition("policy", "missing parts of the policy and its proof <= 0", missing, 0)
    if missing or fallback is None:
        return
    potential = PollingPotential(model, fallback.weights, fallback.tour)
    if table is None or region is None:
        bound = polling_bound(potential)
        yield Condition("polling-drift", "polling's cost plus drift <= upper", bound, claim.upper)
        return
    bound = hand_back.fallback_bound(potential, fallback)
    yield Condition("fallback-drift", "the fallback's cost plus drift <= upper", bound, claim.upper)
    edge = hand_back.least_workload_outside(model, region, fallback.slopes)
    limit = fallback.threshold * (1 + 2 * hand_back.SLACK)
    yield Condition(
        "hand-back-set", "the hand-back threshold <= every workload outside", limit, edge
    )
    needed = hand_back.ReturnStates(region, potential, fallback).least_offset(table.values)
    yield Condition(
        "hand-back-values", "values - potential <= offset on handing back", needed, table.offset
    )
    boundary = Exit(lambda levels: potential.least(levels) + table.offset)
    _, high = residual_range(model, region, boundary, table.values, policy.actions)
    high += hand_back.exit_rounding(potential, region, table.offset)
    yield Condition("upper-residuals", "the policy's residuals <= upper", high, claim.upper)


def conditions(model: Dynamics, claim: Claim, truncate: int | None) -> list[Condition]:
    """Every condition behind a claim. All hold, or nothing is proven."""
    with np.errstate(all="ignore"):
        if truncate is not None:
            return list(_truncated(model, claim, truncate))
        if not model.is_stable:
            return [Condition("stability", "ρ < 1", model.traffic_intensity, 1 - 1e-13)]
        return [*_lower(model, claim), *_upper(model, claim)]
