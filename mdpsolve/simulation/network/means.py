"""Each queue's means, by Little's law."""

import numpy as np

from mdpsolve._core.arrays import Floats
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.simulation.performance import QueueMeans


def queue_means(model: Dynamics, jobs: Floats, lost: Floats) -> tuple[QueueMeans, ...]:
    """The means, from those of the queue lengths. A queue that admits nothing has no times."""
    throughputs = model.arrival_rates * (1 - lost)
    sojourns = np.divide(jobs, throughputs, out=np.full(len(jobs), np.nan), where=throughputs > 0)
    waits = np.maximum(sojourns - 1 / model.service_rates, 0)
    columns = jobs.tolist(), sojourns.tolist(), waits.tolist(), lost.tolist()
    return tuple(map(QueueMeans, model.nodes, *columns))
