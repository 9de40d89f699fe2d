import csv
import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from mdpsolve import DemandPoint, Edge, InputError, Network
from tests.cases import ROOT

LINES = ROOT / "models/lines"
HEAD = "product,demand,processing time,holding cost"
PRODUCTS = f"{HEAD}\nA,0.5,0.25,2\nB,0.25,0.5,1\nC,0.1,2,3\n"
TIMES = ",A,B,C\nA,0,0.5,1\nB,2,0,0.25\nC,4,0.125,0\n"
LIST = "From,To,Time\nA,B,0.5\nA,C,1\nB,A,2\nB,C,0.25\nC,A,4\nC,B,0.125\n"
POINTS = [
    DemandPoint(name, arrival_rate=arrivals, service_rate=service, holding_cost=cost)
    for name, arrivals, service, cost in (("A", 0.5, 4, 2), ("B", 0.25, 2, 1), ("C", 0.1, 0.5, 3))
]
EXPECTED = Network(POINTS, [Edge("A", "B", 2, 0.5), Edge("A", "C", 1, 0.25), Edge("B", "C", 4, 8)])


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(products=PRODUCTS, times=TIMES, costs=None, encoding="utf-8", **keywords):
    paths = {"p.csv": products, "t.csv": times, "c.csv": costs}
    for name, text in paths.items():
        Path(name).write_text(text or "", encoding)
    keywords.setdefault("report", len)
    return Network.from_tables(*(text and name for name, text in paths.items()), **keywords)


def extended(heading, *cells):
    rows = zip(PRODUCTS.splitlines(), (heading, *cells), strict=True)
    return "".join(f"{row},{cell}\n" for row, cell in rows)


def moves(network):
    """The rate and cost of every move."""
    there = {(e.source, e.target): (e.rate, e.cost or 0) for e in network.edges}
    both = (e for e in network.edges if not e.one_way)
    return there | {(e.target, e.source): (e.reverse_rate, e.reverse_cost or 0) for e in both}


@pytest.mark.parametrize("size", [8, 15])
def test_the_bundled_lines_are_their_files(cli, size):
    files = LINES / f"products{size}.csv", LINES / f"changeover{size}.csv"
    assert cli("import", files[0], "--changeovers", files[1], "--out", "m.toml").status == 0
    network = Network.load("m.toml")
    products, times = (np.genfromtxt(file, delimiter=",")[1:, 1:] for file in files)
    found = np.c_[network.arrival_rates, 1 / network.service_rates, network.holding_costs]
    assert found == pytest.approx(products)
    assert moves(network) == {
        (f"P{i + 1}", f"P{j + 1}"): (1 / time, 0)
        for (i, j), time in np.ndenumerate(times)
        if i != j
    }
    assert Network.from_tables(*files) == network
    assert Network.from_tables(*map(pl.read_csv, files)) == network
    for index in (None, 0):
        assert Network.from_tables(*(pd.read_csv(f, index_col=index) for f in files)) == network


@pytest.mark.parametrize(
    "products",
    [
        "holding_cost,service_rate,name,arrival_rate\n2,4,A,0.5\n1,2,B,0.25\n3,1/2,C,0.1",
        "SKU,Mean time between orders,cycleTime,CARRYING COST\nA,2,.25,2\nB,4,.5,1\nC,10,2,3",
        ",Demand (pcs/h),Processing [min],Holding ($/unit/h)\nA,.5,15,2\nB,.25,30,1\nC,.1,120,3",
        "item,hourly demand,run time,holding\nA,.5,0:15:00,2\nB,.25,30 min,1\nC,.1,2,3",
        "part,demand,run time,holding\n,1/h,min,per h\nA,.5,15,2\nB,.25,30,1\nC,.1,120,3",
        f"Line 1,March\n\n{PRODUCTS}Total,0.85,,\n\nSource: planning\n",
        PRODUCTS.replace("\nB", f"\n,,,\n# old\n{HEAD}\nB"),
    ],
)
def test_products_as_people_write_them(products):
    assert read(products, time_unit="h") == EXPECTED


@pytest.mark.parametrize(
    "times",
    [
        LIST,
        "to,switching rate,from\nB,2,A\nC,1,A\nA,0.5,B\nC,4,B\nA,0.25,C\nB,8,C\nA,,A",
        "Changeovers\n\n,,To\n,from/to,c,A,B\nFrom,B,0.25,2,-\n\n,A,1,,0.5\n,C,x,4,0.125\n",
        "B,A,,C,Remarks\n0.5,0,A,1,new\n0,2,B,0.25,\n0.125,4,C,0,\n0.625,6,Total,1.25,",
        "Times in minutes\n,A,B,C\nA,0,30,60\nB,120,0,15\nC,240,7.5,0",
        "mm:ss,A,B,C\nA,0,30:00,60:00\nB,120:00,0,15:00\nC,240:00,7:30,0",
    ],
)
def test_changeovers_as_people_write_them(times):
    assert read(times=times, time_unit="hours") == EXPECTED


