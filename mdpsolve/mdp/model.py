"""A finite Markov decision process, stored as sparse state-action rows."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, expand, frozen, offsets
from mdpsolve._core.budget import real
from mdpsolve._core.errors import InputError
from mdpsolve._core.simd import WIDTH
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.inputs import (
    as_matrix,
    check_choices,
    normalise_rows,
    per_choice,
    without_loops,
)
from mdpsolve.mdp.structure import Structure, groups


@dataclass(frozen=True, init=False, repr=False, eq=False)
class MDP:
    """A finite MDP. A *choice* is a state with one of its actions.

    Row k of ``transitions`` (choices by states, dense or sparse) is the distribution of the next
    state after choice k. ``states[k]`` is that choice's state, and ``actions[k]`` its label, a
    number or text: by default, its position among the state's choices. Give ``costs`` to
    minimise or ``rewards`` to maximise, one for each choice. Choices may come in any order, and
    are stored by state.

    A step lasts ``time_step``, and costs are per unit of time. ``state_labels`` is any sequence
    that names the states.
    """

    transitions: sparse.csr_array
    #: By choice, in the caller's sign: the costs, or the rewards if ``maximize``.
    payoffs: Floats
    maximize: bool
    #: The choices of state s are ``starts[s]`` to ``starts[s + 1]``.
    starts: Ints
    actions: NDArray[Any]
    state_labels: Sequence[Any]
    time_step: float
    #: By choice, the chance of a change of state; then the greatest, and the longest row.
    _leaving: Floats
    _most_leaving: float
    _longest_row: int
    #: Where each block of states starts in `sparse_kernels.Packed`. A choice needs room for its
    #: moves, and for a step that stays put if it seldom moves.
    _row_room: Ints
    _reordered: bool

    def __init__(
        self,
        transitions: Any,
        *,
        states: ArrayLike,
        costs: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        actions: ArrayLike | None = None,
        state_labels: Sequence[Any] | None = None,
        time_step: float = 1.0,
    ) -> None:
        if (costs is None) == (rewards is None):
            raise InputError("give either costs (to minimise) or rewards (to maximise)")
        matrix = as_matrix(transitions, "transitions")
        choices, size = matrix.shape
        field = "costs" if rewards is None else "rewards"
        payoffs = per_choice(costs if rewards is None else rewards, choices, field, "biuf")
        owners = per_choice(states, choices, "states", "iu")
        if not size or not choices or owners.min() < 0 or owners.max() >= size:
            raise InputError(f"states must be column numbers of transitions, from 0 to {size - 1}")
        labels = None if actions is None else per_choice(actions, choices, "actions", "iufU")
        if state_labels is not None and hasattr(state_labels, "tolist"):
            state_labels = state_labels.tolist()
        if state_labels is not None and len(state_labels) != size:
            raise InputError(f"state_labels has {len(state_labels)} labels for {size} states")
        if size > choices:  # found before anything of that size is allocated
            missing = int(np.setdiff1d(np.arange(choices + 1), owners)[0])
            raise InputError(
                f"state {(range(size) if state_labels is None else state_labels)[missing]!r} has no action"
            )
        if reordered := bool(np.any(owners[1:] < owners[:-1])):
            order = np.argsort(owners, kind="stable")
            matrix, payoffs, owners = matrix[order], payoffs[order], owners[order]
            labels = None if labels is None else labels[order]
        counts = np.bincount(owners.astype(np.int64), minlength=size)
        self.__dict__.update(
            transitions=matrix,
            payoffs=frozen(payoffs.astype(float)),
            maximize=rewards is not None,
            starts=frozen(offsets(counts)),
            actions=frozen(expand(counts)[1] if labels is None else labels.copy()),
            state_labels=range(size) if state_labels is None else state_labels,
            time_step=real(time_step, "time_step"),
        )
        check_choices(self, field)
        normalise_rows(self)
        moves, leaving = without_loops(matrix, owners)
        room = np.add.reduceat(moves.data > 0, matrix.indptr[:-1], dtype=np.int64)
        room += leaving <= 0.011 * leaving.max()
        self.__dict__.update(
            _leaving=frozen(leaving),
            _most_leaving=float(leaving.max()),
            _longest_row=int(np.diff(matrix.indptr).max()),
            _row_room=WIDTH * offsets(np.maximum.reduceat(room, self.starts[:-1:WIDTH])),
            _reordered=reordered,
        )
        for part in (matrix.data, matrix.indices, matrix.indptr):
            frozen(part)

    @property
    def state_count(self) -> int:
        """The number of states."""
        return len(self.starts) - 1

    @property
    def choice_count(self) -> int:
        """The number of state-action pairs."""
        return len(self.payoffs)

    @property
    def owners(self) -> Ints:
        """The state of each choice: the argument ``states``, in the stored order."""
        return np.repeat(np.arange(self.state_count), np.diff(self.starts))

    @property
    def _typical_payoff(self) -> float:
        """A scale for the payoffs that a few large penalties do not affect."""
        sizes = np.abs(self.payoffs[self.payoffs != 0])
        return float(np.median(sizes)) if len(sizes) else 0.0

    def _describe(self, choice: Any) -> str:
        """A choice's state and action, for a message."""
        state = int(np.searchsorted(self.starts, choice, side="right")) - 1
        return f"state {self.state_labels[state]!r}, action {self.actions[choice].item()!r}"

    def choices(self, policy: ArrayLike) -> Ints:
        """The row of ``transitions`` that ``policy``, an action label by state, takes in each."""
        labels = np.asarray(policy)
        if not labels.ndim:
            raise InputError(
                "policy must list an action for each state in order, as a Solution's policy does, "
                f"and cannot be a {type(policy).__name__}"
            )
        if labels.shape != (self.state_count,):
            raise InputError(
                f"policy needs one action for each of {self.state_count} states, "
                f"but has the shape {labels.shape}"
            )
        owners, rows = self.owners, np.full(self.state_count, -1)
        matching = np.flatnonzero(self.actions == labels[owners])
        rows[owners[matching]] = matching
        for state in np.flatnonzero(rows < 0)[:1].tolist():
            raise InputError(
                f"policy: state {self.state_labels[state]!r} has no action "
                f"{labels[state : state + 1].tolist()[0]!r}"
            )
        return rows

    def chain(self, policy: ArrayLike) -> MarkovChain:
        """The Markov chain of ``policy``: its gain, bias, stationary law and hitting times."""
        rows = self.choices(policy)
        return MarkovChain(self.transitions[rows] / self.time_step, self.payoffs[rows])

    def end_components(self) -> tuple[Ints, ...]:
        """The states of each maximal end component: a set that some policy keeps to, and visits all of."""
        return groups(Structure(self).end_components()[0])

    def _mixed_chain(self, chances: Floats, costs: Floats) -> MarkovChain:
        """The chain of a policy that takes each choice with the given chance."""
        mixing = sparse.csr_array((chances, np.arange(self.choice_count), self.starts))
        return MarkovChain(mixing @ self.transitions / self.time_step, mixing @ costs)

    def _restricted(self, rows: Ints) -> MDP:
        """The model with only these choices, in order, on their states. They must not lead to others."""
        states, owners = np.unique(self.owners[rows], return_inverse=True)
        whole = len(states) == self.state_count
        return MDP(
            self.transitions[rows] if whole else self.transitions[rows][:, states],
            states=owners,
            actions=self.actions[rows],
            state_labels=self.state_labels if whole else None,
            time_step=self.time_step,
            **{"rewards" if self.maximize else "costs": self.payoffs[rows]},
        )

    def _with_costs(self, costs: Floats) -> MDP:
        other = copy.copy(self)
        other.__dict__.update(payoffs=frozen(costs), maximize=False)
        return other

    @classmethod
    def from_rates(
        cls,
        rates: Any,
        *,
        states: ArrayLike,
        costs: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        actions: ArrayLike | None = None,
        state_labels: Sequence[Any] | None = None,
    ) -> MDP:
        """A continuous-time model, uniformized. Payoffs are per unit of time.

        ``rates`` takes the place of ``transitions``. A choice's entry for its own state is ignored.
        """
        from mdpsolve.mdp.formats.peers import from_rates

        options = {
            "costs": costs,
            "rewards": rewards,
            "actions": actions,
            "state_labels": state_labels,
        }
        return from_rates(rates, states, options)

    @classmethod
    def from_mdptoolbox(cls, P: Any, R: Any) -> MDP:
        """Maximise reward, from P as (A, S, S) and R as (S, A), (S,) or (A, S, S).

        Either may be a sequence of A matrices, dense or sparse. A reward of ``-inf`` forbids an action.
        """
        from mdpsolve.mdp.formats.peers import from_mdptoolbox

        return from_mdptoolbox(P, R)

    @classmethod
    def from_quantecon(
        cls, R: Any, Q: Any, s_indices: ArrayLike | None = None, a_indices: ArrayLike | None = None
    ) -> MDP:
        """Maximise reward, from R as (S, A) and Q as (S, A, S); or as (L,) and (L, S) with indices.

        A reward of ``-inf`` forbids an action.
        """
        from mdpsolve.mdp.formats.peers import from_quantecon

        return from_quantecon(R, Q, s_indices, a_indices)

    def to_mdptoolbox(self) -> tuple[list[sparse.csr_matrix], Floats]:
        """``(P, R)``, with ``-inf`` for a forbidden action. See `to_quantecon`."""
        from mdpsolve.mdp.formats.peers import to_mdptoolbox

        return to_mdptoolbox(self)

    def to_quantecon(self) -> tuple[Floats, sparse.csr_matrix, Ints, Ints]:
        """``(R, Q, s_indices, a_indices)``. Costs become negative rewards.

        Action labels that are not small whole numbers become their ranks in sorted order.
        """
        from mdpsolve.mdp.formats.peers import to_quantecon

        return to_quantecon(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a SciPy ``.npz`` or a Storm ``.drn`` file, by the name's ending, atomically."""
        from mdpsolve.mdp.formats.npz import write_mdp

        write_mdp(self, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        reward: str | None = None,
        maximize: bool | None = None,
    ) -> MDP:
        """Read a file written by `save`, or any DRN file of an MDP or a DTMC.

        For a DRN file, ``reward`` picks among several reward models. It is minimised unless
        ``maximize`` is set, or mdpsolve wrote the file from a model that maximises.
        """
        from mdpsolve.mdp.formats.npz import read_mdp

        return read_mdp(path, reward, maximize)

    def __repr__(self) -> str:
        return (
            f"MDP(states={self.state_count}, choices={self.choice_count}, "
            f"nonzeros={self.transitions.nnz}, maximize={self.maximize})"
        )
