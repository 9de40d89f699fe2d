"""Re-checking a certificate in one pass, through sparse matrices and not the fast kernel."""

import math
from collections.abc import Iterator

import numpy as np

from mdpsolve.models.network.dynamics.dynamics import LOAD_ROUNDING, Dynamics
from mdpsolve.models.network.states.boundary import Block, Exit, disordered, is_whole, mispriced
from mdpsolve.models.network.states.state_space import Limits, box_jobs, box_size
from mdpsolve.optimum.proof.condition import Condition
from mdpsolve.optimum.proof.network import closed_forms, hand_back
from mdpsolve.optimum.proof.network.certificate import Claim
from mdpsolve.optimum.proof.network.closed_forms import greatest_cost
from mdpsolve.optimum.proof.network.marginals import least_residual, least_slopes
from mdpsolve.optimum.proof.network.mode_drift import check_modes
from mdpsolve.optimum.proof.network.polling_drift import polling_bound
from mdpsolve.optimum.proof.network.residuals import residual_range
from mdpsolve.policies.network.polling.controller import Controller


def _truncated(model: Dynamics, claim: Claim, truncate: Limits) -> Iterator[Condition]:
    table, region = claim.certificate.lower, claim.table.region
    jobs = box_jobs(model, truncate)
    wrong = sum(
        box is None
        or box.size != box_size(model, truncate)
        or box.tops.tolist()
        != [n * queue.step for n, queue in zip(jobs, model.queues, strict=True)]
        or box.axes.tolist() != list(range(len(box.axes)))
        for box in (region, table.region if table else None)
    )
    yield Condition("box", f"tables that do not cover the box 0..{truncate} <= 0", wrong, 0)
    if wrong or table is None or region is None:
        return
    low, _ = residual_range(model, region, Block(), table.values)
    yield Condition("lower-residuals", "lower <= every residual", claim.lower, max(low, 0.0))
    _, high = residual_range(model, region, Block(), table.values, claim.table.actions)
    high = min(high, greatest_cost(model, jobs))
    yield Condition("upper-residuals", "the policy's residuals <= upper", high, claim.upper)


def _lower(model: Dynamics, claim: Claim) -> Iterator[Condition]:
    table, marginals = claim.certificate.lower, claim.certificate.marginals
    if marginals is not None:
        marginals.check(model)
        slope = min(float(least_slopes(model, marginals).min()), 1.0)
        yield Condition("marginal-slopes", "0 <= every slope beyond a queue's table", 0.0, slope)
        low = least_residual(model, marginals)
        yield Condition(
            "marginal-residuals", "lower <= every sum of least pieces", claim.lower, low
        )
    elif table is None:
        bound = closed_forms.lower_bound(model)
        yield Condition("lower-closed-form", "lower <= the closed form", claim.lower, bound)
    else:
        if model.buffered.any() or any(table.outer_prices):
            faults = disordered(model, table.region) + mispriced(
                model, table.region, table.boundary
            )
            statement = "queues whose work cannot be lost or hidden as it is <= 0"
            yield Condition("lower-order", statement, len(faults), 0)
        low, _ = residual_range(model, table.region, table.boundary, table.values)
        yield Condition("lower-residuals", "lower <= every residual", claim.lower, low)


def _modes(model: Dynamics, claim: Claim, rule: Controller) -> Iterator[Condition]:
    values = claim.certificate.mode_values
    missing = values is None or values.shape != (len(rule.nodes), *[len(model.queues) + 1] * 2)
    yield Condition("policy", "missing parts of the policy and its proof <= 0", int(missing), 0)
    if values is not None and not missing:
        faults, growth, bound = check_modes(model, rule, values)
        yield Condition("mode-form", "faults in the modes and their potentials <= 0", faults, 0)
        yield Condition("mode-growth", "cost plus drift's terms in the queues <= 0", growth, 0)
        yield Condition("mode-drift", "the rule's cost plus drift <= upper", bound, claim.upper)


def _upper(model: Dynamics, claim: Claim) -> Iterator[Condition]:
    table, policy = claim.certificate.upper, claim.table
    fallback, region = policy.fallback, policy.region
    if policy.controller is not None:
        yield from _modes(model, claim, policy.controller)
        return
    if fallback is None and region is not None and model.buffered.all():
        if table is None:
            high = greatest_cost(model, model.capacities, bool(policy.actions.any()))
            yield Condition("greatest-cost", "the greatest cost <= upper", high, claim.upper)
            return
        yield Condition("box", "tables that leave out a state <= 0", 1 - is_whole(model, region), 0)
        _, high = residual_range(model, region, Block(), table.values, policy.actions)
        yield Condition("upper-residuals", "the policy's residuals <= upper", high, claim.upper)
        return
    missing = (fallback is None) + ((table is None) != (region is None))
    yield Condition("policy", "missing parts of the policy and its proof <= 0", missing, 0)
    if missing or fallback is None:
        return
    if (load := math.fsum(model.loads[np.unique(fallback.tour)])) >= 1 - LOAD_ROUNDING:
        yield Condition("stability", "the load of the polled queues < 1", load, 1 - 1e-13)
        return
    potential = fallback.potential(model)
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


def conditions(model: Dynamics, claim: Claim, truncate: Limits | None) -> list[Condition]:
    """Every condition behind a claim. All hold, or nothing is proven."""
    with np.errstate(all="ignore"):
        if truncate is not None:
            return list(_truncated(model, claim, truncate))
        if not model.is_stable:
            return [Condition("stability", "ρ < 1", model.unlimited_load, 1 - 1e-13)]
        return [*_lower(model, claim), *_upper(model, claim)]
