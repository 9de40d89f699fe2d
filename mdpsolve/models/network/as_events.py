"""A network written as an event model, in text formulas. See `Network.to_events`.

The servers at a demand point work on the jobs at the head of its line, one each. So no more jobs
can have been begun there than there are servers, and each of those places has a phase.

If something cannot be interrupted, each server also has a *commitment*: 0, or the position, from 1, of
the demand point that it is changing over to or working at. Every event records what has been begun.
"""

import keyword
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import listed, positive, whole
from mdpsolve.models.events.decisions import MAX_ACTIONS
from mdpsolve.models.events.model import Event, EventModel
from mdpsolve.models.network.demand_point import DemandPoint
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.quantities import Quantity, changed

MAX_SERVERS, MAX_NODES, MAX_VARIABLES = 10, 30, 30


class Line(NamedTuple):
    """The names of a demand point's variables: its jobs, and by place the phases that are done."""

    jobs: str
    phases: list[str]


class Layout(NamedTuple):
    """Where a network's parts are in its event model."""

    network: Network
    #: By server, the variable that holds the number of its node.
    nodes: list[str]
    #: By server, the variable that holds its commitment, if there are such.
    commitments: list[str]
    lines: list[Line]
    #: By parameter, what it is in the network.
    quantities: dict[str, Quantity]


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkEvents(EventModel):
    """An event model that knows the network from which it was made."""

    layout: Layout = field(repr=False)

    def network(self) -> Network:
        """That network, with the values that the parameters now have."""
        values = {key: self.parameters[name] for name, key in self.layout.quantities.items()}
        return changed(self.layout.network, values)


def _quoted(label: str) -> str:
    """Any text, as a label in a formula."""
    escaped = label.encode("unicode_escape").decode().replace("'", r"\x27")
    return f"'{escaped}'"


def _by_value(variable: str, amounts: Floats) -> str:
    """The formula of ``amounts[variable]``."""
    terms = (f"{x!r} * ({variable} == {i})" for i, x in enumerate(amounts.tolist()) if x)
    return f"({' + '.join(terms) or 0})"


def _numbered(word: str, count: int) -> list[str]:
    return [word] if count == 1 else [f"{word}_{number + 1}" for number in range(count)]


