"""The event models of benchmarks/events.py, written with functions as a user would write them."""

import functools
import itertools

import numpy as np
from scipy.optimize import linprog

from mdpsolve import Event, EventModel


def jobs(s, queue):
    return getattr(s, f"q{queue}")


def queues(count):
    return dict.fromkeys(f"q{queue}" for queue in range(count))


def holding(weights, powers=None):
    terms = list(enumerate(zip(weights, powers or [1] * len(weights), strict=True)))
    return lambda s, a: sum(weight * jobs(s, i) ** power for i, (weight, power) in terms)


def arrivals(rates):
    return [Event(f"arrival {i}", rate, {f"q{i}": 1}) for i, rate in enumerate(rates) if rate]


def network(arrival_rates, service_rates, stations, successors, weights, powers=None):
    """Each station serves one of its classes, and a served job joins its class's successor or leaves."""

    def service(i):
        effect = {f"q{i}": -1} | ({} if successors[i] is None else {f"q{successors[i]}": 1})
        return Event(
            f"service {i}", lambda s, a: service_rates[i] * (i in a) * (jobs(s, i) > 0), effect
        )

    classes = range(len(stations))
    groups = [[i for i in classes if stations[i] == station] for station in sorted(set(stations))]
    return EventModel(
        variables=queues(len(classes)),
        actions=list(itertools.product(*groups)),
        cost=holding(weights, powers),
        events=arrivals(arrival_rates) + [service(i) for i in classes],
    )


def one_server(arrival_rates, service_rates, weights, powers=None):
    count = len(weights)
    return network(arrival_rates, service_rates, [0] * count, [None] * count, weights, powers)


def routing(arrival_rate, service_rates, weights):
    """Each arrival is sent to one of several queues."""

    def service(i):
        return Event(
            f"service {i}", lambda s, a: service_rates[i] * (jobs(s, i) > 0), {f"q{i}": -1}
        )

    choices = range(len(weights))
    effect = {f"q{i}": lambda s, a, i=i: int(a == i) for i in choices}
    return EventModel(
        variables=queues(len(weights)),
        actions=choices,
        cost=holding(weights),
        events=[Event("arrival", arrival_rate, effect), *map(service, choices)],
    )


def flexible(arrival_rates, skills, weights):
    """Two servers, with a rate by class or 0. If both choose one class, the second needs a second job."""

    def service(i):
        def rate(s, a):
            first, second = (skills[k][i] * (a[k] == i) for k in (0, 1))
            return first * (jobs(s, i) > 0) + second * (jobs(s, i) > int(a[0] == i))

        return Event(f"service {i}", rate, {f"q{i}": -1})

    return EventModel(
        variables=queues(len(weights)),
        actions=list(itertools.product(*(np.flatnonzero(row).tolist() for row in skills))),
        cost=holding(weights),
        events=arrivals(arrival_rates) + [service(i) for i in range(len(weights))],
    )


def setups(arrival_rates, service_rates, setup_rate, weights):
    """One server, which serves only the class that it is set up for."""

    def service(i):
        def rate(s, a):
            return service_rates[i] * (a == i) * (s.at == i) * (jobs(s, i) > 0)

        return Event(f"service {i}", rate, {f"q{i}": -1})

    classes = range(len(weights))
    setup = Event("setup", lambda s, a: setup_rate * (s.at != a), {"at": lambda s, a: a - s.at})
    return EventModel(
        variables={"at": classes[-1]} | queues(len(classes)),
        actions=classes,
        cost=holding(weights),
        events=[*arrivals(arrival_rates), *map(service, classes), setup],
    )


def impatient(arrival_rates, service_rates, abandonment_rates, weights):
    """One server, and jobs that each leave at their class's abandonment rate."""

    def departure(i):
        def rate(s, a):
            served = service_rates[i] * (a == i) * (jobs(s, i) > 0)
            return served + abandonment_rates[i] * jobs(s, i)

        return Event(f"departure {i}", rate, {f"q{i}": -1})

    classes = range(len(weights))
    return EventModel(
        variables=queues(len(classes)),
        actions=classes,
        cost=holding(weights),
        events=[*arrivals(arrival_rates), *map(departure, classes)],
    )


def batches(arrival_rates, service_rates, sizes, weights):
    """One server. Jobs come in batches, and ``arrival_rates`` counts jobs."""
    single = one_server([0] * len(weights), service_rates, weights)
    events = [
        Event(f"batch {i}", rate / size, {f"q{i}": size})
        for i, (rate, size) in enumerate(zip(arrival_rates, sizes, strict=True))
    ]
    return EventModel(
        variables=queues(len(weights)),
        actions=single.actions,
        cost=single.cost,
        events=[*events, *single.events],
    )


def backorders(demand_rates, production_rates, weights, penalties):
    """One machine makes several products to stock, or idles. Negative stock is owed."""

    def cost(s, a):
        stocks = [jobs(s, i) for i in products]
        return sum(np.maximum(weights[i] * x, -penalties[i] * x) for i, x in enumerate(stocks))

    def production(i):
        return Event(f"production {i}", lambda s, a: production_rates[i] * (a == i), {f"q{i}": 1})

    products = range(len(weights))
    demands = [Event(f"demand {i}", demand_rates[i], {f"q{i}": -1}) for i in products]
    return EventModel(
        variables=dict.fromkeys(queues(len(products)), (None, None)),
        actions=[-1, *products],
        cost=cost,
        events=[*demands, *map(production, products)],
    )


