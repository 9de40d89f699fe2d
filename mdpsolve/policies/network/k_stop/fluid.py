"""The fluid model behind the index heuristics (the paper's section 3.2), in plain arithmetic.

Travel takes its least expected time. With phase-type service, μ is one over the mean service time,
and a job in progress counts for the share of its expected work that is left.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.display.notebook import Shown
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import levels_of


@dataclass(frozen=True)
class FluidRoute(Shown):
    """The fluid model's quantities for one route, from `fluid_route`.

    The tuples have an item for each stop.

    Attributes
    ----------
    service_times : tuple of float
        The time (T) spent emptying each queue.
    rewards : tuple of float
        The reward (R) earned there, which is cμT.
    index : float
        The reward per unit of time over the route (ψ).
    index_slope : float
        The derivative of ψ in the time for which the server idles first.
    return_indices : tuple of float
        The reward per unit of time (φ) if the server turns back after this stop.
    return_thresholds : tuple of float
        What φ must reach (β) for the server to leave a queue with jobs in it. 0 at a stage.
    priority_threshold : float
        What ψ must reach (γ) for the route to have high priority.

    Examples
    --------
    Five jobs at ``"a"`` are reason enough to leave jobs behind at ``"b"``:

    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> route = mdpsolve.fluid_route(network, "b", (5, 1), ["a"])
    >>> round(route.return_indices[0], 2), round(route.return_thresholds[0], 2)
    (1.73, 1.3)
    """

    #: T: the time spent emptying each queue.
    service_times: tuple[float, ...]
    #: R: the reward earned there.
    rewards: tuple[float, ...]
    #: ψ: the reward per unit of time over the route.
    index: float
    #: The derivative of ψ in the idle time.
    index_slope: float
    #: φ: the reward per unit of time if the server turns back after this stop.
    return_indices: tuple[float, ...]
    #: β: what φ must reach for the server to leave a queue with jobs in it. 0 at a stage.
    return_thresholds: tuple[float, ...]
    #: γ: what ψ must reach for the route to have high priority.
    priority_threshold: float


def require_drainable(network: Network) -> None:
    """Refuse a network on which the fluid model never empties some queue."""
    for point in network.demand_points:
        if point.arrival_rate >= point.service_rate:
            raise InputError(
                f"demand point {point.name!r}: the index heuristics need an arrival_rate below "
                "the service rate"
            )


@dataclass(frozen=True)
class FluidModel:
    """A network's numbers, as floats or as exact fractions. Nodes go by number."""

    arrival_rates: list[Any]
    phase_times: list[list[Any]]
    holding_costs: list[Any]
    travel_times: list[list[Any]]

    @classmethod
    def of(cls, network: Network, *, exact: bool = False) -> Self:
        """With ``exact``, each rate is the decimal that it prints as, so 0.1 is a tenth."""
        require_drainable(network)
        number: Any = (lambda value: Fraction(repr(float(value)))) if exact else float
        graph, size = dynamics(network).graph, len(network.demand_points)
        travel = graph.travel_times[:, :size].tolist()
        for target in range(size if exact else 0):
            travel[target][target] = Fraction(0)
            for node in np.argsort(graph.travel_times[:, target], kind="stable")[1:]:
                hop = graph.next_hops[node, target]
                travel[node][target] = 1 / number(graph.rates[node, hop]) + travel[hop][target]
        return cls(
            [number(rate) for rate in network.arrival_rates],
            [[1 / number(rate) for rate in p.service_phases] for p in network.demand_points],
            [number(cost) for cost in network.holding_costs],
            travel,
        )

    def route(
        self,
        node: int,
        levels: Sequence[int] | Ints,
        stops: Sequence[int],
        idle: Any = 0,
        back: Any = None,
    ) -> FluidRoute:
        """The quantities of a route. ``back`` gives the travel times to ``node``, if it is a stage."""
        means = [sum(times) for times in self.phase_times]
        load = sum(rate * mean for rate, mean in zip(self.arrival_rates, means, strict=True))
        at_point = node < len(means)
        own = self.holding_costs[node] / means[node] if at_point else 0
        clock, clock_slope, reward_slope, here = idle, 1, 0, node
        times, rewards, returns, thresholds = [], [], [], []
        for position, stop in enumerate(stops):
            phases, share = self.phase_times[stop], self.arrival_rates[stop] * means[stop]
            whole, left = divmod(int(levels[stop]), len(phases))
            clock += self.travel_times[here][stop]
            work = whole * means[stop] + sum(phases[len(phases) - left :])
            times.append((work + share * clock) / (1 - share))
            earning = self.holding_costs[stop] / means[stop]
            rewards.append(earning * times[-1])
            reward_slope += earning * share * clock_slope / (1 - share)
            clock, clock_slope, here = clock + times[-1], clock_slope / (1 - share), stop
            home = self.travel_times[stop][node] if at_point else 0 if back is None else back[stop]
            rate = _ratio(sum(rewards), sum(times), earning)
            returns.append(_ratio(sum(rewards), clock + home, 0))
            leaves = at_point and node not in stops[: position + 1]
            thresholds.append(rate * load + own * (1 - load) if leaves else 0 * rate)
        return FluidRoute(
            service_times=tuple(times),
            rewards=tuple(rewards),
            index=_ratio(sum(rewards), clock, 0),
            index_slope=_ratio(clock * reward_slope - sum(rewards) * clock_slope, clock**2, 0),
            return_indices=tuple(returns),
            return_thresholds=tuple(thresholds),
            priority_threshold=rate * load,
        )


