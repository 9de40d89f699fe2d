"""The paper's own estimate of the optimum."""

from dataclasses import dataclass

from mdpsolve._core.budget import STOP_ADVICE, Budget, real
from mdpsolve._core.errors import ConvergenceError
from mdpsolve._core.notebook import Shown
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.spaces.state_space import box_size
from mdpsolve.optimum.solve import solve_network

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
    """The paper's own estimate of the optimum (appendix F), for comparison.

    With up to three demand points, it solves the boxes 10, 20, 30, ... until one has
    ``max_states`` states or has taken ``max_seconds``. The instance is feasible if the last cost
    exceeds the one before by at most ``epsilon``. A cheap queue can fool that test.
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
