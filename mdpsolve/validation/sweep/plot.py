"""A sweep's picture: the optimum as a band, each policy as a line, and a panel for a second quantity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis as AxisOfPlot
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from mdpsolve._core.arrays import Floats
from mdpsolve._core.display.units import Units
from mdpsolve.plots import style
from mdpsolve.validation.sweep.grid import Axis
from mdpsolve.validation.sweep.report import Row, value_text
from mdpsolve.validation.sweep.task import OPTIMAL

#: Figures that span more than this factor get a logarithmic axis.
LOG_SPAN = 20
#: Beyond this factor, such an axis has room to label only the powers of ten.
ROOMY_SPAN = 300
#: The most ticks that are put at the values themselves.
MAX_TICKS = 10
#: Inches for a lone panel, for one of several, and for the legend beside them.
LONE, SEVERAL, LEGEND = (5.2, 4.0), (3.4, 3.0), 2.3
#: Points between the lines of marks above a panel, of which each policy has its own.
MARK_SPACING = 7
_MARKERS = "osDv*phP"
#: The mark, and its meaning, for a row without figures.
_MARKS = {
    "diverging": ("^", "diverging"),
    "invalid": ("x", "invalid or failed"),
    "failed": ("x", "invalid or failed"),
    "pending": (".", "not run yet"),
}
#: The same for a point where no row has any.
_VOIDS = {"unstable": ("--", "no policy is stable"), "invalid": (":", "invalid model")}
#: The legend's entries by label, each after its rank: the optimum, the policies, and then marks.
Key = dict[tuple[float, str], Any]


def _column(rows: Sequence[Row], name: str) -> Floats:
    return np.array([row[name] for row in rows], float)


def _label_log(axis: AxisOfPlot, span: float) -> None:
    """Plain numbers on a logarithmic axis: at 1, 2 and 5 in each decade, if there is room."""
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < ROOMY_SPAN else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _x_axis(ax: Axes, axis: Axis) -> Floats:
    """Lay out the axis, and give the places of its values in rising order."""
    places = values = np.sort(np.array(axis.values, float))
    uneven = len(values) > 2 and np.median(values) < (values[0] + values[-1]) / 4
    if math.isinf(values[-1]):  # no scale has a place for it
        places = np.arange(len(values), dtype=float)
        shown = slice(None, None, -math.ceil(len(values) / MAX_TICKS))
        ax.set_xticks(places[shown], [f"{x:g}".replace("inf", "∞") for x in values[shown]])
    elif uneven and 0 < LOG_SPAN * values[0] < values[-1]:
        ax.set_xscale("log")
        _label_log(ax.xaxis, values[-1] / values[0])
    elif axis.quantity.is_capacity:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.update_datalim([(place, 1) for place in places], updatey=False)
    return places


def _band(ax: Axes, places: Floats, rows: Sequence[Row], key: Key) -> None:
    """Only the bars at the points are proven. A bar with no upper bound runs off the top."""
    lower, upper = _column(rows, "lower"), _column(rows, "upper")
    upper = np.where(np.isnan(upper) & ~np.isnan(lower), ax.get_ylim()[1], upper)
    band = ax.fill_between(places, lower, upper, facecolor=style.PALE, edgecolor=style.GREY)
    if not np.isnan(lower).all():
        key[-1, "optimum (proven bounds)"] = band
    ax.vlines(places, lower, upper, color=style.GREY, linewidth=1)
    for bound in (lower, _column(rows, "upper")):
        ax.plot(places, bound, "_", color="black", markersize=8)
    if (estimated := np.array([row["status"] == "estimated" for row in rows])).any():
        costs = np.where(estimated, _column(rows, "average_cost"), np.nan)
        (key[-1, "optimum (estimate)"],) = ax.plot(places, costs, ".:", color="black")


def _panel(ax: Axes, axis: Axis, rows: Sequence[Row], key: Key) -> int:
    """Draw one panel, add to the legend's ``key``, and count the lines of marks above it."""
    places, rows = _x_axis(ax, axis), sorted(rows, key=lambda row: row[axis.name])
    names = dict.fromkeys(row["policy"] for row in rows)
    lines = {name: [row for row in rows if row["policy"] == name] for name in names}
    _band(ax, places, lines[OPTIMAL], key)
    statuses = np.array([[row["status"] for row in line] for line in lines.values()])
    void, marked = np.zeros(len(places), bool), 0
    for status, (dashes, label) in _VOIDS.items():
        void |= (here := (statuses == status).all(axis=0))
        for place in places[here]:
            key[math.inf, label] = ax.axvline(
                place, color=style.GREY, linestyle=dashes, linewidth=1
            )
    for number, (name, line) in enumerate(lines.items(), -1):
        colour = style.GREY if name == OPTIMAL else style.COLOURS[number % len(style.COLOURS)]
        if name != OPTIMAL:
            marker = _MARKERS[(number + number // len(_MARKERS)) % len(_MARKERS)]
            figures = _column(line, "average_cost"), _column(line, "half_width")
            # Hollow marks show both of two policies that coincide.
            bars = ax.errorbar(
                places, *figures, color=colour, marker=marker, fillstyle="none", linewidth=1.2
            )
            key[number, style.literal(name)] = bars
        lacking = np.isin(statuses[number + 1], list(_MARKS)) & ~void
        if lacking.any():
            marked += 1
        lift = ScaledTranslation(0, marked * MARK_SPACING / 72, ax.figure.dpi_scale_trans)
        above = ax.get_xaxis_transform() + lift
        for place, status in zip(places[lacking], statuses[number + 1, lacking], strict=True):
            mark, label = _MARKS[status]
            ax.plot(place, 1, mark, color=colour, markersize=5, transform=above, clip_on=False)
            key[math.inf, label] = Line2D(
                [], [], marker=mark, color="black", linestyle="", markersize=5
            )
    return marked


def _y_axis(ax: Axes, rows: Sequence[Row]) -> None:
    cost, width = _column(rows, "average_cost"), _column(rows, "half_width")
    ends = np.concatenate([_column(rows, "lower"), _column(rows, "upper"), cost, cost + width])
    least, ends = np.nanmin(ends, initial=0), ends[ends > 0]
    if least < 0:
        ax.set_ylim(1.05 * least, 1.05 * ends.max(initial=0))
    elif len(ends) and ends.max() > LOG_SPAN * ends.min():
        ax.set_yscale("log")
        _label_log(ax.yaxis, ends.max() / ends.min())
        ax.set_ylim(ends.min() / 1.3, ends.max() * 1.3)
    else:
        ax.set_ylim(0, 1.05 * ends.max() if len(ends) else 1)


def draw(axes: Sequence[Axis], rows: Sequence[Row], units: Units) -> Figure:
    """The figure. Its panels share their scales."""
    first, *others = axes
    panels = {"": list(rows)}
    for name, _, values in others:
        panels = {
            f"{style.literal(name)} = {value_text(value)}": [r for r in rows if r[name] == value]
            for value in values
        }
    across = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    down, (width, height) = math.ceil(len(panels) / across), LONE if len(panels) == 1 else SEVERAL
    figure = style.figure(across * width + LEGEND, max(down * height, LONE[1]))
    key, marked = Key(), 0
    for number, part in enumerate(panels.values()):
        ax = style.tidy(figure.add_subplot(down, across, number + 1))
        _y_axis(ax, rows)
        marked = max(marked, _panel(ax, first, part, key))
        ax.set_xlabel(style.literal(first.name, 40))
        if number % across == 0:
            ax.set_ylabel(style.literal(units.cost_heading("Average cost"), 60))
    for ax, title in zip(figure.axes, panels, strict=True):
        ax.set_title(title, fontsize="medium", pad=(marked + 1) * MARK_SPACING)
    simulated = any(row["policy"] != OPTIMAL for row in rows)
    figure.legend(
        [key[entry] for entry in sorted(key)],
        [label for _, label in sorted(key)],
        loc="outside right center",
        frameon=False,
        title="Policies are simulated,\nwith 95% intervals" if simulated else None,
        alignment="left",
    )
    return figure
