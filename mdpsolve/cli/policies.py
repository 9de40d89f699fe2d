"""``mdpsolve decide``, ``evaluate``, ``simulate`` and ``compare``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

import mdpsolve
from mdpsolve._core import defaults
from mdpsolve._core.budget import STOP_ADVICE
from mdpsolve._core.display.units import units_of
from mdpsolve._core.display.words import growth
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.disk import about, check_writable
from mdpsolve.cli import events, options, output
from mdpsolve.cli.compile import helped
from mdpsolve.cli.costs import cost_rows, note_blind, note_free_losses, print_next_step
from mdpsolve.cli.performance import print_performance, print_simulation

if TYPE_CHECKING:
    from mdpsolve import Decision


def _with_units(figures: dict[str, Any], model: object) -> dict[str, Any]:
    units = units_of(model)
    return figures | {"time_unit": units.time, "currency": units.currency}


def _print_decision(decision: Decision, stays: bool) -> None:
    from mdpsolve.policies.memory import memory_text

    action = f"{'stay at' if stays else 'switch to'} {decision.destination or decision.action}"
    rows = [("Action", action)]
    if decision.index is not None or decision.route not in [(), (decision.destination,)]:
        index = "" if decision.index is None else f" (index {decision.index:.6g})"
        rows.append(("Route", " > ".join(decision.route) + index))
    if decision.target is not None:
        rows.append(("Target", decision.target))
    if decision.memory is not None:
        rows.append(("Memory", memory_text(decision.memory)))
    rows.append(("Why", decision.reason))
    rows += [
        ("Not", f"{' > '.join(r.route)} (index {r.index:.6g}): {r.reason}") for r in decision.rivals
    ]
    output.print_table(rows)


def decide(
    context: Context,
    model: options.Model,
    policy: options.Policy,
    jobs: Annotated[
        str,
        Option(
            metavar="COUNTS",
            help="Jobs at each demand point, as in 1,0,4; or by name, as in a=1,c=4, with none at "
            "the others. For an event model, its variables.",
        ),
    ],
    at: Annotated[str | None, Option(metavar="NODE", help="A network's server's node.")] = None,
    phases: Annotated[
        str | None, Option(metavar="COUNTS", help="Finished phases of each queue's first job.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="NODE", help="The target that the last decision returned.")
    ] = None,
    memory: Annotated[
        str | None,
        Option(metavar="VALUE", help="The memory that your own rule last returned: 2, a or [1,0]."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Say what a policy does in one state, and why.

    \b
    Example:
      mdpsolve decide shop.toml --policy 2-stop --at hinge --jobs bracket=4,hinge=1
    """
    from mdpsolve.models.network.network import dynamics
    from mdpsolve.policies.memory import memory_from_text
    from mdpsolve.policies.network.policy import state_of

    network = options.load(model)
    if isinstance(network, mdpsolve.EventModel):
        options.refuse_unused(
            context, {"--at", "--phases", "--target", "--memory"}, "to an event model"
        )
        made: Any = mdpsolve.make_policy(network, options.policy_for(network, policy))
        action = made.action(events.state(jobs))
        return (
            output.print_json({"action": action})
            if as_json
            else output.print_table([("Action", action)])
        )
    if at is None:
        raise InputError("give --at, the server's node")
    counts = options.counts(jobs, "--jobs")
    done = options.counts(phases, "--phases") if phases else None
    # Making the policy may take a solve, so look at the state first.
    here, _ = state_of(dynamics(network), at, counts, done)
    with output.monitor(cancellable=False) as monitor:
        rule = mdpsolve.make_policy(network, options.policy_for(network, policy, monitor))
        recalled = None if memory is None else memory_from_text(memory)
        decision = rule.decide(at, counts, phases=done, target=target, memory=recalled)
    note_blind(network, [rule.name], as_json)
    if as_json:
        return output.print_json(decision.to_dict())
    return _print_decision(decision, network.node_index(decision.action) == here)


