"""``mdpsolve sweep``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import mdpsolve
from mdpsolve._core import defaults
from mdpsolve._core.display.units import units_of
from mdpsolve._core.display.words import counted
from mdpsolve._core.files.disk import check_writable
from mdpsolve.cli import options, output
from mdpsolve.cli.costs import note_blind

if TYPE_CHECKING:
    from mdpsolve.validation.sweep.report import Row

#: The most causes of missing figures that are spelt out.
MAX_WARNINGS = 5
_WIDE = {
    "time-limit": "ran out of time; the same command with a longer --time-limit tries those again",
    "memory-limit": "needs more states than fit in the memory allowed",
    "rounding": "is held back by floating-point rounding; ask for a looser --rtol",
}


def _warn(rows: Sequence[Row]) -> None:
    points = sum(row["policy"] == "optimal" for row in rows)
    for stop, count in Counter(row["note"] for row in rows if row["status"] == "wide").items():
        cause = _WIDE.get(stop, f"stopped short ({stop})")
        output.warn(
            f"warning: at {count:,} of {points:,} points the optimum's bounds are proven but wide: "
            f"the search {cause}"
        )
    for note, count in Counter(row["note"] for row in rows if row["status"] == "estimated").items():
        output.warn(
            f"warning: at {count:,} of {points:,} points the optimum is an estimate: {note}"
        )
    faults = Counter(row["note"] for row in rows if row["status"] in ("invalid", "failed"))
    for note, count in faults.most_common(MAX_WARNINGS):
        names = ", ".join(dict.fromkeys(row["policy"] for row in rows if row["note"] == note))
        output.warn(f"warning: no figures in {counted(count, 'row')} ({names}): {note}")
    if len(faults) > MAX_WARNINGS:
        output.warn("warning: the table's notes give further causes")


def sweep(
    model: options.Model,
    vary: Annotated[
        list[str],
        Option(
            metavar="NAME=VALUES",
            help="Once or twice. NAME is an event model's parameter; or a network's "
            "load, switching_rate, switching_cost, switching_speed, "
            "a demand point's field (P1.capacity, or capacity for all) or an edge's (P1-P2.rate). "
            "VALUES is FIRST:LAST:COUNT, perhaps with :log, or a list such as 1,2,5.",
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the table and the plot.")],
    policies: Annotated[
        list[str] | None,
        Option(
            "--policy",
            metavar="P",
            help="Repeat it to choose the policies. "
            "[default: 1-stop, 2-stop, dvo, polling; or an event model's own]",
        ),
    ] = None,
    rtol: Annotated[
        float | None, Option(metavar="R", help="Each optimum's tolerance. [default: as for solve]")
    ] = None,
    time_limit: Annotated[
        float, Option(metavar="S", help="Seconds for each optimum.")
    ] = defaults.SWEEP_SECONDS,
    max_memory: Annotated[
        str | None,
        Option(metavar="SIZE", help="For each optimum. [default: a share of the free memory]"),
    ] = None,
    steps: options.Steps = defaults.STEPS,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Tabulate and plot costs as one or two quantities vary.

    The same command resumes a run that was stopped.

    \b
    Example:
      mdpsolve sweep shop.toml --vary load=0.1:0.9:9 --policy 2-stop --out loads
    """
    with output.monitor() as monitor:
        from mdpsolve.models.network.network import dynamics
        from mdpsolve.policies.network.registry import built_in
        from mdpsolve.validation.sweep.grid import make_grid
        from mdpsolve.validation.sweep.report import TABLES, summary
        from mdpsolve.validation.sweep.run import PICTURE

        quantities = options.pairs(vary, "--vary", "load=0.1:0.9:9")
        network = options.load(model)
        if out.is_dir():
            for name in (*TABLES, PICTURE):
                check_writable(out / name, model, *options.policy_files(*policies or ()))
        # A heuristic stays a name, so that it is built afresh for each point's rates.
        named = dict(
            (text.strip().lower(), text)
            if isinstance(network, mdpsolve.Network) and built_in(text)
            else (text, options.policy_for(network, text))
            for text in policies or ()
        )
        result = mdpsolve.sweep(
            network,
            quantities,
            out,
            policies=named or None,
            rtol=rtol,
            time_limit=time_limit,
            max_memory=max_memory,
            steps=steps,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=output.logged(monitor),
            cancel=monitor.cancel,
            allow_partial=True,
        )
    if as_json:
        output.print_json(result.to_dict())
    else:
        if any(units := units_of(network)):
            print(units.cost_heading("Long-run average cost"))
        output.print_table(summary(result.rows, len(quantities)))
        simulated = any(row["policy"] != "optimal" for row in result.rows)
        print("\nPolicies are simulated, with 95% intervals." if simulated else "")
        print(output.plain(f"Wrote {out / TABLES[0]} (also as .md and .tex) and {out / PICTURE}"))
    ends = make_grid(network, quantities).corners()
    if networks := [end for end in ends if isinstance(end, mdpsolve.Network)]:
        fullest = max(networks, key=lambda end: len(dynamics(end).extras))
        note_blind(fullest, dict.fromkeys(row["policy"] for row in result.rows), as_json)
    _warn(result.rows)
    if result.stop is not None:
        output.fall_short("interrupted; the same command resumes")
    if all(row["status"] == "failed" for row in result.rows):
        raise Exit(output.SHORT)
