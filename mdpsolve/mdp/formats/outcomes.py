"""An MDP as a list of outcomes with named states: from dictionaries, Gymnasium, or a function."""

import numbers
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import first_true, frozen
from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.errors import InputError
from mdpsolve._core.labels import FoundStates, plain_label
from mdpsolve.mdp.formats.peers import Arguments
from mdpsolve.mdp.inputs import ROW_SUM_TOLERANCE, vector

_SHAPE = "(chance, next state, payoff), perhaps with whether that ends the episode"
#: Gymnasium's wrappers that change no step. `MDP.from_gymnasium` says that a time limit is ignored.
_PASSIVE_WRAPPERS = {
    "HumanRendering",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}


@dataclass(frozen=True, slots=True)
class _Ended:
    """Where an episode goes when it ends in a state that would otherwise go on."""

    state: Hashable


def _by_action(actions: Any) -> Mapping[Any, Any]:
    """A state's outcomes. In a list, the actions are numbered."""
    return actions if isinstance(actions, Mapping) else dict(enumerate(actions))


class Outcomes:
    """States are numbered as they appear. One that never gets an action ends the process."""

    def __init__(self, states: Iterable[Hashable] = ()) -> None:
        self.states: dict[Hashable, int] = {}
        self.choices: dict[tuple[int, Any], int] = {}
        self._rows, self._columns = array("q"), array("q")
        self._chances, self._payoffs = array("d"), array("d")
        for state in states:
            self.number(state)

    def number(self, state: Hashable) -> int:
        """The number of a state, which may be new."""
        return self.states.setdefault(state, len(self.states))

    def add(
        self, state: Hashable, action: Any, after: Hashable, chance: float, payoff: float
    ) -> int:
        """Note one outcome, and return the number of its choice. Those with one next state add up."""
        if not chance >= 0:
            raise InputError(f"state {state!r}, action {action!r}: a probability is {chance}")
        row = self.choices.setdefault((self.number(state), action), len(self.choices))
        self._rows.append(row)
        self._columns.append(self.number(after))
        self._chances.append(chance)
        self._payoffs.append(payoff if chance else 0.0)
        return row

    def add_state(
        self, state: Hashable, actions: Any, ends: Callable[[Hashable], Hashable]
    ) -> None:
        """Note a state's outcomes by action. ``ends`` says where an episode that ends somewhere goes."""
        self.number(state)
        if not isinstance(actions, Mapping | list | tuple):
            raise InputError(f"state {state!r} must have a dictionary from actions to outcomes")
        for action, outcomes in _by_action(actions).items():
            try:
                if not len(outcomes := list(outcomes)):
                    raise ValueError
                for chance, after, payoff, *done in outcomes:
                    (over,) = done or [False]
                    if not isinstance(chance, numbers.Real) or not isinstance(payoff, numbers.Real):
                        raise TypeError
                    self.add(
                        state, action, ends(after) if over else after, float(chance), float(payoff)
                    )
            except InputError:
                raise
            except (TypeError, ValueError):
                raise InputError(
                    f"state {state!r}, action {action!r} must have a list of outcomes, each {_SHAPE}"
                ) from None

    def arguments(self, maximize: bool) -> Arguments:
        """For `MDP`."""
        if not self.choices:
            raise InputError("there are no transitions")
        rows, chances = np.array(self._rows), np.array(self._chances)
        sums, earned = (np.bincount(rows, part) for part in (chances, chances * self._payoffs))
        owners, actions = zip(*self.choices, strict=True)
        if not all(isinstance(action, numbers.Real) for action in actions):
            actions = tuple(str(plain_label(action)) for action in actions)
        if (row := first_true(sums == 0)) is not None:
            state = list(self.states)[owners[row]]
            raise InputError(f"state {state!r}, action {actions[row]!r}: every probability is 0")
        end = "end" if "end" not in self.states else "end of the episode"
        states = list(self.states)
        endings = {n: plain_label(x.state) for n, x in enumerate(states) if isinstance(x, _Ended)}
        labels = (end if isinstance(state, _Ended) else plain_label(state) for state in states)
        return {
            "transitions": sparse.csr_array(
                (chances, (rows, self._columns)), (len(sums), len(self.states))
            ),
            "states": owners,
            "actions": actions,
            "state_labels": FoundStates(labels, endings),
            "state_sets": {end: list(endings)},
            "rewards" if maximize else "costs": earned / sums,
            "episodic": True,
        }


