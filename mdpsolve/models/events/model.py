"""A continuous-time model given by integer variables, actions and events."""

import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mdpsolve._core.budget import Budget, format_count
from mdpsolve._core.errors import InputError, suggestion
from mdpsolve._core.fields import whole
from mdpsolve._core.labels import StateNumber
from mdpsolve.mdp.edge import EDGE
from mdpsolve.mdp.formats.peers import from_rates
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.variables import Grid
from mdpsolve.models.events.decisions import decisions_of, expanded
from mdpsolve.models.events.formulas import TextFormula
from mdpsolve.models.events.outcomes import allowed_actions, choice_rates
from mdpsolve.models.events.reader import Reader, parameter_values

#: A number, text, or a function of the states and one action. The states come as arrays, one
#: attribute for each variable, and the function returns an item for each (or one number).
Formula = float | str | Callable[[Any, Any], ArrayLike]
#: Peak memory for each transition, while a model is built and solved.
BYTES_PER_ENTRY = 90


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happens at random in an `EventModel`, and changes its variables.

    The rate, each effect and the cost may be a number, a formula as text, or a function
    ``(states, action)``, as `EventModel` describes.

    Parameters
    ----------
    name : str
        What error messages call the event.
    rate : float, str or callable
        How often it happens, per unit of time. Make it 0 where the event cannot happen.
    effect : mapping of str to int, str or callable
        What it adds to each variable that it changes.
    cost : float, str or callable, default 0
        A lump cost, paid each time that it happens.

    Examples
    --------
    >>> import mdpsolve
    >>> arrival = mdpsolve.Event("arrival", 0.5, {"jobs": +1})
    >>> service = mdpsolve.Event("service", lambda s, a: 2.0 * (s.jobs > 0), {"jobs": -1})
    >>> service.effect
    {'jobs': -1}
    """

    name: str
    rate: Formula
    effect: Mapping[str, Formula]
    cost: Formula = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class EventModel:
    """A queueing model, or any continuous-time model on integer variables, with a cost to minimise.

    Rates, effects, costs and ``allowed`` may be constants, or functions ``(states, action)``. Such
    a function gets many states at once: ``states`` has an array attribute for each variable. It
    returns an array with an item for each state, or one number. So write it with ``numpy.where``,
    ``&`` and ``|``, and not with ``if``, ``and`` and ``or``. Each may also be a formula as text,
    such as ``"2 * min(jobs, 3)"``, as in a model file.

    Parameters
    ----------
    variables : mapping of str to int, pair or None
        Each variable's greatest value, or a pair ``(least, greatest)``. The least is 0 by
        default, and None means that the variable has no bound on that side.
    actions : sequence, or mapping of str to list
        The labels of the actions; or a list for each of several independent decisions. An action
        is then a tuple, whose parts are also attributes with the decisions' names.
    events : sequence of Event
        What can happen.
    cost : float, str or callable
        The cost per unit of time.
    allowed : bool, str or callable, default True
        In which states each action may be taken.
    parameters : mapping of str to float, optional
        Named numbers, which `replace` changes. A function reads one as ``states.name``.
    policies : mapping of str to str, mapping or callable, optional
        Named rules: a formula that gives the action, one for each decision by name, or a function
        of the states.

    Attributes
    ----------
    unbounded : tuple of str
        The variables that have no greatest value, or no least.

    Raises
    ------
    InputError
        If a variable's name or range is invalid, an action is repeated, an event changes an
        unknown variable, names clash, a formula cannot be read, or there are no variables, actions
        or events.

    Examples
    --------
    A queue whose server can work at the rate 1, or pay to work at the rate 2:

    >>> import mdpsolve
    >>> model = mdpsolve.EventModel(
    ...     variables={"jobs": None},
    ...     actions=[1, 2],
    ...     events=[
    ...         mdpsolve.Event("arrival", 0.5, {"jobs": +1}),
    ...         mdpsolve.Event("service", lambda s, rate: rate * (s.jobs > 0), {"jobs": -1}),
    ...     ],
    ...     cost=lambda s, rate: s.jobs + 4 * (rate == 2),
    ... )
    >>> mdpsolve.solve(model).policy[:5].tolist()
    [1, 1, 1, 2, 2]
    """

    variables: Mapping[str, int | tuple[int | None, int | None] | None]
    actions: Sequence[Any]
    events: Sequence[Event] = field(repr=False)
    cost: Formula = field(repr=False)
    allowed: Formula = field(default=True, repr=False)
    parameters: Mapping[str, float] = field(default_factory=dict)
    policies: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        ranges: dict[str, tuple[int | None, ...]] = {}
        for name, given in dict(self.variables).items():
            low, high = given if isinstance(given, tuple | list) and len(given) == 2 else (0, given)
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"variables: {name!r} must be a Python identifier")
            ends = [end for end in (low, high) if end is not None]
            if not all(isinstance(end, numbers.Integral) for end in ends) or ends != sorted(ends):
                raise InputError(
                    f"variables: {name!r} needs None, a greatest value or (least, greatest), not {given!r}"
                )
            ranges[name] = tuple(None if end is None else int(end) for end in (low, high))
        # Only text can name a decision. To functions, a mapping of actions is a list of its keys.
        events = tuple(self.events)
        formulas = [self.cost, self.allowed, *(getattr(event, "rate", 0) for event in events)]
        has_text = any(isinstance(formula, str | TextFormula) for formula in formulas)
        by_key = any(map(callable, formulas)) and not has_text
        actions = tuple(self.actions) if by_key else expanded(self.actions)
        if not ranges or not actions or not events or len(set(map(str, actions))) < len(actions):
            raise InputError("a model needs variables, events and actions, with no action repeated")
        for event in events:
            if not isinstance(event, Event) or not isinstance(event.effect, Mapping):
                raise InputError(
                    f"events must hold Event values whose effect is a mapping, not {event!r}"
                )
            if unknown := [name for name in event.effect if name not in ranges]:
                name = unknown[0]
                raise InputError(
                    f"event {event.name!r}: unknown variable {name!r}{suggestion(str(name), ranges)}"
                )
        parameters = parameter_values(self.parameters)
        reader = Reader(ranges, parameters, decisions_of(actions))
        self.__dict__.update(
            variables=MappingProxyType(ranges),
            actions=actions,
            parameters=MappingProxyType(parameters),
            allowed=reader.formula(self.allowed, "allowed"),
            cost=reader.formula(self.cost, "cost"),
            events=tuple(map(reader.event, events)),
            policies=MappingProxyType(reader.policies(self.policies)),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        given = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        for name in ("variables", "parameters", "policies"):  # a read-only view does not pickle
            given[name] = dict(given[name])
        return functools.partial(type(self), **given), ()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "EventModel":
        """Read an event model from a TOML file. Nothing in the file is run as code.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        EventModel
            The model, with its parameters and policies.

        Raises
        ------
        InputError
            If the file cannot be read, is not an event model, or is past a limit. The message
            names the event, and the place in a formula.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import mdpsolve
        >>> text = '''
        ... actions = ["serve"]
        ... cost = "jobs"
        ... variables = { jobs = { least = 0 } }
        ... events = [
        ...     { name = "arrival", rate = 1, effect = { jobs = 1 } },
        ...     { name = "service", rate = "2 * (jobs > 0)", effect = { jobs = -1 } },
        ... ]'''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "queue.toml")
        ...     _ = path.write_text(text)
        ...     mdpsolve.EventModel.load(path).unbounded
        ('jobs',)
        """
        from mdpsolve._core.files.disk import about
        from mdpsolve._core.files.toml_file import read_toml

        with about(path):
            return from_description(read_toml(path))

    def replace(self, /, **parameters: float) -> "EventModel":
        """Make a copy with other values of some parameters.

        Parameters
        ----------
        parameters : float
            The new values, as keywords.

        Returns
        -------
        EventModel
            The copy. This model stays as it is.

        Raises
        ------
        InputError
            If the model has no such parameter, or a value is not a finite number.

        Examples
        --------
        >>> import mdpsolve
        >>> model = mdpsolve.EventModel(
        ...     variables={"jobs": 3},
        ...     actions=["wait"],
        ...     events=[mdpsolve.Event("arrival", "arrivals * (jobs < 3)", {"jobs": +1})],
        ...     cost="jobs",
        ...     parameters={"arrivals": 1.0},
        ... )
        >>> model.replace(arrivals=1.5).parameters["arrivals"]
        1.5
        """
        if unknown := [name for name in parameters if name not in self.parameters]:
            known = f"; the model has {', '.join(self.parameters) or 'none'}"
            hint = suggestion(unknown[0], self.parameters) or known
            raise InputError(f"unknown parameter {unknown[0]!r}{hint}")
        return dataclasses.replace(self, parameters={**self.parameters, **parameters})

    @property
    def unbounded(self) -> tuple[str, ...]:
        """The variables that have no greatest value, or no least."""
        return tuple(name for name, ends in variable_ranges(self).items() if None in ends)

    def to_mdp(self, truncate: int | Mapping[str, Any] | None = None) -> MDP:
        """Write the model out as a finite, uniformized MDP.

        An event that would take a variable past its truncation stops it there.

        Parameters
        ----------
        truncate : int or mapping of str to int, optional
            The greatest value of every unbounded variable, or of each by name. It is needed if
            there are any. A variable with no least value stops at minus that number; or give it a
            pair ``(least, greatest)``.

        Returns
        -------
        MDP
            Its state 0 has every variable at its least. Its set ``"truncated"`` holds the states
            where an event is stopped.

        Raises
        ------
        InputError
            If an unbounded variable has no truncation, a rate is negative, an event leaves the
            state space, a state has no action, or the MDP would not fit in memory.

        Examples
        --------
        >>> import mdpsolve
        >>> model = mdpsolve.gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
        >>> model.to_mdp(5).state_count
        6
        """
        grid = truncated_grid(self, truncate)
        size = math.prod(grid.shape)
        Budget().require_memory(
            memory_needed(self, grid), f"a model of {format_count(size)} states"
        )
        allowed = allowed_actions(self, grid)
        owners, codes = np.nonzero(allowed)
        matrix, costs, cut = choice_rates(self, grid, allowed)
        return MDP(
            **from_rates(matrix, owners, action_labels(self)[codes]),
            costs=costs,
            state_labels=grid,
            state_sets={EDGE: np.flatnonzero(cut)},
        )


def action_labels(model: EventModel) -> NDArray[Any]:
    """The actions as an `MDP` has them: numbers if all of them are, and else text."""
    plain = all(isinstance(a, numbers.Real) and not isinstance(a, bool) for a in model.actions)
    return np.array(model.actions if plain else list(map(str, model.actions)))


def description(model: EventModel) -> dict[str, Any] | None:
    """The model as its file has it, in JSON values; or None, if no file could hold it."""
    from mdpsolve.models.events.model_file import arguments

    def written(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: written(part) for key, part in item.items() if part is not None}
        if isinstance(item, list):
            return list(map(written, item))
        if isinstance(item, np.generic):
            return item.item()
        return item.text if isinstance(item, TextFormula) else item

    decisions, ranges = decisions_of(model.actions), variable_ranges(model)
    actions = decisions.get("action", decisions)
    document = written(
        {item.name: getattr(model, item.name) for item in dataclasses.fields(EventModel)}
        | {
            "actions": actions,
            "variables": {name: {"least": x[0], "greatest": x[1]} for name, x in ranges.items()},
            "events": list(map(vars, model.events)),
        }
    )
    try:
        reread = expanded(arguments(document)["actions"])
    except InputError:
        return None
    return document if reread == model.actions else None


def from_description(document: Any) -> EventModel:
    """The model of a parsed file, or of a `description`."""
    from mdpsolve.models.events.model_file import arguments

    given = arguments(document)
    given["events"] = [Event(**event) for event in given["events"]]
    given["actions"] = expanded(given["actions"])
    return EventModel(**given)


def variable_ranges(model: EventModel) -> Mapping[str, tuple[Any, Any]]:
    """Each variable's least and greatest value: the form in which a model keeps ``variables``."""
    return model.variables  # type: ignore[return-value]


