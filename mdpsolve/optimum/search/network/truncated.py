"""The optimal cost on the paper's box of states."""

import numpy as np

from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states import state_space
from mdpsolve.models.network.states.boundary import is_whole
from mdpsolve.models.network.states.growing import first_values
from mdpsolve.models.network.states.operator import COMMITMENT_BYTES, NetworkOperator
from mdpsolve.models.network.states.sweep_plan import row_packs
from mdpsolve.models.network.states.sweeper import sweeper_bytes
from mdpsolve.optimum.proof.network.certificate import BoxValues, Certificate, Claim
from mdpsolve.optimum.proof.network.closed_forms import greatest_cost
from mdpsolve.optimum.search.network.fallback import polling_tour
from mdpsolve.optimum.search.network.found import MARGIN, Found
from mdpsolve.policies.network.tabular import Fallback, TabularActions
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.long_run import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import relative_value_iteration

#: Two floats for plain iteration and the actions; the links of a row to a queue; and the
#: temporary arrays of the first guess.
PLAIN_BYTES_PER_STATE, BYTES_PER_LINK, BYTES_PER_VECTOR = 18, 70, 32


def solve_box(model: Dynamics, truncate: state_space.Limits, rtol: float, budget: Budget) -> Found:
    """Solve with at most ``truncate`` jobs in each queue. Short of memory, use plain iteration."""
    vectors, queues = state_space.box_size(model, truncate), len(model.queues)
    states = vectors * len(places_of(model))
    jobs = state_space.box_jobs(model, truncate)
    rows = vectors // (jobs[-1] * model.queues[-1].step + 1)
    overhead = BYTES_PER_LINK * rows * queues + BYTES_PER_VECTOR * vectors
    if not model.interruptible:
        overhead += COMMITMENT_BYTES * states
    what = state_space.describe_box(model, truncate)
    budget.require_memory(PLAIN_BYTES_PER_STATE * states + overhead, f"{what}, and solving them")
    if vectors >= 2**31:
        raise InputError(f"{what}, beyond the limit of 2**31 queue vectors")
    region = state_space.box_region(model, truncate)
    operator = NetworkOperator(model, region)

    def proven(bounds: Bounds) -> Bounds:
        slack = MARGIN * bounds.rounding
        return Bounds(max(bounds.lower - slack, 0.0), min(bounds.upper + slack, dearest))

    def done(bounds: Bounds) -> bool:
        budget.report(states, *proven(bounds)[:2])
        return proven(bounds).within(rtol)

    dearest = greatest_cost(model, jobs) * (1 + 1e-14)
    values = first_values(model, region).ravel()
    overhead += sweeper_bytes(model, int(row_packs(region).sum()))
    if gauss_seidel.BYTES_PER_STATE * states + overhead <= budget.max_memory:
        found = gauss_seidel.gauss_seidel(operator, done, budget, values, bracket=(0, dearest))
    else:
        found = relative_value_iteration(operator, done, budget, values)
    del values

    fallback, bounds = None, proven(found.bounds)
    if (
        model.is_stable
        and not is_whole(model, region)
        and (tour := polling_tour(model)) is not None
    ):
        fallback = Fallback(tour, model.work_costs, np.zeros(queues), 1.0)
    actions = operator.greedy(found.values).reshape(operator.shape)[: len(model.nodes)]
    proof = BoxValues(region, found.values.reshape(operator.shape))
    history = [budget.report(states, bounds.lower, bounds.upper)]
    claim = Claim(bounds.lower, bounds.upper, TabularActions(region, actions, fallback), truncate)
    free = found.stop == "rounding" and bounds.lower == 0
    advice = "rounding cannot tell the cost from 0, so no relative tolerance can be met"
    return Found(claim, Certificate(proof, proof), found.stop, history, advice if free else None)
