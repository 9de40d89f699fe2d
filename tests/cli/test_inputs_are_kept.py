"""No command writes over a file that it reads."""

import shutil

import pytest

from tests.cases import path

EXPORT, PLOT = "export m.toml --truncate 1", "plot path m.toml"


@pytest.mark.parametrize(
    ("kept", "command"),
    [
        ("p.csv", f"{EXPORT} --policy p.csv --out p.csv"),
        ("p.csv", f"{EXPORT} --policy guarded:p.csv --out p.csv"),
        ("p.csv", f"{EXPORT} --policy guarded-9:Guarded:./p.csv --out o/../p.csv"),
        ("p.xlsx", f"{EXPORT} --policy guarded:p.xlsx:Rules --out link.csv"),
        ("p.py", f"{EXPORT} --policy p.py:rule --out link.csv"),
        ("p.png", f"{PLOT} --policy guarded:p.png --out p.png"),
        ("o/sweep.csv", "sweep m.toml --vary load=0.5 --policy guarded:o/sweep.csv --out o"),
        ("o/instance-0.toml", "study o/instance-0.toml --write-model 0 --out o"),
        ("o/tables.md", "study o/tables.md --out o"),
        ("m.toml", "solve m.toml --out link.csv"),
        ("m.toml", "recommend m.toml --out m.toml"),
        ("m.toml", "recommend m.toml --report m.toml"),
    ],
)
def test_an_output_that_is_an_input_is_refused(cli, tmp_path, monkeypatch, kept, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "o").mkdir()
    shutil.copy(path("three_points"), "m.toml")
    if command.startswith("study"):
        (tmp_path / kept).write_text(
            'layout = "two-clusters"\ninstances = 1\npolicies = ["1-stop"]'
        )
    elif kept != "m.toml":
        (tmp_path / kept).write_text("the user's own")
    (tmp_path / "link.csv").hardlink_to(tmp_path / kept)
    before = (tmp_path / kept).read_bytes()
    run = cli(*command.split())
    assert (run.status, "is an input of this command" in run.err) == (2, True)
    assert (tmp_path / kept).read_bytes() == before
