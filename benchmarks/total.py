"""Total cost and reachability beside Storm's sound mode: python benchmarks/total.py [loading]"""

import argparse
import functools
import statistics
import tempfile
import time
from pathlib import Path

import general
import numpy as np
import peers
from scipy import sparse

import mdpsolve
from mdpsolve import MDP

RTOL = 1e-6


def model(successors, chances, actions, goal, **payoffs):
    """Each state has so many actions, but those of the goal stay put at no cost."""
    states = np.arange(len(successors)) // actions
    ended, (name, amounts) = goal[states], payoffs.popitem()
    successors = np.where(ended[:, None], states[:, None], successors)
    options = {name: amounts * ~ended, "state_sets": {"goal": goal}}
    return general.from_successors(successors, chances, states=states, **options)


def retry(size):
    """Try, and on failure go back to the start of a block of ten; or pay to go on."""
    states, pay = np.divmod(np.arange(2 * size + 2), 2)
    successors = np.column_stack([states + 1, np.where(pay, states + 1, states - states % 10)])
    return model(successors, [0.9, 0.1], 2, np.arange(size + 1) == size, costs=1 + 2 * pay), "goal"


def backoff(size):
    """Two senders share a channel and count down random waits. A clash doubles the window."""

    def outcomes(state):
        left, stage, x, y = state
        room, sent = 4 << stage, (left - 1, 0, -1, -1)
        if not left:
            return None
        if min(x, y) < 0:
            waits = [(w, y) if x < 0 else (x, w) for w in range(room)]
            return {"draw": [(1 / room, (left, stage, *pair), 0) for pair in waits]}
        if x and y:
            return {"wait": [(1, (left, stage, x - 1, y - 1), 1)]}
        if x == y:
            return {"clash": [(1, (left, min(stage + 1, 3), -1, -1), 4)]}
        lost = left, stage, x or -1, y or -1
        return {"fast": [(0.75, sent, 3), (0.25, lost, 3)], "slow": [(1, sent, 5)]}

    mdp = MDP.from_function(outcomes, (round(size / 1480), 0, -1, -1), maximize=False)
    goal = np.array([not label[0] for label in mdp.state_labels])
    sets = {"goal": goal}
    return MDP(mdp.transitions, states=mdp.owners, costs=mdp.payoffs, state_sets=sets), "goal"


def _grid(size):
    side = round(size**0.5)
    cells, ways = np.divmod(np.arange(4 * side**2), 4)
    steps = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])[(ways[:, None] + [-1, 0, 1]) % 4]
    places = np.clip(np.column_stack(np.divmod(cells, side))[:, None] + steps, 0, side - 1)
    return cells, places @ [side, 1], np.arange(side**2) == side**2 - 1


def lake(size):
    """The greatest chance of crossing slippery ice, where one cell in ten is a hole."""
    cells, successors, goal = _grid(size)
    holes = np.random.default_rng(1).random(len(goal)) < 0.1
    stuck = (holes & (np.arange(len(goal)) > 0))[cells]
    successors = np.where(stuck[:, None], cells[:, None], successors)
    return model(successors, 1 / 3, 4, goal, rewards=0.0 * cells), "reach"


def terrain(size):
    """The cheapest way across a grid of random costs, with a slip to the side one time in five."""
    cells, successors, goal = _grid(size)
    costs = np.random.default_rng(1).uniform(1, 5, len(goal))[cells]
    return model(successors, [0.1, 0.8, 0.1], 4, goal, costs=costs), "goal"


def drain(size):
    """The least holding cost of emptying a criss-cross network that starts full."""
    mdp = general.criss_cross(size)
    last, order = mdp.state_count - 1, np.arange(mdp.state_count)[::-1]
    rows = sparse.csr_array(mdp.transitions[:, order])
    sets = {"goal": [last]}
    return MDP(rows, states=last - mdp.owners, costs=mdp.payoffs, state_sets=sets), "goal"


def scattered(size):
    """The greatest chance of reaching one state in a thousand, among as many traps, on a random graph."""
    rng = np.random.default_rng(0)
    states, successors = np.arange(3 * size) // 3, rng.integers(size, size=(3 * size, 4))
    successors = np.where((states % 1000 == 1)[:, None], states[:, None], successors)
    successors[:, 0] = successors[states * 3, 0]  # a move that no choice avoids
    chances, goal = rng.dirichlet(np.ones(4), 3 * size), np.arange(size) % 1000 == 2
    successors[(rng.random(size) < 0.02)[states] & (states > 2), 0] = 1
    return model(successors, chances, 3, goal, rewards=0.0 * states), "reach"


FAMILIES = retry, backoff, lake, terrain, drain, scattered


def ours(mdp, kind, limit):
    question = {"goal": "goal"} if kind == "goal" else {"reach": "goal", "maximize": mdp.maximize}
    options = {"rtol": RTOL, "time_limit": limit, "allow_partial": True, **question}
    runs = [mdpsolve.solve(mdp, **options)]
    if runs[0].seconds < 2:
        runs += [mdpsolve.solve(mdp, **options) for _ in range(3)]
    return statistics.median(run.seconds for run in runs[-3:]), runs[-1]


def loading():
    import stormpy

    for mdp in (general.inventory(300_000), general.random_sparse(300_000), backoff(1e6)[0]):
        with tempfile.TemporaryDirectory() as folder:
            mdp.save(file := str(Path(folder, "m.drn")))
            seconds = {MDP.load: [], stormpy.build_model_from_drn: []}
            for load in 3 * list(seconds):
                began = time.perf_counter()
                load(file)
                seconds[load].append(time.perf_counter() - began)
            cells = (f"{statistics.median(times):.2f}" for times in seconds.values())
            print(f"| {mdp.state_count:,} | {Path(file).stat().st_size / 1e6:.0f} MB |", *cells)


def main():
    names = [family.__name__ for family in FAMILIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=names, help=f"loading, or some of {names}")
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e4, 1e5, 1e6])
    parser.add_argument("--cutoff", type=float, default=10, help="stop Storm at so many times ours")
    parser.add_argument("--patience", type=float, default=60, help="and both at so many seconds")
    options, ratios = parser.parse_args(), []
    if options.names == ["loading"]:
        return loading()
    for name in options.names:
        for size in options.sizes:
            mdp, kind = FAMILIES[names.index(name)](int(size))
            seconds, found = ours(mdp, kind, options.patience)
            formula = f"{'R' if kind == 'goal' else 'P'}{'max' if mdp.maximize else 'min'}"
            setup = functools.partial(peers.storm, sound=True, formula=f'{formula}=? [F "goal"]')
            limit = min(options.cutoff * seconds, options.patience)
            storm = peers.time_peer(
                [setup], mdp, None, found.estimate, RTOL * found.estimate, limit
            )
            ratio = storm.seconds / seconds
            if found.converged or not storm.note:  # unless neither finished
                ratios.append(ratio)
            cells = name, f"{mdp.state_count:,}", found.stop or f"{seconds:.3g}", storm
            print("|", " | ".join(map(str, cells)), f"| {ratio:.2g} |", flush=True)
    return print(f"Geometric mean ratio: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
