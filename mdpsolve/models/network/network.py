"""The scheduling network of Tian and Shone (arXiv:2509.06578, section 2 and remark 1).

Nodes are numbered in *node order*: demand points as listed, then intermediate stages.
"""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import flag, label, listed, positive
from mdpsolve._core.files.disk import about, write_text
from mdpsolve._core.files.toml_file import read_toml
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.description import Description
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import UNLIMITED, Queue
from mdpsolve.models.network.edges import Edge, cleaned, completed, connect, implied_stages
from mdpsolve.models.network.networkx_graph import networkx_arguments

if TYPE_CHECKING:
    from mdpsolve.mdp.model import MDP
    from mdpsolve.models.events.model import EventModel

MAX_DEMAND_POINTS = 250
MAX_NODES = 1000
MAX_UNIT = 30


@dataclass(frozen=True, init=False, repr=False)
class Network:
    """A connected graph of demand points and stages, with one server.

    A demand point has a queue, and a stage is a node without one. The server either stays where it
    is, serving any jobs there, or switches to an adjacent node, which takes an exponential time.
    Nodes are numbered in *node order*: the demand points as listed, and then the stages.

    Parameters
    ----------
    demand_points : iterable of DemandPoint
        The queues.
    edges : iterable of Edge or of pairs of names, optional
        The links between nodes. Every node must be able to reach every demand point.
    switching_rate : float, optional
        The rate (τ) of crossing an edge that has no rate of its own.
    switching_cost : float, optional
        What is paid on crossing an edge that has no cost of its own. By default, nothing.
    stages : iterable of str or int, optional
        The names of the stages. By default, every other name in ``edges`` is a stage.
    interrupt_switches : bool, default True
        If false, a changeover is chosen whole as it begins, and runs to its end. It is the
        quickest path from one demand point to another that passes only stages.
    interrupt_jobs : bool, default True
        If false, a job that has begun is finished.
    time_unit, currency : str, optional
        Labels for the outputs, such as ``"hour"`` and ``"EUR"``. They convert nothing.

    Attributes
    ----------
    nodes : tuple of str
        Every node's name, in node order.
    arrival_rates, service_rates, holding_costs, work_costs : numpy.ndarray
        By demand point: λ, μ, c, and the holding cost per unit of expected work, cμ.
    phase_counts : numpy.ndarray
        By demand point, the number of service phases (k).
    traffic_intensity : float
        The load (ρ): the share of time that a stable system spends serving.
    is_stable : bool
        Whether some policy keeps the queues finite: the load of those without a capacity is below 1.
    uniformization_rate : float
        The greatest total rate of events (1/Δ).

    Raises
    ------
    InputError
        If a name is repeated or unknown, an edge has no valid rate, the graph is not connected,
        or there are more than 250 demand points or 1,000 nodes.

    Warns
    -----
    UserWarning
        If a default, or a ``loss_cost``, has no effect. To change a network, use `replace`.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "hall"), ("hall", "b")], switching_rate=2)
    >>> network.stages, round(network.traffic_intensity, 3)
    (('hall',), 0.3)
    """

    demand_points: tuple[DemandPoint, ...]
    stages: tuple[str, ...]
    edges: tuple[Edge, ...]
    interrupt_switches: bool
    interrupt_jobs: bool
    time_unit: str | None = field(compare=False)
    currency: str | None = field(compare=False)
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
    _description: Description = field(compare=False)

    def __init__(
        self,
        demand_points: Iterable[DemandPoint],
        edges: Iterable[Edge | Sequence[str | int]] = (),
        *,
        switching_rate: float | None = None,
        switching_cost: float | None = None,
        stages: Iterable[str | int] | None = None,
        interrupt_switches: bool = True,
        interrupt_jobs: bool = True,
        time_unit: str | None = None,
        currency: str | None = None,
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
        if switching_cost is not None:
            switching_cost = positive(switching_cost, "switching_cost", zero=True)
        given = tuple(map(cleaned, listed(edges, "edges")))
        links = tuple(completed(edge, switching_rate, switching_cost) for edge in given)
        names = [point.name for point in points]
        implied = implied_stages(links, names) if stages is None else listed(stages, "stages")
        others = tuple(label(stage, "stages: a name") for stage in implied)
        nodes = (*names, *others)
        if len(nodes) > MAX_NODES:
            raise InputError(f"the network has {len(nodes)} nodes; the limit is {MAX_NODES}")
        if repeated := [name for name, count in Counter(nodes).items() if count > 1]:
            raise InputError(f"the name {repeated[0]!r} is repeated among demand_points and stages")
        queues = [
            Queue(
                p.arrival_rate,
                p.holding_cost,
                np.array(p.service_phases),
                p.service_rate,
                p.capacity or UNLIMITED,
                p.loss_cost,
            )
            for p in points
        ]
        switches = flag(interrupt_switches, "interrupt_switches")
        jobs = flag(interrupt_jobs, "interrupt_jobs")
        time_unit, currency = _unit(time_unit, "time_unit"), _unit(currency, "currency")
        model = Dynamics(nodes, queues, connect(links, nodes, len(points)), switches, jobs)
        kept = None if stages is None and not others else others
        described = Description(
            points, given, switching_rate, switching_cost, kept, switches, jobs, time_unit, currency
        )
        for _, message in described.unused():
            warnings.warn(message, stacklevel=2)
        shown = {
            name: value for name, value in vars(model).items() if name in Network.__annotations__
        }
        self.__dict__.update(shown, demand_points=points, stages=others, edges=links)
        self.__dict__.update(time_unit=time_unit, currency=currency)
        self.__dict__.update(_dynamics=model, _description=described.tidied())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Network:
        """Read a network from a TOML model file.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Network
            The model that the file describes.

        Raises
        ------
        InputError
            If the file cannot be read, or is not a valid model.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> network.save("model.toml")
        >>> mdpsolve.Network.load("model.toml") == network
        True
        """
        from mdpsolve.models.network.model_file import arguments

        with about(path):
            return Network(**arguments(read_toml(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network to a TOML model file, atomically, with an edge to a line.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from mdpsolve.models.network.model_file import model_text, to_document

        write_text(path, model_text(to_document(self._description)))

    @classmethod
    def from_tables(
        cls,
        products: Any,
        changeovers: Any = None,
        changeover_costs: Any = None,
        *,
        columns: Mapping[str, str] | None = None,
        time_unit: str | None = None,
        changeover_unit: str | None = None,
        hours_per: Mapping[str, float] | None = None,
        decimal: str | None = None,
        symmetric: bool = False,
        zero_time: float | None = None,
        changeover_phases: int = 1,
        service_phases: int = 1,
        interruptions: bool = True,
        report: Callable[[str], object] | None = None,
    ) -> Network:
        """Build a production line from spreadsheets or data frames.

        Each table is a path to a CSV file or a workbook (``"book.xlsx:Sheet"`` names a sheet), or a
        pandas or Polars data frame. Headings are everyday names, with any unit in brackets.

        Parameters
        ----------
        products : path or data frame
            A row for each product: its name, demand, processing time and holding cost, and perhaps
            a setup time, setup cost, capacity, loss cost and cluster.
        changeovers : path or data frame, optional
            Mean times, as a matrix from row to column or a from/to/time list. A blank forbids the
            changeover. By default, the setup times in ``products``.
        changeover_costs : path or data frame, optional
            Costs, in the same layouts. A blank is 0.
        columns : mapping, optional
            Meanings by heading, as in ``{"run": "service_time (min)", "price": "ignore"}``.
        time_unit : str, optional
            The unit of the model, and of columns that state none. By default, the demand's.
        changeover_unit : str, optional
            The unit of the changeover times.
        hours_per : mapping, optional
            Working time, as in ``{"day": 8}``. By default, the calendar's.
        decimal : {".", ","}, optional
            The decimal mark, where the numbers do not show it.
        symmetric : bool, default False
            Give a blank changeover the opposite one's time or cost.
        zero_time : float, optional
            What stands for a changeover time of 0, in the changeovers' unit.
        changeover_phases, service_phases : int, default 1
            Make changeover or processing times Erlang with k phases: the same mean, and 1/k of
            the variance.
        interruptions : bool, default True
            If false, so are the network's ``interrupt_switches`` and ``interrupt_jobs``.
        report : callable, optional
            Receives a line of text on how each column was read, and on each assumption. Without
            it, ignored columns and assumptions give a `UserWarning`.

        Returns
        -------
        Network
            A demand point for each product, and an edge for each changeover.

        Raises
        ------
        InputError
            If a cell is unusable, or a column is ambiguous. The message names the cell, or asks a
            question and gives the keyword that answers it.

        Examples
        --------
        >>> from pathlib import Path
        >>> import mdpsolve
        >>> _ = Path("line.csv").write_text(
        ...     "Product, Demand (1/h), Run time (min), Holding (1/h), Setup (min)\\n"
        ...     "bolts, 2, 6, 1.5, 30\\n"
        ...     "nuts, 1, 12, 1.0, 15\\n"
        ... )
        >>> lines = []
        >>> network = mdpsolve.Network.from_tables("line.csv", report=lines.append)
        >>> network.service_rates.tolist()
        [10.0, 5.0]
        >>> lines[2]
        'line.csv: Run time (min): a TIME: the mean to process a job, in minutes'
        """
        from mdpsolve.models.network.spreadsheets.choices import Choices
        from mdpsolve.models.network.spreadsheets.line import Sources, line_arguments, tell

        choices = Choices(
            columns,
            time_unit,
            changeover_unit,
            hours_per,
            decimal,
            symmetric,
            zero_time,
            changeover_phases,
            service_phases,
            interruptions,
        )
        sources = Sources(products, changeovers, changeover_costs)
        arguments, account = line_arguments(sources, choices, MAX_DEMAND_POINTS, MAX_NODES)
        tell(account, report)
        return Network(**arguments)

    @classmethod
    def from_networkx(cls, graph: Any, *, switching_rate: float | None = None) -> Network:
        """Build a network from a NetworkX graph.

        Parameters
        ----------
        graph : networkx.Graph or networkx.DiGraph
            A node with `DemandPoint`'s fields as attributes is a demand point, and any other is
            a stage. An edge may carry a ``rate``. It may carry a ``cost``. In a ``DiGraph`` these depend on
            direction, and an edge with none back must carry ``one_way=True``.
        switching_rate : float, optional
            The rate (τ) of edges without their own. By default, the graph's attribute of
            that name.

        Returns
        -------
        Network
            The same graph as a model.

        Raises
        ------
        InputError
            If the graph has parallel edges, or does not describe a valid network.

        Examples
        --------
        >>> import networkx as nx
        >>> import mdpsolve
        >>> graph = nx.path_graph(3)
        >>> for end in (0, 2):
        ...     graph.nodes[end].update(arrival_rate=0.2, service_rate=1, holding_cost=1)
        >>> mdpsolve.Network.from_networkx(graph, switching_rate=2).nodes
        ('0', '2', '1')
        """
        return Network(**networkx_arguments(graph, switching_rate))

    def replace(
        self,
        *,
        switching_rate: float | None = None,
        switching_cost: float | None = None,
        switching_speed: float | None = None,
        load: float | None = None,
        demand_points: Mapping[Any, Mapping[str, Any]] | None = None,
        edges: Mapping[tuple[Any, Any], Mapping[str, Any]] | None = None,
        interrupt_switches: bool | None = None,
        interrupt_jobs: bool | None = None,
    ) -> Network:
        """Make a changed copy. The changes apply in the order in which they are listed here.

        Parameters
        ----------
        switching_rate, switching_cost : float, optional
            The rate (τ), or the cost, of the edges that have none of their own. If every edge
            has its own, they are all replaced.
        edges : dict, optional
            From a pair of names to new fields of that `Edge`, whose ``rate`` and ``cost`` are from
            the first name to the second. The way back changes with them if it was the same.
        switching_speed : float, optional
            A factor for every edge's rates: 2 halves all the changeover times.
        demand_points : dict, optional
            From a name to new fields of that `DemandPoint`. A ``service_rate`` scales its phases.
        load : float, optional
            The load (ρ), which is reached by scaling all the arrival rates.
        interrupt_switches, interrupt_jobs : bool, optional
            Whether the server may abandon a changeover, or a job, that has begun.

        Returns
        -------
        Network
            The changed network. This one stays as it is.

        Raises
        ------
        InputError
            If a name or a field is unknown, or the changed network is not valid.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> busy = network.replace(load=0.9, demand_points={"b": {"capacity": 5}})
        >>> busy.arrival_rates.round(3).tolist(), busy.demand_points[1].capacity
        ([0.6, 0.3], 5)
        >>> network.replace(edges={("a", "b"): {"cost": 4}}).edges[0].cost
        4.0
        """
        new = self._description
        if switching_rate is not None:
            new = new.with_default("rate", positive(switching_rate, "switching_rate"))
        if switching_cost is not None:
            new = new.with_default("cost", positive(switching_cost, "switching_cost", zero=True))
        new = new.with_edges({} if edges is None else edges)
        new = new._replace(edges=tuple(map(cleaned, new.edges))).tidied()
        if switching_speed is not None:
            new = new.with_speed(positive(switching_speed, "switching_speed"))
        new = new.with_points({} if demand_points is None else demand_points)
        if load is not None:
            new = new.with_load(positive(load, "load"))
        if interrupt_switches is not None:
            new = new._replace(interrupt_switches=interrupt_switches)
        if interrupt_jobs is not None:
            new = new._replace(interrupt_jobs=interrupt_jobs)
        return Network(**new._asdict())

    def to_mdp(
        self, truncate: int | Sequence[int] | Mapping[str, int] | None, *, augmented: bool = False
    ) -> MDP:
        """Write the network out as a finite, uniformized MDP.

        Parameters
        ----------
        truncate : int, sequence, dict or None
            The most jobs in every queue, or in each, in order or by name. An arrival beyond that
            is lost, at no cost. A queue with a capacity needs no limit, so None may do.
        augmented : bool, default False
            Add to the state the variable w of the paper's appendix A (`State.last_emptied`).

        Returns
        -------
        MDP
            Its ``state_labels`` maps an index to a `State`, and ``state_labels.index`` maps back.
            A changeover or a job that cannot be interrupted has states of its own, with one action.

        Raises
        ------
        InputError
            If ``truncate`` is not a whole number, or the MDP would not fit in memory.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> mdp = network.to_mdp(3)
        >>> mdp.state_count, mdp.state_labels[0]
        (32, State(node='a', jobs=(0, 0)))
        """
        from mdpsolve.models.network.states.matrices import box_mdp
        from mdpsolve.models.network.states.state_space import truncation

        return box_mdp(self._dynamics, truncation(self._dynamics, truncate), augmented)

    def to_events(
        self,
        servers: int = 1,
        abandonment_rates: float | Sequence[float] | Mapping[str, float] | None = None,
        holding_cost: str | Callable[[Any, Any], Any] | None = None,
    ) -> EventModel:
        """Write the network as an event model, perhaps with more servers or impatient jobs.

        Phases, capacities, loss costs and switching costs are kept. With one server, the network's
        policies work on the result.

        Parameters
        ----------
        servers : int, default 1
            How many servers move about. A job has one at most, and the oldest jobs come first.
        abandonment_rates : float, sequence or dict, optional
            The rate at which each job that is not in service leaves, at no cost: one for all
            demand points, one for each, or some by name.
        holding_cost : str or callable, optional
            A formula for the whole holding cost per unit of time, such as ``"a**2 + 3 * b"``. A
            demand point's name stands for its jobs; or ``x1``, ``x2`` and so on by its position,
            if the name is not a Python identifier.

        Returns
        -------
        EventModel
            An action is the node to aim at, or with several servers a tuple of those. If switches
            cannot be interrupted, it is a demand point.

        Raises
        ------
        InputError
            If a rate or the formula is not valid, or there would be more than 10 servers, 30
            nodes, 30 variables or 1,000 actions; or several servers may not interrupt jobs.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> list(network.to_events(servers=2, holding_cost="a**2 + b").variables)
        ['node_1', 'node_2', 'a', 'b']
        """
        from mdpsolve.models.network.as_events import to_events

        return to_events(self, servers, abandonment_rates, holding_cost)

    def node_index(self, node: str | int) -> int:
        """Find a node's position in node order: the demand points, and then the stages.

        Parameters
        ----------
        node : str or int
            The node's name. An integer is read as a name, so ``1`` means ``"1"``.

        Returns
        -------
        int
            The position, counted from 0.

        Raises
        ------
        InputError
            If no node has that name.

        Examples
        --------
        >>> import mdpsolve
        >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
        >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
        >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
        >>> network.node_index("b")
        1
        """
        return self._dynamics.node_index(node)

    def __repr__(self) -> str:
        return (
            f"Network(demand_points={len(self.demand_points)}, stages={len(self.stages)}, "
            f"edges={len(self.edges)}, traffic_intensity={self.traffic_intensity:.4g})"
        )


def _unit(text: object, name: str) -> str | None:
    if text is None:
        return None
    if not isinstance(text, str) or not text.isprintable() or len(text) > MAX_UNIT:
        raise InputError(f"{name} must be a line of at most {MAX_UNIT} characters, in quotes")
    return label(text, name)


def dynamics(network: Network) -> Dynamics:
    """A network's rates, moves and costs, which is how the rest of the package sees it."""
    return network._dynamics  # noqa: SLF001


def description(network: Network) -> Description:
    """A network as its user gave it."""
    return network._description  # noqa: SLF001
