"""A product wheel: a fixed order that skips empty queues, and waits if all are empty."""

from collections.abc import Callable
from typing import NamedTuple

from mdpsolve._core.arrays import Ints
from mdpsolve._core.compiled.jit import inline_kernel
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.policies.dispatch import NO_TARGET, chooser
from mdpsolve.policies.memory import Place
from mdpsolve.policies.network.learned.sheet import direct_hops
from mdpsolve.policies.network.listed import listed_tour, spelled
from mdpsolve.policies.network.policy import Decision, Policy
from mdpsolve.policies.network.polling.policy import TourRule, tour_rule
from mdpsolve.policies.network.polling.sequence import Placed

NAME = "wheel"


class WheelRule(NamedTuple):
    """`Wheel`, for compiled code."""

    tour: TourRule
    interrupt_switches: bool


@inline_kernel
def _next_with_jobs(tour: TourRule, levels: Ints, visit: int) -> int:
    """The first such visit from this one on, or `NO_TARGET`."""
    for _ in range(len(tour.points)):
        if levels[tour.points[visit]]:
            return visit
        visit = tour.successors[visit]
    return NO_TARGET


@chooser(WheelRule)
@inline_kernel
def choose_by_wheel(rule: WheelRule, node: int, levels: Ints, visit: int) -> tuple[int, int]:
    """The action, and the visit that the server is at, or is bound for once it has left."""
    tour = rule.tour
    if visit == NO_TARGET:
        visit = tour.firsts[node]
    aim = _next_with_jobs(tour, levels, visit)
    if aim == NO_TARGET:
        return node, visit
    action = tour.hops[node, aim]
    may_think_again = rule.interrupt_switches and tour.points[visit] == node != action
    return action, visit if may_think_again else aim


class Wheel(Placed):
    """Empty a queue, and go to the next of ``tour`` that has jobs. By default that is node order."""

    def __init__(self, network: Network, tour: Ints | None = None, name: str = NAME) -> None:
        super().__init__(network, name)
        rule = tour_rule(self._model, tour)
        self._tour = rule._replace(hops=direct_hops(self._model).take(rule.points, axis=1))
        self._memory = Place(len(self._tour.points), settles=True)

    @property
    def _rule(self) -> WheelRule:
        return WheelRule(self._tour, self._held_to.interrupt_switches)

    def _resume(self, node: int, levels: Ints, target: str | int) -> Decision:
        """One who asks only at demand points has left for the target's, whatever has arrived since."""
        name, _, place = str(target).rpartition("#")
        names = [self.network.nodes[point] for point in self._tour.points]
        if name in names and place in map(str, range(len(names))):
            visit = int(place)
            while node != self._tour.points[int(place)] and names[visit] != name:
                visit = self._tour.successors[visit]
            target = f"{name}#{visit}"
        return super()._resume(node, levels, target)

    def _step(self, node: int, levels: Ints, place: int) -> tuple[int, int, int, str]:
        action, visit = choose_by_wheel(self._rule, node, levels, place)
        if (aim := _next_with_jobs(self._tour, levels, visit)) == NO_TARGET:
            return action, visit, NO_TARGET, "every queue of the wheel is empty, so it waits"
        if action == node:
            return action, visit, node, "it empties this queue before it moves on"
        return action, visit, self._tour.points[aim], "that is the wheel's next queue with jobs"


def parse_wheel(name: str) -> Callable[[Network], Policy] | None:
    """What makes ``wheel``, or one such as ``wheel:a,b,c``."""
    kind, colon, text = name.partition(":")

    def listed(network: Network) -> Wheel:
        tour = listed_tour(dynamics(network), NAME, text, "the wheel")
        return Wheel(network, tour, spelled(NAME, [network.nodes[point] for point in tour]))

    if kind != NAME:
        return None
    return listed if colon else Wheel
