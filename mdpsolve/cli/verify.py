"""``mdpsolve verify``."""

from __future__ import annotations

import itertools
import shlex
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

import mdpsolve
from mdpsolve._core import defaults
from mdpsolve._core.errors import InputError
from mdpsolve.cli import events, options, output

if TYPE_CHECKING:
    from mdpsolve import Finding, SearchResult


def _saved(path: Path) -> tuple[Any, list[events.Row]]:
    """A saved result; and for an event model, what it claims and of which model."""
    from mdpsolve._core.files.archive import format_of

    if format_of(path) != "mdpsolve-event-result":
        return mdpsolve.Optimum.load(path), []
    from mdpsolve._core.files.disk import about
    from mdpsolve.optimum.events.result import load_proven, model_of

    result = load_proven(path)
    with about(path):
        model = model_of(result)
    rows = [("Model", f"{path}: given by Python functions, of which it holds only the polynomials")]
    if model is not None:
        rows = events.model_rows(model, path)
    return result, rows + events.cost_rows(result)


def _certificate(result: Any) -> list[Finding]:
    findings = []
    for condition in mdpsolve.recheck(result):
        sides = {"left": condition.left, "right": condition.right}
        summary = f"{condition.statement}: {condition.left:.12g} <= {condition.right:.12g}"
        evidence = {"summary": summary, "margin": condition.right - condition.left}
        verdict, witness = ("holds", None) if condition.holds else ("fails", sides)
        findings.append(mdpsolve.Finding(condition.name, verdict, evidence, witness))  # type: ignore[arg-type]
    return findings


def _with_replay(found: Finding, model: Path | None, extent: list[Any]) -> Finding:
    """Add the command that shows the failure again."""
    witness = found.witness
    if witness is None or model is None:
        return found
    command = ["verify", model, "--claim", found.name, *extent]
    if "walk" in witness or ("action" in witness and "policy" in witness):
        command = ["decide", model, "--policy", witness["policy"], "--at", witness["node"]]
        for field in sorted({"jobs", "phases"} & set(witness)):
            command += [f"--{field}", ",".join(map(str, witness[field]))]
    elif "seed" in witness:
        command = ["simulate", model]
        command += [f"--{key}={witness[key]}" for key in ("policy", "steps", "seed")]
    replay = shlex.join(["mdpsolve", *map(str, command)])
    return replace(found, witness=witness | {"replay": replay})


def _keep(result: SearchResult, folder: Path, extent: list[Any]) -> Finding:
    """Write a counterexample under a name that is not in use."""
    from mdpsolve._core.files.disk import about, write_text
    from mdpsolve.models.network.model_file import model_text, to_document
    from mdpsolve.models.network.network import description

    found = result.finding
    if result.counterexample is None:
        return found
    names = (f"{found.name}{f'-{n}' if n > 1 else ''}.toml" for n in itertools.count(1))
    path = next(folder / name for name in names if not (folder / name).exists())
    with about(folder):
        folder.mkdir(parents=True, exist_ok=True)
    comment = textwrap.fill(f"A counterexample to {found.name}; {found.evidence['summary']}.", 96)
    write_text(path, model_text(to_document(description(result.counterexample)), comment))
    return replace(_with_replay(found, path, extent), model=str(path))


def _print(findings: list[Finding]) -> None:
    for model, group in itertools.groupby(findings, key=lambda found: found.model):
        if model is not None:
            print(f"\n{output.plain(model)}")
        for found in group:
            lines = textwrap.wrap(output.plain(found.evidence["summary"]), 60)
            if found.witness and "replay" in found.witness:
                lines.append(f"replay: {output.plain(found.witness['replay'])}")
            print(f"{found.name:24}{found.verdict:16}" + ("\n" + " " * 40).join(lines))


def verify(
    context: Context,
    model: Annotated[
        Path | None,
        Argument(metavar="[MODEL]", help="A model file, or a result saved by solve --out."),
    ] = None,
    claims: Annotated[
        list[str] | None, Option("--claim", metavar="NAME", help="Repeat it to choose the claims.")
    ] = None,
    max_stops: Annotated[
        int, Option(metavar="K", help="Check K-stop up to this K.")
    ] = defaults.CHECKED_STOPS,
    max_jobs: Annotated[
        int, Option(metavar="N", help="Check up to N jobs in each queue.")
    ] = defaults.CHECKED_JOBS,
    search: Annotated[
        int | None, Option(metavar="N", help="Look for counterexamples among N sampled models.")
    ] = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where --search writes counterexamples.")
    ] = Path("counterexamples"),
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if a claim fails.")] = False,
    as_json: options.Json = False,
) -> None:
    """Check the paper's claims on a model, or re-check the proof in a saved result.

    Without a model, it runs a built-in suite. A rejected proof always exits with 1.

    \b
    Examples:
      mdpsolve verify shop.toml
      mdpsolve verify shop.npz
      mdpsolve verify --search 300 --claim pathwise-consistency
    """
    extent = ["--max-stops", max_stops, "--max-jobs", max_jobs]
    claimed: list[events.Row] = []
    if search is None:
        options.refuse_unused(context, {"--seed", "--out"}, "without --search")
    with output.monitor(cancellable=False) as monitor:
        from mdpsolve._core.files.archive import is_archive
        from mdpsolve.validation.claims.search import SEARCHED
        from mdpsolve.validation.claims.verification import resolve

        scope: dict[str, Any] = {"max_stops": max_stops, "max_jobs": max_jobs}
        scope["progress"] = monitor.say
        if search is not None:
            if model is not None:
                raise InputError("--search samples its own models; leave out MODEL")
            if out.exists() and not out.is_dir():
                raise InputError(f"{out}: --out must be a folder")
            # A claim at a time, so that Ctrl-C loses no counterexample.
            findings = [
                _keep(
                    mdpsolve.find_counterexamples(search, name, seed=seed, **scope)[0], out, extent
                )
                for name, _ in resolve(claims or None, SEARCHED)
            ]
        elif model is not None and is_archive(model):
            flags = {"--claim", "--max-stops", "--max-jobs"}
            options.refuse_unused(context, flags, "to a saved result; give its model file")
            result, claimed = _saved(model)
            findings, strict = _certificate(result), True
        else:
            network = None if model is None else mdpsolve.Network.load(model)
            found = mdpsolve.verify(network, claims or None, **scope)
            findings = [_with_replay(item, model, extent) for item in found]
    if as_json:
        output.print_json({"claims": [item.to_dict() for item in findings]})
    else:
        if claimed and all(item.verdict == "holds" for item in findings):
            output.print_table(claimed)
            print()
        _print(findings)
    if strict and (failed := [item.name for item in findings if item.verdict == "fails"]):
        output.warn(f"failed: {', '.join(dict.fromkeys(failed))}")
        raise Exit(output.FAILED)
