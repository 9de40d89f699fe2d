"""The compiled search of the K-stop and (K from L)-stop heuristics.

`plain.py` states the same choice as the paper does, and the tests hold the two together.

Routes are walked depth first, in node order, so each shares the work on its prefix. Along a route,
the clock and the reward are affine in the time at which the first stop is reached. They are kept
as their values for a start at that stop, and their slopes. Every term is then positive, and a
relative tolerance tells a tie from a rounding error.
"""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve._core.compiled.simd import WIDTH, lanes_less, load
from mdpsolve.models.network.dynamics.graph import TIE
from mdpsolve.policies.dispatch import NO_TARGET, chooser

#: A route's standing: the paper's σ1 is HIGH and its σ2 is LOW.
INELIGIBLE, LOW, HIGH = 0, 1, 2
ANY = -1
#: A shortcut's test is this much easier to pass than the true one, so that it skips no tie. A
#: yardstick is lowered by less, so that the routes that tie with it are found again.
SCREEN, NEAR_TIE = 100 * TIE, 10 * TIE
# The columns of `RouteRule.trail`.
CLOCK, CLOCK_SLOPE, REWARD, REWARD_SLOPE, WORK, WORK_SLOPE, TRAVEL, RETURNED, TRAIL = range(9)


class Queues(NamedTuple):
    """A network as the index rules see it."""

    travel_times: Floats  # by node and demand point
    next_hops: Ints
    phase_counts: Ints
    work: Floats  # by queue and phases left of one job
    loads: Floats
    reward_rates: Floats  # cμ
    load: float


class RouteRule(NamedTuple):
    """A heuristic's settings, and scratch space for one thread."""

    queues: Queues
    stops: int
    shortlist: int  # L
    clusters: Ints  # by demand point, numbered from 0
    cluster_count: int
    quota: int  # places on the shortlist that each cluster is sure of
    growth: Floats  # ρ_i / (1 - ρ_i): service time added by each unit of delay
    nearest: Floats  # by demand point: the least travel time to it from another
    longest: float  # the greatest travel time between demand points
    thresholds: Ints  # by demand point and queue: no lower level is worth leaving the point for
    ways_out: Ints  # by node: the first step toward every other demand point, or -1 if they differ
    members: Ints
    backlog: Floats  # by demand point: the time to empty it, starting now
    scores: Floats
    marks: Ints
    starts: Ints  # by demand point: whether a route may start there
    trail: Floats  # by depth
    positions: Ints  # by depth: the stop's position in `members`
    best: Ints  # the best route, ended by -1


@inline_kernel
def queue_work(queues: Queues, levels: Ints, queue: int) -> float:
    """The expected work in a queue."""
    count = queues.phase_counts[queue]
    if count == 1:
        return float(levels[queue] * queues.work[queue, 1])
    whole, left = divmod(levels[queue], count)
    return float(whole * queues.work[queue, count] + queues.work[queue, left])


@inline_kernel
def shortlist(rule: RouteRule, node: int, levels: Ints) -> None:
    """Fill ``backlog``, and ``members`` with the demand points that routes may use, in order."""
    queues, size = rule.queues, len(levels)
    for queue in range(size):
        rule.backlog[queue] = queue_work(queues, levels, queue) * (1 + rule.growth[queue])
    if rule.shortlist == size:
        return
    busy = node < size and levels[node] > 0
    for queue in range(size):
        travel = queues.travel_times[node, queue]
        time = rule.backlog[queue] + rule.growth[queue] * travel
        share = time / (time + travel) if queue != node else 1.0 * busy
        rule.scores[queue] = queues.reward_rates[queue] * share
        rule.marks[queue] = (
            HIGH if busy or (queue != node and share >= queues.load * (1 - TIE)) else LOW
        )
    taken = 0
    for cluster in range(rule.cluster_count if rule.quota else 0):
        for _ in range(rule.quota):
            taken += _take_best(rule, cluster)
    for _ in range(rule.shortlist - taken):
        _take_best(rule, ANY)
    taken = 0
    for queue in range(size):
        if rule.marks[queue] == INELIGIBLE:
            rule.members[taken], taken = queue, taken + 1


@inline_kernel
def _take_best(rule: RouteRule, cluster: int) -> int:
    best, mark, score = -1, INELIGIBLE, np.inf
    for queue in range(len(rule.scores)):
        if cluster in (ANY, rule.clusters[queue]) and (
            rule.marks[queue] > mark or (rule.marks[queue] == mark and rule.scores[queue] > score)
        ):
            best, mark, score = queue, rule.marks[queue], rule.scores[queue] * (1 + TIE)
    if best >= 0:
        rule.marks[best] = INELIGIBLE
    return int(best >= 0)


