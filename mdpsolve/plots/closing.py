"""The bounds of a solve, as they close."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from mdpsolve._core.budget import Progress
from mdpsolve._core.display import digits
from mdpsolve.plots import style


def draw_bounds(
    ax: Axes, history: Sequence[Progress], lower: float, upper: float, label: str
) -> None:
    """Draw the bounds against the number of states. One that is infinite is left out."""
    final = {"upper": upper, "lower": lower}
    regions = [step for step in history if step.states]
    states = [step.states for step in regions]
    lines = {side: np.array([getattr(step, side) for step in regions], float) for side in final}
    ax.fill_between(states, lines["lower"], lines["upper"], color=style.PALE, linewidth=0)
    for (side, line), colour, marker in zip(lines.items(), style.COLOURS[1::-1], "v^", strict=True):
        if not np.isfinite(final[side]):
            continue
        if regions:
            ax.plot(states, line, marker=marker, color=colour, label=f"{side} bound")
        else:
            ax.axhline(final[side], color=colour, label=f"{side} bound")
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
        ax.axhspan(
            *np.clip([lower, upper], *ax.get_ylim()), color=style.PALE, linewidth=0, zorder=0
        )
        ax.set_xticks([])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="States" if regions else "", ylabel=label)
    if digits.is_wide(lower, upper):  # the band is then the empty part of the picture
        ax.legend(frameon=False, fontsize="small", loc="center")
    else:
        ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.06))
