"""What `solve` and `evaluate` return for an `MDP`."""

from __future__ import annotations

import csv
import dataclasses
import io
import math
import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdpsolve._core.arrays import EPSILON, Bools, Floats, frozen
from mdpsolve._core.budget import Progress, Stop, finite
from mdpsolve._core.display.digits import interval
from mdpsolve._core.display.notebook import Shown
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import format_of
from mdpsolve._core.files.disk import cell_text, write_text
from mdpsolve._core.labels import FIRST_STATE
from mdpsolve.mdp.choices import durations, period, step_kind
from mdpsolve.mdp.derived import mixed_chain
from mdpsolve.mdp.edge import near_edge
from mdpsolve.mdp.figures import Criterion, Scope, Truncation
from mdpsolve.mdp.lookahead import choice_values
from mdpsolve.mdp.model import MDP
from mdpsolve.mdp.names import initial_chances, state_number

#: A policy's own action is worth its state's value, to within this share of the greatest value.
STRAY = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """A policy for an `MDP` or an `EventModel`, and what it achieves from each state.

    `solve` and `evaluate` return one. Figures are in the model's own sign (costs or rewards), and
    actions have the model's own labels.

    Attributes
    ----------
    mdp : MDP
        The finite model that was solved. With unbounded variables it is a box of states around
        the start, and the arrays below are for that box.
    criterion : {"average", "discounted", "finite-horizon", "total", "reach"}
        What the figures measure.
    gain : numpy.ndarray or None
        By state, the long-run average. None for any other criterion.
    values : numpy.ndarray
        By state, relative values for the average criterion, chances for ``"reach"``, and else
        expected totals.
    estimate : float
        The gain at state 0 if there is a gain, and else the value of state 0.
    average_cost : float or None
        The ``estimate``, if that is a gain. It is a reward if the model maximises.
    policy : numpy.ndarray
        An action label by state; with a horizon, by step and state. It is empty if no policy was
        proven to meet the constraints.
    action_chances : numpy.ndarray or None
        For a randomised policy: each choice's probability in its state. ``policy`` then holds
        only the likeliest actions.
    lower, upper : numpy.ndarray or None
        By state, proven bounds on the gain if there is one, and else on the values. With
        unbounded variables they hold for the untruncated model, and one that is not proven is
        infinite. They are None in a saved estimate that has no bounds.
    history : tuple of Progress
        The bounds at state 0 as the computation went on.
    stop : str or None
        Why the tolerance was not met, such as ``"time-limit"``. None if it was met. After
        a time limit or an interruption only the bounds count, and `to_dict`, `table` and the
        printed form leave out the other figures. With a horizon, there is then no policy.
    advice : str or None
        With unbounded variables, why a bound is missing or wide.
    converged : bool
        Whether the tolerance was met.
    method : str
        The algorithm that was used.
    iterations, states : int
        The numbers of iterations and of states.
    seconds : float
        The wall time taken.
    truncations : tuple
        Each region or box tried as unbounded variables were given room, with its ``limits``, its
        number of ``states`` and its ``estimate``.
    scope : {"truncated", "untruncated"} or None
        For an `EventModel`, whether ``truncate`` cut it down. None for an `MDP`.
    unreliable : numpy.ndarray of bool
        By state of an `EventModel`, whether a truncation is so near that it may have changed the
        action. It is an estimate, and is worked out when first asked for.
    settled : dict or None
        After ``solve(..., settle=...)``: by variable, the least and greatest value between which
        values and actions have settled. Relative values are then 0 at the start.
    settling_error : float or None
        An estimate, and no bound, of the error in the values there.
    discount, discount_rate, horizon, goal, terminal_values
        The arguments that set the criterion, or None. ``goal`` holds state numbers.
    start : numpy.ndarray or None
        By state, the chance of starting there, if that was given. Single figures are then its
        means, and not those of state 0.

    Examples
    --------
    >>> import mdpsolve
    >>> mdp = mdpsolve.MDP(
    ...     [[0.9, 0.1], [0, 1], [1, 0]],
    ...     states=[0, 1, 1],
    ...     actions=["run", "run", "repair"],
    ...     costs=[0, 2, 11],
    ...     state_labels=["good", "worn"],
    ... )
    >>> solution = mdpsolve.solve(mdp)
    >>> solution.policy.tolist(), solution.gain.round(3).tolist()
    (['run', 'repair'], [1.0, 1.0])
    """

    mdp: MDP
    criterion: Criterion
    gain: Floats | None
    values: Floats
    #: An action label by state; with a horizon, by step and state.
    policy: NDArray[Any]
    lower: Floats | None
    upper: Floats | None
    stop: Stop | None
    method: str
    iterations: int
    seconds: float
    history: tuple[Progress, ...]
    #: If randomised: by choice, its chance in its state. ``policy`` then holds the likeliest.
    action_chances: Floats | None = None
    truncations: tuple[Truncation, ...] = ()
    #: For an `EventModel`: whether ``truncate`` cut it down. None for an `MDP`, which is as given.
    scope: Scope | None = None
    #: The arguments that set the criterion. ``goal`` holds state numbers.
    discount: float | None = None
    discount_rate: float | None = None
    horizon: int | None = None
    goal: tuple[int, ...] | None = None
    start: Floats | None = None
    advice: str | None = None
    terminal_values: Floats | None = None
    settled: dict[str, tuple[int, int]] | None = None
    settling_error: float | None = None

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.stop is None

    @property
    def estimate(self) -> float:
        """The gain if there is one, and else the value: from the ``start``, or else state 0."""
        return at_start(self, self.values if self.gain is None else self.gain)

    @property
    def average_cost(self) -> float | None:
        """The `estimate`, if that is a gain. It is a reward if the model maximises."""
        return None if self.gain is None else self.estimate

    @property
    def states(self) -> int:
        """The number of states."""
        return self.mdp.state_count

    @cached_property
    def unreliable(self) -> Bools:
        """By state, whether a truncation is so near that it may have changed the action."""
        if self.scope is None:
            return frozen(np.zeros(self.states, bool))
        discount = 1 if self.discount is None else self.discount
        decay = self.discount_rate or (1 - discount) / period(self.mdp)
        return frozen(near_edge(self.mdp, _chances(self), decay) & ~is_settled(self))

    def action(self, state: Any) -> Any:
        """Look up the policy's action in one state; with a horizon, at the first step.

        Parameters
        ----------
        state : object
            The state's label, as in ``mdp.state_labels``; or failing that, its number.

        Returns
        -------
        str or number
            The action's label.

        Raises
        ------
        InputError
            If no state has that label.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdpsolve.solve(mdp).action("worn")
        'repair'
        """
        return _first_actions(self)[state_number(self.mdp, state, "action", by_label=True)].item()

    def action_values(self, state: Any) -> dict[Any, float]:
        """Compute what each action in a state is worth, if the policy is followed afterwards.

        The action is taken for one step: the first, with a horizon. In continuous time, unless
        a ``discount`` or ``horizon`` counts steps, it is kept until the state changes. For the
        average these are relative values, and infinite for an action that changes the gain.

        Parameters
        ----------
        state : object
            As for `action`.

        Returns
        -------
        dict
            By the label of each allowed action, a figure on the scale of ``values``. There is a
            warning if a truncation's edge may have changed them, which ``settle`` prevents.

        Raises
        ------
        InputError
            If no state has that label, or the solve had constraints or was cut short.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> worth = mdpsolve.solve(mdp).action_values("worn")
        >>> round(worth["run"] - worth["repair"], 3)
        1.0
        """
        labels, totals, _ = _looking_ahead(self, state, "action_values")
        return dict(zip(labels.tolist(), totals.tolist(), strict=True))

    def optimal_actions(self, state: Any) -> set[Any]:
        """Find the actions with the best `action_values`, or too close to the best to tell.

        With a ``goal`` or ``reach``, one that only puts off the end can tie, so not every choice
        among them makes an optimal policy. After `evaluate`, they are those that improve it most.

        Parameters
        ----------
        state : object
            As for `action`.

        Returns
        -------
        set
            The actions' labels.

        Raises
        ------
        InputError
            As for `action_values`.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdpsolve.solve(mdp).optimal_actions("worn")
        {'repair'}
        """
        labels, totals, errors = _looking_ahead(self, state, "optimal_actions")
        costs = -totals if self.mdp.maximize else totals
        return set(labels[costs - errors <= (costs + errors).min()].tolist())

    def occupation(self, start: Any = FIRST_STATE) -> Floats:
        """Compute the long-run share of time that the policy spends on each choice.

        Parameters
        ----------
        start : object, default 0
            The starting state, as for `solve`. The default is the state with the number 0.

        Returns
        -------
        numpy.ndarray
            The shares by choice (a state with one of its actions), which sum to 1.

        Raises
        ------
        InputError
            If the solution has a horizon, or ``start`` is not a state.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdpsolve.solve(mdp).occupation().round(3).tolist()
        [0.909, 0.0, 0.091]
        """
        if self.policy.ndim > 1:
            raise InputError("a policy with a horizon has no long-run occupation")
        mdp, chances = self.mdp, _chances(self)
        chain = mixed_chain(mdp, chances, mdp.payoffs)
        shares = chain.stationary_distribution(state_number(mdp, start, "start"))
        shares, times = shares[mdp.owners] * chances, durations(mdp)
        if times is None:
            return shares
        # The chance of ending in each class stays as it is. Within it, steps count by their time.
        classes = chain.classes[mdp.owners] + 1
        steps, taken = np.bincount(classes, shares), np.bincount(classes, shares * times)
        return shares * times * (steps / np.where(taken > 0, taken, 1))[classes]

    def to_dict(self) -> dict[str, Any]:
        """The figures, as the command line's ``--json`` prints them."""
        arguments = "discount", "discount_rate", "horizon", "goal"
        stepped = self.horizon is not None or self.discount is not None
        step = step_kind(self.mdp) if stepped else None
        known = not is_cut_short(self) and (self.scope is None or math.isfinite(self.estimate))
        lower, upper = _start_bounds(self)
        if self.advice or self.truncations:  # an event model's bound that is not proven
            lower, upper = finite(lower), finite(upper)
        return {
            "criterion": self.criterion,
            "maximize": self.mdp.maximize,
            **{name: getattr(self, name) for name in arguments},
            "step": step,
            "time_step": self.mdp.time_step if stepped and step != "decision" else None,
            "average_cost": self.average_cost if known else None,
            "value": self.estimate if known and self.gain is None else None,
            "lower": lower,
            "upper": upper,
            "initial_value": _at_initial(self) if known else None,
            "scope": self.scope,
            "settled": self.settled,
            "settling_error": self.settling_error,
            "converged": self.converged,
            "states": self.states,
            **{
                name: getattr(self, name)
                for name in ("stop", "advice", "method", "iterations", "seconds")
            },
            "gain": None if self.gain is None else _listed(self, self.gain),
            "values": _listed(self, self.values),
            "policy": self.policy.tolist(),
            "truncations": [dataclasses.asdict(item) for item in self.truncations],
        }

    def table(self) -> list[dict[str, Any]]:
        """List the policy and its figures by state. ``pandas.DataFrame`` takes the result.

        Returns
        -------
        list of dict
            For each state: its label as ``state``, its ``action``, its ``value``, and its ``gain``,
            ``lower``, ``upper`` and ``unreliable`` where they apply. With a horizon, these are for
            the first step. What a solve that was cut short has not found is None.
        """
        unfinished = (self.iterations > 0 or self.horizon is None) and not self.policy.size
        actions = [None] * self.states if unfinished else _first_actions(self).tolist()
        columns = {"state": self.mdp.state_labels, "action": actions}
        columns["value"] = _listed(self, self.values)
        if self.gain is not None:
            columns["gain"] = _listed(self, self.gain)
        figures = {
            "lower": self.lower,
            "upper": self.upper,
            "unreliable": self.unreliable if self.scope is not None and self.policy.size else None,
        }
        columns |= {name: part.tolist() for name, part in figures.items() if part is not None}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table` to a CSV file, atomically.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        rows, text = self.table(), io.StringIO()
        cells = ([cell_text(x) if isinstance(x, str) else x for x in row.values()] for row in rows)
        csv.writer(text).writerows([rows[0], *cells])
        write_text(path, "\ufeff" + text.getvalue())  # the mark lets spreadsheets read accents

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and the solution to one file, atomically. `load` reads it back.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is a NumPy archive, whatever its name.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from mdpsolve.mdp.formats.npz import write_solution

        write_solution(vars(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Solution:
        """Read a file written by `save`.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Solution
            The solution, with its model.

        Raises
        ------
        InputError
            If the file cannot be read, or does not hold a solution.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdpsolve.solve(mdp).save("solution.npz")
        >>> mdpsolve.Solution.load("solution.npz").action("worn")
        'repair'
        """
        from mdpsolve.mdp.formats.npz import read_solution

        if format_of(path) == "mdpsolve-event-result":
            from mdpsolve.optimum.events.result import load_proven

            return load_proven(path)
        return Solution(**read_solution(MDP, path))

    def __repr__(self) -> str:
        lower, upper = _start_bounds(self)
        if is_cut_short(self) or self.stop == "diverging":
            shown = f"stop={self.stop!r}, bounds={interval(lower, upper)}"
        elif self.truncations or self.advice:
            shown = f"estimate={self.estimate:.6g}, bounds={interval(lower, upper)}"
        else:
            name, figures = ("values", self.values) if self.gain is None else ("gain", self.gain)
            shown = f"{name}={np.array2string(figures, precision=6, threshold=6, separator=', ')}"
        advice = "" if self.advice is None else f", advice={self.advice!r}"
        return (
            f"Solution(criterion={self.criterion!r}, {shown}, states={self.mdp.state_count}, "
            f"method={self.method!r}, converged={self.converged}{advice})"
        )


def is_cut_short(solution: Solution) -> bool:
    """Whether a limit or the user ended the solve, so that its figures may be anything."""
    return solution.stop in ("time-limit", "memory-limit", "interrupted")


def is_settled(solution: Solution) -> Bools:
    """By state, whether it is among the ``settled`` ones."""
    grid: Any = solution.mdp.state_labels
    if solution.settled is None:
        return np.zeros(solution.states, bool)
    inside = np.zeros(grid.shape, bool)
    pairs = zip(grid.ranges.values(), solution.settled.values(), strict=True)
    inside[tuple(slice(low - least, top - least + 1) for (least, _), (low, top) in pairs)] = True
    return inside.ravel()


def _looking_ahead(solution: Solution, state: Any, field: str) -> tuple[Any, Floats, Floats]:
    """A state's actions, their values, and about the errors in those."""
    if is_cut_short(solution) or not solution.policy.size:
        raise InputError(f"{field}: the solve ended before it had found the values")
    if solution.action_chances is not None and solution.method == "linear-programming":
        raise InputError(f"{field}: with constraints, an action has no value of its own")
    mdp = solution.mdp
    number = state_number(mdp, state, field, by_label=True)
    choices = np.arange(*mdp.starts[number : number + 2])
    totals, errors = choice_values(solution, choices)
    if solution.scope is None and solution.criterion in ("average", "finite-horizon"):
        # A share that was evaluated keeps the model's payoffs, and old files lack terminal values.
        taken = _chances(solution)[choices]
        stray = abs(taken[taken > 0] @ totals[taken > 0] - solution.values[number])
        if stray > errors.max() + STRAY * np.abs(solution.values).max():
            raise InputError(f"{field}: these values do not follow from the model's own payoffs")
    if solution.settling_error is not None and is_settled(solution)[number]:
        errors = np.full(len(choices), solution.settling_error / 2)
    elif solution.scope == "untruncated" and solution.truncations:
        doubt = "the edge may have changed the values in this state; solve with settle"
        warnings.warn(f"{field}: {doubt}", stacklevel=3)
    return mdp.actions[choices], totals, errors


def _start_bounds(solution: Solution) -> tuple[float | None, float | None]:
    lower = None if solution.lower is None else at_start(solution, solution.lower, -1)
    return lower, None if solution.upper is None else at_start(solution, solution.upper, 1)


def _listed(solution: Solution, figures: Floats) -> list[Any]:
    return [None] * len(figures) if is_cut_short(solution) else list(figures.tolist())


def _chances(solution: Solution) -> Floats:
    """By choice; with a horizon, at the first step."""
    if solution.action_chances is not None:
        return solution.action_chances
    rows = solution.mdp.choices(_first_actions(solution))
    return np.bincount(rows, minlength=solution.mdp.choice_count).astype(float)


def _at_initial(solution: Solution) -> float | None:
    """The gain or value of the state that is marked ``init``, if there is just one."""
    if solution.scope is not None:  # an event model marks none, and may not have built its matrix
        return None
    initial = initial_chances(solution.mdp)
    figures = solution.values if solution.gain is None else solution.gain
    return None if initial is None else float(figures[initial.argmax()])


def at_start(solution: Solution, figures: Floats, outward: int = 0) -> float:
    """The mean of some figures over the start. A bound is moved ``outward`` by its rounding."""
    if solution.start is None:
        return float(figures[0])
    terms = figures[solution.start > 0] * solution.start[solution.start > 0]
    with np.errstate(invalid="ignore"):
        mean, size = float(terms.sum()), float(np.abs(terms).sum())
    exact = len(terms) == 1 or not np.isfinite(size)
    return mean if exact else mean + outward * (len(terms) + 2) * EPSILON * size


def _first_actions(solution: Solution) -> Any:
    if not solution.policy.size:
        raise InputError(
            "there is no policy: the solve was stopped before its first step was decided"
            if solution.horizon is not None
            else "there is no policy: none was proven to meet the constraints"
        )
    return np.atleast_2d(solution.policy)[0]
