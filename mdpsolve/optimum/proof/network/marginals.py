"""The lower bound from marginals, checked in one pass. docs/certificates.md has the proof.

Its numbers come from an approximate linear program, on which the check does not rely.

A function h of the state is a sum of small marginals: one for each queue, and one for each *group* of
queues. Under each choice of the server, ``f + Q h`` splits into a piece for each marginal. The least
entries of the pieces add up to a lower bound, whatever the marginals hold.

A marginal does not see a queue itself. Its work is counted in *tokens*, each of which takes an
exponential time. A token is *marked* with some chance, and the queue's own marginal goes by the number
of marks. A group's marginal goes by a *grade*, which each mark raises with some chance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from mdpsolve._core.arrays import EPSILON, Bools, Floats, Ints
from mdpsolve._core.errors import InputError
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.queue import UNLIMITED, Queue
from mdpsolve.optimum.proof.network.choices import Counted

#: Along one axis of a marginal. The check builds square matrices of this size.
MAX_ENTRIES = 2000


@dataclass(frozen=True, eq=False)
class Marginals:
    """The function h, and the transfers. Choices are numbered as `Counted` lists them."""

    #: By queue, the chance that a token is marked.
    marking: Floats
    #: By queue and grade, the chance that a mark raises it. For the last grade it is 0.
    raising: Floats
    #: By group, its queues in rising order.
    groups: Ints
    #: By queue, place and number of marks. The last entry is the slope beyond the one before.
    singles: Floats
    #: A symmetric matrix P, for the term x' P x / 2 in the numbers of tokens.
    quadratic: Floats
    #: By group and place, its marginal, with an axis for each of its queues.
    tables: Floats
    #: By group, member, choice and grade: what the member's own piece hands to the group's.
    transfers: Floats
    #: For groups of three, by the member left out, choice and the others' grades: the same for a pair.
    pair_transfers: Floats

    def check(self, model: Dynamics) -> None:
        """Refuse arrays that do not fit the network, or whose chances are none."""
        size, counted, (count, order) = len(model.queues), Counted(model), self.groups.shape
        grades, finite = self.raising.shape[-1], model.buffered
        if not (
            self.marking.shape == self.raising.shape[:-1] == (size,)
            and grades >= 1
            and self.singles.shape[:-1] == (size, counted.places)
            and 3 <= self.singles.shape[-1] <= MAX_ENTRIES
            and grades <= MAX_ENTRIES
            and order in (2, 3)
            and self.quadratic.shape == (size, size)
            and self.tables.shape == (count, counted.places, *[grades] * order)
            and self.transfers.shape == (count, order, len(counted.sources), grades)
            and self.pair_transfers.shape
            == (count, 3 if order == 3 else 0, self.transfers.shape[2], grades**2)
            # The allowances for rounding are those of double precision.
            and all(v.dtype == np.float64 for v in vars(self).values() if v is not self.groups)
            and np.all((self.groups >= 0) & (self.groups < size))
            and np.all(self.groups[:, 1:] > self.groups[:, :-1])
            and np.all((self.marking > 0) & (self.marking <= 1))
            and np.all((self.raising >= 0) & (self.raising <= 1))
            and not self.raising[:, -1].any()
            and np.array_equal(self.quadratic, self.quadratic.T)
            # A finite queue is counted exactly, and has no terms that grow.
            and np.all(self.marking[finite] == 1)
            and np.all(self.raising[finite, :-1] == 1)
            and not self.quadratic[finite].any()
            and not self.singles[finite, :, -1].any()
        ):
            raise InputError("the marginals do not fit their network")


def token_rate(queue: Queue) -> float:
    """The rate at which tokens are served: that of the fastest phase."""
    return float(queue.phase_rates.max())


def job_tokens(queue: Queue) -> tuple[float, float]:
    """The mean and the variance of the tokens in a job. A slower phase has a geometric number."""
    means = token_rate(queue) / queue.phase_rates
    return float(means.sum()), float((means * (means - 1)).sum())


def rise(chances: Floats) -> Floats:
    """The matrix of the change in a marginal when a token is added, which moves up with these chances."""
    return np.diag(chances[:-1], 1) - np.diag(chances)


def marks_rise(queue: Queue, marking: float, size: int) -> Floats:
    """The same for a queue's own marginal, whose last entry is its slope."""
    matrix = rise(np.r_[np.full(size - 2, marking), 0, 0])
    matrix[-2, -1] = marking if queue.capacity == UNLIMITED else 0
    return matrix


