"""Networks from the paper's two-cluster distribution, with any number of demand points."""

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
