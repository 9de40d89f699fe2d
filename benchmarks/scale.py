"""Start-up, memory, and growth with size: python benchmarks/scale.py"""

import statistics
import tempfile
from pathlib import Path

import measure
import numpy as np
from sweeps import median_time

import mdpsolve

HERE = Path(__file__).parent
MODEL = HERE / "cases/speed/d3_4.toml"
SMALL = HERE.parent / "models/three_points.toml"
BASELINE = "import numba, scipy.sparse; numba.njit(lambda: 0)()"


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


if __name__ == "__main__":
    main()