def arrival(queue: Queue, step: Floats) -> Floats:
    """The matrix of the drift from arrivals, given that of the change when a token is added."""
    same = np.eye(len(step))
    after, finite = same, queue.capacity != UNLIMITED
    for chance in queue.phase_rates / token_rate(queue):
        after = (same + step) @ after
        if chance < 1 and not finite:
            after = solve_triangular(chance * (same + step) - step, chance * after)
    admitted = ~queue.is_full(np.arange(len(step)))
    return queue.arrival_rate * (after - same) * admitted[:, None]


def service(queue: Queue, step: Floats) -> Floats:
    """The matrix of the drift from service, by the tokens behind the one in service."""
    if queue.capacity == UNLIMITED:
        return -token_rate(queue) * step
    return -queue.phase_rate(np.arange(len(step)) + 1)[:, None] * step


def possible(model: Counted, queue: int, size: int) -> Bools:
    """By choice and count: whether it can occur. Under service, the count is of the tokens behind."""
    result = np.arange(size) + model.serving[queue, :, None] <= model.tops[queue]
    result[queue, 1:] = False  # staying at a queue with jobs serves it
    return result


def grade_chances(raising: Floats, count: int) -> Floats:
    """By number of marks up to ``count - 1``, the chance of each grade."""
    result, step = np.zeros((count, len(raising))), np.eye(len(raising)) + rise(raising)
    result[0, 0] = 1
    for marks in range(1, count):
        result[marks] = result[marks - 1] @ step
    return result


def pair_numbers(groups: Ints) -> Ints:
    """For each group of three and each member, a number for the pair of the other two."""
    if groups.shape[1] != 3:
        return np.zeros((len(groups), 0), np.int64)
    pairs = groups[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)
    return np.unique(pairs, axis=0, return_inverse=True)[1].reshape(-1, 3)


def _least(piece: Floats, mask: Bools) -> Floats:
    """By choice, the least entry that can occur.

    NaN if any entry overflowed: a minimum would pass over an infinity, whatever its true value.
    """
    least = piece.min(axis=tuple(range(1, piece.ndim)), where=mask, initial=np.inf)
    return np.asarray(least) if np.isfinite(piece).all() else np.full(len(piece), np.nan)


def _drift(model: Counted, marginal: Floats, members: list[int], steps: list[Floats]) -> Floats:
    """Q h for one marginal, by choice and entry. For a jump, a multiple of the change in h."""

    def along(matrix: Floats, array: Floats, axis: int) -> Floats:
        return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)

    queues = [model.queues[member] for member in members]
    arrivals = sum(along(arrival(q, steps[a]), marginal, a + 1) for a, q in enumerate(queues))
    result = np.asarray(arrivals)[model.sources]
    result[~model.timed] = 0
    for axis, choice in enumerate(model.services[members]):
        own = result[choice]
        own += along(steps[axis], own, axis)
        own += along(service(queues[axis], steps[axis]), marginal[model.sources[choice]], axis)
    rates = model.rates.reshape(-1, *[1] * len(members))
    result += rates * (marginal[model.targets] - marginal[model.sources])
    return result


def _single(model: Counted, proof: Marginals, i: int) -> tuple[Floats, float]:
    """A queue's piece before transfers, by choice and entry; and the size of its terms."""
    queue, marking, size = model.queues[i], proof.marking[i], proof.singles.shape[-1]
    timed, serving = model.timed, model.serving.T[model.timed]
    piece = _drift(model, proof.singles[i], [i], [marks_rise(queue, marking, size)])
    if model.buffered[i]:
        costs = queue.cost(np.arange(size) + serving[:, i, None])
        piece[timed] += costs
        return piece, float(costs.max())
    rates, (means, variances) = model.each(token_rate), model.each(job_tokens).T
    inflows, row = model.arrival_rates * means, proof.quadratic[i]
    slopes = queue.holding_cost / means[i] + (inflows - serving * rates) @ row
    # Besides those slopes, x' P x / 2 has these constant terms in its drift.
    noise = queue.arrival_rate * (means[i] ** 2 + variances[i]) + serving[:, i] * rates[i]
    excess = queue.holding_cost * model.mean_progress[i]
    piece[timed, :-1] += slopes[:, None] * (np.arange(size - 1) / marking + serving[:, i, None])
    piece[timed, :-1] += (row[i] * noise / 2 + excess)[:, None]
    piece[timed, -1] += slopes / marking
    steepest = queue.holding_cost + (inflows + rates) @ abs(row)
    return piece, float(steepest * size / marking + abs(row[i]) * noise.max())


