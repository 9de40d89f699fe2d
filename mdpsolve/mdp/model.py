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
    """A finite Markov decision process, stored as sparse rows.

    A *choice* is a state together with one of its actions. Choices may be given in any order, and
    are stored in order of state.

    Parameters
    ----------
    transitions : array_like or sparse matrix, of shape (choices, states)
        Row k is the distribution of the next state after choice k.
    states : array_like of int
        For each choice, the number of its state.
    costs, rewards : array_like, optional
        For each choice, its cost (to minimise) or its reward (to maximise), per unit of time.
        Give exactly one of the two.
    actions : array_like, optional
        For each choice, its label: a number or text. By default, its position among the
        choices of its state.
    state_labels : sequence, optional
        Any sequence that names the states. By default, their numbers.
    time_step : float, default 1
        How long a step lasts.

    Attributes
    ----------
    state_count, choice_count : int
        The numbers of states and of choices.
    payoffs : numpy.ndarray
        By choice, in the sign given: the costs, or the rewards if ``maximize``.
    maximize : bool
        Whether the model was given rewards.
    owners : numpy.ndarray
        By choice, its state: the argument ``states``, in the stored order.
    starts : numpy.ndarray
        The choices of state s run from ``starts[s]`` up to, but not including, ``starts[s + 1]``.

    Raises
    ------
    InputError
        If the shapes disagree, a row is not a probability distribution, a state has no action,
        or both or neither of ``costs`` and ``rewards`` are given.

    Examples
    --------
    A machine wears out now and then. A worn one costs 2 a step to run, or 11 to repair:

    >>> import mdpsolve
    >>> mdp = mdpsolve.MDP(
    ...     [[0.9, 0.1], [0, 1], [1, 0]],
    ...     states=[0, 1, 1],
    ...     actions=["run", "run", "repair"],
    ...     costs=[0, 2, 11],
    ...     state_labels=["good", "worn"],
    ... )
    >>> solution = mdpsolve.solve(mdp)
    >>> solution.action("worn"), round(solution.average_cost, 3)
    ('repair', 1.0)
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
        """Find the row of ``transitions`` that a policy takes in each state.

        Parameters
        ----------
        policy : array_like
            An action label for each state.

        Returns
        -------
        numpy.ndarray of int
            By state, the number of the choice.

        Raises
        ------
        InputError
            If the policy does not give each state one of its own actions.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdp.choices(["run", "repair"]).tolist()
        [0, 2]
        """
        return policy_rows(self, policy)

    def chain(self, policy: ArrayLike) -> MarkovChain:
        """Build the Markov chain that a policy makes of the model.

        Parameters
        ----------
        policy : array_like
            An action label for each state.

        Returns
        -------
        MarkovChain
            It gives the policy's gain, bias, stationary distribution and hitting times.

        Raises
        ------
        InputError
            If the policy does not give each state one of its own actions.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdp.chain(["run", "run"]).gain.round(3).tolist()
        [2.0, 2.0]
        """
        rows = self.choices(policy)
        return MarkovChain(self.transitions[rows] / self.time_step, self.payoffs[rows])

    def end_components(self) -> tuple[Ints, ...]:
        """Find the maximal end components.

        An end component is a set of states that some policy never leaves, and visits all of.

        Returns
        -------
        tuple of numpy.ndarray
            The numbers of the states in each component.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> [states.tolist() for states in mdp.end_components()]
        [[0, 1]]
        """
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
        """Build an MDP from the rates of a continuous-time model, by uniformization.

        Parameters
        ----------
        rates : array_like or sparse matrix, of shape (choices, states)
            Row k holds the rates of moving to each state under choice k. A choice's entry for
            its own state is ignored.
        states : array_like of int
            For each choice, the number of its state.
        costs, rewards : array_like, optional
            For each choice, its cost (to minimise) or its reward (to maximise), per unit of time.
            Give exactly one of the two.
        actions : array_like, optional
            For each choice, its label: a number or text. By default, its position among the
            choices of its state.
        state_labels : sequence, optional
            Any sequence that names the states. By default, their numbers.

        Returns
        -------
        MDP
            Its ``time_step`` is one over the greatest total rate of any choice.

        Raises
        ------
        InputError
            If a rate is negative or not finite, or for any reason that `MDP` gives.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP.from_rates([[0, 1], [4, 0]], states=[0, 1], costs=[0, 10])
        >>> mdp.time_step, round(mdpsolve.solve(mdp).average_cost, 3)
        (0.25, 2.0)
        """
        steps = peers.from_rates(rates, states, actions)
        return MDP(**steps, costs=costs, rewards=rewards, state_labels=state_labels)

    @classmethod
    def from_mdptoolbox(cls, P: Any, R: Any) -> MDP:
        """Build an MDP from arrays in the layout of mdptoolbox, with A actions and S states.

        Parameters
        ----------
        P : array_like of shape (A, S, S)
            The transition probabilities. It may be a sequence of A matrices, dense or sparse.
        R : array_like of shape (S, A), (S,) or (A, S, S)
            The rewards. It too may be a sequence of A matrices. ``-inf`` forbids an action.

        Returns
        -------
        MDP
            A model that maximises reward.

        Raises
        ------
        InputError
            If the shapes disagree, or the arrays do not describe a valid `MDP`.

        Examples
        --------
        >>> import mdpsolve
        >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
        >>> mdp = mdpsolve.MDP.from_mdptoolbox([stay, swap], [[0, 0], [1, 0]])
        >>> mdpsolve.solve(mdp).policy.tolist()
        [1, 0]
        """
        return MDP(**peers.from_mdptoolbox(P, R))

    @classmethod
    def from_quantecon(
        cls, R: Any, Q: Any, s_indices: ArrayLike | None = None, a_indices: ArrayLike | None = None
    ) -> MDP:
        """Build an MDP from arrays in either layout of QuantEcon's ``DiscreteDP``.

        There are S states and A actions; or, with the two indices, L state-action pairs.

        Parameters
        ----------
        R : array_like of shape (S, A) or (L,)
            The rewards. ``-inf`` forbids an action.
        Q : array_like of shape (S, A, S) or (L, S)
            The transition probabilities.
        s_indices, a_indices : array_like of shape (L,), optional
            The state and the action of each pair, in the second layout.

        Returns
        -------
        MDP
            A model that maximises reward.

        Raises
        ------
        InputError
            If the shapes disagree, or the arrays do not describe a valid `MDP`.

        Examples
        --------
        >>> import mdpsolve
        >>> R, Q = [5, 10, -1], [[0.5, 0.5], [0, 1], [0, 1]]
        >>> mdp = mdpsolve.MDP.from_quantecon(R, Q, [0, 0, 1], [0, 1, 0])
        >>> mdpsolve.solve(mdp, discount=0.95).values.round(2).tolist()
        [-8.57, -20.0]
        """
        return MDP(**peers.from_quantecon(R, Q, s_indices, a_indices))

    def to_mdptoolbox(self) -> tuple[list[sparse.csr_matrix], Floats]:
        """Convert the model to the arrays that mdptoolbox takes.

        Rewards and the numbers of actions are as in `to_quantecon`.

        Returns
        -------
        P : list of scipy.sparse.csr_matrix
            For each action, the transition probabilities between states.
        R : numpy.ndarray
            The rewards by state and action, with ``-inf`` for a forbidden action.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> P, R = mdp.to_mdptoolbox()
        >>> len(P), R[1].tolist()
        (2, [-11.0, -2.0])
        """
        return peers.to_mdptoolbox(self)

    def to_quantecon(self) -> tuple[Floats, sparse.csr_matrix, Ints, Ints]:
        """Convert the model to the state-action arrays that QuantEcon's ``DiscreteDP`` takes.

        Returns
        -------
        R : numpy.ndarray
            The reward of each choice for one step of ``time_step``. Costs become negative rewards.
        Q : scipy.sparse.csr_matrix
            The transition probabilities, with a row for each choice.
        s_indices, a_indices : numpy.ndarray
            The state and the action of each choice. Action labels that are not small whole
            numbers become their ranks in sorted order.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> R, Q, s_indices, a_indices = mdp.to_quantecon()
        >>> Q.shape, s_indices.tolist()
        ((3, 2), [0, 1, 1])
        """
        return peers.to_quantecon(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, atomically. `load` reads it back.

        Parameters
        ----------
        path : str or path-like
            The file to write. Its ending picks the format: SciPy's ``.npz`` or Storm's ``.drn``.

        Raises
        ------
        InputError
            If the name has another ending, or the file cannot be written.
        """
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
        """Read a file written by `save`, or any DRN file of an MDP or a discrete-time Markov chain.

        Parameters
        ----------
        path : str or path-like
            The file to read.
        reward : str, optional
            For a DRN file with several reward models, the name of the one to use.
        maximize : bool, optional
            For a DRN file, whether to maximise that reward. By default it is minimised, unless
            mdpsolve wrote the file from a model that maximises.

        Returns
        -------
        MDP
            The model that the file describes.

        Raises
        ------
        InputError
            If the file cannot be read or is not a valid model, or ``reward`` is not in it.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP(
        ...     [[0.9, 0.1], [0, 1], [1, 0]],
        ...     states=[0, 1, 1],
        ...     actions=["run", "run", "repair"],
        ...     costs=[0, 2, 11],
        ...     state_labels=["good", "worn"],
        ... )
        >>> mdp.save("machine.npz")
        >>> mdpsolve.MDP.load("machine.npz").actions.tolist()
        ['run', 'run', 'repair']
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
