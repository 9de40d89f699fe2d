"""A policy's actions as coloured cells on a plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, Rectangle

from mdpsolve._core.arrays import Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.plots import style

MAX_JOBS = 500
UNSETTLED = -1


def check_extent(max_jobs: int) -> None:
    """Refuse axes that are too long."""
    if whole(max_jobs, "max_jobs", 1) > MAX_JOBS:
        raise InputError(f"max_jobs must be at most {MAX_JOBS}")


def draw_plane(
    ax: Axes,
    corner: Sequence[int],
    codes: Ints,
    labels: Sequence[str],
    colours: Sequence[Any],
    unknown: str,
) -> None:
    """Draw ``codes[across, up]``: places in ``labels``, or `UNSETTLED`, which means ``unknown``."""
    width, height = codes.shape
    across, up = corner[0] + np.arange(width + 1) - 0.5, corner[1] + np.arange(height + 1) - 0.5
    grid: dict[str, Any] = {
        "edgecolors": "white",
        "linewidth": 0.4 if max(codes.shape) <= 41 else 0,
    }
    grid |= {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    ax.pcolormesh(across, up, np.ma.masked_equal(codes.T, UNSETTLED), **grid)
    shown = np.unique(codes[codes != UNSETTLED])
    handles = [Patch(color=colours[code], label=labels[code]) for code in shown]
    if (codes == UNSETTLED).any():
        blank: dict[str, Any] = {"fill": False, "hatch": "///", "color": style.GREY, "linewidth": 0}
        ax.add_patch(Rectangle((across[0], up[0]), width, height, zorder=0, **blank))
        handles.append(Patch(label=unknown, **blank))
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
