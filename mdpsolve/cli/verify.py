"""``mdpsolve verify``."""

from __future__ import annotations

import functools
import inspect
import itertools
import re
import shlex
import textwrap
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

import mdpsolve
from mdpsolve._core import defaults
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about, write_text
from mdpsolve.cli import events, options, output

if TYPE_CHECKING:
    from mdpsolve import Finding, SearchResult


def _saved(path: Path) -> tuple[Any, list[events.Row]]:
    """A saved result; and for an event model, what it claims and of which model."""
    from mdpsolve.cli.model_file import load_result

    model, result = load_result(path)
    if isinstance(model, mdpsolve.Network):
        return result, []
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


def _conjecture(text: str) -> Any:
    """What ``--claim`` names: a ready-made conjecture, the user's function, or a claim of the paper."""
    from mdpsolve.cli.own_rule import load_rule, names_code

    name, _, given = text.partition(":")
    if name not in mdpsolve.conjectures.__all__:
        return _called(load_rule(text).function, text) if names_code(text) else text
    found = getattr(mdpsolve.conjectures, name)
    signature = inspect.signature(found)
    if "optimal" in signature.parameters:
        return found
    words = [given] if name == "rule_is_optimal" else given.split(",")
    words = [word.strip() for word in words if word.strip()]
    try:
        signature.bind(*words)
    except TypeError:
        raise InputError(
            f"--claim: write {name}:{','.join(signature.parameters).upper()}"
        ) from None
    return found(*words)


def _called(function: Callable[..., Any], text: str) -> Callable[..., Any]:
    """The user's conjecture, under the name that loads it, and with its faults as messages."""
    from mdpsolve.models.window import NoSuchStateError, UnsettledError
    from mdpsolve.policies.user_code.named import fault

    @functools.wraps(function)
    def conjecture(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (InputError, NoSuchStateError, UnsettledError):
            raise
        except Exception as error:
            raise InputError(f"{text} failed: {fault(error)}") from None

    conjecture.__name__ = text
    return conjecture


def _ranges(texts: list[str] | None) -> dict[str, Any]:
    """Read each ``--range``."""
    ranges: dict[str, Any] = {}
    for name, span in options.pairs(texts, "--range", "rate=0.5:2").items():
        try:
            low, high = map(int, span.split("..")) if ".." in span else map(float, span.split(":"))
        except ValueError:
            raise InputError(
                f"--range must be like rate=0.5:2 or servers=1..4, not {name}={span}"
            ) from None
        ranges[name] = range(int(low), int(high) + 1) if ".." in span else (low, high)
    return ranges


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
    import tomlkit

    from mdpsolve.evaluation.kinds import system_of
    from mdpsolve.models.network.model_file import model_text

    found = result.finding
    if result.counterexample is None:
        return found
    stem = re.sub(r"[^\w-]+", "-", found.name)[:60].strip("-")
    names = (f"{stem}{f'-{n}' if n > 1 else ''}.toml" for n in itertools.count(1))
    path = next(folder / name for name in names if not (folder / name).exists())
    with about(folder):
        folder.mkdir(parents=True, exist_ok=True)
    comment = textwrap.fill(f"A counterexample to {found.name}; {found.evidence['summary']}.", 96)
    document = system_of(result.counterexample).description()
    if isinstance(result.counterexample, mdpsolve.Network):
        write_text(path, model_text(document, comment))
    else:
        write_text(path, f"{textwrap.indent(comment, '# ')}\n{tomlkit.dumps(document)}")
    return replace(_with_replay(found, path, extent), model=str(path))


def _print(findings: list[Finding]) -> None:
    for model, group in itertools.groupby(findings, key=lambda found: found.model):
        if model is not None:
            print(f"\n{output.plain(model)}")
        for found in group:
            lines = textwrap.wrap(output.plain(found.evidence["summary"]), 60)
            if found.witness and "replay" in found.witness:
                lines.append(f"replay: {output.plain(found.witness['replay'])}")
            name = output.plain(found.name)
            if len(name) >= 24:
                print(name)
                name = ""
            print(f"{name:24}{found.verdict:16}" + ("\n" + " " * 40).join(lines))


def verify(
    context: Context,
    model: Annotated[
        Path | None,
        Argument(metavar="[MODEL]", help="A model file, or a result saved by solve --out."),
    ] = None,
    claims: Annotated[
        list[str] | None,
        Option(
            "--claim",
            metavar="NAME",
            help="A claim of the paper, a conjecture such as convex_value:jobs, "
            "or FILE.py:NAME. Repeat it for more.",
        ),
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
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            metavar="NAME=LOW:HIGH",
            help="Draw this parameter of MODEL in a search; LOW..HIGH for whole numbers.",
        ),
    ] = None,
    discount_rate: options.DiscountRate = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where --search writes counterexamples.")
    ] = Path("counterexamples"),
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if a claim fails.")] = False,
    as_json: options.Json = False,
) -> None:
    """Check claims or conjectures on a model, or re-check the proof in a saved result.

    Without a model, it runs a built-in suite. A rejected proof always exits with 1.

    \b
    Examples:
      mdpsolve verify shop.toml
      mdpsolve verify shop.npz
      mdpsolve verify --search 300 --claim pathwise-consistency
      mdpsolve verify routing.toml --claim threshold_policy:fast,slow
    """
    extent = ["--max-stops", max_stops, "--max-jobs", max_jobs]
    if discount_rate is not None:
        extent += ["--discount-rate", discount_rate]
    claimed: list[events.Row] = []
    if search is None:
        options.refuse_unused(context, {"--seed", "--out", "--range"}, "without --search")
    with output.monitor(cancellable=False) as monitor:
        from mdpsolve._core.files.archive import is_archive
        from mdpsolve.validation.claims.search import SEARCHED
        from mdpsolve.validation.claims.verification import given_model, resolve

        scope: dict[str, Any] = {"max_stops": max_stops, "max_jobs": max_jobs}
        scope |= {"progress": monitor.say, "discount_rate": discount_rate}
        chosen = [_conjecture(text) for text in claims or ()] or None
        if search is not None:
            if model is not None and not ranges:
                raise InputError(
                    "--search samples its own models; leave out MODEL, or give a --range"
                )
            scope |= {
                "model": given_model(model, chosen, discount_rate),
                "ranges": _ranges(ranges),
            }
            resolve(chosen, SEARCHED)
            if out.exists() and not out.is_dir():
                raise InputError(f"{out}: --out must be a folder")
            # A claim at a time, so that Ctrl-C loses no counterexample.
            findings = [
                _keep(
                    mdpsolve.find_counterexamples(search, claim, seed=seed, **scope)[0], out, extent
                )
                for claim in chosen or SEARCHED
            ]
        elif model is not None and is_archive(model):
            flags = {"--claim", "--max-stops", "--max-jobs", "--discount-rate"}
            options.refuse_unused(context, flags, "to a saved result; give its model file")
            result, claimed = _saved(model)
            findings, strict = _certificate(result), True
        else:
            found = mdpsolve.verify(model, chosen, **scope)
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
