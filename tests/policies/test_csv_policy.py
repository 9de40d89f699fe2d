"""A table read back is the policy that was written, however a spreadsheet has saved it."""

import csv
import random

import pytest

import mdpsolve
from mdpsolve import InputError, Network, evaluate, make_policy, simulate
from mdpsolve.policies.network import csv_reader
from mdpsolve.policies.network.learned.sheet import Sheet, SheetPolicy
from tests.cases import ROOT, load, point

ODD = Network(
    [point("=größe", 0.2, 1, 2), point("007", 0.3, [3, 2], 1)],
    [("=größe", "a, b"), ("a, b", "007")],
    switching_rate=2,
)


def restless(node, jobs, memory=(0, "=x")):
    step = {"=größe": "a, b", "007": "a, b", "a, b": ("=größe", "007")[memory[0] % 2]}[node]
    return node if memory[0] < 2 and node != "a, b" else step, ((memory[0] + 1) % 5, "=x")


def exported(folder, policy="2-stop", network=ODD, max_jobs=2):
    make_policy(network, policy).to_csv(folder / "rule.csv", max_jobs=max_jobs)
    with open(folder / "rule.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def saved(folder, rows, encoding="utf-8", **dialect):
    with open(folder / "edited.csv", "w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows(rows)
    return folder / "edited.csv"


def cost(policy, network=ODD, truncate=2):
    return evaluate(network, policy, truncate=truncate).average_cost


@pytest.mark.kernels
@pytest.mark.parametrize("policy", ["2-stop", "polling", "dvo", "optimal", restless])
def test_an_export_reads_back(tmp_path, policy):
    policy = make_policy(ODD, policy)
    rows = exported(tmp_path, policy, max_jobs=3)
    table = make_policy(ODD, tmp_path / "rule.csv")
    assert cost(table, truncate=3) == pytest.approx(cost(policy, truncate=3), rel=1e-9)
    again = exported(tmp_path, table, max_jobs=3)
    assert sorted(row[:5] for row in again) == sorted(row[:5] for row in rows)


def test_dvo_keeps_its_lapsing_target_and_polling_goes_on_beyond_its_table(tmp_path):
    network = load("machine_shop")
    exported(tmp_path, "dvo", network)
    assert cost(tmp_path / "rule.csv", network) == pytest.approx(cost("dvo", network), rel=1e-9)
    exported(tmp_path, "polling", network, max_jobs=1)
    runs = [simulate(network, spec, steps=20_000) for spec in (tmp_path / "rule.csv", "polling")]
    assert runs[0].average_cost == runs[1].average_cost


def test_a_table_that_never_serves_is_still_stable(tmp_path):
    exported(tmp_path, lambda node, jobs: "a, b")
    assert evaluate(ODD, tmp_path / "rule.csv").converged
    decision = make_policy(ODD, tmp_path / "rule.csv").decide("007", (0, 9))
    assert (decision.action, decision.target) == ("007", "007")


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("encoding", "mark"), [("cp1252", ";"), ("utf-16", "\t"), ("utf-8", ",")])
def test_a_spreadsheet_changes_nothing(tmp_path, monkeypatch, encoding, mark, streamed):
    header, *rows = exported(tmp_path, "polling")
    random.Random(0).shuffle(rows)
    rows = [["note", *(c.replace("007", "7").lstrip("'") for c in row[::-1])] for row in rows]
    rows = [[{"1": "1E+00", "2": "2,0"}.get(cell, cell) for cell in row] for row in rows]
    header = ["Why", *(cell.capitalize() for cell in header[::-1])]
    file = saved(
        tmp_path, [["Plan"], [], header, *rows, [""] * 3, rows[0]], encoding, delimiter=mark
    )
    if streamed:
        monkeypatch.setattr(csv_reader, "BLOCK", 7)
    assert cost(file) == pytest.approx(cost("polling"), rel=1e-9)


def test_a_workbook_with_an_edit(tmp_path):
    header, *rows = exported(tmp_path, "c-mu")
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [header, *([row[0], *map(int, row[1:4]), "a, b"] for row in rows)]:
        book.active.append(row)
    book.save(tmp_path / "rule.xlsx")
    assert make_policy(ODD, f"{tmp_path}/rule.xlsx:Sheet").action("007", (0, 1)) == "a, b"


def test_longer_queues_may_be_left_out(tmp_path):
    header, *rows = exported(tmp_path)
    policy = make_policy(
        ODD, saved(tmp_path, [header, *(r for r in rows if int(r[1]) + int(r[2]) < 3)])
    )
    assert "table's row" in policy.decide("007", (1, 1)).reason
    assert "beyond the table" in policy.decide("007", (2, 1)).reason


def with_cell(row, column, text):
    return lambda rows: [
        *rows[:row],
        [*rows[row][:column], text, *rows[row][column + 1 :]],
        *rows[row + 1 :],
    ]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: rows[:-1], r"no row is for State\(node='a, b', jobs=\(2, 2\)"),
        (lambda rows: [row for row in rows if row[1] != "1"], r"no row is for .*jobs=\(1, 0\)"),
        (lambda rows: [*rows, [*rows[1][:4], "a, b"]], "rows 2 and 47 are for the same state"),
        (lambda rows: rows[:1], "no rows below"),
        (lambda rows: rows[1:], "no row has the headings"),
        (lambda rows: [row[:3] + row[4:] for row in rows], "no column 'phases done at 007'"),
        (with_cell(0, 1, "jobs at c"), "cell B1: unknown node 'c'"),
        (with_cell(3, 4, "007"), "row 4: no edge leads from '=größe' to '007'"),
        (with_cell(3, 4, ""), "cell E4: it is blank"),
        (with_cell(3, 1, "1.5"), "cell B4: it must be a count"),
        (with_cell(1, 3, "1"), "row 2: no job at '007'"),
    ],
)
def test_a_faulty_table_is_refused_by_its_row(tmp_path, edit, message):
    with pytest.raises(InputError, match=f"edited.csv: .*{message}"):
        make_policy(ODD, saved(tmp_path, edit(exported(tmp_path, "c-mu"))))


