"""An event model's file, and the commands that take it."""

import json

import numpy as np
import pytest

import mdpsolve
from mdpsolve import EventModel, InputError
from mdpsolve.models.events.model import description, from_description
from tests.cases import ROOT

TANDEM = ROOT / "tests/stored/event-model-tandem-1.toml"
QUEUE = """actions = ["serve"]
cost = "jobs"
parameters = { arrivals = "1/2" }
variables = { jobs = { least = 0 } }
events = [
    { name = "arrival", rate = "arrivals", effect = { jobs = 1 } },
    { name = "service", rate = "jobs > 0", effect = { jobs = -1 } },
]
"""


@pytest.fixture
def queue(tmp_path):
    def written(old="", new=""):
        assert old in QUEUE
        (file := tmp_path / "queue.toml").write_text(QUEUE.replace(old, new))
        return file

    return written


def test_solve_proves_the_mean_of_a_single_queue(cli, queue):
    found = cli("solve", queue(), "--json").json
    assert found["lower"] <= 1 <= found["upper"] < 1.0002
    assert found["scope"] == "untruncated"
    assert "proven stable" in cli("solve", queue()).out


def test_a_discount_rate_gives_the_closed_form(cli, queue):
    # Arrivals alone: the jobs at time t have the mean t / 2.
    found = cli("solve", queue("jobs > 0", "0"), "--discount-rate", 0.5, "--json").json
    assert found["lower"] <= 0.5 / 0.5**2 <= found["upper"] < 2.001


@pytest.mark.parametrize("limit", ["2", "jobs=2", " jobs = 2"])
def test_a_truncation_is_solved_and_exported(cli, queue, tmp_path, limit):
    assert (
        "for the truncation 0 <= jobs <= 2 only" in cli("solve", queue(), "--truncate", limit).out
    )
    for name in ("box.npz", "box.drn"):
        assert cli("export", queue(), "--truncate", limit, "--out", tmp_path / name).status == 0
        assert cli("solve", tmp_path / name, "--json").json["average_cost"] == pytest.approx(4 / 7)


def test_what_is_not_proven_is_labelled(cli, queue):
    printed = cli("solve", queue('"jobs"', '"jobs ** 1.5"')).out
    assert "an estimate, not proven" in printed
    assert "'jobs ** 1.5'" in printed
    overloaded = cli("solve", queue("1/2", "2"))
    assert (overloaded.status, "no policy is stable" in overloaded.err) == (3, True)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"parameters": {"arrivals": 0.500001}},
        {"cost": "jobs + (jobs > 5000)"},
        {"cost": "jobs ** 1.5"},
        {"actions": ["rest"]},
        {"variables": {"jobs": {"least": 0, "greatest": 9}}},
    ],
)
def test_verify_holds_a_proof_to_its_formulas(cli, queue, tmp_path, change):
    cli("solve", queue(), "--out", file := tmp_path / "result.npz")
    arrays = dict(np.load(file))
    header = json.loads(arrays["header"].tobytes())
    header["model"] |= change
    np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    run = cli("verify", file)
    if change:
        assert (run.status, run.err.strip()) == (1, "failed: formulas")
    else:
        assert (run.status, "arrivals = 0.5" in run.out) == (0, True)


def test_a_description_loads_back(queue):
    for file in (TANDEM, queue('["serve"]', '{ a = [1, 2], b = ["x", "y"] }')):
        model = EventModel.load(file)
        copy = from_description(json.loads(json.dumps(description(model))))
        assert (copy.actions, copy.cost, copy.policies) == (
            model.actions,
            model.cost,
            model.policies,
        )
        assert (copy.to_mdp(3).transitions != model.to_mdp(3).transitions).nnz == 0
    event = mdpsolve.Event("arrival", lambda s, a: 1, {"jobs": 1})
    assert (
        description(EventModel(variables={"jobs": None}, actions=[1], events=[event], cost=0))
        is None
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"arrivals",', '"arivals",', "event 'arrival': its rate, at character 1.*'arrivals'"),
        ('"arrivals",', "-1,", "'arrival': rate: must be 0 or more"),
        ("jobs = 1", "jobs = 0.5", "must be a whole number"),
        ("jobs = 1", "job = 1", "unknown variable 'job'"),
        ("least", "lest", "did you mean 'least'"),
        ('"service"', '"arrival"', "two have the name"),
        ('cost = "jobs"', "", "cost is missing"),
        ('cost = "jobs"', "demand_points = []", "is a network"),
        ('["serve"]', str(list(range(1001))), "limit of 1,000"),
        (
            "{ jobs = { l",
            "{ " + "".join(f"v{i} = {{}}, " for i in range(30)) + "jobs = { l",
            "most 30",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_file_is_refused(queue, old, new, message):
    with pytest.raises(InputError, match=f"queue.toml: .*{message}"):
        EventModel.load(queue(old, new))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("recommend", "a network is needed here"),
        ("verify", "name a conjecture"),
        ("export --out box.npz", "give --truncate, to limit first"),
        ("export --out box.npz --truncate 3 --augmented", "is for a network"),
        ("solve --truncate 3,4", "one for each of first"),
        ("solve --truncate second=4", "not an unbounded variable"),
        ("solve --truncate 3 --goal 0", "is for an MDP"),
    ],
)
def test_what_does_not_apply_is_refused(cli, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    run = cli(*arguments.split(), TANDEM)
    assert (run.status, message in run.err) == (2, True), run.err
