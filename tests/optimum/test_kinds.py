"""Each kind of proof is saved and loaded as itself, and rests only on the code that the manual lists."""

import ast
import gc
import re
import sys

import pytest

import mdpsolve
from mdpsolve.optimum.proof.network import certificate
from tests.cases import ROOT, point

MANUAL = (ROOT / "docs/certificates.md").read_text(encoding="utf-8")
PAIR = mdpsolve.Network(
    [point("a", 0.2, 1.0, 2), point("b", 0.1, 1.0)], [("a", "b")], switching_rate=2
)
FINITE = PAIR.replace(demand_points={name: {"capacity": 2} for name in "ab"})


@pytest.fixture(scope="module")
def results():
    stored = [
        mdpsolve.Optimum.load(path) for path in sorted(ROOT.glob("tests/stored/result-*.npz"))
    ]
    return [
        *stored,
        mdpsolve.solve(FINITE),
        mdpsolve.solve(FINITE.replace(load=30), time_limit=1e-9, allow_partial=True),
        mdpsolve.solve(PAIR, max_memory=1, allow_partial=True),
        mdpsolve.solve(PAIR, method="marginals", rtol=0.1, allow_partial=True),
    ]


def test_every_kind_comes_back_from_a_file_with_the_same_conditions(results, tmp_path):
    seen = set()
    for result in results:
        result.save(tmp_path / "result.npz")
        loaded = mdpsolve.Optimum.load(tmp_path / "result.npz")
        assert list(map(type, loaded._certificate)) == list(map(type, result._certificate))
        assert mdpsolve.recheck(loaded) == mdpsolve.recheck(result)
        assert all(condition.holds for condition in mdpsolve.recheck(loaded))
        seen.update(map(type, loaded._certificate))
    assert seen == {*certificate.LOWER, *certificate.UPPER, certificate.BoxValues}


def imported_by_the_proofs(folder):
    proof = ROOT / "mdpsolve/optimum/proof"
    for path in [*proof.glob("*.py"), *proof.glob(f"{folder}/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def run_by_recheck(results):
    mdpsolve.recheck(results[0])  # so that importing a module does not count as using it
    gc.collect()  # a search's paused generators run as they are collected
    modules, previous = set(), sys.getprofile()
    sys.setprofile(lambda frame, *_: modules.add(frame.f_globals.get("__name__", "")))
    try:
        for result in results:
            mdpsolve.recheck(result)
    finally:
        sys.setprofile(previous)
    return modules


def assert_lists_exactly(section, used):
    listed = re.findall(r"^\| `(mdpsolve[\w.]+)` \|", section, re.MULTILINE)
    used = {f"{name}." for name in used if name.startswith("mdpsolve.")}
    prefixes = tuple(f"{entry}." for entry in listed)
    assert not {name for name in used if not name.startswith(prefixes)}
    assert not [entry for entry in prefixes if not any(name.startswith(entry) for name in used)]


def test_the_manual_lists_exactly_what_is_trusted(results):
    section = MANUAL.partition("## What a referee must trust")[2].partition("\n## ")[0]
    assert_lists_exactly(section, {*imported_by_the_proofs("network"), *run_by_recheck(results)})


def test_the_manual_lists_exactly_what_an_event_model_trusts():
    section = (ROOT / "docs/event-proofs.md").read_text(encoding="utf-8").rpartition("\n## ")[2]
    model = mdpsolve.gallery.admission_control(1, 2, 3)
    flood = mdpsolve.EventModel(
        variables={"x": None},
        actions=[0],
        events=[mdpsolve.Event("arrival", 1, {"x": 1})],
        cost=lambda s, a: s.x,
    )
    solutions = [
        mdpsolve.solve(model),
        mdpsolve.solve(model, discount_rate=0.1),
        mdpsolve.solve(flood, allow_partial=True),
    ]
    assert_lists_exactly(section, {*imported_by_the_proofs("events"), *run_by_recheck(solutions)})
