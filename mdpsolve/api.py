"""The front door: `solve` and `evaluate`, for every kind of problem."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from mdpsolve._core.budget import Budget, Progress, checked
from mdpsolve._core.display.notebook import Several
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation import kinds
from mdpsolve.mdp.model import MDP
from mdpsolve.optimum.cost import Cost, full_advice

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from mdpsolve.evaluation.kinds import Evaluation, EventModel, Network, Optimum
    from mdpsolve.mdp.solution import Solution
    from mdpsolve.models.system import PolicySpec
    from mdpsolve.optimum.proof.condition import Condition
    from mdpsolve.solvers.constrained import Constraint
    from mdpsolve.solvers.question import Question


class _Effort(TypedDict, total=False):
    """The keywords that go with every kind of problem."""

    rtol: float | None
    time_limit: float | None
    max_memory: int | str | None
    progress: Callable[[Progress], None] | None
    cancel: threading.Event | None
    allow_partial: bool


def _question(problem: object, truncate: Any, options: dict[str, Any]) -> Question:
    """What is asked of a problem that has no `System`."""
    from mdpsolve.solvers.question import Question

    if not isinstance(problem, MDP):
        raise InputError(
            f"problem must be a Network, an MDP or an EventModel, not {type(problem).__name__}"
        )
    if truncate is not None:
        raise InputError("truncate does not apply to an MDP, which is already finite")
    return Question(**options)


def _advice(result: Cost | Solution) -> str | None:
    return full_advice(result) if isinstance(result, Cost) else result.advice


@overload
def solve(
    problem: Network,
    *,
    truncate: int | Sequence[int] | Mapping[str, Any] | None = None,
    method: Literal["auto", "table", "marginals"] | None = None,
    **effort: Unpack[_Effort],
) -> Optimum: ...
@overload
def solve(
    problem: MDP | EventModel,
    *,
    truncate: int | Mapping[str, Any] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
    terminal_values: ArrayLike | None = None,
    goal: Any = None,
    reach: Any = None,
    share: Any = None,
    maximize: bool | None = None,
    start: Any = None,
    constraints: Sequence[Constraint] | None = None,
    method: str | None = None,
    initial_values: ArrayLike | None = None,
    settle: int | Mapping[str, Any] | None = None,
    **effort: Unpack[_Effort],
) -> Solution: ...
def solve(
    problem: MDP | kinds.ModelOrFile,
    *,
    truncate: int | Sequence[int] | Mapping[str, Any] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
    terminal_values: ArrayLike | None = None,
    goal: Any = None,
    reach: Any = None,
    share: Any = None,
    maximize: bool | None = None,
    start: Any = None,
    constraints: Sequence[Constraint] | None = None,
    method: str | None = None,
    initial_values: ArrayLike | None = None,
    settle: int | Mapping[str, Any] | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> Optimum | Solution:
    """Find an optimal policy, and bounds on what it achieves.

    By default the aim is the least long-run average cost. The arguments from ``discount`` to
    ``initial_values`` choose another aim or method, and are only for an `MDP` or an `EventModel`.

    For an `EventModel` with unbounded variables the bounds hold for the untruncated model, with
    the average cost or a ``discount_rate``. A bound that cannot be proven is infinite, and the
    result's ``advice`` says why.

    Parameters
    ----------
    problem : Network, MDP, EventModel or path
        The model to solve, or a model file (TOML).
    truncate : int, sequence of int or mapping of str to int, optional
        The most jobs in each queue of a network, or the greatest value of each unbounded
        variable of an `EventModel`. A mapping gives each its own, and so does a sequence for a
        network. By default there is no limit.
    discount : float, optional
        Use the expected total, with each step discounted by this factor. With 1, it is the total
        until a state where the payoffs end, as for a ``goal``.
    discount_rate : float, optional
        Use the expected total, discounted at this rate in continuous time.
    horizon : int, optional
        Use the expected total over this many steps. It may be combined with ``discount``. With
        durations a step is a decision; in continuous time, a tick of the uniformized chain.
    terminal_values : array_like, optional
        By state, the value that is added at the end of the horizon. By default, 0.
    goal : states, optional
        Use the expected total until one of these states is reached. Only a policy that is sure to
        reach one counts; without one, a state's value is infinite. States are given as labels, numbers,
        a mask, names of ``state_sets``, or a function that tests a label. A label wins over a
        number unless you numbered the states, and there is a warning if the two differ.
    reach : states, optional
        Use the chance of reaching one of these states: ever, or within the ``horizon``.
    share : states, optional
        Use the long-run share of time in these states.
    maximize : bool, optional
        With ``reach`` or ``share``, which need it: whether to find the greatest or the least.
    start : int, str, mapping or array_like, optional
        What single figures are for, in place of state 0: a state, a set's name, or chances by state.
    constraints : sequence of Constraint, optional
        Limits on further costs: on their averages, or with a ``discount`` or ``goal``, their totals.
    method : str, optional
        By default, ``"auto"``. For a network, ``"table"`` uses only regions of states, and
        ``"marginals"`` uses none, so that it works at any size but leaves a gap. For an MDP:
        ``"value-iteration"``, ``"policy-iteration"``, ``"modified-policy-iteration"`` or
        ``"linear-programming"``.
    initial_values : array_like, optional
        Values by state to start from, such as those of an earlier solution.
    settle : int or mapping of str to int, optional
        For an `EventModel`: also settle the values and actions up to this level of every unbounded
        variable, or of each by name, however rare those states are. They are an estimate.
    rtol : float, optional
        The relative tolerance. For a network it asks for ``upper - lower <= rtol * lower``,
        and is by default 1e-3, or 1e-6 with ``truncate``. For any other finite model the
        default is 1e-8, or up to 1e-4 where rounding rules that out. With unbounded variables
        the default is 1e-4; where no bounds can be proven, it limits the change in the estimate
        as they get more room.
    time_limit : float, optional
        The seconds allowed. By default there is no limit.
    max_memory : int or str, optional
        The memory allowed, in bytes or as text such as ``"8GB"``. By default, 60% of what is
        free at the start.
    progress : callable, optional
        Called from time to time with a `Progress`, which holds the bounds so far.
    cancel : threading.Event, optional
        Set it, from another thread, to stop early.
    allow_partial : bool, default False
        Return a result that falls short, instead of raising `ConvergenceError`. Its ``stop``
        then says why. If its bounds are wide, quote them and not ``average_cost``.

    Returns
    -------
    Optimum or Solution
        An `Optimum` for a `Network`, and a `Solution` for an `MDP` or an `EventModel`.

    Raises
    ------
    InputError
        If an argument is invalid or does not go with the others, if a truncated model does
        not fit in memory, or if an untruncated network has a load ρ of 1 or more.
    ConvergenceError
        If the tolerance was not met. The error's ``result`` is the best one so far.

    See Also
    --------
    evaluate : What a given policy achieves.

    Examples
    --------
    A network with unlimited queues:

    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> optimum = mdpsolve.solve(network)
    >>> round(optimum.average_cost, 2)
    0.81
    >>> optimum.policy.action("b", (3, 0))
    'a'

    A queue that may turn arrivals away, with discounting:

    >>> model = mdpsolve.gallery.admission_control(arrival_rate=1, service_rate=2, penalty=3)
    >>> mdpsolve.solve(model, truncate=10, discount_rate=0.1).policy[:2].tolist()
    ['admit', 'admit']
    """
    budget = Budget(time_limit, max_memory, progress, cancel)
    if isinstance(problem, str | os.PathLike):
        problem = kinds.model_from(problem)
    options: dict[str, Any] = {
        "discount": discount,
        "discount_rate": discount_rate,
        "horizon": horizon,
        "terminal_values": terminal_values,
        "goal": goal,
        "reach": reach,
        "share": share,
        "maximize": maximize,
        "start": start,
        "constraints": constraints,
        "method": None if method == "auto" else method,
        "initial_values": initial_values,
    }
    if settle is not None:
        if truncate is not None or not isinstance(problem, kinds.EventModel):
            raise InputError("settle is for an EventModel, with no truncate")
        options["settle"] = settle
    if not isinstance(problem, kinds.Model):
        from mdpsolve._core.compiled.threads import limited_blas
        from mdpsolve.solvers.criteria import solve_mdp

        with limited_blas():
            result = solve_mdp(problem, _question(problem, truncate, options), rtol, budget)
        return checked(result, result.stop, allow_partial, result.advice)
    system = kinds.system_of(problem)
    if truncate is None:
        system.require_first_bounds(budget)
    optimum = system.with_parts(system.optimum(rtol, budget, truncate, **options), budget)
    return checked(optimum, optimum.stop, allow_partial, _advice(optimum))


@overload
def evaluate(
    problem: Network,
    policy: PolicySpec,
    *,
    truncate: int | Sequence[int] | Mapping[str, Any] | None = None,
    **effort: Unpack[_Effort],
) -> Evaluation: ...
@overload
def evaluate(
    problem: MDP | EventModel,
    policy: Any,
    *,
    truncate: int | Mapping[str, Any] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
    terminal_values: ArrayLike | None = None,
    goal: Any = None,
    reach: Any = None,
    share: Any = None,
    start: Any = None,
    **effort: Unpack[_Effort],
) -> Solution: ...
def evaluate(
    problem: MDP | kinds.ModelOrFile,
    policy: Any,
    *,
    truncate: int | Sequence[int] | Mapping[str, Any] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    horizon: int | None = None,
    terminal_values: ArrayLike | None = None,
    goal: Any = None,
    reach: Any = None,
    share: Any = None,
    start: Any = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    allow_partial: bool = False,
) -> Evaluation | Solution:
    """Compute what a given policy achieves.

    For a `Network` with ``truncate``, the cost is exact for that box of states. Without
    ``truncate`` it is an estimate with no bounds, with three exceptions: polling has a closed
    form, ``"optimal"`` has the bounds of its certificate, and a policy with a `guard` has proven
    bounds where the states within its limit fit.

    An `EventModel` needs no ``truncate`` for the average or with a ``discount_rate``. Bounds are
    proven where they can be; one that is not is infinite, and the result's ``advice`` says why.

    By default the figure is the long-run average. The arguments from ``discount`` to ``start``
    choose another, and are only for an `MDP` or an `EventModel`.

    Parameters
    ----------
    problem : Network, MDP, EventModel or path
        The model, or a model file (TOML).
    policy : str, Policy, Optimum, path, callable or array_like
        Anything that `make_policy` accepts. For a finite or truncated model, an action label for each
        state, or with a horizon by step and state. A mapping or a function may give a state's action,
        or its chances by action. Without a horizon, a matrix gives chances by state and action.
    truncate : int, sequence of int or mapping of str to int, optional
        The most jobs in each queue of a network, or the greatest value of each unbounded
        variable of an `EventModel`. A mapping gives each its own, and so does a sequence for a
        network. By default there is no limit.
    discount : float, optional
        Use the expected total, with each step discounted by this factor. With 1, it is the total
        until a state where the payoffs end, as for a ``goal``.
    discount_rate : float, optional
        Use the expected total, discounted at this rate in continuous time.
    horizon : int, optional
        Use the expected total over this many steps. It may be combined with ``discount``. With
        durations a step is a decision; in continuous time, a tick of the uniformized chain.
    terminal_values : array_like, optional
        By state, the value that is added at the end of the horizon. By default, 0.
    goal : states, optional
        Use the expected total until one of these states is reached. Only a policy that is sure to
        reach one counts; without one, a state's value is infinite. States are given as labels, numbers,
        a mask, names of ``state_sets``, or a function that tests a label. A label wins over a
        number unless you numbered the states, and there is a warning if the two differ.
    reach : states, optional
        Use the chance of reaching one of these states: ever, or within the ``horizon``.
    share : states, optional
        Use the long-run share of time in these states.
    start : int, str, mapping or array_like, optional
        What single figures are for, in place of state 0: a state, a set's name, or chances by state.
    rtol : float, optional
        The relative tolerance, with the defaults of `solve`.
    time_limit : float, optional
        The seconds allowed. By default there is no limit.
    max_memory : int or str, optional
        The memory allowed, in bytes or as text such as ``"8GB"``. By default, 60% of what is
        free at the start.
    progress : callable, optional
        Called from time to time with a `Progress`, which holds the bounds so far.
    cancel : threading.Event, optional
        Set it, from another thread, to stop early.
    allow_partial : bool, default False
        Return a result that falls short, instead of raising `ConvergenceError`. Its ``stop``
        then says why.

    Returns
    -------
    Evaluation or Solution
        An `Evaluation` for a `Network`, and a `Solution` for an `MDP` or an `EventModel`.

    Raises
    ------
    InputError
        If an argument is invalid, the policy does not fit the model, or an untruncated
        network has a load ρ of 1 or more.
    ConvergenceError
        If the tolerance was not met, which includes a policy that looks unstable.

    See Also
    --------
    simulate : Estimate a policy's cost on a network of any size.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> print(round(mdpsolve.evaluate(network, "polling").average_cost, 3))
    1.128
    >>> round(mdpsolve.evaluate(network, "2-stop", truncate=10).average_cost, 3)
    0.871
    """
    budget = Budget(time_limit, max_memory, progress, cancel)
    if isinstance(problem, str | os.PathLike):
        problem = kinds.model_from(problem)
    options: dict[str, Any] = {
        "discount": discount,
        "discount_rate": discount_rate,
        "horizon": horizon,
        "terminal_values": terminal_values,
        "goal": goal,
        "reach": reach,
        "share": share,
        "start": start,
    }
    if not isinstance(problem, kinds.Model):
        from mdpsolve.solvers.criteria import evaluate_mdp

        result = evaluate_mdp(problem, policy, _question(problem, truncate, options), rtol, budget)
        return checked(result, result.stop, allow_partial)
    cost = kinds.system_of(problem).evaluate(policy, rtol, budget, truncate, **options)
    return checked(cost, cost.stop, allow_partial, _advice(cost))


def recheck(optimum: Optimum | Solution) -> tuple[Condition, ...]:
    """Check again every condition on which an optimum's bounds rest, and its recorded figures.

    The check takes one pass over the stored certificate. It has arithmetic of its own, and does
    not use the fast kernels that found the bounds.

    Parameters
    ----------
    optimum : Optimum or Solution
        The result for a network, or for an `EventModel` with unbounded variables: from `solve`,
        `Optimum.load` or `Solution.load`.

    Returns
    -------
    tuple of Condition
        Each has a ``name``, a ``statement``, two numbers ``left`` and ``right``, and ``holds``,
        which is whether ``left <= right``. If all hold, ``optimum.lower`` and ``optimum.upper``
        are proven. Otherwise nothing is.

    Raises
    ------
    InputError
        If the result has no certificate.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> conditions = mdpsolve.recheck(mdpsolve.solve(network))
    >>> all(condition.holds for condition in conditions)
    True
    """
    return Several(kinds.conditions_of(optimum))
