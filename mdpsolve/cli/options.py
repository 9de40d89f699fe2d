"""Arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mdpsolve.errors import InputError

Model = Annotated[Path, Argument(metavar="MODEL", help="A model file (TOML).", show_default=False)]
Truncate = Annotated[
    int | None, Option(metavar="M", help="Allow at most M jobs in each queue, as the paper does.")
]
Rtol = Annotated[
    float | None,
    Option(metavar="R", help="Relative tolerance. [default: 1e-3, or 1e-6 with --truncate]"),
]
TimeLimit = Annotated[
    float | None, Option(metavar="S", help="Stop after S seconds, with the best result so far.")
]
MaxMemory = Annotated[
    str | None,
    Option(metavar="SIZE", help="Such as 500MB or 8GB. [default: 60% of free memory]"),
]
Json = Annotated[bool, Option("--json", help="Print one JSON value instead of text.")]
_POLICY = Option(
    metavar="P",
    help="1-stop, 2-stop, ..., 2-from-4, 2-from-4-stratified, dvo, polling, longest-queue, "
    "c-mu, optimal, or a file saved by solve --out.",
)
Policy = Annotated[str, _POLICY]
OptionalPolicy = Annotated[str | None, _POLICY]
Steps = Annotated[int, Option(metavar="N", help="Steps of the uniformized chain to simulate.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]


def counts(text: str, flag: str) -> list[int]:
    """Read a list such as ``1,0,4``."""
    try:
        return [int(part) for part in text.strip("()[] ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} must be whole numbers, as in 1,0,4, not {text!r}") from None
