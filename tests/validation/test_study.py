import contextlib
import csv
import functools
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas
import polars
import psutil
import pytest

import mdpsolve
from mdpsolve import InputError, Network, Study, run_study
from mdpsolve.models.network.network import dynamics
from mdpsolve.validation.batch.job import attempt, failure
from mdpsolve.validation.study import task
from mdpsolve.validation.study.definition import Published
from mdpsolve.validation.study.instances import draw
from mdpsolve.validation.study.report import as_latex, grid
from mdpsolve.validation.study.tables import Cell, StudyTable, build_tables
from tests.cases import ROOT

SMALL = """
layout = "two-clusters"
instances = 12
steps = 20000
policies = ["1-stop", "2-stop", "2-from-4-stratified"]
optimum = { max_demand_points = 3, max_memory = "1MB", rtol = 0.01 }
"""


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL)
    return tmp_path / "s.toml"


def records(folder):
    lines = map(json.loads, (folder / "records.jsonl").read_text().splitlines())
    return [
        {key: value for key, value in line.items() if not key.startswith("seconds")}
        for line in lines
    ]


def reference(spec, count):
    run_study(Study.load(spec), spec.parent / "reference", instances=count, workers=1)
    return records(spec.parent / "reference")


def first_record(spec):
    return attempt(functools.partial(task.measure, Study.load(spec)._definition, {}), 0)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def logged(folder):
    return (
        (folder / "records.jsonl").read_bytes().count(b"\n")
        if (folder / "records.jsonl").exists()
        else 0
    )


@pytest.mark.parametrize(
    ("name", "sizes"), [("two_clusters", [1, 2, 3, 4, 3, 2, 1]), ("lattice", [1] * 7)]
)
def test_instances_follow_appendix_d(name, sizes):
    definition = Study.load(ROOT / f"validation/{name}.toml")._definition
    drawn = [draw(definition, index) for index in range(700)]
    counts = np.bincount([len(network.demand_points) for network, *_ in drawn])[2:]
    assert counts / 700 == pytest.approx(np.array(sizes) / sum(sizes), abs=0.05)
    assert np.mean([speed < 1 for *_, speed in drawn]) == pytest.approx(0.5, abs=0.06)
    for network, load, speed in drawn:
        assert network.uniformization_rate == pytest.approx(1, abs=0.02)
        assert network.traffic_intensity == pytest.approx(load, rel=0.1)
        assert dynamics(network).graph.rates.max() / network.arrival_rates.sum() == pytest.approx(
            speed, rel=0.1
        )
        assert all(float(f"{rate:.2g}") == rate for rate in network.arrival_rates)
    assert draw(definition.model_copy(update={"instances": 3, "steps": 50}), 699) == drawn[-1]


def test_the_command_writes_everything_and_a_record_can_be_replayed(cli, spec, tmp_path):
    run = cli("study", spec, "--out", tmp_path / "o", "--workers", 1, "--json")
    assert (run.status, run.json["instances"], len(run.json["tables"])) == (0, 12, 8)
    assert {"tables.md", "tables.tex", "distributions.png"} <= set(os.listdir(tmp_path / "o"))
    with open(tmp_path / "o/tables.csv", encoding="utf-8") as file:
        cell = next(row for row in csv.DictReader(file) if row["table"] == "improvement")
    found = records(tmp_path / "o")
    assert float(cell["value"]) == pytest.approx(
        np.mean([100 - 100 * r["cost:1-stop"] / r["cost:dvo"] for r in found])
    )
    cli("study", spec, "--out", tmp_path / "o", "--write-model", 7)
    network = Network.load(tmp_path / "o/instance-7.toml")
    replay = mdpsolve.simulate(network, "2-from-4-stratified", steps=20000, seed=found[7]["seed"])
    assert replay.run_average == found[7]["cost:2-from-4-stratified"]
    assert "Improvement (%) over dvo" in cli("study", spec, "--out", tmp_path / "o").out


def test_agreement_is_judged_by_the_joint_error(spec):
    definition, template = (
        Study.load(spec)._definition,
        first_record(spec),
    )
    made = [
        template | {"cost:dvo": 100, "cost:1-stop": 90 + (-1) ** i, "cost:2-stop": 90 + (-1) ** i}
        for i in range(100)
    ]
    published = Published(
        instances=100, columns=["mean"], rows={"1-stop": [(10.3, 0.3)], "2-Stop": [(10.4, 0.3)]}
    )
    cells = build_tables(definition, made, {"improvement": published})[1].cells
    assert (cells[0].value, cells[0].half_width) == pytest.approx((10, 0.19942), abs=1e-5)
    assert [cell.agrees for cell in cells if cell.column == "mean"] == [True, False, None]
    # One wild run stretches the interval over the published mean, which is no agreement.
    made[0] |= {"cost:1-stop": 5000}
    wild = build_tables(definition, made, {"improvement": published})[1].cells[0]
    assert abs(wild.value - wild.published) < wild.half_width
    assert wild.agrees is False


