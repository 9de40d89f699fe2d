"""The time of an event model's simulated step: python benchmarks/simulation.py

It stands beside that of the network's 1-stop, and beside Ciw on a model that both can run. Times
include filling the table of states, and are the least of a few runs.
"""

import time
from pathlib import Path

import ciw

import mdpsolve

MODELS = Path(__file__).parents[1] / "models"
STEPS, REPEATS, CIW_TIME = 5_000_000, 2, 20_000
#: The greatest time of a step under a formula, over that of 1-stop.
TARGET = 3
FORMULAS = {
    "routing": "shortest_queue",
    "make_to_stock": "base_stock",
    "rybko_stolyar": "entries_first",
}


def quickest(model, policy, steps=STEPS):
    mdpsolve.simulate(model, policy, steps=10_000)
    runs = [mdpsolve.simulate(model, policy, steps=steps, warm_up=0) for _ in range(REPEATS)]
    return min(runs, key=lambda run: run.seconds)


def events(run):
    return sum(event.rate for event in run.events) * run.duration


def beside_the_network():
    network = quickest(mdpsolve.Network.load(MODELS / "four_points.toml"), "1-stop")
    unit = network.seconds / network.steps
    print(f"four_points, 1-stop: {1e9 * unit:.0f} ns a step. Target: {TARGET} times that")
    for name, policy in FORMULAS.items():
        run = quickest(getattr(mdpsolve.gallery, name)(), policy)
        step = run.seconds / run.steps
        print(
            f"{name}, {policy}: {1e9 * step:.0f} ns a step ({step / unit:.1f} times), "
            f"{1e9 * run.seconds / events(run):.0f} ns an event"
        )
    run = quickest(mdpsolve.gallery.rybko_stolyar(), "exits_first", 100_000)
    print(f"rybko_stolyar, exits_first (unstable): {1e9 * run.seconds / run.steps:.0f} ns a step")


def beside_ciw():
    """Two stations in series, with two servers and one. By Jackson's theorem they hold 38/7 jobs."""
    model = mdpsolve.EventModel(
        variables={"first": None, "second": None},
        actions=["work"],
        events=[
            mdpsolve.Event("arrival", 1.5, {"first": 1}),
            mdpsolve.Event("transfer", "min(first, 2)", {"first": -1, "second": 1}),
            mdpsolve.Event("service", "2.25 * (second > 0)", {"second": -1}),
        ],
        cost="first + second",
    )
    run = quickest(model, "'work'")
    ours = run.seconds / run.duration
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.5), None],
        service_distributions=[ciw.dists.Exponential(1), ciw.dists.Exponential(2.25)],
        number_of_servers=[2, 1],
        routing=[[0.0, 1.0], [0.0, 0.0]],
    )
    ciw.seed(0)
    began, other = time.perf_counter(), ciw.Simulation(network)
    other.simulate_until_max_time(CIW_TIME)
    theirs = (time.perf_counter() - began) / CIW_TIME
    jobs = sum(visit.exit_date - visit.arrival_date for visit in other.get_all_records()) / CIW_TIME
    print(
        f"Two stations in series, which hold {38 / 7:.2f} jobs; for each unit of the model's time:"
    )
    print(f"  mdpsolve {1e6 * ours:.2f} µs, {run.average_cost:.2f} ± {run.half_width:.2f} jobs")
    print(
        f"  Ciw {ciw.__version__} {1e6 * theirs:.0f} µs ({theirs / ours:.0f} times), {jobs:.1f} jobs"
    )


if __name__ == "__main__":
    beside_the_network()
    beside_ciw()
