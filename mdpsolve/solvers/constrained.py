"""The long-run average, subject to limits on the averages of further costs."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.display.caller import warn_caller
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.choices import durations, least_payoff, summary
from mdpsolve.mdp.derived import mixed, restricted, with_costs
from mdpsolve.mdp.inputs import vector
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.structure import Structure, groups
from mdpsolve.solvers.driver import LongRun
from mdpsolve.solvers.limits.exact import EXACT_STATES, exact_policy, exact_visits, fractions
from mdpsolve.solvers.limits.flows import (
    Flow,
    Flows,
    Priced,
    infeasible,
    net_outflow,
    recurrent_flow,
    shares,
)
from mdpsolve.solvers.limits.search import Problem, best_within
from mdpsolve.solvers.outcome import Outcome, is_tight
from mdpsolve.solvers.ratio import least_ratio

#: Choices tie if their residuals differ by less than this share of their terms.
TIE_RTOL = 1e-9


@dataclass(frozen=True, eq=False)
class Constraint:
    """A limit on a further cost, for `solve`: on its average, or with a discount or goal, its total.

    The best policy within the limit may have to randomise: see `Solution`'s ``action_chances``.

    Parameters
    ----------
    costs : array_like or callable
        A number for each choice, or a function that makes those numbers from the arrays
        ``mdp.owners`` and ``mdp.actions``. It must be a function if the model's choices were
        not given in order of state. In an average with durations, each number is a rate for as
        long as its choice lasts.
    limit : float
        The average of ``costs``, or their expected total from the start, must be at most this.
        That is proven, unless the limits leave no room: they are then met to within rounding,
        with a warning if the bounds are not proven for the limits as given.

    Examples
    --------
    Repair a machine in at most 5% of the steps:

    >>> import mdpsolve
    >>> mdp = mdpsolve.MDP(
    ...     [[0.9, 0.1], [0, 1], [1, 0]],
    ...     states=[0, 1, 1],
    ...     actions=["run", "run", "repair"],
    ...     costs=[0, 2, 11],
    ...     state_labels=["good", "worn"],
    ... )
    >>> rarely = mdpsolve.Constraint(lambda states, actions: actions == "repair", limit=0.05)
    >>> round(mdpsolve.solve(mdp, constraints=[rarely]).average_cost, 3)
    1.45
    """

    costs: ArrayLike | Callable[[Any, Any], ArrayLike]
    limit: float


def side_costs(mdp: MDP, constraints: Sequence[Constraint]) -> tuple[Floats, Floats]:
    """The constraints' costs by choice, and their limits."""
    rows: list[Floats] = []
    for number, constraint in enumerate(constraints):
        field = f"constraints[{number}]"
        if (
            not isinstance(constraint, Constraint)
            or not isinstance(constraint.limit, numbers.Real)
            or not np.isfinite(constraint.limit)
        ):
            raise InputError(f"{field} must be a Constraint with a finite limit")
        if summary(mdp).reordered and not callable(constraint.costs):
            raise InputError(
                f"{field}: the model's choices were sorted by state, so give costs as a function"
            )
        given = constraint.costs
        costs = given(mdp.owners, mdp.actions) if callable(given) else given
        rows.append(vector(costs, mdp.choice_count, f"{field}: costs"))
    return np.array(rows), np.array([float(constraint.limit) for constraint in constraints])


