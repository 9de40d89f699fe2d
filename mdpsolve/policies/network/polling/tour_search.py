"""Finding a good visit sequence, by simulated annealing on its cost. No bound rests on this."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import kernel
from mdpsolve.models.network.dynamics.dynamics import Dynamics

#: A sequence has at most so many visits for each point, and its Lyapunov function so many coefficients.
VISITS_PER_POINT, MOST_COEFFICIENTS = 8, 16_000_000
#: Pricing goes round the sequence until the cost changes by less than this share, or so many times.
SETTLED, MOST_ROUNDS = 1e-4, 40
#: A run cools from the first temperature to the second, as shares of the cost for each point.
HOT, COLD = 0.04, 0.002
#: The first run's steps for each point. Each later one of so many runs is twice as long.
FIRST_STEPS, RUNS = 50, 7
#: Steps times visits between two turns for Python: about a hundredth of a second.
SLICE = 100_000
#: An exact price costs about as much as one rough price for so many points.
POINTS_PER_PRICE = 4
#: Pauses are tried in steps of this factor, from the time between two arrivals.
PAUSE_STEP = 1.1


class Prices(NamedTuple):
    """A network, for pricing sequences. Queues that are not polled have no load, noise or weight."""

    loads: Floats
    noise: Floats
    weights: Floats
    times: Floats  # by demand point and demand point: E[T] for the journey
    squares: Floats  # E[T²] / 2
    costs: Floats


def short_tour(model: Dynamics, points: Ints) -> Ints:
    """The quickest tour of some demand points, of node order and the nearest-neighbour ones."""
    return _short_tour(model, tuple(points.tolist())).copy()


@functools.lru_cache(maxsize=1)  # every guard of a network asks for the same one
def _short_tour(model: Dynamics, chosen: tuple[int, ...]) -> Ints:
    points, size = np.array(chosen, np.int64), len(chosen)
    times, everyone = model.graph.travel_times[np.ix_(points, points)], np.arange(size)
    tours, visited = everyone[:, None], np.eye(size, dtype=bool)
    for _ in range(size - 1):
        nearest = np.where(visited, np.inf, times[tours[:, -1]]).argmin(axis=1)
        tours, visited[everyone, nearest] = np.column_stack([tours, nearest]), True
    tours = np.vstack([everyone, tours])
    lengths = times[tours, np.roll(tours, -1, axis=1)].sum(axis=1)
    return points[tours[np.argmax(lengths <= lengths.min() * (1 + 1e-9))]]


def prices_of(model: Dynamics, tour: Ints, pause: float = 0.0) -> Prices:
    """For sequences of the same points as ``tour``, with each journey longer by ``pause``."""
    size = len(model.queues)
    polled = np.isin(np.arange(size), tour)
    times, squares, costs = np.ascontiguousarray(model.graph.journeys(size)[:3, :size])
    journeys = times + pause, squares + times * pause + pause**2 / 2, costs
    return Prices(
        model.loads * polled, model.work_noise * polled, model.work_costs * polled, *journeys
    )


def best_pause(model: Dynamics, tour: Ints) -> tuple[float, float]:
    """The idle time at each visit that gives the least fluid cost, and what it saves."""
    if len(tour) == 1 or not model.graph.costs.any():
        return 0.0, 0.0
    prices, best, pause = prices_of(model, tour), 0.0, 1 / float(model.arrival_rates.sum())
    least = first = price(prices, tour, False)
    while (cost := price(prices._replace(times=prices.times + pause), tour, False)) < least:
        best, least, pause = pause, cost, pause * PAUSE_STEP
    return best, first - least


@kernel(fastmath=True)
def _fluid(prices: Prices, tour: Ints, ages: Floats) -> tuple[float, float]:
    """The cycle time, and the cost without randomness. Fills in each queue's age at its visits."""
    loads, cycle, paid = prices.loads, 0.0, 0.0
    for visit in range(len(tour)):
        cycle += prices.times[tour[visit - 1], tour[visit]]
        paid += prices.costs[tour[visit - 1], tour[visit]]
    cycle /= 1 - loads.sum()
    emptied, cost = np.zeros(len(loads)), 0.0
    for visit in range(len(tour)):
        emptied[tour[visit]] = cycle * ((visit + 1) / len(tour) - 1)
    for _ in range(MOST_ROUNDS):
        before, cost, clock = cost, paid, 0.0
        for visit in range(len(tour)):
            queue = tour[visit]
            clock += prices.times[tour[visit - 1], queue]
            ages[visit] = age = clock - emptied[queue]
            busy = age * loads[queue] / (1 - loads[queue])
            cost += prices.weights[queue] * busy * age / 2
            emptied[queue] = clock = clock + busy
        for queue in range(len(loads)):
            emptied[queue] = (emptied[queue] - clock) * cycle / clock
        if abs(cost - before) <= SETTLED * cost:
            break
    return cycle, cost / cycle