def evaluate(
    model: options.Model,
    policy: options.Policy,
    truncate: options.Truncate = None,
    discount_rate: options.DiscountRate = None,
    rtol: options.Rtol = None,
    time_limit: options.TimeLimit = None,
    max_memory: options.MaxMemory = None,
    as_json: options.Json = False,
) -> None:
    """Compute a policy's long-run cost from its Markov chain.

    An unstable policy gets no cost, and the exit status 3.

    \b
    Example:
      mdpsolve evaluate shop.toml --policy dvo
    """
    with output.monitor() as monitor:
        network: Any = options.load(model)
        with about(model):
            result: Any = mdpsolve.evaluate(
                network,
                options.policy_for(network, policy),
                truncate=events.truncation(network, truncate),
                discount_rate=discount_rate,
                rtol=rtol,
                time_limit=time_limit,
                max_memory=max_memory,
                progress=monitor.progress,
                cancel=monitor.cancel,
                allow_partial=True,
            )
    if isinstance(network, mdpsolve.EventModel):
        if as_json:
            output.print_json(result.to_dict() | {"diverging": result.stop == "diverging"})
        else:
            output.print_table([("Policy", policy), *events.solution_rows(result, optimal=False)])
        return output.finish(result.stop, result.advice)
    note_blind(network, [result.policy], as_json)
    if as_json:
        output.print_json(_with_units(result.to_dict(), network))
    else:
        output.print_table([("Policy", result.policy), *cost_rows(result, "Cost", network, rtol)])
        print_performance(result, units_of(network))
        print_next_step(result)
    if result.growing_queues:
        output.warn(f"warning: {growth(result.growing_queues)}")
    elif result.average_cost is None:
        output.warn("warning: no estimate was reached; mdpsolve simulate works for any size")
    note_free_losses(result, network)
    return output.finish(result.stop, result.advice)


def simulate(
    model: options.Model,
    policy: options.Policy,
    steps: options.Steps = defaults.STEPS,
    seed: options.Seed = 0,
    warm_up: Annotated[int, Option(metavar="N", help="Steps to discard first.")] = defaults.WARM_UP,
    times: Annotated[
        str,
        Option(
            metavar="KIND",
            help="random; or fixed, for jobs and changeovers that take exactly their mean times.",
        ),
    ] = "random",
    as_json: options.Json = False,
) -> None:
    """Estimate a policy's long-run cost and lead times by simulation, with unlimited queues.

    Ctrl-C stops with the estimate so far.

    \b
    Example:
      mdpsolve simulate shop.toml --policy 2-stop --steps 10000000
    """
    with output.monitor(cancellable=False) as monitor:
        network = options.load(model)
        rule = options.policy_for(network, policy, monitor)
    with output.monitor() as monitor:
        monitor.say("simulating")
        result = mdpsolve.simulate(
            network,
            rule,
            steps=steps,
            seed=seed,
            warm_up=warm_up,
            times=times,  # type: ignore[arg-type]
            cancel=monitor.cancel,
        )
    note_blind(network, [result.policy], as_json)
    if as_json:
        output.print_json(_with_units(result.to_dict(), network))
    else:
        print_simulation(result, units_of(network), callable(rule) and not result.variables)
    if result.steps < steps:
        output.fall_short(f"interrupted after {result.steps:,} of {steps:,} steps")


def compare(
    model: options.Model,
    policies: Annotated[
        list[str] | None, Option("--policy", metavar="P", help="Repeat it to choose the policies.")
    ] = None,
    time_limit: Annotated[
        float, Option(metavar="S", help="Seconds for the optimum and the policies' chains.")
    ] = defaults.COMPARE_SECONDS,
    max_memory: options.MaxMemory = None,
    steps: options.Steps = defaults.STEPS,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the table, as .csv, .md or .tex.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Rank the policies, and give each one's gap to the optimum.

    Ctrl-C stops with the policies so far.

    \b
    Example:
      mdpsolve compare shop.toml
    """
    from mdpsolve.evaluation import comparison_table

    network = options.load(model)
    if out is not None:
        comparison_table.check_format(out)
        check_writable(out, model, *options.policy_files(*policies or ()))
    kernels = ["survey", "2-stop", "c-mu", "polling", "dvo"]
    with (
        output.monitor() as monitor,
        helped(*kernels if isinstance(network, mdpsolve.Network) else ()),
        about(model),
    ):
        result = mdpsolve.compare(
            network,
            [options.policy_for(network, text) for text in policies] if policies else None,
            time_limit=time_limit,
            max_memory=max_memory,
            steps=steps,
            seed=seed,
            progress=monitor.progress,
            cancel=monitor.cancel,
        )
    best = result.optimal
    note_blind(network, (entry.policy for entry in result.policies), as_json)
    if best.stop is not None:
        cause = best.advice or STOP_ADVICE[best.stop]
        output.warn(f"warning: no gaps are given, since the optimum was not found: {cause}")
    if as_json:
        output.print_json(result.to_dict())
    else:
        output.print_table(comparison_table.lines(result.to_dict()))
    if out is not None:
        result.write(out)
    if monitor.cancel.is_set():
        output.fall_short("interrupted; any policy that had not been begun is left out")
