"""The work for one row: the optimum, or one policy, at one point."""

import dataclasses
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpsolve._core.budget import MEMORY_SHARE, STOP_ADVICE, Budget, finite
from mdpsolve._core.errors import InputError
from mdpsolve._core.machine import cores, free_memory
from mdpsolve.evaluation.network.parts import with_parts
from mdpsolve.evaluation.network.policy_spec import PolicySpec
from mdpsolve.evaluation.simulate import simulate
from mdpsolve.models.network.network import Network, dynamics
from mdpsolve.optimum.network.result import Optimum
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.simulation.runs import Simulation
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.sweep.grid import Grid

#: What the optimum's rows have in place of a policy's name.
OPTIMAL = "optimal"


def _parts(network: Network, result: Simulation | Optimum) -> dict[str, Any]:
    """The parts of a cost, and the share of all jobs that are lost, where they are known."""
    if not dynamics(network).extras:
        return {"holding": result.average_cost, "switching": 0.0, "losses": 0.0, "lost_share": 0.0}
    if result.costs is None:
        return {}
    shares = [queue.lost_share for queue in result.queues]
    lost = float(np.average(shares, weights=network.arrival_rates))
    return dataclasses.asdict(result.costs) | {"lost_share": lost}


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. Tasks go through the points for each policy, and last the optimum."""

    grid: Grid
    policies: dict[str, PolicySpec]
    steps: int
    seed: int
    rtol: float
    time_limit: float
    max_memory: int | None
    #: The processes that share a machine's memory, or None for one on each of its cores.
    sharers: int | None

    def __len__(self) -> int:
        return len(self.grid) * (len(self.policies) + 1)

    def locate(self, index: int) -> tuple[str, int]:
        """A task's policy and point."""
        policy, point = divmod(index, len(self.grid))
        return [*self.policies, OPTIMAL][policy], point

    def is_done(self, record: Record | None) -> bool:
        """Whether a record stands. An optimum that met a limit is sought again under a higher one."""
        if record is None or record["error"]:
            return False
        if record.get("stop") == "time-limit":
            return self.time_limit <= (record.get("time_limit") or 0)
        if record.get("stop") == "memory-limit":
            return (self.max_memory or 0) <= record.get("max_memory", 0)
        return record.get("stop") != "interrupted"

    def measure(self, index: int, cancel: threading.Event | None) -> Record:
        """One task's figures."""
        name, point = self.locate(index)
        try:
            network = self.grid.at(point)
            if not network.is_stable:
                note = "the unlimited queues have a load of 1 or more, so no policy is stable"
                return {"status": "unstable", "note": note}
            if name == OPTIMAL:
                return self._optimum(network, cancel)
            run = simulate(network, self.policies[name], steps=self.steps, seed=self.seed)
        except InputError as error:
            return {"status": "invalid", "note": str(error)}
        if run.diverging:
            queues = " and ".join(map(repr, run.growing_queues))
            return {"status": "diverging", "note": f"the queue at {queues} keeps growing"}
        figures = {"average_cost": run.average_cost, "half_width": run.half_width}
        return {"status": "simulated", **figures, **_parts(network, run)}

    def _optimum(self, network: Network, cancel: threading.Event | None) -> Record:
        memory = self.max_memory or int(MEMORY_SHARE * free_memory() / (self.sharers or cores()))
        budget = Budget(self.time_limit, memory, cancel=cancel)
        optimum = solve_network(network, None, self.rtol, budget)
        record: Record = {"lower": finite(optimum.lower), "upper": finite(optimum.upper)}
        if not optimum.converged:  # the middle of a wide band estimates nothing
            limits = {"time_limit": finite(self.time_limit), "max_memory": memory}
            usual = optimum.advice in STOP_ADVICE.values()
            note = optimum.stop if usual else f"{optimum.stop}: {optimum.advice}"
            return {"status": "wide", **record, "stop": optimum.stop, "note": note, **limits}
        if optimum.average_cost_kind == "midpoint":  # a loose tolerance was met
            return {"status": "solved", **record}
        if dynamics(network).extras:
            optimum = with_parts(optimum, budget)
        figures = {"average_cost": optimum.average_cost, **_parts(network, optimum)}
        return {"status": "solved", **record, **figures}