class _Writer:
    """Collects the parts of the model, under names that do not clash."""

    def __init__(self, network: Network, servers: int) -> None:
        self.network, self.model = network, dynamics(network)
        self.graph = self.model.graph
        self.taken = {"action", *keyword.kwlist}
        self.variables: dict[str, int | None] = {}
        self.parameters: dict[str, float] = {}
        self.quantities: dict[str, Quantity] = {}
        points = network.demand_points
        usable = {p.name: self.name(p.name) for p in points if p.name.isidentifier()}
        jobs = [usable.get(p.name) or self.name(f"x{i + 1}") for i, p in enumerate(points)]
        self.decisions = (
            ["action"] if servers == 1 else list(map(self.name, _numbered("server", servers)))
        )
        self.nodes = self.modes(_numbered("node", servers), len(network.nodes))
        bound = [] if self.model.interruptible else _numbered("commitment", servers)
        self.commitments = self.modes(bound, len(points) + 1)
        self.variables |= {name: p.capacity for name, p in zip(jobs, points, strict=True)}
        self.lines = []
        for name, point in zip(jobs, points, strict=True):
            count = len(point.service_phases)
            places = _numbered(f"{name}_phase", servers) if count > 1 else []
            self.lines.append(Line(name, self.modes(places, count)))

    def name(self, wanted: str) -> str:
        name = unicodedata.normalize("NFKC", wanted)
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def modes(self, wanted: Iterable[str], count: int) -> list[str]:
        names = list(map(self.name, wanted))
        self.variables |= dict.fromkeys(names, count - 1)
        return names

    def parameter(self, wanted: str, value: float, quantity: Quantity | None = None) -> str:
        name = self.name(wanted)
        self.parameters[name] = value
        if quantity:
            self.quantities[name] = quantity
        return name

    def figure(self, point: DemandPoint, line: Line, field: str) -> str:
        """A new parameter for one of a demand point's fields."""
        quantity = Quantity(field, (point.name,))
        return self.parameter(f"{line.jobs}_{field}", getattr(point, field), quantity)

    def allowed(self) -> str:
        """Each server stays, aims at a neighbour or begins a changeover; and keeps to its commitment."""
        near = (self.graph.rates > 0) | np.eye(len(self.network.nodes), dtype=bool)
        if not self.model.interrupt_switches:
            size = len(self.lines)
            near = np.zeros_like(near)
            near[:, :size] = (self.model.changeovers >= 0) | np.eye(len(near), size, dtype=bool)
        faults = []
        for decision, node, commitment in zip(
            self.decisions, self.nodes, self.commitments, strict=False
        ):
            terms = [
                f"({commitment} == {point + 1}) * ({decision} != {label}) * {binds}"
                for point, label, binds in self._binding(node)
            ]
            faults.append(f"({' + '.join(terms)})")
        for decision, node in zip(self.decisions, self.nodes, strict=True):
            terms = []
            for target in np.flatnonzero(~near.all(axis=0)):
                away = " * ".join(f"({node} != {v})" for v in np.flatnonzero(near[:, target]))
                terms.append(f"({decision} == {_quoted(self.network.nodes[target])}) * {away or 1}")
            faults.append(f"({' + '.join(terms) or 0})")
        return f"{' + '.join(faults)} == 0"

    def _binding(self, node: str) -> Iterator[tuple[int, str, str]]:
        """Each demand point, its label, and whether aiming at it from ``node`` is a commitment."""
        for point, line in enumerate(self.lines):
            terms = []
            if not self.model.interrupt_switches:
                terms.append(_by_value(node, 1 * (self.model.changeovers[:, point] >= 0)))
            if not self.model.interrupt_jobs:
                terms.append(f"({node} == {point}) * ({line.jobs} > 0)")
            yield point, _quoted(self.network.nodes[point]), f"({' + '.join(terms)})"

    def committing(self, event: Event) -> Event:
        """The same event, which also records each commitment that it does not end."""
        effect = {}
        for decision, node, commitment in zip(
            self.decisions, self.nodes, self.commitments, strict=False
        ):
            terms = (
                f"{point + 1} * ({decision} == {label}) * {binds}"
                for point, label, binds in self._binding(node)
            )
            effect[commitment] = f"{' + '.join(terms)} - {commitment}"
        return (
            replace(event, effect=effect | dict(event.effect)) if effect and event.effect else event
        )

    def _ending(self, server: int) -> dict[str, str]:
        """The effect of the end of a server's changeover or job."""
        return {name: f"-{name}" for name in self.commitments[server : server + 1]}

    def _crossing(self, decision: str, node: str, target: int) -> str:
        """The rate of crossing to a node."""
        names, rates = self.network.nodes, self.graph.rates[:, target]
        if self.model.interrupt_switches:
            return f"{_by_value(node, rates)} if {decision} == {_quoted(names[target])} else 0"
        ways = self.model.changeovers == target
        terms = (
            f"({decision} == {_quoted(names[end])}) * {_by_value(node, rates * ways[:, end])}"
            for end in np.flatnonzero(ways.any(axis=0))
        )
        return f"({' + '.join(terms) or 0})"

    def switches(self) -> Iterator[Event]:
        if not self.network.edges:
            return
        speed = self.parameter("switching_speed", 1.0, Quantity("switching_speed"))
        titles = _numbered("switch", len(self.nodes))
        for server, (decision, node) in enumerate(zip(self.decisions, self.nodes, strict=True)):
            for target, name in enumerate(self.network.nodes):
                ending = self._ending(server) if target < len(self.lines) else {}
                yield Event(
                    f"{titles[server]} to {name}",
                    f"{speed} * {self._crossing(decision, node, target)}",
                    {node: f"{target} - {node}"} | ending,
                    _by_value(node, self.graph.costs[:, target]),
                )

    def arrivals(self, point: DemandPoint, line: Line) -> Iterator[Event]:
        rate = self.figure(point, line, "arrival_rate")
        if point.capacity is not None:
            full, cost = f"({line.jobs} == {point.capacity})", self.figure(point, line, "loss_cost")
            yield Event(f"loss at {point.name}", f"{rate} * {full}", {}, cost)
            rate = f"{rate} * (not {full})"
        yield Event(f"arrival at {point.name}", rate, {line.jobs: 1})

    def departures(self, point: DemandPoint, line: Line, impatience: float) -> Iterator[Event]:
        """Service and abandonment."""
        name, number, jobs = point.name, self.network.node_index(point.name), line.jobs
        present = " + ".join(
            f"({node} == {number}) * ({decision} == {_quoted(name)})"
            for decision, node in zip(self.decisions, self.nodes, strict=True)
        )
        served, speed = f"min({jobs}, {present})", self.figure(point, line, "service_rate")
        ending = {} if self.model.interrupt_jobs else self._ending(0)
        if not line.phases:
            yield Event(f"service at {name}", f"{speed} * {served}", {jobs: -1, **ending})
        if impatience:
            leaving = self.parameter(f"{jobs}_abandonment_rate", impatience)
            waiting = f"max({jobs} - {len(line.phases) or served}, 0)"
            yield Event(f"abandonment at {name}", f"{leaving} * {waiting}", {jobs: -1})
        factors = np.array(point.service_phases) / point.service_rate
        for place, phase in enumerate(line.phases):
            behind = line.phases[place:]
            moved_up = zip(behind, [*behind[1:], "0"], strict=True)
            gone = {jobs: "-1"} | {own: f"{after} - {own}" for own, after in moved_up}
            job, last = f"job {place + 1} at {name}", f"({phase} == {len(factors) - 1})"
            rate = f"{speed} * {_by_value(phase, factors)} * ({served} > {place})"
            yield Event(f"phase of {job}", f"{rate} * (not {last})", {phase: 1})
            yield Event(f"service of {job}", f"{rate} * {last}", gone | ending)
            if impatience:
                waits = f"({present} <= {place}) * ({jobs} > {place})"
                yield Event(f"abandonment of {job}", f"{leaving} * {waits}", gone)


