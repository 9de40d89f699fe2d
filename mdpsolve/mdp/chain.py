"""Exact evaluation of a finite Markov chain with costs: a fixed policy.

Periodic chains, transient states and any number of recurrent classes are all covered.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array, diags_array

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints, expand, frozen, state_mask
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.inputs import as_matrix, vector
from mdpsolve.mdp.linear import System


@dataclass(frozen=True, eq=False)
class Hitting:
    """By starting state, the expected time and cost until a set is reached.

    Where it may never be reached, the time is infinite and the cost is NaN.
    """

    time: Floats
    cost: Floats


class MarkovChain:
    """A finite Markov chain with costs, such as `MDP.chain` makes from a policy.

    It may be periodic, and have transient states and any number of recurrent classes.

    Parameters
    ----------
    rates : array_like or sparse matrix, square
        The transition rates; in discrete time, the probabilities. The diagonal is ignored.
        Taking it to be whatever the other entries leave keeps full accuracy on chains that
        seldom move.
    costs : array_like
        The cost per unit of time in each state.

    Attributes
    ----------
    gain : numpy.ndarray
        The long-run average cost from each state.
    gain_error : numpy.ndarray
        By state, a proven bound on the error in ``gain``.
    bias : numpy.ndarray
        The expected total of ``cost - gain`` from each state.
    relative_values : numpy.ndarray
        Like the bias, but shifted to be 0 at the first state of each recurrent class.
    classes : numpy.ndarray
        For each state, the number of its recurrent class, or -1 if it is transient.
    class_gains : numpy.ndarray
        The long-run average cost in each recurrent class.

    Raises
    ------
    InputError
        If ``rates`` is not square or has a negative or non-finite entry off the diagonal, or
        ``costs`` does not have a number for each state.

    Examples
    --------
    >>> import mdpsolve
    >>> chain = mdpsolve.MarkovChain([[0, 1], [4, 0]], costs=[0, 10])
    >>> chain.gain.round(3).tolist()
    [2.0, 2.0]
    """

    def __init__(self, rates: Any, costs: ArrayLike) -> None:
        rates = as_matrix(rates, "rates")
        if not 0 < rates.shape[0] == rates.shape[1]:
            raise InputError(f"rates must be a square matrix, not of the shape {rates.shape}")
        rates.data[rates.indices == expand(np.diff(rates.indptr))[0]] = 0
        rates.eliminate_zeros()
        if not (np.isfinite(rates.data) & (rates.data > 0)).all():
            raise InputError("rates must be finite, and off the diagonal at least 0")
        self.rates, self.state_count = rates, rates.shape[0]
        self.costs = vector(costs, self.state_count, "costs")
        self._outflow = np.asarray(rates.sum(axis=1))
        self._budget: Budget | None = None

    @cached_property
    def classes(self) -> Ints:
        """For each state, the number of its recurrent class, or -1 if it is transient."""
        count, component = csgraph.connected_components(self.rates, connection="strong")
        sources = np.repeat(component, np.diff(self.rates.indptr))
        closed = np.ones(count, bool)
        closed[sources[sources != component[self.rates.indices]]] = False
        order = np.argsort(np.unique(component, return_index=True)[1])
        numbers = np.empty(count, np.int64)
        numbers[order] = np.where(closed[order], np.cumsum(closed[order]) - 1, -1)
        return frozen(numbers[component])

    def _restricted(self, members: Ints) -> csr_array:
        """Minus the generator, among ``members`` and in their order."""
        return csr_array(diags_array(self._outflow[members]) - self.rates[members][:, members])

    @cached_property
    def _recurrent(self) -> tuple[Ints, Floats, System]:
        """The recurrent states, each class's rate scale, and the system for gain and bias.

        One state of each class comes last. Its bias is fixed at 0, and its column holds the
        class's gain instead. This is well conditioned even if that state is seldom visited.
        """
        members = np.flatnonzero(self.classes >= 0)
        _, first = np.unique(self.classes[members], return_index=True)
        members = np.concatenate([np.delete(members, first), members[first]])
        size, free, labels = len(members), len(members) - len(first), self.classes[members]
        scales = np.bincount(labels, self._outflow[members]) / np.bincount(labels)
        scales[scales == 0] = 1
        matrix = self._restricted(members)
        matrix.data[matrix.indices >= free] = 0
        gains = csr_array((scales[labels], (np.arange(size), free + labels)), (size, size))
        return members, scales, System(matrix + gains, self._budget)

    @cached_property
    def _transient(self) -> tuple[Ints, System]:
        members = np.flatnonzero(self.classes < 0)
        return members, System(self._restricted(members), self._budget)

    def _extend(self, values: Floats, sources: Floats) -> Floats:
        """Fill in the transient states, where ``sources + Q values = 0``."""
        members, system = self._transient
        values[members] = 0
        values[members] = system.solve((sources + self.rates @ values)[members])
        return values

    @cached_property
    def _relative(self) -> tuple[Floats, Floats]:
        """Each class's gain, and on recurrent states a bias that is right up to a constant."""
        members, scales, system = self._recurrent
        solution, values = system.solve(self.costs[members]), np.zeros(self.state_count)
        values[members[: -len(scales)]] = solution[: -len(scales)]
        return solution[-len(scales) :] * scales, values

    @property
    def class_gains(self) -> Floats:
        """The long-run average cost in each recurrent class."""
        return self._relative[0]

    @cached_property
    def gain(self) -> Floats:
        """The long-run average cost from each state."""
        gains = self._relative[0]
        if gains.min() == gains.max():
            return frozen(np.full(self.state_count, gains[0]))
        return frozen(self._extend(gains[self.classes], np.zeros(self.state_count)))

    @cached_property
    def relative_values(self) -> Floats:
        """A solution h of ``cost + Q h = gain`` that is 0 at the first state of each class."""
        return frozen(self._extend(self._relative[1].copy(), self.costs - self.gain))

    @cached_property
    def bias(self) -> Floats:
        """The expected total of ``cost - gain`` from each state."""
        values, recurrent = self._relative[1].copy(), self.classes >= 0
        means = np.bincount(self.classes[recurrent], (self._within() * values)[recurrent])
        return frozen(self._extend(values - means[self.classes], self.costs - self.gain))

    def _within(self, rtol: float = 0.0) -> Floats:
        """The stationary distribution of every recurrent class, side by side."""
        members, scales, system = self._recurrent
        right, shares = np.zeros(len(members)), np.zeros(self.state_count)
        right[-len(scales) :] = scales
        shares[members] = np.maximum(system.solve(right, transposed=True, rtol=rtol), 0)
        return shares

    def _class_chances(self, start: int) -> Floats:
        """The chance of ending in each recurrent class."""
        state_mask(start, self.state_count, "start")
        recurrent, flow = self.classes >= 0, np.zeros(self.state_count)
        flow[start] = 1
        if self.classes.max() == 0:
            return np.ones(1)
        if not recurrent[start]:
            members, system = self._transient
            flow[members] = np.maximum(system.solve(flow[members], transposed=True), 0)
            flow = flow @ self.rates
        return np.bincount(self.classes[recurrent], flow[recurrent]).astype(float)

    def stationary_distribution(self, start: int = 0, *, rtol: float = 0.0) -> Floats:
        """Compute the long-run share of time in each state.

        Parameters
        ----------
        start : int, default 0
            The starting state. It matters only if there are several recurrent classes.
        rtol : float, default 0
            If positive, the linear solver may stop at this relative residual.

        Returns
        -------
        numpy.ndarray
            The shares by state, which sum to 1.

        Raises
        ------
        InputError
            If ``start`` is not the number of a state.

        Examples
        --------
        >>> import mdpsolve
        >>> chain = mdpsolve.MarkovChain([[0, 1], [4, 0]], costs=[0, 10])
        >>> chain.stationary_distribution().round(3).tolist()
        [0.8, 0.2]
        """
        return self._within(rtol) * self._class_chances(start)[self.classes]

    @cached_property
    def gain_error(self) -> Floats:
        """By state, a proven bound on the error in `gain`.

        A class's gain lies between the extreme residuals of its states. From a transient state,
        the error also takes in the drift of the computed gain over the time until absorption.
        """
        (gains, values), recurrent = self._relative, self.classes >= 0
        low, high = drift_range(self, values, self.costs)
        errors = np.zeros(len(gains))
        misses = np.maximum(high - self.gain, self.gain - low)
        np.maximum.at(errors, self.classes[recurrent], misses[recurrent])
        result = np.where(recurrent, errors[self.classes], errors.max())
        if gains.min() < gains.max() and not recurrent.all():
            zero = np.zeros(self.state_count)
            drift = np.abs(drift_range(self, self.gain, zero)).max(axis=0)
            drift += EPSILON * self._outflow * np.abs(gains).max()
            total = self._extend(zero.copy(), drift)
            speed = (-drift_range(self, total, zero)[1][~recurrent] / drift[~recurrent]).min()
            result[~recurrent] += total[~recurrent] / speed if speed > 0 else np.inf
        return frozen(np.where(np.isnan(result), np.inf, result))

    def hitting(self, targets: ArrayLike) -> Hitting:
        """Compute the expected time and cost until a set of states is reached.

        Parameters
        ----------
        targets : array_like
            The states to reach, as indices or as a mask.

        Returns
        -------
        Hitting
            With the arrays ``time`` and ``cost``, by starting state. Where the set may never be
            reached, the time is infinite and the cost is NaN.

        Raises
        ------
        InputError
            If ``targets`` does not name states of the chain.

        Examples
        --------
        >>> import mdpsolve
        >>> hitting = mdpsolve.MarkovChain([[0, 1], [4, 0]], costs=[0, 10]).hitting([0])
        >>> hitting.time.round(3).tolist(), hitting.cost.round(3).tolist()
        ([0.0, 0.25], [0.0, 2.5])
        """
        goal = state_mask(targets, self.state_count, "targets")
        backward = csr_array((diags_array((~goal).astype(float)) @ self.rates).T)
        backward.eliminate_zeros()
        unsure = reachable(backward, ~reachable(backward, goal))
        members = np.flatnonzero(~goal & ~unsure)
        system = System(self._restricted(members), self._budget)
        time, cost = np.where(unsure, np.inf, 0.0), np.where(unsure, np.nan, 0.0)
        time[members] = system.solve(np.ones(len(members)))
        cost[members] = system.solve(self.costs[members])
        return Hitting(frozen(time), frozen(cost))

    def __repr__(self) -> str:
        return f"MarkovChain(states={self.state_count}, transitions={self.rates.nnz})"


