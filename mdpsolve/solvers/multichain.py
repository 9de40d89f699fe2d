"""Every run ends in an end component. Given the best gain of each, choose where to end."""

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve.mdp.model import MDP
from mdpsolve.solvers.outcome import Outcome
from mdpsolve.solvers.total.solve import total_cost


def best_ending(
    mdp: MDP, component: Ints, lower: Floats, upper: Floats, staying: Ints, rtol: float
) -> Outcome:
    """The bounds are by component, and ``staying`` attains them. The result's values are its gains."""
    size, count, rows = mdp.state_count, len(lower), mdp.transitions
    firsts = np.unique(np.append(-1, component), return_index=True)[1][1:] - 1
    wider = sparse.csr_array((rows.data, rows.indices, rows.indptr), (mdp.choice_count, size + 1))
    stops = sparse.csr_array((np.ones(count + 1), np.full(count + 1, size), np.arange(count + 2)))
    owners = np.concatenate([mdp.owners, firsts, [size]])
    ending = MDP(sparse.vstack([wider, stops]), states=owners, costs=np.zeros(len(owners)))
    order, goal = np.argsort(owners, kind="stable"), np.arange(size + 1) == size
    # These get no time limit, so that even a solve cut short has a policy and bounds.
    least, found = (
        total_cost(ending, np.r_[np.zeros(mdp.choice_count), gains, 0][order], goal, rtol, Budget())
        for gains in (lower, upper)
    )
    choices = order[found.choices[:size]]
    settles = np.append(choices[firsts] >= mdp.choice_count, False)[component]
    gain = (least.values + found.values)[:size] / 2
    return found._replace(
        values=gain,
        gain=gain,
        choices=np.where(settles, staying, choices),
        lower=least.lower[:size],
        upper=found.upper[:size],
    )
