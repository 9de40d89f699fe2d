"""A policy over the plane of two queues."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mdpsolve import defaults
from mdpsolve.analysis.departures import departure_shares
from mdpsolve.analysis.policy_spec import PolicySpec, make_policy
from mdpsolve.analysis.result import Optimum
from mdpsolve.errors import InputError
from mdpsolve.fields import whole
from mdpsolve.models.network import Network
from mdpsolve.models.state_space import levels_of
from mdpsolve.plots import style
from mdpsolve.policies.policy import NO_TARGET

MAX_JOBS = 500


def _plane(
    network: Network, queues: Sequence[str | int] | None, max_jobs: int, ax: Axes
) -> list[int]:
    """Label the axes, and return the numbers of their two queues."""
    pair = [0, 1] if queues is None else [network.node_index(queue) for queue in queues]
    if len(set(pair)) != 2 or len(pair) != 2 or max(pair) >= len(network.demand_points):
        raise InputError("queues: this picture needs two different demand points")
    if whole(max_jobs, "max_jobs", 1) > MAX_JOBS:
        raise InputError(f"max_jobs must be at most {MAX_JOBS}")
    for axis, queue in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.set_label_text(f"Jobs at {style.literal(network.nodes[queue])}")
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return pair


def switching_regions(
    network: Network,
    policy: PolicySpec,
    *,
    node: str | int | None = None,
    queues: Sequence[str | int] | None = None,
    jobs: Sequence[int] | None = None,
    max_jobs: int = defaults.PICTURED_JOBS,
    ax: Axes | None = None,
) -> Axes:
    """The action at ``node`` as two ``queues`` vary, while the others hold their ``jobs``.

    The defaults are the first node, the first two queues, and no other jobs.
    """
    ax, size = style.axes(ax), len(network.demand_points)
    pair = _plane(network, queues, max_jobs, ax)
    here = 0 if node is None else network.node_index(node)
    rule, fixed = make_policy(network, policy), [0] * size if jobs is None else jobs
    levels = np.tile(levels_of(network, fixed), ((max_jobs + 1) ** 2, 1))
    levels[:, pair] = np.indices((max_jobs + 1,) * 2).reshape(2, -1).T * network.phase_counts[pair]
    actions, _ = rule._choose_all(
        np.full(len(levels), here), levels, np.full(len(levels), NO_TARGET)
    )
    choices = [here, *network._graph.neighbours(here)]
    colours = [
        style.PALE,
        *(style.COLOURS[i % len(style.COLOURS)] for i in range(len(choices) - 1)),
    ]
    codes = (actions[:, None] == choices).argmax(axis=1).reshape(max_jobs + 1, -1)
    edges = np.arange(max_jobs + 2) - 0.5
    grid: dict[str, Any] = {"edgecolors": "white", "linewidth": 0.4 * (max_jobs <= 40)}
    ax.pcolormesh(
        edges,
        edges,
        codes.T,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(choices) - 0.5,
        **grid,
    )
    labels = ["stay", *(f"to {style.literal(network.nodes[other])}" for other in choices[1:])]
    handles = [Patch(color=colours[code], label=labels[code]) for code in np.unique(codes)]
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    others = [
        f"{fixed[q]} at {style.literal(network.nodes[q])}"
        for q in range(size)
        if q not in pair and fixed[q]
    ]
    rest = "" if size == 2 else f"\nOther jobs: {', '.join(others) or 'none'}"
    ax.set_title(
        f"The {style.literal(rule.name)} policy at {style.literal(network.nodes[here])}{rest}",
        fontsize="medium",
    )
    return ax


def departures(
    optimum: Optimum,
    policy: PolicySpec,
    *,
    queues: Sequence[str | int] | None = None,
    max_jobs: int = defaults.PICTURED_JOBS,
    ax: Axes | None = None,
) -> Axes:
    """The share of its time that ``policy`` spends on actions worse than the optimum's.

    Shares are summed over the server's node and the other queues. Ties are not departures.
    """
    ax, rule = style.axes(ax), make_policy(optimum.network, policy)
    pair = _plane(optimum.network, queues, max_jobs, ax)
    jobs, shares = departure_shares(optimum, rule)
    edges = np.arange(max_jobs + 2) - 0.5
    across, up = jobs[:, pair].T
    plane = np.histogram2d(across, up, (edges, edges), weights=shares)[0]
    top = max(100 * plane.max(), 1e-3)
    mesh = ax.pcolormesh(
        edges,
        edges,
        np.ma.masked_less(100 * plane.T, top / 1000),
        cmap="cividis_r",
        norm=LogNorm(top / 1000, top),
    )
    ax.figure.colorbar(mesh, ax=ax, label="Share of all time (%)")
    ax.set_title(
        f"Where {style.literal(rule.name)} departs from the optimum\n{shares.sum():.1%} of its time in all",
        fontsize="medium",
    )
    return ax
