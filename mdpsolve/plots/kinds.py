"""The pictures that every kind of model has. Each kind draws its own part of them."""

import threading
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.units import units_of
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import instance, whole
from mdpsolve.evaluation.kinds import EventModel, ModelOrFile, model_from
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.system import PolicySpec
from mdpsolve.optimum.cost import cost_text
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.plots import style
from mdpsolve.plots.closing import draw_bounds
from mdpsolve.plots.events import pictures as events
from mdpsolve.plots.network.labels import box_note
from mdpsolve.plots.network.path import draw_path
from mdpsolve.plots.network.regions import draw_regions

MAX_STEPS = 100_000


def bounds(optimum: Optimum | Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the proven bounds on the optimal cost, as the set of states grew.

    Dotted lines are the bounds in closed form.

    Parameters
    ----------
    optimum : Optimum or Solution
        A network's or an event model's result, from `solve`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure that belongs to no window.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``optimum`` is neither.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> mdpsolve.plots.bounds(mdpsolve.solve(network)).get_ylabel()
    'Long-run average cost'
    """
    ax = style.tidy(style.axes(ax))
    if isinstance(optimum, Solution) and optimum.scope is not None:
        events.draw_solution(optimum, ax)
        return ax
    instance(optimum, Optimum, "optimum")
    assert isinstance(optimum, Optimum)
    label = style.literal(units_of(optimum.network).cost_heading("Long-run average cost"), 60)
    draw_bounds(ax, optimum.history, optimum.lower, optimum.upper, label)
    title = f"The optimum is {cost_text(optimum)}"
    if optimum.average_cost_kind != "midpoint" and optimum.relative_width:
        title += f", to a relative {optimum.relative_width:.1g}"
    ax.set_title(title + box_note(optimum.truncate), fontsize="medium")
    return ax


def path(
    network: ModelOrFile,
    policy: PolicySpec,
    *,
    steps: int = defaults.PICTURED_STEPS,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the jobs in each queue over one simulated run, from an empty start.

    A strip below the queues shows where the server is. For an event model, each variable is a line.

    Parameters
    ----------
    network : Network, EventModel or path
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
    network = model_from(network)
    ax, seed = style.tidy(style.axes(ax)), whole(seed, "seed")
    if isinstance(network, EventModel):
        name = events.draw_path(network, policy, steps, seed, ax)
    else:
        name = draw_path(network, policy, steps, seed, ax)
    ax.set_title(f"A run of the {style.literal(name)} policy", fontsize="medium")
    return ax


def switching_regions(
    network: ModelOrFile,
    policy: PolicySpec,
    *,
    node: str | int | None = None,
    queues: Sequence[str | int] | None = None,
    jobs: Sequence[int] | Mapping[str, int] | None = None,
    max_jobs: int = defaults.PICTURED_JOBS,
    ax: Axes | None = None,
    time_limit: float = defaults.PICTURED_SECONDS,
    cancel: threading.Event | None = None,
) -> Axes:
    """Draw a policy's action at one node, as the lengths of two queues vary.

    For ``"optimal"`` or an untruncated `Optimum`, the pictured states are solved again with room
    around them, since a certified policy may do anything in rare states. The picture is then
    an estimate, and a cell is hatched where the action has not settled.

    For an event model the axes are two variables, or one. A `Solution` is drawn as it is, and is
    hatched where it is ``unreliable``; ``"optimal"`` settles the pictured states first.

    Parameters
    ----------
    network : Network, EventModel or path
        The model. A network needs at least two demand points.
    policy : str, Policy, Optimum, path or callable
        A name such as ``"2-stop"``, or anything else that `make_policy` accepts.
    node : str or int, optional
        Where the server is. By default, at the first node.
    queues : pair of str or int, optional
        The demand points or variables on the horizontal and vertical axes. By default, the first
        two; an event model's unbounded variables come first.
    jobs : sequence of int, or mapping, optional
        The jobs at every demand point, which the other queues keep. By default, none. For an event
        model, the other variables' values by name; by default, each is as near 0 as it can be.
    max_jobs : int, default 12
        The most jobs on each axis, up to 500.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure that belongs to no window.
    time_limit : float, default 60
        The seconds allowed for solving the pictured states again.
    cancel : threading.Event, optional
        Set it, from another thread, to draw what has settled so far.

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
    >>> ax = mdpsolve.plots.switching_regions(network, "2-stop", node="b", max_jobs=6)
    >>> ax.get_xlabel()
    'Jobs at a'
    """
    network = model_from(network)
    ax, budget = style.axes(ax), Budget(time_limit, cancel=cancel)
    if not isinstance(network, EventModel):
        draw_regions(network, policy, node, queues, jobs, max_jobs, ax, budget)
    elif node is None:
        events.draw_regions(network, policy, queues, jobs, max_jobs, ax, budget)
    else:
        raise InputError("node is for a network; hold an event model's variables with jobs")
    return ax
