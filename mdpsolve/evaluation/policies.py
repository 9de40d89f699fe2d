"""`make_policy` and `guard`, for every kind of model."""

from __future__ import annotations

from typing import TYPE_CHECKING, overload

from mdpsolve.evaluation.kinds import Model, system_of
from mdpsolve.models.system import PolicySpec

if TYPE_CHECKING:
    from mdpsolve.evaluation.kinds import EventModel, EventPolicy, Network, Policy


@overload
def make_policy(network: Network, policy: PolicySpec) -> Policy: ...
@overload
def make_policy(network: EventModel, policy: PolicySpec) -> EventPolicy: ...
def make_policy(network: Model, policy: PolicySpec) -> Policy | EventPolicy:
    """Build a policy from a name, a solved result, a table or a function.

    Parameters
    ----------
    network : Network or EventModel
        The model.
    policy : str, Policy, Optimum, path or callable
        One of these:

        - A name: ``"1-stop"``, ``"2-stop"`` and so on (K-stop); ``"2-from-4"`` or
          ``"2-from-4-stratified"`` (for any K and L); ``"dvo"``, ``"polling"``,
          ``"longest-queue"`` or ``"c-mu"``; ``"polling-table"``, the best polling sequence found,
          or one such as ``"polling:a,b,a,c"``; ``"wheel"`` or ``"wheel:a,b,c"``, which skips empty
          queues; or ``"optimal"``, which solves the network.
        - A `Policy`, an `Optimum` or a `Recommendation`, or the saved file of either result. It
          may come from a network with other rates and costs, if the layout is the same.
        - A recommendation's ``sheet``, or ``"sheet:FILE"`` for that of a saved one. The network
          needs only the same demand points.
        - ``"guarded:P"``, or ``"guarded-50:P"`` with a limit, for a name or file P: see `guard`.
        - A CSV or .xlsx file with the columns that `Policy.to_csv` writes. Beyond its rows, the
          server polls until the state is in the table again.
        - A function ``(node, jobs) -> node`` that names the node to switch to or stay at. It
          also gets ``phases`` and the ``network``, if it has parameters of those names. With
          one named ``memory``, it returns ``(node, memory)``, and is asked at the start and
          once after each change of state. Memory starts as that parameter's default, and may
          be None, a number, text, or a tuple of those. The same arguments must always give
          the same answer: a function with hidden state or randomness is refused when used.

        Each is held to the network's ``interrupt_switches`` and ``interrupt_jobs``. If switches
        cannot be interrupted, a function may name any demand point to change over to.

        For an `EventModel`: a name from its ``policies``, a formula as text (or a mapping with one
        for each decision), a function of one state or of many, a `Solution` or its saved file,
        ``"optimal"``, or ``"guarded:P"``. The result's ``action(state)`` is one of its actions.

    Returns
    -------
    Policy
        The rule, ready to be asked for decisions.

    Raises
    ------
    InputError
        If the name is unknown, the heuristic does not apply to this network, the policy is for
        a network with other nodes, edges or phases, or a table has a faulty or missing row.
    ConvergenceError
        If ``"optimal"`` could not be solved to the default tolerance.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> mdpsolve.make_policy(network, "2-stop").action("a", (0, 3))
    'b'

    A rule of your own, which gives priority to ``"a"``:

    >>> policy = mdpsolve.make_policy(network, lambda node, jobs: "a" if jobs[0] else "b")
    >>> policy.action("b", (1, 5))
    'a'

    One with memory, which turns to ``"b"`` at three jobs there, and then empties it:

    >>> def batch(node, jobs, memory=False):
    ...     clearing = jobs[1] >= (1 if memory else 3)
    ...     return "b" if clearing else "a", clearing
    >>> policy = mdpsolve.make_policy(network, batch)
    >>> policy.action("b", (1, 2)), policy.action("b", (1, 2), memory=True)
    ('a', 'b')
    """
    return system_of(network).policy(policy)


@overload
def guard(network: Network, policy: PolicySpec, *, limit: int | None = None) -> Policy: ...
@overload
def guard(network: EventModel, policy: PolicySpec, *, limit: int | None = None) -> EventPolicy: ...
def guard(network: Model, policy: PolicySpec, *, limit: int | None = None) -> Policy | EventPolicy:
    """Make any policy stable, by handing over to polling when the queues grow too long.

    The server follows the policy until the queues without a capacity hold ``limit`` jobs in all. It
    then polls until they hold fewer than half as many, and begins the policy afresh. Where the
    states within the limit fit in memory, `evaluate` proves bounds on the cost.

    In an `EventModel` the guard acts wherever the unbounded variables are in all ``limit`` or more
    from their starts, by descending a Lyapunov function.

    Parameters
    ----------
    network : Network or EventModel
        The model.
    policy : str, Policy, Optimum, path or callable
        Anything that `make_policy` accepts, a rule of your own included.
    limit : int, optional
        The jobs at which the guard takes over. By default, 10 more than four times polling's mean,
        plus twice the economic batches if switching has a cost.

    Returns
    -------
    Policy
        The guarded policy. While it polls, a decision's ``target`` holds its place.

    Raises
    ------
    InputError
        If the policy does not fit the network, ``limit`` is below 2, or no policy is stable.

    Examples
    --------
    A server that never leaves ``"a"`` is unstable, but not with a guard:

    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> policy = mdpsolve.guard(network, lambda node, jobs: "a", limit=6)
    >>> mdpsolve.evaluate(network, policy).upper < 5
    True
    """
    system = system_of(network)
    return system.guard(system.policy(policy), limit)
