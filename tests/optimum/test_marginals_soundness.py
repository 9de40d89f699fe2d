"""No arrays may prove more than the optimum: not the best ones, nor those that strain the arithmetic."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import mdpsolve
from mdpsolve import InputError, Network
from mdpsolve.models.network.network import dynamics
from mdpsolve.optimum.proof.network import marginals
from mdpsolve.optimum.proof.network.choices import Counted
from tests import oracles
from tests.optimum.test_interruptions import brute_force, every_restriction


def pair(phases, capacities):
    """Two queues, joined by one-way edges that differ in rate and cost."""
    points = [
        {"name": name, "arrival_rate": rate, "service_phases": own, "holding_cost": cost}
        | ({"capacity": capacity, "loss_cost": 4} if capacity else {})
        for name, rate, own, cost, capacity in zip(
            "ab", (0.3, 0.2), phases, (1, 3), capacities, strict=True
        )
    ]
    edges = [
        mdpsolve.Edge("a", "b", rate=2, cost=0.5, one_way=True),
        mdpsolve.Edge("b", "a", rate=0.7, one_way=True),
    ]
    return Network([mdpsolve.DemandPoint(**point) for point in points], edges=edges)


def blank(model, top, grades):
    """Tables of zeros, with one group."""
    counted, finite = Counted(model), model.buffered
    count, places = len(counted.sources), counted.places
    raising = np.where(finite[:, None], 1.0, np.linspace(0.9, 0.6, grades))
    raising[:, -1] = 0
    return marginals.Marginals(
        marking=np.where(finite, 1.0, 0.8),
        raising=raising,
        groups=np.array([[0, 1]]),
        singles=np.zeros((2, places, top + 2)),
        quadratic=np.zeros((2, 2)),
        tables=np.zeros((1, places, grades, grades)),
        transfers=np.zeros((1, 2, count, grades)),
        pair_transfers=np.zeros((1, 0, count, grades**2)),
    )


def best(model, start, monkeypatch, fall=0.0):
    """Maximise the bound by a linear program, over the very entries that the check compares.

    The transfers are kept rising, so that the check is affine in the arrays. A jump may
    lower the function by as much as ``fall``.
    """
    names, free = ("singles", "quadratic", "tables", "transfers"), ~model.buffered
    ends = np.cumsum([getattr(start, name).size for name in names])

    def filled(vector):
        parts = zip(names, np.split(vector.copy(), ends[:-1]), strict=True)
        arrays = {name: part.reshape(getattr(start, name).shape) for name, part in parts}
        arrays["quadratic"] = (arrays["quadratic"] + arrays["quadratic"].T) * np.outer(free, free)
        arrays["singles"][~free, :, -1] = 0
        arrays["transfers"] = arrays["transfers"].cumsum(axis=-1)
        return replace(start, **arrays)

    def entries(vector):
        seen.clear()
        marginals.least_residual(model, filled(vector))
        marginals.least_slopes(model, filled(vector))
        return np.concatenate([piece[mask] for piece, mask in seen])

    seen, least = [], marginals._least
    with monkeypatch.context() as patch:
        patch.setattr(marginals, "_least", lambda *both: seen.append(both) or least(*both))
        patch.setattr(marginals, "_allowances", lambda *_: (0.0, 0.0))
        base = entries(np.zeros(ends[-1]))
        matrix = np.column_stack([entries(unit) - base for unit in np.eye(ends[-1])])
    # The unknowns are the arrays, the least entry of three pieces under each choice, and the bound.
    listed = Counted(model)
    count = len(listed.sources)
    owners = np.concatenate([k * count + mask.nonzero()[0] for k, (_, mask) in enumerate(seen)])
    floors = owners[:, None] == np.arange(3 * count + 1)
    floors[:, -1] = False
    sums = np.c_[np.zeros((count, ends[-1])), -np.tile(np.eye(count), 3), listed.timed]
    limits = np.tile([-1e3, 1e3], (sums.shape[1], 1))
    limits[ends[-2] : ends[-1]].reshape(*start.transfers.shape, 2)[..., 1:, 0] = 0
    found = linprog(
        -np.eye(sums.shape[1])[-1],
        np.r_[np.c_[-matrix, floors], sums],
        np.r_[base - 1e-6, listed.cost_rates + fall * listed.rates * ~listed.timed],
        bounds=limits,
    )
    return filled(found.x[: ends[-1]])


@pytest.mark.parametrize(("top", "grades"), [(1, 4), (2, 1), (6, 3), (5, 5)])
@pytest.mark.parametrize(
    ("phases", "capacities"),
    [
        (([2], [1]), (1, 3)),
        (([4, 4], [1, 5]), (1, 2)),
        (([2, 9], [6, 1.5]), (None, 2)),
        (([3, 7], [2]), (None, None)),
    ],
)
def test_the_best_arrays_stay_below_the_optimum(phases, capacities, top, grades, monkeypatch):
    model = dynamics(network := pair(phases, capacities))
    proof = best(model, blank(model, top, grades), monkeypatch)
    proof.check(model)
    # With so light a load, a box of 12 jobs has all but the whole cost, and no more.
    optimum = oracles.linear_program(oracles.written_out(network, 12))
    assert marginals.least_slopes(model, proof).min() >= 0
    assert 0.2 * optimum < marginals.least_residual(model, proof) <= optimum * (1 + 1e-7)


@every_restriction
@pytest.mark.parametrize(
    ("phases", "capacities", "share"),
    [(([4, 4], [1, 5]), (2, 2), 0.9999), (([2, 9], [6, 1.5]), (None, 2), 0.9)],
)
def test_nor_do_they_pass_the_optimum_with_commitments(
    phases, capacities, share, keys, monkeypatch
):
    """With two small buffers the group sees every state, and the bound is the optimum itself."""
    model = dynamics(network := pair(phases, capacities).replace(**keys))
    proof = best(model, blank(model, 5, 5), monkeypatch)
    proof.check(model)
    optimum = brute_force(network, 12)
    assert marginals.least_slopes(model, proof).min() >= 0
    assert share * optimum < marginals.least_residual(model, proof) <= optimum * (1 + 1e-7)
    cheat = best(model, blank(model, 2, 2), monkeypatch, fall=50)
    assert marginals.least_residual(model, cheat) <= optimum


@pytest.mark.parametrize("marking", [1.0, 0.3, 1e-9])
@pytest.mark.parametrize("phases", [[1, 1e9], [1e9, 1, 3], [3, 3 - 1e-15]])
def test_the_allowance_covers_the_arrivals_of_stiff_phases(phases, marking):
    model = dynamics(pair((phases, [2]), (None, None)))
    queue, size = model.queues[0], 8
    step = marginals.marks_rise(queue, marking, size)
    exact, same = np.vectorize(Fraction)(step), np.eye(size, dtype=int).astype(object)
    after = same
    for rate in phases:
        chance = Fraction(rate) / Fraction(max(phases))
        left, after = chance * (same + exact) - exact, chance * (same + exact) @ after
        for row in reversed(range(size)):
            after[row] = (after[row] - left[row, row + 1 :] @ after[row + 1 :]) / left[row, row]
    computed = np.vectorize(Fraction)(marginals.arrival(queue, step))
    error = abs(computed - Fraction(queue.arrival_rate) * (after - same)).sum(axis=1).max()
    slack, _ = marginals._allowances(Counted(model), blank(model, size - 2, 1))
    assert error <= slack * queue.arrival_rate * marginals.job_tokens(queue)[0] / 4


def test_an_entry_that_overflows_proves_nothing():
    """Only the faster edge overflows, in one entry, and upward."""
    model = dynamics(pair(([0.5], [0.5]), (1, 1)))
    proof = blank(model, 1, 2)
    proof.tables[0, 1, 0, 0] = 1e308
    with np.errstate(all="ignore"):
        assert marginals.least_residual(model, proof) == -np.inf


@pytest.mark.parametrize("kind", [np.float32, np.int64])
def test_only_double_precision_is_accepted(kind):
    model = dynamics(pair(([2], [1]), (1, 1)))
    proof = blank(model, 1, 2)
    with pytest.raises(InputError, match="do not fit"):
        replace(proof, tables=proof.tables.astype(kind)).check(model)
