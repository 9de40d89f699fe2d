"""Five families of sparse MDPs, beside other solvers: python benchmarks/general.py"""

import argparse
import itertools
import math
import statistics

import numpy as np
import peers
from scipy import sparse

import mdpsolve
from mdpsolve import MDP, gallery

RTOL = 1e-6


def from_successors(successors, chances, **model):
    starts = np.arange(len(successors) + 1) * successors.shape[1]
    parts = np.broadcast_to(chances, successors.shape).ravel(), successors.ravel(), starts
    return MDP(sparse.csr_array(parts, (len(successors), model["states"][-1] + 1)), **model)


def in_steps(model, truncate):
    """A model on a box, with one uniformized step as the unit of time."""
    mdp = model.to_mdp(truncate)
    return MDP(mdp.transitions, states=mdp.owners, costs=mdp.payoffs)


def criss_cross(size):
    return in_steps(gallery.criss_cross(0.6, 1.0), round(size ** (1 / 3)) - 1)


def n_model(size):
    return in_steps(gallery.n_model(), round(size**0.5) - 1)


def routing(size):
    """Two queues at a load of 0.97."""
    return in_steps(gallery.routing(arrival_rate=2.91), round(size**0.5) - 1)


def inventory(size):
    """Three products share a lorry, which brings a batch of one of them. Unmet demand is lost."""
    side = round(size ** (1 / 3))
    states, orders = np.divmod(np.arange(4 * side**3), 4)
    stock = np.column_stack(np.unravel_index(states, (side,) * 3))
    stock = np.minimum(stock + (orders[:, None] == [1, 2, 3]) * (side // 2), side - 1)
    demands = np.array([[0, 0, 0], *np.eye(3, dtype=int), *3 * np.eye(3, dtype=int)])
    chances = np.array([0.1, 0.25, 0.2, 0.15, 0.1, 0.1, 0.1])
    left = stock[:, None] - demands
    costs = (
        0.02 * stock.sum(axis=1)
        + 10 * (orders > 0)
        + 20 * np.maximum(-left, 0).sum(axis=2) @ chances
    )
    successors = np.ravel_multi_index(np.moveaxis(np.maximum(left, 0), 2, 0), (side,) * 3)
    return from_successors(successors, chances, states=states, costs=costs)


def forest(size):
    """The standard example of mdptoolbox: wait for the trees to age, at a risk of fire, or cut."""
    ages, cut = np.divmod(np.arange(2 * size), 2)
    successors = np.column_stack([0 * ages, np.minimum(ages + 1, size - 1) * (1 - cut)])
    rewards = np.where(ages == size - 1, 4 - 2 * cut, cut * (ages > 0))
    return from_successors(successors, [0.1, 0.9], states=ages, rewards=rewards)


def random_sparse(size):
    rng = np.random.default_rng(0)
    successors = rng.integers(size, size=(4 * size, 5))
    chances = rng.dirichlet(np.ones(5), 4 * size)
    return from_successors(
        successors, chances, states=np.arange(4 * size) // 4, rewards=rng.random(4 * size)
    )


FAMILIES = {f.__name__: f for f in (criss_cross, n_model, inventory, forest, random_sparse)}
# Storm without its sound mode, which is the slower one.
CRITERIA = {
    "average": (None, peers.AVERAGE | {"Storm": peers.AVERAGE["Storm"][:1]}),
    "discounted": (0.99, peers.DISCOUNTED),
}


def own_time(mdp, discount):
    """The median of the last few solves, and the result. The first may compile."""
    runs = []
    while len(runs) < 2 or (len(runs) < 8 and sum(run.seconds for run in runs[1:]) < 1):
        runs.append(mdpsolve.solve(mdp, discount=discount, rtol=RTOL))
    return statistics.median(run.seconds for run in runs[1:][-5:]), runs[0].estimate


def peer_times(rivals, mdp, discount, value, limit):
    """By name. Once a peer has finished, the others are stopped when they can no longer beat it."""
    timings = {}
    for name, setups in rivals.items():
        timings[name] = peers.time_peer(setups, mdp, discount, value, RTOL * abs(value), limit)
        limit = min(limit, timings[name].seconds)
    return timings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    families = FAMILIES | {"routing": routing}
    parser.add_argument("--families", nargs="+", choices=families, default=list(FAMILIES))
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e4, 1e5, 1e6])
    parser.add_argument("--criteria", nargs="+", choices=CRITERIA, default=list(CRITERIA))
    parser.add_argument(
        "--peers", nargs="*", choices=peers.AVERAGE | peers.DISCOUNTED, help="only these, or none"
    )
    parser.add_argument("--patience", type=float, default=600, help="stop a peer at these seconds")
    options = parser.parse_args()
    ratios = {}
    for family, size in itertools.product(options.families, options.sizes):
        mdp = families[family](int(size))
        for criterion in options.criteria:
            discount, rivals = CRITERIA[criterion]
            if options.peers is not None:
                rivals = {name: rivals[name] for name in options.peers if name in rivals}
            ours, value = own_time(mdp, discount)
            cells = [family, f"{mdp.state_count:,}", criterion, f"{ours:.3g}"]
            timings = peer_times(rivals, mdp, discount, value, options.patience)
            cells += [f"{name} {timing}" for name, timing in timings.items()]
            if timings and math.isfinite((best := min(timings.values())).seconds):
                ratios.setdefault(criterion, []).append(best.seconds / ours)
                cells.append(f"{'> ' if best.note else ''}{best.seconds / ours:.1f}")
            print("|", " | ".join(cells), "|", flush=True)
    for criterion, found in ratios.items():
        print(
            f"{criterion}: geometric mean of {len(found)}, {statistics.geometric_mean(found):.2f}"
        )


if __name__ == "__main__":
    main()
