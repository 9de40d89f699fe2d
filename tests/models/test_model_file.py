import re
import unicodedata

import pytest
from hypothesis import given

from mdpsolve import InputError, Network
from tests.cases import load, networks, path, point

CLEAN = path("three_points").read_text()
ACCENTED = CLEAN.replace('"1"', '"Café"').replace('"4"', '"Zürich"')


@pytest.fixture
def read(tmp_path):
    def from_bytes(data):
        (tmp_path / "m.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return Network.load(tmp_path / "m.toml")

    return from_bytes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_make_no_difference(read, encoding, line_end):
    assert read(ACCENTED.replace("\n", line_end).encode(encoding)) == read(ACCENTED)


def test_an_accent_is_the_same_however_it_is_encoded(read):
    mixed = ACCENTED.replace("Café", unicodedata.normalize("NFD", "Café"), 1)
    assert read(mixed).nodes[0] == "Café"


def test_a_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 4 .* UTF-8"):
        read(ACCENTED.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 0.2", '= "0.2"'),
        ("= 0.2", '= " 1/5"'),
        ("= 0.2", '= ".2"'),
        ('"4"', "4"),
        ('name = "1"', 'name = " 1 "'),
    ],
)
def test_other_ways_of_typing_give_the_same_model(read, old, new):
    assert read(CLEAN.replace(old, new)) == load("three_points")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', ["4", "5"]', "", "disconnected: no path joins '1' to '3'"),
        ('["5", "6"]]', '["5", "7"]]', "unknown node '7'"),
        ('["5", "6"]]', '["5", "6"], ["6", "5"]]', "'6' to '5' is repeated"),
        ('["5", "6"]]', '["5", "6"], ["6", "6"]]', "joins a node to itself"),
        ('["5", "6"]]', '["5"]]', "edges: entry 5: must be a pair"),
        ('["5", "6"]]', '{from="5", to="6", rat=1}]', "'rat' (did you mean 'rate'?)"),
        ('["5", "6"]]', '{from="5", to="6", rate=0}]', "'5' to '6': rate must be positive"),
        ('name = "2"', 'name = "1"', "'1' is repeated"),
        ('name = "2"', "name = 2.5", "must be text or an integer"),
        ("arrival_rate = 0.2", "arival_rate = 0.2", "did you mean 'arrival_rate'"),
        ("arrival_rate = 0.2", "Arrival_Rate = 0.2", "did you mean 'arrival_rate'"),
        ("arrival_rate = 0.2", "", "demand_points: '1': arrival_rate is missing"),
        ("arrival_rate = 0.2", "arrival_rate = -0.2", "'1': arrival_rate must be positive"),
        ("arrival_rate = 0.2", "arrival_rate = nan", "must be positive and finite, not nan"),
        ("arrival_rate = 0.2", "arrival_rate = inf", "must be positive and finite, not inf"),
        ("arrival_rate = 0.2", "arrival_rate = 1" + "0" * 400, "must lie between"),
        ("arrival_rate = 0.2", "arrival_rate = true", "must be a number"),
        ("arrival_rate = 0.2", 'arrival_rate = "0,2"', "write decimals with a point"),
        ("arrival_rate = 0.2", "arrival_rate = 0,2", "write decimals with a point"),
        ("arrival_rate = 0.2", "arrival_rate = .2", "a digit on both sides"),
        ("arrival_rate = 0.2", "arrival_rate = 1/5", "put a fraction in quotes"),
        ("arrival_rate = 0.2", "arrival_rate = 0.2\nstages = []", "move it above"),
        ("service_rate = 1.0", "", "'1': service_rate is missing"),
        ("service_rate = 1.0", "service_phases = []", "must list 1 to 100 rates"),
        ("service_rate = 1.0", "service_rate = 1\nservice_phases = [1]", "not both"),
        ("service_rate = 1.0", "service_time = 2", "service_rate, which is 1 over the mean time"),
        ("[[demand_points]]", "[demand_points]", "takes double brackets"),
        ("switching_rate = 1.5", "", "switching_rate is missing"),
        ("switching_rate", "switch_rate", "did you mean 'switching_rate'"),
        ('stages = ["4", "5", "6"]', 'stages = "4"', "stages: must be a list"),
        ("[[demand_points]]", "[[demand_point]]", "did you mean 'demand_points'"),
        (CLEAN, "", "demand_points is missing"),
        (CLEAN, "a = " + "[" * 5000, "nested deeper"),
    ],
    ids=lambda text: text[:24],
)
def test_errors_name_the_file_field_and_cause(read, old, new, message):
    assert old in CLEAN
    with pytest.raises(InputError, match=r"m\.toml: .*" + re.escape(message)):
        read(CLEAN.replace(old, new))


@given(networks())
def test_a_saved_model_loads_unchanged(tmp_path, network):
    network.save(tmp_path / "m.toml")
    assert Network.load(tmp_path / "m.toml") == network


def test_odd_names_survive_saving(tmp_path):
    network = Network([point('a"\\\n\x1b\x7f😀#', 0.1, 1)])
    network.save(tmp_path / "m.toml")
    assert Network.load(tmp_path / "m.toml") == network


@pytest.mark.parametrize("slip", ["Big lathe", "big\u200b lathe", "big  lathe", "Hall"])
def test_a_name_that_only_looks_like_another_is_no_new_stage(slip):
    points = [point("big lathe", 0.1, 1), point("press", 0.1, 1)]
    edges = [("big lathe", "hall"), ("hall", "press"), (slip, "press")]
    with pytest.raises(InputError, match="differ only in letter case or spaces"):
        Network(points, edges, switching_rate=1)
    assert len(Network(points, edges, switching_rate=1, stages=["hall", slip]).nodes) == 4
