"""The built-in heuristics. A new one is a file beside this, and a line here."""

from collections.abc import Callable

from mdpsolve.models.network.network import Network
from mdpsolve.policies.guard_name import split_guard
from mdpsolve.policies.network.dvo import DVO
from mdpsolve.policies.network.guard import Guarded
from mdpsolve.policies.network.k_stop.policy import parse_k_stop
from mdpsolve.policies.network.policy import Policy, by_name
from mdpsolve.policies.network.polling.policy import Polling
from mdpsolve.policies.network.polling.sequence import parse_sequence
from mdpsolve.policies.network.priority import CMu, LongestQueue
from mdpsolve.policies.network.wheel import parse_wheel

#: Each parser takes a name, and returns None or else a function from a network to the policy.
#: Beside it stand the names that a message offers.
REGISTRY: dict[Callable[[str], Callable[[Network], Policy] | None], list[str]] = {
    parse_k_stop: ["1-stop", "2-stop", "2-from-4", "2-from-4-stratified"],
    by_name(DVO): ["dvo"],
    by_name(Polling): ["polling"],
    parse_sequence: ["polling-table"],
    parse_wheel: ["wheel"],
    by_name(LongestQueue): ["longest-queue"],
    by_name(CMu): ["c-mu"],
}


def built_in(name: str) -> Callable[[Network], Policy] | None:
    """What makes the heuristic of this name, if there is one."""
    if guarded := split_guard(name):
        make = built_in(guarded[0])
        return make and (lambda network: Guarded(network, make(network), guarded[1]))
    kind, colon, points = name.strip().partition(":")  # the names of points keep their case
    return next(filter(None, (parse(kind.lower() + colon + points) for parse in REGISTRY)), None)