def _numbered(nested: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """JSON turns numbers that are keys into text, and leaves those that are next states as they are."""

    def back(keyed: Any) -> Any:
        digits = isinstance(keyed, Mapping) and all(
            isinstance(k, str) and k.isdecimal() for k in keyed
        )
        return {int(key): value for key, value in keyed.items()} if digits else keyed

    try:
        first = next(
            o for actions in nested.values() for outcomes in actions.values() for o in outcomes
        )
        if isinstance(first[1], int):
            return {state: back(actions) for state, actions in back(nested).items()}
    except (AttributeError, LookupError, StopIteration, TypeError):
        pass  # a fault of shape is named where it is met
    return nested


def from_dict(nested: Any, maximize: bool) -> Arguments:
    """See `MDP.from_dict`."""
    if not isinstance(nested, Mapping):
        raise InputError(f"outcomes must be a dictionary by state, not {type(nested).__name__}")
    found = Outcomes(nested := _numbered(nested))

    def ends(state: Hashable) -> Hashable:
        outcomes = _by_action(nested.get(state, {})).values()
        rests = all(
            after == state and not payoff for each in outcomes for _, after, payoff, *_ in each
        )
        return state if rests else _Ended(state)

    for state, actions in nested.items():
        found.add_state(state, actions, ends)
    return found.arguments(maximize)


def _warn_of_changes(environment: Any) -> None:
    changes = []
    while (inner := getattr(environment, "env", None)) is not None:
        if type(environment).__name__ not in _PASSIVE_WRAPPERS:
            changes.append(f"the wrapper {type(environment).__name__}")
        environment = inner
    if getattr(environment, "fickle_passenger", False):
        changes.append("fickle_passenger")
    if changes:
        warn_caller(
            f"the dictionary P is not the whole environment: the model leaves out {', '.join(changes)}"
        )


def _with_terminal_states(nested: Mapping[Any, Any], first: list[int]) -> tuple[Any, list[Any]]:
    """A valid dictionary, changed so that a state rests if episodes end there and none passes through.

    Also those states.
    """
    outcomes = {state: _by_action(actions) for state, actions in nested.items()}
    onward, terminal = dict[Any, set[Any]](), set[Any]()
    for state, actions in outcomes.items():
        for chance, after, _, *done in (outcome for each in actions.values() for outcome in each):
            if chance:
                (terminal if any(done) else onward.setdefault(state, set())).add(after)
    live, fresh = set(first), set(first)
    while fresh := set().union(*(onward.get(state, ()) for state in fresh)) - live:
        live |= fresh
    for state in (terminal - live) & outcomes.keys():
        outcomes[state] = {action: [(1, state, 0)] for action in outcomes[state]}
    return outcomes, list(terminal - live)


def from_gymnasium(environment: Any) -> Arguments:
    """See `MDP.from_gymnasium`."""
    inner = getattr(environment, "unwrapped", environment)
    nested = getattr(inner, "P", environment)
    if not isinstance(nested, Mapping):
        raise InputError(
            "the environment has no dictionary P of its transitions, as the toy-text ones do"
        )
    _warn_of_changes(environment)
    arguments = from_dict(nested := _numbered(nested), True)
    given = getattr(inner, "initial_state_distrib", getattr(inner, "isd", None))
    if given is None:
        return arguments
    chances = vector(given, len(nested), "initial_state_distrib")
    first = np.flatnonzero(chances).tolist()
    if chances.min() < 0 or abs(chances.sum() - 1) > ROW_SUM_TOLERANCE or set(first) - set(nested):
        raise InputError("initial_state_distrib must be a distribution over the states of P")
    nested, terminal = _with_terminal_states(nested, first)
    arguments = from_dict(nested, True)
    labels = arguments["state_labels"]
    initial = [labels.numbers[state] for state in first]
    labels.start = frozen(np.bincount(initial, chances[first] / chances.sum(), len(labels)))
    ends = [*(labels.numbers[state] for state in terminal), *labels.endings]
    arguments["state_sets"] = {"init": initial, "end": ends}
    return arguments


def from_function(
    successors: Callable[[Any], Any], start: Hashable, maximize: bool, most: int
) -> Arguments:
    """See `MDP.from_function`."""
    found, done = Outcomes([start]), 0
    while done < len(found.states):
        # The newest states are at the end of the dictionary.
        fresh = [
            state
            for state, _ in zip(
                reversed(found.states), range(len(found.states) - done), strict=False
            )
        ]
        done = len(found.states)
        for state in reversed(fresh):
            if not isinstance(state, _Ended):
                found.add_state(state, successors(state) or {}, _Ended)
            if len(found.states) > most:
                raise InputError(
                    f"more than max_states = {most:,} states can be reached from the start"
                )
    return found.arguments(maximize)
