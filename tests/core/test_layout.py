"""In every kind of table, a cell is used, or named as unused, or the cause of a question."""

import datetime
import random
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mdpsolve import MDP, InputError, Network, make_policy, solve
from mdpsolve._core.budget import Budget
from mdpsolve._core.spreadsheets import sheet
from mdpsolve.cli.model_file import load_model
from tests.cases import point

HEAD = "product,demand (per hour),processing time (min),holding cost (per hour)"
PRODUCTS = f"{HEAD}\nA,1,5,2\nB,2,4,3\nC,0.5,6,1\n"
LINE = f"{HEAD},setup time (min)\nA,1,5,2,10\nB,2,4,3,20\nC,0.5,6,1,15\n"
MATRIX = "A,B,C\nA,0,30,45\nB,25,0,60\nC,15,20,0\n"
MACHINE = """state,action,next state,probability,cost
good,run,good,0.9,0
good,run,worn,0.1,0
worn,run,worn,0.8,3
worn,run,broken,0.2,3
worn,service,good,1,8
broken,replace,good,1,30
"""
PAIR = Network([point("a", 0.2, 1, 2), point("b", 0.1, 1, 1)], [("a", "b")], switching_rate=2)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="t.csv"):
    Path(name).write_text(text)
    return name


def noted(read, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*arguments, **keywords), "\n".join(str(w.message) for w in caught)


def line(products, times=None, **keywords):
    files = saved(products, "p.csv"), times and saved(times)
    return noted(Network.from_tables, *files, **keywords)


def minutes(network, source, target):
    edge = next(e for e in network.edges if {e.source, e.target} == {source, target})
    return 60 / (edge.rate if edge.source == source else edge.reverse_rate)


def with_column(text, *cells):
    return "".join(f"{row},{cell}\n" for row, cell in zip(text.splitlines(), cells, strict=True))


def mdp_figures(file):
    mdp = MDP.from_table(file)
    return list(mdp.state_labels), mdp.transitions.toarray().tolist(), mdp.payoffs.tolist()


def policy_figures(file):
    policy = make_policy(PAIR, file)
    return [policy.action(node, (i, j)) for node in "ab" for i in range(3) for j in range(3)]


def with_products(file):
    return Network.from_tables(saved(PRODUCTS, "p.csv"), file, changeover_unit="min")


def drawn(kind, rng):
    """A clean table's rows, and its reader. A last column may be blank, to hide a shift."""

    def figure():
        return rng.choice([rng.randint(1, 9), rng.randint(100, 999), rng.randint(1001, 9999)])

    def perhaps():
        return rng.choice(["", figure()])

    if kind == "products":
        header = [*LINE.splitlines()[0].split(","), "capacity"]
        rows = [[name, *(figure() for _ in range(4)), perhaps()] for name in "ABC"]
        return [header, *rows], Network.from_tables
    if kind == "matrix":
        rows = [[a, *("" if a == b else figure() for b in "ABC")] for a in "ABC"]
        return [["", *"ABC"], *rows], with_products
    if kind == "list":
        rows = [[a, b, figure(), perhaps()] for a in "ABC" for b in "ABC" if a != b]
        return [["from", "to", "time", "cost"], *rows], with_products
    if kind == "mdp":
        header, *rows = (row.split(",") for row in MACHINE.splitlines())
        return [header, *([*row[:4], figure()] for row in rows)], mdp_figures
    rows = [[n, i, j, rng.choice("ab")] for n in "ab" for i in range(3) for j in range(3)]
    return [["node", "jobs at a", "jobs at b", "action"], *rows], policy_figures


def add_total(rows, rng):
    label = rng.choice(["Total", "Subtotal", "Average", "Gesamt", "Total (3 rows)", "Plant", ""])
    columns = [[c for c in column if isinstance(c, int)] for column in zip(*rows[1:], strict=True)]
    sums = [sum(column) if column else "" for column in columns[1:]]
    rows.insert(rng.randint(1, len(rows)), [label, *sums])


