"""``mdpsolve recommend``."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import mdpsolve
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about, check_writable
from mdpsolve.cli import options, output
from mdpsolve.cli.compile import helped
from mdpsolve.cli.costs import model_row, parts_text

if TYPE_CHECKING:
    from mdpsolve import Recommendation

WIDTH = 88


def _print(result: Recommendation, model: Path) -> None:
    from mdpsolve.learning.network.figures import (
        comparison_rows,
        paragraphs,
        policy_text,
        practices,
    )

    effort = f"{result.seconds:.1f} s, seed {result.seed}; fresh runs of {result.steps:,} steps"
    rows = [model_row(result.network, model), ("Policy", policy_text(result.policy))]
    if result.costs.switching or result.costs.losses:
        rows.append(("It pays", f"about {parts_text(result.costs, 3)}"))
    output.print_table([*rows, ("Effort", effort)])
    print()
    for lines in paragraphs(result):
        print(*(textwrap.fill(output.plain(line), WIDTH) for line in lines), sep="\n", end="\n\n")
    figures, headings = comparison_rows(result)
    output.print_table([headings, *figures])
    if practices(result):
        print("The heuristics took only the first part of the run, so go by the last column.")
    print("\nThe rule sheet:")
    for number, line in enumerate(result.sheet.instructions, 1):
        print(textwrap.fill(f"{number}. {output.plain(line)}", WIDTH, subsequent_indent="   "))
    cells, headings = result.sheet.table
    if cells:
        print()
        output.print_table([headings, *cells])


def recommend(
    model: options.Model,
    policies: Annotated[
        list[str] | None,
        Option(
            "--policy",
            metavar="P",
            help="Today's practice, such as wheel, to measure the saving over it. It may be "
            "repeated, and takes what simulate takes.",
        ),
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="table learns nothing, and learned lists no states.")
    ] = "auto",
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Seconds to use. [default: 60; none with --steps]")
    ] = None,
    steps: Annotated[
        int | None,
        Option(metavar="N", help="Work to do, for a repeatable result. A million take about 1 s."),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the simulations.")] = 0,
    max_memory: options.MaxMemory = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save the policy, for use as --policy FILE.")
    ] = None,
    report: Annotated[
        Path | None,
        Option(metavar="FILE.html", help="Write a page for a manager and a supervisor."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find a good policy at any size, with its distance from optimal.

    Ctrl-C stops with the best policy so far.

    \b
    Example:
      mdpsolve recommend shop.toml --policy wheel --out best.npz --report shop.html
    """
    with output.monitor() as monitor:
        network = mdpsolve.Network.load(model)
        output.check_archive(out, model)
        for file in filter(None, (out, report)):
            check_writable(file, model, *options.policy_files(*policies or ()))
        if out is not None and report is not None and out.resolve() == report.resolve():
            raise InputError(f"{out}: --out and --report need different files")
        todays = [options.policy_for(network, text) for text in dict.fromkeys(policies or ())]
        with about(model), helped("2-stop", "dvo", "learning"):
            result = mdpsolve.recommend(
                network,
                policies=todays,
                method=method,  # type: ignore[arg-type]
                time_limit=time_limit,
                steps=steps,
                seed=seed,
                max_memory=max_memory,
                progress=monitor.say,
                cancel=monitor.cancel,
            )
    try:
        if out is not None:
            result.save(out)
        if report is not None:
            result.report(report, title=model.stem)
    finally:  # a full disk must not lose the figures
        if as_json:
            output.print_json(result.to_dict())
        else:
            _print(result, model)
    if not as_json and (out or report):
        print(output.plain(f"Saved in {' and '.join(map(str, filter(None, (out, report))))}"))
    if result.stop is not None:
        output.fall_short(f"{result.advice}")
