"""Setting up the marginals of one shape, with a preconditioner for their flows.

The exact step would solve the normal equations of a marginal's drift. Their matrix is at most a small
multiple of one in which the moves and each queue act apart. Eigenvectors along each axis then leave
one sparse system on the nodes for each mode, so a step costs little more than a pass.
"""

import functools
import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from mdpsolve._core.arrays import Bools, Floats, Ints
from mdpsolve.optimum.proof.network.choices import Counted
from mdpsolve.optimum.proof.network.marginals import (
    arrival,
    pair_numbers,
    possible,
    service,
    token_rate,
)
from mdpsolve.optimum.search.network.marginals.kernels import Block, Exchange, Moves, Scratch

#: The slack of an entry that cannot occur.
IMPOSSIBLE = 1e20
#: Taking moves and arrivals apart loses a factor of up to 2. A step may be somewhat longer than that
#: allows; at 1 it overshoots.
DAMPING = 1.5


class Axis(NamedTuple):
    """One queue, as a marginal sees it."""

    weights: Floats
    step: Floats  # the matrix of the change with a token more
    service: Floats
    arrival: Floats
    possible: Bools  # by choice and entry
    modes: Floats
    stiffness: Floats  # by mode: the squared size of its change with a token more
    arrival_size: float  # the most that the drift from arrivals is, in squares, for such a change


def make_axis(model: Counted, queue: int, step: Floats, weights: Floats) -> Axis:
    """Work out the modes of a queue whose entries have these weights."""
    root, drift = np.sqrt(weights), arrival(model.queues[queue], step)
    scaled = root[:, None] * step / root
    beside = scaled.diagonal()[:-1] * scaled.diagonal(1)
    stiffness, vectors = eigh_tridiagonal((scaled**2).sum(axis=0), beside)
    moving = stiffness > 1e-13 * stiffness[-1]
    modes, stiffness = vectors / root[:, None], stiffness * moving
    # The drift from arrivals is a multiple of the change with a token more, if a job is one token.
    size = model.queues[queue].arrival_rate ** 2
    if model.queues[queue].step > 1 or model.buffered[queue]:
        relative = root[:, None] * drift @ modes[:, moving] / np.sqrt(stiffness[moving])
        size = np.linalg.eigvalsh(relative.T @ relative).max(initial=0)
    served = service(model.queues[queue], step)
    return Axis(
        weights, step, served, drift, possible(model, queue, len(step)), modes, stiffness, size
    )


def make_moves(model: Counted, weights: Floats) -> Moves:
    """The choices, and an elimination of the places that takes those with fewest neighbours first."""
    linked: dict[int, set[int]] = {place: set() for place in range(model.places)}
    for a, b in zip(model.sources.tolist(), model.targets.tolist(), strict=True):
        linked[a] |= {b} - {a}
        linked[b] |= {a} - {b}
    waiting, order = sorted((len(near), place) for place, near in linked.items()), []
    while waiting:
        degree, place = heapq.heappop(waiting)
        if place in linked and degree == len(linked[place]):
            near = linked.pop(place)
            for other in sorted(near):
                linked[other] |= near
                linked[other] -= {other, place}
                heapq.heappush(waiting, (len(linked[other]), other))
                order.append((other, place))
    rates, weights, timed = np.array([model.rates, weights, model.timed], np.float32)
    eliminated = np.array(order, np.int64).reshape(-1, 2)
    return Moves(model.sources, model.targets, rates, weights, timed, model.services, eliminated)


def _factors(moves: Moves, diagonal: Floats) -> Floats:
    """Factorise the moves' Laplacian plus ``diagonal``, which is by node and anything else.

    Each pivot is a sum of positive terms, so a very fast edge costs no accuracy.
    """
    links: dict[tuple[int, int], Floats] = {}
    for a, b, rate, weight in zip(*(part.tolist() for part in moves[:4]), strict=True):
        key = min(a, b), max(a, b)
        links[key] = links.get(key, 0.0) + DAMPING * weight * rate**2
    rest, result = (
        diagonal.copy(),
        np.empty((len(moves.order) + len(diagonal), *diagonal.shape[1:]), np.float32),
    )
    pivots = diagonal.copy()
    for node in dict.fromkeys(moves.order[:, 1].tolist()):
        places = np.flatnonzero(moves.order[:, 1] == node)
        near = moves.order[places, 0].tolist()
        own = [links.pop((min(node, other), max(node, other))) for other in near]
        pivots[node] = rest[node] + sum(own)
        for k, (other, link) in enumerate(zip(near, own, strict=True)):
            result[places[k]] = share = link / pivots[node]
            pivots[other] = rest[other] = rest[other] + share * rest[node]
            for third, second in zip(near[k + 1 :], own[k + 1 :], strict=True):
                links[other, third] = links.get((other, third), 0.0) + share * second
    # A constant has no drift, and its mode takes no step.
    result[len(moves.order) :] = np.where(
        pivots > 1e-14 * diagonal.max(initial=0), 1 / np.maximum(pivots, 1e-300), 0
    )
    return result


