"""``mdpsolve solve``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import mdpsolve
from mdpsolve.cli import options, output

if TYPE_CHECKING:
    from mdpsolve.analysis.result import Cost


def cost_rows(result: Cost, title: str) -> list[tuple[str, str]]:
    """The lines that describe a cost."""
    scope = (
        "unlimited queues" if result.truncate is None else f"at most {result.truncate} jobs a queue"
    )
    width = result.relative_width
    kind = "exact" if width is not None and width < 1e-9 else "estimate"
    cost = "none" if result.average_cost is None else f"{result.average_cost:.7g} ({kind}; {scope})"
    rows = [(title, cost)]
    if result.lower is not None or result.upper is not None:
        digits = 7 if width is None or width > 1e-5 else 9 if width > 1e-7 else 13
        bounds = output.interval(result.lower, result.upper, digits)
        rows.append(("Proven bounds", bounds + (f", relative width {width:.2g}" if width else "")))
    return [*rows, ("Effort", f"{result.states:,} states, {result.seconds:.2f} s")]


def solve(
    model: options.Model,
    truncate: options.Truncate = None,
    rtol: options.Rtol = None,
    time_limit: options.TimeLimit = None,
    max_memory: options.MaxMemory = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save the model, result, policy and proof.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find the optimal long-run cost, with proven bounds, and a policy.

    Ctrl-C stops with the best result so far.

    \b
    Example:
      mdpsolve solve shop.toml --rtol 1e-4 --out shop.npz
    """
    with output.monitor() as monitor:
        from mdpsolve.files import about, check_writable

        network = mdpsolve.Network.load(model)
        if out is not None:
            check_writable(out, model)
        with about(model):
            result = mdpsolve.solve(
                network,
                truncate=truncate,
                rtol=rtol,
                time_limit=time_limit,
                max_memory=max_memory,
                progress=monitor.progress,
                cancel=monitor.cancel,
                allow_partial=True,
            )
    try:
        if out is not None:
            result.save(out)
    finally:  # a full disk must not lose the figures
        if as_json:
            output.print_json(result.to_dict())
        else:
            size = f"{len(network.demand_points)} demand points, {len(network.stages)} stages"
            about_model = f"{model}: {size}, load {network.traffic_intensity:.3g}"
            output.print_table([("Model", about_model), *cost_rows(result, "Optimal cost")])
    if out is not None and not as_json:
        print(output.plain(f"Saved the policy and its proof in {out}"))
    output.finish(result.stop)
