"""Models that are hard on a solver's arithmetic, and exact answers for small ones."""

import itertools
from fractions import Fraction

import numpy as np
from scipy import sparse

from mdpsolve import MDP


def from_choices(choices, sense="costs"):
    """Each choice is a state, a payoff, and a list of (next state, chance)."""
    entries = [(row, *move) for row, (_, _, moves) in enumerate(choices) for move in moves]
    rows, columns, chances = zip(*entries, strict=True)
    states, payoffs, _ = zip(*choices, strict=True)
    matrix = sparse.csr_array((chances, (rows, columns)), (len(choices), max(states) + 1))
    return MDP(matrix, states=states, **{sense: payoffs})


def badly_scaled(rng, size, signs=(1,)):
    """Costs from 1e-9 to 1e12, and chances down to 1e-12. State 0 suits as a goal."""
    choices = []
    for state in range(size):
        for _ in range(rng.integers(1, 4)):
            ends = rng.choice(size, min(rng.integers(1, 4), size), replace=False)
            weights = 10.0 ** (-12 * rng.random(len(ends)) * (rng.random(len(ends)) < 0.5))
            cost = rng.choice(signs) * 10 ** rng.uniform(-9, 12) * (rng.random() < 0.85)
            choices.append((state, cost, list(zip(ends, weights / weights.sum(), strict=True))))
    return from_choices(choices)


def slippery_grid(side, holes, seed):
    """Each move goes ahead or to either side. The reward is the chance of reaching the far corner."""
    ended = np.random.default_rng(seed).random((side, side)) < holes
    ended[0, 0], ended[-1, -1] = False, True
    choices, ways = [], np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
    for state, cell in enumerate(np.ndindex(side, side)):
        ends = np.clip(cell + ways, 0, side - 1) @ (side, 1)
        for three in [[state] * 3] if ended[cell] else itertools.combinations(ends, 3):
            wins = list(three).count(side**2 - 1) * (not ended[cell])
            choices.append((state, wins / 3, [(end, 1 / 3) for end in three]))
    return from_choices(choices, "rewards"), np.flatnonzero(ended)


def _solved(matrix, right):
    """Gauss-Jordan elimination in fractions."""
    rows = [[*row, item] for row, item in zip(matrix, right, strict=True)]
    for place in range(len(rows)):
        swap = next(row for row in range(place, len(rows)) if rows[row][place])
        rows[place], rows[swap] = rows[swap], rows[place]
        pivot = rows[place] = [item / rows[place][place] for item in rows[place]]
        for number, row in enumerate(rows):
            if number != place:
                rows[number] = [a - row[place] * b for a, b in zip(row, pivot, strict=True)]
    return [row[-1] for row in rows]


def exact_rows(mdp):
    """By choice, in fractions. The chance of staying put is what the others leave."""
    rows = [list(map(Fraction, row)) for row in mdp.transitions.toarray().tolist()]
    for row, state in zip(rows, mdp.owners.tolist(), strict=True):
        row[state] += 1 - sum(row)
    return rows


def exact_values(mdp, discount, goal=()):
    """The least values over every policy that ends for sure; None where there is no such policy."""
    rows, size, best = exact_rows(mdp), mdp.state_count, [None] * mdp.state_count
    for picks in itertools.product(*map(range, mdp.starts[:-1], mdp.starts[1:])):
        steps = np.array(
            [[bool(p) and s not in goal for p in rows[k]] for s, k in enumerate(picks)]
        )
        reach = np.linalg.matrix_power(steps | np.eye(size, dtype=bool), size)
        sure = np.flatnonzero(
            ~reach[:, ~reach[:, list(goal)].any(axis=1)].any(axis=1) | (discount < 1)
        )
        matrix = [
            [int(s == t) - discount * rows[picks[s]][t] * (s not in goal) for t in sure]
            for s in sure
        ]
        costs = [Fraction(mdp.payoffs[picks[s]]) * (s not in goal) for s in sure]
        for state, value in zip(sure, _solved(matrix, costs), strict=True):
            best[state] = value if best[state] is None else min(best[state], value)
    return best
