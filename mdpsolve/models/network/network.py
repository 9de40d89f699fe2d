"""The scheduling network of Tian and Shone (arXiv:2509.06578, section 2 and remark 1).

Nodes are numbered in *node order*: demand points as listed, then intermediate stages.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import label, listed, positive, whole
from mdpsolve._core.files import about, read_toml, write_text
from mdpsolve.models.dynamics.dynamics import Dynamics
from mdpsolve.models.dynamics.queue import Queue
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.edges import Edge, completed, connect, implied_stages
from mdpsolve.models.network.networkx_graph import networkx_arguments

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
    nodes: tuple[str, ...] = field(compare=False)
    arrival_rates: Floats = field(compare=False)
    service_rates: Floats = field(compare=False)
    holding_costs: Floats = field(compare=False)
    phase_counts: Ints = field(compare=False)
    work_costs: Floats = field(compare=False)
    traffic_intensity: float = field(compare=False)
    uniformization_rate: float = field(compare=False)
    is_stable: bool = field(compare=False)
    _dynamics: Dynamics = field(compare=False)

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
        nodes = (*names, *others)
        if len(nodes) > MAX_NODES:
            raise InputError(f"the network has {len(nodes)} nodes; the limit is {MAX_NODES}")
        for name in (name for name, count in Counter(nodes).items() if count > 1):
            raise InputError(f"the name {name!r} is repeated among demand_points and stages")
        queues = [
            Queue(p.arrival_rate, p.holding_cost, np.array(p.service_phases), p.service_rate)
            for p in points
        ]
        model = Dynamics(nodes, queues, connect(links, nodes))
        shown = {
            name: value for name, value in vars(model).items() if name in Network.__annotations__
        }
        self.__dict__.update(
            shown, demand_points=points, stages=others, edges=links, _dynamics=model
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Network:
        """Read a TOML model file."""
        from mdpsolve.models.network.model_file import arguments

        with about(path):
            return Network(**arguments(read_toml(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML model file, atomically."""
        from mdpsolve.models.network.model_file import model_text, to_table

        write_text(path, model_text(to_table(self.demand_points, self.stages, self.edges)))

    @classmethod
    def from_networkx(cls, graph: Any, *, switching_rate: float | None = None) -> Network:
        """Read a NetworkX graph whose demand points carry `DemandPoint`'s fields as attributes.

        An edge may carry ``rate``; use a ``DiGraph`` for rates that depend on direction.
        ``switching_rate`` defaults to the graph's attribute of that name.
        """
        return Network(**networkx_arguments(graph, switching_rate))

    def to_mdp(self, truncate: int, *, augmented: bool = False) -> MDP:
        """The uniformized MDP with at most ``truncate`` jobs in each queue.

        ``augmented`` adds the variable w of the paper's appendix A. ``mdp.state_labels`` maps
        indices to states, and its ``index`` method maps back.
        """
        from mdpsolve.models.spaces.matrices import box_mdp

        return box_mdp(self._dynamics, whole(truncate, "truncate"), augmented)

    def node_index(self, node: str | int) -> int:
        """The position of a named node in node order."""
        return self._dynamics.node_index(node)

    def __repr__(self) -> str:
        return (
            f"Network(demand_points={len(self.demand_points)}, stages={len(self.stages)}, "
            f"edges={len(self.edges)}, traffic_intensity={self.traffic_intensity:.4g})"
        )


def dynamics(network: Network) -> Dynamics:
    """A network's rates, moves and costs, which is how the rest of the package sees it."""
    return network._dynamics  # noqa: SLF001
