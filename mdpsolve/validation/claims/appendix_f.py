"""The paper's own estimate of the optimum."""

from dataclasses import dataclass

from mdpsolve._core.budget import STOP_ADVICE, Budget, real
from mdpsolve._core.display.notebook import Shown
from mdpsolve._core.errors import ConvergenceError
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.state_space import box_size
from mdpsolve.optimum.network.solve import solve_network

#: The paper's boxes grow by this many jobs a queue, and it solves up to this many queues.
STEP, MAX_QUEUES = 10, 3
#: Far below any ``epsilon`` of use.
RTOL = 1e-7


@dataclass(frozen=True)
class Feasibility(Shown):
    """The outcome of `appendix_f`. ``average_cost`` is its estimate, and comes with no bound."""

    feasible: bool
    average_cost: float | None
    #: The optimal cost of each box solved, by truncation.
    costs: tuple[tuple[int, float], ...]


def appendix_f(
    network: Network,
    *,
    epsilon: float = 1e-3,
    max_states: int = 1_000_000,
    max_seconds: float = 600,
) -> Feasibility:
    """Estimate the optimal cost by the paper's own procedure (appendix F), for comparison.

    It solves the network with at most 10, 20, 30, ... jobs in each queue, until a limit on states
    or time is reached. The instance is *feasible* if the last cost exceeds the one before by at
    most ``epsilon``. A cheap queue can fool that test; `solve` gives proven bounds.

    Parameters
    ----------
    network : Network
        The model. With more than three demand points nothing is solved, and it is not feasible.
    epsilon : float, default 1e-3
        The greatest rise in cost between the last two boxes that counts as settled.
    max_states : int, default 1_000_000
        Stop before the first box that has this many states or more.
    max_seconds : float, default 600
        Stop after the first box that takes this long.

    Returns
    -------
    Feasibility
        With the attributes ``feasible``; ``average_cost``, the estimate, which has no bound and
        is None unless feasible; and ``costs``, a pair (truncation, optimal cost) for each box.

    Raises
    ------
    InputError
        If a limit is not a positive number.
    ConvergenceError
        If some box could not be solved to its tolerance.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> estimate = mdpsolve.appendix_f(network, max_states=1000)
    >>> estimate.feasible, [truncate for truncate, cost in estimate.costs]
    (True, [10, 20])
    """
    for name, value in (
        ("epsilon", epsilon),
        ("max_states", max_states),
        ("max_seconds", max_seconds),
    ):
        real(value, name)
    model = dynamics(network)
    costs: list[tuple[int, float]] = []
    truncate, latest, previous = STEP, 0.0, 0.0
    while (
        len(model.queues) <= MAX_QUEUES
        and len(model.nodes) * box_size(model, truncate) < max_states
    ):
        result = solve_network(network, truncate, RTOL, Budget())
        if result.stop is not None:
            raise ConvergenceError(f"the box 0..{truncate}: {STOP_ADVICE[result.stop]}", result)
        previous, latest = latest, result.average_cost
        costs.append((truncate, latest))
        if result.seconds >= max_seconds:
            break
        truncate += STEP
    feasible = latest > 0 and latest - previous <= epsilon
    return Feasibility(feasible, latest if feasible else None, tuple(costs))
