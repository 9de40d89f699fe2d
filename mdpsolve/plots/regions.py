"""A policy over the plane of two queues."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mdpsolve.analysis.policy_chain import memory_needed, policy_chain
from mdpsolve.analysis.policy_spec import PolicySpec, make_policy
from mdpsolve.analysis.result import Optimum
from mdpsolve.budget import Budget
from mdpsolve.errors import InputError
from mdpsolve.models.fields import whole
from mdpsolve.models.network import Network
from mdpsolve.plots import style
from mdpsolve.policies.policy import NO_TARGET

MAX_JOBS = 500
#: An action departs from the optimum if it adds more than this share to the cost rate.
TIE = 1e-3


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
    max_jobs: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """The action at ``node`` as two ``queues`` vary, while the others hold their ``jobs``.

    The defaults are the first node, the first two queues, and no other jobs.
    """
    ax, size = style.axes(ax), len(network.demand_points)
    pair = _plane(network, queues, max_jobs, ax)
    here = 0 if node is None else network.node_index(node)
    rule, fixed = make_policy(network, policy), [0] * size if jobs is None else jobs
    levels = np.tile(network.levels(fixed), ((max_jobs + 1) ** 2, 1))
    levels[:, pair] = np.indices((max_jobs + 1,) * 2).reshape(2, -1).T * network.phase_counts[pair]
    actions, _ = rule._choose_all(
        np.full(len(levels), here), levels, np.full(len(levels), NO_TARGET)
    )
    choices = [here, *network.graph.neighbours(here)]
    colours = [
        style.PALE,
        *(style.COLOURS[i % len(style.COLOURS)] for i in range(len(choices) - 1)),
    ]
    codes = (actions[:, None] == choices).argmax(axis=1).reshape(max_jobs + 1, -1)
    grid: dict[str, Any]
    edges = np.arange(max_jobs + 2) - 0.5
    grid = {"edgecolors": "white", "linewidth": 0.4 * (max_jobs <= 40)}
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
    max_jobs: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """The share of its time that ``policy`` spends on actions worse than the optimum's.

    Shares are summed over the server's node and the other queues. Ties are not departures.
    """
    ax, network, region = style.axes(ax), optimum.network, optimum.policy.region
    pair = _plane(network, queues, max_jobs, ax)
    rule = make_policy(network, policy)
    budget = Budget()
    table = optimum._certificate.upper or optimum._certificate.lower
    if region is None or table is None:
        raise InputError("the optimum is out of reach, so there is nothing to compare with")
    budget.require_memory(memory_needed(network, rule, region.size), "the policy's chain")
    found = policy_chain(network, rule, region, budget)
    values = table.values
    levels = region.vectors()
    drifts = np.zeros(values.shape)
    for queue, point in enumerate(network.demand_points):
        served = region.index(levels - np.eye(len(network.demand_points), dtype=int)[queue])
        drifts[queue] = point.phase_rate(levels[:, queue]) * (values[queue, served] - values[queue])
    nodes = found.nodes
    vectors = found.vectors
    actions = found.actions
    rates = network.graph.rates
    moving = rates[nodes, actions] * (values[actions, vectors] - values[nodes, vectors])
    taken = np.where(actions == nodes, drifts[nodes, vectors], moving)
    for node, other in zip(*np.nonzero(rates), strict=True):
        drifts[node] = np.minimum(drifts[node], rates[node, other] * (values[other] - values[node]))
    worse = taken - drifts[nodes, vectors] > TIE * optimum.average_cost
    shares = found.chain.stationary_distribution(found.start) * worse
    edges = np.arange(max_jobs + 2) - 0.5
    across, up = found.jobs[vectors][:, pair].T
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
