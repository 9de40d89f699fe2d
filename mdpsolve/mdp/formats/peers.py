"""Other ways to give an `MDP`: by rates, and in the arrays of mdptoolbox and QuantEcon."""

from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Floats, Ints, first_true, run_of
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.choices import Choices
from mdpsolve.mdp.inputs import as_matrix, mean_payoffs, per_choice, without_loops

#: Keyword arguments for `MDP`.
Arguments = dict[str, Any]


def from_rates(rates: Any, states: Any, actions: Any) -> Arguments:
    """See `MDP.from_rates`."""
    matrix = as_matrix(rates, "rates")
    owners = per_choice(states, matrix.shape[0], "states", "iu").astype(np.int64)
    if len(owners) and not 0 <= owners.min() <= owners.max() < matrix.shape[1]:
        raise InputError(f"states must be column numbers of rates, from 0 to {matrix.shape[1] - 1}")
    matrix, outflow = without_loops(matrix, owners)
    if (entry := first_true(~((matrix.data >= 0) & np.isfinite(matrix.data)))) is not None:
        row = run_of(matrix.indptr, entry)
        action = (owners[:row] == owners[row]).sum() if actions is None else actions[row]
        raise InputError(
            f"state {owners[row]}, action {action}: the rate of moving to state "
            f"{matrix.indices[entry]} is {matrix.data[entry]}"
        )
    fastest = float(outflow.max(initial=0)) or 1.0
    loops = sparse.csr_array((fastest - outflow, owners, np.arange(len(owners) + 1)), matrix.shape)
    steps = (matrix + loops) / fastest
    choices = {"transitions": steps, "states": owners, "actions": actions}
    return choices | {"time_step": 1 / fastest, "uniformized": True}


def _numbers(values: Any, field: str) -> Floats:
    try:
        return np.asarray(values.toarray() if sparse.issparse(values) else values, float)
    except (TypeError, ValueError):
        raise InputError(f"{field} must be a rectangular array of numbers") from None


def _is_stack(values: Any) -> bool:
    """Whether ``values`` is a sequence of matrices, dense or sparse."""
    try:
        return not sparse.issparse(values) and np.ndim(values[0]) == 2
    except (TypeError, LookupError, ValueError):
        return False


def _allowed(
    transitions: sparse.csr_array, rewards: Floats, states: Ints, actions: Ints
) -> Arguments:
    """The model without the choices whose reward is minus infinity."""
    rows = np.flatnonzero(rewards != -np.inf)
    if not len(rows):
        raise InputError("state 0 has no action: every reward is -inf")
    given = {"transitions": transitions, "states": states, "rewards": rewards, "actions": actions}
    return {name: values[rows] for name, values in given.items()}


def from_mdptoolbox(transitions: Any, rewards: Any) -> Arguments:
    """See `MDP.from_mdptoolbox`."""
    if not _is_stack(transitions):
        raise InputError("P must have the shape (A, S, S), or be a sequence of A matrices")
    matrices = [as_matrix(matrix, f"P[{action}]") for action, matrix in enumerate(transitions)]
    count, size = len(matrices), matrices[0].shape[0]
    for action, matrix in enumerate(matrices):
        if matrix.shape != (size, size):
            raise InputError(
                f"P[{action}] has the shape {matrix.shape}, not ({size}, {size}); P's axes are (A, S, S)"
            )
    if _is_stack(rewards):
        if len(rewards) != count:
            raise InputError(f"R has {len(rewards)} matrices, and P has {count}")
        amounts = np.empty((size, count))
        for action, (matrix, given) in enumerate(zip(matrices, rewards, strict=True)):
            payoffs = as_matrix(given, f"R[{action}]")
            if payoffs.shape != matrix.shape:
                raise InputError(f"R[{action}] has the shape {payoffs.shape}, not {matrix.shape}")
            amounts[:, action] = mean_payoffs(matrix, payoffs, f"R[{action}]")
            blank = np.diff(matrix.indptr) == 0
            amounts[blank & np.isneginf(payoffs @ np.ones(size)), action] = -np.inf
    else:
        amounts = _numbers(rewards, "R")
        # A toolbox's own object holds R as a tuple with an array for each action.
        own = isinstance(rewards, tuple) and all(isinstance(part, np.ndarray) for part in rewards)
        if own and amounts.shape == (count, size):
            if count == size and not np.array_equal(amounts, amounts.T):
                raise InputError(
                    f"R is a tuple of {size} arrays, which could be by state or by action. If it is a "
                    "toolbox object's .R, pass np.column_stack(R); if it is by state, np.array(R)"
                )
            amounts = amounts.T
        if amounts.shape not in ((size,), (size, count)):
            raise InputError(
                f"R has the shape {amounts.shape}, but with {size} states and {count} actions it must "
                "be (S, A), (S,) or (A, S, S)"
            )
        amounts = np.broadcast_to(amounts.reshape(size, -1), (size, count))
    states, actions = np.divmod(np.arange(size * count), count)
    stacked = sparse.vstack(matrices, format="csr")
    return _allowed(stacked[actions * size + states], amounts.ravel(), states, actions)


