"""Solving the finite problem on one region."""

import contextlib

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.operator import EventOperator
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate

#: The most sweeps between two exact passes.
SWEEPS_PER_PASS = 12
#: A region is *thin* if it has at most so many states for each value of its longest variable. Sweeps
#: take long to cross one, and its matrix has small factors: about so many bytes for each state.
THIN, THIN_BYTES = 120, 4000
#: The exact passes, for each of those states, before policy iteration is tried; and its most steps.
FIRST_PASSES, MOST_STEPS = 3, 60
#: Bounds that stay for this many passes, and as many again as it took to get there, never will close.
PATIENCE = 250
#: Nor will those that move by this share of their width in so many passes: states differ in their gains.
STILL, STILL_PASSES = 1e-5, 10


def _policy_values(operator: EventOperator, values: Floats) -> Floats:
    """The values of the greedy policy, if the offset goes on being set by the same entry."""
    cells, region, inside = operator.cells, operator.region, operator.inside
    actions, states = operator.greedy(values)[inside], region.states(np.arange(region.size))
    steps, start = cells.steps(states), int(region.index(operator.start[None])[0])
    taken = steps.actions == actions[steps.states]
    moves = taken[steps.choices]
    owners, rates, targets = (
        steps.states[steps.choices[moves]],
        steps.rates[moves],
        steps.targets[moves],
    )
    anchor = np.count_nonzero(inside[: operator.anchor(values)])
    places = region.index(targets)
    places = np.where(places >= 0, places, anchor)
    lumps = values[operator.items(targets)] - values[inside][places]
    costs = steps.costs[taken] + np.bincount(owners, rates * lumps, region.size)
    leaving = sparse.diags_array(np.bincount(owners, rates, region.size) + operator.discount)
    matrix = sparse.csc_array(leaving - sparse.csc_array((rates, (owners, places)), leaving.shape))
    # The start's value is 0, so its column can be the gain's.
    matrix = sparse.hstack([matrix[:, :start], matrix[:, start + 1 :], np.ones((region.size, 1))])
    found = splu(sparse.csc_array(matrix)).solve(costs)
    result = np.zeros(len(values))
    result[inside] = np.insert(found[:-1], start, 0)
    return result


def _policy_iteration(
    operator: EventOperator, done: Done, budget: Budget, best: Iterate
) -> Iterate:
    """The narrowest bounds that it comes to. A policy with several recurrent classes ends it."""
    values = best.values
    with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            values, before = _policy_values(operator, values), values
            if (bounds := operator.bellman(values)).width < best.bounds.width:
                best = best._replace(values=values, bounds=bounds)
                if done(bounds):
                    return best._replace(stop=None)
            if (
                budget.exhausted()
                or not np.isfinite(bounds.width)
                or np.array_equal(values, before)
            ):
                break
    return best


def _swept(
    operator: EventOperator, done: Done, budget: Budget, values: Floats, gain: float, most: float
) -> Iterate:
    """Sweep for at ``most`` so many exact passes, and while the bounds close."""
    seen: list[Bounds] = []
    best, since, short = np.inf, 0, False

    @np.errstate(invalid="ignore")
    def ended(bounds: Bounds) -> bool:
        nonlocal best, since, short
        seen.append(bounds)
        if bounds.width < 0.99 * best:
            best, since = bounds.width, len(seen)
        moved = np.ptp(np.array(seen[-STILL_PASSES:])[:, :2], axis=0).sum()
        still = len(seen) > max(STILL_PASSES, 5 * since) and moved < STILL * bounds.width
        short = not done(bounds)
        return not short or still or len(seen) >= min(most, 2 * since + PATIENCE)

    found = gauss_seidel(
        operator, ended, budget, values, gain=gain, most_sweeps_per_pass=SWEEPS_PER_PASS
    )
    return found._replace(stop=found.stop or ("stalled" if short else None))


def settled(
    operator: EventOperator, done: Done, budget: Budget, values: Floats, gain: float
) -> Iterate:
    """Values whose bounds are ``done``, if they can be had. They are 0 at the start."""
    size, sweeps = operator.region.size, 0
    least, most = operator.region.ends
    thickness = size / (most - least + 1).max()
    if thickness <= THIN and THIN_BYTES * size < budget.max_memory:
        found = _swept(operator, done, budget, values, gain, FIRST_PASSES * (thickness + 2))
        if found.stop == "stalled":
            found = _policy_iteration(operator, done, budget, found)
        values, sweeps, gain = found.values, found.sweeps, found.bounds.middle
    found = _swept(operator, done, budget, values, gain, np.inf)
    values = found.values
    values -= values[0]
    return found._replace(bounds=operator.bellman(values), sweeps=sweeps + found.sweeps)
