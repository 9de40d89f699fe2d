"""Every example in the manual runs in a scratch folder, and prints what the manual shows.

A ``text`` block straight after an example is its output, in which ``...`` stands for any lines.
Long examples are marked ``bash``. A comment before a block says what else to do with it.
"""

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
#: These must work for a user who has no checkout.
SELF_CONTAINED = {"README", "tutorial", "production-line", "testing-ideas", "own-mdp", "own-queue"}
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"(?<![\w.])\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
#: Figures that go by the machine's speed.
EFFORT = re.compile(r"^Effort .*|relative width .*", re.M)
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


def shows(shown, printed, varies=False):
    """Whether the words are the same and the figures agree to 1%, unless they are said to vary."""
    shown, printed = (
        re.sub(" +", " ", EFFORT.sub("effort", text)).strip() + "\n" for text in (shown, printed)
    )
    parts = [
        f"({NUMBER.pattern})".join(map(re.escape, NUMBER.split(part)))
        for part in shown.split("...\n")
    ]
    if not (found := re.fullmatch(r"(?:.*\n)*?".join(parts), printed)):
        return False
    ours, theirs = (
        [float(number.replace(",", "")) for number in numbers]
        for numbers in (NUMBER.findall(shown), found.groups())
    )
    return varies or theirs == pytest.approx(ours, rel=0.01)


def test_a_wrong_output_is_noticed():
    assert shows("cost 6.27\n...\nend", "cost  6.271\na\nb\nend")
    assert not shows("cost 6.27", "cost 6.4")
    assert not shows("cost 6.27", "gain 6.27")
    assert not shows("cost 6.27", "cost 6.27\nmore")


def run_commands(cli, text):
    for line in text.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        expected, run = re.search(r"# exits (\d)", line), cli(*arguments)
        assert (program, run.status) == ("mdpsolve", int(expected[1]) if expected else 0), line
    return run.out


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("^```(sh|python|toml)$", page.read_text(), re.M)],
    ids=lambda page: page.name,
)
def test_the_examples_run(cli, capsys, request, monkeypatch, tmp_path, page):
    if page.stem not in SELF_CONTAINED:
        request.getfixturevalue("checkout")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    request.addfinalizer(lambda: sys.modules.pop("myrule", None))
    names, printed = {}, None
    for remark, language, text in BLOCK.findall(page.read_text()):
        verb, _, file = remark.partition(": ")
        if language == "text" and printed is not None:
            assert shows(text, printed, remark == "figures vary"), printed
        printed = None
        if verb == "save":
            (tmp_path / file).write_text(text)
        elif verb == "written":
            assert (tmp_path / file).read_text() == text
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "toml":
            (tmp_path / "example.toml").write_text(text)
            kind = mdpsolve.Study if "layout" in text else mdpsolve.Network
            kind = mdpsolve.EventModel if "[[events]]" in text else kind
            assert isinstance(kind.load("example.toml"), kind)
        elif language == "sh":
            printed = run_commands(cli, text)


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


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))
    assert "solve" in mdpsolve.__all__
    assert set(mdpsolve.__all__) - listed == set()


def test_each_command_s_row_lists_exactly_its_flags():
    page, listed = (ROOT / "docs/command-line.md").read_text(), {}
    table = page.partition("## Commands")[2].partition("\n## ")[0]
    for name, cell in re.findall(r"^\| \[?`(\w+)[^|]*\|([^|]*)\|", table, re.M):
        listed.setdefault(name, {"--json"}).update(re.findall(r"`(--[\w-]+)`", cell))
    commands = typer.main.get_command(app).commands
    assert "--rtol" in listed["solve"]
    assert listed == {
        name: {flag for option in command.params for flag in option.opts if flag.startswith("--")}
        for name, command in commands.items()
    }
    for name, command in commands.items():
        assert f"mdpsolve {name} " in command.help.split("Example")[1]
