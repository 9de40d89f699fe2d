"""A recommendation as one HTML page, with nothing to fetch and no script."""

import base64
import html
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mdpsolve import plots
from mdpsolve._core.display.digits import rough
from mdpsolve._core.display.notebook import html_table
from mdpsolve._core.files.disk import PathLike, write_text
from mdpsolve.learning.network.figures import Figures, comparison_rows, policy_text
from mdpsolve.plots import style
from mdpsolve.plots.kinds import MAX_STEPS

#: The pictured run is long enough to see so many times the usual jobs arrive, and so many more.
PICTURED_TURNS, PICTURED_ARRIVALS = 10, 40
#: A network with more edges than this for each node is a tangle on paper.
MOST_EDGES = 2
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 50rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc }
.lead { font-size: 1.2rem; background: #eef5fa; padding: 1rem; border-left: 4px solid #0072b2 }
.warning { background: #fdf3e0; padding: 1rem; border-left: 4px solid #e69f00 }
.note { color: #555; font-size: 0.9rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e3e3e3 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
li { margin-bottom: 0.5rem }
img { max-width: 100%; break-inside: avoid }
"""


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f"{name} class={kind}" if kind else name
    return f"<{opening}>{html.escape(text)}</{name}>"


def _axes(height: float) -> Axes:
    return style.figure(8, height).add_subplot()


def _picture(ax: Any, words: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables have the names in the reader's font
        ax.figure.savefig(image := io.BytesIO(), format="png", dpi=130)
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{words}" src="data:image/png;base64,{data}">'


def _costs(result: Figures) -> Axes:
    """The policies' costs, beside the proven floor."""
    runs: list[tuple[str, Any]] = [("recommended", result), ("rule sheet", result.sheet)]
    runs += [(entry.policy, entry) for entry in result.policies if not entry.diverging]
    ax, places = style.tidy(_axes(1 + 0.28 * len(runs))), np.arange(len(runs))
    costs, widths = zip(*((run.average_cost, run.half_width or 0) for _, run in runs), strict=True)
    colours = [*style.COLOURS[0:5:4], *["#BBBBBB"] * len(runs)]
    ax.barh(places, costs, 0.65, xerr=widths, color=colours[: len(runs)])
    ax.axvline(result.lower, color=style.COLOURS[5], linestyle="--")
    ax.annotate(
        "no policy costs less",
        (result.lower, 1),
        xycoords=("data", "axes fraction"),
        color=style.COLOURS[5],
        ha="center",
        va="bottom",
    )
    ax.set_yticks(places, [name for name, _ in runs])
    ax.invert_yaxis()
    ax.set_xlabel("Cost per unit of time, with 95% intervals")
    return ax


def _queue_table(result: Figures) -> str:
    points = result.network.demand_points
    columns = 6 if any(point.capacity for point in points) else 5
    rows = [
        [
            queue.name,
            *(
                rough(x, 3) if math.isfinite(x) else "none"
                for x in (
                    queue.mean_waiting_time,
                    queue.mean_sojourn_time,
                    queue.mean_jobs,
                    point.holding_cost * queue.mean_jobs,
                )
            ),
            f"{queue.lost_share:.1%}",
        ][:columns]
        for point, queue in zip(points, result.queues, strict=True)
    ]
    headings = ["Product", "Wait", "Time in system", "Jobs present", "Holding cost", "Jobs lost"]
    return html_table(rows, headings[:columns])


def _sections(result: Figures, title: str) -> Iterator[str]:
    network, (rows, headings) = result.network, comparison_rows(result)
    yield _tag("h1", f"How to run {title}")
    yield _tag("p", result.summary, "lead")
    if result.advice:
        yield _tag("p", f"Take care: {result.advice}.", "warning")
    yield _tag("h2", "A rule for the shop floor")
    yield "<ol>" + "".join(_tag("li", line) for line in result.sheet.lines) + "</ol>"
    yield _tag(
        "p",
        f"This rule costs {rows[1][1]}, against {rows[0][1]} for the full policy. On the same "
        f"arrivals, the difference is {rows[1][2]}.",
    )
    yield _tag("h2", "Beside other policies")
    yield _picture(_costs(result), "The costs in the table below, as bars")
    yield html_table(rows, headings)
    yield _tag("h2", "Where the cost comes from")
    parts = {"Holding": "holding", "Switching": "switching", "Lost jobs": "losses"}
    yield html_table(
        [[name, f"{getattr(result.costs, part):.3g}"] for name, part in parts.items()],
        ["Part", "Cost per unit of time"],
    )
    shares = ", ".join(f"{share:.0%} {name}" for name, share in vars(result.shares).items())
    yield _tag("p", f"The server's time: {shares}.")
    yield _tag("h2", "Waits by product")
    yield _queue_table(result)
    yield _tag("p", "These are simulated means, in the model's unit of time.", "note")
    yield _tag("h2", "The policy at work")
    arrivals = PICTURED_TURNS * sum(queue.mean_jobs for queue in result.queues) + PICTURED_ARRIVALS
    steps = int(
        min(arrivals * network.uniformization_rate / network.arrival_rates.sum(), MAX_STEPS)
    )
    ax = plots.path(network, result.policy, steps=steps, seed=result.seed, ax=_axes(4))
    ax.set_title("")
    yield _picture(ax, "The jobs in each queue over one simulated run")
    if len(network.edges) <= MOST_EDGES * len(network.nodes):
        yield _picture(plots.network(network, ax=_axes(4.5)), "The network")
    yield _tag(
        "p",
        f"The full policy: {policy_text(result.policy)}. It is proven to keep the queues finite. "
        f"Simulated figures are from runs of {result.steps:,} steps that played no part in choosing "
        "it. The other policies are from Tian and Shone, “Stochastic dynamic job scheduling with "
        "interruptible setup and processing times” (arXiv:2509.06578). Written by mdpsolve.",
        "note",
    )


def write_page(result: Figures, path: PathLike, title: str) -> None:
    """See `Recommendation.report`."""
    head = (
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', f'How to run {title}')}\n<style>{_STYLE}</style>"
    )
    page = "\n".join([head, *_sections(result, title), "</html>\n"])
    write_text(path, page.encode(errors="replace").decode())
