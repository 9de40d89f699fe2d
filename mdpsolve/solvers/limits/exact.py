"""A small model's policies in fractions, for limits that leave no room for rounding."""

from fractions import Fraction
from typing import Any

import numpy as np

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.mdp.model import MDP

#: Fractions are used for a policy that visits at most this many states.
EXACT_STATES = 30


def fractions(numbers: Any) -> Any:
    """An array of the same numbers."""
    return np.vectorize(Fraction, [object])(np.asarray(numbers, object))


def exact_policy(mdp: MDP, chances: Floats, states: Ints) -> tuple[Ints, Any]:
    """The choices taken in these states, and by state and choice, their chances."""
    choices = np.flatnonzero(np.isin(mdp.owners, states) & (chances > 0))
    mixing = fractions((mdp.owners[choices] == states[:, None]) * chances[choices])
    return choices, mixing / mixing.sum(axis=1)[:, None]


def exact_visits(rates: Any) -> Any:
    """In an irreducible chain, the visits to each state for one to the first, by state reduction."""
    rates, visits = rates.copy(), fractions(np.ones(len(rates)))
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    for state in range(1, len(rates)):
        visits[state] = visits[:state] @ rates[:state, state]
    return visits
