"""`simulate`, for a policy in any form."""

from mdpsolve._core import defaults
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve._core.fields import whole
from mdpsolve.evaluation.policy_spec import PolicySpec, make_policy
from mdpsolve.models.network.network import Network
from mdpsolve.simulation.runs import BATCHES, Simulation, run


def simulate(
    network: Network,
    policy: PolicySpec,
    *,
    steps: int = defaults.STEPS,
    seed: int = 0,
    warm_up: int = defaults.WARM_UP,
) -> Simulation:
    """Simulate ``steps`` steps of the uniformized chain, after a warm-up, with no limit on queues.

    With one seed, every policy sees the same arrivals. See `make_policy` for ``policy``.
    """
    counts = whole(steps, "steps", BATCHES), whole(seed, "seed"), whole(warm_up, "warm_up")
    rule = make_policy(network, policy)
    needed = BATCHES * network.uniformization_rate / network.arrival_rates.sum()
    if steps < needed:
        raise InputError(
            f"steps: {steps:,} are too few to see an arrival in each batch; this model needs "
            f"at least {needed:.2g}, and far more for a useful interval"
        )
    result = run(network, rule, *counts[:2], Budget(), counts[2])
    assert result is not None  # the budget has no limit
    return result
