"""Models for the tests: the bundled ones, small hand-made ones, and generated ones."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from mdpsolve import DemandPoint, Edge, Network
from mdpsolve.models.spaces.region import Region

ROOT = Path(__file__).parents[1]
#: Results for the bundled models, from an independent implementation.
EXPECTED = json.loads((ROOT / "tests/expected.json").read_text())


def path(name):
    return ROOT / "models" / f"{name}.toml"


def load(name):
    return Network.load(path(name))


def point(name, arrival, service, cost=1.0, cluster=None):
    phases = service if isinstance(service, list) else [service]
    return DemandPoint(
        name, arrival_rate=arrival, service_phases=phases, holding_cost=cost, cluster=cluster
    )


def changed(network, *, speed=1.0, load=1.0, costs=None):
    """The network with all rates times `speed`, arrivals also times `load`, and other costs."""
    costs = network.holding_costs if costs is None else costs
    points = [
        point(p.name, p.arrival_rate * speed * load, [r * speed for r in p.service_phases], cost)
        for p, cost in zip(network.demand_points, costs, strict=True)
    ]
    edges = [
        Edge(e.source, e.target, e.rate * speed, e.reverse_rate * speed) for e in network.edges
    ]
    return Network(points, edges, stages=network.stages)


RATES = st.sampled_from([0.5, 1.0, 1.5, 2.0, 3.0])


@st.composite
def networks(draw, points=(1, 3), stages=3, phases=3, loads=(0.2, 0.5, 0.7), uniform=False):
    """Connected networks with round numbers, so that ties are common."""
    size, extra = draw(st.integers(*points)), draw(st.integers(0, stages))
    names = draw(st.permutations([str(number + 1) for number in range(size + extra)]))
    pairs = {
        frozenset((name, draw(st.sampled_from(names[:i])))) for i, name in enumerate(names) if i
    }
    for _ in range(draw(st.integers(0, 2))):
        pairs.add(frozenset((draw(st.sampled_from(names)), draw(st.sampled_from(names)))))
    rates = st.none() if uniform else st.none() | RATES
    ends = sorted(sorted(pair) for pair in pairs if len(pair) == 2)
    edges = [Edge(a, b, draw(rates), draw(rates)) for a, b in ends]
    load, demand_points = draw(st.sampled_from(loads)), []
    for number in range(size):
        service = draw(st.lists(RATES, min_size=1, max_size=draw(st.sampled_from([1, phases]))))
        share = draw(st.sampled_from([0.5, 1.0])) * load / size
        arrival = round(share / sum(1 / rate for rate in service), 4)
        demand_points.append(point(number + 1, arrival, service, draw(RATES), number % 2))
    rate, used = draw(RATES), any(edge.rate is None for edge in edges)
    return Network(demand_points, edges, switching_rate=rate if used else None)


@st.composite
def plants(draw, points=(1, 3), capacities=(None, 1, 2, 4), loads=(0.3, 0.6), phases=2):
    """Networks with switching costs, one-way edges and finite buffers."""
    base, prices = draw(networks(points, stages=2, phases=phases)), st.sampled_from([0, 0.5, 4])
    edges = [replace(edge, cost=draw(prices), reverse_cost=draw(prices)) for edge in base.edges]
    if len(base.nodes) > 2 and draw(st.booleans()):
        ring = zip(base.nodes, np.roll(base.nodes, -1).tolist(), strict=True)
        edges = [Edge(a, b, draw(RATES), cost=draw(prices), one_way=True) for a, b in ring]
        edges.append(Edge("entrance", base.nodes[1], 1.0, one_way=True))  # never returned to
    changes = {
        name: {"capacity": capacity, "loss_cost": 5 * draw(prices)}
        for name in base.nodes[: len(base.demand_points)]
        if (capacity := draw(st.sampled_from(capacities)))
    }
    network = Network(base.demand_points, edges)
    return network.replace(demand_points=changes, load=draw(st.sampled_from(loads)))


@st.composite
def regions(draw, queues):
    """Unions of a few boxes: ragged downward-closed sets, with rows longer than one pack."""
    corner = st.tuples(*[st.integers(0, 4)] * (queues - 1), st.integers(0, 40))
    boxes = [Region.box(tops) for tops in draw(st.lists(corner, min_size=1, max_size=3))]
    rows = np.concatenate([box.rows for box in boxes])
    lengths = np.concatenate([box.lengths for box in boxes])
    return Region.from_rows(draw(st.permutations(range(queues))), rows, lengths)