def test_stored_tables_open():
    for name, policy in [("policy-dvo-1.csv", "dvo"), ("policy-memory-1.csv", restless)]:
        table = mdpsolve.make_policy(ODD, ROOT / "tests/stored" / name)
        assert cost(table, truncate=1) == pytest.approx(cost(policy, truncate=1), rel=1e-9)


@pytest.mark.parametrize(
    ("policy", "kind"), [("polling", "target"), ("dvo", "lapsing target"), (restless, "value")]
)
def test_an_export_states_its_kind_of_memory(tmp_path, policy, kind):
    header, *rows = exported(tmp_path, policy)
    assert (header[-1], {row[-1] for row in rows}) == ("memory kind", {kind})


@pytest.mark.parametrize(
    ("policy", "cell", "lapses"),
    [
        ("dvo", "Target", False),
        ("polling", "lapsing target", True),
        ("dvo", "", True),
        ("polling", "", False),
    ],
)
def test_only_a_kind_that_is_not_stated_is_inferred(tmp_path, policy, cell, lapses):
    header, first, *rows = exported(tmp_path, policy)
    file = saved(tmp_path, [header, *([*row[:-1], ""] for row in rows), [*first[:-1], cell]])
    table = make_policy(ODD, file)
    assert ("lapses" in table.decide("007", (1, 1)).reason) == lapses
    assert exported(tmp_path, table)[1][-1] == ("lapsing target" if lapses else "target")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("dvo", "cell H4: it must be one of 'target', 'lapsing target', 'value', not 'dvo'"),
        ("value", "cell H4: 'value' needs the columns 'memory' and 'next memory'"),
        ("lapsing target", "rows 2 and 4 differ in 'memory kind'"),
    ],
)
def test_a_faulty_kind_is_refused(tmp_path, cell, message):
    with pytest.raises(InputError, match=message):
        make_policy(ODD, saved(tmp_path, with_cell(3, 7, cell)(exported(tmp_path, "polling"))))


def test_a_rule_sheet_reads_back(tmp_path):
    sheet = SheetPolicy(ODD, Sheet(ODD.nodes[:2], {"007": 2}, {"=größe": 2}, ODD.nodes[:2]))
    exported(tmp_path, sheet)
    assert cost(tmp_path / "rule.csv") == pytest.approx(cost(sheet), rel=1e-9)
