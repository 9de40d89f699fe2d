"""What the Lyapunov functions of a `Controller` prove. They are checked here, and not trusted.

With y = (u, 1), the Lyapunov function in mode m is y'Ay + diag(A) s for the matrix A = ``values[m]``.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpsolve._core.arrays import EPSILON, Floats, Ints
from mdpsolve.models.network.dynamics.dynamics import Dynamics
from mdpsolve.policies.network.polling.controller import Controller
from mdpsolve.policies.network.polling.drift import buffer_excess, loss_excess, roundings

#: The coefficients that are checked at a time, which bounds the memory.
BATCH = 100_000


class ModeProof(NamedTuple):
    """The rule costs at most ``bound``, if there are no ``faults`` and ``growth`` is at most 0."""

    faults: int
    #: The greatest coefficient of cost plus drift in a term that grows with the queues.
    growth: float
    bound: float


def _faults(model: Dynamics, rule: Controller, values: Floats) -> int:
    """Count what would make the rule illegal, the drifts untrue, or L unbounded below."""
    queues, polled = np.arange(len(model.queues)), rule.polled(model)
    emptied = rule.serves[:, None] & (rule.nodes[:, None] == queues)
    switches = rule.following[:, :-1] != np.arange(len(values))[:, None]
    waits = (rule.actions == rule.nodes) & ~rule.serves
    checks = (
        ~polled & ~model.buffered,
        switches & model.buffered & ~emptied,  # the arrival might be lost, and go unseen
        waits & np.isin(rule.nodes, queues[polled]),  # staying would serve
        ~np.isfinite(values) | (values != values.transpose(0, 2, 1)),
        values[:, :-1, :-1] < 0,
        values[:, queues, queues][:, polled] <= 0,
        values[:, queues[~polled]] != 0,
    )
    return rule.interruptions(model) + sum(int(np.count_nonzero(check)) for check in checks)


def _between_services(
    model: Dynamics, rule: Controller, values: Floats, modes: Ints, costs: Floats
) -> Floats:
    """Cost plus drift while crossing or waiting, as a matrix by mode, rounded up."""
    own, edges = values[modes], (rule.nodes[modes], rule.actions[modes])
    change = model.graph.rates[edges][:, None, None] * (values[rule.following[modes, -1]] - own)
    terms, sizes = change, abs(change)
    lines = np.zeros((len(costs) + 1, *own.shape[:2]))  # each stands for y · line
    lines[-1] = np.append(costs, 0)
    lines[-1, :, -1] = model.graph.cost_rates[edges]
    squares = np.zeros(len(modes))
    for queue, rate in enumerate(model.arrival_rates):
        after = rule.following[modes, queue]
        moved = np.flatnonzero(after != modes)
        change = rate * (values[after[moved]] - own[moved])
        terms[moved] += change
        sizes[moved] += abs(change)
        lines[queue] = 2 * model.loads[queue] * values[after, queue]
        squares += model.work_noise[queue] * values[after, queue, queue]
    for total, line in ((terms, lines.sum(axis=0)), (sizes, abs(lines).sum(axis=0))):
        total[:, -1] += line / 2
        total[:, :, -1] += line / 2
        total[:, -1, -1] += squares
    high: Floats = terms + roundings(model) * EPSILON * sizes
    # A mode that serves does anything else only while its own queue is empty.
    serving, queues = np.flatnonzero(rule.serves[modes]), edges[0][rule.serves[modes]]
    high[serving, queues] = high[serving, :, queues] = -np.inf
    return high


def _in_service(model: Dynamics, own: Floats, queues: Ints, costs: Floats) -> Floats:
    """Cost plus drift while serving, by mode: its slopes and last its constant, rounded up."""
    rest = np.zeros(own.shape[:2])
    rest[:, :-1], rest[:, -1] = costs, np.einsum("mii,i->m", own[:, :-1, :-1], model.work_noise)
    service = 2 * own[np.arange(len(own)), queues]
    terms = rest + 2 * own[:, :, :-1] @ model.loads - service
    sizes = rest + 2 * abs(own[:, :, :-1]) @ model.loads + abs(service)
    return np.asarray(terms + roundings(model) * EPSILON * sizes)


def check_modes(model: Dynamics, rule: Controller, values: Floats) -> ModeProof:
    """Bound cost plus drift in every mode, coefficient by coefficient, with rounding."""
    polled, growths, tops, slopes = rule.polled(model), [], [], []
    costs, kept = model.work_costs * polled, np.flatnonzero(polled)
    for modes in np.array_split(np.arange(len(values)), min(1 + values.size // BATCH, len(values))):
        between = _between_services(model, rule, values, modes, costs)
        serving = modes[rule.serves[modes]]
        during = _in_service(model, values[serving], rule.nodes[serving], costs)
        growths += [between[:, kept][:, :, [*kept, -1]].max(), during[:, kept].max(initial=-np.inf)]
        tops += [between[:, -1, -1].max(), during[:, -1].max(initial=-np.inf)]
        slopes.append(np.vstack([2 * between[:, -1], during]).max(axis=0)[:-1])
    diagonal = np.einsum("mii->mi", values)[:, None, :-1]
    losses = loss_excess(model, diagonal, 2 * values[:, None, -1, :-1])
    excess = buffer_excess(model, polled, losses, np.where(polled, -np.max(slopes, axis=0), 0))
    bound = float(np.max(tops)) + excess + model.mean_excess * (1 + 1e-12)
    bound = math.nextafter(bound * (1 + 4 * EPSILON), math.inf)
    return ModeProof(_faults(model, rule, values), float(np.max(growths)), bound)
