"""Constrained problems in fractions: every deterministic policy, and every vertex of their mixtures."""

import itertools
from fractions import Fraction

import numpy as np


def fractions(array):
    return np.vectorize(Fraction, [object])(np.array(array, float).astype(object))


def linear(matrix, right):
    """The solution, or None if the matrix is singular."""
    rows = np.column_stack([matrix, right]) + Fraction(0)
    for i in range(len(rows)):
        pivots = [j for j in range(i, len(rows)) if rows[j, i]]
        if not pivots:
            return None
        rows[[i, pivots[0]]] = rows[[pivots[0], i]]
        line = rows[i] / rows[i, i]
        rows -= np.outer(rows[:, i], line)
        rows[i] = line
    return rows[:, -1]


def figures(mdp, chances, rows, question, times):
    """What a policy incurs of each row, from state 0. A goal is the last state."""
    size, owners = mdp.state_count, mdp.owners
    mixing = (owners == np.arange(size)[:, None]) * fractions(chances)
    mixing /= mixing.sum(axis=1)[:, None]
    moves, eye = mixing @ fractions(mdp.transitions.toarray()), fractions(np.eye(size))
    moves += eye * (1 - moves.sum(axis=1))
    if "discount" in question:
        visits = linear((eye - Fraction(question["discount"]) * moves).T, eye[0])
    elif "goal" in question:
        visits = np.append(linear((eye - moves).T[:-1, :-1], eye[0, :-1]), 0)
    else:
        flow = linear(np.vstack([(eye - moves).T[:-1], [1] * size]), eye[-1]) @ mixing
        lasting, rows = flow * fractions(times), fractions(rows)
        return np.append(rows[0] @ flow, rows[1:] @ lasting) / lasting.sum()
    return fractions(rows) @ (visits @ mixing)


def corners(mdp, rows, question, times):
    choices = itertools.product(*map(range, mdp.starts[:-1], mdp.starts[1:]))
    policies = (np.isin(np.arange(mdp.choice_count), picks) for picks in choices)
    return np.array([figures(mdp, chances, rows, question, times) for chances in policies])


def optimum(points, limits):
    """The least cost of a mixture within the limits, or None."""
    limits, costs = fractions(limits), []
    for count in range(len(limits) + 1):
        for tight in map(list, itertools.combinations(range(len(limits)), count)):
            for some in map(np.array, itertools.combinations(points, count + 1)):
                matrix = np.vstack([some[:, 1:][:, tight].T, [1] * len(some)])
                weights = linear(matrix, np.append(limits[tight], 1))
                if weights is not None and min(weights) >= 0:
                    mixture = weights @ some
                    if all(mixture[1:] <= limits):
                        costs.append(mixture[0])
    return min(costs, default=None)
