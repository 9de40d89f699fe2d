"""The scheduling network of Tian and Shone (arXiv:2509.06578, section 2 and remark 1).

Nodes are numbered in *node order*: demand points as listed, then intermediate stages.
"""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, frozen
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import label, listed, positive, whole
from mdpsolve.models.dynamics.graph import Graph
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge, completed, connect, implied_stages

if TYPE_CHECKING:
    from mdpsolve.mdp.model import MDP

MAX_DEMAND_POINTS = 250
MAX_NODES = 1000


@dataclass(frozen=True, init=False, repr=False)
class Network:
    """A connected graph of demand points and intermediate stages, with one server.

    ``edges`` holds pairs of names or `Edge` values. ``switching_rate`` (τ) applies to edges
    without a rate of their own. Without ``stages``, every other name in ``edges`` is a stage.
    """

    demand_points: tuple[DemandPoint, ...]
    stages: tuple[str, ...]
    edges: tuple[Edge, ...]
    _graph: Graph = field(compare=False)

    def __init__(
        self,
        demand_points: Iterable[DemandPoint],
        edges: Iterable[Edge | Sequence[str | int]] = (),
        *,
        switching_rate: float | None = None,
        stages: Iterable[str | int] | None = None,
    ) -> None:
        points = tuple(listed(demand_points, "demand_points"))
        if not 1 <= len(points) <= MAX_DEMAND_POINTS:
            raise InputError(
                f"demand_points must list 1 to {MAX_DEMAND_POINTS} points, not {len(points)}"
            )
        if not all(isinstance(point, DemandPoint) for point in points):
            raise InputError("demand_points must hold DemandPoint values")
        if switching_rate is not None:
            switching_rate = positive(switching_rate, "switching_rate")
        links = tuple(completed(edge, switching_rate) for edge in listed(edges, "edges"))
        names = [point.name for point in points]
        if stages is None:
            stages = implied_stages(links, names)
        others = tuple(label(stage, "stages: a name") for stage in listed(stages, "stages"))
        self.__dict__.update(demand_points=points, stages=others, edges=links)
        self._check_nodes()
        self.__dict__.update(_graph=connect(links, self._numbers))

    def _check_nodes(self) -> None:
        if len(self.nodes) > MAX_NODES:
            raise InputError(f"the network has {len(self.nodes)} nodes; the limit is {MAX_NODES}")
        for name, count in Counter(self.nodes).items():
            if count > 1:
                raise InputError(f"the name {name!r} is repeated among demand_points and stages")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Network:
        """Read a TOML model file."""
        from mdpsolve.models.network.model_file import read_model

        return read_model(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML model file, atomically."""
        from mdpsolve.models.network.model_file import write_model

        write_model(self, path)

    @classmethod
    def from_networkx(cls, graph: Any, *, switching_rate: float | None = None) -> Network:
        """Read a NetworkX graph whose demand points carry `DemandPoint`'s fields as attributes.

        An edge may carry ``rate``; use a ``DiGraph`` for rates that depend on direction.
        ``switching_rate`` defaults to the graph's attribute of that name.
        """
        from mdpsolve.models.network.layouts import from_networkx

        return from_networkx(graph, switching_rate)

    def to_mdp(self, truncate: int, *, augmented: bool = False) -> MDP:
        """The uniformized MDP with at most ``truncate`` jobs in each queue.

        ``augmented`` adds the variable w of the paper's appendix A. ``mdp.state_labels`` maps
        indices to states, and its ``index`` method maps back.
        """
        from mdpsolve.models.spaces.matrices import box_mdp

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

    @property
    def _loads(self) -> Floats:
        return self.arrival_rates / self.service_rates

    @property
    def traffic_intensity(self) -> float:
        """ρ, the share of time that a stable system spends serving."""
        return math.fsum(self._loads)

    @cached_property
    def _fastest_rate(self) -> float:
        """The greatest rate of a service phase or a switch."""
        fastest = max(max(point.service_phases) for point in self.demand_points)
        return float(max(fastest, self._graph.rates.max()))

    @property
    def uniformization_rate(self) -> float:
        """1/Δ, the greatest total rate of events."""
        return float(self.arrival_rates.sum() + self._fastest_rate)

    @property
    def is_stable(self) -> bool:
        """Whether ρ < 1, so that some policy keeps the untruncated system stable."""
        # Loads that sum to exactly 1 in decimals can fall a rounding error short of it.
        return self.traffic_intensity < 1 - 1e-14

    def _require_stable(self) -> None:
        """Raise unless `is_stable`."""
        if not self.is_stable:
            raise InputError(
                f"demand_points: the traffic intensity is ρ = {self.traffic_intensity:.6g} "
                "(the sum of arrival_rate / service_rate), and no policy is stable unless "
                "ρ < 1. A fixed truncation can still be solved, with solve --truncate M"
            )

    def __repr__(self) -> str:
        return (
            f"Network(demand_points={len(self.demand_points)}, stages={len(self.stages)}, "
            f"edges={len(self.edges)}, traffic_intensity={self.traffic_intensity:.4g})"
        )
