"""The K-stop and (K from L)-stop heuristics of the paper's sections 3.2 and 3.3."""

import math
import re
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import format_count
from mdpsolve._core.compiled.jit import lean_kernel
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.graph import TIE
from mdpsolve.models.network.network import Network
from mdpsolve.policies.network.k_stop import fast
from mdpsolve.policies.network.k_stop.fast import HIGH, INELIGIBLE, Queues, RouteRule
from mdpsolve.policies.network.k_stop.fluid import FluidModel, require_drainable
from mdpsolve.policies.network.policy import Decision, Policy, Rival, own_behaviour

#: More would take seconds for each decision.
MAX_ROUTES = 2_000_000
#: A threshold of this many jobs is never reached.
NEVER = 1e12
#: Losing routes that a decision explains.
RIVALS = 3
_shortlist, _search = lean_kernel(fast.shortlist), lean_kernel(fast.search)


def queues_of(model: Dynamics) -> Queues:
    """The network's numbers, for compiled index rules."""
    size, graph = len(model.queues), model.graph
    levels = np.arange(model.phase_counts.max() + 1)
    return Queues(
        travel_times=np.array(graph.travel_times[:, :size], order="C"),
        next_hops=graph.next_hops,
        phase_counts=model.phase_counts,
        work=np.array([queue.work(levels) for queue in model.queues]),
        loads=model.loads,
        reward_rates=np.array(model.work_costs),
        load=model.traffic_intensity,
    )


def _switching_thresholds(queues: Queues) -> Ints:
    """See `RouteRule`. For one stop, φ ≥ β says that the queue has at least some amount of work."""
    size, rates = len(queues.loads), queues.reward_rates
    out = queues.travel_times[:size]
    needed = (rates * queues.load + rates[:, None] * (1 - queues.load)) * (1 - fast.SCREEN)
    time = needed * (out + out.T) / np.maximum(rates - needed, 1e-100)
    work = time * (1 - queues.loads) - queues.loads * out
    jobs = np.clip(work / queues.work[np.arange(size), queues.phase_counts], 0, NEVER)
    np.fill_diagonal(jobs, NEVER)
    return np.asarray(jobs.astype(np.int64) * queues.phase_counts)


def _ways_out(queues: Queues) -> Ints:
    """See `RouteRule`."""
    by_node = queues.next_hops[:, : len(queues.loads)].tolist()
    steps = (set(hops) - {node} for node, hops in enumerate(by_node))
    return np.array([hops.pop() if len(hops) == 1 else -1 for hops in steps])