class _Averages(Flows):
    """Flows for a unit of time, by the choices that are ``inside`` some end component."""

    def __init__(self, mdp: MDP, structure: Structure, inside: Bools, budget: Budget) -> None:
        super().__init__(mdp, np.flatnonzero(inside), budget)
        self.structure = structure
        self.core, self.times = restricted(mdp, self.rows), durations(mdp)
        self.latest: tuple[Floats, Outcome] | None = None

    def _solve(self, mdp: MDP, times: Floats | None, run: LongRun, guess: Floats | None) -> Outcome:
        if times is None:
            return run.solve(mdp, 0.0, guess)
        return least_ratio(mdp, mdp.payoffs, times, run.rtol, run.method, self.budget)

    def _timed(self, flow: Flow) -> Flow:
        """A flow of the core, in the whole model's terms."""
        choices = self.rows[flow.choices]
        pace = 1 if self.times is None else self.times[choices] @ flow.amounts
        return Flow(choices, flow.amounts / pace)

    def cheapest(self, costs: Floats, rtol: float) -> Priced:
        core, guess = with_costs(self.core, costs[self.rows]), None
        times = None if self.times is None else self.times[self.rows]
        if self.latest is not None and np.isfinite(self.latest[1].values).all():
            guess = self.latest[1].values.copy()
        found = self._solve(core, times, LongRun(rtol, "auto", self.budget), guess)
        chosen, lower = self.rows[found.choices], float(found.lower.min())
        self.picks[self.structure.owners[chosen]] = chosen
        self.iterations += found.iterations
        if self.budget.exhausted() or not np.isfinite(lower):
            return Priced(lower, None)
        surplus = core.payoffs - lower * (1 if times is None else times)
        self.latest = surplus, found
        return Priced(lower, self._timed(recurrent_flow(core, found.choices, surplus, self.budget)))

    def balance(self) -> tuple[sparse.csr_array, Floats]:
        times = np.ones(len(self.rows)) if self.times is None else self.times[self.rows]
        equations = sparse.vstack([net_outflow(self.core, 1), times[None]], format="csr")
        return equations, np.append(np.zeros(self.core.state_count), 1)

    def exactly(self, chances: Floats, rows: Floats) -> Any:
        classes = MarkovChain(mixed(self.mdp, chances).transitions, 0 * self.picks).classes
        states = np.flatnonzero(classes == 0)
        if classes.max() > 0 or len(states) > EXACT_STATES:
            return None
        choices, mixing = exact_policy(self.mdp, chances, states)
        moves = fractions(self.mdp.transitions[choices][:, states].toarray())
        amounts = exact_visits(mixing @ moves) @ mixing
        lasting = amounts if self.times is None else amounts * fractions(self.times[choices])
        paid = fractions(rows[:, choices])
        return np.append(paid[0] @ amounts, paid[1:] @ lasting) / lasting.sum()

    def evaluate(self, chain: MDP, rtol: float) -> Outcome:
        run = LongRun(rtol, "policy-iteration", self.budget)
        found = self._solve(chain, durations(chain), run, None)
        paid = chain.payoffs[MarkovChain(chain.transitions, chain.payoffs).classes >= 0]
        upper = min(found.upper.max(), 0 if paid.max() <= 0 else np.inf)
        return found._replace(upper=np.full(chain.state_count, upper))

    def chances(self, amounts: Floats) -> Floats:
        self.structure.steer(np.bincount(self.mdp.owners, amounts) > 0, self.picks)
        return super().chances(amounts)

    def is_split(self, chances: Floats, amounts: Floats) -> bool:
        chain = mixed(self.mdp, chances)
        return bool(MarkovChain(chain.transitions, chain.payoffs).classes.max() > 0)

    def ties(self) -> Ints:
        """By choice of the core, its end component among those that tie at the latest prices, or -1."""
        if self.latest is None:
            return np.full(len(self.rows), -1)
        core, (surplus, found), owners = self.core, self.latest, self.core.owners
        step = core.time_step
        drift = (core.transitions @ found.values - found.values[owners]) / step
        size = np.abs(surplus) + np.abs(found.values).max() / step + np.abs(found.lower).max()
        component, tying = Structure(core).end_components(surplus + drift <= TIE_RTOL * size)
        return np.where(tying, component[owners], -1)

    def link(self, amounts: Floats) -> Flow | None:
        """That of the policy which takes all the tying choices alike."""
        core, ties = self.core, self.ties()
        parts = np.unique(ties[amounts[self.rows] > 0])
        if len(parts) > 1 or parts[0] < 0:
            return None
        rows = np.flatnonzero(ties == parts[0])
        part = restricted(core, rows)
        chances = 1 / np.diff(part.starts)[part.owners]
        visits = shares(mixed(part, chances).transitions, self.budget)
        return self._timed(Flow(rows, visits[part.owners] * chances))


def constrained(
    mdp: MDP, constraints: Sequence[Constraint], rtol: float, budget: Budget
) -> tuple[Outcome, Floats | None]:
    """See `best_within`. With durations, a side cost is a rate for as long as its choice lasts."""
    structure, (costs, limits) = Structure(mdp), side_costs(mdp, constraints)
    if structure.end_components()[0].max() > 0:
        raise InputError(
            "constraints need a model with one end component, but this one has several"
        )
    times = 1.0 if (given := durations(mdp)) is None else given
    if np.any(costs * (times == 0)):
        warn_caller(
            "constraints: on an average, a cost is a rate for as long as its choice lasts, "
            "so those of choices that take no time count for nothing"
        )
    excess = (costs - limits[:, None]) * times
    # Where no choice is below a limit, none that is above it may recur.
    barred = (excess[excess.min(axis=1) >= 0] > 0).any(axis=0)
    if not (inside := structure.end_components(~barred)[1]).any():
        raise infeasible()
    own = -mdp.payoffs if mdp.maximize else mdp.payoffs
    sizes = (np.abs(costs) + np.abs(limits)[:, None]) * times
    problem = Problem(np.vstack([own, excess]), 0 * limits, sizes, np.vstack([own, costs]), limits)
    flows = _Averages(mdp, structure, inside, budget)
    found, chances = best_within(flows, problem, rtol)
    # One part of a split optimum may do as well alone.
    for part in groups(flows.ties()) if found.stop == "unattained" else ():
        inside = np.isin(np.arange(mdp.choice_count), flows.rows[part])
        with contextlib.suppress(InputError):  # it cannot meet the limits alone
            one, policy = best_within(_Averages(mdp, structure, inside, budget), problem, rtol)
            if one.gain is not None and is_tight(
                one.gain, found.lower, one.upper, rtol, least_payoff(own)
            ):
                return one._replace(lower=found.lower, stop=None), policy
    if found.gain is None:
        return found._replace(gain=np.full(mdp.state_count, np.nan)), chances
    return found, chances
