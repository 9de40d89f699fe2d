"""The work for one row: the optimum, or one policy, at one point."""

import threading
from dataclasses import dataclass

from mdpsolve._core.budget import MEMORY_SHARE, STOP_ADVICE, Budget, finite
from mdpsolve._core.errors import InputError
from mdpsolve._core.machine import cores, free_memory
from mdpsolve.evaluation.kinds import Model, system_of
from mdpsolve.evaluation.simulate import simulate_system
from mdpsolve.models.system import PolicySpec
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.sweep.grid import Grid

#: What the optimum's rows have in place of a policy's name.
OPTIMAL = "optimal"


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
            system = system_of(model := self.grid.at(point))
            if system.why_unstable:
                return {"status": "unstable", "note": system.why_unstable}
            if name == OPTIMAL:
                return self._optimum(model, cancel)
            run = simulate_system(system, self.policies[name], self.steps, self.seed)
        except InputError as error:
            return {"status": "invalid", "note": str(error)}
        if run.diverging:
            queues = " and ".join(map(repr, run.growing_queues))
            return {"status": "diverging", "note": f"the queue at {queues} keeps growing"}
        figures = {"average_cost": run.average_cost, "half_width": run.half_width}
        return {"status": "simulated", **figures, **system.cost_parts(run)}

    def _optimum(self, model: Model, cancel: threading.Event | None) -> Record:
        memory = self.max_memory or int(MEMORY_SHARE * free_memory() / (self.sharers or cores()))
        budget = Budget(self.time_limit, memory, cancel=cancel)
        system = system_of(model)
        optimum = system.optimum(self.rtol, budget)
        found = optimum.to_dict()
        lower, upper = finite(found["lower"]), finite(found["upper"])
        record: Record = {"lower": lower, "upper": upper}
        if optimum.stop == "diverging" and lower is None:
            return {"status": "unstable", "note": optimum.advice}
        if not optimum.converged:  # the middle of a wide band estimates nothing
            limits = {"time_limit": finite(self.time_limit), "max_memory": memory}
            usual = optimum.advice in (None, *STOP_ADVICE.values())
            note = optimum.stop if usual else f"{optimum.stop}: {optimum.advice}"
            return {"status": "wide", **record, "stop": optimum.stop, "note": note, **limits}
        if optimum.advice:  # it says why the bounds are missing or wide
            record |= {"average_cost": optimum.average_cost, "note": optimum.advice}
            return {"status": "estimated", **record}
        if found.get("average_cost_kind") == "midpoint":  # a loose tolerance was met
            return {"status": "solved", **record}
        optimum = system.with_parts(optimum, budget)
        figures = {"average_cost": optimum.average_cost, **system.cost_parts(optimum)}
        return {"status": "solved", **record, **figures}
