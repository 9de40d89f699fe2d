"""An event model's switching curves, sample path and bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.display import digits
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve.evaluation.events.policy_spec import make_policy
from mdpsolve.mdp.solution import Solution
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.deferred import grid_states
from mdpsolve.models.events.model import EventModel
from mdpsolve.models.system import is_optimal
from mdpsolve.optimum.events.settle import solve_settled
from mdpsolve.plots import style
from mdpsolve.plots.closing import draw_bounds
from mdpsolve.plots.plane import UNSETTLED, check_extent, draw_plane
from mdpsolve.policies.events.policy import numbers, uncut
from mdpsolve.simulation.events.simulator import Simulator


def draw_solution(solution: Solution, ax: Axes) -> None:
    """See `plots.bounds`."""
    figures = solution.to_dict()
    lower = -math.inf if figures["lower"] is None else figures["lower"]
    upper = math.inf if figures["upper"] is None else figures["upper"]
    if math.isinf(lower) and math.isinf(upper):
        raise InputError(f"there are no bounds to draw: {solution.advice or 'none was proven'}")
    # Reports from a search for an estimate hold for their own truncations only.
    grew = len({step.states for step in solution.history}) > 1
    history = solution.history if grew and not solution.advice else ()
    draw_bounds(ax, history, lower, upper, f"{solution.criterion.capitalize()} cost")
    ax.legend(frameon=False, fontsize="small", loc="best")
    scope = "\nfor the truncated model only" if solution.scope == "truncated" else ""
    ax.set_title(f"Proven bounds {digits.interval(lower, upper)}{scope}", fontsize="medium")


def draw_path(model: EventModel, policy: Any, steps: int, seed: int, ax: Axes) -> str:
    """Draw each variable as it is at the end of each step. Return the policy's name."""
    rule = make_policy(model, policy)
    run, times = Simulator(model, rule, seed), [0.0]
    states = [run.state.copy()]
    for _ in range(steps):
        run.advance(1)
        times.append(times[-1] + run.end_batch().times.sum())
        states.append(run.state.copy())
    for number, (name, values) in enumerate(
        zip(model.variables, np.transpose(states), strict=True)
    ):
        lap, colour = divmod(number, len(style.COLOURS))
        look: dict[str, Any] = {
            "color": style.COLOURS[colour],
            "linestyle": ("-", "--", ":", "-.")[lap % 4],
        }
        label = f" {style.literal(name)}"  # a leading underscore would hide it
        ax.step(times, values, where="post", linewidth=1.2, label=label, **look)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Time", ylabel="Value", xlim=(0, times[-1]))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return rule.name


def _slice(model: EventModel, axes: Sequence[Any], held: Any, reach: int) -> Grid:
    """The pictured states: the ``axes`` go up to ``reach`` from the start, and the rest are held."""
    names, pieces = list(model.variables), uncut(model)
    if held is not None and not isinstance(held, Mapping):
        if len(held) != len(names):
            raise InputError(f"jobs: give values by name, or one for each of {', '.join(names)}")
        held = dict(zip(names, held, strict=True))
    if unknown := [name for name in (*axes, *(held or ())) if name not in names]:
        hint = suggestion(str(unknown[0]), names) or f"; the model has {', '.join(names)}"
        raise InputError(f"unknown variable {unknown[0]!r}{hint}")
    if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
        raise InputError("queues: this picture needs one variable, or two different ones")
    ranges = {}
    for name, start, low, high in zip(names, pieces.start, pieces.lows, pieces.highs, strict=True):
        value = (held or {}).get(name, start)
        if name in axes:
            ranges[name] = int(max(low, start - reach)), int(min(high, start + reach))
        elif isinstance(value, int | np.integer) and max(low, -1e15) <= value <= min(high, 1e15):
            ranges[name] = int(value), int(value)
        else:
            raise InputError(f"jobs: {value!r} is not a value of {name!r}")
    return Grid(ranges)


def _settled(model: EventModel, grid: Grid, budget: Budget) -> Solution:
    levels = {name: max(map(abs, grid.ranges[name])) for name in model.unbounded}
    found = solve_settled(model, levels, {}, None, budget)
    if found.stop == "diverging":
        raise InputError(f"there is no optimal policy to draw: {found.advice}")
    return found


def _is_reliable(solution: Solution, state: Ints) -> bool:
    try:
        return not solution.unreliable[solution.mdp.state_labels.index(state)]
    except InputError:  # it is outside the solution's box
        return False


def draw_regions(
    model: EventModel,
    policy: Any,
    axes: Sequence[Any] | None,
    held: Any,
    reach: int,
    ax: Axes,
    budget: Budget,
) -> None:
    """See `plots.switching_regions`."""
    check_extent(reach)
    names = list(model.variables)
    if axes is None:
        free = [name for name in names if not (isinstance(held, Mapping) and name in held)]
        axes = sorted(free, key=lambda name: name not in model.unbounded)[:2]
    grid = _slice(model, axes, held, reach)
    states = grid_states(grid)
    source = _settled(model, grid, budget) if is_optimal(policy) else policy
    rule = make_policy(model, source)
    codes, title = numbers(rule, states), f"The policy {style.literal(rule.name, 44)}"
    if isinstance(source, Solution):
        codes[[not _is_reliable(source, state) for state in states]] = UNSETTLED
        title = "The solution's policy" if source is policy else "An estimate of the optimal policy"
    codes = np.moveaxis(codes.reshape(grid.shape), [names.index(x) for x in axes], range(len(axes)))
    codes = codes.reshape(len(codes), -1)
    colours: Any = style.COLOURS
    if len(model.actions) > len(colours):
        colours = colormaps["turbo"](np.linspace(0, 1, len(model.actions)))
    labels = [f" {style.literal(str(action))}" for action in model.actions]
    draw_plane(ax, [*(grid.ranges[x][0] for x in axes), 0], codes, labels, colours, " not settled")
    for axis, name in zip((ax.xaxis, ax.yaxis), axes, strict=False):
        axis.set_label_text(style.literal(name))
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if len(axes) == 1:
        ax.set(yticks=[], box_aspect=0.15)
    others = [f"{style.literal(x)} = {grid.ranges[x][0]}" for x in names if x not in axes]
    ax.set_title(
        title + (f"\nwith {', '.join(others)}" if others else ""), fontsize="medium", loc="left"
    )