@inline_kernel
def _may_beat(rule: RouteRule, index: float, surplus: float, clock: float, more: int) -> bool:
    """Whether up to ``more`` further stops could lift a route's index to ``index``.

    ``surplus`` is its reward less ``index`` times its ``clock``. A stop adds to that only if its
    reward rate exceeds the index. Such a stop is granted the latest possible start, which gives
    the most work, and is charged the shortest possible journey.
    """
    queues = rule.queues
    backlog, growth, travel = 0.0, 0.0, rule.longest
    for position in range(rule.shortlist if more > 1 else 0):
        queue = rule.members[position]
        if not rule.marks[queue]:
            backlog, growth = max(backlog, rule.backlog[queue]), max(growth, rule.growth[queue])
    for _ in range(more - 1):
        clock = (clock + travel) * (1 + growth) + backlog
    total, most = 0.0, -np.inf
    for position in range(rule.shortlist):
        queue = rule.members[position]
        if not rule.marks[queue]:
            time = rule.backlog[queue] + rule.growth[queue] * (clock + travel)
            gain = max(queues.reward_rates[queue] - index, 0.0) * time - index * rule.nearest[queue]
            total, most = total + max(gain, 0.0), max(most, gain)
    return surplus + (most if most <= 0 else min(total, more * most)) >= 0


@inline_kernel
def _may_end_better(
    rule: RouteRule, depth: int, lead: float, busy: bool, standing: int, index: float
) -> bool:
    """Whether some last stop, at ``depth``, might displace the best route. A pack is tried at once.

    These are the tests of `search`, each a little easier to pass. Every demand point must be on
    the shortlist, and fit in a few packs.
    """
    queues, trail, size, slack = rule.queues, rule.trail, rule.shortlist, 1 + SCREEN
    free = (1 << size) - 1
    for level in range(depth):
        free ^= 1 << rule.positions[level]
    for at in range(0, size, WIDTH):
        count = size - at
        growth, rates = load(rule.growth, at, count, 0.0), load(queues.reward_rates, at, count, 0.0)
        leg = load(queues.travel_times, rule.positions[depth - 1] * size + at, count, 0.0)
        start = leg + trail[depth, CLOCK]
        time = load(rule.backlog, at, count, 0.0) + growth * start
        time_slope = growth * trail[depth, CLOCK_SLOPE]
        clock, clock_slope = start + time, time_slope + trail[depth, CLOCK_SLOPE]
        reward = rates * time + trail[depth, REWARD]
        reward_slope = rates * time_slope + trail[depth, REWARD_SLOPE]
        rising = lanes_less(reward * clock_slope * slack, clock * reward_slope)
        taken, travel = clock + clock_slope * lead, leg + trail[depth, TRAVEL]
        worse = lanes_less((reward + reward_slope * lead) * slack, taken * index)
        share = (1 - queues.load) + SCREEN
        low = lanes_less(taken * share, travel + lead) | lanes_less(clock * share, travel)
        low *= not busy
        hopeless = (worse | low) if standing == HIGH else (worse & low) if standing == LOW else 0
        if (free >> at) & ~(rising | hopeless) & ((1 << WIDTH) - 1):
            return True
    return False


