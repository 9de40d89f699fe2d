"""Models and chains made from an MDP: with fewer choices, other costs, or a randomised policy."""

import copy

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, frozen
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.choices import durations, payoff_argument, period, timed
from mdpsolve.mdp.model import MDP


def _mixing(mdp: MDP, chances: Floats) -> sparse.csr_array:
    return sparse.csr_array((chances, np.arange(mdp.choice_count), mdp.starts))


def mixed_chain(mdp: MDP, chances: Floats, costs: Floats) -> MarkovChain:
    """The chain of a policy that takes each choice with the given chance."""
    mixing = _mixing(mdp, chances)
    return MarkovChain(mixing @ mdp.transitions / period(mdp), mixing @ costs)


def restricted(mdp: MDP, rows: Ints) -> MDP:
    """The model with only these choices, in order, on their states. They must not lead to others."""
    states, owners = np.unique(mdp.owners[rows], return_inverse=True)
    whole = len(states) == mdp.state_count
    return MDP(
        mdp.transitions[rows] if whole else mdp.transitions[rows][:, states],
        states=owners,
        actions=mdp.actions[rows],
        state_labels=mdp.state_labels if whole else None,
        state_sets=mdp.state_sets if whole else None,
        time_step=period(mdp),
        **payoff_argument(mdp, mdp.payoffs[rows]),
    )


def with_costs(mdp: MDP, costs: Floats, maximize: bool = False) -> MDP:
    """The same model, with these costs to minimise; or with these rewards."""
    other = copy.copy(mdp)
    other.__dict__.update(payoffs=frozen(costs), maximize=maximize, _unpaid=False)
    return other


def mixed(mdp: MDP, chances: Floats) -> MDP:
    """The model with one choice a state, which takes the old ones with these chances.

    It has the label of the likeliest.
    """
    mixing = _mixing(mdp, chances)
    times = durations(mdp)
    other = MDP(
        mixing @ mdp.transitions,
        states=np.arange(mdp.state_count),
        actions=mdp.actions[np.lexsort((-chances, mdp.owners))[mdp.starts[:-1]]],
        state_labels=mdp.state_labels,
        state_sets=mdp.state_sets,
        time_step=period(mdp),
        **payoff_argument(mdp, mixing @ mdp.payoffs),
    )
    return timed(other, None if times is None else mixing @ times)