def limited(chain: MarkovChain, budget: Budget) -> MarkovChain:
    """The same chain, whose solves now raise `OutOfTimeError` if the budget runs out."""
    chain._budget = budget  # noqa: SLF001
    return chain


def drift_range(chain: MarkovChain, values: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """By state, bounds on ``costs + Q values`` that allow for rounding."""
    outflow = chain._outflow  # noqa: SLF001
    drift = costs + chain.rates @ values - outflow * values
    sizes = abs(costs) + chain.rates @ abs(values) + outflow * abs(values)
    rounding = (np.diff(chain.rates.indptr) + 4) * EPSILON * sizes
    return drift - rounding, drift + rounding


def with_costs(chain: MarkovChain, costs: Floats) -> MarkovChain:
    """The same moves with other costs. The two chains share their factorisations."""
    other, shared = copy.copy(chain), ("classes", "_recurrent", "_transient")
    for name, member in vars(MarkovChain).items():
        if isinstance(member, cached_property):
            vars(other).pop(name, None)
    vars(other).update({name: getattr(chain, name) for name in shared}, costs=costs)
    return other


def discounted_system(chain: MarkovChain, discount: float, decay: float, budget: Budget) -> System:
    """The system ``decay - discount * Q``, which takes discounted values to cost rates."""
    matrix = diags_array(discount * chain.rates.sum(axis=1) + decay) - discount * chain.rates
    return System(csr_array(matrix), budget)


def reachable(graph: csr_array, sources: Bools) -> Bools:
    """The states at the end of some path, perhaps empty, from one of ``sources``."""
    size, first = len(sources), np.flatnonzero(sources)
    columns = np.concatenate([graph.indices, first])
    starts = np.append(graph.indptr, len(columns))
    rooted = csr_array((np.ones(len(columns), np.int8), columns, starts), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:-1]
