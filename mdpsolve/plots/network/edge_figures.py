"""The rates and costs of a network's edges: on the edges where that is clear, or else in a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mdpsolve._core.arrays import Floats
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.plots import style
from mdpsolve.plots.network.labels import node_name

#: For each letter of its longest line, a label needs this share of the picture's width to itself.
CLEARANCE = 0.012
#: The places along an edge that are tried, in order.
SHARES = np.array([0.5, 0.4, 0.6, 0.3, 0.7])
LABEL: dict[str, Any] = {"ha": "center", "va": "center", "size": 7, "color": style.GREY}
LABEL["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1}


def figures(network: Network, a: Any, b: Any, joint: str = ", ") -> str:
    """The rate from one node to another, and any cost."""
    graph = dynamics(network).graph
    rate, cost = graph.rates[a, b], graph.costs[a, b]
    return f"{rate:.3g}{joint}cost {cost:.3g}" if cost else f"{rate:.3g}"


def _label(network: Network, places: Floats, ends: tuple[int, int]) -> str:
    """An edge's figures, with a line for each way if they differ."""
    rates = dynamics(network).graph.rates
    left, right = sorted(ends, key=lambda node: places[node, 0])
    ways = [figures(network, a, b) for a, b in ((left, right), (right, left)) if rates[a, b]]
    return ways[0] if len(set(ways)) == 1 else "{} →\n← {}".format(*ways)


def edge_labels(
    network: Network, places: Floats, edges: Sequence[tuple[int, int]]
) -> list[tuple[str, Floats]]:
    """Each edge's label, at a point of it that no other edge comes near. Empty if one has none."""
    starts, ends = places[np.array(edges).T]
    spans, labels = ends - starts, []
    for edge in range(len(edges)):
        tried = starts[edge] + SHARES[:, None] * spans[edge]
        offsets = tried[:, None] - starts
        along = np.clip((offsets * spans).sum(axis=2) / (spans**2).sum(axis=1), 0, 1)
        distances = np.linalg.norm(offsets - along[..., None] * spans, axis=2)
        room = np.delete(distances, edge, axis=1).min(axis=1, initial=np.inf)
        text = _label(network, places, edges[edge])
        share = CLEARANCE * max(map(len, text.splitlines()))
        needed = min(share * np.ptp(places, axis=0).max(), np.linalg.norm(spans[edge]) / 3)
        if not (room >= needed).any():
            return []
        labels.append((text, tried[np.argmax(room >= needed)]))
    return labels


def with_table(network: Network, ax: Axes | None) -> Axes:
    """Axes for the network, with a table of its edges' figures beside them."""
    graph, size = dynamics(network).graph, len(network.nodes)
    width, height = size * np.array([0.56, 0.34] if graph.costs.any() else [0.42, 0.24])  # inches
    if ax is None:
        side = max(4.4, 0.4 * size)
        drawing = style.figure(side + width + 2.6, max(side, height + 1.4))
        grid = drawing.add_gridspec(1, 2, width_ratios=[side + 1, width])
        ax = drawing.add_subplot(grid[0], axes_class=style.ShownAxes)
        table = drawing.add_subplot(grid[1])
    else:
        table = ax.inset_axes((1.4, 0, width / 3, 1))
    table.set_box_aspect(height / width)
    for a, b in np.argwhere(graph.rates > 0):
        table.text(b, a, figures(network, a, b, "\n"), ha="center", va="center", size=7)
    names = [node_name(network, node) for node in range(size)]
    table.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5))
    table.set_xticks(range(size), names, rotation=45, ha="left", rotation_mode="anchor", size=8)
    table.set_yticks(range(size), names, size=8)
    table.tick_params(length=0, labeltop=True, labelbottom=False)
    table.set_xlabel("Switching rates, from row to column", size=9)
    table.spines[:].set_visible(False)
    for row in range(0, size, 2):
        table.axhspan(row - 0.5, row + 0.5, color=style.PALE, linewidth=0)
    return ax