def _allowances(model: Counted, proof: Marginals) -> tuple[float, float]:
    """The relative rounding error of any entry, and the most by which a drift exceeds its marginal.

    The error is relative to the size of the terms, and not to the entry. Each phase of an arrival
    takes a product and a back substitution, which average their inputs and so do not magnify
    earlier errors. Together they add less than 8 ε for each entry along the axis.
    """
    steps = 8 * (model.phase_counts.max() + 2) * (proof.singles.shape[-1] + proof.raising.shape[1])
    speed = model.original.uniformization_rate + model.arrival_rates @ model.each(job_tokens)[:, 0]
    return float((steps + len(model.queues) + proof.groups.size) * EPSILON), float(4 * speed)


def _singles(model: Counted, proof: Marginals) -> Iterator[tuple[Floats, Bools]]:
    """For each queue: a proven least value of each entry of its piece, and which can occur."""
    slack, speed = _allowances(model, proof)
    for i in range(len(model.queues)):
        piece, magnitude = _single(model, proof, i)
        allowance = slack * (magnitude + speed * abs(proof.singles[i]).max())
        piece[:, :-1] -= allowance
        piece[model.timed, -1] -= allowance  # a jump's slope is one difference, with an exact sign
        mask = possible(model, i, piece.shape[1])
        mask[:, -1] &= ~model.buffered[i]
        yield piece, mask


def least_slopes(model: Dynamics, proof: Marginals) -> Floats:
    """By queue, a proven least slope of its piece beyond its marginal. None may be negative."""
    pieces = _singles(Counted(model), proof)
    return np.array([_least(piece[:, -1:], mask[:, -1:]).min() for piece, mask in pieces])


def least_residual(model: Dynamics, proof: Marginals) -> float:
    """The lower bound that a certificate proves, if no slope is negative."""
    model = Counted(model)
    slack, speed = _allowances(model, proof)
    grades, order = proof.raising.shape[1], proof.groups.shape[1]
    total = model.cost_rates * (1 - slack)
    total -= slack * speed * abs(proof.tables).max(initial=0) * len(proof.groups)
    for handed in (proof.transfers, proof.pair_transfers):
        total -= 2 * slack * abs(handed).max(axis=-1).sum(axis=(0, 1))
    pairs = pair_numbers(proof.groups)
    for pair in np.unique(pairs):  # a pair's piece is only what it hands over
        total -= proof.pair_transfers[pairs == pair].sum(axis=0).max(axis=1)
    masks = [possible(model, i, grades) for i in range(len(model.queues))]
    parts = proof.groups, proof.tables, proof.transfers, proof.pair_transfers
    for group, marginal, transfers, pair_transfers in zip(*parts, strict=True):
        steps = [rise(proof.marking[i] * proof.raising[i]) for i in group]
        piece = _drift(model, marginal, group.tolist(), steps)
        mask = np.ones(piece.shape, bool)
        for axis, member in enumerate(group):
            others = [1 + other for other in range(order) if other != axis]
            piece += np.expand_dims(transfers[axis], others)
            mask &= np.expand_dims(masks[member], others)
        for axis, handed in enumerate(pair_transfers):
            piece += np.expand_dims(handed.reshape(-1, grades, grades), 1 + axis)
        total += _least(piece, mask)
    for i, (piece, mask) in enumerate(_singles(model, proof)):
        handed = proof.transfers[proof.groups == i].sum(axis=0)
        chances = grade_chances(proof.raising[i], piece.shape[1] - 1)
        piece[:, :-2] -= handed @ chances[:-1].T
        # Beyond the marginal, further marks may raise the grade by any amount.
        piece[:, -2] -= np.maximum.accumulate(handed[:, ::-1], axis=1)[:, ::-1] @ chances[-1]
        total += _least(piece[:, :-1], mask[:, :-1])
    # No jump may lower h. Raising h where one lands mends that, at the expense of the choice there.
    falls, jumps = np.zeros(model.places), ~model.timed
    np.minimum.at(falls, model.targets[jumps], total[jumps] / model.rates[jumps])
    total += falls[model.sources] * model.rates * (1 + slack)
    return float(total[model.timed].min()) if np.isfinite(total).all() else -math.inf