def add_column(rows, rng):
    place, cells = rng.randint(1, len(rows[0])), ["", "ok", "1.", "7", "250", "0.5"]
    for row in rows:
        row.insert(place, rng.choice(["remark", "Pos", ""] if row is rows[0] else cells))
    rows[1][place] = "7"


def add_separator(rows, rng):
    row = rng.choice(rows)
    place = rng.randrange(len(row))
    text = str(row[place])
    cut = rng.choice([0, len(text), max(len(text) - 3, 0)])
    row[place : place + 1] = text[:cut], text[cut:]
    if row[-1] == "" and rng.random() < 0.5 and rng.choice(rows) is not row:
        rows[:] = [cells[:-1] if cells[-1] == "" else cells for cells in rows]


@pytest.mark.parametrize("edit", [add_total, add_column, add_separator])
@pytest.mark.parametrize("kind", ["products", "matrix", "list", "mdp", "policy"])
def test_no_edit_changes_a_figure_silently(kind, edit):
    rng, read_through = random.Random(f"{kind} {edit.__name__}"), 0
    for _ in range(60):
        (rows, read), mark = drawn(kind, rng), rng.choice(",,;\t")
        clean, usual = noted(read, saved("\n".join(mark.join(map(str, row)) for row in rows)))
        edit(rows, rng)
        text = "\n".join(mark.join(map(str, row)) for row in rows)
        try:
            found, notes = noted(read, saved(text))
        except InputError:
            continue
        read_through += 1
        news = {note for note in notes.splitlines() if "t.csv" in note} - set(usual.splitlines())
        assert news or (edit is add_separator and found == clean), text
        assert found == clean or edit is add_separator or "Plant" in text, text
    assert read_through or edit is add_separator


@pytest.mark.parametrize(
    "label", ["Total (3 products)", "Subtotal", "Average", "Gesamt", "Line 2 total", ""]
)
@pytest.mark.parametrize("place", [1, 4])
def test_a_total_is_skipped_wherever_it_stands(label, place):
    rows = LINE.splitlines()
    rows.insert(place, f"{label},3.5,5,2,15")
    network, notes = line("\n".join(rows))
    assert network == line(LINE)[0]
    assert f"row {place + 1}: skipped as a total" in notes


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (with_column(LINE, "customer", "Shell", "BP", "Total"), "customer: IGNORED"),
        (LINE.replace("\nB", "\nTotal Care"), "row 3: read as a product"),
        (LINE.replace("\nB", "\n#B"), "row 3: read in spite of its #"),
    ],
)
def test_a_product_is_not_taken_for_a_total_or_a_remark(text, note):
    network, notes = line(text)
    assert (network.traffic_intensity, note in notes) == (pytest.approx(16 / 60), True)


@pytest.mark.parametrize(
    ("times", "a_to_b"),
    [
        ("In minutes\n,,From,,\n,,A,B,C\nTo,A,0,30,45\n,B,25,0,60\n,C,15,20,0", 25),
        ("In minutes\n,,To,,\n,,A,B,C\nFrom,A,0,30,45\n,B,25,0,60\n,C,15,20,0", 30),
        (f"to \\ from (min),{MATRIX}", 25),
        (f"from/to (min),{MATRIX}", 30),
        (f"from column to row (min),{MATRIX}", 25),
        (f"from row to column (min),{MATRIX}", 30),
        (f"Rows: to; columns: from\nmin,{MATRIX}", 25),
        (f"Rows = from; columns = to\nmin,{MATRIX}", 30),
        (f"Changeover times in day shift (min)\n,{MATRIX}", 30),
        (f"Changeovers in week 12 (night shift)\nminutes,{MATRIX}", 30),
        (f"min,{MATRIX}D,1,2,3\n", 30),
        ("from,to,time (min)\nA,B,30\nB,A,1\nB,C,2\nC,A,3\nD,A,4\nTotal,,40", 30),
    ],
)
def test_changeovers_follow_their_own_labels(times, a_to_b):
    assert minutes(line(PRODUCTS, times)[0], "A", "B") == pytest.approx(a_to_b)