class KStop(Policy):
    """Step toward the best route of up to ``stops`` demand points, by the fluid index ψ.

    With ``shortlist`` (L), routes use only the L points of best one-stop index. With
    ``stratified``, each of C clusters is sure of ⌊L / C⌋ of those places. Places left over, as
    when a cluster is too small, go to the best of the rest. Ties go to node order.
    """

    def __init__(
        self,
        network: Network,
        stops: int,
        *,
        shortlist: int | None = None,
        stratified: bool = False,
    ) -> None:
        size, name = len(network.demand_points), f"{stops}-stop"
        if shortlist is not None:
            name = f"{stops}-from-{shortlist}{'-stratified' if stratified else ''}"
        super().__init__(network, name)
        require_drainable(network)
        self._shortlist = min(shortlist or size, size)
        self._stops = min(stops, self._shortlist)
        routes = sum(math.perm(self._shortlist, length + 1) for length in range(self._stops))
        if routes > MAX_ROUTES:
            raise InputError(
                f"{name} would weigh {format_count(routes)} routes at each step, and the limit is "
                f"{MAX_ROUTES:,}. Use (K from L)-stop with a small L, such as {min(stops, 4)}-from-6"
            )
        self._clusters, self._quota = np.zeros(size, np.int64), 0
        if stratified:
            for point in network.demand_points:
                if point.cluster is None:
                    raise InputError(
                        f"demand point {point.name!r}: cluster is missing, and {name} needs one "
                        "for every demand point"
                    )
            labels = [str(point.cluster) for point in network.demand_points]
            self._clusters[:] = np.unique(labels, return_inverse=True)[1]
            self._quota = self._shortlist // len(set(labels))

    @cached_property
    def _queues(self) -> Queues:
        return queues_of(self._model)

    @cached_property
    def _shortcuts(self) -> tuple[Ints, Ints]:
        return _switching_thresholds(self._queues), _ways_out(self._queues)

    @cached_property
    def _fluid(self) -> FluidModel:
        return FluidModel.of(self.network)

    @property
    def _rule(self) -> RouteRule:
        queues, size = self._queues, len(self.network.demand_points)
        between = queues.travel_times[:size]
        return RouteRule(
            queues=queues,
            stops=int(self._stops),
            shortlist=int(self._shortlist),
            clusters=self._clusters,
            cluster_count=int(self._clusters.max()) + 1,
            quota=int(self._quota),
            growth=queues.loads / (1 - queues.loads),
            nearest=np.where(between > 0, between, between.max()).min(axis=0),
            longest=float(between.max()),
            thresholds=self._shortcuts[0],
            ways_out=self._shortcuts[1],
            members=np.arange(size),
            backlog=np.zeros(size),
            scores=np.zeros(size),
            marks=np.zeros(size, np.int64),
            starts=np.zeros(size, np.int64),
            trail=np.zeros((self._stops, fast.TRAIL)),
            positions=np.zeros(self._stops, np.int64),
            best=np.zeros(self._stops + 1, np.int64),
        )

    def _decide(self, node: int, levels: Ints, target: int) -> Decision:
        rule, names = self._rule, self.network.nodes
        _shortlist(rule, node, levels)

        def best(starts: list[int]) -> tuple[int, float, list[int]]:
            rule.starts[:] = 0
            rule.starts[starts] = 1
            found = _search(rule, node, levels, rule.stops, INELIGIBLE, 0.0)
            return *found, rule.best[: rule.best.tolist().index(-1)].tolist()

        standing, index, route = best([queue for queue in range(len(levels)) if queue != node])
        rivals = []
        for first in range(len(levels)):
            if first != node and [first] != route[:1]:
                listed = first in rule.members[: rule.shortlist]
                rank, value, stops = best([first]) if listed else (INELIGIBLE, 0.0, [])
                if not stops:
                    alone = self._fluid.route(node, levels, [first])
                    value, stops = alone.index, [first]
                    reason = "it is not on the shortlist"
                    if listed:
                        phi, beta = alone.return_indices[0], alone.return_thresholds[0]
                        reason = f"the round trip earns too little (φ = {phi:.6g} < β = {beta:.6g})"
                elif rank < standing:
                    reason = "low priority: it serves less than the share ρ of its time (ψ < γ)"
                elif value >= index * (1 - TIE):
                    reason = "its index is equal, and it comes later in node order"
                else:
                    reason = "its index is lower"
                rivals.append(Rival(tuple(names[stop] for stop in stops), value, reason))
        nearest = tuple(sorted(rivals, key=lambda rival: -rival.index)[:RIVALS])
        if not route:
            reason = "no route is eligible, so the server stays"
            return Decision(names[node], reason=reason, rivals=nearest)
        if node < len(levels) and levels[node]:
            reason = "the best index among routes that are worth leaving this queue for"
        elif standing == HIGH:
            reason = "the best index among high-priority routes"
        else:
            reason = "the best index, and no route has high priority"
        action = names[self._queues.next_hops[node, route[0]]]
        return Decision(action, tuple(names[stop] for stop in route), None, index, reason, nearest)


_NAME = re.compile(r"(\d{1,9})-(?:stop|from-(\d{1,9})(?:-stop)?(-stratified)?)")


def parse_k_stop(name: str) -> Callable[[Network], Policy] | None:
    """Read a name such as ``2-stop``, ``2-from-4`` or ``2-from-4-stratified``."""
    if not (match := _NAME.fullmatch(name)):
        return None
    stops, shortlist = whole(int(match[1]), "K", 1), match[2] and whole(int(match[2]), "L", 1)
    return lambda network: KStop(
        network, stops, shortlist=shortlist or None, stratified=bool(match[3])
    )


def settings(policy: KStop) -> tuple[int, int, int]:
    """The same for two heuristics on one network that always decide alike."""
    rule = own_behaviour(policy).rule
    return rule.stops, rule.shortlist, rule.quota if rule.shortlist < len(rule.clusters) else 0
