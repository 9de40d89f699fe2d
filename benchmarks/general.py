"""Four families of sparse MDPs, beside other solvers: python benchmarks/general.py"""

import argparse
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


def criss_cross(size):
    mdp = gallery.criss_cross(0.6, 1.0).to_mdp(round(size ** (1 / 3)) - 1)
    return MDP(mdp.transitions, states=mdp.owners, costs=mdp.payoffs)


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e4, 1e5, 1e6])
    parser.add_argument(
        "--cutoff", type=float, default=100, help="stop a peer at this many times ours"
    )
    parser.add_argument("--patience", type=float, default=600, help="and at this many seconds")
    parser.add_argument("--discounted", action="store_true", help="leave out the average")
    options = parser.parse_args()
    # Storm without its sound mode, which is the slower one.
    criteria = {None: peers.AVERAGE | {"Storm": peers.AVERAGE["Storm"][:1]}, 0.99: peers.DISCOUNTED}
    if options.discounted:
        del criteria[None]
    ratios = {discount: [] for discount in criteria}
    for family in (criss_cross, inventory, forest, random_sparse):
        for size in options.sizes:
            mdp = family(int(size))
            for discount, rivals in criteria.items():
                runs = [
                    mdpsolve.solve(mdp, discount=discount, rtol=RTOL)
                    for _ in range(2 if size > 5e5 else 8)
                ]
                ours, value = statistics.median(run.seconds for run in runs[-5:]), runs[0].estimate
                limit, timings = min(options.cutoff * ours, options.patience), {}
                for name, setups in rivals.items():
                    timings[name] = peers.time_peer(
                        setups, mdp, discount, value, RTOL * abs(value), limit
                    )
                    limit = min(limit, 1.5 * timings[name].seconds)
                ratios[discount].append(min(timings.values()).seconds / ours)
                cells = (
                    family.__name__,
                    f"{mdp.state_count:,}",
                    discount or "average",
                    f"{ours:.3g}",
                )
                cells += (
                    *(f"{name} {timing}" for name, timing in timings.items()),
                    f"{ratios[discount][-1]:.2g}",
                )
                print("|", " | ".join(map(str, cells)), "|", flush=True)
    for discount, found in ratios.items():
        print(
            f"{discount or 'average'}: geometric mean ratio {statistics.geometric_mean(found):.2f}"
        )


if __name__ == "__main__":
    main()
