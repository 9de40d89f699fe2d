"""``mdpsolve init``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import read_text, write_text
from mdpsolve.cli import options, output


def init(
    file: Annotated[Path, Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "model.toml"
    ),
    example: Annotated[
        str,
        Option(
            metavar="NAME",
            help="Such as three_points or detour; for an event model, criss_cross; for a study, "
            "two_clusters or lattice.",
        ),
    ] = "machine_shop",
    as_json: options.Json = False,
) -> None:
    """Write a commented starter model, or study.

    \b
    Examples:
      mdpsolve init shop.toml
      mdpsolve init study.toml --example two_clusters
    """
    from mdpsolve.models.examples import companions, example_path

    if file.exists():
        raise InputError(f"{file}: it exists already; choose another name")
    source = example_path(example)
    write_text(file, read_text(source))
    for companion in companions(source):
        if not (copy := file.with_name(companion.name)).exists():
            write_text(copy, read_text(companion))
    output.wrote(file, as_json)