def _by_choice(rewards: Floats, chances: Floats) -> Floats:
    """The means over the last axis. Minus infinity counts where it can happen, or fills its row."""
    sums = chances.sum(axis=-1)
    means = (chances * np.where(chances > 0, rewards, 0)).sum(axis=-1) / np.where(sums > 0, sums, 1)
    return np.where(np.isneginf(rewards).all(axis=-1), -np.inf, means)


def from_quantecon(rewards: Any, transitions: Any, states: Any, actions: Any) -> Arguments:
    """See `MDP.from_quantecon`."""
    amounts = _numbers(rewards, "R")
    if (states is None) != (actions is None):
        raise InputError("give both s_indices and a_indices, or neither")
    if states is None:
        if amounts.ndim == 3 and amounts.shape == np.shape(transitions):
            amounts = _by_choice(amounts, _numbers(transitions, "Q"))
        dense = amounts.ndim == 2 and not sparse.issparse(transitions)
        chances = _numbers(transitions, "Q") if dense else None
        if chances is None or chances.shape != (*amounts.shape, len(amounts)):
            raise InputError(
                "without s_indices and a_indices, R must have the shape (S, A) and Q (S, A, S)"
            )
        states, actions = np.divmod(np.arange(amounts.size), amounts.shape[1])
        amounts, transitions = amounts.ravel(), chances.reshape(amounts.size, len(chances))
    matrix = as_matrix(transitions, "Q")
    amounts = mean_payoffs(matrix, amounts, "R") if amounts.shape == matrix.shape else amounts
    fields = (amounts, "R", "f"), (states, "s_indices", "iu"), (actions, "a_indices", "iu")
    columns = (per_choice(values, matrix.shape[0], field, kinds) for values, field, kinds in fields)
    return _allowed(matrix, *columns)


def _action_numbers(mdp: Choices) -> Ints:
    """The labels if they are small numbers, and else each label's rank in sorted order."""
    labels = mdp.actions
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < mdp.choice_count:
        return labels
    return np.unique(labels, return_inverse=True)[1]


def to_quantecon(mdp: Choices) -> tuple[Floats, sparse.csr_matrix, Ints, Ints]:
    """See `MDP.to_quantecon`."""
    rewards = mdp.payoffs * (mdp.time_step if mdp.maximize else -mdp.time_step)
    matrix = sparse.csr_matrix(mdp.transitions, copy=True)
    # The toolbox allows a row's sum less rounding than we do, so its greatest entry takes up the rest.
    greatest = np.maximum.reduceat(matrix.data, matrix.indptr[:-1])
    entries = np.flatnonzero(matrix.data == np.repeat(greatest, np.diff(matrix.indptr)))
    excess = np.asarray(matrix.sum(axis=1)).ravel() - 1
    excess[abs(excess) <= 2 * EPSILON] = 0
    matrix.data[entries[np.searchsorted(entries, matrix.indptr[:-1])]] -= excess
    return rewards, matrix, mdp.owners, np.array(_action_numbers(mdp))


def to_mdptoolbox(mdp: Choices) -> tuple[list[sparse.csr_matrix], Floats]:
    """See `MDP.to_mdptoolbox`."""
    rewards, matrix, owners, actions = to_quantecon(mdp)
    rows = np.repeat(mdp.starts[:-1, None], actions.max() + 1, axis=1)
    amounts = np.full(rows.shape, -np.inf)
    rows[owners, actions], amounts[owners, actions] = np.arange(len(owners)), rewards
    return [matrix[column] for column in rows.T], amounts