def _impatience(network: Network, given: Any) -> list[float]:
    """Each demand point's rate of abandonment, from one for all, a list, or some by name."""
    count, field = len(network.demand_points), "abandonment_rates"
    if isinstance(given, Mapping):
        rates = [0.0] * count
        for name, rate in given.items():
            if (number := network.node_index(name)) >= count:
                raise InputError(f"{field}: {name!r} is a stage, and has no queue")
            rates[number] = rate
    else:
        rates = list(listed(given, field)) if np.iterable(given) else [given] * count
    if len(rates) != count:
        raise InputError(
            f"{field} needs {count} rates, one for each demand point, not {len(rates)}"
        )
    return [positive(rate, field, zero=True) for rate in rates]


def _check_size(network: Network, servers: int) -> None:
    phased = int((network.phase_counts > 1).sum())
    variables = len(network.demand_points) + servers * (1 + phased)
    if not dynamics(network).interruptible:
        variables += servers
    for what, count, most in (
        ("servers", servers, MAX_SERVERS),
        ("nodes", len(network.nodes), MAX_NODES),
        ("actions", len(network.nodes) ** min(servers, MAX_SERVERS), MAX_ACTIONS),
        ("variables", variables, MAX_VARIABLES),
    ):
        if count > most:
            raise InputError(f"the event model would have {count:,} {what}; the limit is {most:,}")


def to_events(
    network: Network, servers: int, abandonment_rates: Any, holding_cost: Any
) -> EventModel:
    """See `Network.to_events`."""
    _check_size(network, servers := whole(servers, "servers", 1))
    if servers > 1 and not network.interrupt_jobs:
        raise InputError(
            "servers: several servers share out the jobs afresh at each event, so they need "
            "interrupt_jobs = true"
        )
    if not (holding_cost is None or isinstance(holding_cost, str) or callable(holding_cost)):
        raise InputError(f"holding_cost must be a formula in the jobs, not {holding_cost!r}")
    rates = _impatience(network, 0.0 if abandonment_rates is None else abandonment_rates)
    writer, events, costs = _Writer(network, servers), list[Event](), []
    for point, line, rate in zip(network.demand_points, writer.lines, rates, strict=True):
        events += [*writer.arrivals(point, line), *writer.departures(point, line, rate)]
        if holding_cost is None:
            costs.append(f"{writer.figure(point, line, 'holding_cost')} * {line.jobs}")
    events += writer.switches()
    names = list(network.nodes)
    return NetworkEvents(
        variables=writer.variables,
        actions=names if servers == 1 else dict.fromkeys(writer.decisions, names),  # type: ignore[arg-type]
        events=list(map(writer.committing, events)),
        cost=" + ".join(costs) if holding_cost is None else holding_cost,
        allowed=writer.allowed(),
        parameters=writer.parameters,
        layout=Layout(network, writer.nodes, writer.commitments, writer.lines, writer.quantities),
    )
