"""Small jobs that put kernels in the cache. `compile.py` runs them in other processes."""

import contextlib
import functools
import sys
from collections.abc import Callable

import numpy as np

import mdpsolve
from mdpsolve._core.budget import Budget
from mdpsolve.models.examples import example_path
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.models.network.states.operator import THREADED_STATES, NetworkOperator
from mdpsolve.models.spaces import shapes
from mdpsolve.models.spaces.region import Region
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.optimum.search.network.occupancy import occupancy
from mdpsolve.policies.network.policy import Policy
from mdpsolve.solvers.long_run import extrapolation


@functools.cache
def _network() -> Network:
    return Network.load(example_path("three_points"))


def _survey() -> None:
    """What a solve needs last."""
    model = dynamics(_network())
    operator = NetworkOperator(model, Region.simplex(np.full(3, 4.0), None, model.tops))
    actions, masses = np.zeros(operator.states, np.uint16), np.zeros(operator.shape, np.float32)
    extrapolation.extrapolate(np.zeros(2), np.ones((extrapolation.DEPTH, 2), np.float32), 1.0)
    shapes.likely_core(operator.region, occupancy(operator, actions, masses, 2, Budget()))


def _regions() -> None:
    mdpsolve.solve(_network(), truncate=round((THREADED_STATES / 5) ** (1 / 3)))


def _policy(policy: Policy) -> None:
    network = policy.network
    mdpsolve.simulate(network, policy, steps=10_000)
    mdpsolve.evaluate(network, policy, truncate=3, allow_partial=True)
    policy.decide(network.nodes[0], [1] * len(network.demand_points))


def _named(name: str) -> None:
    _policy(mdpsolve.make_policy(_network(), name))


def _held() -> None:
    """What a planner tries first on a line with no interruptions."""
    network = _network().replace(interrupt_switches=False, interrupt_jobs=False)
    for name in ("wheel", "2-stop", "dvo"):
        _policy(mdpsolve.make_policy(network, name))
    _learning(network)


def _chains() -> None:
    """A chain that is too wide to factorise."""
    mdpsolve.evaluate(Network.load(example_path("four_points")), "c-mu", truncate=8)


def _marginals() -> None:
    budget = Budget(max_memory=2_000_000)
    budget.open_seconds = 3.0  # counted in steps, so that even a busy machine gets as far as modes
    _policy(
        solve_network(Network.load(example_path("detour")), None, None, budget, "marginals").policy
    )


def _learning(network: Network | None = None) -> None:
    best = mdpsolve.recommend(
        network or _network(), policies=["wheel"], method="learned", steps=200_000
    )
    _policy(best.policy)


def _general() -> None:
    for size in (4, 30):  # without threads, and with them
        mdp = _network().to_mdp(size)
        questions: list[dict[str, object]] = [{}, {"discount": 0.9}, {"horizon": 2}, {"goal": [0]}]
        for question in questions:
            with contextlib.suppress(mdpsolve.ConvergenceError):
                mdpsolve.solve(mdp, time_limit=0.5, **question)  # type: ignore[call-overload]


def _events() -> None:
    """A proof, a box so large that it takes threads, and a simulation."""
    model = mdpsolve.EventModel(
        variables={"first": None, "second": None},
        actions=["serve"],
        events=[
            mdpsolve.Event("arrival", 1, {"first": +1}),
            mdpsolve.Event("transfer", "3 * (first > 0)", {"first": -1, "second": +1}),
            mdpsolve.Event("service", "3 * (second > 0)", {"second": -1}),
        ],
        cost="first + second",
    )
    mdpsolve.solve(model)
    mdpsolve.solve(model, truncate=250, discount_rate=1.0)
    mdpsolve.evaluate(model, "serve")
    mdpsolve.simulate(model, "serve", steps=10_000)


_POLICIES = (
    "2-stop",
    "optimal",
    "dvo",
    "polling",
    "polling-table",
    "c-mu",
    "wheel",
    "guarded:2-stop",
)
#: The longest come first, and two that are side by side share few kernels.
JOBS: dict[str, Callable[[], None]] = {
    "regions": _regions,
    "general": _general,
    "events": _events,
    "survey": _survey,
    "marginals": _marginals,
    "held": _held,
    **{name: functools.partial(_named, name) for name in _POLICIES},
    "learning": _learning,
    "chains": _chains,
}

if __name__ == "__main__":
    for job in sys.argv[1:]:
        JOBS[job]()
