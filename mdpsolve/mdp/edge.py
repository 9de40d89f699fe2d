"""Which states' actions a truncation may have distorted. This is an estimate, and no proof."""

import numpy as np

from mdpsolve._core.arrays import Bools, Floats
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.chain import discounted_system
from mdpsolve.mdp.choices import period
from mdpsolve.mdp.derived import mixed_chain
from mdpsolve.mdp.model import MDP

#: The name of the set of states in which a truncation cuts some event short.
EDGE = "truncated"
#: An action is in doubt if some choice in its state leads to more than so many steps at the edge.
DOUBTFUL_STEPS = 0.01


def near_edge(mdp: MDP, chances: Floats, decay: float) -> Bools:
    """For the policy with these ``chances``. Without a discount, count the steps beyond the usual."""
    edge = np.zeros(mdp.state_count)
    edge[mdp.state_sets.get(EDGE, [])] = 1
    chain = mixed_chain(mdp, chances, edge[mdp.owners])
    if decay:
        steps = discounted_system(chain, 1.0, decay, Budget()).solve(edge, rtol=1e-9) / period(mdp)
    else:
        steps = np.abs(chain.bias) / period(mdp) + chain.gain
    ahead = np.maximum.reduceat(mdp.transitions @ steps, mdp.starts[:-1])
    return np.maximum(ahead, edge) > DOUBTFUL_STEPS