def _ratio(top: Any, bottom: Any, otherwise: Any) -> Any:
    return top / bottom if bottom else otherwise


def fluid_route(
    network: Network,
    node: str | int,
    jobs: Sequence[int],
    route: Sequence[str | int],
    *,
    phases: Sequence[int] | None = None,
    idle: float = 0.0,
) -> FluidRoute:
    """Compute the quantities by which the index heuristics judge one route.

    In the fluid model (the paper's section 3.2), jobs arrive and are served at steady rates. The
    server waits for ``idle``, then travels to each stop in turn and empties its queue.

    Parameters
    ----------
    network : Network
        The model.
    node : str or int
        The name of the node where the server is (v).
    jobs : sequence of int
        The number of jobs at each demand point (x), in node order.
    route : sequence of str or int
        The names of one or more different demand points, in the order of the visits.
    phases : sequence of int, optional
        For each queue, how many service phases its first job has finished. By default, none.
    idle : float, default 0
        How long the server waits at ``node`` before it sets out.

    Returns
    -------
    FluidRoute
        The service times (T), rewards (R), indices (ψ and φ) and thresholds (β and γ).

    Raises
    ------
    InputError
        If the state, the route or ``idle`` is invalid, or some queue's arrival rate is not
        below its service rate.

    Examples
    --------
    The journey takes 0.5, so the server finds 3.05 jobs, and clears them at a net rate of 0.9:

    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> route = mdpsolve.fluid_route(network, "a", (0, 3), ["b"])
    >>> round(route.service_times[0], 3), round(route.index, 3)
    (3.389, 0.871)
    """
    stops, here = [network.node_index(stop) for stop in route], network.node_index(node)
    if not stops or len(set(stops)) < len(stops) or max(stops) >= len(network.demand_points):
        raise InputError(f"route must list one or more different demand points, not {route!r}")
    if not isinstance(idle, numbers.Real) or not 0 <= float(idle) < np.inf:
        raise InputError(f"idle must be a time of at least 0, not {idle!r}")
    back = dynamics(network).graph.travel_times[:, here].tolist()
    return FluidModel.of(network).route(
        here, levels_of(dynamics(network), jobs, phases), stops, float(idle), back
    )
