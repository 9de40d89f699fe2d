"""The commands, tables and pictures for event models, against the closed forms of M/M/1."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import mdpsolve
from mdpsolve import Event, EventModel, InputError, plots
from mdpsolve._core.display import digits, tables

QUEUE = """
actions = ["Slow", "Fast"]
cost = "jobs + price * (action == 'Fast') - income"
parameters = { arrivals = 0.5, price = 4, income = 0 }
variables = { jobs = { least = 0 } }
policies = { Lazy = "'Slow'", "=a_b|c" = "'Fast'" }
events = [
    { name = "arrival", rate = "arrivals", effect = { jobs = 1 } },
    { name = "service", rate = "(2 if action == 'Fast' else 1) * (jobs > 0)", effect = { jobs = -1 } },
]
"""
SHORT = "--steps", 100_000
QUICK = {"steps": 50_000, "workers": 1}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # loading a rule adds its folder
    Path("q.toml").write_text(QUEUE)
    Path("speeds.py").write_text(
        "def slow(s):\n    return 'Slow'\ndef broken(s):\n    return 1 / 0\n"
    )


def with_functions(speed=1.0, **more):
    events = [
        Event("arrival", lambda s, a: s.arrivals, {"jobs": 1}),
        Event("service", lambda s, a: speed * (s.jobs > 0), {"jobs": -1}),
    ]
    return EventModel(
        variables={"jobs": None},
        actions=[0],
        events=events,
        cost=lambda s, a: s.jobs,
        parameters={"arrivals": 0.5, "gap": 1},
        **more,
    )


@pytest.mark.parametrize("policy", ["Lazy", "'Fast' if jobs < 0 else 'Slow'", "speeds.py:slow"])
def test_each_form_of_policy_has_the_closed_form_s_cost(cli, policy):
    exact = cli("evaluate", "q.toml", "--policy", policy, "--json").json
    assert exact["average_cost"] == pytest.approx(1, rel=1e-3)
    run = cli("simulate", "q.toml", "--policy", policy, *SHORT, "--json").json
    assert abs(run["average_cost"] - 1) < 2 * run["half_width"] < 0.2


def test_a_saved_result_is_a_policy(cli):
    best = cli("solve", "q.toml", "--out", "best.npz", "--json").json
    again = cli("evaluate", "q.toml", "--policy", "best.npz", "--json").json
    assert again["average_cost"] == pytest.approx(best["average_cost"], rel=1e-3)
    assert cli("decide", "q.toml", "--policy", "best.npz", "--jobs", 50).out == "Action  Fast\n"
    assert cli("plot", "bounds", "best.npz", "--out", "bounds.svg").status == 0
    assert digits.interval(best["lower"], best["upper"]) in Path("bounds.svg").read_text()


def test_a_policy_is_exported(cli):
    rule = "'Fast' if jobs > 1 else 'Slow'"
    cli("export", "q.toml", "--policy", rule, "--truncate", 2, "--out", "rule.csv")
    assert Path("rule.csv").read_text() == "jobs,action\n0,Slow\n1,Slow\n2,Fast\n"


def test_a_comparison_is_written_in_each_format(cli):
    assert cli("compare", "q.toml", *SHORT, "--out", "c.csv").status == 0
    best, lazy, fast = csv.DictReader(Path("c.csv").read_text().splitlines())
    assert float(best["lower"]) < float(best["upper"]) < 1
    assert [lazy["policy"], fast["policy"]] == ["Lazy", "'=a_b|c"]
    assert float(fast["average_cost"]) == pytest.approx(4 + 1 / 3, rel=1e-3)
    comparison = mdpsolve.compare(EventModel.load("q.toml"), steps=10_000)
    for name, text in (("c.md", r"| =a\_b\|c | 4.333 |"), ("c.tex", r"=a\_b$|$c & 4.333 &")):
        comparison.write(name)
        assert text in Path(name).read_text()


def test_text_stays_text_in_every_cell():
    lines = [["a|b", "x\ny"], ["<i>", "*5%*"]]
    assert tables.as_markdown("T", lines).endswith(
        "| a\\|b | x y |\n| --- | --- |\n| \\<i\\> | \\*5%\\* |\n"
    )
    assert "$<$i$>$ & {}*5\\%* \\\\" in tables.as_latex("T", lines)


def test_a_sweep_varies_signed_parameters_and_resumes(cli):
    vary = "--vary", "arrivals=0.5,1.5,3", "--vary", "income=-1,10"
    command = (
        "sweep",
        "q.toml",
        *vary,
        "--policy",
        "Lazy",
        *SHORT,
        "--workers",
        1,
        "--out",
        "s",
        "--json",
    )
    rows = cli(*command).json["rows"]
    statuses = ["solved", "simulated", "solved", "diverging", "unstable", "unstable"]
    assert [row["status"] for row in rows] == 2 * statuses
    for lazy in (rows[1], rows[7]):
        assert lazy["average_cost"] == pytest.approx(1 - lazy["income"], abs=2 * lazy["half_width"])
        assert lazy["mean jobs"] == pytest.approx(lazy["average_cost"] + lazy["income"])
    assert (rows[1]["gap"] > 0) == (rows[7]["gap"] > 0)
    assert "holding" not in rows[0]
    assert "| 3 | 10 | unstable | unstable |" in Path("s/sweep.md").read_text()
    assert r"3 & 10 & unstable & unstable \\" in Path("s/sweep.tex").read_text()
    log = Path("s/records.jsonl")
    first, *others = log.read_text().splitlines(keepends=True)
    log.write_text(json.dumps(json.loads(first) | {"note": "kept"}) + "\n" + "".join(others[:-1]))
    rows[1]["note"] = "kept"
    assert cli(*command).json["rows"] == rows


def test_functions_travel_to_workers_and_an_edit_is_noticed():
    vary, rules = {"arrivals": [0.2, 0.5]}, {"mine": lambda s: 0}
    rows = mdpsolve.sweep(with_functions(), vary, "s", policies=rules, steps=50_000, workers=2).rows
    assert [row["average_cost"] for row in rows] == pytest.approx([0.25, 0.25, 1, 1], rel=0.1)
    assert mdpsolve.sweep(with_functions(), vary, "s", policies=rules, **QUICK).rows == rows
    with pytest.raises(InputError, match="its model differs"):
        mdpsolve.sweep(with_functions(2.0), vary, "s", policies=rules, **QUICK)
    mdpsolve.sweep(with_functions(policies=rules), vary, "t", **QUICK)
    mdpsolve.sweep(with_functions(policies=rules), vary, "t", **QUICK)
    with pytest.raises(InputError, match="its rules differ"):
        mdpsolve.sweep(with_functions(policies={"mine": lambda s: 0 * s.jobs}), vary, "t", **QUICK)
    with pytest.raises(InputError, match="gap is also a column"):
        mdpsolve.sweep(with_functions(), {"gap": [1, 2]}, "u", **QUICK)


def test_an_optimum_without_a_proof_is_marked():
    model = with_functions()
    model = EventModel(**{**vars(model), "cost": lambda s, a: np.sqrt(s.jobs)})
    (row,) = mdpsolve.sweep(model, {"arrivals": [0.5]}, "s", **QUICK).rows
    exact = sum(n**0.5 / 2 ** (n + 1) for n in range(60))
    assert (row["status"], row["upper"]) == ("estimated", None)
    assert row["average_cost"] == pytest.approx(exact, rel=1e-3)
    assert "(not proven)" in Path("s/sweep.md").read_text()


def test_the_plane_follows_its_axes_and_the_held_values():
    model = EventModel(
        variables={"a": None, "b": 3, "c": (None, 1)},
        actions=[0, 1],
        events=[Event("idle", 0, {"a": 1})],
        cost=0,
    )
    ax = plots.switching_regions(model, "a > b + c", queues=["c", "a"], jobs={"b": 2}, max_jobs=3)
    expected = [[a > 2 + c for c in range(-3, 2)] for a in range(4)]
    assert ax.collections[0].get_array().tolist() == expected
    assert (ax.get_xlabel(), ax.get_xlim()) == ("c", (-3.5, 1.5))
    assert ax.get_title("left").endswith("with b = 2")


def test_the_optimal_picture_is_settled_far_out():
    ax = plots.switching_regions(EventModel.load("q.toml"), "optimal", max_jobs=60)
    assert ax.collections[0].get_array().tolist() == [[0] * 3 + [1] * 58]


def test_a_path_has_the_queue_s_mean():
    (line,) = plots.path(EventModel.load("q.toml"), "Lazy", steps=20_000).lines
    assert line.get_ydata().mean() == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate q.toml --policy speeds.py:broken", "speeds.py, line 4: ZeroDivisionError"),
        ("sweep q.toml --vary arivals=1,2 --out s", "'arrivals'"),
        ("sweep q.toml --vary price=1,2 --policy Lasy --out s", "unknown policy 'Lasy'"),
        ("compare q.toml --out c.txt", ".csv, .md or .tex"),
        ("decide q.toml --policy Lazy --jobs 1 --at a", "--at does not apply"),
        ("plot network q.toml --out a.png", "regions, bounds and path"),
        ("plot regions q.toml --queue job --out a.png", "unknown variable 'job'"),
    ],
)
def test_bad_input_is_named(cli, command, message):
    run = cli(*command.split())
    assert (run.status, message in run.err) == (2, True), run.err
    assert not Path("s").exists()


def test_the_command_line_settles_and_discounts(cli):
    Path("own.toml").write_text(QUEUE)
    assert cli("solve", "own.toml", "--settle", "jobs=9", "--json").json["settled"] == {
        "jobs": [0, 9]
    }
    # From empty, M/M/1 has the discounted mean r / (1 - r) / rate, where r² - 2r + 1/2 = 0 here.
    root = 1 - 0.5**0.5
    found = cli("evaluate", "own.toml", "--policy", "Lazy", "--discount-rate", 0.5, "--json").json
    assert found["lower"] <= root / (1 - root) / 0.5 <= found["upper"]
    cli("init", "shop.toml")
    assert "to_events" in cli("solve", "shop.toml", "--discount-rate", 1).err


def test_the_tools_take_a_file_in_place_of_its_model():
    (file := Path("own.toml")).write_text(QUEUE)
    assert mdpsolve.evaluate(file, "Lazy").average_cost == pytest.approx(1, rel=1e-3)
    assert mdpsolve.solve("own.toml").average_cost <= 1.001
    assert mdpsolve.simulate(file, "Lazy").average_cost == pytest.approx(1, rel=0.1)
    assert mdpsolve.compare(file, ["Lazy"]).policies[0].average_cost == pytest.approx(1, rel=0.01)
    assert mdpsolve.sensitivity(file).derivatives["income"] == pytest.approx(-1)
    assert mdpsolve.sweep(file, {"price": [2]}, "out", **QUICK).rows[0]["status"] == "solved"
    assert plots.path(file, "Lazy").lines and plots.switching_regions(file, "Lazy").get_xlabel()
