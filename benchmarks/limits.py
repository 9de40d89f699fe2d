"""How far each long command overshoots --time-limit and --max-memory (Linux).

Each runs in a fresh process, at a usual size and at ten times that. The time is the whole process's,
less that of the same command on a tiny input with a tiny limit; the peak memory likewise. So neither
counts the interpreter and its libraries, and both count reading the input. Run `mdpsolve compile`
first. Commands with no such limits (simulate, study, verify) are left out.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
from measure import python
from scipy import sparse

import mdpsolve

SECONDS, MEGABYTES, TINY_SECONDS = 2.0, 100, 0.05
#: By input: the tiny size, and the usual one.
PRODUCTS, STATES, ROWS = (5, 25), (20, 50_000), (60, 100_000)
FEW_STEPS = "--steps 200"
#: By name: the input's suffix, its sizes and their unit, and the command.
CASES = {
    "solve": (".toml", PRODUCTS, "products", "solve {file}"),
    "recommend": (".toml", PRODUCTS, "products", "recommend {file}"),
    "evaluate polling": (".toml", PRODUCTS, "products", "evaluate {file} --policy polling"),
    "evaluate c-mu": (".toml", PRODUCTS, "products", "evaluate {file} --policy c-mu"),
    "compare": (".toml", PRODUCTS, "products", f"compare {{file}} {FEW_STEPS}"),
    "sweep, one point": (
        ".toml",
        PRODUCTS,
        "products",
        f"sweep {{file}} --vary load=0.6 --policy polling {FEW_STEPS} --workers 1 --out {{out}}",
    ),
    "plot bounds": (".toml", PRODUCTS, "products", "plot bounds {file} --out {out}.png"),
    "solve .npz": (".npz", STATES, "states", "solve {file}"),
    "solve .drn": (".drn", STATES, "states", "solve {file}"),
    "solve .csv": (".csv", ROWS, "rows", "solve {file}"),
}


def write_line(path, products):
    """Products of unequal demand and cost, with every changeover through one stage."""
    rng = np.random.default_rng(0)
    points = [
        mdpsolve.DemandPoint(
            f"p{number}",
            arrival_rate=0.6 / products * rng.uniform(0.5, 1.5),
            service_rate=1,
            holding_cost=rng.uniform(1, 3),
        )
        for number in range(products)
    ]
    edges = [(point.name, "clean") for point in points]
    mdpsolve.Network(points, edges, switching_rate=2).save(path)


def walk(states):
    """A walk on a line, with a choice of two speeds. It mixes slowly, so it is slow to solve."""
    owners, fast = np.divmod(np.arange(2 * states), 2)
    successors = np.clip(owners[:, None] + [-1, 0, 1], 0, states - 1)
    chances = np.where(fast[:, None], [0.375, 0.25, 0.375], [0.125, 0.75, 0.125])
    return owners, successors, chances, np.random.default_rng(0).random(2 * states).round(4)


def write_mdp(path, states):
    owners, successors, chances, costs = walk(states)
    rows = np.arange(chances.size) // 3
    transitions = sparse.csr_array((chances.ravel(), (rows, successors.ravel())))
    mdpsolve.MDP(transitions, states=owners, costs=costs).save(path)


def write_table(path, rows):
    choices = zip(*(part.tolist() for part in walk(rows // 6)), strict=True)
    with open(path, "w") as file:
        print("state,action,next state,probability,cost", file=file)
        for choice, (state, successors, chances, cost) in enumerate(choices):
            for successor, chance in zip(successors, chances, strict=True):
                print(f"s{state},a{choice % 2},s{successor},{chance},{cost}", file=file)


WRITERS = {".toml": write_line, ".npz": write_mdp, ".drn": write_mdp, ".csv": write_table}
OUTCOMES = {0: "done", 2: "refused", 3: "stopped short"}


def report(name, folder, outputs):
    suffix, (tiny, usual), unit, command = CASES[name]
    limits_memory = not command.startswith("plot")

    def run(size, seconds):
        if not (file := folder / f"{size}{suffix}").exists():
            # A child's peak memory starts from its parent's, so this process must stay small.
            python(__file__, "--write", file)
        words = [word.format(file=file, out=next(outputs)) for word in command.split()]
        words += ["--time-limit", seconds]
        if limits_memory:
            words += ["--max-memory", f"{MEGABYTES}MB"]
        return python("-m", "mdpsolve", *words, statuses=OUTCOMES)

    start = run(tiny, TINY_SECONDS)
    for size in (usual, 10 * usual):
        found = run(size, SECONDS)
        seconds = max(found.seconds - start.seconds + TINY_SECONDS, 0)
        megabytes = max(found.peak_bytes - start.peak_bytes, 0) / 1e6
        cells = (
            f"`{name}`",
            f"{size:,} {unit}",
            OUTCOMES[found.status],
            f"{seconds:.1f}",
            f"{max(seconds - SECONDS, 0):.1f}",
            f"{megabytes:.0f}",
            f"{max(megabytes - MEGABYTES, 0):.0f}" if limits_memory else "no limit",
        )
        print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    parser.add_argument("--write", type=Path, help="only write one input, such as 25.toml")
    options = parser.parse_args()
    if options.write:
        WRITERS[options.write.suffix](options.write, int(options.write.stem))
        return
    print(f"| Command | Size | Outcome | Seconds | Over {SECONDS:g} s | MB | Over {MEGABYTES} MB |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as name:
        outputs = (Path(name, f"out{number}") for number in itertools.count())
        for case in options.only:
            report(case, Path(name), outputs)


if __name__ == "__main__":
    main()
