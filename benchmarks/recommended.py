"""Recommended policies: python benchmarks/recommended.py SET [--seconds S]

The sets large, fresh, lines and fifty are measured against the best of the paper's heuristics on the
same fresh runs. In reach, a policy learned alone is measured against the certified optimum.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import measure
from bounds import CASES, networks
from draws import draw

import mdpsolve

#: Proven bounds from solve, on the models of the set with d = 4 and 5 that it certifies.
OPTIMA = json.loads((CASES / "reach/optima.json").read_text())


def recommend(network, folder, *flags):
    network.save(model := folder / "model.toml")
    flags = [*flags, "--max-memory", "7.5GB", "--out", folder / "best.npz", "--json"]
    run = measure.python("-m", "mdpsolve", "recommend", model, *flags)
    return json.loads(run.output), run.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=["large", "fresh", "lines", "fifty", "reach"])
    parser.add_argument("--seconds", type=float, default=60)
    options, ratios = parser.parse_args(), []
    flags = ["--time-limit", options.seconds]
    if options.set == "reach":
        flags += ["--method", "learned"]
    models = {"d50": draw(50, 100, 0.6, 1)} if options.set == "fifty" else networks(options.set)
    print("| Model | Cost | Ratio | To | Gap | Sheet | Policy | µs a step | Seconds |")
    for name, network in models.items():
        if options.set == "reach" and name not in OPTIMA:
            continue
        with tempfile.TemporaryDirectory() as folder:
            best, seconds = recommend(network, Path(folder), *flags)
            policy = mdpsolve.make_policy(network, Path(folder) / "best.npz")
        run = mdpsolve.simulate(network, policy, steps=200_000)
        cost, rival = sum(best["costs"].values()), best["policies"][0]
        ratio = cost / rival["average_cost"]
        noise, against = rival["excess_half_width"] / rival["average_cost"], rival["policy"]
        if options.set == "reach":
            ratio, noise, against = cost / OPTIMA[name][0], best["half_width"] / cost, "optimum"
        ratios.append(ratio)
        print(
            f"| {name} | {best['average_cost']:.4g} ± {best['half_width'] or 0:.2g} "
            f"| {ratio:.3f} ± {noise:.3f} | {against} | {best['gap']:.1%} "
            f"| {best['sheet']['average_cost'] / cost:.2f} | {best['policy']} "
            f"| {1e6 * run.seconds / run.steps:.2f} | {seconds:.1f} |",
            flush=True,
        )
    print(f"{len(ratios)} models: mean ratio {statistics.mean(ratios):.4f}, most {max(ratios):.3f}")


if __name__ == "__main__":
    main()
