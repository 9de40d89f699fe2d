import shutil
import sys

import pytest

import mdpsolve
from mdpsolve import Network
from tests.cases import ROOT, changed, load, path, point

MODEL = path("three_points")


def test_decide(cli):
    arguments = "decide", path("detour"), "--policy", "2-stop", "--at", 6, "--jobs", "1,4"
    answer = cli(*arguments, "--json").json
    assert (answer["action"], answer["route"][0]) == ("3", "2")
    assert answer["destination"] == "1"  # on the way, it changes its mind
    assert "switch to 1" in cli(*arguments).out


@pytest.fixture
def line(tmp_path):
    points = [point("Red, dark", 0.1, 1.0), point("Sky blue", 0.2, 1.0), point("c", 0.1, 2.0)]
    network = mdpsolve.two_clusters(points[:1], points[1:], stages=2, switching_rate=4)
    keys = {"interrupt_switches": False, "interrupt_jobs": False}
    network.replace(**keys).save(file := tmp_path / "line.toml")
    file.write_text('time_unit = "hour"\ncurrency = "EUR"\n' + file.read_text())
    return file


def test_decide_takes_jobs_by_name_and_answers_with_the_product(cli, line):
    arguments = "decide", line, "--policy", "longest-queue", "--at", "c", "--jobs"
    named, ordered = (
        cli(*arguments, x, "--json").json for x in ("Sky blue=2, Red, dark=3", "3,2,0")
    )
    assert named == ordered
    assert (named["action"], named["destination"]) == ("5", "Red, dark")
    assert "switch to Red, dark" in cli(*arguments, "Red, dark=1").out


def test_simulate_shows_lead_times_and_changeovers_in_the_models_units(cli, line):
    arguments = "simulate", line, "--policy", "wheel", "--steps", 300_000, "--times", "fixed"
    text, figures = cli(*arguments).out, cli(*arguments, "--json").json
    assert (figures["times"], figures["time_unit"], figures["currency"]) == ("fixed", "hour", "EUR")
    assert f"Changeovers: {figures['changeover_rate']:.3g} per hour" in text
    assert "EUR per hour (95% confidence)" in text
    (row,) = (row for row in text.splitlines() if row.startswith("Sky blue"))
    quantiles = figures["queues"][1]["sojourn_quantiles"].values()
    assert list(map(float, row.split()[-4:])) == pytest.approx(list(quantiles), rel=0.05)