def test_a_stopped_run_resumes_past_a_torn_record(spec, tmp_path):
    cancel, folder = threading.Event(), tmp_path / "o"
    options = {"workers": 1, "cancel": cancel, "allow_partial": True}
    partial = run_study(
        Study.load(spec),
        folder,
        progress=lambda text: text.startswith("5 ") and cancel.set(),
        **options,
    )
    assert (partial.stop, partial.instances) == ("interrupted", 5)
    assert "<td>instances</td><td>5</td>" in partial._repr_html_()
    with open(folder / "records.jsonl", "a") as file:
        file.write('{"version": 1, "ind')
    run_study(Study.load(spec), folder, workers=1)
    assert records(folder) == reference(spec, 12)


@pytest.mark.parametrize("victim", ["parent", "worker"])
def test_kill_9_loses_nothing_and_leaves_no_process(spec, tmp_path, victim):
    expected, folder = reference(spec, 60), tmp_path / "o"
    command = [
        sys.executable,
        "-m",
        "mdpsolve",
        "study",
        spec,
        "--out",
        folder,
        "--instances",
        "60",
        "--workers",
        "2",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: logged(folder) >= 3)
        workers = [
            child
            for child in psutil.Process(process.pid).children()
            if "spawn_main" in " ".join(child.cmdline())
        ]
        with pytest.raises(InputError, match="another run"):
            run_study(Study.load(spec), folder)
        os.kill(process.pid if victim == "parent" else workers[0].pid, signal.SIGKILL)
    assert (logged(folder) == 60) == (victim == "worker")

    def gone(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(lambda: all(map(gone, workers)))
    run_study(Study.load(spec), folder, instances=60, workers=1)
    assert records(folder) == expected


def test_a_dask_cluster_that_loses_a_worker(spec, tmp_path):
    distributed = pytest.importorskip("distributed")
    expected, killed = reference(spec, 60), []
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster:
        address = cluster.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--nthreads",
            "1",
            "--no-nanny",
        ]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            wait_for(lambda: len(cluster.scheduler.workers) == 2)

            def kill_one(text):
                if text.startswith("5 "):
                    killed.append(workers[0].kill())

            result = run_study(
                Study.load(spec), tmp_path / "o", instances=60, scheduler=address, progress=kill_one
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert (len(killed), result.failed) == (1, ())
    assert records(tmp_path / "o") == expected


def test_a_failing_instance_is_recorded_and_tried_again(spec, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            task, "draw", lambda definition, index: draw(definition, index) if index != 2 else 1 / 0
        )
        result = run_study(Study.load(spec), tmp_path / "o", instances=4, workers=1)
    assert (result.instances, result.failed) == (3, (2,))
    assert "ZeroDivisionError" in records(tmp_path / "o")[2]["error"]
    assert run_study(Study.load(spec), tmp_path / "o", instances=4, workers=1).failed == ()


def test_records_load_as_a_data_frame_despite_a_late_failure(spec, tmp_path):
    good = first_record(spec)
    lines = [good] * 150 + [failure(150, MemoryError("full"))]
    log = tmp_path / "records.jsonl"
    log.write_text("\n".join(map(json.dumps, lines)))
    for frame in pandas.read_json(log, lines=True), polars.read_ndjson(log):
        assert list(frame["error"])[-2:] == ["", "MemoryError: full"]
        assert frame["cost:dvo"].mean() == pytest.approx(good["cost:dvo"])


def test_a_wide_table_is_split_in_latex_and_loses_no_figure():
    cells = [Cell("2-stop vs 1-stop", str(n), 9, -n - 0.5, 1.0, 7, 2, False) for n in range(7)]
    text = as_latex([StudyTable("wide", "Wide (%)", tuple(cells))])
    assert re.findall(r"tabular}{(\w+)", text) == ["lrrrr", "lrrr"]
    assert re.findall(r"\$-\$(\d)\.50", text) == list("0123456")
    assert (text.isascii(), text.count(r"Wide (\%), continued")) == (True, 1)


def test_a_folder_is_never_mixed_or_overwritten(cli, spec, tmp_path):
    cli("study", spec, "--out", tmp_path / "o", "--instances", 1, "--workers", 1)
    before = {path: path.read_bytes() for path in (tmp_path / "o").iterdir()}
    spec.write_text(SMALL.replace("20000", "20001"))
    assert "different study (its steps differ)" in cli("study", spec, "--out", tmp_path / "o").err
    assert "different study" in cli("study", spec, "--out", tmp_path / "o", "--write-model", 0).err
    assert before == {path: path.read_bytes() for path in (tmp_path / "o").iterdir()}
    assert "not a study's" in cli("study", spec, "--out", tmp_path).err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "step", "did you mean 'steps'"),
        ('"1-stop"', '"best"', "policies: entry 1: 'best' is not the name"),
        ('"1-stop"', '"0-stop"', "'0-stop' is not the name"),
        ('"two-clusters"', '"lattice"', "no clusters"),
        ("steps", "generator.side = 4\nsteps", "side does not apply to the layout two-clusters"),
        ('"1MB"', '"lots"', "optimum: max_memory"),
        (
            "instances = 12",
            "instances = 12\ngenerator.stages = [3, 1]",
            "generator: stages: the numbers must be in rising order",
        ),
    ],
)
def test_a_bad_definition(spec, old, new, message):
    spec.write_text(SMALL.replace(old, new))
    with pytest.raises(InputError, match=message):
        Study.load(spec)


