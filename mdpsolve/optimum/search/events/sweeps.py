"""Solving the finite problem on one region."""

import contextlib
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpsolve._core.arrays import Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.coarse import Coarse, Nodes
from mdpsolve.models.events.operator import EventOperator
from mdpsolve.solvers.bellman.operator import Bounds
from mdpsolve.solvers.long_run.extrapolation import DEPTH, extrapolate
from mdpsolve.solvers.long_run.gauss_seidel import gauss_seidel
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate

#: The most sweeps for each term of an extrapolation.
SWEEPS_PER_PASS = 50
#: A region is *thin* if it has at most so many states for each value of its longest variable. Sweeps
#: take long to cross one, and its matrix has small factors: about so many bytes for each state.
THIN, THIN_BYTES = 120, 4000
#: Policy iteration is tried after an exact pass for each of those states, and so many more. It takes
#: at most the second number of steps.
FIRST_PASSES, MOST_STEPS = 8, 60
#: Bounds that stay for this many passes, and as many again as it took to get there, never will close.
PATIENCE = 100
#: Nor will those that move by this share of their width in so many passes: states differ in their gains.
STILL, STILL_PASSES = 1e-5, 10
#: Coarse corrections begin after so many exact passes, in a region at least so thick, if they take no
#: more than so many probes. That leaves out three long variables, where they save no time.
PLAIN_PASSES, COARSE_THICKNESS, MOST_PROBES = 25, 16, 25
#: The peak memory with them, for each state and for each node.
COARSE_BYTES, NODE_BYTES = 46, 3000
#: The sweeps after each, for each state between two nodes. With fewer, its kinks mislead the policy.
SMOOTHING = 8
#: A threshold may move by only one state in a pass, so each round of corrections is followed by this
#: many passes, with the second number of sweeps for each term.
SHORT_PASSES, SHORT_SWEEPS = 6, 2
#: They are given up after so many rounds that do not halve the bounds' width, or if it grows so much.
COARSE_PATIENCE, EXPLOSION = 12, 1e4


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


@np.errstate(all="ignore")
def _two_grid(
    operator: EventOperator, nodes: Nodes, done: Done, budget: Budget, start: Iterate
) -> Iterate:
    """Sweeps with coarse corrections, for as long as the bounds close."""
    values, sweeps, sweeper = start.values, start.sweeps, operator.sweeper()
    steps = np.empty((DEPTH, len(values)), np.float32)
    coarse, bounds = Coarse(sweeper, nodes, steps[-1]), sweeper.begin(values, operator.gain)

    def advance(count: int, corrected: bool) -> Bounds:
        nonlocal sweeps
        gains = []
        for step in steps:
            gains.append(coarse.correct() if corrected else operator.gain)
            for _ in range(count):
                sweeper.relax(gains[-1], 0.0)
            sweeper.read(step)
        sweeps += DEPTH * count
        return sweeper.begin(values, float(extrapolate(values, steps, sweeper.unit) @ gains))

    gain, best, idle = operator.gain, np.inf, 0
    with contextlib.suppress(RuntimeError):
        while idle < COARSE_PATIENCE and not budget.exhausted():
            coarse.prepare()
            advance(SMOOTHING * int(nodes.spacings.max()), corrected=True)
            for _ in range(SHORT_PASSES):
                bounds = advance(SHORT_SWEEPS, corrected=False)
            if not bounds.width <= EXPLOSION * start.bounds.width:
                values[:], operator.gain = 0, gain
                break
            if done(bounds):
                return Iterate(values, bounds, sweeps, None)
            best, idle = (bounds.width, 0) if bounds.width < best / 2 else (best, idle + 1)
    return Iterate(values, bounds, sweeps, "stalled")


def _swept(
    operator: EventOperator, done: Done, budget: Budget, start: Iterate, most: float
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
        operator,
        ended,
        budget,
        start.values,
        gain=operator.gain,
        most_sweeps_per_pass=SWEEPS_PER_PASS,
    )
    stop = found.stop or ("stalled" if short else None)
    return found._replace(stop=stop, sweeps=start.sweeps + found.sweeps)


def settled(
    operator: EventOperator, done: Done, budget: Budget, values: Floats, gain: float
) -> Iterate:
    """Values whose bounds are ``done``, if they can be had. They are 0 at the start."""
    size, (least, most) = operator.region.size, operator.region.ends
    thickness, nodes = size / (most - least + 1).max(), Nodes(operator.cells, operator.region)
    found, operator.gain = Iterate(values, Bounds(-np.inf, np.inf), 0, "stalled"), gain
    suited = thickness >= COARSE_THICKNESS and nodes.probes <= MOST_PROBES
    memory = COARSE_BYTES * size + NODE_BYTES * math.prod(nodes.shape)
    if suited and memory < budget.max_memory:
        found = _swept(operator, done, budget, found, PLAIN_PASSES)
        if found.stop == "stalled":
            found = _two_grid(operator, nodes, done, budget, found)
    if found.stop == "stalled" and thickness <= THIN and THIN_BYTES * size < budget.max_memory:
        found = _swept(operator, done, budget, found, FIRST_PASSES + thickness)
        if found.stop == "stalled":
            found = _policy_iteration(operator, done, budget, found)
            operator.gain = found.bounds.middle
    if found.stop == "stalled":
        found = _swept(operator, done, budget, found, np.inf)
    values = found.values
    values -= values[0]
    return found._replace(bounds=operator.bellman(values))
