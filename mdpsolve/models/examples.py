"""The example model and study files that ship with the package."""

from pathlib import Path

from mdpsolve._core.errors import InputError, suggestion

_PACKAGE = Path(__file__).parents[1]
_PUBLISHED = "published_"


def example_path(name: str) -> Path:
    """The file of a bundled example. A wheel holds copies of those in the checkout."""
    folders = [_PACKAGE / "examples"]
    if not folders[0].is_dir():
        folders = [_PACKAGE.parent / "models", _PACKAGE.parent / "validation"]
    folders.append(folders[0] / "events")
    paths = (path for folder in folders for path in folder.glob("*.toml"))
    known = {path.stem: path for path in sorted(paths) if not path.name.startswith(_PUBLISHED)}
    if name not in known:
        raise InputError(
            f"unknown example {name!r}{suggestion(name, known)}; the examples are {', '.join(known)}"
        )
    return known[name]


def companions(example: Path) -> list[Path]:
    """The files that an example expects beside it: a study's published figures."""
    return list(example.parent.glob(_PUBLISHED + example.name))
