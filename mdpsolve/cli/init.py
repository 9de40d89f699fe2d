"""``mdpsolve init``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mdpsolve.cli import options, output
from mdpsolve.errors import InputError


def init(
    file: Annotated[Path, Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "model.toml"
    ),
    example: Annotated[
        str, Option(metavar="NAME", help="Such as three_points, homogeneous or starved.")
    ] = "machine_shop",
    as_json: options.Json = False,
) -> None:
    """Write a commented starter model.

    \b
    Example:
      mdpsolve init shop.toml
    """
    from mdpsolve.files import read_text, write_text
    from mdpsolve.models.examples import example_path

    if file.exists():
        raise InputError(f"{file}: it exists already; choose another name")
    write_text(file, read_text(example_path(example)))
    output.wrote(file, as_json)