def lost_sales():
    return EventModel(
        variables={"stock": None},
        actions=["wait", "order"],
        cost=lambda s, a: 0.05 * s.stock + 10 * (s.stock == 0),
        events=[
            Event("sale", lambda s, a: 1.0 * (s.stock > 0), {"stock": -1}),
            Event("delivery", lambda s, a: float(a == "order"), {"stock": 100}, cost=200),
        ],
    )


def production_runs():
    return EventModel(
        variables={"running": 1, "stock": None},
        actions=["rest", "run"],
        cost=lambda s, a: 5 * s.running + 0.05 * s.stock + 6 * (s.stock == 0),
        events=[
            Event("sale", lambda s, a: 1.0 * (s.stock > 0), {"stock": -1}),
            Event("production", lambda s, a: 3 * s.running * (a == "run"), {"stock": 1}),
            Event("start", lambda s, a: (1 - s.running) * (a == "run"), {"running": 1}, cost=200),
            Event("halt", lambda s, a: 10 * s.running * (a == "rest"), {"running": -1}),
        ],
    )


def criss_cross(arrival_rate, second_rate):
    rates = [arrival_rate, 0, arrival_rate]
    return network(rates, [2, second_rate, 2], [0, 1, 0], [1, None, None], [1, 1, 1])


def rybko_stolyar():
    return network([1, 0, 1, 0], [10, 1 / 0.6] * 2, [0, 1, 1, 0], [1, None, 3, None], [1] * 4)


CASES = {
    "lost_sales": lost_sales,
    "production_runs": production_runs,
    "routing": lambda: routing(2.4, [2, 1], [1, 1]),
    "impatient": lambda: impatient([1, 1], [1.5, 1], [0.5, 0.1], [1, 1]),
    "backorders": lambda: backorders([0.4, 0.4], [1, 1], [1, 1.25], [2, 4]),
    "convex": lambda: one_server([0.4, 0.3], [1, 1], [1, 3], [2, 1]),
    "rybko_stolyar": rybko_stolyar,
    "n_model": lambda: flexible([1.235, 0.38], [[1, 0], [0.5, 1]], [3, 1]),
    "reentrant": lambda: network(
        [0.1429, 0, 0], [0.3492, 0.1587, 0.3492], [0, 1, 0], [1, 2, None], [1, 1, 1]
    ),
}

KINDS = [
    "network",
    "routing",
    "flexible",
    "setups",
    "abandonment",
    "batches",
    "backorders",
    "convex",
]


def random_traits(seed):
    """The kind, the number of unbounded variables and the load of a random model."""
    draw = np.random.default_rng([seed, 0])
    return KINDS[seed % len(KINDS)], int(draw.integers(2, 5)), draw.uniform(0.3, 0.9)


def _random_network(draw, load, service_rates, weights):
    """The classes are cut into routes, and each is given to one of two or three stations."""
    count = len(weights)
    successors = [i + 1 if i + 1 < count and draw.random() < 0.65 else None for i in range(count)]
    stations = draw.permutation(np.arange(count) % draw.integers(2, 4))
    entering = draw.uniform(0.5, 1.5, count) * [i not in successors for i in range(count)]
    flows = entering.copy()
    for i, successor in enumerate(successors):
        if successor is not None:
            flows[successor] += flows[i]
    entering *= load / np.bincount(stations, flows / service_rates).max()
    return network(entering, service_rates, stations.tolist(), successors, weights)


def _random_flexible(draw, load, weights):
    """Each class has a server, and one or more have both. The load is that of the best fluid split."""
    count = len(weights)
    able = np.arange(count) % 2 == np.arange(2)[:, None]
    able |= draw.random((2, count)) < 0.3
    able[1, 0] = True
    skills, demand = able * draw.uniform(0.5, 2, (2, count)), draw.uniform(0.5, 1.5, count)
    # The unknowns are each server's share of time by class, and then the multiple of demand that is met.
    served = np.column_stack([-np.diag(skills[0]), -np.diag(skills[1]), demand])
    busy = np.column_stack([np.kron(np.eye(2), np.ones(count)), np.zeros(2)])
    best = linprog([0] * 2 * count + [-1], np.vstack([served, busy]), [0] * count + [1, 1])
    return flexible(load * best.x[-1] * demand, skills, weights)


def random_model(seed):
    """A model with the traits of `random_traits`. With abandonment, the load counts every arrival."""
    kind, count, load = random_traits(seed)
    draw = np.random.default_rng([seed, 1])
    uniform = functools.partial(draw.uniform, size=count)
    service_rates, weights, shares = uniform(0.5, 2), uniform(0.5, 3), uniform(0.5, 1.5)
    rates = load * service_rates * shares / shares.sum()
    match kind:
        case "network":
            return _random_network(draw, load, service_rates, weights)
        case "routing":
            return routing(load * service_rates.sum(), service_rates, weights)
        case "flexible":
            return _random_flexible(draw, load, weights)
        case "setups":
            return setups(rates, service_rates, draw.uniform(0.5, 4), weights)
        case "abandonment":
            return impatient(rates, service_rates, uniform(0.02, 0.5), weights)
        case "batches":
            return batches(rates, service_rates, draw.integers(2, 5, count).tolist(), weights)
        case "backorders":
            return backorders(rates, service_rates, weights, weights * uniform(2, 10))
    powers = [2, *draw.integers(1, 3, count - 1).tolist()]
    return one_server(rates, service_rates, weights, powers)