def truncated_grid(model: EventModel, truncate: int | Mapping[str, Any] | None) -> Grid:
    """The states, with each unbounded variable held within ``truncate``."""
    limits = truncate if isinstance(truncate, Mapping) else dict.fromkeys(model.unbounded, truncate)
    if unknown := [name for name in limits if name not in model.unbounded]:
        raise InputError(f"truncate: {unknown[0]!r} is not an unbounded variable")
    ranges = dict(variable_ranges(model))
    for name in model.unbounded:
        (low, high), given, field = ranges[name], limits.get(name), f"truncate for {name!r}"
        if low is None:
            paired = isinstance(given, tuple | list) and len(given) == 2
            low, given = given if paired else (-whole(given, field, 0), given)  # type: ignore[misc]
            low = whole(low, field, -(2**62))
        ranges[name] = low, whole(given if high is None else high, field, low)
    return Grid(ranges)


def origin(model: EventModel, grid: Any) -> int | None:
    """The state for single figures, where that is not state 0: a variable with no least is nearest 0."""
    ranges = variable_ranges(model)
    values = [
        min(max(0, low), high) if ranges[name][0] is None else low
        for name, (low, high) in grid.ranges.items()
    ]
    return StateNumber(grid.index(values)) or None


def memory_needed(model: EventModel, grid: Grid) -> int:
    """The bytes that it takes to solve the model on these states."""
    return BYTES_PER_ENTRY * math.prod(grid.shape) * len(model.actions) * (len(model.events) + 1)
