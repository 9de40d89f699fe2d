"""A coarse correction for an event model's sweeps, which are slow to remove a smooth error.

The error is sought among multilinear functions on a grid of *nodes*: the columns of ``P``. With the
greedy policy's generator ``Q``, it solves ``P' W (residuals + Q P error - gain) = 0``, damped. The
weights ``W`` are the time that the policy spends in each state from a uniform start. They tell the grid of
thin layers that it cannot resolve, such as a diagonal that routing keeps to. No bound rests on this.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpsolve._core.arrays import Floats, Ints
from mdpsolve._core.compiled.jit import kernel
from mdpsolve.models.events.cells import Cells
from mdpsolve.models.events.kernels import BEGIN, END, ORIGIN
from mdpsolve.models.events.region import Rows
from mdpsolve.models.events.sweeper import EventSweeper

#: Nodes are at least so far apart, and further if there would be more of them than the second number.
LEAST_SPACING, MOST_NODES = 8, 4000
#: The weights follow each policy for so many steps, on top of those before.
WEIGHT_STEPS = 80
#: A correction looks ahead for so many jumps, for each state between two nodes. With no limit, a
#: policy that has yet to find its way back from the far states makes the values explode.
HORIZON = 250


@kernel(fastmath=True, _nrt=False)
def _interpolate(rows: Ints, lines: Floats, spacing: int, d: Floats) -> None:
    """Add to each row the broken line through its ``lines``."""
    for row in range(len(rows)):
        origin, begin, end = rows[row, ORIGIN], rows[row, BEGIN], rows[row, END]
        for node in range(begin // spacing, (end - 1) // spacing + 1):
            at, slope = node * spacing, (lines[row, node + 1] - lines[row, node]) / spacing
            for place in range(max(at, begin), min(at + spacing, end)):
                d[np.uintp(origin + place)] += lines[row, node] + slope * (place - at)


@kernel(fastmath=True, _nrt=False)
def _collect(rows: Ints, lines: Floats, spacing: int, figures: Floats) -> None:
    """The transpose of `_interpolate`."""
    for row in range(len(rows)):
        origin, begin, end = rows[row, ORIGIN], rows[row, BEGIN], rows[row, END]
        for node in range(begin // spacing, (end - 1) // spacing + 1):
            at, total, moment = node * spacing, 0.0, 0.0
            for place in range(max(at, begin), min(at + spacing, end)):
                figure = np.float64(figures[np.uintp(origin + place)])
                total, moment = total + figure, moment + figure * (place - at)
            lines[row, node] += total - moment / spacing
            lines[row, node + 1] += moment / spacing


class Nodes:
    """A grid over a region, with its axes. Each value of a mode has nodes of its own."""

    def __init__(self, cells: Cells, region: Rows) -> None:
        is_mode = cells.pieces.is_mode[region.axes]
        spans = np.subtract(*region.ends[::-1])[region.axes]
        spacing = (region.size / MOST_NODES) ** (1 / max(int((~is_mode).sum()), 1))
        self.spacings = np.where(is_mode, 1, max(math.ceil(spacing), LEAST_SPACING))
        self.shape = tuple((spans // self.spacings + 2).tolist())
        jumps = np.abs(cells.jumps).max(axis=0, initial=0)[region.axes]
        #: By axis, how many nodes away a move's effect reaches.
        self.reach = (2 * self.spacings - 2 + jumps) // self.spacings
        #: Nodes that are this far apart affect no node in common, so one *probe* does for them all.
        self.periods = np.minimum(2 * self.reach + 1, spans // self.spacings + 2 - is_mode)
        self.probes = math.prod(self.periods.tolist())
        self._firsts = region.firsts[:, :-1]

    def by_row(self) -> sparse.csr_array:
        """By row of the region and line of nodes along the inner axis, the latter's share in it."""
        below, beyond = np.divmod(self._firsts - self._firsts.min(axis=0), self.spacings[:-1])
        lines, shares = np.zeros((len(below), 1), int), np.ones((len(below), 1))
        for axis, part in enumerate((beyond / self.spacings[:-1]).T):
            lines = lines * self.shape[axis] + below[:, [axis]]
            if part.any():
                lines = np.hstack([lines, lines + 1])
                shares = np.hstack([shares * (1 - part[:, None]), shares * part[:, None]])
        starts = np.arange(len(lines) + 1) * lines.shape[1]
        shape = len(lines), math.prod(self.shape[:-1])
        return sparse.csr_array((shares.ravel(), lines.ravel(), starts), shape)


