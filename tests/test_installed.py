"""The package as users meet it: built, read-only, and called from several threads at once."""

import os
import re
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import mdpsolve
from tests.cases import ROOT, load


def test_the_wheel_holds_the_package_and_its_examples(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist()} == {
            "mdpsolve",
            f"mdpsolve-{mdpsolve.__version__}.dist-info",
        }
        wheel.extractall(tmp_path / "site")
    script = "import mdpsolve.cli.app as app; assert 'site' in app.__file__; app.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    for arguments in ([], ["study.toml", "--example", "lattice"]):
        command = [sys.executable, "-c", script, "init", *arguments]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert mdpsolve.Study.load(tmp_path / "study.toml").instances == 3000
    assert mdpsolve.Network.load(tmp_path / "model.toml") == load("machine_shop")


def test_init_overwrites_nothing(cli, tmp_path):
    (tmp_path / "mine").write_text("mine")
    assert (cli("init", tmp_path / "mine").status, (tmp_path / "mine").read_text()) == (2, "mine")
    assert "did you mean 'detour'" in cli("init", tmp_path / "new", "--example", "detuor").err


def test_two_threads_get_the_answers_that_one_does():
    network = load("three_points")
    policy = mdpsolve.make_policy(network, "3-stop")

    def work(_):
        return mdpsolve.solve(network, truncate=26).lower, mdpsolve.simulate(
            network, policy
        ).average_cost

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(work, range(4))) == {work(0)}


def test_a_type_checker_knows_the_keywords(tmp_path):
    lines = [
        "import mdpsolve",
        "def use(network: mdpsolve.Network, mdp: mdpsolve.MDP) -> None:",
        "    mdpsolve.solve(network, rtol=1e-4).policy.action('a', [1])",
        "    mdpsolve.evaluate(mdp, [0], discount=0.9).values",
        "    mdpsolve.solve(network, rtoll=1e-4)",
        "    mdpsolve.solve(network, discount=0.9)",
        "    mdpsolve.evaluate(network, 'dvo', time_limit='long')",
    ]
    (tmp_path / "use.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", tmp_path / "use.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert set(re.findall(r"use.py:(\d+): error", report)) == {"5", "6", "7"}
