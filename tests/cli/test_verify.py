import json
import shlex

import numpy as np

from mdpsolve import Network
from tests.cases import path


def test_a_failure_exits_0_unless_strict_and_can_be_replayed(cli):
    run = cli("verify", path("detour"), "--json")
    claims = {claim["name"]: claim for claim in run.json["claims"]}
    assert (run.status, len(claims)) == (0, 11)
    witness = claims["pathwise-consistency"]["witness"]
    assert cli(*shlex.split(witness["replay"])[1:], "--json").json["action"] == witness["walk"][1]
    assert cli("verify", path("detour"), "--claim", "pathwise-consistency", "--strict").status == 1
    assert cli("verify", path("detour"), "--claim", "pathwise-progress", "--strict").status == 0
    assert "did you mean 'stability'" in cli("verify", path("detour"), "--claim", "stable").err


def test_a_saved_result_is_accepted_until_it_is_tampered_with(cli, tmp_path):
    saved = tmp_path / "r.npz"
    cli("solve", path("detour"), "--out", saved)
    assert cli("verify", saved).status == 0
    arrays = dict(np.load(saved))
    header = json.loads(arrays["header"].tobytes())
    header["figures"]["lower"] *= 1.00001
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    run = cli("verify", saved, "--json")
    assert run.status == 1
    assert [c["name"] for c in run.json["claims"] if c["verdict"] == "fails"] == ["lower-residuals"]


def test_a_search_writes_its_counterexample_and_overwrites_nothing(cli, tmp_path):
    (tmp_path / "pathwise-consistency.toml").write_text("mine")
    run = cli(
        "verify", "--search", 400, "--claim", "pathwise-consistency", "--out", tmp_path, "--json"
    )
    assert Network.load(run.json["claims"][0]["model"]).stages
    assert (tmp_path / "pathwise-consistency.toml").read_text() == "mine"


def test_an_event_models_counterexample_is_written_and_can_be_replayed(cli, tmp_path):
    model = tmp_path / "routing.toml"
    cli("init", model, "--example", "routing")
    search = ["verify", model, "--search", 1, "--out", tmp_path, "--max-jobs", 3]
    claim = ["--claim", "rule_is_optimal:shortest_queue"]
    ranges = ["--range", "arrival_rate=0.6:1.4", "--range", "fast_rate=2..4"]
    (found,) = cli(*search, *claim, *ranges, "--json").json["claims"]
    assert found["witness"]["parameters"]["arrival_rate"] == 1
    (again,) = cli(*shlex.split(found["witness"]["replay"])[1:], "--json").json["claims"]
    assert again["witness"] == found["witness"]
    assert "like rate=0.5:2" in cli(*search, *claim, "--range", "fast_rate=2").err
    assert "VARIABLE,ACTION" in cli("verify", model, "--claim", "threshold_policy").err
