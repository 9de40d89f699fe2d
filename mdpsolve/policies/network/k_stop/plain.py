"""The K-stop heuristic as the paper's section 3.2 states it: every route is weighed in turn.

`fast.py` makes the same choice with pruning, and is the one that runs. This one is for reading, and
in exact arithmetic it confirms a counterexample before that is reported.
"""

import itertools

from mdpsolve._core.arrays import Ints
from mdpsolve.policies.network.k_stop.fluid import FluidModel


def best_route(model: FluidModel, node: int, levels: Ints, stops: int) -> tuple[int, ...]:
    """The route that K-stop picks, or none. With an exact ``model``, no rounding is involved."""
    points = range(len(model.arrival_rates))
    busy = node in points and levels[node] > 0
    routes = (
        route for length in range(stops) for route in itertools.permutations(points, length + 1)
    )
    best, top = (), (False, -1.0)
    for route in sorted(route for route in routes if route[0] != node):
        fluid = model.route(node, levels, route)
        pairs = zip(fluid.return_indices, fluid.return_thresholds, strict=True)
        if fluid.index_slope > 0 or (busy and any(phi < beta for phi, beta in pairs)):
            continue
        starts = [fluid, model.route(route[0], levels, route)] if len(route) > 1 else [fluid]
        high = busy or all(start.index >= start.priority_threshold for start in starts)
        if (high, fluid.index) > top:
            best, top = route, (high, fluid.index)  # type: ignore[assignment]
    return best
