"""Policy iteration on a controller: point each event at the best mode, and add modes that pay."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.optimum.search.network.modes.evaluation import Valued, find_moments, find_values
from mdpsolve.optimum.search.network.modes.kernels import (
    FREE,
    Modes,
    Rates,
    best_modes,
    step,
    sweep_back,
)
from mdpsolve.policies.network.polling.controller import Controller, destinations

#: The accuracy of the moments and of the values, while searching.
ROUGH_MOMENTS, ROUGH_VALUES = 1e-4, 1e-5
#: A round draws so many paths, and this many more for each mode.
LEAST_PATHS, PATHS_PER_MODE = 30, 0.1
#: Entries of values that are read between two pauses: about a fiftieth of a second.
SLICE = 40_000_000
#: A climb ends when so many rounds in a row have gained less than this share between them. A round
#: is kept unless it loses as much.
PATIENCE, LEAST_GAIN = 30, 1e-3
#: A repair, and the first round, rewire this share of the modes. A success raises it so much.
REWIRED_SHARE, BOLDER = 0.5, 1.5


class Effort(NamedTuple):
    """The settings of one climb."""

    afresh: bool  # whether it starts from the visit sequence, and not from the best rule so far
    depth: int  # the events on a path
    worth: float  # what a new mode must save, as a share of the cost between two events
    repairs: int  # how often a round that loses is rewired before it is judged


#: Small rules come quickly, and depend on luck. Large ones are slow, and grow from the best of them.
EFFORTS = (
    Effort(True, 3, 0.3, 0),
    *[Effort(True, 3, 0.3, 3)] * 3,
    Effort(False, 3, 0.1, 1),
    Effort(False, 6, 0.03, 2),
    Effort(False, 12, 0.01, 2),
    Effort(False, 20, 0.003, 2),
)


def rates_of(model: Dynamics, controller: Controller) -> Rates:
    """The network, as the kernels take it."""
    polled, graph = controller.polled(model), model.graph
    loads, noise, weights = np.array([model.loads, model.work_noise, model.work_costs]) * polled
    edges = graph.rates, graph.cost_rates, model.changeovers, not model.interrupt_switches
    return Rates(model.arrival_rates, loads, noise, weights, model.buffered, *edges)


def _event_rates(rates: Rates, modes: Modes) -> Floats:
    arrivals = np.tile(rates.arrivals, (len(modes.nodes), 1))
    return np.column_stack([arrivals, rates.switches[modes.nodes, modes.actions]])


def recurrent(rates: Rates, guess: Valued) -> Valued | None:
    """The modes that recur, in an order that most events follow. None if they neglect a queue."""
    modes, count = guess.modes, len(guess.values)
    # Depth first, by the likeliest event first.
    ranks = np.argsort(-_event_rates(rates, modes), axis=1, kind="stable")
    links = np.take_along_axis(modes.following, ranks, axis=1)
    order = _reverse_postorder(links, int(guess.moments[:, -1].argmax()))
    ends = np.arange(count).repeat(links.shape[1]), links.ravel()
    graph = csr_array((np.ones(links.size), ends), shape=(count, count))
    labels = csgraph.connected_components(graph, connection="strong")[1]
    passing = labels[(labels[links] != labels[:, None]).any(axis=1)]
    order = order[labels[order] == labels[order[np.isin(labels[order], passing).argmin()]]]
    numbers = np.full(count, -1)
    numbers[order] = np.arange(len(order))
    modes = Modes(*(part[order] for part in modes))
    modes = modes._replace(following=numbers[modes.following])
    if not np.isin(np.flatnonzero(rates.loads), modes.served).all():
        return None
    # The flow that a sweep leaves waiting is that along the events that lead backward.
    moments, sources = guess.moments[order], np.arange(len(order))[:, None]
    back = _event_rates(rates, modes) * (modes.following < sources)
    places = modes.following.ravel(), np.repeat(sources, back.shape[1])
    flows = csr_array((back.ravel(), places), shape=(len(order),) * 2) @ moments
    return Valued(modes, flows, moments, guess.values[order], guess.gain)


def _evaluate(rates: Rates, guess: Valued) -> Generator[None, None, Valued | None]:
    kept = recurrent(rates, guess)
    if kept is None or (yield from find_moments(rates, kept, ROUGH_MOMENTS)) is None:
        return None
    return (yield from find_values(rates, kept, ROUGH_VALUES))


def _reverse_postorder(links: Ints, root: int) -> Ints:
    rows, seen, order = links.tolist(), {root}, []
    stack = [(root, iter(rows[root]))]
    while stack:
        for after in stack[-1][1]:
            if after not in seen:
                seen.add(after)
                stack.append((after, iter(rows[after])))
                break
        else:
            order.append(stack.pop()[0])
    return np.array(order[::-1])


def _best(
    rates: Rates, now: Valued, beliefs: Floats, like: Ints, served: Ints
) -> Generator[None, None, tuple[Modes, Floats]]:
    """The best modes in place of those that they are ``like``, and what each would save."""
    old = now.modes
    new = Modes(old.nodes[like], served, old.actions[like], old.following[like])
    savings = np.einsum("ij,ij->i", beliefs, now.values[like])
    goals = np.full(len(old.nodes), FREE)
    if rates.committed:
        goals = np.where(
            old.served < 0, destinations(old.nodes, old.following, len(rates.loads)), FREE
        )
    batch = 1 + SLICE // now.values.size
    for part in (slice(begin, begin + batch) for begin in range(0, len(like), batch)):
        piece = Modes(*(array[part] for array in new))
        savings[part] -= best_modes(
            rates, old, goals, now.values, now.gain, beliefs[part], piece, like[part]
        )
        yield
    return new, savings


def _joined(rates: Rates, now: Valued, new: Modes, guesses: Floats) -> Valued:
    """With some modes more, and their values."""
    modes = _closed(Modes(*map(np.concatenate, zip(now.modes, new, strict=True))))
    values = np.vstack([now.values, guesses])
    sweep_back(rates, modes, values, now.gain, 1.0, len(now.values))
    return now._replace(modes=modes, values=values)


def _with_changeovers(rates: Rates, now: Valued, places: Ints, rng: np.random.Generator) -> Valued:
    """Add the modes for a random changeover from some modes, since none of them pays alone."""
    size, nodes = len(rates.loads), now.modes.nodes
    hops = rates.changeovers[nodes[places]]
    lacking = rates.committed | ~np.isin(hops, nodes)
    lacking &= (hops >= 0) & (nodes[places] < size)[:, None] & (rates.loads > 0)
    chains: list[tuple[int, int, int]] = []
    for place, goals in zip(places, lacking, strict=True):
        if goals.any():
            node, goal = nodes[place], rng.choice(np.flatnonzero(goals))
            doors = np.flatnonzero(nodes == goal)
            door = doors[np.argmin(now.values[doors] @ now.moments[place])]
            while node != goal:
                hop = rates.changeovers[node, goal]
                chains.append((node, hop, door if hop == goal else len(nodes) + len(chains) + 1))
                node = hop
    if not chains:
        return now
    sources, actions, ends = np.array(chains).T
    following = np.column_stack([np.full((len(ends), size), -1), ends])
    new = Modes(sources, np.full(len(ends), -1), actions, following)
    return _joined(rates, now, new, np.zeros((len(ends), now.values.shape[1])))


def _enlarged(
    rates: Rates, now: Valued, effort: Effort, rng: np.random.Generator, most: int
) -> Generator[None, None, Valued]:
    """Add modes that suit what would be known along some random paths, from their ends backward."""
    count, shares = len(now.values), np.maximum(now.moments[:, -1], 0)
    flows = shares * _event_rates(rates, now.modes).sum(axis=1)
    places = rng.choice(count, LEAST_PATHS + int(PATHS_PER_MODE * count), p=flows / flows.sum())
    beliefs, path = now.moments[places] / shares[places, None], []
    if count < most:
        now = _with_changeovers(rates, now, places, rng)
    for _ in range(effort.depth):
        step(rates, now.modes, beliefs, places, rng.random(len(places)))
        path.append((beliefs.copy(), places.copy()))
    for beliefs, places in reversed(path):
        if (room := most - len(now.values)) <= 0:
            break
        nodes = now.modes.nodes[places]
        servable = np.flatnonzero(np.isin(nodes, np.flatnonzero(rates.loads)))
        items = np.append(np.arange(len(places)), servable)
        served = np.append(np.full(len(places), -1), nodes[servable])
        new, savings = yield from _best(rates, now, beliefs[items], places[items], served)
        order = np.argsort(-savings, kind="stable")
        order = order[: np.count_nonzero(savings > effort.worth * now.gain / flows.sum())]
        order = order[np.unique(items[order], return_index=True)[1]]
        order = order[np.unique(np.column_stack(new)[order], axis=0, return_index=True)[1]][:room]
        kept = Modes(*(part[order] for part in new))
        now = _joined(rates, now, kept, now.values[places[items[order]]])
    return now._replace(moments=np.pad(now.moments, [(0, len(now.values) - count), (0, 0)]))


def _closed(modes: Modes) -> Modes:
    """With each mode's own number in place of -1."""
    selves = np.arange(len(modes.nodes))[:, None]
    return modes._replace(following=np.where(modes.following < 0, selves, modes.following))


