"""Every ``python`` and ``sh`` example in the manual runs, a page at a time, in a scratch folder."""

import re
import shlex
import shutil

import pytest
import typer

import mdpsolve
from mdpsolve.cli.app import app
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(cli, tmp_path, monkeypatch, page):
    for folder in ("models", "validation"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / "example.toml").write_text(text)
            kind = mdpsolve.Study if "layout" in text else mdpsolve.Network
            assert isinstance(kind.load("example.toml"), kind)
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            expected = re.search(r"# exits (\d)", line)
            assert (program, cli(*arguments).status) == (
                "mdpsolve",
                int(expected[1]) if expected else 0,
            ), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_is_complete():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    assert [name for name in mdpsolve.__all__ if f"`{name}" not in api] == []
    for name, command in typer.main.get_command(app).commands.items():
        assert f"mdpsolve {name} " in command.help.split("Example")[1]
        flags = [
            flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")
        ]
        assert [flag for flag in flags if f"`{flag}" not in commands] == []
