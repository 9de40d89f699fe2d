"""Howard's policy iteration, with exact sparse evaluation."""

from collections.abc import Iterator

import numpy as np

from mdpsolve._core.arrays import HUGE, Floats, Ints
from mdpsolve._core.budget import Budget, Stop
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.chain import discounted_system, limited
from mdpsolve.mdp.choices import summary, typical_payoff
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure
from mdpsolve.solvers.bellman.sparse_operator import SparseOperator
from mdpsolve.solvers.long_run.value_iteration import Done, Iterate

#: Chances of a restart, as shares of the greatest chance of a move. Each one's optimal policy is a
#: safe start for the next.
RESTART_SHARES = (1e-3, 1e-6, 1e-9)
#: A width above this share of a typical payoff is blamed on the policy, and not on the model.
ILL_CONDITIONED = 1e-10
#: So many steps in a row with no progress end the search.
IDLE_STEPS = 20


def first_least(scores: Floats, starts: Ints) -> Ints:
    """For each run of ``scores``, the position of its first least item."""
    least = np.repeat(np.minimum.reduceat(scores, starts[:-1]), np.diff(starts))
    hits = np.flatnonzero(~(scores > least))
    return hits[np.searchsorted(hits, starts[:-1])]


def improved(operator: SparseOperator, values: Floats, choices: Ints, noise: float) -> Ints:
    """The greedy policy, except that a choice stands unless it is beaten by more than noise."""
    residuals = operator.residuals(values)
    best = first_least(residuals, operator.mdp.starts)
    return np.where(residuals[best] < residuals[choices] - noise, best, choices)


def _evaluate(
    operator: SparseOperator, choices: Ints, blocks: Ints, structure: Structure, budget: Budget
) -> Floats:
    """Relative values. A policy with several classes in a block is first steered to the best."""
    first = operator.mdp.starts[:-1]
    chain = limited(operator.chain(choices - first), budget)
    if operator.restart:
        system = discounted_system(chain, 1 - operator.restart, operator.rows.decay, budget)
        values = system.solve(chain.costs)
        return np.asarray(values - values[0])
    if chain.classes.max() > blocks.max():
        recurrent = np.flatnonzero(chain.classes >= 0)
        gains = chain.class_gains[chain.classes[recurrent]]
        ranked = recurrent[np.lexsort((gains, blocks[recurrent]))]
        best = ranked[np.unique(blocks[ranked], return_index=True)[1]]
        structure.steer(np.isin(chain.classes, chain.classes[best]), choices)
        chain = limited(operator.chain(choices - first), budget)
    return np.array(chain.relative_values)


def _iterate(
    operator: SparseOperator,
    done: Done,
    budget: Budget,
    values: Floats,
    choices: Ints,
    blocks: Ints,
) -> Iterate:
    bounds, structure, seen = operator.bellman(values), Structure(operator.mdp), set()
    choices = choices.astype(np.int64)
    stop: Stop | None = None
    records, idle = np.full(3, np.inf), 0
    while not (stop := budget.exhausted()):
        seen.add(hash(choices.tobytes()))
        try:
            with np.errstate(all="ignore"):
                found = _evaluate(operator, choices, blocks, structure, budget)
        except OutOfTimeError:
            continue
        if not np.abs(found).max() < HUGE:
            return Iterate(values, bounds._replace(rounding=np.inf), len(seen), "rounding")
        values = found
        bounds = operator.bellman(values)
        if done(bounds):
            break
        previous, choices = choices, improved(operator, values, choices, 2 * bounds.rounding)
        # In exact arithmetic no policy comes twice, so one that does marks the limit of rounding.
        # Nor do many come in a row with no progress of any kind, as they can among ties.
        marks = np.array([bounds.width, operator.residuals(values)[previous].max(), values.sum()])
        idle = idle + 1 if (marks >= records).all() else 0
        records = np.minimum(records, marks)
        if hash(choices.tobytes()) in seen or idle > IDLE_STEPS:
            stop = "rounding"
            break
    return Iterate(values, bounds, len(seen), stop)


def _vanishing_discount(mdp: MDP, choices: Ints, budget: Budget) -> Iterator[tuple[Floats, Ints]]:
    """Relative values and an optimal policy, for discounts ever nearer 1.

    On the way to the optimum, policy iteration can meet a policy whose values overflow double
    precision, such as one that must fight a drift to reach its recurrent class. Discounting rules
    that out.
    """
    for share in RESTART_SHARES:
        operator = SparseOperator(mdp, share * summary(mdp).most_leaving)
        zeros = np.zeros(mdp.state_count)
        found = _iterate(operator, lambda _: False, budget, zeros, choices, zeros.astype(np.int64))
        yield found.values, (choices := operator.rows.chosen.astype(np.int64))


def policy_iteration(
    operator: SparseOperator,
    done: Done,
    budget: Budget,
    values: Floats | None = None,
    *,
    choices: Ints | None = None,
    blocks: Ints | None = None,
) -> Iterate:
    """Improve until ``done``, from ``choices`` or else from the policy that is greedy for ``values``.

    Without a discount, the model must have one maximal end component, or be made of several
    separate ones, numbered by state in ``blocks``.
    """
    values = np.zeros(operator.states) if values is None else values
    blocks = np.zeros(operator.states, np.int64) if blocks is None else blocks
    operator.bellman(values)
    choices = np.array(operator.rows.chosen) if choices is None else choices
    found = _iterate(operator, done, budget, values, choices, blocks)
    tolerable = ILL_CONDITIONED * typical_payoff(operator.mdp)
    if found.stop == "rounding" and not operator.restart and found.bounds.width > tolerable:
        # Discounted values bound the gain too, and may do so best where exact ones are lost in noise.
        stages = list(_vanishing_discount(operator.mdp, choices, budget))
        tries = [found, _iterate(operator, done, budget, values, stages[-1][1], blocks)]
        sweeps = sum(each.sweeps for each in tries)
        tries += [
            Iterate(h, operator.bellman(h), 0, "rounding") for h, _ in stages if not blocks.any()
        ]
        found = min(tries, key=lambda each: (each.stop is not None, each.bounds.width))
        found = found._replace(sweeps=sweeps)
        if found.stop and done(found.bounds):
            found = found._replace(stop=None)
        operator.bellman(found.values)
    return found
