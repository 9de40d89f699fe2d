"""A finite Markov decision process, stored as sparse state-action rows."""

from __future__ import annotations

import copy
import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mdpsolve._core.arrays import Floats, Ints, expand, frozen, offsets, state_mask
from mdpsolve._core.budget import real
from mdpsolve._core.errors import InputError
from mdpsolve._core.files.archive import is_archive
from mdpsolve._core.files.disk import is_spreadsheet
from mdpsolve.mdp.chain import MarkovChain
from mdpsolve.mdp.choices import (
    Choices,
    describe,
    lacks_payoffs,
    payoff_argument,
    period,
    policy_rows,
    summary,
    timed,
    without_payoffs,
)
from mdpsolve.mdp.choices import durations as durations_of
from mdpsolve.mdp.formats import outcomes, peers
from mdpsolve.mdp.inputs import (
    EPISODIC,
    as_matrix,
    check_choices,
    mean_payoffs,
    normalise_rows,
    per_choice,
    row_summary,
    vector,
    with_ends,
)
from mdpsolve.mdp.structure import Structure, groups


@dataclass(frozen=True, init=False, repr=False, eq=False)
class MDP(Choices):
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
        Give exactly one of the two. A matrix like ``transitions`` gives it by next state.
    actions : array_like, optional
        For each choice, its label: a number or text. By default, its position among the
        choices of its state.
    state_labels : sequence, optional
        Any sequence that names the states. By default, their numbers.
    time_step : float, default 1
        How long a step lasts.
    uniformized : bool, default False
        Whether the steps come from uniformizing a model in continuous time, as in `from_rates`.
        A result with a ``horizon`` or a ``discount`` then says so. No figure depends on it.
    state_sets : mapping, optional
        Sets of states by name, each as numbers or a mask. A name may then stand for a ``goal``.
    rescale : bool, default False
        Divide each row by its sum, as for probabilities that were rounded.
    episodic : bool, default False
        A state with no action, and a row of zeros, end the process. If such a row has a payoff or
        a rival, it leads to one more state, which comes last.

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
        state_sets: Mapping[str, ArrayLike] | None = None,
        rescale: bool = False,
        episodic: bool = False,
        uniformized: bool = False,
    ) -> None:
        if (costs is None) == (rewards is None):
            raise InputError("give either costs (to minimise) or rewards (to maximise)")
        matrix = as_matrix(transitions, "transitions")
        choices, size = matrix.shape
        field = "costs" if rewards is None else "rewards"
        payoffs = mean_payoffs(matrix, costs if rewards is None else rewards, field)
        owners = per_choice(states, choices, "states", "iu")
        if not size or not choices or owners.min() < 0 or owners.max() >= size:
            raise InputError(f"states must be column numbers of transitions, from 0 to {size - 1}")
        labels = None if actions is None else per_choice(actions, choices, "actions", "iufU")
        if state_labels is not None and hasattr(state_labels, "tolist"):
            state_labels = state_labels.tolist()
        if state_labels is not None and len(state_labels) != size:
            raise InputError(f"state_labels has {len(state_labels)} labels for {size} states")
        state_labels = range(size) if state_labels is None else state_labels
        masks = {
            str(n): state_mask(s, size, f"state_sets: {n}")
            for n, s in (state_sets or {}).items()
            if np.size(s)
        }
        if episodic:
            parts = with_ends(matrix, owners.astype(np.int64), payoffs, labels, state_labels)
            matrix, owners, payoffs, labels, state_labels = parts
            choices, size = matrix.shape
        if size > choices:  # found before anything of that size is allocated
            missing = int(np.setdiff1d(np.arange(choices + 1), owners)[0])
            raise InputError(f"state {state_labels[missing]!r} has no action; {EPISODIC}")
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
            state_sets={name: frozen(np.flatnonzero(mask)) for name, mask in masks.items()},
            time_step=real(time_step, "time_step"),
            _uniformized=bool(uniformized),
        )
        check_choices(self, field)
        normalise_rows(self, rescale)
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
        steps, rows = in_even_steps(self, "a chain"), self.choices(policy)
        return MarkovChain(steps.transitions[rows] / steps.time_step, steps.payoffs[rows])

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
    def from_mdptoolbox(
        cls, P: Any, R: Any, *, rescale: bool = False, episodic: bool = False
    ) -> MDP:
        """Build an MDP from arrays in the layout of mdptoolbox, with A actions and S states.

        Parameters
        ----------
        P : array_like of shape (A, S, S)
            The transition probabilities. It may be a sequence of A matrices, dense or sparse.
        R : array_like of shape (S, A), (S,) or (A, S, S)
            The rewards. It too may be a sequence of A matrices. ``-inf`` forbids an action.
        rescale, episodic : bool, default False
            As for `MDP`.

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
        return MDP(**peers.from_mdptoolbox(P, R), rescale=rescale, episodic=episodic)

    @classmethod
    def from_quantecon(
        cls,
        R: Any,
        Q: Any,
        s_indices: ArrayLike | None = None,
        a_indices: ArrayLike | None = None,
        *,
        rescale: bool = False,
        episodic: bool = False,
    ) -> MDP:
        """Build an MDP from arrays in either layout of QuantEcon's ``DiscreteDP``.

        There are S states and A actions; or, with the two indices, L state-action pairs.

        Parameters
        ----------
        R : array_like of shape (S, A) or (L,)
            The rewards; in the shape of ``Q``, by next state. ``-inf`` forbids an action.
        Q : array_like of shape (S, A, S) or (L, S)
            The transition probabilities.
        s_indices, a_indices : array_like of shape (L,), optional
            The state and the action of each pair, in the second layout.
        rescale, episodic : bool, default False
            As for `MDP`.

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
        return MDP(
            **peers.from_quantecon(R, Q, s_indices, a_indices), rescale=rescale, episodic=episodic
        )

    @classmethod
    def from_table(cls, table: Any, *, maximize: bool | None = None, rescale: bool = False) -> MDP:
        """Build an MDP from a long table, with a row for each outcome of each choice.

        Parameters
        ----------
        table : path or data frame
            A CSV or .xlsx file, or a pandas or Polars frame. Its columns are ``state``, ``action``,
            ``next state``, ``probability``, and ``cost`` or ``reward``. With a ``duration`` too, the
            model is semi-Markov: see `with_durations`. A state with no row ends the process.
        maximize : bool, optional
            By default, a reward is maximised and a cost is minimised.
        rescale : bool, default False
            Divide each choice's probabilities by their sum.

        Returns
        -------
        MDP
            Its ``state_labels`` are the names, in order of their rows; or sorted, if whole numbers.
            A frame's tuple becomes its text, as in a file, and the tuple still finds its state.

        Raises
        ------
        InputError
            If a column is missing, a cell is unusable, or the model is not valid.
        """
        from mdpsolve.mdp.formats.long_table import from_sheet, table_sheet

        return from_sheet(MDP, table_sheet(table), maximize, rescale)[0]

    @classmethod
    def from_dict(cls, table: Mapping[Any, Any], *, maximize: bool, rescale: bool = False) -> MDP:
        """Build an MDP from nested dictionaries.

        Parameters
        ----------
        table : mapping
            ``table[state][action]`` lists the outcomes, each ``(chance, next state, payoff)``. A
            fourth item may say that the episode ends. So does a state with no actions.
        maximize : bool
            Whether the payoffs are rewards, or costs.
        rescale : bool, default False
            Divide each choice's chances by their sum.

        Returns
        -------
        MDP
            With the states as its ``state_labels``, and ``"end"`` for each end that needs a state.

        Raises
        ------
        InputError
            If an outcome has another shape, or the model is not valid.

        Examples
        --------
        >>> import mdpsolve
        >>> game = {"in": {"roll": [(2 / 3, "in", 4), (1 / 3, "out", 4)], "quit": [(1, "out", 10)]}}
        >>> mdp = mdpsolve.MDP.from_dict(game, maximize=True)
        >>> round(mdpsolve.solve(mdp, discount=1).estimate, 6)
        12.0
        """
        return MDP(**outcomes.from_dict(table, maximize), rescale=rescale)

    @classmethod
    def from_gymnasium(cls, environment: Any) -> MDP:
        """Build an MDP from a Gymnasium environment that has a dictionary of its transitions.

        Parameters
        ----------
        environment : gymnasium.Env or mapping
            The environment, or its ``unwrapped.P``. A wrapper's limit on the steps is ignored,
            and any other change that ``P`` leaves out gives a warning.

        Returns
        -------
        MDP
            A model that maximises reward, as from `from_dict`. Single figures are for the
            environment's own start. The sets ``init`` and ``end`` are where episodes start and end.

        Raises
        ------
        InputError
            If there is no such dictionary, or it is not valid.
        """
        return MDP(**outcomes.from_gymnasium(environment))

    @classmethod
    def from_function(
        cls,
        successors: Callable[[Any], Mapping[Any, Any] | None],
        start: Hashable,
        *,
        maximize: bool,
        max_states: int = 5_000_000,
    ) -> MDP:
        """Build an MDP from the states that can be reached from a first one.

        Parameters
        ----------
        successors : callable
            From a state to its outcomes by action, as for `from_dict`; or to nothing, at an end.
        start : hashable
            The first state, such as a number, a name or a tuple. It becomes state 0.
        maximize : bool
            Whether the payoffs are rewards, or costs.
        max_states : int, default 5_000_000
            The search is refused beyond so many.

        Returns
        -------
        MDP
            With the states as its ``state_labels``, in the order in which they were found.

        Raises
        ------
        InputError
            If there are too many states, or the model is not valid.

        Examples
        --------
        >>> import mdpsolve
        >>> def toss(heads):
        ...     return {"toss": [(0.5, heads + 1, 1), (0.5, 0, 1)]} if heads < 3 else None
        >>> mdp = mdpsolve.MDP.from_function(toss, 0, maximize=False)
        >>> round(mdpsolve.solve(mdp, discount=1).estimate, 6)
        14.0
        """
        return MDP(**outcomes.from_function(successors, start, maximize, max_states))

    def with_durations(self, durations: ArrayLike) -> MDP:
        """Make a semi-Markov model, in which each choice takes its own time.

        Averages become those for a unit of time, and depend only on the mean durations. Totals
        stay as they are: a ``horizon``, a ``discount`` and a randomised policy go by decisions.
        A ``discount_rate`` takes the durations to be exponential, and is refused if some are 0.

        Parameters
        ----------
        durations : array_like
            For each choice, in the stored order, the mean time until the next.

        Returns
        -------
        MDP
            The same choices, each with its payoff for the whole of its duration. If all take
            some time, its ``time_step`` is that of its uniformized exports, such as `to_quantecon`.

        Raises
        ------
        InputError
            If a duration is negative.

        Examples
        --------
        >>> import mdpsolve
        >>> mdp = mdpsolve.MDP([[0, 1], [1, 0]], states=[0, 1], costs=[0, 6])
        >>> round(mdpsolve.solve(mdp.with_durations([10, 2])).average_cost, 6)
        0.5
        """
        times = vector(durations, self.choice_count, "durations")
        if times.min() < 0:
            choice = describe(self, times.argmin())
            raise InputError(f"{choice}: its mean duration must not be negative")
        other = copy.copy(self)
        other.__dict__.update(
            payoffs=frozen(self.payoffs * period(self)),
            time_step=_even_step(self, times),
            _uniformized=False,
            _summary=summary(self)._replace(reordered=False),  # durations go by the stored order
        )
        return timed(other, frozen(times))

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
        return peers.to_mdptoolbox(in_even_steps(self, "mdptoolbox"))

    def to_quantecon(self) -> tuple[Floats, sparse.csr_matrix, Ints, Ints]:
        """Convert the model to the state-action arrays that QuantEcon's ``DiscreteDP`` takes.

        A model with durations is uniformized, so the steps are then not its decisions. To
        discount by decisions there, convert the model before `with_durations`.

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
        return peers.to_quantecon(in_even_steps(self, "QuantEcon"))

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
        from mdpsolve.mdp.formats.drn import write_drn
        from mdpsolve.mdp.formats.npz import check_suffix, write_mdp

        if check_suffix(path) == ".drn":
            write_drn(in_even_steps(self, "writing DRN"), path)
        else:
            write_mdp(self, path, None, {})

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        reward: str | None = None,
        maximize: bool | None = None,
        rescale: bool = False,
    ) -> MDP:
        """Read a file written by `save`, a DRN or UMB file, or a long table.

        Parameters
        ----------
        path : str or path-like
            The file to read.
        reward : str, optional
            For a DRN or UMB file with several reward models, the name of the one to use.
        maximize : bool, optional
            For such a file, whether to maximise that reward. By default it is minimised, unless
            mdpsolve wrote the file from a model that maximises. For a table, see `from_table`.
        rescale : bool, default False
            Divide each row by its sum.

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

        if is_spreadsheet(path) and not is_archive(path):
            if reward is not None:
                raise InputError(
                    f"{path}: only DRN and UMB files have reward models to choose from"
                )
            return MDP.from_table(path, maximize=maximize, rescale=rescale)
        return read_mdp(functools.partial(MDP, rescale=rescale), path, reward, maximize)

    def __repr__(self) -> str:
        return (
            f"MDP(states={self.state_count}, choices={self.choice_count}, "
            f"nonzeros={self.transitions.nnz}, maximize={self.maximize})"
        )


def _even_step(mdp: MDP, times: Floats) -> float:
    """The ``time_step`` of `in_even_steps` with these durations, or 1 if they allow none."""
    if not times.all():
        return 1.0
    with np.errstate(over="ignore"):
        fastest = float((summary(mdp).leaving / times).max())
    return 1 / fastest if np.finfo(float).tiny < fastest < np.inf else 1.0


def in_even_steps(mdp: MDP, what: str) -> MDP:
    """A model with durations, uniformized for ``what``; any other, as it is.

    That keeps each pure policy's averages and totals, but for a few roundings of each rate and payoff.
    """
    times = durations_of(mdp)
    if times is None:
        return mdp
    if not times.all():
        raise InputError(f"{what} needs a model in which every choice takes some time")
    with np.errstate(over="ignore"):
        rates, payoffs = sparse.diags_array(1 / times) @ mdp.transitions, mdp.payoffs / times
    other = MDP(
        **peers.from_rates(rates, mdp.owners, mdp.actions),
        **payoff_argument(mdp, payoffs),
        state_labels=mdp.state_labels,
        state_sets=mdp.state_sets,
    )
    return without_payoffs(other) if lacks_payoffs(mdp) else other
