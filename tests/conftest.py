import os

# Two test processes share two cores, so idle threads must sleep and not spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import json
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from mdpsolve.cli.app import main

settings.register_profile(
    "seeded",
    derandomize=not os.environ.get("EXPLORE"),
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXPLORE", 20)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Run(ending.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True, scope="session")
def short_searches():
    """With no time limit, a solve that cannot converge would otherwise work for up to a minute."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mdpsolve._core.budget.OPEN_SECONDS", 3.0)
        yield


@pytest.fixture
def clock(monkeypatch):
    """The clock of every budget, which moves only when a test adds to its ``now``."""
    fake = SimpleNamespace(now=0.0)
    monkeypatch.setattr("mdpsolve._core.budget.clock", lambda: fake.now)
    return fake
