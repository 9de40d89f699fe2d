"""A finite Markov decision process, stored as sparse state-action rows."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, expand, frozen, offsets
from mdpsolve._core.budget import real
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.formats import peers
from mdpsolve.mdp.inputs import as_matrix, check_choices, normalise_rows, per_choice, row_summary
from mdpsolve.mdp.structure import Structure, groups
from mdpsolve.mdp.table import ChoiceTable, policy_rows


@dataclass(frozen=True, init=False, repr=False, eq=False)
class MDP(ChoiceTable):
    """A finite MDP. A *choice* is a state with one of its actions.

    Row k of ``transitions`` (choices by states, dense or sparse) is the distribution of the next
    state after choice k. ``states[k]`` is that choice's state, and ``actions[k]`` its label, a
    number or text: by default, its position among the state's choices. Give ``costs`` to
    minimise or ``rewards`` to maximise, one for each choice. Choices may come in any order, and
    are stored by state.

    A step lasts ``time_step``, and costs are per unit of time. ``state_labels`` is any sequence
    that names the states.
    """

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
        state_labels = range(size) if state_labels is None else state_labels
        if size > choices:  # found before anything of that size is allocated
            missing = int(np.setdiff1d(np.arange(choices + 1), owners)[0])
            raise InputError(f"state {state_labels[missing]!r} has no action")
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
            state_labels=state_labels,
            time_step=real(time_step, "time_step"),
        )
        check_choices(self, field)
        normalise_rows(self)
        self.__dict__.update(_summary=row_summary(self, owners, reordered))
        for part in (matrix.data, matrix.indices, matrix.indptr):
            frozen(part)

    def choices(self, policy: ArrayLike) -> Ints:
        """The row of ``transitions`` that ``policy``, an action label by state, takes in each."""
        return policy_rows(self, policy)

    def chain(self, policy: ArrayLike) -> MarkovChain:
        """The Markov chain of ``policy``: its gain, bias, stationary law and hitting times."""
        rows = self.choices(policy)
        return MarkovChain(self.transitions[rows] / self.time_step, self.payoffs[rows])

    def end_components(self) -> tuple[Ints, ...]:
        """The states of each maximal end component: a set that some policy keeps to, and visits all of."""
        return groups(Structure(self).end_components()[0])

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
        steps = peers.from_rates(rates, states, actions)
        return MDP(**steps, costs=costs, rewards=rewards, state_labels=state_labels)

    @classmethod
    def from_mdptoolbox(cls, P: Any, R: Any) -> MDP:
        """Maximise reward, from P as (A, S, S) and R as (S, A), (S,) or (A, S, S).

        Either may be a sequence of A matrices, dense or sparse. A reward of ``-inf`` forbids an action.
        """
        return MDP(**peers.from_mdptoolbox(P, R))

    @classmethod
    def from_quantecon(
        cls, R: Any, Q: Any, s_indices: ArrayLike | None = None, a_indices: ArrayLike | None = None
    ) -> MDP:
        """Maximise reward, from R as (S, A) and Q as (S, A, S); or as (L,) and (L, S) with indices.

        A reward of ``-inf`` forbids an action.
        """
        return MDP(**peers.from_quantecon(R, Q, s_indices, a_indices))

    def to_mdptoolbox(self) -> tuple[list[sparse.csr_matrix], Floats]:
        """``(P, R)``, with ``-inf`` for a forbidden action. See `to_quantecon`."""
        return peers.to_mdptoolbox(self)

    def to_quantecon(self) -> tuple[Floats, sparse.csr_matrix, Ints, Ints]:
        """``(R, Q, s_indices, a_indices)``. Costs become negative rewards.

        Action labels that are not small whole numbers become their ranks in sorted order.
        """
        return peers.to_quantecon(self)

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

        return read_mdp(MDP, path, reward, maximize)

    def __repr__(self) -> str:
        return (
            f"MDP(states={self.state_count}, choices={self.choice_count}, "
            f"nonzeros={self.transitions.nnz}, maximize={self.maximize})"
        )


def mixed_chain(mdp: MDP, chances: Floats, costs: Floats) -> MarkovChain:
    """The chain of a policy that takes each choice with the given chance."""
    mixing = sparse.csr_array((chances, np.arange(mdp.choice_count), mdp.starts))
    return MarkovChain(mixing @ mdp.transitions / mdp.time_step, mixing @ costs)


def restricted(mdp: MDP, rows: Ints) -> MDP:
    """The model with only these choices, in order, on their states. They must not lead to others."""
    states, owners = np.unique(mdp.owners[rows], return_inverse=True)
    whole = len(states) == mdp.state_count
    return MDP(
        mdp.transitions[rows] if whole else mdp.transitions[rows][:, states],
        states=owners,
        actions=mdp.actions[rows],
        state_labels=mdp.state_labels if whole else None,
        time_step=mdp.time_step,
        **{"rewards" if mdp.maximize else "costs": mdp.payoffs[rows]},
    )


def with_costs(mdp: MDP, costs: Floats) -> MDP:
    """The same model, with these costs to minimise."""
    other = copy.copy(mdp)
    other.__dict__.update(payoffs=frozen(costs), maximize=False)
    return other