class Coarse:
    """Corrects the correction of a ``sweeper``. It may overwrite ``scratch``, which is as long."""

    def __init__(self, sweeper: EventSweeper, nodes: Nodes, scratch: Floats) -> None:
        self._sweeper, self._nodes, self._scratch = sweeper, nodes, scratch
        self._by_row, self.weights = nodes.by_row(), np.zeros_like(scratch)
        # Places count from the first node here.
        rows, least = sweeper.rows[:, : END + 1].copy(), sweeper.rows[:, BEGIN].min()
        rows[:, [BEGIN, END]] -= least
        rows[:, ORIGIN] += least
        self._rows = rows
        self._factors: Any = None

    def _add(self, heights: Floats) -> None:
        lines = self._by_row @ heights.reshape(-1, self._nodes.shape[-1])
        _interpolate(self._rows, lines, self._nodes.spacings[-1], self._sweeper.correction)

    def _collected(self, figures: Floats) -> Floats:
        lines = np.zeros((len(self._rows), self._nodes.shape[-1]))
        _collect(self._rows, lines, self._nodes.spacings[-1], figures)
        return np.ravel(self._by_row.T @ lines)

    def _drift(self, residuals: bool = False) -> Floats:
        """``P' W Q`` times the correction, with the ``residuals`` if wanted."""
        self._sweeper.drift(self._scratch, residuals)
        return self._collected(np.multiply(self._scratch, self.weights, out=self._scratch))

    def _shares_in(self, item: int) -> Floats:
        self._scratch[:] = 0
        self._scratch[item] = 1
        return self._collected(self._scratch)

    def generator(self, used: Ints) -> sparse.csr_array:
        """``P' W Q P``, between the nodes that are ``used``."""
        nodes, entries, columns = self._nodes, [], []
        every = np.indices(nodes.shape).reshape(len(nodes.shape), -1).T
        lowest = np.clip(every[used] - nodes.reach, 0, nodes.shape - nodes.periods)
        lowest[:, nodes.periods <= 2 * nodes.reach] = 0
        for phase in itertools.product(*map(range, nodes.periods)):
            self._sweeper.restart()
            self._add(1.0 * (every % nodes.periods == phase).all(axis=1))
            entries.append(self._drift()[used])
            probed = lowest + (phase - lowest) % nodes.periods
            columns.append(np.ravel_multi_index(tuple(probed.T), nodes.shape))
        places = np.tile(np.arange(len(used)), len(entries)), np.ravel(columns)
        return sparse.csr_array((np.ravel(entries), places), (len(used), len(every)))[:, used]

    def prepare(self) -> None:
        """After an exact pass, factorise the problem of its policy. A RuntimeError if it is singular."""
        sweeper = self._sweeper
        for _ in range(WEIGHT_STEPS):
            sweeper.push(self.weights, self._scratch)
            self.weights += self._scratch
            self.weights += 1
        masses = self._collected(self.weights)
        used = self._used = np.flatnonzero(masses)
        self._masses = masses[used]
        inner = sparse.diags_array(-1 / self._masses) @ self.generator(used)
        inner += sparse.eye_array(len(used)) / (HORIZON * self._nodes.spacings.max())
        sweeper.restart(halo=1.0)
        leaving = -self._drift()[used] / self._masses
        sweeper.restart()
        # Two more unknowns: the change in the halo, which is the anchor's; and that in the gain.
        anchor, start = (self._shares_in(item)[used] for item in (sweeper.anchor, sweeper.start))
        blocks = [
            [inner, np.column_stack([leaving, np.ones(len(used))])],
            [np.array([anchor, start]), np.diag([-1.0, 0.0])],
        ]
        matrix, self._factors = sparse.block_array(blocks, format="csc"), None
        self._factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    def correct(self) -> float:
        """Remove the smooth part of the error. Return the gain that goes with it."""
        residuals = self._drift(residuals=True)[self._used] / self._masses
        found = self._factors.solve(np.append(residuals, [0, 0]))
        heights = np.zeros(math.prod(self._nodes.shape))
        heights[self._used] = found[:-2]
        self._add(heights)
        self._sweeper.move_halo()
        return self._sweeper.gain_at(found[-1])
