"""Certify a fresh draw from the paper's two-cluster distribution: python benchmarks/reach.py

128 draws beside another checkout take hours. With --results, a run goes on where the last one ended:

    python benchmarks/reach.py --seed 2 --rounds 8 --beside DIR --results reach.json --minutes 30
"""

import argparse
import itertools
import json
import math
import tempfile
import time
from pathlib import Path

import measure
import numpy as np

import mdpsolve
from mdpsolve.plots import style

ROOT = Path(__file__).parents[1]
#: By the number of demand points, its chance in sixteenths.
WEIGHTS = {2: 1, 3: 2, 4: 3, 5: 4, 6: 3, 7: 2, 8: 1}
#: The share of its instances for which the paper computes an optimum: 1,229 of 10,000.
PAPER, RTOL = 12.3, 1e-3
SECONDS, BYTES = 60, 8e9


def draws(folder, seed, rounds):
    """In each round, sixteen networks in the proportions of `WEIGHTS`."""
    file = folder / "study.toml"
    file.write_text(
        f'layout = "two-clusters"\nseed = {seed}\ninstances = 9999\npolicies = ["1-stop"]'
    )
    networks = map(mdpsolve.Study.load(file).instance, itertools.count())
    for _, (size, count) in itertools.product(range(rounds), WEIGHTS.items()):
        yield from itertools.islice((n for n in networks if len(n.demand_points) == size), count)


def picture(widths, file):
    ax = style.tidy(style.axes(None))
    edges = np.geomspace(RTOL, 1, 600)
    shares = 100 * (widths <= edges[:, None]).mean(axis=1)
    ax.step(
        edges, shares, where="post", color=style.COLOURS[0], label="mdpsolve: proven within 60 s"
    )
    ax.axhline(
        PAPER, color=style.GREY, linestyle="--", label=f"the paper: {PAPER}% solved, truncated"
    )
    ax.set(xscale="log", xlim=(0.8 * RTOL, 1), ylim=(0, 102))
    ax.set_xticks([1e-3, 1e-2, 1e-1, 1], ["0.1%", "1%", "10%", "100%"])
    ax.set(
        xlabel="Width of the interval for the optimal cost, at most",
        ylabel="Share of instances (%)",
    )
    ax.set_title(f"{len(widths)} draws from the paper's distribution", fontsize="medium")
    ax.legend(loc=(0.3, 0.2), frameon=False)
    style.save(ax.figure, file)


def environment(checkout):
    """What makes Python import this checkout, whatever the working directory."""
    return {"PYTHONPATH": str(checkout.resolve()), "PYTHONSAFEPATH": "1"}


def solved(file, checkout):
    """The interval, and what it took. The limits leave a little for starting and ending."""
    limits = "--time-limit", 57, "--max-memory", "7.5GB"
    run = measure.solve(file, *limits, **environment(checkout))
    result = {key: run.output[key] for key in ("lower", "upper", "relative_width", "states")}
    return result | {"seconds": run.seconds, "bytes": run.peak_bytes}


def width(result):
    within = result["seconds"] <= SECONDS and result["bytes"] <= BYTES
    return result["relative_width"] if within else math.inf


def row(key, side, network, result):
    return (
        f"| {key} | {side} | {len(network.demand_points)} | {network.traffic_intensity:.2f} "
        f"| {len(network.stages)} | {result['lower']:.5g} | {result['upper']:.5g} "
        f"| {result['relative_width']:.3g} | {result['states']:,} | {result['seconds']:.1f} "
        f"| {result['bytes'] / 1e9:.2f} |"
    )


def summary(side, sizes, results):
    widths = np.array(list(map(width, results)))
    print(f"\n{side}, on {len(widths)} draws:")
    for size in np.unique(sizes):
        print(f"d = {size}: {(widths[sizes == size] <= RTOL).sum()} of {(sizes == size).sum()}")
    for most in (RTOL, 0.01, 0.1, 0.15, 0.25):
        print(f"Within {most:.1%}, 60 s and 8 GB: {(widths <= most).mean():.1%}")
    print(f"The widest interval: {max(result['relative_width'] for result in results):.2%}")
    print(f"Over the time or the memory: {np.isinf(widths).sum()}")


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=4, help="of sixteen networks each")
    parser.add_argument("--beside", type=Path, help="another checkout, for the same draws")
    parser.add_argument("--results", type=Path, help="a JSON file of the solves so far")
    parser.add_argument("--again", action="store_true", help="forget this checkout's solves")
    parser.add_argument("--minutes", type=float, default=math.inf, help="begin no draw after these")
    parser.add_argument("--picture", type=Path, default=ROOT / "docs/images/reach.png")
    options = parser.parse_args()
    if options.beside and not (options.beside / "mdpsolve").is_dir():
        parser.error(f"{options.beside} is not a checkout of mdpsolve")
    return options


def main():
    options, checkouts, results = arguments(), {"this": ROOT}, {"this": {}, "beside": {}}
    if options.beside:
        checkouts["beside"] = options.beside
    if options.results and options.results.exists():
        results = json.loads(options.results.read_text())
    if options.again:
        results["this"] = {}
    for checkout in checkouts.values():
        measure.python("-m", "mdpsolve", "compile", **environment(checkout))
    deadline, sizes = time.monotonic() + 60 * options.minutes, {}
    print("| Draw | Checkout | d | ρ | Stages | Lower | Upper | Width | States | Seconds | GB |")
    with tempfile.TemporaryDirectory() as folder:
        for number, network in enumerate(draws(Path(folder), options.seed, options.rounds)):
            key = f"{options.seed}.{number}"
            missing = [side for side in checkouts if key not in results[side]]
            if missing and time.monotonic() > deadline:
                break
            network.save(file := Path(folder, "model.toml"))
            for side in missing:
                results[side][key] = solved(file, checkouts[side])
                if options.results:
                    draft = options.results.with_suffix(".part")
                    draft.write_text(json.dumps(results, indent=1))
                    draft.replace(options.results)
            found = [results[side][key] for side in checkouts]
            for side, result in zip(checkouts, found, strict=True):
                print(row(key, side, network, result), flush=True)
            if max(one["lower"] for one in found) > min(one["upper"] for one in found):
                raise SystemExit(f"the two intervals of draw {key} do not meet")
            sizes[key] = len(network.demand_points)
    if sizes:
        for side in checkouts:
            summary(side, np.array(list(sizes.values())), [results[side][key] for key in sizes])
    if left := options.rounds * sum(WEIGHTS.values()) - len(sizes):
        print(f"\n{left} draws are left. The shares hold only for whole rounds.")
    else:
        picture(np.array([width(results["this"][key]) for key in sizes]), options.picture)


if __name__ == "__main__":
    main()