@pytest.mark.parametrize(("mark", "encoding"), [(";", "cp1252"), ("\t", "utf-16")])
def test_european_files(mark, encoding):
    texts = ("Café\n" + text.replace(",", mark).replace(".", ",") for text in (PRODUCTS, TIMES))
    assert read(*texts, encoding=encoding) == EXPECTED


def test_a_workbook_with_a_sheet_for_each_table(cli):
    book = openpyxl.Workbook()
    for title, text in {"Products": PRODUCTS, "Setups": TIMES, "Setup costs": TIMES}.items():
        sheet = book.create_sheet(title)
        for row in csv.reader(text.splitlines()):
            sheet.append([float(cell) if cell[:1].isdigit() else cell for cell in row])
    book["Setups"]["C2"] = datetime.time(0, 30)
    book.save("b.xlsx")
    network = Network.from_tables("b.xlsx", "b.xlsx", "b.xlsx", time_unit="h")
    assert moves(network) == {pair: (rate, 1 / rate) for pair, (rate, _) in moves(EXPECTED).items()}
    run = cli("import", "b.xlsx:Products", "--changeovers", "b.xlsx:Setups", "--out", "b.xlsx")
    assert (run.status, "is an input" in run.err) == (2, True)


def test_working_days():
    products = "name,demand per day,proc_time_h,holding (per week)\nA,4,0.25,80"
    notes = []
    assert read(products, None, report=notes.append).service_rates[0] == 96
    assert any("a day was taken as 24 hours" in note for note in notes)
    network = read(products, None, time_unit="hour", hours_per={"day": 8, "week": 40})
    assert network.demand_points == (POINTS[0],)


def test_a_setup_time_and_cost_for_each_product():
    network = read(extended("setup time,setup cost", "1,5", "2,", "4,7"), None)
    ends = {"A": (1, 5), "B": (0.5, 0), "C": (0.25, 7)}
    assert moves(network) == {(a, b): ends[b] for a in "ABC" for b in "ABC" if a != b}
    assert read(times="product,setup time,cost\nC,4,7\nA,1,5\nB,2,") == network


def test_a_blank_forbids_and_a_zero_needs_a_stand_in():
    times = ",A,B,C\nA,,0,\nB,,,0.25\nC,4,0.125,"
    network = read(times=times, costs="from,to,cost\nC,A,9\nA,C,1", zero_time=0.01)
    assert moves(network) == {
        ("A", "B"): (100, 0),
        ("B", "C"): (4, 0),
        ("C", "A"): (0.25, 9),
        ("C", "B"): (8, 0),
    }
    assert moves(read(times=times, zero_time=0.01, symmetric=True))["A", "C"] == (0.25, 0)


def test_capacities_and_loss_costs_with_blanks():
    text = extended("Buffer size,Lost sale cost,Family", "4,9,x", ",,", "6.0,,y")
    for network in (
        read(text),
        *(Network.from_tables(library.read_csv("p.csv"), "t.csv") for library in (pd, pl)),
    ):
        found = [(p.capacity, p.loss_cost, p.cluster) for p in network.demand_points]
        assert found == [(4, 9, "x"), (None, 0, None), (6, 0, "y")]


def test_service_phases_keep_the_mean():
    text = extended("phases", "3", "", '"[1.0, 3]"').replace("C,0.1,2", "C,0.1,")
    phases = [point.service_phases for point in read(text, service_phases=2).demand_points]
    assert phases == [(12, 12, 12), (4, 4), (1, 3)]