def test_growth_that_begins_late_in_a_run_is_reported():
    network = mdpsolve.Study.load(ROOT / "validation/lattice.toml").instance(56)
    run = mdpsolve.simulate(network, "1-stop", seed=3161408802)
    assert run.batch_costs[:12].max() < 20 < 900 < run.batch_costs[-1]
    assert run.diverging


def test_published_figures_are_matched_by_name_and_no_instance_drops_out(spec, tmp_path):
    figures = (ROOT / "validation/published_two_clusters.toml").read_text()
    (tmp_path / "p.toml").write_text(figures)
    spec.write_text(SMALL + 'published = "p.toml"\nbands.traffic_intensity = [0.5, 0.7]\n')
    cells = run_study(Study.load(spec), tmp_path / "o", workers=1).tables[3].cells[:2]
    assert [(cell.column, cell.published) for cell in cells] == [
        ("[0.5, 0.7)", 7.0),
        ("other", None),
    ]
    assert sum(cell.instances for cell in cells) == 12

    spec.write_text(SMALL + 'published = "p.toml"\nbaseline = "polling"\n')
    tables = run_study(Study.load(spec), tmp_path / "other", instances=2, workers=1).tables
    assert {cell.published for cell in tables[1].cells} == {None}

    (tmp_path / "p.toml").write_text(figures.replace("tables.improvement", "tables.improvment"))
    with pytest.raises(InputError, match="unknown table 'improvment'"):
        Study.load(spec)


def test_a_column_states_the_instances_of_all_its_rows():
    cells = Cell("dvo", "without", 40, 0.0), Cell("c-mu", "without", 1, -348.0)
    assert grid(StudyTable("t", "T", cells))[1] == ["instances", "1 to 40"]


def test_a_repeated_policy_counts_once_and_one_range_needs_no_list(spec):
    spec.write_text(
        SMALL.replace('"1-stop"', '"2-Stop"') + "generator.relative_switching_rate = [1, 2]"
    )
    definition = Study.load(spec)._definition
    assert definition.policies == ("2-stop", "2-from-4-stratified")
    assert definition.generator.relative_switching_rate == ((1, 2),)


def test_rounding_never_overloads_an_instance(spec):
    spec.write_text(SMALL + "generator.traffic_intensity = [0.99, 0.999]")
    study = Study.load(spec)
    assert max(study.instance(index).traffic_intensity for index in range(50)) < 1


def small_study(tmp_path, text):
    (file := tmp_path / "study.toml").write_text(f"instances = 2\nsteps = 200000\n{text}")
    return mdpsolve.Study.load(file)


def test_a_study_brackets_the_optimum_on_every_instance(tmp_path):
    study = small_study(
        tmp_path,
        'layout = "two-clusters"\npolicies = ["learned"]\nlearning_steps = 300000\n'
        "generator.cluster_size = [1, 1]\noptimum = { max_demand_points = 0, marginal_steps = 300000 }",
    )
    tables = {
        t.name: t.cells for t in mdpsolve.run_study(study, tmp_path / "out", workers=1).tables
    }
    optima = [mdpsolve.solve(study.instance(index)).upper for index in range(2)]
    records = list(map(json.loads, (tmp_path / "out/records.jsonl").read_text().splitlines()))
    assert all(
        0.9 * best < r["proven_lower"] <= best for r, best in zip(records, optima, strict=True)
    )
    assert 0 < tables["above_learned"][0].value < tables["above_lower_bound"][0].value + 3


def test_the_other_reading_of_the_lattice_keeps_stages_and_shuns_demand_points(tmp_path):
    text = 'layout = "lattice"\npolicies = ["dvo"]\ngenerator.demand_points = [8, 8]\n'
    keep, shun = "generator.keep_stages = true\n", 'generator.path_ties = "fewest-demand-points"'
    usual, kept, other = (
        small_study(tmp_path, text + more).instance(0) for more in ("", keep, keep + shun)
    )

    def crossed(network):
        paths = (dynamics(network).graph.path(i, j) for i in range(8) for j in range(8))
        return np.array([(len(path), sum(node < 8 for node in path)) for path in paths])

    assert usual.demand_points == other.demand_points
    assert len(usual.stages) < len(kept.stages) == len(other.stages)
    saved = crossed(kept) - crossed(other)
    assert not saved[:, 0].any() and saved[:, 1].min() == 0 < saved[:, 1].max()