BY_UNIT = "SKU,Demand (orders/h),Cycle time (min/unit),Holding (EUR/unit/h),Units per order\n"


@pytest.mark.parametrize(
    "text",
    [
        BY_UNIT + "A,0.5,1.5,0.25,24",
        "SKU,Demand (pcs/h),Run time per order (min),Holding (per order per h),Order size\nA,12,36,6,24",
        "SKU,Orders per hour,Throughput (units/h),Holding ($/order/h),Order qty\nA,0.5,40,6,24",
    ],
)
def test_a_job_is_a_whole_order(text):
    network, notes = line(text)
    found = [*network.arrival_rates, *60 / network.service_rates, *network.holding_costs]
    assert (found, notes) == (pytest.approx([0.5, 36, 6]), "")


def test_the_answer_to_a_question_on_orders_is_understood():
    text = BY_UNIT.replace("orders/h", "per h") + "A,12,1.5,0.25,24"
    with pytest.raises(InputError, match=r"arrival_rate \(unit/hour\)"):
        line(text)
    network, _ = line(text, columns={"Demand": "arrival_rate (unit/hour)"})
    assert network.arrival_rates.tolist() == [0.5]


@pytest.mark.parametrize(
    ("products", "times", "question"),
    [
        (BY_UNIT.replace(",Units per order", "") + "A,1,1,1", None, "how many units has an order"),
        (with_column(LINE, "capacty", 4, 5, 6), None, "'capacty' hold"),
        (with_column(LINE, "setup cost 2024", 4, 5, 6), None, "setup_cost"),
        (f"Pos;{HEAD.replace(',', ';')}\n1.;A;1.200;5;2", None, "1.2 or 1200"),
        (PRODUCTS, "from,to,time,cost,comment\nA,B,30,1,200\nB,C,20,5\nC,A,10,5", "E2 holds"),
        (PRODUCTS, "from,to,time\nA,B,1\nB,C,1\nC,A,1\nBB,A,1", "did you mean 'B'"),
        (PRODUCTS, f"to/from,{MATRIX}", "from the row or from the column"),
        (PRODUCTS, f"Times in hours\nmin,{MATRIX}", "several units"),
    ],
)
def test_a_doubt_about_a_line_is_a_question(products, times, question):
    with pytest.raises(InputError, match=question):
        line(products, times)


def test_a_workbook_with_minutes_and_seconds_and_merged_cells():
    book = openpyxl.Workbook()
    book.active.append([*HEAD.split(","), "setup time (mm:ss)", "capacity"])
    for row, time in enumerate([datetime.time(12, 30), datetime.time(0, 45)], 2):
        book.active.append(["AB"[row - 2], 1, 5, 2, time, 5])
        book.active.cell(row, 5).number_format = "h:mm"
    book.active.merge_cells("F2:F3")
    book.save("b.xlsx")
    network, notes = noted(Network.from_tables, "b.xlsx")
    assert [minutes(network, *pair) for pair in ("BA", "AB")] == pytest.approx([12.5, 0.75])
    assert [product.capacity for product in network.demand_points] == [5, 5]
    assert "F2:F3: merged" in notes


def test_import_says_what_it_replaces_and_has_the_notes_of_python(cli):
    _, notes = line(with_column(LINE + "Total,3.5,,,\n", "colour", "red", "", "", ""))
    first, second = (cli("import", "p.csv", "--out", "m.toml", "--json").json for _ in range(2))
    assert (first["notes"], first["replaced"], second["replaced"]) == (
        notes.split("\n"),
        False,
        True,
    )
    assert "replacing" in cli("import", "p.csv", "--out", "m.toml").out


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        (with_column(MACHINE, "duration (h)", 1, 1, 1, 1, 10, 20), 0.4),
        (with_column(MACHINE, "time_min", 1, 1, 1, 1, 10, 20), 0.4),
        (with_column(MACHINE, "duration", *["1:00:00"] * 3, "60 min", "10 h", "20:00:00"), 0.4),
        (MACHINE.replace("0.9", "90%").replace("0.1", "10 %").replace("cost", "cost ($)"), 8 / 11),
        (MACHINE + "Total,,,4,44\n", 8 / 11),
    ],
)
def test_outcomes_as_people_write_them(text, cost):
    mdp, _ = noted(MDP.from_table, saved(text))
    assert solve(mdp).estimate == pytest.approx(cost)


