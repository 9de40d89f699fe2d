"""An event model's `Envelope`, on the box of its solution."""

import math
from typing import Any

import numpy as np

from mdpsolve._core.budget import Budget, shortfall
from mdpsolve._core.errors import InputError
from mdpsolve.evaluation.envelope import Envelope
from mdpsolve.mdp.chain import MarkovChain, discounted_system
from mdpsolve.mdp.solution import Solution
from mdpsolve.models.events.model import EventModel, action_labels
from mdpsolve.models.events.outcomes import allowed_actions, choice_rates
from mdpsolve.optimum.events.result import action_numbers


def event_envelope(model: EventModel, solution: Solution) -> Envelope:
    """From the policy's chain on that box."""
    figures = solution.to_dict()
    ends = figures["lower"], figures["upper"]
    if None in ends:
        if solution.stop:
            raise InputError(f"no derivatives, since {shortfall(solution.stop, solution.advice)}")
        ends = solution.estimate, solution.truncations[-2].estimate  # all the evidence there is
    grid: Any = solution.mdp.state_labels
    actions = action_numbers(action_labels(model), solution.policy)
    chosen, allowed = actions[:, None] == range(len(model.actions)), allowed_actions(model, grid)
    chain = MarkovChain(*choice_rates(model, grid, chosen)[:2])
    start = 0 if solution.start is None else int(solution.start.argmax())
    if solution.discount_rate is None:
        shares, values = chain.stationary_distribution(start), chain.relative_values
    else:
        system = discounted_system(chain, 1.0, solution.discount_rate, Budget())
        shares = system.solve(1.0 * (np.arange(len(grid)) == start), transposed=True)
        values = system.solve(chain.costs)

    def change(changed: EventModel) -> float:
        if (allowed_actions(changed, grid) != allowed).any():
            return math.nan
        other = MarkovChain(*choice_rates(changed, grid, chosen)[:2])
        rates = other.rates - chain.rates
        drift = rates @ values - rates.sum(axis=1) * values
        return float(shares @ (other.costs - chain.costs + drift))

    cost = float(shares @ chain.costs)
    return Envelope(dict(model.parameters), change, cost, max(grid.shape), ends, solution.stop)
