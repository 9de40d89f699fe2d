"""The least or greatest chance of reaching a set of states."""

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import TINY, Bools, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.finite_horizon import backward_induction
from mdpsolve.solvers.outcome import Outcome
from mdpsolve.solvers.shaping import shaped
from mdpsolve.solvers.total.solve import total_cost, unknown


def _ever(mdp: MDP, target: Bools, sign: float, rtol: float, budget: Budget) -> Outcome:
    """Graph searches find where the chance is 0 or 1. For the rest, it is a total cost until those."""
    structure, picks = Structure(mdp, budget), np.array(mdp.starts[:-1])
    moving = ~target[structure.owners]
    if mdp.maximize:
        never = ~structure.attract(target, moving, picks.copy())
        surely = structure.reach_surely(target, picks)[0]
    else:
        never = structure.avoid(target, picks)
        surely = ~structure.attract(never, moving, picks.copy())
    known, zeros = sign * surely, np.zeros(mdp.choice_count)
    costs, errors = shaped(mdp, zeros, zeros, known)
    found = total_cost(mdp, costs, never | surely, rtol, budget, errors, structure)
    underflow = TINY * ~(never | surely)
    return found._replace(
        values=found.values + known,
        lower=found.lower + known - underflow,
        upper=found.upper + known + underflow,
        choices=np.where(never | surely, picks, found.choices),
    )


def reach(
    mdp: MDP, target: Bools, steps: int | None, rtol: float, budget: Budget, fixed: Ints | None
) -> Outcome:
    """Ever, or within so many ``steps``, perhaps by ``fixed`` choices. The payoffs must be 0."""
    sign = -1.0 if mdp.maximize else 1.0
    if steps is None:
        try:
            found = _ever(mdp, target, sign, rtol, budget)
        except OutOfTimeError:
            found = unknown(mdp, budget)
    else:
        held, owners = target[mdp.owners], mdp.owners
        stays = sparse.csr_array(
            (1.0 * held, owners, np.arange(len(held) + 1)), mdp.transitions.shape
        )
        rows = sparse.diags_array(1.0 * ~held) @ mdp.transitions + stays
        absorbed = MDP(rows, states=owners, costs=mdp.payoffs)
        found = backward_induction(absorbed, steps, 0.0, sign * target, budget, fixed)
    values, lower, upper = (
        np.clip(part, min(sign, 0), max(sign, 0))
        for part in (found.values, found.lower, found.upper)
    )
    return found._replace(values=values, lower=lower, upper=upper)
