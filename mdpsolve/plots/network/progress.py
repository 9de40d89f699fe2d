"""Things that unfold: a solve's bounds, and a simulated path."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from mdpsolve._core import defaults
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import instance, whole
from mdpsolve.evaluation.network.policy_spec import make_policy
from mdpsolve.models.network.network import Network
from mdpsolve.models.system import PolicySpec
from mdpsolve.optimum.cost import cost_text
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.plots import style
from mdpsolve.plots.network.labels import box_note, node_name
from mdpsolve.simulation.network.simulator import NODE, Simulator

MAX_STEPS = 100_000


def bounds(optimum: Optimum, *, ax: Axes | None = None) -> Axes:
    """Draw the proven bounds on the optimal cost, as the set of states grew.

    Dotted lines are the bounds in closed form.

    Parameters
    ----------
    optimum : Optimum
        A network's result, from `solve`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure that belongs to no window.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``optimum`` is not an `Optimum`.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> mdpsolve.plots.bounds(mdpsolve.solve(network)).get_ylabel()
    'Long-run average cost'
    """
    instance(optimum, Optimum, "optimum")
    ax, history = style.tidy(style.axes(ax)), optimum.history
    regions = [step for step in history if step.states]
    states = [step.states for step in regions]
    lines = {side: [getattr(step, side) for step in regions] for side in ("upper", "lower")}
    ax.fill_between(states, lines["lower"], lines["upper"], color=style.PALE, linewidth=0)
    for (side, line), colour, marker in zip(lines.items(), style.COLOURS[1::-1], "v^", strict=True):
        if regions:
            ax.plot(states, line, marker=marker, color=colour, label=f"{side} bound")
        else:
            ax.axhline(getattr(optimum, side), color=colour, label=f"{side} bound")
        if history and not history[0].states:
            closed = getattr(history[0], side)
            ax.axhline(closed, color=colour, linestyle=":", label=f"{side}, in closed form")
    if regions:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if states[-1] < 1e3 * states[0] else (1,))
        )
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.xaxis.set_minor_formatter("")
    else:
        ax.axhspan(optimum.lower, optimum.upper, color=style.PALE, linewidth=0, zorder=0)
        ax.set_xticks([])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="States" if regions else "", ylabel="Long-run average cost")
    title = f"The optimum is {cost_text(optimum)}"
    wide = optimum.average_cost_kind == "midpoint"
    if not wide and optimum.relative_width:
        title += f", to a relative {optimum.relative_width:.1g}"
    ax.set_title(title + box_note(optimum.truncate), fontsize="medium")
    if wide:  # the band is then the empty part of the picture
        ax.legend(frameon=False, fontsize="small", loc="center")
    else:
        ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.06))
    return ax


def path(
    network: Network,
    policy: PolicySpec,
    *,
    steps: int = defaults.PICTURED_STEPS,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the jobs in each queue over one simulated run, from an empty start.

    A strip below the queues shows where the server is.

    Parameters
    ----------
    network : Network
        The model.
    policy : str, Policy, Optimum, path or callable
        A name such as ``"2-stop"``, or anything else that `make_policy` accepts.
    steps : int, default 300
        The number of steps of the uniformized chain, up to 100,000.
    seed : int, default 0
        The seed of the random numbers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure that belongs to no window.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If the policy does not fit the network, or ``steps`` is out of range.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> mdpsolve.plots.path(network, "polling", steps=100).get_title()
    'A run of the polling policy'
    """
    if whole(steps, "steps", 1) > MAX_STEPS:
        raise InputError(f"steps must be at most {MAX_STEPS:,} for a picture")
    ax = style.tidy(style.axes(ax))
    rule = make_policy(network, policy)
    size = len(network.demand_points)
    run, times, rows = Simulator(network, rule, whole(seed, "seed")), [], []
    for _ in range(steps + 1):
        times.append(run.tally.times.sum() / network.uniformization_rate)
        rows.append([*run.tally.jobs[:size], run.tally.server[NODE]])
        run.advance(1)
    *queues, nodes = np.array(rows).T
    tops = np.cumsum(queues, axis=0)
    top = max(tops.max(), 1)
    strip: dict[str, Any] = {"linewidth": 0, "y1": -0.11 * top, "y2": -0.05 * top}
    for queue, (jobs, upper) in enumerate(zip(queues, tops, strict=True)):
        label = f" {node_name(network, queue)}"  # a leading underscore would hide it
        ax.fill_between(times, upper - jobs, upper, step="post", label=label, **style.fill(queue))
        there = np.repeat(nodes[:-1] == queue, 2).tolist()
        ax.fill_between(np.repeat(times, 2)[1:-1], where=there, **strip | style.fill(queue))
    stage = " at a stage" if network.stages else None
    ax.fill_between(times, color=style.PALE, zorder=0, label=stage, **strip)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.text(0, -0.08 * top, "server ", ha="right", va="center", fontsize="small")
    ax.set(xlabel="Time", ylabel="Jobs, stacked", xlim=(0, times[-1]))
    ax.set_title(f"A run of the {style.literal(rule.name)} policy", fontsize="medium")
    if size <= 3 * len(style.COLOURS):
        font = "medium" if size <= 12 else "xx-small"
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=font)
    return ax
