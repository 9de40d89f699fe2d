"""Lot sizing in a fluid model, which sets the scale of guards, thresholds and marginals."""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve.models.network.dynamics.dynamics import Dynamics


def economic_batches(model: Dynamics, prices: Floats | float) -> Floats:
    """By queue, the jobs that are worth a changeover at a price K: √(2 K λ (1 - ρ) / c), if they fit.

    The last axis of ``prices``, if it has any, is by queue.
    """
    gathering = model.arrival_rates * np.maximum(1 - model.loads, 0)
    return np.minimum(np.sqrt(2 * prices * gathering / model.holding_costs), model.capacities)
