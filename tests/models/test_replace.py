"""Changing a network, and saving only what was said."""

import pytest
from hypothesis import given

from mdpsolve import DemandPoint, Edge, InputError, Network
from tests.cases import load, plants, point

POINTS = [point("a", 0.2, 1), point("b", 0.1, [2, 6]), point("c", 0.1, 1)]
MIXED = Network(POINTS, [("a", "b"), Edge("b", "c", 1, 4, cost=2)], switching_rate=3)


def rates(network):
    return [(edge.rate, edge.reverse_rate) for edge in network.edges]


def test_the_switching_rate_always_has_an_effect():
    assert rates(MIXED.replace(switching_rate=6)) == [(6, 6), (1, 4)]
    assert rates(Network(POINTS, MIXED.edges).replace(switching_rate=6)) == [(6, 6), (6, 6)]
    assert rates(MIXED.replace(switching_speed=2)) == [(6, 6), (2, 8)]
    assert [edge.cost for edge in MIXED.replace(switching_cost=1).edges] == [1, 2]
    assert rates(MIXED) == [(3, 3), (1, 4)]


def test_a_setting_without_effect_is_pointed_out(cli, tmp_path):
    with pytest.warns(UserWarning, match="switching_rate has no effect"):
        Network(POINTS, MIXED.edges, switching_rate=6)
    with pytest.warns(UserWarning, match="loss_cost has no effect"):
        MIXED.replace(demand_points={"a": {"loss_cost": 1}})
    Network(POINTS, MIXED.edges).save(model := tmp_path / "m.toml")
    model.write_text("switching_rate = 9\n" + model.read_text())
    assert (
        "warning: switching_rate has no effect" in cli("evaluate", model, "--policy", "polling").err
    )


def test_fields_and_the_load():
    changes = {"b": {"service_rate": 3, "capacity": 4}, "a": {"service_phases": [4, 4]}}
    new = MIXED.replace(demand_points=changes, load=0.7)
    assert new.traffic_intensity == pytest.approx(0.7)
    assert new.arrival_rates / new.arrival_rates[0] == pytest.approx([1, 0.5, 0.5])
    assert [p.service_phases for p in new.demand_points[:2]] == [(4, 4), pytest.approx((4, 12))]
    assert new.replace(demand_points={"b": {"capacity": None}}).demand_points[1].capacity is None


def test_an_edge_is_changed_in_the_direction_named():
    assert rates(MIXED.replace(edges={("a", "b"): {"rate": 5}}))[0] == (5, 5)
    assert rates(MIXED.replace(edges={("b", "c"): {"rate": 5}}))[1] == (5, 4)
    assert MIXED.replace(edges={("c", "b"): {"rate": 5}}).edges[1] == Edge("c", "b", 5, 1, 2, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand_points": {"A": {}}}, "did you mean 'a'"),
        ({"demand_points": {"a": {"capacty": 1}}}, "did you mean 'capacity'"),
        ({"demand_points": {"a": {"capacity": 0}}}, "capacity must be a whole number"),
        ({"demand_points": {"a": {"capacity": 2.5}}}, "capacity must be a whole number"),
        ({"demand_points": ["a"]}, "must be a dictionary"),
        ({"edges": {("a", "c"): {"rate": 1}}}, "no such edge"),
        ({"edges": {("a", "b"): {"cost": -1}}}, "cost must be 0 or more"),
        ({"edges": {("a", "b"): {"one_way": True}}}, "no path leads from 'b' to 'a'"),
        ({"edges": {("a", "b"): {"one_way": "no"}}}, "true or false"),
        ({"edges": {("a", "b"): {"one_way": True, "reverse_rate": 1}}}, "can have no reverse_rate"),
        ({"load": 0}, "load must be positive"),
    ],
)
def test_a_bad_change(changes, message):
    with pytest.raises(InputError, match=message):
        MIXED.replace(**changes)


def test_a_saved_file_says_only_what_was_given(tmp_path):
    points = [DemandPoint(name, arrival_rate=0.1, service_rate=1, holding_cost=2) for name in "ab"]
    edges = [Edge("a", "b", 2, one_way=True), Edge("b", "a", 1, cost=3, one_way=True)]
    Network(points, edges).save(tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text().splitlines()[:10] == [
        "edges = [",
        '    {from = "a", to = "b", rate = 2.0, one_way = true},',
        '    {from = "b", to = "a", rate = 1.0, cost = 3.0, one_way = true},',
        "]",
        "",
        "[[demand_points]]",
        'name = "a"',
        "arrival_rate = 0.1",
        "service_rate = 1.0",
        "holding_cost = 2.0",
    ]
    load("detour").replace(switching_rate=7).save(tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text().count("rate = 7") == 1


@given(plants())
def test_a_saved_plant_loads_unchanged(tmp_path, network):
    network.save(tmp_path / "m.toml")
    assert Network.load(tmp_path / "m.toml") == network == network.replace()
