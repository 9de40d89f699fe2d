"""The network itself."""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from mdpsolve._core.display.units import units_of
from mdpsolve._core.fields import instance
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.plots import style
from mdpsolve.plots.network.edge_figures import LABEL, edge_labels, figures, with_table
from mdpsolve.plots.network.labels import node_name

#: With more nodes, labels would cover each other.
MAX_LABELLED = 30


def network(network: Network, *, ax: Axes | None = None) -> Axes:
    """Draw a network as the paper does.

    Demand points are white, with their rates (λ and μ) and costs (c), and stages are grey. Where edges
    are too close for their rates to be told apart, those stand in a table. Labels are left out if
    there are more than 30 nodes.

    Parameters
    ----------
    network : Network
        The model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure that belongs to no window.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. Save the picture with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``network`` is not a `Network`.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> ax = mdpsolve.plots.network(network)
    >>> ax.figure.savefig("network.png")
    """
    instance(network, Network, "network")
    size, rates = len(network.demand_points), dynamics(network).graph.rates
    graph = nx.from_numpy_array((rates + rates.T > 0).astype(int))
    labelled = len(network.nodes) <= MAX_LABELLED
    layout = (
        nx.kamada_kawai_layout(graph) if 1 < len(graph) <= 200 else nx.spring_layout(graph, seed=0)
    )
    places = np.array([layout[node] for node in graph]) - np.mean(list(layout.values()), axis=0)
    places = places @ np.linalg.svd(places)[2].T  # the long way lies across the page
    if places[0, 0] > 0:
        places[:, 0] *= -1
    costs = dynamics(network).graph.costs
    uniform = len(set(zip(rates[rates > 0], costs[rates > 0], strict=True))) <= 1

    edges, figured = list(graph.edges), labelled and not uniform
    labels = edge_labels(network, places, edges) if figured else []
    ax = with_table(network, ax) if figured and not labels else style.axes(ax)
    for a, b in edges:
        ax.plot(*places[[a, b]].T, color=style.GREY, linewidth=1.2, zorder=1)
        one_way = not rates[a, b] * rates[b, a]
        if one_way:
            a, b = (a, b) if rates[a, b] else (b, a)
            tail, head = (places[a] + share * (places[b] - places[a]) for share in (0.7, 0.75))
            ax.annotate(
                "", head, tail, arrowprops={"arrowstyle": "-|>", "color": style.GREY}, size=16
            )
    for text, spot in labels:
        ax.annotate(text, tuple(spot), **LABEL)
    area = 330 if labelled else 40
    x, y = places.T
    ax.scatter(x[size:], y[size:], 0.6 * area, "#BBBBBB", edgecolors="black", zorder=2)
    ax.scatter(x[:size], y[:size], area, "white", edgecolors="black", linewidths=1.3, zorder=2)
    for node, name in enumerate(network.nodes if labelled else ()):
        lines = [] if len(name) <= 3 else [node_name(network, node)]
        if len(name) <= 3:
            ax.annotate(
                style.literal(name),
                places[node],
                ha="center",
                va="center_baseline",
                size=9 if len(name) < 3 else 7,
            )
        if node < size:
            point = network.demand_points[node]
            lines.append(
                f"λ {point.arrival_rate:.3g}, μ {point.service_rate:.3g}, c {point.holding_cost:.3g}"
            )
            if point.capacity:
                loss = f", loss {point.loss_cost:.3g}" if point.loss_cost else ""
                lines.append(f"capacity {point.capacity}{loss}")
        # The label goes in the widest gap between the node's edges.
        angles = np.sort(
            [np.arctan2(*(places[n] - places[node])[::-1]) for n in graph[node]] or [0]
        )
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        middles = angles + gaps / 2
        angle = middles[np.argmax(gaps + 0.5 * np.abs(np.sin(middles)))]
        is_beside = len(angles) > 2 and abs(np.cos(angle)) > min(0.3, 1.5 / len(angles))
        side = np.sign(np.cos(angle)) if is_beside else 0
        up = np.sin(angle) > -0.1
        ax.annotate(
            "\n".join(lines),
            places[node],
            (-2 * side, 13 if up else -13),
            textcoords="offset points",
            ha={-1: "right", 0: "center", 1: "left"}[side],
            va="bottom" if up else "top",
            fontsize=8,
            zorder=1.5,
            path_effects=[withStroke(linewidth=3, foreground="white")],
        )
    title = f"Load ρ = {network.traffic_intensity:.3g}"
    if labels:
        title += "; edges show switching rates"
    if uniform and network.edges:
        title += f"; switching rate {figures(network, *np.argwhere(rates)[0])}"
    if any(units := units_of(network)):
        money = f", in {units.currency}" if units.currency else ""
        title += style.literal(f" ({units.per_time}{money})", 80)
    ax.set_title(title, fontsize="medium", pad=18)
    # Room for the labels, which fitting the aspect to the data would take back.
    low, high = places.min(axis=0), places.max(axis=0)
    room = max((high - low).max(), 1) * np.array([0.17, 0.13])
    ax.set(xlim=(low[0] - room[0], high[0] + room[0]), ylim=(low[1] - room[1], high[1] + room[1]))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
