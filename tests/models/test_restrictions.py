"""The keys that forbid interruptions, and the labels of units."""

import pytest

import mdpsolve
from mdpsolve.models.network.network import dynamics

POINTS = [
    mdpsolve.DemandPoint(name, arrival_rate=0.1, service_rate=1, holding_cost=1) for name in "abc"
]
#: From a to c, the way through b is quickest, and that through s and t passes only stages.
EDGES = [("a", "b"), ("b", "c"), ("a", "s"), ("s", "t"), ("t", "c")]


def network(edges=EDGES, **keys):
    return mdpsolve.Network(POINTS, edges, switching_rate=1, **keys)


def test_the_keys_survive_a_file_and_a_change(tmp_path):
    network(interrupt_jobs=False, time_unit="hour", currency="€").save(tmp_path / "line.toml")
    line = mdpsolve.Network.load(tmp_path / "line.toml").replace(load=0.5)
    assert (line.interrupt_switches, line.interrupt_jobs) == (True, False)
    assert (line.time_unit, line.currency) == ("hour", "€")
    assert line != line.replace(interrupt_jobs=True)
    assert not line.replace(interrupt_switches=False).interrupt_switches


@pytest.mark.parametrize(
    "keys",
    [
        {"interrupt_jobs": "no"},
        {"interrupt_switches": 0},
        {"currency": "\x1b[0m"},
        {"time_unit": 3},
    ],
)
def test_a_bad_key_is_named(keys):
    with pytest.raises(mdpsolve.InputError, match=next(iter(keys))):
        network(**keys)


def test_a_changeover_passes_only_stages():
    a, b, c, s, t = range(5)
    expected = [[-1, b, s], [a, -1, c], [t, b, -1], [a, -1, t], [s, -1, c]]
    assert dynamics(network()).changeovers.tolist() == expected
    assert dynamics(network(EDGES[:2])).changeovers[a].tolist() == [-1, b, -1]
