"""A simulated path of a network."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mdpsolve._core.display.units import units_of
from mdpsolve.evaluation.network.policy_spec import make_policy
from mdpsolve.models.network.network import Network
from mdpsolve.models.system import PolicySpec
from mdpsolve.plots import style
from mdpsolve.plots.network.labels import node_name
from mdpsolve.simulation.network.simulator import NODE, Simulator


def draw_path(network: Network, policy: PolicySpec, steps: int, seed: int, ax: Axes) -> str:
    """Draw the queues, stacked, above a strip for the server. Return the policy's name."""
    rule = make_policy(network, policy)
    size = len(network.demand_points)
    run, times, rows = Simulator(network, rule, seed), [], []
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
    label = style.literal(units_of(network).time_heading("Time"), 60)
    ax.set(xlabel=label, ylabel="Jobs, stacked", xlim=(0, times[-1]))
    if size <= 3 * len(style.COLOURS):
        font = "medium" if size <= 12 else "xx-small"
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=font)
    return rule.name
