"""`simulate`, for a policy in any form."""

import threading
from typing import Any

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.evaluation.kinds import (
    ModelOrFile,
    Network,
    detailed_simulator,
    model_from,
    system_of,
)
from mdpsolve.models.system import PolicySpec, System
from mdpsolve.simulation.runs import BATCHES, Simulation, Start, Times, run


def simulate(
    network: ModelOrFile,
    policy: PolicySpec,
    *,
    steps: int = defaults.STEPS,
    seed: int = 0,
    warm_up: int = defaults.WARM_UP,
    times: Times = "random",
    cancel: threading.Event | None = None,
) -> Simulation:
    """Estimate a policy's long-run average cost by simulation, with no limit on the queues.

    A network follows its uniformized chain, in which a step lasts Δ, that is
    ``1 / network.uniformization_rate``. An event model runs in continuous time, so its rates need
    no bound, and a step lasts the mean time between events near its start. With the same seed,
    every policy sees the same arrivals.

    Parameters
    ----------
    network : Network, EventModel or path
        The model.
    policy : str, Policy, Optimum, Solution, path or callable
        A name such as ``"2-stop"``, or anything else that `make_policy` accepts.
    steps : int, default 1_000_000
        The number of steps to measure.
    seed : int, default 0
        The seed of the random numbers.
    warm_up : int, default 10_000
        The number of steps to run and discard first.
    times : {"random", "fixed"}, default "random"
        With ``"fixed"``, a network's jobs and changeovers take exactly their mean times, and only
        the arrivals are random. An interrupted job keeps the work done on it. An interrupted
        changeover keeps the stages that it has reached, and loses the time on its present edge.
    cancel : threading.Event, optional
        Set it, from another thread, to end the run early. The result is for the steps so far.

    Returns
    -------
    Simulation
        The estimate and its 95% confidence interval, or the queues that kept growing.

    Raises
    ------
    InputError
        If the policy does not fit the model, or ``steps`` is too few to expect an arrival in
        each of the run's 20 batches, or an event model is given fixed times.

    Examples
    --------
    >>> import mdpsolve
    >>> a = mdpsolve.DemandPoint("a", arrival_rate=0.2, service_rate=1, holding_cost=2)
    >>> b = mdpsolve.DemandPoint("b", arrival_rate=0.1, service_rate=1, holding_cost=1)
    >>> network = mdpsolve.Network([a, b], [("a", "b")], switching_rate=2)
    >>> run = mdpsolve.simulate(network, "polling", steps=200_000)
    >>> exact = mdpsolve.evaluate(network, "polling")
    >>> print(abs(run.average_cost - exact.average_cost) < 3 * run.half_width)
    True
    """
    steps, seed = whole(steps, "steps", BATCHES), whole(seed, "seed")
    network = model_from(network)
    warm_up, system = whole(warm_up, "warm_up"), system_of(network)
    if times not in ("random", "fixed"):
        raise InputError(f"times must be 'random' or 'fixed', not {times!r}")
    start = None
    if isinstance(network, Network):
        start = detailed_simulator(network, fixed=times == "fixed")
    elif times == "fixed":
        raise InputError(
            "times: only a network can have fixed times. An event model gives rates, and does not "
            "say when a job or a changeover begins; to steady a time, split it into phases"
        )
    return simulate_system(system, policy, steps, seed, warm_up, cancel, start)


def simulate_system(
    system: System[Any, Any, Any, Any],
    policy: PolicySpec,
    steps: int,
    seed: int,
    warm_up: int = defaults.WARM_UP,
    cancel: threading.Event | None = None,
    start: Start | None = None,
) -> Simulation:
    """Unless another ``start`` is given, the run follows no single jobs or changeovers."""
    rule, needed = system.policy(policy), BATCHES * system.steps_per_arrival
    if steps < needed:
        raise InputError(
            f"steps: {steps:,} are too few to see an arrival in each batch; this model needs "
            f"at least {needed:.2g}, and far more for a useful interval"
        )
    start, budget = start or system.simulator, Budget(cancel=cancel)
    result = run(start, rule, steps, seed, budget, warm_up, salvage=cancel is not None)
    assert result is not None
    return result
