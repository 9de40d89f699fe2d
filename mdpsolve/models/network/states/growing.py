"""What a growing region needs from the network: a shape that can prove a bound, and warm starts."""

import numpy as np

from mdpsolve._core.arrays import Floats, Ints, expand
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.models.network.dynamics.places import places_of
from mdpsolve.models.network.states.boundary import disordered
from mdpsolve.models.spaces.region import Region
from mdpsolve.models.spaces.shapes import filled

#: A guess at the values takes 1 - ρ to be at least this, since a region is finite at any load.
LEAST_SPARE = 0.05


def ordered(model: Dynamics, region: Region, most: float) -> Region:
    """A region without `disordered` queues: each is filled out, up to ``most`` vectors, or else cut."""
    for queue in disordered(model, region):
        axis, cut = region.axes.tolist().index(queue), model.queues[queue].full_level
        rows, lengths = region.rows, region.lengths
        if axis == rows.shape[1]:
            kept = np.minimum(lengths, cut + 1)
        else:
            kept = np.where(rows[:, axis] <= cut, lengths, 0)
        whole = filled(region, queue, model.tops[queue], most)
        region = whole or Region.from_rows(region.axes, rows, kept)
    return region


def _quadratic(model: Dynamics, region: Region, row: Ints, inner: Ints) -> Floats:
    """Work times cost: a stand-in for the shape of the values."""
    counts, axes = model.phase_counts, region.axes
    result = np.ones(len(row))
    for weights in (1 / model.service_rates / counts, model.holding_costs / counts):
        result *= (region.rows @ weights[axes[:-1]])[row] + inner * weights[axes[-1]]
    return result


def first_values(model: Dynamics, region: Region) -> Floats:
    """A guess at the values, by place and vector, from the fluid model."""
    guess = _quadratic(model, region, *expand(region.lengths))
    guess /= 4 * max(1 - model.traffic_intensity, LEAST_SPARE)
    return np.tile(guess, (len(places_of(model)), 1))


def extended(model: Dynamics, values: Floats, old: Region, new: Region) -> Floats:
    """Values on a larger region with the same axes, continued quadratically."""
    row, inner = expand(new.lengths)
    near = old.nearest_rows(new.rows)[row]
    kept = np.minimum(inner, old.lengths[near] - 1)
    known, source = _quadratic(model, old, near, kept), old.starts[near] + kept
    means = values.mean(axis=0)
    rise = (_quadratic(model, new, row, inner) - known) * np.maximum(means - means[0], 0)[source]
    rise /= np.where(known > 0, known, np.inf)
    result = values.take(source, axis=1)
    result += rise
    return result
