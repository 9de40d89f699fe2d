import os
import signal
import subprocess
import sys

import pytest

from mdpsolve import Optimum
from mdpsolve.cli import output
from tests.cases import changed, load, path


def test_json_has_the_promised_fields(cli):
    run = cli("solve", path("three_points"), "--json")
    assert (run.status, run.err) == (0, "")
    assert run.json["lower"] <= 3.65927 <= run.json["upper"]
    assert (run.json["scope"], run.json["converged"]) == ("untruncated", True)
    assert run.json.keys() >= {"average_cost", "states", "seconds"}


def test_the_summary_and_the_saved_file(cli, tmp_path):
    run = cli("solve", path("three_points"), "--truncate", 8, "--out", tmp_path / "r")
    assert "3.65256" in run.out
    assert "at most 8 jobs a queue" in run.out
    assert Optimum.load(tmp_path / "r").states == 4374


@pytest.mark.parametrize("limit", [("--time-limit", "1e-6"), ("--max-memory", "0.2MB")])
def test_a_limit_prints_and_saves_the_best_so_far(cli, tmp_path, limit):
    run = cli(
        "solve", path("three_points"), "--rtol", 1e-9, *limit, "--json", "--out", tmp_path / "r"
    )
    assert (run.status, run.json["converged"]) == (3, False)
    assert "tolerance was not met" in run.err
    assert Optimum.load(tmp_path / "r").upper == run.json["upper"]


def test_ctrl_c_prints_and_saves_the_best_so_far(cli, tmp_path, monkeypatch):
    sent = []

    def interrupt(monitor, step):
        if step.states > 5000 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    monkeypatch.setattr(output.Monitor, "progress", interrupt)
    run = cli("solve", path("three_points"), "--rtol", 1e-9, "--json", "--out", tmp_path / "r")
    assert (run.status, run.json["stop"]) == (3, "interrupted")
    assert Optimum.load(tmp_path / "r").upper == run.json["upper"] < 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--truncate", -1], "truncate must be a whole number"),
        (["--truncate", 10**40], "states, and solving them needs about"),
        (["--rtol", 0], "rtol must be a positive number"),
        (["--rtol", "nan"], "rtol must be a positive number"),
        (["--time-limit", -1], "time_limit must be a positive number"),
        (["--max-memory", "lots"], "such as 500MB"),
        (["--out", "no/such/folder"], "its folder does not exist"),
        (["--out", path("three_points")], "is an input"),
    ],
)
def test_bad_arguments(cli, arguments, message):
    run = cli("solve", path("three_points"), *arguments)
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_an_overloaded_model_needs_a_truncation(cli, tmp_path):
    changed(load("detour"), load=6).save(tmp_path / "m.toml")
    run = cli("solve", tmp_path / "m.toml")
    assert run.status == 2
    assert "m.toml: demand_points: the traffic intensity is ρ = 1.2" in run.err
    assert cli("solve", tmp_path / "m.toml", "--truncate", 5).status == 0


def test_a_name_cannot_drive_the_terminal(cli):
    run = cli("solve", "[red]\x1b[2J.toml")
    assert run.err == "error: [red]\\x1b[2J.toml: no such file or directory\n"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mdpsolve", "solve", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Example" in run.stdout
    assert not any(name in run.stderr for name in ("numpy", "numba", "scipy"))
