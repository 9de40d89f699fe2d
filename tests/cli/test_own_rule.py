"""--policy FILE.py:FUNCTION and MODULE:FUNCTION."""

import subprocess
import sys

import cloudpickle
import pytest

import mdpsolve
from mdpsolve.cli.options import policy_for
from mdpsolve.cli.own_rule import names_code
from tests.cases import load, path

MODEL = path("three_points")
RULE = """\
from shop_ways import WAYS
print("loading")

def cyclic(node, jobs, memory="1"):
    if node == memory and jobs[int(node) - 1] == 0:
        memory = str(int(node) % 3 + 1)
    return WAYS[memory][int(node) - 1], memory

def broken(node, jobs):
    return 1 / jobs[0]

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "shop_ways.py").write_text('WAYS = {"1": "146145", "2": "426245", "3": "443563"}')
    (tmp_path / "mine.py").write_text(RULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for name in ("mine", "shop_ways"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", ["mine.py:cyclic", "mine:cyclic"])
def test_a_named_rule_works_in_each_command(cli, name):
    def cost(policy):
        return cli("evaluate", MODEL, "--policy", policy, "--truncate", 2, "--json").json[
            "average_cost"
        ]

    policy = [MODEL, "--policy", name]
    assert cli("export", *policy, "--truncate", 2, "--out", "rule.csv").status == 0
    assert [cost(name), cost("rule.csv")] == pytest.approx([cost("polling")] * 2)
    for source in (name, "rule.csv"):
        state = ["--at", 2, "--jobs", "1,0,0", "--memory", '"2"', "--json"]
        decision = cli("decide", MODEL, "--policy", source, *state).json
        assert (decision["action"], decision["memory"]) == ("4", "3")
    assert "in Python: " in cli("simulate", *policy, "--steps", 2000, "--warm-up", 0).out
    assert cli("plot", "regions", *policy, "--out", "rule.svg").status == 0


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (RULE, "mine.py:broken", "jobs=(0, 0, 0): mine.py, line 10: ZeroDivisionError"),
        (RULE, "mine.py:cyclik", "did you mean 'cyclic'"),
        (RULE, "mine.py:WAYS", "must be a function"),
        (RULE, "mine.py", "as in mine.py:rule"),
        (RULE, "yours.py:rule", "yours.py: no such file"),
        (RULE, "yours:rule", "no module is named 'yours'"),
        ("\ndef rule(:", "mine.py:rule", "mine.py, line 2: SyntaxError"),
        ("import absent_library", "mine:rule", "mine.py, line 1: ModuleNotFoundError"),
        ("import json\njson.loads('')", "mine.py:rule", "mine.py, line 2: JSONDecodeError"),
        ("raise SystemExit(0)", "mine.py:rule", "mine.py, line 1: SystemExit"),
    ],
)
def test_a_fault_gets_one_line(cli, folder, source, name, message):
    (folder / "mine.py").write_text(source)
    run = cli("evaluate", MODEL, "--policy", name, "--truncate", 1)
    assert (run.status, run.out) == (2, "")
    assert message in run.err.splitlines()[-1]


def test_what_counts_as_code(folder):
    assert all(map(names_code, [r"C:\rules\mine.py:rule", "C:mine.py:rule", "a.b:rule"]))
    assert not any(map(names_code, [r"C:\best.npz", "C:best.npz", r"C:\best", "2-stop"]))
    if sys.platform != "win32":
        (folder / "mine:cyclic").touch()
        assert not names_code("mine:cyclic")


@pytest.mark.parametrize("name", ["mine.py:cyclic", "mine:cyclic", "mine.py"])
def test_the_library_imports_nothing(name, capsys):
    with pytest.raises(mdpsolve.InputError):
        mdpsolve.make_policy(load("three_points"), name)
    assert "loading" not in "".join(capsys.readouterr())


@pytest.mark.parametrize("name", ["mine.py:cyclic", "mine:cyclic"])
def test_a_rule_reaches_a_worker_that_lacks_its_files(folder, name):
    packed = cloudpickle.dumps(policy_for(load("three_points"), name))
    for file in folder.glob("*.py"):
        file.unlink()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)('1', (0, 0, 0)))"
    run = subprocess.run(
        [sys.executable, "-c", code], input=packed, capture_output=True, cwd=MODEL.parents[1]
    )
    assert run.stdout.strip() == b"('4', '2')"
