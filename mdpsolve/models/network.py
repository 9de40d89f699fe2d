"""The scheduling network of Tian and Shone (arXiv:2509.06578, section 2 and remark 1).

Nodes are numbered in *node order*: demand points as listed, then intermediate stages.
A queue's *level* is the number of service phases left in it, which for exponential service
is its number of jobs.
"""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpsolve.arrays import Floats, Ints, frozen
from mdpsolve.errors import InputError, suggestion
from mdpsolve.models.fields import label, positive, whole
from mdpsolve.models.graph import Graph

if TYPE_CHECKING:
    from mdpsolve.solvers.mdp import MDP

MAX_DEMAND_POINTS = 250
MAX_NODES = 1000
MAX_PHASES = 100


@dataclass(frozen=True, init=False)
class DemandPoint:
    """A queue with Poisson arrivals (λ), a cost per job and unit of time (c), and service.

    Give either ``service_rate`` (μ), or ``service_phases``: the rates of successive
    exponential phases. ``cluster`` is read by the stratified heuristic alone.
    """

    name: str
    arrival_rate: float
    service_phases: tuple[float, ...]
    holding_cost: float
    cluster: str | None

    def __init__(
        self,
        name: str | int,
        *,
        arrival_rate: float,
        holding_cost: float,
        service_rate: float | None = None,
        service_phases: Sequence[float] | None = None,
        cluster: str | int | None = None,
    ) -> None:
        name = label(name, "a demand point's name")
        where = f"demand point {name!r}:"
        if service_phases is None:
            phases: tuple[float, ...] = (positive(service_rate, f"{where} service_rate"),)
        elif service_rate is not None:
            raise InputError(f"{where} give service_rate or service_phases, not both")
        else:
            rates = _listed(service_phases, f"{where} service_phases")
            if not 1 <= len(rates) <= MAX_PHASES:
                raise InputError(f"{where} service_phases must list 1 to {MAX_PHASES} rates")
            phases = tuple(positive(rate, f"{where} service_phases") for rate in rates)
        self.__dict__.update(
            name=name,
            arrival_rate=positive(arrival_rate, f"{where} arrival_rate"),
            service_phases=phases,
            holding_cost=positive(holding_cost, f"{where} holding_cost"),
            cluster=None if cluster is None else label(cluster, f"{where} cluster"),
        )

    @property
    def service_rate(self) -> float:
        """One over the mean service time."""
        if len(self.service_phases) == 1:
            return self.service_phases[0]
        return 1 / math.fsum(1 / rate for rate in self.service_phases)

    @property
    def progress(self) -> Floats:
        """By phase, the share of a job's expected work that is done when the phase begins."""
        times = 1 / np.array(self.service_phases)
        return (np.cumsum(times) - times) * self.service_rate

    def jobs(self, levels: Ints) -> Ints:
        """The jobs present at each level, the one in progress included."""
        return -(-levels // len(self.service_phases))

    def phase_rate(self, levels: Ints) -> Floats:
        """The rate of the current phase at each level; 0 in an empty queue."""
        rates = np.array(self.service_phases)
        return np.where(levels > 0, rates[-levels % len(rates)], 0.0)

    def remaining(self, per_phase: Floats, levels: Ints) -> Floats:
        """The sum of ``per_phase`` over the phases left at each level."""
        partial = np.concatenate([[0.0], np.cumsum(per_phase[::-1])])
        full, left = np.divmod(levels, len(per_phase))
        return np.asarray(full * partial[-1] + partial[left])

    def work(self, levels: Ints) -> Floats:
        """The expected service time left at each level."""
        return self.remaining(1 / np.array(self.service_phases), levels)


@dataclass(frozen=True)
class Edge:
    """A two-way link. ``rate`` defaults to the network's, and ``reverse_rate`` to ``rate``."""

    source: str
    target: str
    rate: float | None = None
    reverse_rate: float | None = None


@dataclass(frozen=True, init=False, repr=False)
class Network:
    """A connected graph of demand points and intermediate stages, with one server.

    ``edges`` holds pairs of names or `Edge` values. ``switching_rate`` (τ) applies to edges
    without a rate of their own. Without ``stages``, every other name in ``edges`` is a stage.
    """

    demand_points: tuple[DemandPoint, ...]
    stages: tuple[str, ...]
    edges: tuple[Edge, ...]

    def __init__(
        self,
        demand_points: Iterable[DemandPoint],
        edges: Iterable[Edge | Sequence[str | int]] = (),
        *,
        switching_rate: float | None = None,
        stages: Iterable[str | int] | None = None,
    ) -> None:
        points = tuple(_listed(demand_points, "demand_points"))
        if not 1 <= len(points) <= MAX_DEMAND_POINTS:
            raise InputError(
                f"demand_points must list 1 to {MAX_DEMAND_POINTS} points, not {len(points)}"
            )
        if not all(isinstance(point, DemandPoint) for point in points):
            raise InputError("demand_points must hold DemandPoint values")
        if switching_rate is not None:
            switching_rate = positive(switching_rate, "switching_rate")
        links = tuple(_edge(edge, switching_rate) for edge in _listed(edges, "edges"))
        names = [point.name for point in points]
        if stages is None:
            ends = dict.fromkeys(end for edge in links for end in (edge.source, edge.target))
            stages = [end for end in ends if end not in names]
        others = tuple(label(stage, "stages: a name") for stage in _listed(stages, "stages"))
        self.__dict__.update(demand_points=points, stages=others, edges=links)
        self._check_graph()

    def _check_graph(self) -> None:
        if len(self.nodes) > MAX_NODES:
            raise InputError(f"the network has {len(self.nodes)} nodes; the limit is {MAX_NODES}")
        for name, count in Counter(self.nodes).items():
            if count > 1:
                raise InputError(f"the name {name!r} is repeated among demand_points and stages")
        seen = set()
        for edge in self.edges:
            where = f"edges: {edge.source!r} to {edge.target!r}"
            for end in (edge.source, edge.target):
                if end not in self._numbers:
                    raise InputError(f"{where}: unknown node {end!r}{suggestion(end, self.nodes)}")
            pair = frozenset((edge.source, edge.target))
            if len(pair) == 1:
                raise InputError(f"{where} joins a node to itself")
            if pair in seen:
                raise InputError(f"{where} is repeated; one edge covers both directions")
            seen.add(pair)
        for node in self.graph.unreachable():
            raise InputError(
                f"edges: the graph is disconnected: no path joins {self.nodes[0]!r} "
                f"to {self.nodes[node]!r}"
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Network:
        """Read a TOML model file."""
        from mdpsolve.models.model_file import read_model

        return read_model(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML model file, atomically."""
        from mdpsolve.models.model_file import write_model

        write_model(self, path)

    @classmethod
    def from_networkx(cls, graph: Any, *, switching_rate: float | None = None) -> Network:
        """Read a NetworkX graph whose demand points carry `DemandPoint`'s fields as attributes.

        An edge may carry ``rate``; use a ``DiGraph`` for rates that depend on direction.
        ``switching_rate`` defaults to the graph's attribute of that name.
        """
        from mdpsolve.models.layouts import from_networkx

        return from_networkx(graph, switching_rate)

    def to_mdp(self, truncate: int, *, augmented: bool = False) -> MDP:
        """The uniformized MDP with at most ``truncate`` jobs in each queue.

        ``augmented`` adds the variable w of the paper's appendix A. ``mdp.state_labels`` maps
        indices to states, and its ``index`` method maps back.
        """
        from mdpsolve.models.matrices import box_mdp

        return box_mdp(self, whole(truncate, "truncate"), augmented)

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """Every node's name, in node order."""
        return tuple(point.name for point in self.demand_points) + self.stages

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.nodes)}

    def node_index(self, node: str | int) -> int:
        """The position of a named node in node order."""
        name = label(node, "node")
        if name not in self._numbers:
            listed = ", ".join(map(repr, self.nodes[:12])) + ", ..." * (len(self.nodes) > 12)
            raise InputError(
                f"unknown node {name!r}{suggestion(name, self.nodes)}; the nodes are {listed}"
            )
        return self._numbers[name]

    def levels(self, jobs: Sequence[int], phases: Sequence[int] | None = None) -> Ints:
        """The level of each queue, from its jobs and the phases that its first job has done."""
        size = len(self.demand_points)
        counts = _listed(jobs, "jobs")
        done = [0] * size if phases is None else _listed(phases, "phases")
        for field, values in (("jobs", counts), ("phases", done)):
            if len(values) != size:
                raise InputError(
                    f"{field} needs {size} counts, one for each demand point, not {len(values)}"
                )
        levels = []
        for point, count, finished in zip(self.demand_points, counts, done, strict=True):
            where, length = f"at {point.name!r}", len(point.service_phases)
            if whole(count, f"jobs {where}") > 10**12:
                raise InputError(f"jobs {where} must be at most 1e12")
            if whole(finished, f"phases {where}") >= (length if count else 1):
                raise InputError(f"phases {where}: no job there can have finished {finished}")
            levels.append(int(count) * length - int(finished))
        return np.array(levels, np.int64)

    @cached_property
    def graph(self) -> Graph:
        """Adjacency and shortest paths, by node number."""
        rates = np.zeros((len(self.nodes), len(self.nodes)))
        for edge in self.edges:
            source, target = self._numbers[edge.source], self._numbers[edge.target]
            rates[source, target], rates[target, source] = edge.rate, edge.reverse_rate
        return Graph(rates)

    @cached_property
    def arrival_rates(self) -> Floats:
        """λ, by demand point."""
        return frozen(np.array([point.arrival_rate for point in self.demand_points]))

    @cached_property
    def service_rates(self) -> Floats:
        """μ, by demand point: one over the mean service time."""
        return frozen(np.array([point.service_rate for point in self.demand_points]))

    @cached_property
    def holding_costs(self) -> Floats:
        """c, by demand point."""
        return frozen(np.array([point.holding_cost for point in self.demand_points]))

    @cached_property
    def phase_counts(self) -> Ints:
        """k, by demand point: the number of service phases."""
        return frozen(np.array([len(point.service_phases) for point in self.demand_points]))

    @cached_property
    def work_costs(self) -> Floats:
        """cμ, by demand point: the holding cost per unit of expected work."""
        return frozen(self.holding_costs * self.service_rates)

    @cached_property
    def mean_progress(self) -> Floats:
        """By demand point, the mean share of a job that is done, if no job is ever interrupted."""
        shares = [(point.progress / point.service_phases).sum() for point in self.demand_points]
        return frozen(self.arrival_rates * shares)

    @cached_property
    def work_noise(self) -> Floats:
        """λ E[S²], by demand point, where S is a service time."""
        variances = [sum(rate**-2 for rate in point.service_phases) for point in self.demand_points]
        return frozen(self.arrival_rates * (self.service_rates**-2.0 + variances))

    def work(self, levels: Ints) -> Floats:
        """The expected service time left in each queue, for level vectors given one per line."""
        return np.column_stack([p.work(levels[:, i]) for i, p in enumerate(self.demand_points)])

    @property
    def traffic_intensity(self) -> float:
        """ρ, the share of time that a stable system spends serving."""
        return math.fsum(self.arrival_rates / self.service_rates)

    @cached_property
    def fastest_rate(self) -> float:
        """The greatest rate of a service phase or a switch."""
        fastest = max(max(point.service_phases) for point in self.demand_points)
        return float(max(fastest, self.graph.rates.max()))

    @property
    def uniformization_rate(self) -> float:
        """1/Δ, the greatest total rate of events."""
        return float(self.arrival_rates.sum() + self.fastest_rate)

    @property
    def is_stable(self) -> bool:
        """Whether ρ < 1, so that some policy keeps the untruncated system stable."""
        # Loads that sum to exactly 1 in decimals can fall a rounding error short of it.
        return self.traffic_intensity < 1 - 1e-14

    def require_stable(self) -> None:
        """Raise unless `is_stable`."""
        if not self.is_stable:
            raise InputError(
                f"demand_points: the traffic intensity is ρ = {self.traffic_intensity:.6g} "
                "(the sum of arrival_rate / service_rate), and no policy is stable unless "
                "ρ < 1. A fixed truncation (--truncate M) can still be solved"
            )

    def __repr__(self) -> str:
        return (
            f"Network(demand_points={len(self.demand_points)}, stages={len(self.stages)}, "
            f"edges={len(self.edges)}, traffic_intensity={self.traffic_intensity:.4g})"
        )


def _listed(values: Any, field: str) -> list[Any]:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{field} must be a list, not {values!r}")
    return list(values)


def _edge(edge: Edge | Sequence[Any], default: float | None) -> Edge:
    """The same edge with clean names and both rates filled in."""
    if not isinstance(edge, Edge):
        ends = _listed(edge, "edges: each edge")
        if len(ends) != 2:
            raise InputError(f"edges: {edge!r} must be a pair of names")
        edge = Edge(*ends)
    source, target = (label(end, "edges: a name") for end in (edge.source, edge.target))
    where = f"edges: {source!r} to {target!r}:"
    if edge.rate is None and default is None:
        raise InputError(f"{where} it has no rate, and switching_rate is missing")
    rate = positive(default if edge.rate is None else edge.rate, f"{where} rate")
    back = rate if edge.reverse_rate is None else edge.reverse_rate
    return Edge(source, target, rate, positive(back, f"{where} reverse_rate"))
