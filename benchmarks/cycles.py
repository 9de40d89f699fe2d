"""The best threshold cycle of a line, found with a simulator that shares no code with mdpsolve.

The server goes round the products in a fixed order. It moves on once its queue is empty and the next
one holds a threshold of jobs. The line must have an edge between every two products, and no buffers.
"""

import itertools

import numba
import numpy as np
from scipy import stats

SEARCH_EVENTS, RUN_EVENTS, RUNS = 1_500_000, 2_500_000, 20


@numba.njit
def _cost(line, order, thresholds, events, seed):
    """The mean cost over whole cycles, after three of warming up."""
    arrivals, services, holding, rates, costs = line
    np.random.seed(seed)
    size, total = len(order), arrivals.sum()
    sums, jobs = np.cumsum(arrivals), np.zeros(size, np.int64)
    place, cycles, count, held, paid, time = 0, -3, 0, 0.0, 0.0, 0.0
    while True:
        here, there = order[place], order[(place + 1) % size]
        moving = jobs[here] == 0 and jobs[there] >= thresholds[there]
        rate = total + (rates[here, there] if moving else services[here] * (jobs[here] > 0))
        time, paid, count = time + 1 / rate, paid + held / rate, count + 1
        pick = np.random.random() * rate
        if pick < total:
            queue = min(np.searchsorted(sums, pick), size - 1)
            jobs[queue] += 1
            held += holding[queue]
        elif not moving:
            jobs[here] -= 1
            held -= holding[here]
        else:
            paid, place = paid + costs[here, there], (place + 1) % size
            if place == 0:
                cycles += 1
                if cycles > 0 and count >= events:
                    return paid / time
                if cycles == 0:
                    count, paid, time = 0, 0.0, 0.0


def _cheapest_order(costs):
    """Held and Karp's recursion over the sets of products visited."""
    others = range(1, len(costs))
    best = {(frozenset([last]), last): (costs[0, last], [0, last]) for last in others}
    for count in range(2, len(costs)):
        for seen in map(frozenset, itertools.combinations(others, count)):
            for last in seen:
                ways = (best[seen - {last}, before] for before in seen - {last})
                best[seen, last] = min((c + costs[way[-1], last], [*way, last]) for c, way in ways)
    ways = (best[frozenset(others), last] for last in others)
    return min((cost + costs[way[-1], 0], way) for cost, way in ways)


def best_cycle(network):
    """The cost and its 95% half-width on fresh runs, the order, and each product's threshold."""
    rates, costs = np.zeros((2, len(network.nodes), len(network.nodes)))
    for edge in network.edges:
        ends = network.node_index(edge.source), network.node_index(edge.target)
        rates[ends], costs[ends] = edge.rate, edge.cost
    arrivals, holding = np.array(network.arrival_rates), np.array(network.holding_costs)
    line = arrivals, np.array(network.service_rates), holding, rates, costs
    money, order = _cheapest_order(costs)
    order, away = np.array(order), 1 - arrivals / network.service_rates
    lots = arrivals * away * np.sqrt(2 * money / (holding * arrivals * away).sum())

    def cost(thresholds):
        return _cost(line, order, thresholds, SEARCH_EVENTS, 0)

    # The line waits before whichever product is last to reach its threshold.
    shapes = [np.ones(len(lots)), *np.where(np.eye(len(lots)), 1, 0.6)]
    starts = (np.ceil(lots * shape * scale) for shape in shapes for scale in (0.8, 0.9, 1, 1.1))
    best = min(starts, key=cost)
    least = cost(best)
    for step in (0.2, 0.1, 0.05):
        for product, sign in itertools.product(range(len(best)), (-1, 1)):
            trial = best.copy()
            trial[product] += sign * np.ceil(step * best[product])
            if (value := cost(trial)) < least:
                best, least = trial, value
    runs = [_cost(line, order, best, RUN_EVENTS, seed + 1) for seed in range(RUNS)]
    half_width = stats.sem(runs) * stats.t.ppf(0.975, RUNS - 1)
    return np.mean(runs), half_width, order.tolist(), best.astype(int).tolist()
