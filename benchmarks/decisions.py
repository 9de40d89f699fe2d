"""Time per simulated step of each heuristic, and of a user's rule: python benchmarks/decisions.py

With the argument "own", only the latter.
"""

import functools
import statistics
import sys
import time
from pathlib import Path

import numba
import numpy as np

import mdpsolve
from mdpsolve.evaluation.kinds import system_of
from mdpsolve.evaluation.simulate import simulate_system
from mdpsolve.models.network.network import dynamics
from mdpsolve.simulation.network.simulator import Simulator

sys.path.insert(0, str(Path(__file__).parents[1]))
from mdpsolve.policies.dispatch import choose_each
from mdpsolve.policies.network.policy import behaviour
from tests.policies.reading import Paper  # the plain reading that the tests check against

#: The paper's last table, in microseconds, on other hardware.
PUBLISHED = {
    "dvo": 71.9,
    "1-stop": 1.72,
    "2-stop": 7.21,
    "2-from-4": 3.17,
    "3-stop": 63.6,
    "4-stop": 461,
}


def lattice(size, side, rng):
    """Rates drawn as in the paper's appendix D."""
    services, loads = rng.uniform(0.1, 0.9, size), rng.uniform(0.1, 1, size)
    arrivals = services * loads / loads.sum() * rng.uniform(0.1, 0.9)
    points = [
        mdpsolve.DemandPoint(
            i + 1, arrival_rate=a, service_rate=s, holding_cost=rng.uniform(0.1, 0.9)
        )
        for i, (a, s) in enumerate(zip(arrivals, services, strict=True))
    ]
    cells = [divmod(int(cell), side) for cell in rng.choice(side**2, size, replace=False)]
    speed = rng.uniform(0.1, 1) * rng.choice([1, 10])
    return mdpsolve.lattice(points, cells, switching_rate=speed * arrivals.sum())


def plain_run(network, policy, steps):
    """As in a study, with no lead times."""
    return simulate_system(system_of(network), policy, steps, seed=0, warm_up=0)


def per_step(network, name, steps):
    plain_run(network, name, 5000)
    return 1e6 * plain_run(network, name, steps).seconds / steps


def per_decision(network, name, plain=True):
    """Without the cache, in states from a run: compiled, and in plain Python with floats."""
    policy, states = mdpsolve.make_policy(network, name), []
    run = Simulator(network, policy, 0)
    for _ in range(300):
        run.advance(200)
        states.append((run.tally.server[0], run.tally.levels.copy()))
    nodes, levels = map(np.array, zip(*states, strict=True))
    job = (
        behaviour(policy).rule,
        np.tile(nodes, 5),
        np.tile(levels, (5, 1)),
        np.full(5 * len(nodes), -1),
    )
    choose_each(*job)
    began = time.perf_counter()
    choose_each(*job)
    compiled = (time.perf_counter() - began) / (5 * len(nodes))
    if not plain:
        return [1e6 * compiled]
    paper = Paper(network, float)
    began = time.perf_counter()
    for node, jobs in zip(nodes[-5:].tolist(), levels[-5:].tolist(), strict=True):
        paper.route(
            node,
            jobs,
            int(name[0]),
            paper.shortlist(node, jobs, 4, False) if "from" in name else None,
        )
    return 1e6 * compiled, 1e6 * (time.perf_counter() - began) / 5


def own_rule(network):
    """As a user would write it: empty the queue at hand, then seek the most cost for the trip."""
    nodes, graph = network.nodes, dynamics(network).graph
    hops, times, costs = graph.next_hops, graph.travel_times, network.work_costs

    def rule(node, jobs):
        here = nodes.index(node)
        if here < len(jobs) and jobs[here] > 0:
            return node
        best, most = here, 0.0
        for queue in range(len(jobs)):
            score = costs[queue] * jobs[queue] / (1 + times[here, queue])
            if score > most:
                best, most = queue, score
        return nodes[hops[here, best]]

    return rule


def processor_seconds(network, policy, steps):
    began = time.process_time()
    run = plain_run(network, policy, steps)
    return time.process_time() - began, run.compiled


def own(networks, steps=5 * 10**6):
    """Runs this long need no sequel, so their processor time is that of their steps."""
    rows = []
    for network in networks:
        rule = own_rule(network)
        processor_seconds(network, "1-stop", 5000)
        first, _ = processor_seconds(network, numba.njit(rule), steps)
        again, compiled = processor_seconds(network, rule, steps)
        assert compiled
        built_in, _ = processor_seconds(network, "1-stop", steps)
        python = per_step(network, functools.partial(rule), 10**5)  # Numba takes no partial
        rows.append([1e6 * built_in / steps, 1e6 * again / steps, python, first - again])
    built_in, compiled, python, compiling = np.mean(rows, axis=0)
    worst = max(row[1] / row[0] for row in rows)
    print(
        f"A user's rule: {compiled:.3g} µs a step, {compiled / built_in:.2f} times 1-stop's "
        f"{built_in:.3g} (at worst {worst:.2f}), after {compiling:.1f} s to compile; "
        f"{python:.3g} µs in Python"
    )


def main():
    networks = [lattice(8, 5, np.random.default_rng(seed)) for seed in range(24)]
    own(networks)
    if sys.argv[1:] == ["own"]:
        return
    print("| Policy | Step (µs) | Paper | Ratio | Uncached decision | Plain Python |")
    for name, published in PUBLISHED.items():
        step = statistics.mean(per_step(network, name, 10**6) for network in networks)
        alone = (
            []
            if name == "dvo"
            else np.mean([per_decision(network, name) for network in networks], axis=0)
        )
        print(
            f"| {name} | {step:.3g} | {published} | {published / step:.0f} |",
            *(f"{x:.3g} |" for x in alone),
        )
    for size in (25, 50, 100, 200):
        network = lattice(size, 16, np.random.default_rng(0))
        print(
            f"2-from-4, d = {size}: {per_decision(network, '2-from-4', False)[0]:.2f} µs a decision"
        )


if __name__ == "__main__":
    main()
