"""Users' functions in studies and sweeps: on workers, in folders and in reports."""

import csv
import functools
import importlib.util
import json
import os
import subprocess
import sys
import threading
import types

import numba
import pytest

import mdpsolve
from mdpsolve import InputError, Network, Study, run_study, sweep
from mdpsolve.validation.batch.user_code import fingerprint, pack
from tests.cases import point

PAIR = Network([point("a", 0.2, 1, 2), point("b", 0.1, 1)], [("a", "b")], switching_rate=2)
SOURCE = """
import numba
LEAST = 2
@numba.njit
def busy(count):
    return count >= LEAST
def rule(node, jobs):
    return "a" if busy(jobs[0]) and node in {"a", "b", "c"} else "b"
"""


def defined(source):
    exec(source, names := {})
    return names["rule"]


@pytest.fixture
def rules(tmp_path, monkeypatch):
    """One rule in many forms, none of which a worker can import."""
    (tmp_path / "hidden.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("hidden", tmp_path / "hidden.py")
    monkeypatch.setitem(sys.modules, "hidden", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    return {
        "file": module.rule,
        "notebook": defined(SOURCE),
        "closure": lambda node, jobs: module.rule(node, jobs),
        "compiled": numba.njit(lambda node, jobs: "a" if jobs[0] >= 2 else "b"),
    }


def check_sweep(rules, folder, **where):
    options = {"policies": rules, "steps": 2000, "time_limit": 1e-9}
    rows = sweep(PAIR, {"a.holding_cost": [2]}, folder, **options, **where).rows[1:]
    run = mdpsolve.simulate(PAIR, lambda node, jobs: "ba"[jobs[0] >= 2], steps=2000)
    assert [(row["note"], row["average_cost"]) for row in rows] == [("", run.average_cost)] * 4


def test_any_function_reaches_spawned_workers(rules, tmp_path):
    check_sweep(rules, tmp_path / "o", workers=2)


def test_any_function_reaches_a_dask_worker(rules, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        check_sweep(rules, tmp_path / "o", scheduler=cluster.scheduler_address)


def test_a_fingerprint_follows_behaviour_and_not_layout():
    original = fingerprint(rule := defined(SOURCE))
    rule("a", (1, 2))
    assert fingerprint(rule) == original == fingerprint(defined("# a note\n\n" + SOURCE))
    for old, new in [("= 2", "= 3"), (">=", ">"), ("[0]", "[1]"), ('"c"', '"d"')]:
        assert fingerprint(defined(SOURCE.replace(old, new))) != original
    assert len({fingerprint(functools.partial(rule, jobs=n)) for n in (1, 2, 1)}) == 2
    script = "from mdpsolve.validation.batch.user_code import fingerprint as f\n"
    script += f"exec({SOURCE!r}, names := {{}}); print(f(names['rule']))"
    other = os.environ | {"PYTHONHASHSEED": "7"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=other, text=True).strip()
        == original
    )


CLASSES = [
    *(
        f"import dataclasses\n@dataclasses.dataclass({options})\nclass Rule:\n    least: int = 2\n"
        "    def __call__(self, node, jobs):\n        return node if jobs[0] < self.least else 'a'\n"
        "rule = Rule()"
        for options in ("", "frozen=True", "slots=True")
    ),
    "def rule(node, jobs):\n    class Inner:\n        least: int = 2\n    return Inner.least",
]


@pytest.mark.parametrize("source", CLASSES)
def test_the_line_of_a_class_is_no_part_of_a_fingerprint(source, monkeypatch):
    def digest(text):
        monkeypatch.setitem(sys.modules, "mine", module := types.ModuleType("mine"))
        module.__file__ = "mine.py"
        exec(text, vars(module))
        return fingerprint(module.rule)

    assert len({digest("# a note\n" * lines + source) for lines in (0, 1, 300)}) == 1
    assert digest(source.replace("= 2", "= 3")) != digest(source)


@pytest.mark.parametrize("kind", ["study", "sweep"])
def test_a_folder_whose_digest_has_lines_resumes(kind, study, tmp_path, monkeypatch):
    def run():
        options = {"policies": {"mine": lambda node, jobs: node}, "workers": 1}
        if kind == "study":
            return run_study(study, tmp_path / "o", **options)
        return sweep(PAIR, {"load": [0.3]}, tmp_path / "o", steps=2000, **options)

    def store(digest):
        header = json.loads((file := tmp_path / "o" / f"{kind}.json").read_text())
        header["definition"]["rules"]["mine"] = digest
        file.write_text(json.dumps(header))

    monkeypatch.setattr(
        f"mdpsolve.validation.{kind}.run.fingerprint",
        lambda rule, with_lines=False: "lined" if with_lines else "plain",
    )
    run()
    store("lined")
    assert run().stop is None
    store("another")
    with pytest.raises(InputError, match="its rules differ"):
        run()


def test_a_rule_that_cannot_travel_says_so():
    lock = threading.Lock()
    with pytest.raises(InputError, match="use one worker"):
        pack(lambda node, jobs: lock and node)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "s.toml").write_text(
        'layout = "two-clusters"\ninstances = 2\nsteps = 2000\npolicies = ["1-stop"]\n'
        "optimum.max_demand_points = 0"
    )
    return Study.load(tmp_path / "s.toml")


def test_a_study_runs_a_rule_under_a_name_of_free_text(study, tmp_path):
    def stay(node, jobs):
        return node

    name, folder = "=cμ_2 & $50% | {x}", tmp_path / "o"
    result = run_study(study, folder, policies={name: stay, "[b]": stay}, workers=1)
    gains = []
    for index, line in enumerate((folder / "records.jsonl").read_text().splitlines()):
        options = {"steps": 2000, "seed": json.loads(line)["seed"]}
        own, dvo = (mdpsolve.simulate(study.instance(index), p, **options) for p in (stay, "dvo"))
        gains.append(100 - 100 * own.run_average / dvo.run_average)
    cell = next(cell for cell in result.tables[1].cells if cell.row == name)
    assert cell.value == pytest.approx(sum(gains) / 2)
    latex = (folder / "tables.tex").read_text("utf-8")
    assert "\n" + r"=c$\mu$\_2 \& \$50\% $|$ \{x\} &" in latex
    assert "\n{}[b] &" in latex
    assert r"| =cμ\_2 \& \$50% \| {x} |" in (folder / "tables.md").read_text("utf-8")
    with open(folder / "tables.csv", encoding="utf-8") as file:
        assert "'" + name in {row["row"] for row in csv.DictReader(file)}
    for other in None, {name: lambda node, jobs: str(node), "[b]": stay}:
        with pytest.raises(InputError, match="its rules differ"):
            run_study(study, folder, policies=other, workers=1)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ([min], "must map names"),
        ({"DVO": min}, "is taken"),
        ({"a\nb": min}, "one line"),
        ({"mine": "rule.py:rule"}, "must be a function"),
        ({"mine": lambda node, jobs: jobs[99]}, "'mine' does not run: .*IndexError"),
    ],
)
def test_a_bad_rule_is_refused_before_anything_is_written(study, tmp_path, policies, message):
    with pytest.raises(InputError, match=message):
        run_study(study, tmp_path / "o", policies=policies, workers=1)
    assert not (tmp_path / "o").exists()
