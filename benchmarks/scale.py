"""Start-up, the cost of a sweep, memory, and growth with size: python benchmarks/scale.py"""

import statistics
import tempfile
import timeit
from pathlib import Path

import measure
import numba
import numpy as np

import mdpsolve
from mdpsolve.models.network.network import dynamics
from mdpsolve.models.network.states.operator import NetworkOperator
from mdpsolve.models.network.states.state_space import box_region

HERE = Path(__file__).parent
MODEL = HERE / "cases/speed/d3_4.toml"
SMALL = HERE.parent / "models/three_points.toml"
BASELINE = "import numba, scipy.sparse; numba.njit(lambda: 0)()"


def median_time(call, repeats=5):
    call()
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


@numba.njit(parallel=True)
def triad(a, b, c):
    for i in numba.prange(len(a)):
        a[i] = b[i] + 2.0 * c[i]


def start_up():
    """Each run is set beside one of the baseline, since the machine's speed drifts."""
    ratios = {"first small solve": [], "later small solve": [], "--help": []}
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            baseline = statistics.median(measure.python("-c", BASELINE).seconds for _ in range(3))
            runs = [measure.solve(SMALL, NUMBA_CACHE_DIR=cache) for _ in range(2)]
        runs.append(measure.python("-m", "mdpsolve", "--help"))
        for found, run in zip(ratios.values(), runs, strict=True):
            found.append((run.seconds, run.seconds / baseline))
    for name, found in ratios.items():
        print("{}: {:.2f} s, {:.2f} times the baseline".format(name, *np.median(found, axis=0)))
    with tempfile.TemporaryDirectory() as cache:
        run = measure.python("-m", "mdpsolve", "compile", NUMBA_CACHE_DIR=cache)
    print(f"compile: {run.seconds:.0f} s")


def sweeps(network):
    arrays = [np.ones(30_000_000) for _ in range(3)]
    for threads in (1, 2):
        numba.set_num_threads(threads)
        bandwidth = 24 * len(arrays[0]) / median_time(lambda: triad(*arrays)) / 1e9
        print(f"{threads} thread(s): memory bandwidth {bandwidth:.1f} GB/s (triad)")
        print(f"  reading and writing each value once takes {16 / bandwidth:.2f} ns a state")
        for truncate in (30, 131):
            operator = NetworkOperator(dynamics(network), box_region(dynamics(network), truncate))
            h, out = np.zeros(operator.states), np.zeros(operator.states)
            plain = median_time(lambda: operator.bellman(h, 1.0, out)) / operator.states  # noqa: B023
            ordered = median_time(lambda: operator.relax(h, 1.0, 1.0)) / operator.states  # noqa: B023
            print(
                f"  {operator.states:,} states: {plain * 1e9:.2f} ns a state for a Bellman pass, "
                f"{ordered * 1e9:.2f} for a Gauss-Seidel sweep"
            )


def sizes():
    idle = measure.solve(MODEL, "--truncate", 30).peak_bytes
    for truncate, threads in ((89, 1), (89, 2), (131, 2), (192, 2)):
        run = measure.solve(MODEL, "--truncate", truncate, NUMBA_NUM_THREADS=str(threads))
        assert run.output["converged"]
        print(
            f"{run.output['states']:,} states, {threads} thread(s): {run.output['seconds']:.1f} s, "
            f"{run.peak_bytes / 1e9:.2f} GB, of which {idle / 1e9:.2f} GB is the interpreter"
        )
    # Too little memory for the accelerated method makes `solve` use plain iteration.
    run = measure.solve(MODEL, "--truncate", 192, "--max-memory", "1.3GB", "--time-limit", 2)
    print(f"plain iteration: {run.peak_bytes / run.output['states']:.1f} bytes a state in all")


def main():
    network = mdpsolve.Network.load(MODEL)
    start_up()
    sizes()
    for truncate, augmented in ((52, False), (36, True)):
        seconds = median_time(lambda: network.to_mdp(truncate, augmented=augmented), 3)  # noqa: B023
        print(f"{network.to_mdp(truncate, augmented=augmented)} builds in {seconds:.2f} s")
    sweeps(network)


if __name__ == "__main__":
    main()
