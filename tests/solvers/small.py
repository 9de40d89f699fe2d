"""Small MDPs of every structure, and their answers by trying every policy."""

import itertools

import numpy as np
from hypothesis import strategies as st

from mdpsolve import MDP

METHODS = [
    "auto",
    "value-iteration",
    "policy-iteration",
    "modified-policy-iteration",
    "linear-programming",
]


@st.composite
def mdps(draw, payoffs=(-3, 3), maximize=None):
    """Rows with one or two successors make periodic and multichain models common."""
    size, rows, states, actions = draw(st.integers(1, 5)), [], [], []
    for state in range(size):
        for action in draw(st.lists(st.sampled_from("abcd"), min_size=1, max_size=3, unique=True)):
            successors = draw(
                st.lists(
                    st.integers(0, size - 1) | st.just(state),
                    min_size=1,
                    max_size=draw(st.sampled_from([1, 2, 4])),
                )
            )
            rows.append(np.bincount(successors, minlength=size) / len(successors))
            states.append(state)
            actions.append(action)
    values = draw(st.lists(st.integers(*payoffs), min_size=len(rows), max_size=len(rows)))
    maximize = draw(st.booleans()) if maximize is None else maximize
    return MDP(rows, states=states, actions=actions, **{"rewards" if maximize else "costs": values})


def limit(matrix):
    """The Cesàro limit of a stochastic matrix's powers."""
    power = (matrix + np.eye(len(matrix))) / 2
    for _ in range(60):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


def average(matrix, payoffs):
    return limit(matrix) @ payoffs


def discounted(matrix, payoffs):
    return np.linalg.solve(np.eye(len(matrix)) - 0.9 * matrix, payoffs)


def total(matrix, payoffs):
    """Until state 0; NaN where that may never come."""
    matrix = np.vstack([np.eye(len(matrix))[0], matrix[1:]])
    sure = limit(matrix)[:, 0] > 1 - 1e-9
    inner, values = sure & (np.arange(len(matrix)) > 0), np.where(sure, 0.0, np.nan)
    values[inner] = np.linalg.solve(np.eye(inner.sum()) - matrix[inner][:, inner], payoffs[inner])
    return values


def achieved(mdp, criterion, rows):
    return criterion(mdp.transitions.toarray()[list(rows)], mdp.payoffs[list(rows)])


def policies(mdp):
    return itertools.product(*(range(*pair) for pair in itertools.pairwise(mdp.starts)))


def best(mdp, criterion):
    sign = -1 if mdp.maximize else 1
    results = [sign * achieved(mdp, criterion, rows) for rows in policies(mdp)]
    return sign * np.nan_to_num(results, nan=np.inf).min(axis=0)
