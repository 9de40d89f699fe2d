"""A product wheel: a fixed order that skips empty queues, and waits if all are empty."""

from collections.abc import Callable
from typing import NamedTuple

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.dispatch import NO_TARGET, choose_each, chooser
from mdpsolve.policies.memory import Place
from mdpsolve.policies.network.listed import listed_tour, spelled
from mdpsolve.policies.network.policy import Policy
from mdpsolve.policies.network.polling.policy import TourRule, tour_rule
from mdpsolve.policies.network.polling.sequence import Placed

NAME = "wheel"


class WheelRule(NamedTuple):
    """`Wheel`, for compiled code."""

    tour: TourRule


@chooser(WheelRule)
@inline_kernel
def choose_by_wheel(rule: WheelRule, node: int, levels: Ints, visit: int) -> tuple[int, int]:
    """The action, and the visit. That stays as it is while the server waits."""
    tour = rule.tour
    if visit == NO_TARGET:
        visit = tour.firsts[node]
    for _ in range(len(tour.points)):
        if levels[tour.points[visit]]:
            return tour.hops[node, visit], visit
        visit = tour.successors[visit]
    return node, visit


class Wheel(Placed):
    """Empty a queue, and go to the next of ``tour`` that has jobs. By default that is node order."""

    def __init__(self, network: Network, tour: Ints | None = None, name: str = NAME) -> None:
        super().__init__(network, name)
        self._rule = WheelRule(tour_rule(self._model, tour))
        self._memory = Place(len(self._rule.tour.points), settles=True)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        (action,), (visit,) = choose_each(self._rule, [node], [levels], [place])
        if not levels[point := self._rule.tour.points[visit]]:
            return action, visit, NO_TARGET, "every queue of the wheel is empty, so it waits"
        if point == node:
            return action, visit, point, "it empties this queue before it moves on"
        return action, visit, point, "that is the next queue of the wheel that has jobs"


def parse_wheel(name: str) -> Callable[[Network], Policy] | None:
    """What makes ``wheel``, or one such as ``wheel:a,b,c``."""
    kind, colon, text = name.partition(":")

    def listed(network: Network) -> Wheel:
        tour = listed_tour(dynamics(network), NAME, text, "the wheel")
        return Wheel(network, tour, spelled(NAME, [network.nodes[point] for point in tour]))

    if kind != NAME:
        return None
    return listed if colon else Wheel
