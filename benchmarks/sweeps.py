"""A sweep and a whole solve, beside another checkout: python benchmarks/sweeps.py --beside DIR

Each figure is the median of several runs, which alternate between the two checkouts. Set
NUMBA_CPU_NAME=haswell, and a NUMBA_CACHE_DIR of its own, for a processor without AVX-512.
"""

import argparse
import json
import statistics
import timeit
from pathlib import Path

import measure
import numba
import numpy as np

import mdpsolve
from mdpsolve.models.network.network import dynamics

HERE = Path(__file__).resolve().parent
CASES, LARGE = HERE / "cases/speed", ("d3_4", 131)


def median_time(call, repeats=5):
    call()
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


@numba.njit(parallel=True)
def triad(a, b, c):
    for i in numba.prange(len(a)):
        a[i] = b[i] + 2.0 * c[i]


def sweep_of(network, truncate):
    """A call that sweeps a box once, and the box's states. The release 5421612 has other modules."""
    try:
        from mdpsolve.models.network.states.operator import NetworkOperator
        from mdpsolve.models.network.states.state_space import box_region
    except ImportError:
        from mdpsolve.models.spaces.operator import NetworkOperator
        from mdpsolve.models.spaces.state_space import box_region

    operator = NetworkOperator(dynamics(network), box_region(dynamics(network), truncate))
    values = np.zeros(operator.states)
    if not hasattr(operator, "sweeper"):
        return lambda: operator.relax(values, 1.0, 1.0), operator.states
    sweeper = operator.sweeper()
    sweeper.begin(values, 1.0)
    return lambda: sweeper.relax(1.0, 1.0), operator.states


def nanoseconds(network, truncate, repeats):
    """For a state in a sweep, on one thread and on two."""
    found = []
    for threads in (1, 2):
        numba.set_num_threads(threads)
        sweep, states = sweep_of(network, truncate)
        found.append(1e9 * median_time(sweep, repeats) / states)
    return found


def one_run():
    """By case: the nanoseconds of a sweep on one thread and on two, and the milliseconds of a solve."""
    found = {}
    for name, case in json.loads((CASES / "expected.json").read_text()).items():
        network, truncate = mdpsolve.Network.load(CASES / f"{name}.toml"), case["truncate"]
        found[name] = nanoseconds(network, truncate, 31)
        solves = [mdpsolve.solve(network, truncate=truncate) for _ in range(6)]
        assert abs(solves[-1].average_cost / case["optimal"] - 1) <= 1e-6
        found[name].append(1e3 * statistics.median(solve.seconds for solve in solves[1:]))
    found["large"] = nanoseconds(mdpsolve.Network.load(CASES / f"{LARGE[0]}.toml"), LARGE[1], 5)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="without it, print one run as JSON")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    if options.beside is None:
        print(json.dumps(one_run()))
        return
    runs = [
        [
            json.loads(measure.python(__file__, PYTHONPATH=str(root)).output)
            for root in (HERE.parent, options.beside)
        ]
        for _ in range(options.runs)
    ]
    print("| Case | Sweep on one thread, ns a state | On two | Solve, ms |")
    ratios = []
    for name in runs[0][0]:
        ours, theirs = np.median([[side[name] for side in run] for run in runs], axis=0)
        cells = (f"{a:.3g} against {b:.3g}" for a, b in zip(ours, theirs, strict=True))
        print("|", " | ".join([name, *cells]), "|")
        if name != "large":
            ratios.append(theirs / ours)
    print("Geometric means of the ratios:", np.exp(np.log(ratios).mean(axis=0)).round(2))
    arrays = [np.ones(30_000_000) for _ in range(3)]
    for threads in (1, 2):
        numba.set_num_threads(threads)
        bandwidth = 24 * len(arrays[0]) / median_time(lambda: triad(*arrays)) / 1e9
        print(
            f"{threads} thread(s): {bandwidth:.1f} GB/s: {16 / bandwidth:.2f} ns to update a double"
        )


if __name__ == "__main__":
    main()
