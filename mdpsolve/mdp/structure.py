"""The graph structure of an MDP: end components, and how to reach a set for sure."""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve._core.budget import Budget
from mdpsolve._core.compiled.jit import kernel
from mdpsolve._core.errors import OutOfTimeError
from mdpsolve.mdp.choices import Choices, summary

Links = tuple[Ints, Ints]


@kernel()
def _prune(into: Links, owners: Ints, allowed: Bools, counts: Ints, closed: Bools) -> None:
    """Disallow every choice that may enter a closed state, and close each state left with none."""
    stack, count = np.empty(len(closed), np.uint32), 0
    for state in range(len(closed)):
        if closed[state]:
            stack[count], count = state, count + 1
    while count:
        state, count = stack[count - 1], count - 1
        for choice in into[1][into[0][state] : into[0][state + 1]]:
            owner = owners[choice]
            if allowed[choice] and not closed[owner]:
                allowed[choice] = False
                counts[owner] -= 1
                if counts[owner] == 0:
                    closed[owner], stack[count], count = True, owner, count + 1


@kernel()
def _attract(
    into: Links,
    chances: Floats,
    starts: Ints,
    owners: Ints,
    allowed: Bools,
    reached: Bools,
    picks: Ints,
) -> Ints:
    """Search backward from ``reached``, and return the new states in order.

    Each picks its likeliest way into the set so far.
    """
    progress, queue, count = np.zeros(len(owners)), np.empty(len(reached), np.uint32), 0
    for state in range(len(reached)):
        if reached[state]:
            queue[count], count = state, count + 1
    begin, given = 0, count
    while begin < count:
        end = count
        for place in range(begin, end):
            for entry in range(into[0][queue[place]], into[0][queue[place] + 1]):
                choice = into[1][entry]
                if allowed[choice]:
                    progress[choice] += chances[entry]
                    if not reached[owners[choice]]:
                        reached[owners[choice]] = True
                        queue[count] = owners[choice]
                        count += 1
        for place in range(end, count):
            best = starts[queue[place]]
            for choice in range(best, starts[queue[place] + 1]):
                best = choice if progress[choice] > progress[best] else best
            picks[queue[place]] = best
        begin = end
    return queue[given:count]


class Structure:
    """Questions that depend only on which transitions are possible.

    With a ``budget``, each search first raises `OutOfTimeError` if that has run out.
    """

    def __init__(self, mdp: Choices, budget: Budget | None = None) -> None:
        self._budget = budget
        self.mdp, self._moves = mdp, summary(mdp).leaving > 0
        self.owners = np.repeat(np.arange(mdp.state_count, dtype=np.uint32), np.diff(mdp.starts))

    @property
    def _backward(self) -> tuple[Links, Floats]:
        """For each state, the choices that may lead to it, and with what chances."""
        links = self._links
        if self._budget is not None and self._budget.exhausted():
            raise OutOfTimeError
        return links

    @cached_property
    def _links(self) -> tuple[Links, Floats]:
        columns = self.mdp.transitions.tocsc()
        return (columns.indptr.astype(np.uint32), columns.indices.astype(np.uint32)), columns.data

    def _counts(self, allowed: Bools) -> Ints:
        return np.bincount(self.owners[allowed], minlength=self.mdp.state_count)

    def end_components(self, allowed: Bools | None = None) -> tuple[Ints, Bools]:
        """Each state's maximal end component (-1 for none), and the choices that stay in one.

        An end component is a set of states that some policy never leaves and visits all of.
        """
        mdp, matrix = self.mdp, self.mdp.transitions
        allowed = np.ones(mdp.choice_count, bool) if allowed is None else allowed
        loops, moving = allowed & ~self._moves, allowed & self._moves
        while True:
            kept = matrix if (moving | loops).all() else matrix[moving | loops]
            starts = kept.indptr[np.append(0, np.cumsum(self._counts(moving | loops)))]
            graph = csr_array((kept.data, kept.indices, starts), (mdp.state_count,) * 2, copy=True)
            graph.sum_duplicates()
            count, component = csgraph.connected_components(graph, connection="strong")
            if count == 1:
                break
            origins = np.repeat(component[self.owners], np.diff(matrix.indptr))
            strays = component[matrix.indices] != origins
            escaping = moving & np.logical_or.reduceat(strays, matrix.indptr[:-1])
            if not escaping.any():
                break
            moving &= ~escaping
            counts = self._counts(moving)
            _prune(self._backward[0], self.owners, moving, counts, counts == 0)
        inside = self._counts(moving | loops) > 0
        _, first, labels = np.unique(component[inside], return_index=True, return_inverse=True)
        numbers = np.full(mdp.state_count, -1)
        numbers[inside] = np.argsort(np.argsort(first))[labels]
        return numbers, moving | loops

    def attract(self, targets: Bools, allowed: Bools, picks: Ints) -> Bools:
        """The states that may reach ``targets``. Set ``picks``, for the others among them, to do so."""
        reached = targets.copy()
        _attract(*self._backward, self.mdp.starts, self.owners, allowed, reached, picks)
        return reached

    def reached_in_order(self, targets: Bools, allowed: Bools) -> Ints:
        """The other states that may reach ``targets``, the nearest first."""
        picks = np.empty(len(targets), np.int64)
        return _attract(
            *self._backward, self.mdp.starts, self.owners, allowed, targets.copy(), picks
        )

    def steer(self, targets: Bools, picks: Ints) -> None:
        """Change the policy ``picks`` in just those states from which it cannot reach ``targets``."""
        current = np.zeros(self.mdp.choice_count, bool)
        current[picks] = True
        self.attract(self.attract(targets, current, picks), np.ones_like(current), picks)

    def avoid(self, targets: Bools, picks: Ints) -> Bools:
        """The states from which ``targets`` can be avoided for ever. Set their ``picks`` to do so."""
        allowed, caught = ~targets[self.owners], targets.copy()
        _prune(self._backward[0], self.owners, allowed, self._counts(allowed), caught)
        safe = np.flatnonzero(allowed & ~caught[self.owners])[::-1]
        picks[self.owners[safe]] = safe
        return ~caught

    def reach_surely(self, targets: Bools, picks: Ints) -> tuple[Bools, Bools]:
        """The states from which ``targets`` can be reached for sure, and the choices that keep to them.

        It sets ``picks`` to a policy that does so.
        """
        allowed = ~targets[self.owners] & self._moves
        lost = np.zeros(len(targets), bool)
        while (cut := ~self.attract(targets, allowed, picks) & ~lost).any():
            lost |= cut
            allowed &= ~lost[self.owners]
            _prune(self._backward[0], self.owners, allowed, self._counts(allowed), lost)
        return ~lost, allowed


def groups(labels: Ints) -> tuple[Ints, ...]:
    """The indices that have each label 0, 1, ...; those with -1 are left out."""
    order = np.argsort(labels, kind="stable")
    return tuple(np.split(order, np.searchsorted(labels[order], np.arange(labels.max() + 1)))[1:])
