"""What makes up the cost of a solved policy."""

import contextlib
from dataclasses import replace
from functools import partial

from mdpsolve._core.budget import Budget
from mdpsolve._core.display.digits import is_wide
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.evaluation.network.evaluate import WHOLE_STATES, Evaluation, measure
from mdpsolve.evaluation.network.policy_chain import policy_chain
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.policies.network.tabular import actions_of
from mdpsolve.simulation import runs
from mdpsolve.simulation.network.simulator import Simulator

#: A run that gives the parts of a cost in a fraction of a second, unless it sees too few arrivals.
PARTS_STEPS, PARTS_ARRIVALS = 4_000_000, 20_000
#: For each second of a time limit: about 2% of it. With more queues than this, steps are slower.
STEPS_PER_SECOND, QUICK_QUEUES = 100_000, 50


def with_parts(optimum: Optimum, budget: Budget) -> Optimum:
    """The same result, with what its policy pays for switching and losses if the model has any.

    They come from the policy's chain on its region where that is small, and else from a simulation.
    """
    network, policy, region = optimum.network, optimum.policy, actions_of(optimum.policy).region
    found: Evaluation | runs.Simulation | None = None
    faithful = optimum.truncate is not None or not is_wide(optimum.lower, optimum.upper)
    if region and faithful and region.size * len(network.nodes) <= WHOLE_STATES:
        with contextlib.suppress(OutOfTimeError):
            blank = Evaluation(None, None, None, None, None, 0, 0.0, policy.name)
            found = measure(network, policy_chain(network, policy, region, budget), blank).result
    speed = min(QUICK_QUEUES / len(network.demand_points), 1)
    steps = int(
        min(speed * max(STEPS_PER_SECOND * budget.time_limit, PARTS_STEPS / 10), PARTS_STEPS)
    )
    arrivals = steps * network.arrival_rates.sum() / network.uniformization_rate
    if found is None and optimum.truncate is None and arrivals >= PARTS_ARRIVALS:
        found = runs.run(partial(Simulator, network), policy, steps, 0, Budget())
    if found is None:
        return optimum
    return replace(optimum, costs=found.costs, queues=found.queues, seconds=budget.seconds)
