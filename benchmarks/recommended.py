"""Recommended policies: python benchmarks/recommended.py SET [--seconds S]

A policy's cost is given as a ratio to a rival's. In the set costly that is the best threshold cycle,
and in paint the wheel. In reach it is the certified optimum, and the policy is only learned. In the
other sets it is the best of the paper's heuristics, on the same fresh runs.
"""

import argparse
import json
import math
import statistics
import tempfile
from pathlib import Path

import measure
from bounds import CASES, networks
from cycles import best_cycle
from draws import draw

import mdpsolve

#: Proven bounds from solve, on the models of the set with d = 4 and 5 that it certifies.
OPTIMA = json.loads((CASES / "reach/optima.json").read_text())
SETS = "large", "fresh", "lines", "fifty", "reach", "costly", "buffers", "paint"
#: A cycle of large batches has thousands of events, so telling two apart takes a long run.
CYCLE_STEPS = 50_000_000


def recommend(network, file, *flags):
    network.save(model := file.with_suffix(".toml"))
    flags = [*flags, "--max-memory", "7.5GB", "--out", file, "--json"]
    run = measure.python("-m", "mdpsolve", "recommend", model, *flags)
    return json.loads(run.output), run.seconds


def against_rival(kind, name, policy, best):
    """The ratio of the costs, its 95% half-width, and the rival's name."""
    cost = sum(best["costs"].values())
    if kind == "reach":
        return cost / OPTIMA[name][0], best["half_width"] / cost, "optimum"
    if kind == "costly":
        cycle, noise, *_ = best_cycle(policy.network)
        run = mdpsolve.simulate(policy.network, policy, steps=CYCLE_STEPS, seed=1)
        return run.average_cost / cycle, math.hypot(noise, run.half_width) / cycle, "cycle"
    if kind == "paint":
        wheel = best["measured"]["practices"][0]
        share = wheel["saving"] / wheel["average_cost"]
        return 1 - share, wheel["saving_half_width"] / wheel["average_cost"], "wheel"
    rival = best["policies"][0]
    noise = rival["excess_half_width"] / rival["average_cost"]
    return 1 - rival["excess"] / rival["average_cost"], noise, rival["policy"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--only", default="", help="the start of the models' names")
    options, rows = parser.parse_args(), []
    flags = ["--time-limit", options.seconds]
    flags += {"reach": ["--method", "learned"], "paint": ["--policy", "wheel"]}.get(options.set, [])
    models = {"d50": draw(50, 100, 0.6, 1)} if options.set == "fifty" else networks(options.set)
    print("| Model | Cost | Ratio | To | Gap | Sheet | Policy | µs a step | Seconds |")
    for name, network in models.items():
        if not name.startswith(options.only) or (options.set == "reach" and name not in OPTIMA):
            continue
        with tempfile.TemporaryDirectory() as folder:
            best, seconds = recommend(network, file := Path(folder) / "best.npz", *flags)
            policy = mdpsolve.make_policy(network, file)
        run = mdpsolve.simulate(network, policy, steps=200_000)
        ratio, noise, against = against_rival(options.set, name, policy, best)
        sheet = best["sheet"]["average_cost"] / sum(best["costs"].values())
        rows.append((ratio, best["gap"], sheet))
        print(
            f"| {name} | {best['average_cost']:.4g} ± {best['half_width'] or 0:.2g} "
            f"| {ratio:.4f} ± {noise:.4f} | {against} | {best['gap']:.1%} "
            f"| {sheet:.3f} | {best['policy']} "
            f"| {1e6 * run.seconds / run.steps:.2f} | {seconds:.1f} |",
            flush=True,
        )
    for title, column in zip(("Ratio", "Gap", "Sheet"), zip(*rows, strict=True), strict=True):
        print(
            f"{title}: mean {statistics.mean(column):.4f}, {min(column):.4f} to {max(column):.4f}"
        )


if __name__ == "__main__":
    main()
