"""Finding a Lyapunov function V, and a mixture of actions for each cell, by linear programs.

With the mixtures fixed, the best V is a linear program, and with V fixed so are the best mixtures.
The two alternate, from mixtures that a fluid program suggests.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mdpsolve._core.arrays import Bools, Floats
from mdpsolve._core.budget import Budget
from mdpsolve.models.events.cells import Cells
from mdpsolve.optimum.proof.events.costs import CostRate
from mdpsolve.optimum.proof.events.lyapunov import Lyapunov, Minorant, Piecewise, least_drift
from mdpsolve.optimum.search.events.drift_rows import DriftRows

#: Growing terms are kept this far below 0 where they can be, which is far above the solver's tolerance.
#: That is worth the second number for each unit, and a term above 0 costs as much.
MARGIN, MARGIN_PRICE = 1e-6, 1e4
#: The least share of a choice in the fluid program, relative to an even one. It keeps modes connected.
FLOORS = 0.1, 0.003
#: The fluid program looks so far into each tail, so that rates that grow there count.
FLUID_LEVEL = 30
#: The most alternations. They end sooner once one leaves the second share of what can be gained.
ROUNDS, PROGRESS = 12, 0.97
#: If no fluid start leads to a function, so many random ones are tried, by action and by choice.
RANDOM_STARTS = 15


def _least(costs: Floats, budget: Budget, **constraints: Any) -> Floats | None:
    """The solution of a linear program, if one is found in time."""
    if budget.exhausted():
        return None
    seconds = min(budget.time_limit - budget.seconds, budget.open_seconds)
    options = {"primal_feasibility_tolerance": 1e-9, "time_limit": max(seconds, 1e-3)}
    found = linprog(costs, **constraints, options=options)
    return found.x if found.status == 0 else None


def _grouping(groups: Floats, count: int | None = None) -> sparse.csr_array:
    """The matrix that sums items by their group."""
    shape = count or int(groups.max()) + 1, len(groups)
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape)


def _normalised(cells: Cells, weights: Floats) -> Floats:
    """Chances in each cell. A cell with no weight takes all its actions alike."""
    weights = np.where(weights > 1e-12, weights, 0)
    weights = np.where(np.bincount(cells.cells, weights)[cells.cells] > 0, weights, 1)
    return weights / np.bincount(cells.cells, weights)[cells.cells]


def _fluid_shares(cells: Cells, floor: float, budget: Budget) -> Floats | None:
    """By choice, shares of time that drain a cell's tails as fast as can be, with its modes in balance."""
    pieces, count = cells.pieces, len(cells.cells)
    owners, jumps = cells.cells[cells.choices], cells.jumps[cells.kinds]
    tails = np.isinf(pieces.widths)
    rates = cells.rates[:, 0] + FLUID_LEVEL * (cells.rates[:, 1:] * tails[owners]).sum(axis=1)
    rates /= rates.max(initial=0) or 1
    patterns = np.unique(pieces.corners * ~pieces.is_mode, axis=0, return_inverse=True)[1].ravel()
    groups, movers = patterns.max() + 1, _grouping(cells.choices, count).T
    targets = pieces.locate(pieces.corners[owners] + jumps * pieces.is_mode)[0]
    balance = (_grouping(targets, pieces.size) - _grouping(owners, pieces.size)) * rates @ movers
    drifts = []
    for i in np.flatnonzero(tails.any(axis=0)):
        speeds = rates * jumps[:, i] * pieces.ways[owners, i]
        drift = _grouping(patterns[owners], groups) * speeds @ movers
        block = sparse.hstack([drift, drift, sparse.eye_array(groups)], format="csr")
        drifts.append(block[np.unique(patterns[tails[:, i]])])
    sums, below = _grouping(patterns[cells.cells]), sparse.vstack(drifts)
    equal = sparse.vstack([balance, sums])
    floors = floor / np.bincount(patterns[cells.cells])[patterns[cells.cells]]
    # A share is a free part and a rewarded part up to the floor, since balance may rule a choice out.
    found = _least(
        np.concatenate([np.zeros(count), np.full(count, -100.0), -np.ones(groups)]),
        budget,
        A_ub=below,
        b_ub=np.zeros(below.shape[0]),
        A_eq=sparse.hstack([equal, equal, sparse.csr_array((equal.shape[0], groups))]),
        b_eq=np.append(np.zeros(pieces.size), np.ones(groups)),
        bounds=[(0, None)] * count + [(0, most) for most in floors] + [(None, 1)] * groups,
    )
    return None if found is None else found[:count] + found[count : 2 * count]


def _static(cells: Cells, shares: Floats) -> Floats:
    """In every cell, the shares of its zone's farthest cell."""
    pieces = cells.pieces
    zones, farthest = pieces.zones(pieces.corners), np.zeros(len(pieces.zone_tails), int)
    order = np.argsort(pieces.levels(pieces.corners).sum(axis=1))
    farthest[zones[order]] = order
    by_action = np.zeros((pieces.size, cells.actions.max() + 1))
    by_action[cells.cells, cells.actions] = shares
    return by_action[farthest[zones[cells.cells]], cells.actions]


