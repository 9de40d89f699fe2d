"""Arguments that several commands share."""

from __future__ import annotations

import os
import re
from collections.abc import Container
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

import mdpsolve
from mdpsolve._core.errors import InputError
from mdpsolve.cli import output

if TYPE_CHECKING:
    from mdpsolve import EventModel, Network
    from mdpsolve.models.system import PolicySpec

Model = Annotated[Path, Argument(metavar="MODEL", help="A model file (TOML).", show_default=False)]
Truncate = Annotated[
    str | None,
    Option(
        metavar="M",
        help="Allow at most M jobs in each queue, as the paper does; or 8,4,6; or a=8,b=4. "
        "For an event model, it limits the unbounded variables.",
    ),
]
Rtol = Annotated[
    float | None,
    Option(
        metavar="R",
        help="Relative tolerance. [default: 1e-3; 1e-6 with --truncate; event model: 1e-4; MDP: 1e-8]",
    ),
]
DiscountRate = Annotated[
    float | None,
    Option(metavar="R", help="Not for a network: discount at the rate R per unit of time."),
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
    help="1-stop, 2-stop, ..., 2-from-4, 2-from-4-stratified, dvo, polling, "
    "polling-table, a sequence such as polling:a,b,a,c, wheel, wheel:a,b,c, longest-queue, "
    "c-mu, optimal, a file saved by solve or recommend, sheet:FILE for the rule sheet of "
    "the latter, a table as .csv or .xlsx, or your own "
    "function as FILE.py:NAME or MODULE:NAME. guarded:P makes any of these stable. For an event "
    "model: a name from its policies, a formula, optimal, a saved result or FILE.py:NAME.",
)
Policy = Annotated[str, _POLICY]
OptionalPolicy = Annotated[str | None, _POLICY]
Steps = Annotated[int, Option(metavar="N", help="Steps of the uniformized chain to simulate.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Workers = Annotated[int | None, Option(metavar="N", help="Local processes. [default: one a core]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]


def load(model: Path) -> Network | EventModel:
    """Read the argument MODEL."""
    from mdpsolve.evaluation.kinds import model_from

    return model_from(model)


def _unquoted(name: str) -> str:
    """As in CSV. The inch mark of ``pipe 2"`` stays."""
    return name[1:-1].replace('""', '"') if re.fullmatch(r'".+"', name) else name


def counts(text: str, flag: str) -> list[int] | dict[str, int]:
    """Read ``1,0,4``, or ``a=1,c=4``. A name may have commas and equals signs."""
    if "=" not in text:
        try:
            return [int(part) for part in text.strip("()[] ").replace(",", " ").split()]
        except ValueError:
            raise InputError(f"{flag} must be whole numbers, as in 1,0,4, not {text!r}") from None
    *parts, rest = re.split(r"=\s*(-?\d{1,18})\s*(?:,\s*|$)", text)
    names = [_unquoted(name.strip()) for name in parts[::2]]
    if rest or not all(names):
        raise InputError(f"{flag} needs a whole number for each name, as in a=1,c=4, not {text!r}")
    if len(set(names)) < len(names):
        raise InputError(f"{flag} has a name twice in {text!r}")
    return dict(zip(names, map(int, parts[1::2]), strict=True))


def limits(text: str | None, flag: str = "--truncate") -> Any:
    """Read one number, or some `counts`."""
    found = None if text is None else counts(text, flag)
    return found[0] if isinstance(found, list) and len(found) == 1 else found


def pairs(texts: list[str] | None, flag: str, example: str) -> dict[str, str]:
    """Read each ``NAME=VALUE`` of a repeated flag."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if "=" not in text:
            raise InputError(f"{flag} takes a pair, as in {example}, not {text!r}")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag}: {name} is given twice")
    return found


def refuse_unused(context: Context, flags: Container[str], case: str) -> None:
    """Refuse any of some ``flags`` that would have no effect in this case."""
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.opts[0] in flags and source is not None and source.name != "DEFAULT":
            raise InputError(f"{parameter.opts[0]} does not apply {case}")


def policy_files(*texts: str | None) -> list[str]:
    """The files that some values of ``--policy`` may read."""
    from mdpsolve._core.spreadsheets.sheet import split_sheet_name
    from mdpsolve.cli.own_rule import names_code
    from mdpsolve.policies.guard_name import sheet_file, split_guard

    files = []
    for text in filter(None, texts):
        if not os.path.exists(text) and (parts := split_guard(text)):
            text = parts[0]
        if names_code(text):
            files.append(os.path.expanduser(text.rpartition(":")[0]))
        else:
            files.append(sheet_file(text) or split_sheet_name(text)[0])
    return files


def policy_for(
    network: Network | EventModel, text: str, monitor: output.Monitor | None = None
) -> PolicySpec:
    """What ``--policy`` names. With a ``monitor`` to show progress, the optimal one is solved for."""
    from mdpsolve.cli.own_rule import load_rule, names_code
    from mdpsolve.models.system import is_optimal
    from mdpsolve.policies.guard_name import split_guard
    from mdpsolve.policies.network.guard import Guarded

    if not os.path.exists(text) and (parts := split_guard(text)):
        return mdpsolve.guard(network, policy_for(network, parts[0], monitor), limit=parts[1])
    if names_code(text):
        return load_rule(text)
    if isinstance(network, mdpsolve.EventModel):
        return text
    if is_optimal(text):
        if monitor is None:
            return text
        return mdpsolve.solve(network, method="table", progress=monitor.progress).policy
    policy = mdpsolve.make_policy(network, text)
    if (policy.inner if isinstance(policy, Guarded) else policy).network != network:
        output.warn(f"warning: {text} was solved for other rates or costs than this model's")
    return policy