@pytest.mark.parametrize(
    ("text", "question"),
    [
        (MACHINE.replace(",30", ",1,300"), "F7 has no heading"),
        (with_column(MACHINE, "duraton", *"111111"), "is that each outcome's duration"),
        (with_column(MACHINE, "repair time", *"111111"), "is that each outcome's duration"),
        (with_column(MACHINE, "duration", "2 h", *"11111"), "F3 is not in hours"),
        (MACHINE.replace("cost", "cost (per hour)"), "is that a rate"),
    ],
)
def test_a_doubt_about_outcomes_is_a_question(text, question):
    with pytest.raises(InputError, match=question):
        MDP.from_table(saved(text))


def test_the_notes_on_outcomes_are_the_same_in_python_and_in_json(cli):
    text = MACHINE.replace("service,good", "service,Good").replace("worn", "usé")
    Path("t.csv").write_text(text, "cp1252")
    _, notes = noted(MDP.from_table, "t.csv")
    assert "Windows-1252" in notes and "'Good'" in notes
    assert cli("solve", "t.csv", "--json").json["notes"] == notes.splitlines()


def test_a_state_in_another_case_is_named():
    _, notes = noted(MDP.from_table, saved(MACHINE + "Worn,replace,good,1,5\n"))
    assert "'Worn' and 'worn'" in notes


def test_a_sheet_that_pandas_wrote_with_two_levels_is_parsed_once(cli, monkeypatch):
    with pd.ExcelWriter("b.xlsx") as book:
        pd.read_csv(saved(MACHINE), index_col=[0, 1]).to_excel(book, sheet_name="Machine")
        pd.DataFrame(["hello"]).to_excel(book, sheet_name="Notes")
    opened, original = [], sheet.open_sheet
    monkeypatch.setattr(sheet, "open_sheet", lambda *a: opened.append(a) or original(*a))
    assert "0.727272727 from state good" in cli("solve", "b.xlsx:Machine").out
    assert len(opened) == 1
    assert "is an input" in cli("solve", "b.xlsx:Machine", "--out", "b.xlsx").err


def test_tuples_with_numpy_integers_are_the_same_states():
    afters = [(np.int64(0), np.int64(1)), (0.0, np.int32(0))]
    columns = {"state": [(0, 0), (0, 1)], "action": "go", "next": afters, "p": 1, "cost": [1, 3]}
    mdp = MDP.from_table(pd.DataFrame(columns))
    assert (mdp.state_count, solve(mdp).estimate) == (2, pytest.approx(2))


def test_reading_keeps_to_the_limits(cli):
    rows = "".join(f"{state},go,{(state + 1) % 5000},1,1\n" for state in range(5000))
    file = saved(f"state,action,next,p,cost\n{rows}")
    assert "reading 25,005 cells needs about" in cli("solve", file, "--max-memory", "1MB").err
    assert "ran out while the table was read" in cli("solve", file, "--time-limit", 1e-6).err
    assert load_model(Path(file), None, False, False, False, Budget(100)).time_limit < 100


def test_a_policy_with_a_misspelt_memory_is_a_question():
    rows = "".join(f"{node},0,0,a,,\n" for node in "ab")
    with pytest.raises(InputError, match="is that 'target'"):
        make_policy(PAIR, saved(f"node,jobs at a,jobs at b,action,targt,next targt\n{rows}"))