@kernel(fastmath=True)
def price(prices: Prices, tour: Ints, exact: bool) -> float:
    """The mean of ``weights @ work``, plus the cost of switching; or only its fluid part.

    The rest is what the variances of arrivals and journeys add to the drift of the Lyapunov function's
    quadratic part P. A visit changes one row of P, so a round costs visits times queues.
    """
    loads, weights, size = prices.loads, prices.weights, len(prices.loads)
    ages = np.empty(len(tour))
    cycle, fluid = _fluid(prices, tour, ages)
    if not exact:
        return fluid
    load, start, level, cost = loads.sum(), 0.0, 0.0, 0.0
    for queue in range(size):
        start += weights[queue] * loads[queue] / (2 * load * (1 - load))  # P, for equal weights
    matrix, pull = np.full((size, size), start), np.full(size, start * load)  # P, and P @ loads
    level = start * prices.noise.sum()
    for _ in range(MOST_ROUNDS):
        before, cost = cost, fluid
        for visit in range(len(tour) - 1, -1, -1):
            queue, last = tour[visit], tour[visit - 1]
            own, row, total = loads[queue], matrix[queue], 0.0
            old, stretch = row[queue], 1 / (1 - own)
            for other in range(size):
                rest = pull[other] - row[other] * own
                row[other] = (weights[other] / 2 + rest) * stretch
                pull[other] = rest + row[other] * own
                total += row[other] * loads[other]
            total -= row[queue] * own
            row[queue] = (weights[queue] / 2 + total) * stretch
            pull[queue] = total + row[queue] * own
            for other in range(size):
                matrix[other, queue] = row[other]
            level += (row[queue] - old) * prices.noise[queue]
            time = prices.times[last, queue]
            spread = 2 * prices.squares[last, queue] - time**2
            cost += (level * (time + ages[visit] * own * stretch) + pull[queue] * spread) / cycle
        if abs(cost - before) <= SETTLED * cost:
            break
    return cost


@kernel()
def _changed(tour: Ints, draws: Floats, out: Ints) -> int:
    """Write a neighbour of ``tour``, turned to start at a random visit. Return its length."""
    count = len(tour)
    turn, cut = int(draws[1] * count), int(draws[2] * count)
    span = 1 + int(draws[3] ** 3 * (count - 1))  # mostly short
    for visit in range(count):
        out[visit] = tour[(visit + turn) % count]
    kind, length = int(draws[0] * 6), count
    if kind == 0:  # drop the last visits
        length -= span
    elif kind <= 2:  # repeat some visits, or put one in the place of the last
        length += span if kind == 1 else 0
        for place in range(span if kind == 1 else 1):
            out[length - 1 - place] = tour[cut - place]
    elif kind == 3:  # reverse the first visits
        for place in range(span + 1):
            out[place] = tour[(turn + span - place) % count]
    elif kind == 4:  # move them
        cut = max(cut, span)
        for place in range(cut + 1):
            out[place] = tour[(turn + (place + span) % (cut + 1)) % count]
    else:
        out[0], out[cut] = out[cut], out[0]
    kept = 1
    for visit in range(1, length):
        if out[visit] != out[kept - 1]:
            out[kept] = out[visit]
            kept += 1
    return kept - 1 if out[kept - 1] == out[0] else kept


@kernel()
def _anneal(prices: Prices, tour: Ints, draws: Floats, heat: float, exact: bool, most: int) -> Ints:
    """Take a step for each line of uniform draws."""
    cost, out = price(prices, tour, exact), np.empty(2 * most, np.int64)
    seen = np.full(len(prices.loads), -1)
    for step in range(len(draws)):
        length, missing = _changed(tour, draws[step], out), 0
        for visit in range(length):
            seen[out[visit]] = step
        for queue in tour:
            missing += seen[queue] != step
        if not missing and length <= most:
            trial = price(prices, out[:length], exact)
            if trial < cost * (1 - heat * np.log(1 - draws[step, 4])):
                tour, cost = out[:length].copy(), trial
    return tour


def search_tours(
    model: Dynamics, start: Ints, runs: int = RUNS, pause: float = 0.0
) -> Iterator[Ints | None]:
    """Sequences of the points of ``start``: each that beats the last, and None now and then.

    A run cools on the fluid cost, which is quick, and then on the exact one.
    """
    size, rng, prices = len(start), np.random.default_rng(0), prices_of(model, start, pause)
    most = max(min(VISITS_PER_POINT * size, MOST_COEFFICIENTS // len(model.queues) ** 2), size)
    best = np.array(start, np.int64)
    least = price(prices, best, True) if size > 2 else 0.0
    for run in range(runs if size > 2 else 0):
        before = best
        # Growing a sequence visit by visit is slow, so every other run starts from several rounds.
        tour = np.tile(best, min(2, most // len(best))) if run % 2 else best
        for exact in (False, True):
            effort = 1 + exact * len(model.queues) // POINTS_PER_PRICE
            steps = FIRST_STEPS * size * 2**run // effort
            hot, done = np.sqrt(HOT * COLD) if exact else HOT, 0
            while done < steps:
                count = 1 + min(SLICE // (len(tour) * effort), steps // 20)
                heat = hot * (COLD / hot) ** (done / steps) / size
                tour = _anneal(prices, tour, rng.random((count, 5)), heat, exact, most)
                done += count
                if (cost := price(prices, tour, True)) < least * (1 - SETTLED):
                    best, least = tour, cost
                yield None
        if best is not before:
            yield np.roll(best, -best.argmin())
