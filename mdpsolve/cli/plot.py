"""``mdpsolve plot``."""

import enum
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import mdpsolve
from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about, check_writable
from mdpsolve.cli import events, options, output


class Kind(enum.StrEnum):
    """The pictures."""

    network = "network"
    regions = "regions"
    departures = "departures"
    bounds = "bounds"
    path = "path"


#: The flags that only some pictures take.
_TAKEN = {
    Kind.network: set[str](),
    Kind.regions: {"--policy", "--at", "--queue", "--jobs", "--max-jobs", "--time-limit"},
    Kind.departures: {"--policy", "--queue", "--max-jobs", "--time-limit"},
    Kind.bounds: {"--time-limit"},
    Kind.path: {"--policy", "--steps", "--seed", "--time-limit"},
}


def _explained(warning: str) -> str:
    if warning.startswith("Glyph"):
        return "the font lacks some letters of your names; set font.family in a matplotlibrc file"
    return warning


def plot(
    context: Context,
    kind: Annotated[
        Kind, Argument(metavar="KIND", help="network, regions, departures, bounds or path.")
    ],
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A model file, or a result of solve or recommend.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="A .png, .svg or .pdf file.")],
    policy: options.OptionalPolicy = None,
    at: Annotated[str | None, Option(metavar="NODE", help="regions: the server's node.")] = None,
    queues: Annotated[
        list[str] | None,
        Option(
            "--queue", metavar="NAME", help="Give it twice, for the two axes: queues, or variables."
        ),
    ] = None,
    jobs: Annotated[
        str | None,
        Option(
            metavar="COUNTS",
            help="regions: jobs in the other queues, as in 0,0,4; or other variables, as in c=4.",
        ),
    ] = None,
    max_jobs: Annotated[
        int, Option(metavar="N", help="Where the axes end.")
    ] = defaults.PICTURED_JOBS,
    steps: options.Steps = defaults.PICTURED_STEPS,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    as_json: options.Json = False,
) -> None:
    """Draw the network, a policy, the bounds closing, or a simulated path.

    The policy is the optimal one unless given; for departures, it is 2-stop. An event model has
    regions, bounds and path.

    \b
    Examples:
      mdpsolve plot network shop.toml --out shop.png
      mdpsolve plot regions shop.toml --at hinge --out regions.pdf
    """
    unused = {flag for flags in _TAKEN.values() for flag in flags} - _TAKEN[kind]
    options.refuse_unused(context, unused, f"to the picture {kind}")
    with output.monitor() as monitor:
        from mdpsolve import plots
        from mdpsolve._core.files.archive import is_archive
        from mdpsolve.cli.model_file import load_result
        from mdpsolve.models.system import is_optimal
        from mdpsolve.plots import style
        from mdpsolve.policies.network.stored import is_recommendation

        style.check_format(out)
        check_writable(out, model, *options.policy_files(policy))
        saved, budget = None, Budget(time_limit)
        if not is_archive(model):
            network: Any = options.load(model)
        elif is_recommendation(model):
            network = mdpsolve.Recommendation.load(model).network
            policy = policy or str(model)
        else:
            network, saved = load_result(model)
        if has_events := not isinstance(network, mdpsolve.Network):
            options.refuse_unused(context, {"--at"}, "to an event model; use --jobs")
            if kind in (Kind.network, Kind.departures):
                raise InputError(f"an event model has regions, bounds and path, and no {kind}")
            if network is None and kind != Kind.bounds:
                raise InputError(f"{model}: its model has Python functions; draw it in Python")
        else:
            for name in filter(None, [at, *(queues or [])]):  # before any solve
                network.node_index(name)
        rule: Any = policy or ("2-stop" if kind == Kind.departures else "optimal")
        rule = options.policy_for(network, rule) if network else rule

        def optimum() -> Any:
            nonlocal saved
            with about(model):
                saved = saved or mdpsolve.solve(
                    network,
                    time_limit=time_limit and time_limit / (2 if kind == Kind.regions else 1),
                    progress=monitor.progress,
                    cancel=monitor.cancel,
                    allow_partial=True,
                )
            return saved

        if kind == Kind.network:
            ax = plots.network(network)
        elif kind == Kind.bounds:
            ax = plots.bounds(optimum())
        elif kind == Kind.departures:
            ax = plots.departures(optimum(), rule, queues=queues or None, max_jobs=max_jobs)
        else:
            # That picture does its own solve, which is for the average cost.
            settles = has_events and kind == Kind.regions and not (saved and saved.discount_rate)
            rule = optimum() if is_optimal(rule) and not settles else rule
            if kind == Kind.path:
                ax = plots.path(network, rule, steps=steps, seed=seed)
            else:
                left = defaults.PICTURED_SECONDS
                if time_limit is not None:
                    left = max(time_limit - budget.seconds, time_limit / 100)
                ax = plots.switching_regions(
                    network,
                    rule,
                    node=at,
                    queues=queues or None,
                    jobs=events.state(jobs),
                    max_jobs=max_jobs,
                    time_limit=left,
                    cancel=monitor.cancel,
                )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            style.save(ax.figure, out)
    for text in dict.fromkeys(_explained(str(warning.message)) for warning in caught):
        output.warn(f"warning: {text}")
    output.wrote(out, as_json)
    if saved and kind != Kind.network:
        output.finish(saved.stop, saved.advice)
