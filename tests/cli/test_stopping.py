"""Ctrl-C keeps the work so far."""

import itertools
import signal

import pytest

import mdpsolve
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.runs import CHUNK
from tests.cases import load, path


@pytest.fixture
def press(monkeypatch):
    """Press Ctrl-C during the simulator's call of this number."""

    def press(call):
        calls, advance = itertools.count(1), Simulator.advance

        def interrupted(self, steps):
            if next(calls) == call:
                signal.raise_signal(signal.SIGINT)
            advance(self, steps)

        monkeypatch.setattr(Simulator, "advance", interrupted)

    return press


@pytest.mark.parametrize("call", [1, 41, 100])
def test_simulate(cli, press, call):
    network = load("detour")
    press(call)
    run = cli("simulate", path("detour"), "--policy", "polling", "--steps", 10**12, "--json")
    assert (run.status, run.json["steps"]) == (3, max(call - 1, 20) * CHUNK)
    assert "interrupted after" in run.err
    whole = mdpsolve.simulate(network, "polling", steps=run.json["steps"])
    assert run.json["average_cost"] == pytest.approx(whole.average_cost, rel=1e-12)
    assert 0.5 < run.json["half_width"] / whole.half_width < 2


def test_compare(cli, press):
    press(150)  # the first run takes 101 calls
    policies = ["--policy", "polling", "--policy", "dvo", "--policy", "c-mu"]
    run = cli("compare", path("detour"), *policies, "--steps", 100 * CHUNK)
    shown = {line.split()[0] for line in run.out.splitlines()[1:]}
    assert (run.status, shown) == (3, {"optimum", "polling", "dvo"})
    assert "interrupted" in run.err