def _rewired(rates: Rates, now: Valued, chosen: Ints) -> Generator[None, None, Valued | None]:
    """With the best action and successors in some of the modes."""
    new, _ = yield from _best(rates, now, now.moments[chosen], chosen, now.modes.served[chosen])
    modes = Modes(*(part.copy() for part in now.modes))
    modes.actions[chosen], modes.following[chosen] = new.actions, new.following
    return (yield from _evaluate(rates, now._replace(modes=_closed(modes))))


def first_guess(rule: Controller) -> Valued:
    """A controller as the kernels take it, with nothing worked out yet."""
    values = np.zeros((len(rule.nodes), rule.following.shape[1] ** 2))
    moments = values.copy()
    moments[:, -1] = 1 / len(values)
    modes = Modes(rule.nodes, np.where(rule.serves, rule.nodes, -1), rule.actions, rule.following)
    return Valued(modes, moments, moments, values, 0.0)


def _climb(
    rates: Rates, now: Valued, effort: Effort, rng: np.random.Generator, most: int
) -> Iterator[Valued | None]:
    """The controller after each round that is kept, and None at each pause."""
    boldness, records = REWIRED_SHARE, [*[np.inf] * PATIENCE, now.gain]
    while records[-1] < (1 - LEAST_GAIN) * records[-1 - PATIENCE]:
        count = len(now.values)
        pool = yield from _enlarged(rates, now, effort, rng, most)
        trial = yield from _rewired(rates, pool, np.flatnonzero(rng.random(count) < boldness))
        # Each change pays if made alone. Together they alter what each mode knows, and may not.
        for _ in range(effort.repairs):
            if trial is not None and trial.gain > now.gain:
                chosen = np.flatnonzero(rng.random(len(trial.values)) < REWIRED_SHARE)
                trial = yield from _rewired(rates, trial, chosen)
        if trial is not None and trial.gain < now.gain * (1 + LEAST_GAIN):
            now, boldness = trial, min(BOLDER * boldness, 1.0)
            yield now
        else:
            boldness = max(boldness / 2, 1 / count)
        records.append(min(records[-1], now.gain))


def grow(model: Dynamics, start: Controller, most: int) -> Iterator[Valued | None]:
    """Ever cheaper controllers of up to ``most`` modes, and None at each pause."""
    rates, rng = rates_of(model, start), np.random.default_rng(0)
    if (first := (yield from _evaluate(rates, first_guess(start)))) is None:
        return
    best = first
    if np.any(start.actions == start.nodes):  # it waits, and so is no visit sequence
        yield first
    for effort in EFFORTS if most else ():
        for found in _climb(rates, first if effort.afresh else best, effort, rng, most):
            if found is not None and found.gain < best.gain:
                yield (best := found)
            yield None
