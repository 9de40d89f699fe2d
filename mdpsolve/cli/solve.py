"""``mdpsolve solve``."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import mdpsolve
from mdpsolve._core.budget import Budget
from mdpsolve._core.display import digits
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about
from mdpsolve.cli import events, options, output
from mdpsolve.cli.compile import helped
from mdpsolve.cli.costs import cost_rows, model_row, note_free_losses, parts_text, print_next_step

if TYPE_CHECKING:
    from mdpsolve import Optimum, Solution


def _print_optimum(result: Optimum, model: Path) -> None:
    from mdpsolve.policies.network.tabular import polling_rows

    network = result.network
    rows = [*cost_rows(result, "Optimal cost", network), *polling_rows(result.policy)]
    output.print_table([model_row(network, model), *rows])
    if result.costs is not None:
        print(f"\nThe policy pays about {parts_text(result.costs, 3)}")
    points = zip(network.demand_points, result.queues, strict=False)
    if lost := [
        f"{queue.lost_share:.2%} at {queue.name}" for point, queue in points if point.capacity
    ]:
        print(output.plain(f"Jobs lost: {', '.join(lost)}"))
    print_next_step(result)


def _step_rows(result: Solution) -> list[tuple[str, str]]:
    """What a horizon counts and a discount discounts, unless that is plain."""
    from mdpsolve.mdp.choices import step_kind

    if result.horizon is None and result.discount is None:
        return []
    kind, length = step_kind(result.mdp), result.mdp.time_step
    if kind == "decision":
        return [("A step is", "one decision, however long it takes, and not a unit of time")]
    if kind == "uniformized":
        text = f"one tick of the uniformized chain: a random time, with the mean {length:.6g}"
        return [("A step is", text)]
    return [] if length == 1 else [("A step is", f"{length:.6g} units of time")]


def _print_solution(result: Solution, model: Path, is_share: bool, ends: str) -> None:
    from mdpsolve.mdp.names import initial_chances
    from mdpsolve.mdp.solution import is_cut_short

    mdp = result.mdp
    best, aim = "Optimal", f"{result.criterion} {'reward' if mdp.maximize else 'cost'}"
    if is_share or result.criterion == "reach":
        best = "Greatest" if mdp.maximize else "Least"
        aim = "share of time" if is_share else "chance"
    if result.start is None:
        result = dataclasses.replace(result, start=initial_chances(mdp))
    figures, first = result.to_dict(), 0 if result.start is None else int(result.start.argmax())
    start = f"state {mdp.state_labels[first]}"
    start = start if result.start is None or result.start[first] == 1 else "the start"
    lower, upper, title = figures["lower"], figures["upper"], f"{best} {aim}"
    if is_cut_short(result):
        title, answer = "Stopped early", f"the {aim} from {start} was not found"
    elif lower is not None and upper is not None and math.isfinite(upper - lower):
        answer = f"{digits.bounded(result.estimate, lower, upper, 9)} from {start}"
    elif result.converged:
        answer = f"{result.estimate:.9g} from {start}"
    else:
        answer = f"not found from {start}"
    effort = f"{result.method}, {result.iterations:,} iterations, {result.seconds:.2f} s"
    action = str(result.policy.flat[first]) if result.policy.size else "none"
    output.print_table(
        [
            ("Model", f"{model}: {mdp.state_count:,} states, {mdp.choice_count:,} choices"),
            *([("Ends for good in", ends)] if ends else []),
            *_step_rows(result),
            (title, answer),
            ("Proven bounds", digits.interval(lower, upper)),
            ("Action so far" if is_cut_short(result) else "First action", action),
            ("Effort", effort),
        ]
    )


def _states(text: str | None, problem: Any, flag: str) -> Any:
    if text is not None and isinstance(problem, mdpsolve.EventModel):
        raise InputError(f"{flag} is for an MDP: write one with mdpsolve export, and solve that")
    if text is None or not isinstance(problem, mdpsolve.MDP):
        return text
    from mdpsolve.mdp.names import typed_states

    return typed_states(problem, text, flag, with_ends=flag != "--start")


def solve(
    model: Annotated[
        Path,
        Argument(
            metavar="MODEL", help="A model file (TOML), or any MDP as .npz, .drn, .umb or .csv."
        ),
    ],
    truncate: options.Truncate = None,
    rtol: options.Rtol = None,
    time_limit: options.TimeLimit = None,
    max_memory: options.MaxMemory = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the result; .csv gives a table, but not for a network."),
    ] = None,
    discount: Annotated[
        float | None, Option(metavar="B", help="MDP: discount each step by B.")
    ] = None,
    discount_rate: options.DiscountRate = None,
    settle: Annotated[
        str | None,
        Option(
            metavar="M",
            help="Event model: also settle values and actions up to the level M; or 8,4; or a=8,b=4.",
        ),
    ] = None,
    horizon: Annotated[int | None, Option(metavar="N", help="MDP: the total over N steps.")] = None,
    goal: Annotated[
        str | None,
        Option(metavar="STATES", help="MDP: the total until one of these, as in 3,7 or done."),
    ] = None,
    reach: Annotated[
        str | None, Option(metavar="STATES", help="MDP: the least chance of reaching one of these.")
    ] = None,
    share: Annotated[
        str | None, Option(metavar="STATES", help="MDP: the least long-run share of time in these.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="STATES", help="MDP: start in one of these, such as init.")
    ] = None,
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Network: table or marginals. MDP: such as policy-iteration. [default: auto]",
        ),
    ] = None,
    reward: Annotated[
        str | None, Option(metavar="NAME", help="DRN, UMB: which reward model.")
    ] = None,
    maximize: Annotated[
        bool, Option("--maximize", help="Maximise it, or the chance or share.")
    ] = False,
    rescale: Annotated[bool, Option("--rescale", help="MDP: divide each row by its sum.")] = False,
    as_json: options.Json = False,
) -> None:
    """Find the optimal long-run cost, with proven bounds, and a policy.

    Ctrl-C stops with the best result so far.

    \b
    Examples:
      mdpsolve solve shop.toml --rtol 1e-4 --out shop.npz
      mdpsolve solve queues.toml --discount-rate 0.01 --settle 20
      mdpsolve solve inventory.drn --discount 0.95 --json
    """
    with output.monitor() as monitor:
        from mdpsolve.cli.model_file import load_model

        asked = reach is not None or share is not None
        budget = Budget(time_limit, max_memory, cancel=monitor.cancel)
        problem, ends, time_limit = load_model(
            model, reward, maximize and not asked, rescale, asked, budget
        )
        general = not isinstance(problem, mdpsolve.Network)
        has_events = isinstance(problem, mdpsolve.EventModel)
        limits = events.truncation(problem, truncate)
        as_table = general and out is not None and out.suffix.lower() == ".csv"
        output.check_archive(out, model, as_table)
        later_kernels = [] if general or truncate is not None else ["survey"]
        with about(model), helped(*later_kernels):
            result: Any = mdpsolve.solve(
                problem,
                truncate=limits,
                discount=discount,
                discount_rate=discount_rate,
                horizon=horizon,
                goal=_states(goal, problem, "--goal"),
                reach=_states(reach, problem, "--reach"),
                share=_states(share, problem, "--share"),
                maximize=maximize if asked else None,
                start=_states(start, problem, "--start"),
                settle=events.truncation(problem, settle, "--settle"),
                method=method,
                rtol=rtol,
                time_limit=time_limit,
                max_memory=max_memory,
                progress=monitor.progress,
                cancel=monitor.cancel,
                allow_partial=True,
            )
    try:
        if out is not None and as_table:
            result.to_csv(out)
        elif out is not None:
            result.save(out)
    finally:  # a full disk must not lose the figures
        if as_json:
            output.print_json(result.to_dict())
        elif isinstance(result, mdpsolve.Optimum):
            _print_optimum(result, model)
        elif has_events:
            heading = [*events.model_rows(problem, model), *_step_rows(result)]
            output.print_table([*heading, *events.solution_rows(result)])
        else:
            _print_solution(result, model, share is not None, ends)
    if out is not None and not as_json:
        print(output.plain(f"Saved in {out}"))
    if isinstance(result, mdpsolve.Optimum):
        note_free_losses(result, result.network)
    output.finish(result.stop, result.advice)
