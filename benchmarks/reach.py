"""Certify a fresh draw from the paper's two-cluster distribution: python benchmarks/reach.py"""

import argparse
import itertools
import tempfile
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=4, help="of sixteen networks each")
    parser.add_argument("--picture", type=Path, default=ROOT / "docs/images/reach.png")
    options, rows = parser.parse_args(), []
    measure.python("-m", "mdpsolve", "compile")
    print("| d | ρ | Stages | Lower | Upper | Width | States | Seconds | GB |")
    with tempfile.TemporaryDirectory() as folder:
        for network in draws(Path(folder), options.seed, options.rounds):
            network.save(file := Path(folder, "model.toml"))
            run = measure.solve(file, "--time-limit", 57, "--max-memory", "7.5GB")
            result, size = run.output, len(network.demand_points)
            within = run.seconds <= 60 and run.peak_bytes <= 8e9
            rows.append((size, result["relative_width"] if within else np.inf))
            print(
                f"| {size} | {network.traffic_intensity:.2f} | {len(network.stages)} "
                f"| {result['lower']:.5g} | {result['upper']:.5g} | {result['relative_width']:.3g} "
                f"| {result['states']:,} | {run.seconds:.1f} | {run.peak_bytes / 1e9:.2f} |",
                flush=True,
            )
    sizes, widths = np.array(rows).T
    for size in WEIGHTS:
        print(f"d = {size}: {(widths[sizes == size] <= RTOL).sum()} of {(sizes == size).sum()}")
    for width in (RTOL, 0.01, 0.1, 0.25):
        print(f"Within {width:.1%}, 60 s and 8 GB: {(widths <= width).mean():.0%}")
    picture(widths, options.picture)


if __name__ == "__main__":
    main()
