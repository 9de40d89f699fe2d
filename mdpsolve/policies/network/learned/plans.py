"""Plans: lists of queues to empty, each ending in a visit sequence, with their exact Lyapunov functions.

A plan empties one queue, and then follows its *parent*. The first is the sequence from its first
visit. Each Lyapunov function is quadratic (see `PollingLyapunov`), and differs from its parent's in one
row. So all of them are found in a time that is linear in the queues and in the plans.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.polling.lyapunov import PollingLyapunov
from mdpsolve.policies.network.polling.sequence import check_tour

#: In planning, finite queues bring no more work than this share of what the others leave free.
FINITE_SHARE = 0.9
#: Working out the Lyapunov functions takes plans × queues² numbers. More are refused.
MOST_COEFFICIENTS = 50_000_000


def planning_model(model: Dynamics) -> Dynamics:
    """Plans know nothing of capacities, so finite queues are thinned until polling is stable."""
    finite, room = model.loads[model.buffered].sum(), FINITE_SHARE * (1 - model.unlimited_load)
    if finite <= room:
        return model
    rates = model.arrival_rates * np.where(model.buffered, room / finite, 1)
    queues = [replace(q, arrival_rate=rate) for q, rate in zip(model.queues, rates, strict=True)]
    return model.with_queues(queues)


@dataclass(frozen=True, eq=False)
class Plans:
    """Plan p empties the queue ``aims[p]``, and goes on as the earlier plan ``parents[p]``."""

    tour: Ints
    aims: Ints
    parents: Ints

    @classmethod
    def of_tour(cls, tour: Ints) -> "Plans":
        """A plan for each visit of a visit sequence."""
        return cls(tour, np.roll(tour[::-1], 1), np.maximum(np.arange(len(tour)) - 1, 0))

    def check(self, model: Dynamics) -> None:
        """Refuse plans that do not fit the network."""
        tour, aims, parents, size = self.tour, self.aims, self.parents, len(model.queues)
        model.require_stable()
        if not (
            set(tour.tolist()) == set(aims.tolist()) == set(range(size))
            and aims.shape == parents.shape
            and len(aims) * size**2 <= MOST_COEFFICIENTS
            and aims[0] == tour[0]
            and np.all((parents >= 0) & (parents < np.maximum(np.arange(len(aims)), 1)))
        ):
            raise InputError("the plans do not fit their network")
        check_tour(model, tour)


class PlanRule(NamedTuple):
    """`Plans`, for compiled code. With u the work, each value is taken less the first's u'Pu."""

    aims: Ints
    parents: Ints
    #: Three sets of coefficients, each by queue (and last for 1) and plan: of the change in the
    #: quadratic part, over the aim's work; of the linear part; and of its rise with time.
    lines: Floats
    #: By plan: the change in the coefficient of the aim's variance, and the rise's own rise.
    ends: Floats
    journeys: Floats  # E[T], E[T²] / 2 and the cost, by node and queue
    phase_counts: Ints
    work: Floats  # by queue and phases left of one job
    spread: Floats  # the variance of that work
    sums: Floats  # scratch space, like `lines` without the queues
    scores: Floats  # by plan: the Lyapunov function at the server's node


def _depth_first(plans: Plans, matrix: Floats) -> Iterator[int]:
    """Each plan, with ``matrix`` as its parent left it. A plan may change its aim's row and column."""
    children: list[list[int]] = [[] for _ in plans.aims]
    for plan, parent in enumerate(plans.parents[1:].tolist(), 1):
        children[parent].append(plan)
    yield 0
    path = [(0, matrix[plans.aims[0]].copy())]
    while path:
        plan, row = path[-1]
        if children[plan]:
            child = children[plan].pop()
            path.append((child, matrix[plans.aims[child]].copy()))
            yield child
        else:
            matrix[plans.aims[plan]] = matrix[:, plans.aims[plan]] = row
            path.pop()