def test_the_rule_sheet_of_a_stored_recommendation_is_a_policy(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/stored/recommendation-1.npz", "best")
    best = mdpsolve.Recommendation.load("best")
    best.network.save("model.toml")
    arguments = "simulate", "model.toml", "--steps", 2_000_000, "--policy"
    run = cli(*arguments, "sheet:best", "--json").json
    error = run["half_width"] + best.sheet.half_width
    assert run["average_cost"] == pytest.approx(best.sheet.average_cost, abs=error)
    same = mdpsolve.simulate(best.network, best.sheet, steps=2_000_000)
    assert (run["policy"], run["average_cost"]) == ("sheet:best", same.average_cost)
    assert "demand points differ" in cli("simulate", MODEL, "--policy", "sheet:best").err
    for text, cause in ("", "name a file"), ("none", "none: "), ("model.toml", "recommend"):
        assert cause in cli(*arguments, f"sheet:{text}").err


def test_decide_from_a_saved_policy_beyond_its_table(cli, tmp_path):
    cli("solve", MODEL, "--truncate", 3, "--out", tmp_path / "r")
    run = cli("decide", MODEL, "--policy", tmp_path / "r", "--at", 5, "--jobs", "0,0,900", "--json")
    assert (run.json["action"], run.json["target"]) == ("6", "3")


@pytest.mark.parametrize(
    ("policy", "node", "jobs", "message"),
    [
        ("2stop", 1, "0,0,0", "did you mean '2-stop'"),
        ("dvo", 9, "0,0,0", "unknown node '9'"),
        ("dvo", 1, "0,0", "jobs needs 3 counts"),
        ("dvo", 1, "0,-1,0", "jobs at '2' must be a whole number"),
        ("dvo", 1, "0,x,0", "--jobs must be whole numbers"),
        ("dvo", 1, "1=2,2", "a whole number for each name"),
        ("dvo", 1, "1=2, 1=3", "a name twice"),
        ("dvo", 1, "4=1", "is a stage"),
        ("wheel:a", 1, "0,0,0", "unknown node 'a'"),
        (MODEL, 1, "0,0,0", "not a network's result saved by mdpsolve solve"),
    ],
)
def test_decide_refuses(cli, policy, node, jobs, message):
    run = cli("decide", MODEL, "--policy", policy, "--at", node, "--jobs", jobs)
    assert (run.status, run.out) == (2, "")
    assert message in run.err


@pytest.mark.parametrize(
    ("name", "typed"),
    [('pipe 2"', 'pipe 2"'), ("=a, b", "=a, b"), ('a "b"', '"a ""b"""')],
)
def test_decide_takes_jobs_by_an_awkward_name(cli, tmp_path, name, typed):
    points = [point(each, 0.1, 1) for each in ("home", "idle", name)]
    mdpsolve.complete_graph(points, switching_rate=1).save(model := tmp_path / "line.toml")
    run = cli("decide", model, "--policy", "wheel", "--at", "home", "--jobs", f"{typed}=2, idle=0")
    assert f"switch to {name}" in run.out


def test_evaluate(cli):
    run = cli("evaluate", MODEL, "--policy", "3-stop", "--truncate", 8, "--json")
    assert run.json["average_cost"] == pytest.approx(3.70648875)
    assert sum(run.json["shares"].values()) == pytest.approx(1)
    assert "Waiting time" in cli("evaluate", MODEL, "--policy", "polling").out


def test_instability_is_reported(cli):
    run = cli("evaluate", path("starved"), "--policy", "1-stop", "--json")
    assert (run.status, run.json["converged"], run.json["average_cost"]) == (3, False, None)
    assert "the queue at '2' keeps growing" in run.err
    assert (
        cli("simulate", path("starved"), "--policy", "1-stop", "--json").json["diverging"] is True
    )
    assert "diverging" in cli("simulate", path("starved"), "--policy", "1-stop").out


def test_simulate(cli):
    answer = cli("simulate", MODEL, "--policy", "polling", "--seed", 1, "--json").json
    assert abs(answer["average_cost"] - 5.21684) < 2 * answer["half_width"] < 0.5
    assert cli("simulate", MODEL, "--policy", "dvo", "--steps", 0).status == 2


def test_compare(cli):
    answer = cli("compare", path("detour"), "--json").json
    assert answer["optimal"]["lower"] < min(entry["average_cost"] for entry in answer["policies"])
    assert len(answer["policies"]) == 6
    assert "proven in [0.83" in cli("compare", path("detour"), "--policy", "dvo").out


def test_an_optimal_policy_that_is_out_of_reach(cli, tmp_path):
    mdpsolve.complete_graph([point(i, 0.01, 1) for i in range(40)], switching_rate=1).save(
        tmp_path / "m.toml"
    )
    run = cli("simulate", tmp_path / "m.toml", "--policy", "optimal")
    assert run.status == 3
    assert "--policy FILE" in run.err


def test_a_saved_policy_goes_by_its_file_and_a_stale_one_is_pointed_out(cli, tmp_path):
    saved, other = tmp_path / "old.npz", tmp_path / "other.toml"
    cli("solve", path("detour"), "--out", saved)
    run = cli("simulate", path("detour"), "--policy", saved, "--json")
    assert (run.json["policy"], run.err) == (str(saved), "")
    changed(load("detour"), load=0.9).save(other)
    run = cli("decide", other, "--policy", saved, "--at", 6, "--jobs", "1,0")
    assert run.status == 0
    assert "solved for other rates" in run.err


def test_many_growing_queues_do_not_stretch_the_comparison(cli, tmp_path):
    names = [f"p{i}" for i in range(30)]
    points = [point(name, 0.025, 1, 1 + i % 5) for i, name in enumerate(names)]
    ring = zip(names, [*names[1:], names[0]], strict=True)
    Network(points, list(ring), switching_rate=1).save(tmp_path / "m.toml")
    flags = "--policy", "c-mu", "--policy", "polling", "--steps", 200_000, "--time-limit", 1e-9
    run = cli("compare", tmp_path / "m.toml", *flags)
    assert "queues keep growing" in run.out
    assert max(map(len, run.out.splitlines())) < 120


def test_a_users_module_may_still_be_called_sheet(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "sheet.py").write_text("def rule(node, jobs):\n    return node\n")
    run = cli("decide", MODEL, "--policy", "sheet:rule", "--at", 1, "--jobs", "2=5", "--json")
    del sys.modules["sheet"]
    assert (run.json["action"], run.json["destination"]) == ("1", None)
