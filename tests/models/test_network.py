import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdpsolve
from mdpsolve import Edge, InputError, Network
from mdpsolve.models.network.network import dynamics
from tests.cases import load, networks, point


def test_node_order_is_points_then_stages_as_they_appear():
    network = Network(
        [point("b", 0.1, 1), point(1, 0.1, 1)], [("y", 1), ("x", "y"), ("b", "x")], switching_rate=1
    )
    assert network.nodes == ("b", "1", "y", "x")


def test_a_network_is_an_immutable_value():
    network = load("machine_shop")
    assert network == load("machine_shop") == pickle.loads(pickle.dumps(network))
    assert network != load("detour")
    with pytest.raises(AttributeError):
        network.stages = ()
    with pytest.raises(ValueError, match="read-only"):
        network.arrival_rates[0] = 1


@given(networks(stages=5))
def test_next_hops_take_the_first_quickest_neighbour(network):
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(network.nodes)))
    for a, b in zip(*np.nonzero(dynamics(network).graph.rates), strict=True):
        graph.add_edge(a, b, weight=round(6 / dynamics(network).graph.rates[a, b]))
    for a, b in itertools.permutations(graph, 2):
        paths = nx.all_shortest_paths(graph, a, b, weight="weight")
        assert dynamics(network).graph.path(a, b) == min(paths)


def test_from_networkx_reads_attributes_and_directions():
    graph = nx.DiGraph(switching_rate=2)
    graph.add_node(1, arrival_rate=0.1, service_rate=1, holding_cost=2, colour="red")
    graph.add_node((0, 1), arrival_rate=0.2, service_phases=[2, 3], holding_cost=1)
    graph.add_edges_from([(1, "s", {"rate": 5}), ("s", 1), ("s", (0, 1)), ((0, 1), "s")])
    network = Network.from_networkx(graph)
    assert network.nodes == ("1", "(0, 1)", "s")
    assert dynamics(network).graph.rates.tolist() == [[0, 0, 5], [0, 0, 2], [2, 2, 0]]
    assert network.service_rates == pytest.approx([1, 1.2])
    graph.remove_edge("s", 1)
    with pytest.raises(InputError, match="no edge back"):
        Network.from_networkx(graph)


def test_from_networkx_names_an_incomplete_point():
    graph = nx.path_graph(2)
    graph.nodes[0].update(arrival_rate=1, service_rate=2)
    with pytest.raises(InputError, match="'0': holding_cost is missing"):
        Network.from_networkx(graph, switching_rate=1)


def test_two_clusters_is_the_papers_figure():
    one, two, three = load("three_points").demand_points
    network = mdpsolve.two_clusters([one, two], [three], stages=3, switching_rate=1.5)
    assert np.array_equal(dynamics(network).graph.rates, dynamics(load("three_points")).graph.rates)
    assert [p.cluster for p in network.demand_points] == ["left", "left", "right"]


def test_complete_graph():
    known = load("homogeneous")
    assert mdpsolve.complete_graph(known.demand_points, switching_rate=0.5) == known


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=1, max_size=8, unique=True)
)
def test_lattice_keeps_manhattan_distances_and_no_spare_stage(cells):
    points = [point(number + 1, 0.01, 1) for number in range(len(cells))]
    network = mdpsolve.lattice(points, cells, switching_rate=1)
    manhattan = np.abs(np.array(cells)[:, None] - cells).sum(axis=2)
    size, graph = len(cells), nx.from_numpy_array(dynamics(network).graph.rates)
    assert np.array_equal(dynamics(network).graph.travel_times[:size, :size], manhattan)
    for stage in range(size, len(network.nodes)):
        without = nx.floyd_warshall_numpy(
            graph.subgraph(set(graph) - {stage}), sorted(set(graph) - {stage})
        )
        assert not np.array_equal(without[:size, :size], manhattan)


def test_edges_too_fast_to_count_still_lead_to_the_target():
    edges = [Edge("a", "b", 1e18), Edge("b", "c", 1e18), Edge("c", "d", 1)]
    network = Network([point("a", 0.1, 1), point("d", 0.1, 1)], edges)
    assert [network.nodes[hop] for hop in dynamics(network).graph.next_hops[:, 1]] == [
        "b",
        "d",
        "c",
        "d",
    ]
