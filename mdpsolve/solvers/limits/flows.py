"""Occupation measures: how often a policy takes each choice. Any mixture of them is another."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import MarkovChain, limited
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.outcome import Outcome

#: Up to this many states, even the rarest one's share is found to full relative accuracy.
DENSE_STATES = 200
#: A state that is visited gets at least this share, so that a mixture keeps its choice there.
LEAST_SHARE = 1e-150
#: As a tolerance, this asks a solver for all that rounding allows.
FINEST_RTOL = 1e-15


class Flow(NamedTuple):
    """The ``amounts`` of some ``choices``. A ``cycle`` can be added to a policy any number of times."""

    choices: Ints
    amounts: Floats
    cycle: bool = False


class Priced(NamedTuple):
    """A proven bound below every policy's figure, and the flow of a policy that is near it."""

    lower: float
    flow: Flow | None


class Flows(ABC):
    """What the search needs of a criterion. Costs are by choice, and are minimised.

    A flow may use only the choices ``rows``.
    """

    def __init__(self, mdp: MDP, rows: Ints, budget: Budget) -> None:
        self.mdp, self.rows, self.budget, self.iterations = mdp, rows, budget, 0
        #: By state, the choice for where a mixture never goes.
        self.picks = np.array(mdp.starts[:-1], np.int64)

    @abstractmethod
    def cheapest(self, costs: Floats, rtol: float) -> Priced:
        """Solve the problem with these costs and no limits."""

    @abstractmethod
    def balance(self) -> tuple[sparse.csr_array, Floats]:
        """The equations that make amounts of the ``rows`` a flow."""

    @abstractmethod
    def evaluate(self, chain: MDP, rtol: float) -> Outcome:
        """For a model with one choice a state. Its bounds are the same in every state."""

    @abstractmethod
    def exactly(self, chances: Floats, rows: Floats) -> Any:
        """In fractions, a policy's figures for the cost and the side costs; or None if out of reach."""

    @abstractmethod
    def is_split(self, chances: Floats, amounts: Floats) -> bool:
        """Whether the flow has separate parts, so that its policy does not bring it about."""

    def link(self, amounts: Floats) -> Flow | None:
        """A flow that is as cheap at the latest prices, and joins the parts of a split one."""
        return None

    def chances(self, amounts: Floats) -> Floats:
        """The policy of a flow."""
        owners = self.mdp.owners
        visits = np.bincount(owners, amounts)
        chances = amounts / np.where(visits > 0, visits, 1)[owners]
        chances[self.picks[visits == 0]] = 1
        return chances


def infeasible() -> InputError:
    """The refusal, for when it has been proven."""
    return InputError("constraints: no policy meets them all")


def net_outflow(mdp: MDP, discount: float) -> sparse.csr_array:
    """By state and choice: what leaves the state, less what arrives."""
    own = sparse.eye_array(mdp.state_count, format="csr")[mdp.owners]
    return sparse.csr_array((own - discount * mdp.transitions).T)


def shares(moves: sparse.csr_array, budget: Budget) -> Floats:
    """The stationary distribution of an irreducible chain.

    A small one is reduced state by state, with no subtraction (Grassmann, Taksar and Heyman, 1985).
    """
    size = moves.shape[0]
    if size > DENSE_STATES:
        chain = limited(MarkovChain(moves, np.zeros(size)), budget)
        return np.maximum(chain.stationary_distribution(), LEAST_SHARE)
    rates, found = moves.toarray(), np.ones(size)
    for last in range(size - 1, 0, -1):
        rates[:last, last] /= max(rates[last, :last].sum(), LEAST_SHARE)
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    for state in range(1, size):
        found[state] = found[:state] @ rates[:state, state]
        found[: state + 1] /= found[: state + 1].sum()
    return np.maximum(found, LEAST_SHARE)


def recurrent_flow(mdp: MDP, choices: Ints, costs: Floats, budget: Budget) -> Flow:
    """The shares of the steps in the cheapest recurrent class of a policy."""
    chain = limited(MarkovChain(mdp.transitions[choices], costs[choices]), budget)
    best = chain.class_gains.argmin() if chain.classes.max() > 0 else 0
    states = np.flatnonzero(chain.classes == best)
    return Flow(choices[states], shares(chain.rates[states][:, states], budget))
