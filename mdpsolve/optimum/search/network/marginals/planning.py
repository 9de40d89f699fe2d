"""Choosing the best program that fits: which groups of queues get marginals, and how fine they are."""

import itertools
import math

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.network.dynamics.batches import economic_batches
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.optimum.proof.network.closed_forms import changeover_costs
from mdpsolve.optimum.proof.network.marginals import job_tokens
from mdpsolve.optimum.search.network.marginals.grid import REACH, SPAN, Plan

#: By the size of a group, the fewest grades that are worth having, and the most that gain anything.
GRADES = {2: (10, 80), 3: (9, 24)}
#: The same for the entries of a queue's own marginal, and the share of a program that they may take.
LEAST_MARKS, MOST_MARKS, SINGLES_SHARE = 8, 160, 0.3
#: Short queues need only the grades that reach this many times their mean.
SHORT_REACH = 3
#: A guess at the cost leaves out losses and switches, and is raised by this factor for them.
ABANDONING = 3
#: Groups of three pay only if there are this many for each pair of queues.
TRIPLES_PER_PAIR = 0.33
#: Nor do they pay if a grade must stand for more than this many jobs: finer pairs do better.
COARSEST = 4
#: A pair that some group already holds is worth this share of its value to the next group.
REPEAT = 0.2
#: So that the groups spread over the queues, each lowers the worth of its members by this factor.
CROWDING = 0.95


def _choose_groups(model: Dynamics, means: Floats, order: int, count: int) -> Ints:
    """Up to ``count`` groups of ``order`` queues, favouring those that cost much and lie close."""
    size = len(model.queues)
    groups = np.array(list(itertools.combinations(range(size), order)), np.int64).reshape(-1, order)
    if count >= len(groups):
        return groups
    times, costs = model.graph.travel_times[:size, :size], model.holding_costs * means
    worth = np.sqrt(np.outer(costs, costs)) / (times + times.T + np.eye(size)) ** 0.5
    pairs = groups[:, list(itertools.combinations(range(order), 2))]
    free = np.ones(len(groups))
    for _ in range(count):
        best = np.argmax(free * worth[pairs[:, :, 0], pairs[:, :, 1]].sum(axis=1))
        free[best] = -1
        worth[tuple(pairs[best].T)] *= REPEAT
        worth[groups[best]] *= CROWDING
        worth[:, groups[best]] *= CROWDING
    return groups[free < 0]


def usual_cost(model: Dynamics) -> float:
    """About what a changeover costs on a cheap tour, which enters each point and joins any two."""
    if len(model.queues) == 1 or not model.graph.costs.any():
        return 0.0
    costs = changeover_costs(model)
    return float(max(costs.min(axis=0).sum(), np.triu(costs + costs.T, 1).max()) / len(costs))


def guess_means(model: Dynamics, polling_work: Floats) -> Floats:
    """Each queue's mean jobs: the most of polling's, the cμ rule's and half an economic batch."""
    order = np.argsort(-model.work_costs)
    loads = (model.loads * ~model.buffered)[order]
    spare, waits = 1 - np.cumsum(loads), np.empty(len(order))
    waits[order] = np.cumsum(model.work_noise[order]) / 2 / (spare * (spare + loads))
    means = np.maximum(polling_work * model.service_rates, model.arrival_rates * waits)
    means = np.maximum(means, economic_batches(model, usual_cost(model)) / 2)
    return np.where(polling_work > 0, np.minimum(means, model.capacities), model.capacities)


def best_plan(
    model: Dynamics, means: Floats, room: float, order: int, most_grades: int
) -> Plan | None:
    """Marginals with ``room`` entries in all, for groups of up to ``order`` queues, if any fit."""
    size, tokens = len(means), model.each(job_tokens)[:, 0]
    reaches = REACH * (means + 0.5) * tokens
    # A finite queue could be abandoned at its marginal's end, unless that costs more than all do.
    dear = ABANDONING * model.holding_costs @ means / model.holding_costs * tokens
    ends = np.where(model.buffered, np.minimum(np.maximum(reaches, dear), model.tops), reaches)
    needed = int(ends.max()) + 3
    # More grades than this would only reach counts that hardly ever occur.
    ample = max(int(needed * 2 * SPAN / REACH), needed - 2 if model.buffered.any() else 0, 3)
    marks = min(max(needed, LEAST_MARKS), MOST_MARKS, int(room / size))
    if marks < LEAST_MARKS:
        return None
    own = max(int(SINGLES_SHARE * room / size), marks // 2)
    own = marks if model.buffered.any() else min(own, marks)
    spare, usual = room - size * own, math.ceil(SHORT_REACH * reaches.mean() / REACH)
    for members in range(min(order, size), 1, -1):
        (least, most), count = GRADES[members], math.comb(size, members)
        enough = min(TRIPLES_PER_PAIR * math.comb(size, 2), count) if members == 3 else size / 2
        grades = max(int((spare / count) ** (1 / members)), min(least, usual))
        grades = min(grades, most, most_grades, own - 2, ample)
        count = min(count, int(spare / grades**members))
        coarse = members == 3 and SPAN * np.median(means) > COARSEST * grades
        if count >= enough and not coarse:
            return Plan(means, own, grades, _choose_groups(model, means, members, count))
    return Plan(means, marks, 1, np.zeros((0, 2), np.int64))
