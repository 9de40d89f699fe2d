"""Every example in the manual runs, in a scratch folder. The long ones are marked ``bash``."""

import contextlib
import re
import shlex
import shutil
import socket
import subprocess
import sys

import pytest
import typer

import mdpsolve
from mdpsolve.cli.app import app
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)
LONG = [
    pytest.param(text, id=page.name)
    for page in PAGES[1:]  # the README's commands are the ones that run these tests
    for text in re.findall(r"^```bash\n(.*?)^```", page.read_text(), re.M | re.S)
]
#: Flags that make a long command short, and keep a server on loopback. The last of a flag counts.
SMALLER = {
    "study": "--instances 1",
    "recommend": "--steps 100000",
    "verify": "--search 2",
    "scheduler": "--port 8786 --no-dashboard --dashboard-address HOST:0",
    "worker": "--nworkers 1 --host HOST --no-dashboard --dashboard-address HOST:0",
}


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("models", "validation"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(cli, checkout, page):
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            (checkout / "example.toml").write_text(text)
            kind = mdpsolve.Study if "layout" in text else mdpsolve.Network
            assert isinstance(kind.load("example.toml"), kind)
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            expected = re.search(r"# exits (\d)", line)
            assert (program, cli(*arguments).status) == (
                "mdpsolve",
                int(expected[1]) if expected else 0,
            ), line


@pytest.mark.parametrize("text", LONG)
def test_the_long_examples_run_at_a_small_size(cli, checkout, text):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    with contextlib.ExitStack() as servers:
        for line in text.splitlines():
            words = shlex.split(line, comments=True)
            program, *arguments = (
                word.replace("HOST", "127.0.0.1").replace("8786", port)
                for word in words + SMALLER[words[1]].split()
            )
            if program == "dask":
                server = subprocess.Popen([sys.executable, "-m", program, *arguments])
                servers.enter_context(server)
                servers.callback(server.terminate)
            else:
                assert (program, cli(*arguments).status) == ("mdpsolve", 0), line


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
