"""Six truncated networks at rtol 1e-6, beside other solvers: python benchmarks/speed.py"""

import argparse
import json
import statistics
from pathlib import Path
from unittest import mock

import peers

import mdpsolve
from mdpsolve.models.network.states.sweeper import NetworkSweeper

CASES = Path(__file__).parent / "cases/speed"


def count_sweeps(network, truncate):
    real = NetworkSweeper.relax
    with mock.patch.object(NetworkSweeper, "relax", side_effect=real, autospec=True) as relax:
        mdpsolve.solve(network, truncate=truncate)
    return relax.call_count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patience", type=float, default=600, help="seconds allowed to a peer")
    parser.add_argument("--cutoff", type=float, help="stop a peer at this many times the best")
    options = parser.parse_args()
    rivals = peers.AVERAGE | {"SciPy RVI": [peers.scipy_rvi]}
    print("| Model | States | Sweeps | mdpsolve |", " | ".join(rivals), "| Ratio to the fastest |")
    ratios = []
    for name, case in json.loads((CASES / "expected.json").read_text()).items():
        network, optimum = mdpsolve.Network.load(CASES / f"{name}.toml"), case["optimal"]
        results = [mdpsolve.solve(network, truncate=case["truncate"]) for _ in range(4)]
        assert abs(results[-1].average_cost - optimum) <= 1e-6 * optimum
        ours = statistics.median(result.seconds for result in results[1:])
        mdp, limit, timings = network.to_mdp(case["truncate"]), options.patience, []
        for setups in rivals.values():
            timings.append(peers.time_peer(setups, mdp, None, optimum, 1e-6 * optimum, limit))
            if options.cutoff:
                limit = min(limit, options.cutoff * timings[-1].seconds)
        ratios.append(min(timings).seconds / ours)
        sweeps = count_sweeps(network, case["truncate"])
        cells = name, f"{mdp.state_count:,}", sweeps, f"{ours:.3g}", *timings, f"{ratios[-1]:.0f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print(f"Geometric mean ratio: {statistics.geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
