"""Certify draws from the paper's two-cluster distribution: python benchmarks/reach.py"""

import argparse
import collections
from pathlib import Path

import measure

import mdpsolve
from mdpsolve.models.network.network import dynamics

CASES = Path(__file__).parent / "cases/reach"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", type=Path, default=sorted(CASES.glob("*.toml")))
    models, solved = parser.parse_args().models, collections.defaultdict(list)
    measure.solve(CASES / "d4_18.toml")  # compiles the kernels
    print("| Model | ρ | η | Stages | Lower | Upper | Width | States | Seconds | GB |")
    for path in models:
        network = mdpsolve.Network.load(path)
        run = measure.solve(path, "--time-limit", 58, "--max-memory", "7.5GB")
        result, speed = (
            run.output,
            dynamics(network).graph.rates.max() / network.arrival_rates.sum(),
        )
        within = result["converged"] and run.seconds <= 60 and run.peak_bytes <= 8e9
        solved[len(network.demand_points)].append(within)
        print(
            f"| {path.stem} | {network.traffic_intensity:.2f} | {speed:.2f} | {len(network.stages)} "
            f"| {result['lower']:.5g} | {result['upper']:.5g} | {result['relative_width']:.2g} "
            f"| {result['states']:,} | {run.seconds:.1f} | {run.peak_bytes / 1e9:.2f} |",
            flush=True,
        )
    for size, outcomes in solved.items():
        print(f"d = {size}: {sum(outcomes)} of {len(outcomes)} within 1e-3, 60 s and 8 GB")


if __name__ == "__main__":
    main()
