"""Other ways to give an `MDP`: by rates, and in the arrays of mdptoolbox and QuantEcon."""

from typing import Any

import numpy as np
from scipy import sparse

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.choices import ChoiceTable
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
    for entry in np.flatnonzero(~((matrix.data >= 0) & np.isfinite(matrix.data))):
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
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
        return (
            not sparse.issparse(values)
            and len(values) > 0
            and (sparse.issparse(values[0]) or np.ndim(values[0]) == 2)
        )
    except (TypeError, KeyError, ValueError):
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
        table = np.empty((size, count))
        for action, (matrix, given) in enumerate(zip(matrices, rewards, strict=True)):
            payoffs = as_matrix(given, f"R[{action}]")
            if payoffs.shape != matrix.shape:
                raise InputError(f"R[{action}] has the shape {payoffs.shape}, not {matrix.shape}")
            table[:, action] = mean_payoffs(matrix, payoffs, f"R[{action}]")
            blank = np.diff(matrix.indptr) == 0
            table[blank & np.isneginf(payoffs @ np.ones(size)), action] = -np.inf
    else:
        table = _numbers(rewards, "R")
        # A toolbox's own object holds R as a tuple with an array for each action.
        own = isinstance(rewards, tuple) and all(isinstance(part, np.ndarray) for part in rewards)
        if own and table.shape == (count, size):
            if count == size and not np.array_equal(table, table.T):
                raise InputError(
                    f"R is a tuple of {size} arrays, which could be by state or by action. If it is a "
                    "toolbox object's .R, pass np.column_stack(R); if it is by state, np.array(R)"
                )
            table = table.T
        if table.shape not in ((size,), (size, count)):
            raise InputError(
                f"R has the shape {table.shape}, but with {size} states and {count} actions it must "
                "be (S, A), (S,) or (A, S, S)"
            )
        table = np.broadcast_to(table.reshape(size, -1), (size, count))
    states, actions = np.divmod(np.arange(size * count), count)
    stacked = sparse.vstack(matrices, format="csr")
    return _allowed(stacked[actions * size + states], table.ravel(), states, actions)


def _by_choice(rewards: Floats, chances: Floats) -> Floats:
    """The means over the last axis. Minus infinity counts where it can happen, or fills its row."""
    sums = chances.sum(axis=-1)
    means = (chances * np.where(chances > 0, rewards, 0)).sum(axis=-1) / np.where(sums > 0, sums, 1)
    return np.where(np.isneginf(rewards).all(axis=-1), -np.inf, means)


def from_quantecon(rewards: Any, transitions: Any, states: Any, actions: Any) -> Arguments:
    """See `MDP.from_quantecon`."""
    table = _numbers(rewards, "R")
    if (states is None) != (actions is None):
        raise InputError("give both s_indices and a_indices, or neither")
    if states is None:
        if table.ndim == 3 and table.shape == np.shape(transitions):
            table = _by_choice(table, _numbers(transitions, "Q"))
        dense = table.ndim == 2 and not sparse.issparse(transitions)
        chances = _numbers(transitions, "Q") if dense else None
        if chances is None or chances.shape != (*table.shape, len(table)):
            raise InputError(
                "without s_indices and a_indices, R must have the shape (S, A) and Q (S, A, S)"
            )
        states, actions = np.divmod(np.arange(table.size), table.shape[1])
        table, transitions = table.ravel(), chances.reshape(table.size, len(chances))
    matrix = as_matrix(transitions, "Q")
    table = mean_payoffs(matrix, table, "R") if table.shape == matrix.shape else table
    fields = (table, "R", "f"), (states, "s_indices", "iu"), (actions, "a_indices", "iu")
    columns = (per_choice(values, matrix.shape[0], field, kinds) for values, field, kinds in fields)
    return _allowed(matrix, *columns)


def _action_numbers(mdp: ChoiceTable) -> Ints:
    """The labels if they are small numbers, and else each label's rank in sorted order."""
    labels = mdp.actions
    if labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() < mdp.choice_count:
        return labels
    return np.unique(labels, return_inverse=True)[1]


def to_quantecon(mdp: ChoiceTable) -> tuple[Floats, sparse.csr_matrix, Ints, Ints]:
    """See `MDP.to_quantecon`."""
    rewards = mdp.payoffs * (mdp.time_step if mdp.maximize else -mdp.time_step)
    matrix = sparse.csr_matrix(mdp.transitions, copy=True)
    # The toolbox allows a row's sum less rounding than we do, so its greatest entry takes up the rest.
    greatest = np.repeat(
        np.maximum.reduceat(matrix.data, matrix.indptr[:-1]), np.diff(matrix.indptr)
    )
    entries = np.flatnonzero(matrix.data == greatest)
    excess = np.asarray(matrix.sum(axis=1)).ravel() - 1
    matrix.data[entries[np.searchsorted(entries, matrix.indptr[:-1])]] -= excess * (
        abs(excess) > 2 * EPSILON
    )
    return rewards, matrix, mdp.owners, np.array(_action_numbers(mdp))


def to_mdptoolbox(mdp: ChoiceTable) -> tuple[list[sparse.csr_matrix], Floats]:
    """See `MDP.to_mdptoolbox`."""
    rewards, matrix, owners, actions = to_quantecon(mdp)
    rows = np.repeat(mdp.starts[:-1, None], actions.max() + 1, axis=1)
    table = np.full(rows.shape, -np.inf)
    rows[owners, actions], table[owners, actions] = np.arange(len(owners)), rewards
    return [matrix[column] for column in rows.T], table
