"""``mdpsolve plot``."""

from __future__ import annotations

import enum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mdpsolve
from mdpsolve.cli import options, output


class Kind(enum.StrEnum):
    """The pictures."""

    network = "network"
    regions = "regions"
    departures = "departures"
    bounds = "bounds"
    path = "path"


def plot(
    kind: Annotated[
        Kind, Argument(metavar="KIND", help="network, regions, departures, bounds or path.")
    ],
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A model file, or a result saved by solve --out.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="A .png, .svg or .pdf file.")],
    policy: options.OptionalPolicy = None,
    at: Annotated[str | None, Option(metavar="NODE", help="regions: the server's node.")] = None,
    queues: Annotated[
        list[str] | None, Option("--queue", metavar="NAME", help="Give it twice, for the two axes.")
    ] = None,
    jobs: Annotated[
        str | None, Option(metavar="COUNTS", help="regions: jobs in the other queues, as in 0,0,4.")
    ] = None,
    max_jobs: Annotated[int, Option(metavar="N", help="Where the axes end.")] = 12,
    steps: options.Steps = 300,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    as_json: options.Json = False,
) -> None:
    """Draw the network, a policy, the bounds closing, or a simulated path.

    The policy is the optimal one unless given; for departures, it is 2-stop.

    \b
    Examples:
      mdpsolve plot network shop.toml --out shop.png
      mdpsolve plot regions shop.toml --at hinge --out regions.pdf
    """
    with output.monitor() as monitor:
        from mdpsolve import plots
        from mdpsolve.archive import is_archive
        from mdpsolve.files import about, check_writable
        from mdpsolve.plots import style

        style.check_format(out)
        check_writable(out, model)
        saved = mdpsolve.Optimum.load(model) if is_archive(model) else None
        network = mdpsolve.Network.load(model) if saved is None else saved.network

        def optimum() -> mdpsolve.Optimum:
            nonlocal saved
            with about(model):
                limits = {
                    "time_limit": time_limit,
                    "progress": monitor.progress,
                    "cancel": monitor.cancel,
                }
                saved = saved or mdpsolve.solve(network, allow_partial=True, **limits)
            return saved

        if kind == Kind.network:
            ax = plots.network(network)
        elif kind == Kind.bounds:
            ax = plots.bounds(optimum())
        elif kind == Kind.departures:
            ax = plots.departures(
                optimum(), policy or "2-stop", queues=queues or None, max_jobs=max_jobs
            )
        else:
            rule = optimum().policy if policy in (None, "optimal") else policy
            if kind == Kind.path:
                ax = plots.path(network, rule, steps=steps, seed=seed)
            else:
                counts = None if jobs is None else options.counts(jobs, "--jobs")
                ax = plots.switching_regions(
                    network, rule, node=at, queues=queues or None, jobs=counts, max_jobs=max_jobs
                )
        style.save(ax.figure, out)
    output.wrote(out, as_json)
    output.finish(saved.stop if saved and kind != Kind.network else None)