def _first_mixtures(cells: Cells, budget: Budget) -> Iterator[Floats]:
    floors = (0.0, *FLOORS) if not cells.pieces.is_mode.any() else (*FLOORS, 0.0)
    for floor in floors:
        if (shares := _fluid_shares(cells, floor, budget)) is not None:
            yield _normalised(cells, shares)
            yield _normalised(cells, _static(cells, shares))
    # Draining may first need something to be built up, as material for a backlog, which is no tail.
    random = np.random.default_rng(0)
    for _ in range(0 if cells.has_one_policy else RANDOM_STARTS):
        yield _normalised(cells, random.random(cells.actions.max() + 1)[cells.actions] ** 3)
        yield _normalised(cells, random.random(len(cells.actions)) ** 6)


class _Alternation:
    def __init__(self, cells: Cells, discount: float, extra: int, budget: Budget) -> None:
        self.cells, self.budget, pieces = cells, budget, cells.pieces
        #: By variable, the power at which V must grow.
        degrees = np.maximum(cells.degrees + (0 if discount else 1), 1)
        total = max(cells.powers.sum(axis=1).max() + (0 if discount else 1), 1) + extra
        rows = self.rows = DriftRows(cells, int(total), discount)
        self.growing = rows.degrees > 0
        weights = (pieces.zone_tails / degrees) @ rows.powers.T
        pure = (rows.powers.sum(axis=1) == rows.powers.max(axis=1)) & (np.abs(weights - 1) < 1e-9)
        self.least = np.full(rows.count, -np.inf)
        least = np.where(weights < 1 - 1e-9, -np.inf, MARGIN * pure)
        np.maximum.at(self.least, rows.unknowns, least)
        self.fixed = rows.unknowns[pieces.zones(pieces.start), 0]
        # A mixed term of full weight may be negative, as far as the pure ones make up for it. So V
        # also gets any amounts of such sums as (x² + y²) / 2 - x y, which are never negative.
        mixed = (np.abs(weights - 1) < 1e-9) & ~pure & (~pieces.zone_tails @ rows.powers.T == 0)
        sums = set()
        for zone, line in np.argwhere(mixed):
            own = np.flatnonzero(pure[zone])
            shares = rows.powers[own].clip(0, 1) @ (rows.powers[line] / degrees)
            sums.add(tuple(zip(rows.unknowns[zone, [*own, line]], [*shares, -1], strict=True)))
        self.basis = sparse.lil_array((rows.count, rows.count + len(sums)))
        self.basis.setdiag(1)
        for column, terms in enumerate(sorted(sums), rows.count):
            self.basis[[unknown for unknown, _ in terms], column] = [share for _, share in terms]
        self.least = np.append(self.least, np.zeros(len(sums)))

    def function(self, mixture: Floats, lenient: bool) -> tuple[Floats, float] | None:
        """V's unknowns and its bound; or if ``lenient``, those with the least growth, and that growth."""
        rows, mixing = self.rows, self.rows.mixing(mixture)
        drift, costs = mixing @ rows.drift @ self.basis, mixing @ rows.costs
        slack = sparse.eye_array(len(costs), format="csc")[:, self.growing]
        bounds = np.array([*((x, np.inf) for x in self.least), (-np.inf, np.inf)])
        bounds[self.fixed] = 0
        spare = np.tile([-np.inf if lenient else 0, MARGIN], (slack.shape[1], 1))
        prices = np.full(len(spare), -1 if lenient else -MARGIN_PRICE)
        objective = np.concatenate(
            [MARGIN * np.isfinite(self.least), [0 if lenient else 1], prices]
        )
        found = _least(
            objective,
            self.budget,
            A_ub=sparse.hstack([drift, -1.0 * ~self.growing[:, None], slack]),
            b_ub=-costs,
            bounds=np.vstack([bounds, spare]),
        )
        if found is None:
            return None
        amounts, (bound, *margins) = np.split(found, [len(self.least)])
        unknowns = self.basis @ amounts
        return unknowns, -float(np.minimum(margins, 0).sum()) if lenient else bound

    def mixture(self, unknowns: Floats, present: Floats, bound: float | None) -> Floats | None:
        """Mixtures that lower each cell's worst line, and then the others. None takes growth alone."""
        rows, cells = self.rows, self.cells
        values = rows.drift @ unknowns + rows.costs
        values = np.where(self.growing[rows.lines], values, 0 if bound is None else values - bound)
        most, least = np.full((2, len(rows.degrees)), [[-np.inf], [np.inf]])
        np.maximum.at(most, rows.lines, values)
        np.minimum.at(least, rows.lines, values)
        live = most - least > MARGIN / 10
        owners = np.zeros(len(live), int)
        owners[rows.lines] = cells.cells[rows.choices]
        shape = len(live), len(cells.cells)
        lines = sparse.csr_array((values, (rows.lines, rows.choices)), shape)[live]
        scales = 1 / (most - least)[live]
        lines, size = sparse.diags_array(scales) @ lines, cells.pieces.size
        worst = _grouping(owners[live], size).T
        now = np.full(size, -1.0)
        np.maximum.at(now, owners[live], lines @ present)
        found = _least(
            np.append(0.05 * lines.sum(axis=0), np.ones(size)),
            self.budget,
            A_ub=sparse.hstack([lines, -worst]),
            b_ub=np.zeros(lines.shape[0]),
            A_eq=sparse.hstack([_grouping(cells.cells), sparse.csr_array((size, size))]),
            b_eq=np.ones(size),
            bounds=[(0, None)] * shape[1] + [(-1, max(x, 0)) for x in now],
        )
        return None if found is None else _normalised(cells, found[: shape[1]])

    def repaired(self, mixture: Floats | None) -> Floats | None:
        """A mixture near this one that some V fits."""
        before = np.inf
        for _ in range(ROUNDS):
            if mixture is None or (found := self.function(mixture, lenient=True)) is None:
                break
            if found[1] < MARGIN / 10:
                return mixture
            if found[1] > PROGRESS * before:
                break
            mixture, before = self.mixture(found[0], mixture, None), found[1]
        return None

    def improving(self, mixture: Floats | None, floor: float) -> Iterator[Lyapunov]:
        """Ever lower bounds, none of which is yet checked. No bound is below ``floor``."""
        before = np.inf
        for _ in range(ROUNDS):
            if mixture is None or (found := self.function(mixture, lenient=False)) is None:
                return
            bound = found[1] * self.rows.cost_unit
            yield Lyapunov(self.rows.function(found[0]), mixture, bound)
            if bound - floor >= PROGRESS * (before - floor):
                return
            mixture, before = self.mixture(found[0], mixture, found[1]), bound