def make_block(model: Counted, moves: Moves, members: Ints, axes: list[Axis]) -> Block:
    """Marginals of zeros. ``axes`` is by queue, and ``members`` by marginal and axis."""
    (count, order), size, nodes = members.shape, len(axes[0].weights), model.places
    strides = size ** np.arange(order - 1, -1, -1)
    places = np.arange(size**order) // strides[:, None] % size  # by axis and entry

    def spread(lines: list[Floats]) -> Floats:
        """From an array by queue and count, to one by marginal, axis and entry."""
        return np.array(lines)[members[:, :, None], places]

    def band(matrix: Floats, k: int) -> Floats:
        return np.append(np.diagonal(matrix, k), np.zeros(k))

    bands = [
        k
        for k in range(1, size)
        if any(abs(band(a.arrival, k)).max() > 1e-9 * abs(a.arrival).max() for a in axes)
    ]
    arrivals = [spread([band(a.arrival, 0) for a in axes]).sum(axis=1, keepdims=True)]
    arrivals += [spread([band(a.arrival, k) for a in axes]) for k in bands]
    steps = np.stack([spread([band(a.step, k) for a in axes]) for k in range(2)], axis=2)
    services = np.stack([spread([band(a.service, k) for a in axes]) for k in range(2)], axis=2)
    rates, stiffness = model.each(token_rate), spread([a.stiffness for a in axes])
    arriving = spread([a.stiffness * a.arrival_size for a in axes]).sum(axis=1)
    times = np.bincount(moves.sources, moves.weights * moves.timed)
    diagonal = DAMPING * order * times[:, None, None] * arriving
    for axis, queues in enumerate(members.T):
        own = model.services[queues]
        serving = DAMPING * moves.weights[own] * rates[queues] ** 2
        diagonal[model.sources[own], np.arange(count)] += serving[:, None] * stiffness[:, axis]
    slack = np.zeros((count, len(moves.sources), size**order), np.float32)
    for marginal, group in zip(slack, members, strict=True):
        masks = (axes[queue].possible[:, place] for queue, place in zip(group, places, strict=True))
        marginal[~functools.reduce(np.logical_and, masks)] = IMPOSSIBLE
    single = functools.partial(np.ascontiguousarray, dtype=np.float32)
    return Block(
        members=members,
        values=np.zeros((count, nodes, size**order)),
        slack=slack,
        mass=np.zeros_like(slack),
        weights=single(spread([a.weights for a in axes]).prod(axis=1)),
        offsets=np.r_[0, np.outer(bands, strides).ravel()].astype(np.int64),
        arrivals=single(np.concatenate(arrivals, axis=1)),
        strides=strides,
        steps=single(steps),
        services=single(services),
        modes=single(np.array([(a.modes.T, a.modes) for a in axes])[members].swapaxes(1, 2)),
        factors=single(_factors(moves, diagonal).transpose(1, 0, 2)),
    )


def make_scratch(block: Block, exchange: Exchange) -> Scratch:
    """Working space for a block."""
    shape = block.values.shape[1:]
    shapes: tuple[Any, ...] = (
        block.slack.shape[1:],
        shape,
        shape,
        (2, shape[0] * shape[1]),
    )
    shapes += exchange.corrections.shape, exchange.pair_means.shape
    return Scratch(*(np.zeros(shape, np.float32) for shape in shapes))


def make_exchange(groups: Ints, choices: int, weights: Floats, shapes: Floats) -> Exchange:
    """Nothing handed over yet. ``weights`` is by queue and grade."""
    (size, grades), pairs = weights.shape, pair_numbers(groups)
    requests, pair_requests = (*groups.shape, choices, grades), (*pairs.shape, choices, grades**2)
    zeros = functools.partial(np.zeros, dtype=np.float32)
    return Exchange(
        shapes=np.ascontiguousarray(shapes, np.float32),
        messages=zeros((size, choices, shapes.shape[1])),
        weights=weights.astype(np.float32),
        requests=zeros(requests),
        means=zeros((len(groups), choices)),
        corrections=zeros((size, choices, grades)),
        surplus=zeros(choices),
        transfers=zeros(requests),
        pairs=pairs,
        pair_requests=zeros(pair_requests),
        pair_means=zeros((pairs.max(initial=-1) + 1, choices, grades**2)),
        pair_transfers=zeros(pair_requests),
    )
