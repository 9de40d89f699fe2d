"""`simulate`, for a policy in any form."""

import threading

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.evaluation.kinds import ModelOrFile, model_from, system_of
from mdpsolve.models.system import PolicySpec
from mdpsolve.simulation.runs import BATCHES, Simulation, run


def simulate(
    network: ModelOrFile,
    policy: PolicySpec,
    *,
    steps: int = defaults.STEPS,
    seed: int = 0,
    warm_up: int = defaults.WARM_UP,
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
        each of the run's 20 batches.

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
    rule, needed = system.policy(policy), BATCHES * system.steps_per_arrival
    if steps < needed:
        raise InputError(
            f"steps: {steps:,} are too few to see an arrival in each batch; this model needs "
            f"at least {needed:.2g}, and far more for a useful interval"
        )
    budget = Budget(cancel=cancel)
    result = run(system.simulator, rule, steps, seed, budget, warm_up, salvage=cancel is not None)
    assert result is not None
    return result
