"""Lot sizes from a fluid model, which set the scale of thresholds and of simulated runs.

A round of length T costs H T + K / T, where K is the money for its changeovers, and H is
Σ c λ (1 - ρ) / 2. It cannot be shorter than S / (1 - Σ ρ), where S is their time. The *price of time*
is the multiplier of that constraint. With it, each product has its economic batch. A longer round has
idle time, which lowers H, since the queue where the server idles stays empty.
"""

import math

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.network.dynamics.batches import economic_batches
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.learned.plans import planning_model
from mdpsolve.policies.network.learned.sheet import direct_hops
from mdpsolve.policies.network.polling.tour_search import short_tour

#: Time has at least this share of the price that it would have if money were no object.
LEAST_PRICE = 0.5
#: The order is improved from so many starts for each point, within this work: starts × points³.
STARTS_PER_POINT, MOST_WORK = 8, 200_000
#: Idle time is shared out at one of so many levels.
LEVELS = 400
#: No run could tell a larger batch from this one.
MOST_BATCH = 10**9


def _changeovers(model: Dynamics) -> tuple[Floats, Floats]:
    """By node and queue, the mean time and the money of going there directly."""
    hops, graph = direct_hops(model), model.graph
    at, queues = np.mgrid[: hops.shape[0], : hops.shape[1]]
    times, money = np.zeros(hops.shape), np.zeros(hops.shape)
    while (moving := (after := hops[at, queues]) != at).any():
        times[moving] += 1 / graph.rates[at[moving], after[moving]]
        money[moving] += graph.costs[at[moving], after[moving]]
        at = after
    return times, money


def _improved(prices: Floats, order: Ints) -> Ints:
    """Exchange two neighbouring stretches of the order, for as long as that lowers its price."""
    i, j, k = np.ogrid[: len(order), : len(order), : len(order)]
    while True:
        links = prices[np.ix_(order, np.roll(order, -1))]
        savings = links[i, i] + links[j, j] + links[k, k] - links[i, j] - links[k, i] - links[j, k]
        savings = np.where((i < j) & (j < k), savings, 0)
        if savings.max() <= 1e-9 * links.trace():
            return order
        cuts = np.array(np.unravel_index(savings.argmax(), savings.shape)) + 1
        head, first, second, tail = np.split(order, cuts)
        order = np.concatenate([head, second, first, tail])


def _along(order: Ints, amounts: Floats) -> float:
    return float(amounts[np.roll(order, 1), order].sum())


def _away(rates: Floats, loads: Floats) -> Floats:
    """By queue, the share of a round in which the server does not idle there.

    A queue's holding cost grows at one of the ``rates`` meanwhile. So the idle time goes to the queues
    with the highest, until all of them cost the same when the server comes.
    """
    shares = np.minimum(np.linspace(0, rates.max(), LEVELS)[1:, None] / rates, 1)
    return np.array(shares[np.argmax((1 - shares) @ (1 - loads) <= 1 - loads.sum())])


class Lots:
    """A cheap round of every product, and the batches that go with it."""

    def __init__(self, model: Dynamics, rng: np.random.Generator) -> None:
        plain, size = planning_model(model), len(model.queues)
        self.times, money = _changeovers(model)
        room = np.minimum(model.capacities, MOST_BATCH)
        gathering = plain.arrival_rates * (1 - plain.loads)
        holding, spare = gathering @ model.holding_costs / 2, 1 - plain.traffic_intensity
        order = short_tour(model, np.arange(size))
        hurry = holding * _along(order, self.times) / spare**2
        paying = _along(order, money) / (_along(order, self.times) or 1.0)
        #: By node and queue, a changeover's money and the price of its time.
        self.prices = money + max(hurry - paying, LEAST_PRICE * hurry) * self.times
        if count := min(STARTS_PER_POINT * size, MOST_WORK // size**3):
            starts = [order, *(rng.permutation(size) for _ in range(count - 1))]
            orders = (_improved(self.prices, start) for start in starts)
            order = min(orders, key=lambda found: _along(found, self.prices))
        self.order = order
        shortest, paid = _along(order, self.times) / spare, _along(order, money)
        rates = gathering * model.holding_costs
        away = _away(plain.arrival_rates * model.holding_costs, plain.loads)
        cheapest = min(math.sqrt(2 * paid / (rates @ away**2)), (room / gathering).max())
        #: Whether money makes the round longer than time does, so that the server should idle.
        self.idles = cheapest > shortest
        cycle = max(shortest, cheapest)
        #: The simulated steps of a round.
        self.steps = cycle * model.uniformization_rate
        #: By queue, the jobs that a visit finds if each round has one.
        self.common = np.minimum(gathering * np.maximum(shortest, cheapest * away), room)
        stays = (cycle - self.common / plain.arrival_rates)[order].clip(0)
        leaving = np.cumsum(stays + self.times[np.roll(order, 1), order])[np.argsort(order)]
        #: By queue, the jobs in all as the server leaves it.
        self.totals = (leaving[:, None] - leaving) % (cycle or 1.0) @ plain.arrival_rates
        #: By node and queue, the economic batch for a changeover from there.
        self.batches = np.minimum(economic_batches(plain, self.prices), room)
        #: The same by queue, for the changeover of the round.
        self.own = self.batches[np.roll(order, 1), order][np.argsort(order)]