@pytest.mark.parametrize(
    ("times", "stages"),
    [(TIMES, 12), ("to,time\nA,1\nB,2\nC,4", 6), (TIMES.replace("0.25", "1"), 10)],
)
def test_erlang_changeovers_keep_their_mean_and_cost(times, stages):
    network = read(times=times, costs=TIMES, changeover_phases=3)
    steps, found = moves(network), {}
    for (source, node), (rate, cost) in steps.items():
        if source in "ABC":
            rates = [rate]
            while node in network.stages:
                [(node, (rate, extra))] = [(b, step) for (a, b), step in steps.items() if a == node]
                rates, cost = [*rates, rate], cost + extra
            found[source, node] = rates, cost
    plain = moves(read(times=times, costs=TIMES))
    assert found == {pair: ([3 * rate] * 3, cost) for pair, (rate, cost) in plain.items()}
    assert len(network.stages) == stages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"products": PRODUCTS.replace("0.25,0.5", "0.25,soon")},
            "p.csv: cell C3 must be a number",
        ),
        ({"products": PRODUCTS.replace("0.25,0.5", "0,0.5")}, "B3 must be positive"),
        ({"products": PRODUCTS.replace("0.25,0.5", "0,25,0.5")}, "E3 has no heading"),
        ({"products": PRODUCTS.replace("0.25,0.5", "0.25,1:30")}, "h:mm or mm:ss"),
        ({"products": PRODUCTS.replace("B,", "A,")}, "A3 repeats 'A', of cell A2"),
        ({"products": PRODUCTS.replace("holding cost", "lager")}, "unused ones are 'lager'"),
        ({"products": PRODUCTS.replace("time", "time (per h)")}, "but for its unit"),
        ({"products": PRODUCTS.replace("cost", "cost (%/year)")}, "but for '%'"),
        ({"products": PRODUCTS.replace("time", "time (min/batch)")}, "but for 'batch'"),
        ({"products": PRODUCTS.replace("d,", "d/day,").replace("time", "time (h)")}, "mix days"),
        ({"products": extended("orders", 1, 1, 1)}, "which column gives the demand"),
        ({"products": extended("capacity", 1, 2.5, 1)}, "E3 must be a whole number"),
        ({"products": extended("capacity (units/h)", 1, 2, 1)}, "service_rate"),
        ({"products": HEAD + "\nA,1,1,1" * 251}, "251 products"),
        ({"products": HEAD.replace(",", ";") + "\nA;1,200;1;1"}, "1.2 or 1200. .* decimal='.'"),
        ({"products": f"{HEAD}\nA,,1,1"}, "'demand' is empty"),
        ({"times": None}, "how long do changeovers take"),
        ({"times": TIMES.replace("\nB", "\nBB")}, r"t.csv: cell A3 .*did you mean 'B'"),
        ({"times": TIMES.replace("C,4,0.125,0\n", "")}, "no row for 'C'"),
        ({"times": TIMES.replace("0.5", "0")}, "C2 is 0.*zero_time="),
        ({"times": TIMES.replace("0.5", "-1")}, "C2 must be 0 or more"),
        ({"times": "cost" + TIMES}, "must hold mean times"),
        ({"times": ",A,B,C\nA,,1,1\nB,,,1\nC,,,"}, "from 'B' to 'A'.*symmetric=True"),
        ({"times": LIST + "A,B,3"}, "A8 repeats 'A' to 'B'"),
        ({"columns": {"demnd": "ignore"}}, "did you mean 'demand'"),
        ({"columns": {"demand": "arival_rate"}}, "did you mean 'arrival_rate'"),
        ({"changeover_phases": 0}, "at least 1"),
        ({"hours_per": {"day": 8}}, "no effect"),
    ],
)
def test_a_fault_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        read(**arguments)


def test_too_many_stages_are_refused_with_the_most_that_fit():
    with pytest.raises(InputError, match="at most 5"):
        Network.from_tables(
            LINES / "products15.csv", LINES / "changeover15.csv", changeover_phases=6
        )


def test_a_fault_in_a_frame_is_named():
    frame = pd.DataFrame({"name": ["A", "B"], "demand": [None, 1], "run time": 1, "holding": 1})
    with pytest.raises(InputError, match="products: row 0 of the column 'demand' is blank"):
        Network.from_tables(frame)


def test_python_warns_of_an_ignored_column():
    with pytest.warns(UserWarning, match="colour: IGNORED"):
        assert read(extended("colour", "red", "", ""), report=None) == EXPECTED


def test_the_flag_in_a_question_answers_it(cli):
    Path("p.csv").write_text(extended("colour", "red", "", "").replace(" time", ""))
    Path("t.csv").write_text(TIMES)
    command = ["import", "p.csv", "--changeovers", "t.csv", "--out", "m.toml"]
    run = cli(*command)
    assert "--column processing=service_time or --column processing=service_rate" in run.err
    assert (run.status, Path("m.toml").exists()) == (2, False)
    columns = cli(*command, "--column", "processing=service_time", "--json").json["columns"]
    meanings = ["name", "arrival_rate", "service_time", "holding_cost", None, "setup_time"]
    assert [column["meaning"] for column in columns] == meanings
    assert Network.load("m.toml") == EXPECTED
    run = cli(*command, "--column", "C=service_rate")
    assert "a RATE: jobs processed" in run.out and "cannot keep up" in run.err


@pytest.mark.parametrize("name", ["p.csv", "b.xlsx"])
@pytest.mark.parametrize("command", ["solve", "verify", "compare", "plot network --out n.svg"])
def test_a_spreadsheet_given_as_a_model_points_to_import(cli, command, name):
    Path("p.csv").write_text(PRODUCTS)
    openpyxl.Workbook().save("b.xlsx")
    run = cli(*command.split(), name)
    assert (run.status, f"mdpsolve import {name}" in run.err) == (2, True)
