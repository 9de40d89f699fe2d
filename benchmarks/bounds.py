"""Proven bounds where the states do not fit: python benchmarks/bounds.py SET [--seconds S]

The sets are large, fresh, lines, sizes, buffers and reach. Figures are relative to a simulated cost, or in
reach to the certified optimum.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

import measure
from draws import buffered_line, costly_line, draw

import mdpsolve

CASES, LINES = Path(__file__).parent / "cases", Path(__file__).parents[1] / "models/lines"
STEPS = 20_000_000


def networks(name):
    if name == "fresh":
        return {
            f"d{d}_{seed}": draw(d, seed) for d, n in ((6, 4), (7, 3), (8, 1)) for seed in range(n)
        }
    if name == "sizes":
        return {f"d{size}": draw(size, 100, load=0.6, speed=1) for size in (8, 15, 30, 100)}
    if name == "costly":
        drawn = enumerate((4, 5, 6, 7, 8, 8, 9, 10, 11, 12), 100)
        stored = {"costly": mdpsolve.Network.load(CASES / "lines/costly.toml")}
        return stored | {f"costly{size}_{seed}": costly_line(seed, size) for seed, size in drawn}
    if name == "buffers":
        return {
            "overloaded": mdpsolve.Network.load(CASES / "lines/overloaded.toml"),
            "buffered8": buffered_line(100, 8),
            "overloaded6": buffered_line(100, 6, overloaded=True),
        }
    if name == "paint":
        tables = CASES / "lines/paint.csv", CASES / "lines/paint_changeovers.csv"
        hours = {"time_unit": "hour", "hours_per": {"day": 16, "week": 80}}
        line = mdpsolve.Network.from_tables(*tables, **hours, interruptions=False, report=str)
        return {"paint": line}
    if name == "lines":
        tables = {n: (LINES / f"products{n}.csv", LINES / f"changeover{n}.csv") for n in (8, 15)}
        return {f"line{n}": mdpsolve.Network.from_tables(*files) for n, files in tables.items()}
    return {
        path.stem: mdpsolve.Network.load(path) for path in sorted((CASES / name).glob("*.toml"))
    }


def simulated(network, policy):
    return mdpsolve.simulate(network, policy, steps=STEPS).average_cost or float("inf")


def reference(name, network):
    """2-stop's cost; for the lines and the sizes, the least of several heuristics'."""
    if name == "reach":
        optimum = mdpsolve.solve(network, method="table", time_limit=5, allow_partial=True)
        return optimum.average_cost if optimum.converged else None
    policies = ["2-stop"]
    if name in ("lines", "sizes"):
        policies = ["dvo", "1-stop", "2-from-4"]
        if len(network.nodes) < 25:
            policies += ["2-stop", "3-stop"]
    return min(simulated(network, policy) for policy in policies)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=["large", "fresh", "lines", "sizes", "reach", "buffers"])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--only", default="", help="the start of the models' names")
    options = parser.parse_args()
    flags = ["--time-limit", options.seconds, "--max-memory", "7.5GB"]
    if options.set == "reach":
        flags += ["--method", "marginals"]
    measure.solve(
        CASES / "large/d6_3.toml", "--method", "marginals", "--max-memory", "5MB"
    )  # compiles
    measure.solve(CASES / "reach/d4_18.toml")
    print("| Model | Reference | Lower | Upper | Proofs | Seconds | GB |")
    ratios = {}
    for name, network in networks(options.set).items():
        if not name.startswith(options.only) or not (cost := reference(options.set, network)):
            continue
        with tempfile.TemporaryDirectory() as folder:
            network.save(path := Path(folder) / "model.toml")
            result, seconds, peak, _ = measure.solve(path, *flags)
        lower, upper = result["lower"] / cost, result["upper"] / cost
        ratios.setdefault(name[:2] if options.set == "reach" else "all", []).append((lower, upper))
        proofs = f"{result['lower_proof']}, {result['upper_proof']}"
        figures = f"{name} | {cost:.4g} | {lower:.3f} | {upper:.3f}"
        print(
            f"| {figures} | {proofs} | {seconds:.1f} | {peak / 1e9:.2f} |",
            flush=True,
        )
    for group, pairs in ratios.items():
        lowers, uppers = zip(*pairs, strict=True)
        means = (statistics.geometric_mean(side) for side in (lowers, uppers))
        print(
            group,
            len(pairs),
            "lower {:.3f}, upper {:.3f}".format(*means),
            f"least lower {min(lowers):.3f}",
        )


if __name__ == "__main__":
    main()
