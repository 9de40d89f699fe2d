"""Random networks: the paper's two-cluster distribution, and lines of the kinds that it lacks."""

import itertools

import numpy as np

import mdpsolve


def draw(size, seed, load=None, speed=None):
    """``load`` is ρ and ``speed`` is η; each is drawn unless given."""
    rng = np.random.default_rng([size, seed])
    services, costs = rng.uniform(0.1, 0.9, (2, size))
    shares, stages = rng.uniform(0.1, 1, size), int(rng.integers(1, 7))
    load, speed = load or rng.uniform(0.1, 0.9), speed or rng.uniform(0.1, 1) * rng.choice([1, 10])
    arrivals = load * shares / shares.sum() * services
    points = [
        mdpsolve.DemandPoint(
            number + 1, arrival_rate=arrival, service_rate=service, holding_cost=cost
        )
        for number, (arrival, service, cost) in enumerate(
            zip(arrivals, services, costs, strict=True)
        )
    ]
    left = int(rng.integers(size - 4, 5)) if size <= 8 else size // 2
    rate = speed * arrivals.sum()
    return mdpsolve.two_clusters(points[:left], points[left:], stages=stages, switching_rate=rate)


def _line(rng, products, load, money, buffers=False):
    """A line with a changeover between every two products.

    A changeover takes about as long as one to three jobs. ``money`` is its cost, roughly, in units
    of holding a job for the mean time between two orders of a product.
    """
    services, costs = rng.uniform(6, 15, products), rng.uniform(0.005, 0.025, products)
    shares = rng.uniform(0.3, 1, products)
    arrivals = load * shares / shares.sum() * services
    scale = costs.mean() / arrivals.mean()
    points = []
    for number in range(products):
        limits = {}
        if buffers:
            limits = {"capacity": int(rng.integers(4, 30)), "loss_cost": rng.uniform(5, 50) * scale}
        rates = {"arrival_rate": arrivals[number], "service_rate": services[number]}
        points.append(
            mdpsolve.DemandPoint(f"P{number + 1}", holding_cost=costs[number], **rates, **limits)
        )
    spread = rng.uniform(0.05, 0.6)
    edges = [
        mdpsolve.Edge(
            a.name,
            b.name,
            rate=rng.uniform(4, 10),
            cost=money * scale * rng.uniform(1 - spread, 1 + spread),
            one_way=True,
        )
        for a, b in itertools.permutations(points, 2)
    ]
    return mdpsolve.Network(points, edges)


def costly_line(seed, products):
    """Quick but costly changeovers, which make batches of about 20 to 110 jobs."""
    rng = np.random.default_rng([1, products, seed])
    return _line(rng, products, rng.uniform(0.3, 0.8), 10 ** rng.uniform(2.3, 3.8))


def buffered_line(seed, products, overloaded=False):
    """Every queue has a capacity, and a lost job has a price."""
    rng = np.random.default_rng([2, products, seed, overloaded])
    load = rng.uniform(1.1, 3) if overloaded else rng.uniform(0.5, 0.95)
    return _line(rng, products, load, 10 ** rng.uniform(-1, 1.5), buffers=True)
