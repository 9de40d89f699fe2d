"""The example model files that ship with the package."""

from __future__ import annotations

from pathlib import Path

from mdpsolve.errors import InputError, suggestion

_PACKAGE = Path(__file__).parents[1]


def example_path(name: str) -> Path:
    """The file of a bundled model. A wheel holds a copy of the checkout's ``models`` folder."""
    folder = next(
        path for path in (_PACKAGE / "examples", _PACKAGE.parent / "models") if path.is_dir()
    )
    known = sorted(path.stem for path in folder.glob("*.toml"))
    if name not in known:
        raise InputError(
            f"unknown example {name!r}{suggestion(name, known)}; the examples are {', '.join(known)}"
        )
    return folder / f"{name}.toml"
