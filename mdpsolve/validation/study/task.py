"""The work on one instance. Apart from timings, its record depends on the definition alone."""

import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from mdpsolve._core.budget import Budget
from mdpsolve.evaluation.network.policy_spec import make_policy
from mdpsolve.evaluation.network.system import NetworkSystem
from mdpsolve.evaluation.simulate import simulate_system
from mdpsolve.learning.network.search import Search, repeatable_solve
from mdpsolve.models.system import PolicySpec
from mdpsolve.optimum.network.solve import solve_network
from mdpsolve.policies.network.k_stop.policy import KStop, settings
from mdpsolve.simulation.network.simulator import Simulator
from mdpsolve.simulation.runs import Simulation
from mdpsolve.validation.batch.job import Record
from mdpsolve.validation.study.definition import LEARNED, Definition
from mdpsolve.validation.study.instances import draw

#: The kinds of policy whose kernels this process has loaded, which must not count as deciding.
_loaded: set[type] = set()


def measure(
    definition: Definition,
    rules: Mapping[str, PolicySpec],
    index: int,
    cancel: threading.Event | None = None,
) -> Record:
    """Simulate every policy on the same arrivals, and look for the optimum.

    ``rules`` has the policies that are the user's own. An instance is never cut short by ``cancel``,
    since its record would then depend on more than the definition.
    """
    (network, load, speed), began = draw(definition, index), time.perf_counter()
    seed = int(np.random.SeedSequence([definition.seed, index, 1]).generate_state(1)[0])
    record: Record = {
        "demand_points": len(network.demand_points),
        "stages": len(network.stages),
        "traffic_intensity": load,
        "relative_switching_rate": speed,
        "seed": seed,
    }
    runs: dict[Any, Simulation] = {}
    system = NetworkSystem(network)
    for name in definition.all_policies:
        if name == LEARNED:
            policy = Search(
                network, seed + 1, Budget(steps=definition.learning_steps)
            ).learned_policy()
        else:
            policy = make_policy(network, rules.get(name, name))
        # With few demand points several heuristics are one and the same, and one run serves them.
        key = settings(policy) if isinstance(policy, KStop) else name
        if type(policy) not in _loaded:
            Simulator(network, policy, seed).advance(1)
            _loaded.add(type(policy))
        if key not in runs:
            runs[key] = simulate_system(system, policy, definition.steps, seed, definition.warm_up)
        run = runs[key]
        record |= {f"cost:{name}": run.run_average, f"half_width:{name}": run.half_width}
        record |= {f"diverging:{name}": run.diverging, f"seconds:{name}": run.seconds}
    record |= {"seconds:simulations": time.perf_counter() - began, "seconds:optimum": 0.0}
    record |= {"lower": None, "upper": None, "certified": False}
    if len(network.demand_points) <= definition.optimum.max_demand_points:
        # A limit on memory, unlike one on time, gives the same answer on every run.
        budget = Budget(max_memory=definition.optimum.max_memory)
        optimum = solve_network(network, None, definition.optimum.rtol, budget, "table")
        record |= {"lower": optimum.lower, "upper": optimum.upper, "certified": optimum.converged}
        record["seconds:optimum"] = optimum.seconds
    if steps := definition.optimum.marginal_steps:
        record["proven_lower"] = record["lower"] or 0.0
        if not record["certified"]:
            bounded = repeatable_solve(network, "marginals", steps, Budget())
            record["proven_lower"] = max(record["proven_lower"], bounded.lower)
            record["seconds:optimum"] += bounded.seconds
    return record
