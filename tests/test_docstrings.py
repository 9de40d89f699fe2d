"""Every public name has a NumPy-style docstring whose examples run."""

import doctest
import inspect
import re

import pytest

import mdpsolve


def exported(module, prefix=""):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from exported(item, f"{prefix}{name}.")
        elif callable(item):
            yield prefix + name, item


def methods(name, cls):
    """The package's own public methods. `to_dict` is described by the class's attributes."""
    for member, item in inspect.getmembers(cls, inspect.isroutine):
        ours = (getattr(item, "__module__", None) or "").startswith("mdpsolve")
        if ours and callable(item) and not member.startswith("_") and member != "to_dict":
            yield f"{name}.{member}", item


EXPORTED = dict(exported(mdpsolve))
CLASSES = {name: item for name, item in EXPORTED.items() if inspect.isclass(item)}
PUBLIC = EXPORTED | dict(pair for name, cls in CLASSES.items() for pair in methods(name, cls))
FUNCTIONS = [name for name in PUBLIC if name not in CLASSES]


def docstring(name):
    """The object's own docstring: `inspect.getdoc` would fall back on an inherited one."""
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def sections(name):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names on a section's unindented lines, such as `lower, upper : float`."""
    heads = re.findall(r"^\w[\w, ]*", section, flags=re.MULTILINE)
    return [name.strip() for head in heads for name in head.split(",")]


def parameters(name):
    return [p for p in inspect.signature(PUBLIC[name]).parameters if p != "self"]


def test_every_kind_of_name_is_found():
    assert {"solve", "Network", "Network.load", "Policy.decide", "plots.network"} <= set(PUBLIC)


@pytest.mark.parametrize("name", [n for n in PUBLIC if n in EXPORTED or ">>>" in docstring(n)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", EXPORTED)
def test_there_is_an_example(name):
    assert ">>> " in sections(name).get("Examples", "")


@pytest.mark.parametrize(
    "name", [n for n in PUBLIC if n in FUNCTIONS or "Parameters" in sections(n)]
)
def test_the_documented_parameters_are_those_of_the_signature(name):
    assert sorted(entries(sections(name).get("Parameters", ""))) == sorted(parameters(name))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_is_returned_is_documented(name):
    if inspect.signature(PUBLIC[name]).return_annotation not in (None, "None"):
        assert sections(name).get("Returns", "").strip()
