"""A study's random instances (the paper's appendix D and section 4.2)."""

from typing import NamedTuple

import numpy as np

from mdpsolve._core.fields import rounded
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge
from mdpsolve.models.network.layouts import lattice, two_clusters
from mdpsolve.models.network.network import Network
from mdpsolve.validation.study.definition import Definition

#: An edge that is this share slower is not tied with another, and no simulation can tell them apart.
TIE_BREAK = 1e-9


class Instance(NamedTuple):
    """A network, and its ρ and η as drawn, before the rates were rounded."""

    network: Network
    traffic_intensity: float
    relative_switching_rate: float


def draw(definition: Definition, index: int) -> Instance:
    """Instance ``index``, which depends on the seed and the index alone."""
    rng = np.random.default_rng([definition.seed, index])
    while True:  # close to 1, rounding the rates can push ρ over it
        if (instance := _drawn(definition, rng)).network.is_stable:
            return instance


def _drawn(definition: Definition, rng: np.random.Generator) -> Instance:
    ranges = definition.generator
    if definition.layout == "two-clusters":
        left, right, stages = (
            int(rng.integers(*pair, endpoint=True))
            for pair in (ranges.cluster_size, ranges.cluster_size, ranges.stages)
        )
        size = left + right
    else:
        size = int(rng.integers(*ranges.demand_points, endpoint=True))
        cells = [
            divmod(int(cell), ranges.side)
            for cell in rng.choice(ranges.side**2, size, replace=False)
        ]
    load, services = rng.uniform(*ranges.traffic_intensity), rng.uniform(*ranges.service_rate, size)
    shares, costs = rng.uniform(0.1, 1, size), rng.uniform(*ranges.holding_cost, size)
    arrivals, speeds = load * shares / shares.sum() * services, ranges.relative_switching_rate
    speed = rng.uniform(*speeds[rng.integers(len(speeds))])
    switching = speed * arrivals.sum()
    total = arrivals.sum() + max(services.max(), switching)

    points = [
        DemandPoint(
            number,
            arrival_rate=rounded(arrival / total),
            service_rate=rounded(service / total),
            holding_cost=rounded(cost, 3),
        )
        for number, (arrival, service, cost) in enumerate(
            zip(arrivals, services, costs, strict=True), 1
        )
    ]
    rate = rounded(switching / total)
    if definition.layout == "two-clusters":
        network = two_clusters(points[:left], points[left:], stages=stages, switching_rate=rate)
    else:
        network = lattice(points, cells, switching_rate=rate, keep_stages=ranges.keep_stages)
    if ranges.path_ties == "fewest-demand-points":
        network = _shunning_points(network, rate)
    return Instance(network, load, speed)


def _shunning_points(network: Network, rate: float) -> Network:
    """Of paths that were equally quick, the one through fewest demand points becomes the quickest."""
    rates = dict.fromkeys(network.nodes, rate * (1 - TIE_BREAK)) | dict.fromkeys(
        network.stages, rate
    )
    edges = [Edge(e.source, e.target, rates[e.target], rates[e.source]) for e in network.edges]
    return Network(network.demand_points, edges, stages=network.stages)