def plan_rule(model: Dynamics, plans: Plans) -> PlanRule:
    """Work out the Lyapunov functions."""
    model = planning_model(model)
    size, count, loads, noise = len(model.queues), len(plans.aims), model.loads, model.work_noise
    polling = PollingLyapunov(model, model.work_costs, plans.tour)
    journeys = model.graph.journeys(size)
    lines, ends = np.zeros((3, count, size + 1)), np.zeros((2, count))
    changes, linear, rises = lines
    matrix = polling.quadratic(0)
    for plan in _depth_first(plans, matrix):
        aim, parent = plans.aims[plan], plans.parents[plan]
        if plan == 0:
            linear[0] = *polling.linear(0)[aim], polling.constant[0, aim]
        else:
            time, square, cost = journeys[:3, aim, plans.aims[parent]]
            line, before = linear[parent] + time * rises[parent], matrix[aim].copy()
            line[-1] += square * ends[1, parent] + cost
            matrix[aim] = matrix[:, aim] = line[aim] = 0
            row = (model.work_costs / 2 + matrix @ loads) / (1 - loads[aim])
            row[aim] = 0
            row[aim] = (model.work_costs[aim] / 2 + row @ loads) / (1 - loads[aim])
            matrix[aim] = matrix[:, aim] = row
            line[aim] = (np.diag(matrix) @ noise - polling.gain + line[:-1] @ loads) / (
                1 - loads[aim]
            )
            linear[plan], change = line, row - before
            changes[plan, :-1] = 2 * change
            changes[plan, aim] = ends[0, plan] = change[aim]
        rises[plan, :-1] = model.work_costs + 2 * matrix @ loads
        rises[plan, -1] = np.diag(matrix) @ noise + linear[plan, :-1] @ loads - polling.gain
        ends[1, plan] = rises[plan, :-1] @ loads
    levels = np.arange(model.phase_counts.max() + 1)
    return PlanRule(
        np.array(plans.aims, np.int64),
        np.array(plans.parents, np.int64),
        np.ascontiguousarray(lines.transpose(0, 2, 1)),
        ends,
        np.ascontiguousarray(journeys[:3]),
        model.phase_counts,
        model.each(lambda queue: queue.work(levels)),
        model.each(lambda queue: queue.work_variance(levels)),
        np.zeros((3, count)),
        np.zeros(count),
    )


def with_scratch(rule: PlanRule) -> PlanRule:
    """The same rule, for another thread."""
    return rule._replace(sums=0 * rule.sums, scores=0 * rule.scores)


@lean_kernel
def _left(amounts: Floats, count: int, level: int) -> float:
    if count == 1:
        return float(level * amounts[1])
    return float(level // count * amounts[count] + amounts[level % count])


@lean_kernel
def best_plan(rule: PlanRule, node: int, levels: Ints) -> tuple[int, bool]:
    """The plan of least value whose aim has jobs, or -1; and whether waiting would lower that."""
    size, count, counts = len(levels), len(rule.aims), rule.phase_counts
    changes, linear, rises = rule.sums[0], rule.sums[1], rule.sums[2]
    for plan in range(count):
        changes[plan] = 0.0
        linear[plan], rises[plan] = rule.lines[1, size, plan], rule.lines[2, size, plan]
    for queue in range(size):
        if levels[queue]:
            work = _left(rule.work[queue], counts[queue], levels[queue])
            for part in range(3):
                sums, line = rule.sums[part], rule.lines[part, queue]
                for plan in range(count):
                    sums[plan] += work * line[plan]
    best, least = -1, np.inf
    times, squares, costs = rule.journeys[0, node], rule.journeys[1, node], rule.journeys[2, node]
    for plan in range(count):
        aim = rule.aims[plan]
        changes[plan] = (
            changes[plan] * _left(rule.work[aim], counts[aim], levels[aim])
            + rule.ends[0, plan] * _left(rule.spread[aim], counts[aim], levels[aim])
            + changes[rule.parents[plan]]
        )
        journey = times[aim] * rises[plan] + squares[aim] * rule.ends[1, plan] + costs[aim]
        rule.scores[plan] = score = changes[plan] + linear[plan] + journey
        if levels[aim] and score < least:
            best, least = plan, score
    return best, best >= 0 and rises[best] + times[rule.aims[best]] * rule.ends[1, best] < 0
