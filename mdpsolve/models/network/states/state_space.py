"""The paper's box of states, and the map between its states and their indices."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpsolve._core.arrays import Ints
from mdpsolve._core.budget import format_count
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import listed, whole
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.dynamics.queue import UNLIMITED
from mdpsolve.models.spaces.region import Region


class State(NamedTuple):
    """A state of a network: where the server is, and the jobs in each queue.

    Attributes
    ----------
    node : str
        The name of the server's node (v). In `Network.to_mdp`, a changeover or a job that cannot
        be interrupted has a name of its own, such as ``"a -> b"`` or ``"a (busy)"``.
    jobs : tuple of int
        The number of jobs at each demand point (x), in node order.
    phases : tuple of int, optional
        For each queue, how many service phases its first job has finished. None when all
        service is exponential.
    last_emptied : str, optional
        The last demand point at which the server saw no jobs (w). Only the augmented model has
        it: see `Network.to_mdp`.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> labels = network.to_mdp(3).state_labels
    >>> labels[labels.index(mdpsolve.State("b", (2, 1)))]
    State(node='b', jobs=(2, 1))
    """

    node: str
    jobs: tuple[int, ...]
    phases: tuple[int, ...] | None = None
    last_emptied: str | None = None

    def __repr__(self) -> str:
        fields = (
            f"{name}={value!r}" for name, value in self._asdict().items() if value is not None
        )
        return f"State({', '.join(fields)})"


def state_at(model: Dynamics, node: int, levels: Ints) -> State:
    """The state with the given node number and levels."""
    jobs, phases = model.jobs_and_phases(levels)
    done = tuple(phases.tolist()) if model.phase_counts.max() > 1 else None
    return State(model.nodes[node], tuple(jobs.tolist()), done)


def levels_of(model: Dynamics, jobs: Sequence[int], phases: Sequence[int] | None = None) -> Ints:
    """The level of each queue, from its jobs and the phases that its first job has done."""
    size = len(model.queues)
    counts = listed(jobs, "jobs")
    done = [0] * size if phases is None else listed(phases, "phases")
    for field, values in (("jobs", counts), ("phases", done)):
        if len(values) != size:
            raise InputError(
                f"{field} needs {size} counts, one for each demand point, not {len(values)}"
            )
    levels: list[int] = []
    for name, length, count, finished in zip(
        model.nodes, model.phase_counts.tolist(), counts, done, strict=False
    ):
        where = f"at {name!r}"
        if whole(count, f"jobs {where}") > 10**12:
            raise InputError(f"jobs {where} must be at most 1e12")
        if count > (most := model.capacities[len(levels)]):
            raise InputError(f"jobs {where}: {count} is more than its capacity, {most}")
        if whole(finished, f"phases {where}") >= (length if count else 1):
            raise InputError(f"phases {where}: no job there can have finished {finished}")
        levels.append(int(count) * length - int(finished))
    return np.array(levels, np.int64)


#: The most jobs in every queue, or in each.
Limits = int | tuple[int, ...]


def truncation(model: Dynamics, truncate: Any) -> Limits:
    """Read a limit for all queues, or for each in order or by name. A capacity serves as one."""
    names = model.nodes[: len(model.queues)]
    if truncate is None or isinstance(truncate, Mapping):
        limits = dict(enumerate(model.capacities.tolist()))
        for name, limit in (truncate or {}).items():
            if (queue := model.node_index(name)) >= len(names):
                raise InputError(f"truncate: {name!r} is a stage, and has no queue")
            limits[queue] = whole(limit, f"truncate for {names[queue]!r}")
        if missing := [names[queue] for queue, limit in limits.items() if limit == UNLIMITED]:
            raise InputError(f"truncate: {missing[0]!r} has no capacity, and so needs a limit")
        return tuple(limits.values())
    if isinstance(truncate, str) or not isinstance(truncate, Iterable) or not np.ndim(truncate):  # type: ignore[arg-type]
        return whole(truncate, "truncate")
    if len(given := list(truncate)) != len(names):
        raise InputError(
            f"truncate needs one limit, or {len(names)}, one for each demand point, not {len(given)}"
        )
    return truncation(model, dict(zip(names, given, strict=True)))


def box_jobs(model: Dynamics, truncate: Limits) -> list[int]:
    """The most jobs in each queue, within its capacity."""
    limits = truncate if isinstance(truncate, tuple) else (truncate,) * len(model.queues)
    pairs = zip(limits, model.capacities.tolist(), strict=True)
    return [limit if most == UNLIMITED else min(limit, most) for limit, most in pairs]


def box_size(model: Dynamics, truncate: Limits) -> int:
    """The number of level vectors within a truncation."""
    pairs = zip(box_jobs(model, truncate), model.queues, strict=True)
    return math.prod(jobs * queue.step + 1 for jobs, queue in pairs)


def box_region(model: Dynamics, truncate: Limits) -> Region:
    """Those vectors."""
    return Region.box(box_jobs(model, truncate) * model.phase_counts)


def describe_box(model: Dynamics, truncate: Limits, copies: int = 1) -> str:
    """The size of a box, to begin a message about a limit."""
    states = copies * len(places_of(model)) * box_size(model, truncate)
    return f"truncate: {truncate} gives {format_count(states)} states"


class StateSpace(Sequence[State]):
    """The states of `Network.to_mdp`, computed on demand. w varies slowest, then the node."""

    def __init__(self, model: Dynamics, region: Region, augmented: bool = False) -> None:
        self._network, self._region, self._augmented = model, region, augmented
        self._places = places_of(model).names

    def __len__(self) -> int:
        copies = len(self._network.queues) if self._augmented else 1
        return copies * len(self._places) * self._region.size

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index if isinstance(index, slice) else operator.index(index)]
        if isinstance(chosen, range):
            return [self[item] for item in chosen]
        rest, vector = divmod(chosen, self._region.size)
        emptied, place = divmod(rest, len(self._places))
        state = state_at(self._network, 0, self._region.vectors(np.array([vector]))[0])
        state = state._replace(node=self._places[place])
        return (
            state._replace(last_emptied=self._network.nodes[emptied]) if self._augmented else state
        )

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        """The index of a `State`, or of a ``(node, jobs)`` pair."""
        model, state = self._network, State(*value)
        vector = int(self._region.index(levels_of(model, state.jobs, state.phases)[None])[0])
        emptied = 0 if state.last_emptied is None else model.node_index(state.last_emptied)
        if (state.last_emptied is not None) != self._augmented:
            raise InputError("last_emptied must be given in the augmented model, and only there")
        places = self._places
        place = places.index(state.node) if state.node in places else model.node_index(state.node)
        found = (emptied * len(places) + place) * self._region.size
        if vector < 0 or found + vector not in range(len(self))[start:stop]:
            raise InputError(f"{state} is not in the state space")
        return found + vector

    def __contains__(self, value: object) -> bool:
        try:
            self.index(value)
        except (InputError, TypeError):
            return False
        return True

    def __repr__(self) -> str:
        return f"StateSpace(states={len(self)})"


def describe_limits(truncate: Limits) -> str:
    """A truncation, in words."""
    if isinstance(truncate, tuple):
        return f"at most {', '.join(map(str, truncate))} jobs in the queues"
    return f"at most {truncate} jobs a queue"
