"""What the freedom to interrupt is worth, and DVO's own gap: python benchmarks/interruptions.py

Each draw from the paper's two-cluster distribution is solved with and without interruptions. A draw
counts as proven if both intervals are within 0.1%. The others are not dropped, since they are those
with long queues: every mean is given as an interval, from the bounds of all the draws.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import python
from reach import draws

import mdpsolve

#: The numbers of demand points. They come in the paper's proportions: 1, 2 and 3 in each round.
SIZES = 2, 3, 4
DVO_STEPS = 20_000_000
RTOL, WIDE = 1e-3, 0.05


class Row(NamedTuple):
    """One draw. Each pair is the least and the most that a percentage can be."""

    size: int
    proven: bool
    worth: tuple[float, float]  # the optimum with no interruptions, above that with them
    own_gap: tuple[float, float]  # DVO, above the optimum with no interruptions
    full_gap: tuple[float, float]  # DVO, above the optimum with them, as in the paper


def small_draws(seed, rounds):
    with tempfile.TemporaryDirectory() as folder:
        return [n for n in draws(Path(folder), seed, rounds) if len(n.demand_points) in SIZES]


def above(cost, base):
    """Each cost is of fewer policies than its base, so it is never below it."""
    return max(100 * (cost[0] / base[1] - 1), 0), 100 * (cost[1] / base[0] - 1)


def optimum(network, seconds):
    """Proven bounds, from a table, and if that leaves a gap from marginals and polling rules too."""
    found = [mdpsolve.solve(network, method="table", time_limit=seconds, allow_partial=True)]
    if found[0].relative_width > WIDE:
        found.append(
            mdpsolve.solve(network, method="marginals", time_limit=seconds / 2, allow_partial=True)
        )
    return max(each.lower for each in found), min(each.upper for each in found)


def measure(network, seconds):
    steady = network.replace(interrupt_switches=False, interrupt_jobs=False)
    free, bound = optimum(network, seconds), optimum(steady, seconds)
    run, dvo = mdpsolve.simulate(network, "dvo", steps=DVO_STEPS, seed=1), (0, np.inf)
    if not run.diverging:
        dvo = run.average_cost - run.half_width, run.average_cost + run.half_width
    proven = all(upper <= (1 + RTOL) * lower for lower, upper in (free, bound))
    size = len(network.demand_points)
    return Row(size, proven, above(bound, free), above(dvo, bound), above(dvo, free))


def span(pair):
    return f"{pair[0]:.1f} to {pair[1]:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=6, help="of six networks each")
    parser.add_argument("--seconds", type=float, default=5, help="for each solve")
    options, rows = parser.parse_args(), []
    python("-m", "mdpsolve", "compile")
    titles = (
        "Cost of no interruptions, % | DVO above its own optimum, % | DVO above the free one, % |"
    )
    print(f"| d | ρ | Proven | {titles}")
    for network in small_draws(options.seed, options.rounds):
        rows.append(row := measure(network, options.seconds))
        cells = row.size, f"{network.traffic_intensity:.2f}", row.proven, *map(span, row[2:])
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print("\nThe optima are proven bounds, and DVO's cost is a 95% interval from one simulation.")
    print(f"| Draws | Count | Proven | Figure | {titles}")
    groups = {f"d = {size}": [row for row in rows if row.size == size] for size in SIZES}
    groups |= {"all": rows, "proven only": [row for row in rows if row.proven]}
    for name, group in groups.items():
        for figure in (np.mean, np.median) if group else ():
            pairs = figure([row[2:] for row in group], axis=0)
            counts = len(group), sum(row.proven for row in group)
            print(
                "|", " | ".join(map(str, (name, *counts, figure.__name__, *map(span, pairs)))), "|"
            )
    middles = np.mean([row[2:] for row in rows], axis=2)
    errors = ", ".join(f"{error:.1f}" for error in middles.std(axis=0, ddof=1) / len(rows) ** 0.5)
    print(f"Standard errors of the three means over all draws: {errors}")


if __name__ == "__main__":
    main()