@inline_kernel
def search(
    rule: RouteRule, node: int, levels: Ints, stops: int, standing: int, index: float
) -> tuple[int, float]:
    """Put the best route of up to ``stops`` stops in ``rule.best``; return its standing and index.

    Call `shortlist` first. Routes start at the demand points marked in ``rule.starts``. A
    ``standing`` and ``index`` that some route is known to exceed let more be skipped.
    """
    queues = rule.queues
    trail = rule.trail
    positions = rule.positions
    marks = rule.marks
    busy, rho = node < len(levels) and levels[node] > 0, queues.load
    staying = queues.reward_rates[node] * (1 - rho) if busy else 0.0
    packed = rule.shortlist == len(levels) <= 4 * WIDTH
    marks[:] = 0
    trail[0, :] = 0.0
    trail[0, CLOCK_SLOPE] = 1.0
    depth, positions[0], rule.best[0], lead = 0, -1, -1, 0.0
    while depth >= 0:
        positions[depth] += 1
        if positions[depth] == rule.shortlist:
            depth -= 1
            if depth >= 0:
                marks[rule.members[positions[depth]]] = 0
            continue
        queue = rule.members[positions[depth]]
        if marks[queue] or (depth == 0 and not rule.starts[queue]):
            continue
        if depth == 0:
            lead, leg = queues.travel_times[node, queue], 0.0
        else:
            leg = queues.travel_times[rule.members[positions[depth - 1]], queue]
        time = rule.backlog[queue] + rule.growth[queue] * (trail[depth, CLOCK] + leg)
        time_slope = rule.growth[queue] * trail[depth, CLOCK_SLOPE]
        clock = trail[depth, CLOCK] + leg + time
        clock_slope = trail[depth, CLOCK_SLOPE] + time_slope
        reward = trail[depth, REWARD] + queues.reward_rates[queue] * time
        reward_slope = trail[depth, REWARD_SLOPE] + queues.reward_rates[queue] * time_slope
        work, work_slope = trail[depth, WORK] + time, trail[depth, WORK_SLOPE] + time_slope
        served = work + lead * work_slope
        earned, taken = reward + lead * reward_slope, clock + lead * clock_slope
        travel, returned = trail[depth, TRAVEL] + leg, trail[depth, RETURNED] > 0 or queue == node
        if busy and not returned:
            needed = earned / served * rho + staying
            if earned < needed * (taken + queues.travel_times[queue, node]) * (1 - TIE):
                continue  # φ < β here, and so for every longer route too
        better = earned > index * (1 + TIE) * taken
        if (better or standing < HIGH) and clock * reward_slope <= reward * clock_slope * (1 + TIE):
            # ψ ≥ γ says that at least the share ρ of the time is spent serving.
            serving = served >= rho * taken * (1 - TIE)
            high = busy or (serving and work >= rho * clock * (1 - TIE) * (depth > 0))
            rank = HIGH if high else LOW
            if rank > standing or (rank == standing and better):
                standing, index = rank, earned / taken
                for level in range(depth + 1):
                    rule.best[level] = rule.members[positions[level]]
                rule.best[depth + 1] = -1
        if depth + 1 < stops:
            marks[queue], more = 1, stops - depth - 1
            floor = index * (1 - SCREEN)
            if (
                standing == HIGH
                and more > 1
                and not _may_beat(rule, floor, earned - floor * taken, taken, more)
            ):
                marks[queue] = 0
                continue
            depth += 1
            trail[depth, CLOCK], trail[depth, CLOCK_SLOPE] = clock, clock_slope
            trail[depth, REWARD], trail[depth, REWARD_SLOPE] = reward, reward_slope
            trail[depth, WORK], trail[depth, WORK_SLOPE] = work, work_slope
            trail[depth, TRAVEL], trail[depth, RETURNED], positions[depth] = travel, returned, -1
            if (
                more == 1
                and packed
                and not _may_end_better(rule, depth, lead, busy, standing, index)
            ):
                marks[queue], depth = 0, depth - 1
    return standing, index


@chooser(RouteRule)
@inline_kernel
def choose_route(rule: RouteRule, node: int, levels: Ints, target: int) -> tuple[int, int]:
    """The step toward the first stop of the best route, or ``node`` if none is eligible."""
    hops, size = rule.queues.next_hops[node], len(levels)
    if node < size and levels[node]:
        reached = False
        for queue in range(size):
            reached |= levels[queue] >= rule.thresholds[node, queue]
        if not reached:
            return node, NO_TARGET
    elif rule.ways_out[node] >= 0:
        return rule.ways_out[node], NO_TARGET  # with nothing to serve, any one stop is eligible
    shortlist(rule, node, levels)
    for queue in range(size):
        rule.starts[queue] = queue != node
    # The first stop of an eligible route is eligible alone, so with one way out, one stop will do.
    stops = 1 if rule.ways_out[node] >= 0 else rule.stops
    two_passes = stops > 2 and rule.shortlist > 3
    standing, index = search(rule, node, levels, 2 if two_passes else stops, INELIGIBLE, 0.0)
    if standing == INELIGIBLE:
        return node, NO_TARGET
    hop = hops[rule.best[0]]
    if two_passes:
        # The best short route is a yardstick, against which most long ones can be skipped. Those
        # that take the same first step matter only if some other route is as good.
        for queue in range(size):
            rule.starts[queue] = queue != node and hops[queue] != hop
        standing, index = search(rule, node, levels, stops, standing, index * (1 - NEAR_TIE))
        if rule.best[0] >= 0:
            rival = rule.best[0]
            for queue in range(size):
                rule.starts[queue] = queue != node and (hops[queue] == hop or queue == rival)
            search(rule, node, levels, stops, standing, index * (1 - NEAR_TIE))
            hop = hops[rule.best[0]]
    return hop, NO_TARGET
