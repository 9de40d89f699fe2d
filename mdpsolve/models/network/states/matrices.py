"""A network on the paper's box of states, as a sparse `MDP`."""

import numpy as np

from mdpsolve._core.arrays import Ints, offsets
from mdpsolve._core.budget import Budget
from mdpsolve._core.errors import InputError
from mdpsolve.mdp.model import MDP
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states.state_space import (
    Limits,
    StateSpace,
    box_region,
    box_size,
    describe_box,
)
from mdpsolve.models.network.states.transitions import Transitions, event_matrix
from mdpsolve.models.spaces.region import Region

#: Peak bytes for each possible transition while `box_mdp` runs.
BYTES_PER_ENTRY = 40


def box_mdp(model: Dynamics, truncate: Limits, augmented: bool) -> MDP:
    """See `Network.to_mdp`."""
    queues, places, step = len(model.queues), places_of(model), 1 / model.uniformization_rate
    counts = np.array([len(places.actions(place)) for place in range(len(places))])
    copies, width = queues if augmented else 1, queues + 2
    vectors = box_size(model, truncate)
    rows = int(counts.sum()) * vectors
    what = describe_box(model, truncate, copies)
    Budget().require_memory(BYTES_PER_ENTRY * copies * rows * width, f"{what}, and the matrix")
    if copies * rows * width >= 2**31:
        raise InputError(f"{what}, beyond the limit of 2**31 nonzeros")

    region, firsts = box_region(model, truncate), offsets(counts) * vectors
    columns, chances = np.empty((rows, width), np.int32), np.empty((rows, width))
    costs, labels = np.empty(rows), np.empty(rows, np.array(model.nodes).dtype)
    transitions = Transitions(model, region)
    for place, count in enumerate(counts):
        for position, (action, aim) in enumerate(places.actions(place).items()):
            lines = slice(firsts[place] + position, firsts[place + 1], count)
            columns[lines], rates, paid = transitions.step(place, action, np.arange(vectors))
            chances[lines] = rates * step
            costs[lines], labels[lines] = transitions.costs + paid, model.nodes[aim]
    counts = np.repeat(counts, vectors)
    if augmented:
        columns = _with_last_emptied(model, region, columns, counts)
        chances, costs = np.tile(chances, (copies, 1)), np.tile(costs, copies)
        labels, counts = np.tile(labels, copies), np.tile(counts, copies)
    return MDP(
        event_matrix(columns, chances, len(counts)),
        states=np.repeat(np.arange(len(counts)), counts),
        costs=costs,
        actions=labels,
        state_labels=StateSpace(model, region, augmented),
        time_step=step,
        uniformized=True,
    )


def _with_last_emptied(model: Dynamics, region: Region, columns: Ints, counts: Ints) -> Ints:
    """The columns once for each w: the last demand point where the server saw no jobs."""
    queues, states = len(model.queues), len(counts)
    empty = np.full((len(places_of(model)), region.size), -1, np.int32)
    empty[:queues] = np.where(region.vectors() == 0, np.arange(queues), -1).T
    now, then = np.repeat(empty.ravel(), counts)[:, None], empty.ravel()[columns]
    seen = np.where(then >= 0, then, now)
    return np.concatenate([np.where(seen >= 0, seen, w) * states + columns for w in range(queues)])
