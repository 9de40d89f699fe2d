"""Re-checking a certificate in one pass, through sparse matrices and not the fast kernel."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.notebook import Several, Shown
from mdpsolve.models.network.network import Network
from mdpsolve.models.spaces.boundary import Block, Boundary, Exit, Shed
from mdpsolve.models.spaces.matrices import choices
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.state_space import box_size
from mdpsolve.optimum.proof import closed_forms, hand_back
from mdpsolve.optimum.result import Optimum
from mdpsolve.policies.polling.potential import PollingPotential

BATCH = 50_000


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


def _residual_range(
    network: Network,
    region: Region,
    boundary: Boundary,
    values: Floats,
    actions: Ints | None = None,
) -> tuple[float, float]:
    """Bounds on ``f + Q h`` over all choices, or over those in ``actions``, with rounding."""
    h, low, high = values.ravel(), math.inf, -math.inf
    if not np.isfinite(h).all():
        return -math.inf, math.inf
    slack = (len(region.axes) + network.phase_counts.max() + 6) * EPSILON
    magnitudes, inner = np.abs(h), network.demand_points[region.axes[-1]]
    charges = 0.0
    if isinstance(boundary, Shed):
        most = inner._service.work(region.lengths[:1] + len(inner.service_phases))[0]
        charges = 2 * abs(boundary.price) * most * network.uniformization_rate
    for begin in range(0, region.size, BATCH):
        numbers = np.arange(begin, min(begin + BATCH, region.size))
        for item in choices(network, region, boundary, numbers):
            taken = (
                slice(None) if actions is None else actions[item.node, item.vectors] == item.action
            )
            rates = item.matrix(len(h))[taken]
            states = item.node * region.size + item.vectors[taken]
            outflow, costs = item.rates[taken].sum(axis=1), item.costs[taken]
            residuals = costs + rates @ h - outflow * h[states]
            errors = slack * (
                abs(costs) + charges + rates @ magnitudes + outflow * magnitudes[states]
            )
            low = np.minimum(low, (residuals - errors).min(initial=math.inf))
            high = np.maximum(high, (residuals + errors).max(initial=-math.inf))
    return float(low), float(high)


def _truncated(optimum: Optimum, truncate: int) -> Iterator[Condition]:
    network, table, region = optimum.network, optimum._certificate.lower, optimum.policy._region
    wrong = sum(
        box is None
        or box.size != box_size(network, truncate)
        or box.tops.tolist() != [truncate * count for count in network.phase_counts.tolist()]
        or box.axes.tolist() != list(range(len(box.axes)))
        for box in (region, table.region if table else None)
    )
    yield Condition("box", f"tables that do not cover the box 0..{truncate} <= 0", wrong, 0)
    if wrong or table is None or region is None:
        return
    low, _ = _residual_range(network, region, Block(), table.values)
    yield Condition("lower-residuals", "lower <= every residual", optimum.lower, max(low, 0.0))
    _, high = _residual_range(network, region, Block(), table.values, optimum.policy._actions)
    high = min(high, truncate * math.fsum(network.holding_costs) * (1 + 4 * EPSILON))
    yield Condition("upper-residuals", "the policy's residuals <= upper", high, optimum.upper)


def _lower(optimum: Optimum) -> Iterator[Condition]:
    network, table = optimum.network, optimum._certificate.lower
    if table is None:
        bound = closed_forms.lower_bound(network)
        yield Condition("lower-closed-form", "lower <= the closed form", optimum.lower, bound)
    else:
        low, _ = _residual_range(network, table.region, Shed(table.price), table.values)
        yield Condition("lower-residuals", "lower <= every residual", optimum.lower, low)


def _upper(optimum: Optimum) -> Iterator[Condition]:
    network, table, policy = optimum.network, optimum._certificate.upper, optimum.policy
    fallback, region = policy._fallback, policy._region
    missing = (fallback is None) + ((table is None) != (region is None))
    yield Condition("policy", "missing parts of the policy and its proof <= 0", missing, 0)
    if missing or fallback is None:
        return
    potential = PollingPotential(network, fallback.weights, fallback.tour)
    if table is None or region is None:
        bound = closed_forms.polling_bound(potential)
        yield Condition("polling-drift", "polling's cost plus drift <= upper", bound, optimum.upper)
        return
    bound = hand_back.fallback_bound(potential, fallback)
    yield Condition(
        "fallback-drift", "the fallback's cost plus drift <= upper", bound, optimum.upper
    )
    edge = hand_back.least_load_outside(network, region, fallback.slopes)
    limit = fallback.threshold * (1 + 2 * hand_back.SLACK)
    yield Condition("hand-back-set", "the hand-back threshold <= every load outside", limit, edge)
    needed = hand_back.Entrances(region, potential, fallback).least_offset(table.values)
    yield Condition(
        "hand-back-values", "values - potential <= offset on handing back", needed, table.offset
    )
    boundary = Exit(lambda levels: potential.least(levels) + table.offset)
    _, high = _residual_range(network, region, boundary, table.values, policy._actions)
    high += hand_back.exit_rounding(potential, region, table.offset)
    yield Condition("upper-residuals", "the policy's residuals <= upper", high, optimum.upper)


def recheck(optimum: Optimum) -> tuple[Condition, ...]:
    """Every condition behind ``optimum.lower`` and ``optimum.upper``. All hold, or nothing is proven."""
    if not isinstance(optimum, Optimum):
        raise InputError(
            f"only a network's Optimum has a certificate, not a {type(optimum).__name__}"
        )
    conditions = [
        Condition("estimate-above", "lower <= average_cost", optimum.lower, optimum.average_cost),
        Condition("estimate-below", "average_cost <= upper", optimum.average_cost, optimum.upper),
    ]
    with np.errstate(all="ignore"):
        if optimum.truncate is not None:
            conditions += _truncated(optimum, optimum.truncate)
        elif not optimum.network.is_stable:
            load = optimum.network.traffic_intensity
            conditions.append(Condition("stability", "ρ < 1", load, 1 - 1e-13))
        else:
            conditions += (*_lower(optimum), *_upper(optimum))
    return Several(conditions)
