import pytest

from tests.cases import ROOT, path

MODEL, STUDY = path("detour"), ROOT / "validation/lattice.toml"


@pytest.mark.parametrize(
    "arguments",
    [
        ["verify", ROOT / "tests/stored/result-1.npz", "--claim", "stability"],
        ["verify", MODEL, "--seed", 0],
        ["plot", "departures", MODEL, "--out", "p.png", "--at", 1],
        ["plot", "bounds", MODEL, "--out", "p.png", "--policy", "dvo"],
        ["study", STUDY, "--out", "o", "--write-model", 0, "--workers", 1],
    ],
)
def test_a_flag_that_would_do_nothing_is_refused(cli, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    run = cli(*arguments)
    assert (run.status, list(tmp_path.iterdir())) == (2, [])
    assert f"{arguments[-2]} does not apply" in run.err


def test_a_result_saved_under_a_misleading_name(cli, tmp_path):
    run = cli("solve", MODEL, "--out", tmp_path / "rules.csv")
    assert run.status == 0
    assert "will be a NumPy archive" in run.err


def test_a_model_and_a_study_are_told_apart(cli, tmp_path):
    assert "is for mdpsolve study" in cli("solve", STUDY).err
    assert "draws its own models" in cli("study", MODEL, "--out", tmp_path).err


@pytest.mark.parametrize("arguments", [["solve"], ["decide", MODEL], ["solve", MODEL, "--rtol"]])
def test_a_missing_argument_gets_a_message(cli, arguments):
    run = cli(*arguments)
    assert run.status == 2
    assert "Missing" in run.err or "requires an argument" in run.err


def test_a_misspelt_next_state_is_named(cli, tmp_path):
    table = "state,action,next state,probability,cost\nup,run,down,1,0\ndown,mend,{},1,4\n"
    (file := tmp_path / "machine.csv").write_text(table.format("up"))
    assert "Ends" not in cli("solve", file).out
    file.write_text(table.format("upp"))
    assert "Ends for good in upp Optimal" in " ".join(cli("solve", file).out.split())


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "it is empty"), (b"state\0,\x81", "not text")]
)
def test_an_unreadable_table_is_not_taken_for_a_model_file(cli, tmp_path, content, cause):
    (file := tmp_path / "machine.csv").write_bytes(content)
    run = cli("solve", file)
    assert run.status == 2 and cause in run.err
