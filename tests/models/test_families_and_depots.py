"""Changeovers by family, depots, field service, money, and lines that finish what they begin."""

from itertools import permutations
from pathlib import Path

import pytest

from mdpsolve import Network
from mdpsolve.models.network.network import dynamics

PAINT = """SKU,family,demand (1/h),run time (min),holding cost (per h)
White,Light,1,5,2
Cream,Light,1,5,2
Navy,Dark,1,5,2
Black,Dark,1,5,2
Gold,,1,5,2
"""
FAMILY = {"White": "Light", "Cream": "Light", "Navy": "Dark", "Black": "Dark", "Gold": "Gold"}
MINUTES = {
    "Light": {"Light": 8, "Dark": 12, "Gold": 20},
    "Dark": {"Light": 50, "Dark": 10, "Gold": 20},
    "Gold": {"Light": 40, "Dark": 12},
}
BY_FAMILY = "minutes,Light,Dark,Gold\nLight,8,12,20\nDark,50,10,20\nGold,40,12,\n"
SITES = """site,calls per week,repair time (h),downtime cost (EUR/h)
Leeds,2.5,2,120
York,1.5,2.5,200
Hull,1,3,90
"""
TRAVEL = "minutes,Depot,Leeds,York,Hull\nDepot,0,20,45,60\nLeeds,,0,40,70\nYork,,,0,60\nHull,,,,0\n"


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Import some tables, in hours."""
    monkeypatch.chdir(tmp_path)

    def run(products, times=None, *flags, costs=None):
        Path("p.csv").write_text(products, "utf-8")
        for flag, text in {"changeovers": times, "changeover-costs": costs}.items():
            if text:
                Path(f"{flag}.csv").write_text(text, "utf-8")
                flags += (f"--{flag}", f"{flag}.csv")
        result = cli("import", "p.csv", "--time-unit", "hour", "--out", "m.toml", *flags)
        return Network.load("m.toml") if result.status == 0 else None, result.err

    return run


def changeovers(network):
    """By pair of products, the minutes and the cost of a changeover that runs to its end."""
    model, found = dynamics(network), {}
    for source, target in permutations(range(len(model.queues)), 2):
        node, minutes, cost = source, 0, 0
        while (hop := model.changeovers[node, target]) >= 0:
            minutes += 60 / model.graph.rates[node, hop]
            node, cost = hop, cost + model.graph.costs[node, hop]
        found[model.nodes[source], model.nodes[target]] = round(minutes, 9), cost
    return found


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(
    "times",
    [
        BY_FAMILY,
        "to \\ from (min),gold,DARK,Light\nLight,40,50,8\nDark,12,10,12\nGold,-,20,20\n",
        "From family,To family,Minutes\n"
        + "".join(f"{a},{b},{time}\n" for a in MINUTES for b, time in MINUTES[a].items()),
    ],
)
def test_each_pair_has_its_families_time_and_cost(run, times, phases):
    costs = "family,setup cost\nLight,7\nDark,3\nGold,\n"
    flags = "--no-interruptions", "--changeover-phases", phases
    network, notes = run(PAINT, times, *flags, costs=costs)
    charge = {"Light": 7, "Dark": 3, "Gold": 0}
    assert changeovers(network) == {
        (a, b): (MINUTES[FAMILY[a]][FAMILY[b]], charge[FAMILY[b]] * (FAMILY[a] != FAMILY[b]))
        for a, b in permutations(FAMILY, 2)
    }
    assert len(network.stages) == (3 + 3 + 2 + 2 + 1) * (phases - 1)
    assert (network.interrupt_switches, network.interrupt_jobs) == (False, False)
    assert "read by family" in notes


@pytest.mark.parametrize(
    "times",
    [
        BY_FAMILY.replace("Light,8", "Light,"),
        BY_FAMILY.replace("Light,8", "Light,0"),
        "family,setup time (min)\nLight,50\nDark,12\nGold,20\n",
    ],
)
def test_no_time_within_a_family_needs_a_stand_in(run, times):
    assert "--zero-time TIME" in run(PAINT, times)[1]
    found = changeovers(run(PAINT, times, "--zero-time", 2)[0])
    assert (found["White", "Cream"], found["Navy", "Cream"]) == ((2, 0), (50, 0))


@pytest.mark.parametrize(
    ("products", "times", "message"),
    [
        (PAINT, BY_FAMILY.replace("\nDark", "\nDrak"), "not a family (did you mean 'Dark'"),
        (PAINT.replace("family", "shade"), BY_FAMILY, "or families given in their table"),
        (SITES, TRAVEL, "--symmetric"),
        (SITES, TRAVEL.replace("minutes", "km"), "must hold mean times"),
        (SITES.replace("York,1.5", "York,0"), TRAVEL, "B3 must be positive"),
    ],
)
def test_a_doubt_is_a_question(run, products, times, message):
    network, error = run(products, times)
    assert (network, message in error) == (None, True), error


@pytest.mark.parametrize(
    ("products", "depot"),
    [
        (SITES, "Depot"),
        (SITES, "Main workshop"),
        (SITES + "Wakefield,0,,\n", "Wakefield"),
        (SITES.replace("Leeds", "Wakefield,-,0,0\nLeeds"), "Wakefield"),
        (SITES + "Depot,0,1,1\nSouth,,,\n", "Depot"),
    ],
)
def test_a_depot_is_a_stage(run, products, depot):
    network, notes = run(products, TRAVEL.replace("Depot", depot), "--symmetric")
    assert network.nodes == ("Leeds", "York", "Hull", depot)
    rates = dynamics(network).graph.rates
    assert [*60 / rates[3, :3], *60 / rates[:3, 3]] == pytest.approx([20, 45, 60] * 2)
    assert f"may wait: {depot}" in notes


def test_a_family_or_a_remark_is_no_depot(run):
    network, notes = run(PAINT.replace("Light", "Base"), BY_FAMILY.replace("Light", "Base"))
    assert (network.stages, "no demand" in notes) == ((), False)


def test_another_place_is_left_out_with_advice(run):
    network, notes = run(SITES, TRAVEL.replace("Depot", "Wakefield"), "--symmetric")
    assert (network.stages, "a depot needs a row with no demand" in notes) == ((), True)


@pytest.mark.parametrize("phases", [1, 2])
@pytest.mark.parametrize(("minutes", "kept"), [(40, True), (65, False), (90, False)])
def test_a_depot_never_replaces_a_pairs_own_changeover(run, phases, minutes, kept):
    times = TRAVEL.replace("40,70", f"{minutes},")
    costs = "from,to,travel cost\nLeeds,York,9\nLeeds,Depot,1\nDepot,Hull,2\n"
    flags = "--symmetric", "--no-interruptions", "--changeover-phases", phases
    network, _ = run(SITES, times, *flags, costs=costs)
    expected = {
        ("Leeds", "York"): (minutes, 9),
        ("Leeds", "Hull"): (80, 3),
        ("York", "Hull"): (60, 0),
    }
    assert changeovers(network) == expected | {(b, a): way for (a, b), way in expected.items()}
    assert ("Depot" in network.stages) == kept


@pytest.mark.parametrize(
    "text",
    [
        "site,calls per day,repair time (h),downtime cost (EUR/h)\nA,6,2,9",
        "Customer name,Service requests (1/day),Time on site (min/visit),Cost of downtime EUR/h\nA,6,120,9",
        "Machine,MTBF (h),MTTR (h),Outage cost (per hour)\nA,4,2,9",
        ",Location,Jobs per hour,Job duration (h),Waiting cost\n0,A,0.25,2,9",
        "site,product,calls,demand,repair time,run time,holding\nX,A,1,0.25,1,2,9",
    ],
)
def test_the_headings_of_field_service(run, text):
    (point,) = run(text)[0].demand_points
    found = point.name, point.arrival_rate, point.service_rate, point.holding_cost
    assert found == ("A", 0.25, 0.5, 9)


@pytest.mark.parametrize(
    ("holding", "cell", "corner", "currency"),
    [
        ("per h", "2", "", None),
        ("EUR/h", "€2", "cost (€)", "EUR"),
        ("per h", "£2", "", "£"),
        ("$/h", "2", "costs in CAD", "CAD"),
        ("EUR/h", "$2", "", "mix EUR ('holding cost (EUR/h)' of p.csv) and $"),
        ("USD/h", "2", "cost (CAD)", "and CAD (changeover-costs.csv)"),
    ],
)
def test_the_currency_is_kept_and_never_mixed(run, holding, cell, corner, currency):
    products = PAINT.replace("per h", holding).replace(",2\n", f",{cell}\n")
    network, error = run(products, BY_FAMILY, costs=BY_FAMILY.replace("minutes", corner))
    if " " in (currency or ""):
        assert (network, currency in error) == (None, True), error
    else:
        assert (network.time_unit, network.currency) == ("hour", currency)
