"""A policy over the plane of two queues."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from mdpsolve._core import defaults
from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import instance
from mdpsolve.evaluation.network.departures import departure_shares
from mdpsolve.evaluation.network.policy_spec import make_policy, solved
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import levels_of
from mdpsolve.models.network.states.transitions import Transitions, with_room
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.system import PolicySpec
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.window import widening
from mdpsolve.plots import style
from mdpsolve.plots.network.labels import box_note, node_name
from mdpsolve.plots.plane import UNSETTLED, check_extent, draw_plane
from mdpsolve.policies.network.policy import actions_at, behaviour
from mdpsolve.policies.network.tabular import TabularPolicy, actions_of

#: Small regions can agree by chance, and cost next to nothing to outgrow. Large ones take too long.
MIN_STATES, MAX_STATES = 300_000, 20_000_000
#: As shares of the optimal cost: actions this close are equal, and this close count as unchanged.
EQUAL, UNCHANGED = 1e-6, 1e-4


def _optimal_actions(optimum: Optimum, node: int, levels: Ints, budget: Budget) -> Ints:
    """For each vector, 0 to stay, a neighbour's position from 1, or `UNSETTLED` for want of room."""
    settled = np.full(len(levels), UNSETTLED)
    tops = with_room(dynamics(optimum.network), levels.max(axis=0))
    if actions_of(optimum.policy).region is None:
        return settled
    for window in widening(optimum, tops, EQUAL / 10, MAX_STATES, budget):
        moves = Transitions(dynamics(optimum.network), box := Region.box(tops))
        before, now = (
            moves.regrets(h, node, box.index(levels)) / optimum.average_cost for h in window[:2]
        )
        kept = now[(before <= EQUAL).argmax(axis=0), np.arange(len(levels))] <= UNCHANGED
        settled = np.where(kept, (now <= EQUAL).argmax(axis=0), UNSETTLED)
        if kept.all() and window.region.size * len(window.values) >= MIN_STATES:
            break
    return settled


def _plane(
    network: Network, queues: Sequence[str | int] | None, max_jobs: int, ax: Axes
) -> list[int]:
    """Label the axes, and return the numbers of their two queues."""
    if len(network.demand_points) < 2:
        raise InputError("this picture needs two demand points, and the model has one")
    pair = [0, 1] if queues is None else [network.node_index(queue) for queue in queues]
    if len(set(pair)) != 2 or len(pair) != 2 or max(pair) >= len(network.demand_points):
        raise InputError("queues: this picture needs two different demand points")
    check_extent(max_jobs)
    for axis, queue in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.set_label_text(f"Jobs at {node_name(network, queue)}")
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return pair


def _actions(
    network: Network, policy: PolicySpec, choices: list[int], levels: Ints, budget: Budget
) -> tuple[Ints, str, str]:
    """Each action's place in ``choices``, at the first of them; a title; and what `UNSETTLED` means."""
    here = choices[0]
    place = node_name(network, here)
    truncate = policy.truncate if isinstance(policy, Optimum) else None
    if isinstance(policy, Optimum) and truncate is None and policy.network == network:
        codes = _optimal_actions(policy, here, levels, budget)
        if (codes != UNSETTLED).any():
            return codes, f"An estimate of the optimal policy at {place}", "not settled"
    rule = make_policy(network, policy)
    codes = (actions_at(rule, here, levels)[:, None] == choices).argmax(axis=1)
    if not isinstance(rule, TabularPolicy):
        afresh = "" if behaviour(rule).memory.settles else "\nwith its memory as at the start"
        return codes, f"The {style.literal(rule.name)} policy at {place}{afresh}", ""
    title = f"The solved table at {place}{box_note(truncate)}"
    return np.where(actions_of(rule).holds(levels), codes, UNSETTLED), title, "beyond the table"


def draw_regions(
    network: Network,
    policy: PolicySpec,
    node: str | int | None,
    queues: Sequence[str | int] | None,
    jobs: Any,
    max_jobs: int,
    ax: Axes,
    budget: Budget,
) -> None:
    """See `plots.switching_regions`."""
    size, pair = len(network.demand_points), _plane(network, queues, max_jobs, ax)
    here = 0 if node is None else network.node_index(node)
    fixed = [0] * size if jobs is None else jobs
    shape = np.minimum(max_jobs, dynamics(network).capacities[pair]) + 1
    levels = np.tile(levels_of(dynamics(network), fixed), (shape.prod(), 1))
    levels[:, pair] = np.indices(shape.tolist()).reshape(2, -1).T * network.phase_counts[pair]
    if here >= size and not network.interrupt_switches:
        raise InputError(
            "node: nothing is decided at a stage, since switches cannot be interrupted"
        )
    choices = list(places_of(dynamics(network)).actions(here).values())
    codes, title, unknown = _actions(network, solved(network, policy), choices, levels, budget)
    labels = ["stay", *(f"to {node_name(network, other)}" for other in choices[1:])]
    colours = [style.PALE, *np.resize(style.COLOURS, len(choices) - 1).tolist()]
    draw_plane(ax, (0, 0), codes.reshape(shape), labels, colours, unknown)
    others = [
        f"{fixed[q]} at {node_name(network, q)}" for q in range(size) if q not in pair and fixed[q]
    ]
    rest = "" if size == 2 else f"\nOther jobs: {', '.join(others) or 'none'}"
    ax.set_title(title + rest, fontsize="medium", loc="left")


def departures(
    optimum: Optimum,
    policy: PolicySpec,
    *,
    queues: Sequence[str | int] | None = None,
    max_jobs: int = defaults.PICTURED_JOBS,
    ax: Axes | None = None,
) -> Axes:
    """Draw where a policy takes actions worse than the optimum's, over the lengths of two queues.

    A cell's colour is the share of all its time that the policy spends on such actions there,
    summed over the server's node and the other queues. An action that ties with the best is not a
    departure.

    Parameters
    ----------
    optimum : Optimum
        The solved network, with at least two demand points.
    policy : str, Policy, Optimum, path or callable
        A name such as ``"2-stop"``, or anything else that `make_policy` accepts.
    queues : pair of str or int, optional
        The demand points on the horizontal and vertical axes. By default, the first two.
    max_jobs : int, default 12
        The most jobs on each axis, up to 500.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure that belongs to no window.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``queues`` is not two different demand points, or another argument is invalid.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> optimum = mdpsolve.solve(network, truncate=6)
    >>> ax = mdpsolve.plots.departures(optimum, "longest-queue", max_jobs=6)
    >>> ax.get_ylabel()
    'Jobs at b'
    """
    instance(optimum, Optimum, "optimum")
    ax, rule = style.axes(ax), make_policy(optimum.network, policy)
    pair = _plane(optimum.network, queues, max_jobs, ax)
    jobs, shares = departure_shares(optimum, rule)
    most = np.minimum(max_jobs, dynamics(optimum.network).capacities[pair])
    edges = [np.arange(count + 2) - 0.5 for count in most]
    across, up = jobs[:, pair].T
    plane = np.histogram2d(across, up, edges, weights=shares)[0]
    top = max(100 * plane.max(), 1e-3)
    visible = np.ma.masked_less(100 * plane.T, top / 1000)
    mesh = ax.pcolormesh(*edges, visible, cmap="cividis_r", norm=LogNorm(top / 1000, top))
    ax.figure.colorbar(mesh, ax=ax, label="Share of all time (%)")
    ax.set_title(
        f"Where {style.literal(rule.name)} departs from the optimum\n{shares.sum():.1%} of its time in all"
        + box_note(optimum.truncate),
        fontsize="medium",
    )
    return ax