def find_lyapunov(cells: Cells, discount: float, floor: float, budget: Budget) -> Lyapunov | None:
    """One whose conditions hold exactly. ``floor`` is the least cost rate."""
    for extra in range(2):
        search, found = _Alternation(cells, discount, extra, budget), list[Lyapunov]()
        for count, mixture in enumerate(_first_mixtures(cells, budget)):
            found += search.improving(mixture if discount else search.repaired(mixture), floor)
            if (found and count) or budget.exhausted():
                break
        for trial in sorted(found, key=lambda trial: trial.bound):
            unfloored, growth, bound = trial.extremes(cells, discount)
            if not unfloored and growth <= 0:
                return replace(trial, bound=bound)
    return None


def _greatest_floor(rows: DriftRows, costs: Floats, reach: Floats, budget: Budget) -> Floats | None:
    """The unknowns, within their ``reach`` of 0, with the greatest least cost plus drift."""
    reach[rows.unknowns[rows.cells.pieces.zones(rows.cells.pieces.start), 0]] = 0
    found = _least(
        np.append(np.zeros(rows.count), -1),
        budget,
        A_ub=sparse.hstack([-rows.drift, 1.0 * (rows.degrees[rows.lines] == 0)[:, None]]),
        b_ub=costs,
        bounds=[*zip(-reach, reach, strict=True), (None, None)],
    )
    return None if found is None else found[:-1]


def _rising_work(cells: Cells, choices: Bools, budget: Budget) -> Piecewise | None:
    """An affine function whose drift seems positive under each of these choices."""
    rows = DriftRows(cells, 1)
    reach, counted = np.full(rows.count, np.inf), choices[rows.choices]
    reach[rows.unknowns[:, 1:]] = 1
    found = _greatest_floor(rows, np.where(counted, 0, 1 / MARGIN), reach, budget)
    if found is None or (rows.drift @ found)[counted & (rows.degrees[rows.lines] == 0)].min() <= 0:
        return None
    return rows.function(found * rows.rate_unit / rows.cost_unit)


def find_overload(cells: Cells, budget: Budget) -> Piecewise | None:
    """An affine function whose drift is exactly known to be positive, under every action."""
    work = _rising_work(cells, np.ones(len(cells.cells), bool), budget)
    return work if work and least_drift(cells, work) > 0 else None


def is_overloaded_far_out(cells: Cells, budget: Budget) -> bool:
    """Whether some work drifts upward in every tail, and no action can keep it from getting there."""
    pieces, owners = cells.pieces, cells.cells[cells.choices]
    work = _rising_work(cells, np.isinf(pieces.widths.max(axis=1))[cells.cells], budget)
    if work is None:
        return False
    before = pieces.corners[owners]
    rises = work.values(before + cells.jumps[cells.kinds])[0] - work.values(before)[0]
    steady = (cells.rates[:, 0] > 0) & (cells.rates[:, 1:] >= 0).all(axis=1)
    return bool(np.bincount(cells.choices, steady & (rises > MARGIN), len(cells.cells)).all())


def find_minorant(cost: CostRate, budget: Budget) -> Minorant | None:
    """One whose conditions hold exactly. It is the dual of the program over a policy's moments."""
    rows = DriftRows(cost.cells, cost.minorant_degree)
    found = _greatest_floor(rows, rows.costs, np.full(rows.count, np.inf), budget)
    if found is None:
        return None
    function = rows.function(found * (1 - MARGIN))
    bound = least_drift(cost.cells, function, with_cost=True)
    return Minorant(function, bound) if np.isfinite(bound) else None
